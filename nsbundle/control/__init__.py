"""Linear systems, their norms, and the tuning of fixed-structure controllers."""

from ._blocks.parameters import Parameter
from ._blocks.pid import PID
from ._blocks.structures import BlockDiagonal, FixedOrder, Gain
from ._goals.classical import Margins, StepTracking
from ._goals.custom import Custom
from ._goals.norms import H2, Hinf
from ._goals.poles import Poles, StableController
from ._norms.h2 import h2_norm
from ._norms.hinf import PeakGain, hinf_norm, peak_gain, spectral_abscissa
from ._norms.objective import HinfObjective
from ._systems.plant import Plant, mixed_sensitivity
from ._systems.state_space import StateSpace
from ._tuning.design import Design, GoalResult, Run
from ._tuning.tune import tune

__all__ = [
    "BlockDiagonal",
    "Custom",
    "Design",
    "FixedOrder",
    "Gain",
    "GoalResult",
    "H2",
    "Hinf",
    "HinfObjective",
    "Margins",
    "PID",
    "Parameter",
    "PeakGain",
    "Plant",
    "Poles",
    "Run",
    "StableController",
    "StateSpace",
    "StepTracking",
    "h2_norm",
    "hinf_norm",
    "mixed_sensitivity",
    "peak_gain",
    "spectral_abscissa",
    "tune",
]
