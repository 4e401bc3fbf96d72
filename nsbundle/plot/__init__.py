"""Pictures of runs and designs. Each takes optional matplotlib axes, and returns them."""

from ._designs import pole_map, singular_values, step_response
from ._open_loop import loop_shape
from ._runs import convergence, cutting_planes, iterates

__all__ = [
    "convergence",
    "cutting_planes",
    "iterates",
    "loop_shape",
    "pole_map",
    "singular_values",
    "step_response",
]
