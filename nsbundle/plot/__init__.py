"""Pictures of runs and designs. Each takes optional matplotlib axes, and returns them."""

from ._designs import pole_map, singular_values, step_response
from ._open_loop import bode, loop_shape, nyquist
from ._overview import goals, schedule
from ._runs import convergence, cutting_planes, iterates

__all__ = [
    "bode",
    "convergence",
    "cutting_planes",
    "goals",
    "iterates",
    "loop_shape",
    "nyquist",
    "pole_map",
    "schedule",
    "singular_values",
    "step_response",
]
