"""Linear systems, their norms, and the tuning of fixed-structure controllers."""

from ._blocks import BlockDiagonal, FixedOrder, Gain
from ._design import Design, GoalResult, Run
from ._goals import H2, Custom, Hinf
from ._h2 import h2_norm
from ._loop_goals import Margins, StepTracking
from ._norms import PeakGain, hinf_norm, peak_gain, spectral_abscissa
from ._objective import HinfObjective
from ._parameters import Parameter
from ._pid import PID
from ._plant import Plant, mixed_sensitivity
from ._poles import Poles, StableController
from ._system import StateSpace
from ._tune import tune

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
