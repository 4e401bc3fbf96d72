"""The parts of a diagram that are not rational, or not known."""

import numbers
from typing import Any

import numpy as np

from ..._runtime.compile import is_traced
from .._measured.data import as_measured
from .._systems.axis import in_s
from .._systems.conversion.libraries import system_or_gain
from .._systems.state_space import StateSpace
from .._systems.weighting.weight import Weight


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


class Delay:
    """A part of a `Loop`: `G` after a dead time.

    Stability and every value reported are for the true delay. A `StateSpace` that is returned for
    a continuous loop has a Padé approximant in its place.

    Args:
        time: the dead time. In a sampled loop it need not be a whole number of periods. A sampled
            `G` is then taken for a continuous system behind a zero-order hold.
        G: a number, a matrix, a system or a `Measured`. A number suits signals of any size.
    """

    def __init__(self, time: float, G: Any = 1.0) -> None:
        if is_traced(time) or not is_number(time):
            raise TypeError(f"The time of a Delay must be a number, not {time!r}.")
        if not 0 <= float(time) < np.inf:
            raise ValueError(f"The time of a Delay must be finite and not negative, but is {time}.")
        self.time, name = float(time), "The G of a Delay"
        self.G: Any = G if is_number(G) else as_measured(name, G) or system_or_gain(name, G)

    def __mul__(self, G: Any) -> "Delay":
        """`Delay(time) * G`, in either order, is `Delay(time, G)`."""
        if not is_number(self.G) or self.G != 1 or isinstance(G, Delay):
            raise TypeError(
                "Only a bare Delay(time) can multiply a system. Write Delay(time, G * H), or give "
                "each part an entry of the Loop."
            )
        return Delay(self.time, G)

    __rmul__ = __mul__
    __array_ufunc__ = None  # So that NumPy leaves the product to `__rmul__`.

    def __repr__(self) -> str:
        return f"Delay({self.time:g}, {self.G!r})"


class UncertainDynamics:
    """A part of a `Loop`: `weight` times any stable system of gain at most 1.

    `Hinf`, `LoopShape` and `Margins` are then guaranteed bounds on their worst case, and the loop
    must be stable for all such systems. Other goals are for the nominal loop, where this is zero.
    On a vector the unknown system is a full matrix; for independent ones, use several parts.

    Args:
        weight: a number, a matrix or a stable system. A scalar one applies to each output.
    """

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = system_or_gain("The weight of UncertainDynamics", weight)
        if self.weight._timebase is not None:  # Otherwise the loop decides what stable means.
            _check_stable(self.weight)

    def _fitted(self, name: str, signals: int, dt: float) -> StateSpace:
        weight = Weight.of(self.weight).fitted(name, signals, dt).proper
        if self.weight._timebase is None:
            _check_stable(weight)
        return weight

    def __repr__(self) -> str:
        return f"UncertainDynamics({self.weight!r})"


def _check_stable(weight: StateSpace) -> None:
    poles = in_s(np.linalg.eigvals(np.asarray(weight.A)), weight.dt)
    if np.any(poles.real >= 0):
        raise ValueError(
            "The weight of UncertainDynamics must be stable, but it has a pole with real part "
            f"{poles.real.max() + 0:.4g}. Only its gain matters, so mirror an unstable pole, "
            "and move an integrator's slightly inside."
        )
