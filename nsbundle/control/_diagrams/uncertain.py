"""A plant or a loop whose real parameters are known only to lie in a box."""

from collections.abc import Callable
from typing import Any

import numpy as np

# The builds that a search takes grow with the square of their number.
MAX_PARAMETERS = 40


class Uncertain:
    """A family of plants or loops. It stands wherever one does, and each goal is its worst case.

    The worst case is searched for, from several starts. That is no proof: it can be missed.

    Args:
        build: `build(name=value, ...)` returns a `Plant` or a `Loop`, of the same sizes for all
            values. It gets Python floats within the ranges, and may use JAX, NumPy or
            python-control. The goals should depend smoothly on them.
        ranges: `name=(low, high)` for each parameter, up to about ten. The middle is nominal.
    """

    def __init__(self, build: Callable[..., Any], /, **ranges: Any) -> None:
        if not callable(build):
            raise TypeError(
                "Uncertain takes a function that returns a Plant or a Loop, not "
                f"{type(build).__name__}."
            )
        if not ranges:
            raise ValueError("Uncertain needs a range for at least one parameter, as k=(0.5, 2).")
        if len(ranges) > MAX_PARAMETERS:
            raise ValueError(
                f"Uncertain takes at most {MAX_PARAMETERS} parameters, not {len(ranges)}: the "
                "search would take hours. Fix the least important, or cover them with "
                "UncertainDynamics."
            )
        self.build, self.ranges = build, {name: _range(name, r) for name, r in ranges.items()}

    def __repr__(self) -> str:
        ranges = ", ".join(f"{name}={pair}" for name, pair in self.ranges.items())
        return f"Uncertain({getattr(self.build, '__name__', 'build')}, {ranges})"


def _range(name: str, given: Any) -> tuple[float, float]:
    try:
        pair = np.asarray(given, float)
    except (TypeError, ValueError):
        pair = np.zeros(())
    if pair.shape != (2,) or not np.isfinite(pair).all():
        empty = " It is empty." * (pair.size == 0)
        raise ValueError(
            f"The range of {name} must be two finite numbers (low, high), not {given!r}.{empty}"
        )
    low, high = map(float, pair)
    if low > high:
        raise ValueError(f"The range of {name} is reversed: {given!r}. Write (low, high).")
    if low == high:
        raise ValueError(
            f"The range of {name} is empty: {given!r}. Put a value that is known inside build."
        )
    return low, high
