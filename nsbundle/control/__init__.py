"""Linear systems, their norms, and the tuning of fixed-structure controllers."""

from ._blocks.filters import LeadLag, Notch, TransferFunction
from ._blocks.parameters import Parameter
from ._blocks.pid import PID
from ._blocks.scheduled import Scheduled
from ._blocks.structures import BlockDiagonal, FixedOrder, Gain
from ._diagrams.loop import Loop
from ._diagrams.parts import Delay, UncertainDynamics
from ._diagrams.uncertain import Uncertain
from ._goals.classical import LoopShape, Margins
from ._goals.controller_poles import StableController
from ._goals.custom import Custom
from ._goals.norms import H2, Hinf
from ._goals.poles import Poles
from ._goals.steps.goals import StepIntegral, StepPeak, StepResponse
from ._goals.steps.tracking import StepTracking
from ._measured.data import Measured
from ._norms.h2 import h2_norm
from ._norms.hinf import PeakGain, hinf_norm, peak_gain, spectral_abscissa
from ._norms.objective import HinfObjective
from ._systems.plant import Plant
from ._systems.state_space import StateSpace
from ._systems.weighting.mixed import mixed_sensitivity
from ._tuning.design import Design, GoalResult, Run
from ._tuning.tune import tune

__all__ = [
    "BlockDiagonal",
    "Custom",
    "Delay",
    "Design",
    "FixedOrder",
    "Gain",
    "GoalResult",
    "H2",
    "Hinf",
    "HinfObjective",
    "LeadLag",
    "Loop",
    "LoopShape",
    "Margins",
    "Measured",
    "Notch",
    "PID",
    "Parameter",
    "PeakGain",
    "Plant",
    "Poles",
    "Run",
    "Scheduled",
    "StableController",
    "StateSpace",
    "StepIntegral",
    "StepPeak",
    "StepResponse",
    "StepTracking",
    "TransferFunction",
    "Uncertain",
    "UncertainDynamics",
    "h2_norm",
    "hinf_norm",
    "mixed_sensitivity",
    "peak_gain",
    "spectral_abscissa",
    "tune",
]
