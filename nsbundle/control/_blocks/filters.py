"""Scalar blocks that are given by their transfer functions."""

from typing import Any

import equinox as eqx
import numpy as np

from ..._runtime.options import whole_number
from .._systems.connect import namespace, tustin
from .._systems.periods import period_of
from .._systems.state_space import StateSpace
from .._systems.units import Units
from .block import Block, Generator, Sizes, values_of
from .parameters import Slot, parameter_field

# A frequency or a damping that has to be positive stays above this share of its typical size.
LEAST = 1e-6
# A sampled notch stays below this share of the Nyquist frequency, where it would have no width.
HIGHEST_NOTCH = 0.99


class Scalar(Block):
    def _sizes(self) -> Sizes:
        return 1, 1

    def _gain(self, units: Units) -> float:
        if units.gains.shape != (1, 1):
            raise ValueError(
                f"{type(self).__name__} has one input and one output, but (n_ctrl, n_meas) is "
                f"{units.gains.shape}. Use a BlockDiagonal of them, or a FixedOrder."
            )
        return float(units.gains[0, 0])


def _within(name: str, given: Any, scale: float, low: float, high: float = np.inf) -> Slot:
    """A slot that keeps to this range as well as to its own bounds. A given value widens it."""
    slot = Slot(name, given, scale)
    if slot.upper < 0 or (slot.given and slot.value < 0) or (low and slot.fixed and not slot.value):
        raise ValueError(f"{name} must be positive.")
    slot.value = slot.value if slot.given or slot.fixed else np.clip(scale, slot.lower, slot.upper)
    slot.lower = np.maximum(slot.lower, min(low, slot.value or low))
    slot.upper = np.minimum(slot.upper, max(high, slot.value))
    return slot


def _corner(units: Units, rng: Generator, count: int = 1) -> np.ndarray:
    return rng.choice(units.speeds, count) * np.exp(rng.standard_normal(count))


class LeadLag(Scalar):
    """`gain (s + zero) / (s + pole)`, with `zero` and `pole` not negative. Tustin's map samples it.

    Args:
        gain, zero, pole: starting values, or `Parameter`s.
    """

    gain: Any = parameter_field("gain")
    zero: Any = parameter_field("zero")
    pole: Any = parameter_field("pole")
    dt: float = eqx.field(default=0.0, static=True, kw_only=True)

    def __call__(self) -> StateSpace:
        (gain, zero, pole), dt = values_of(self, "gain", "zero", "pole"), period_of(self.dt)
        system = StateSpace(-pole, 1.0, gain * (zero - pole), gain)
        return tustin(system, dt) if dt else system

    def _template(self, units: Units) -> "LeadLag":
        corners = {n: _within(n, getattr(self, n), units.speed, 0.0) for n in ("zero", "pole")}
        return self._with(gain=Slot("gain", self.gain, self._gain(units)), **corners, dt=units.dt)

    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        zero, pole = _corner(units, rng) * 10 ** rng.uniform([-1, -0.5], [0.5, 1])
        return [size * rng.choice([-1, 1]) * self.gain.scale * np.sqrt(pole / zero), zero, pole]


class Notch(Scalar):
    """`(s² + 2 depth ζ ω s + ω²) / (s² + 2 ζ ω s + ω²)`, for ω `frequency` and ζ `damping`.

    Its gain is `depth` at that frequency, and 1 far from it. Tustin's map samples it, warped so
    that the frequency stays where it is.

    Args:
        frequency, damping, depth: starting values, or `Parameter`s. Unless it starts above, neither
            `damping`, which is half the relative width, nor `depth` exceeds 1.
    """

    frequency: Any = parameter_field("frequency")
    damping: Any = parameter_field("damping")
    depth: Any = parameter_field("depth")
    dt: float = eqx.field(default=0.0, static=True, kw_only=True)

    def __call__(self) -> StateSpace:
        w, damping, depth = values_of(self, "frequency", "damping", "depth")
        xp, dt = namespace(w, damping, depth), period_of(self.dt)
        w = 2 / dt * xp.tan(w * dt / 2) if dt else w
        A, C = xp.array([[0 * w, w], [-w, -2 * damping * w]]), [0 * w, 2 * damping * (depth - 1)]
        system = StateSpace(A, xp.array([0 * w, w]), xp.array(C), 1.0)
        return tustin(system, dt) if dt else system

    def _template(self, units: Units) -> "Notch":
        self._gain(units)
        nyquist = np.pi / units.dt if units.dt else np.inf
        speed, highest = units.speed, HIGHEST_NOTCH * nyquist
        frequency = _within("frequency", self.frequency, speed, LEAST * speed, highest)
        if frequency.value >= nyquist:
            raise ValueError(f"frequency must be below the Nyquist frequency, {nyquist:g}.")
        damping = _within("damping", self.damping, 0.5, LEAST, 1.0)
        depth = _within("depth", self.depth, 0.5, 0.0, 1.0)
        return self._with(frequency=frequency, damping=damping, depth=depth, dt=units.dt)

    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        frequency = rng.choice(units.resonances if len(units.resonances) else units.speeds)
        return [*np.array([frequency, rng.uniform(0.2, 0.9), 10 ** rng.uniform(-2, -0.5)])]


class TransferFunction(Scalar):
    """`numerator(s) / denominator(s)`, with every coefficient free but the denominator's first.

    In discrete time, s stands for `(z - 1) / dt`, as in a `PID`'s integrator. Where a weight's
    integrators have to be cancelled, the denominator's last coefficients are held at zero.

    Args:
        zeros, poles: the degrees of the two polynomials.
        numerator, denominator: starting values, highest power first, or `Parameter`s.
    """

    zeros: int = eqx.field(static=True)
    poles: int = eqx.field(static=True)
    numerator: Any = parameter_field("numerator", kw_only=True)
    denominator: Any = parameter_field("denominator", kw_only=True)
    dt: float = eqx.field(default=0.0, static=True, kw_only=True)
    # The states are scaled by 2 to this power, a typical frequency. Plants of about one speed thus
    # share their compiled code.
    _octave: int = eqx.field(default=0, static=True, init=False, repr=False)

    def __check_init__(self) -> None:
        if whole_number("zeros", self.zeros, 0) > whole_number("poles", self.poles, 0):
            raise ValueError(
                f"TransferFunction({self.zeros}, {self.poles}) is improper: the degree of the "
                "numerator, which comes first, must not exceed that of the denominator."
            )

    def __call__(self) -> StateSpace:
        above, below = (p.ravel() for p in values_of(self, "numerator", "denominator"))
        xp, n, speed, dt = (
            namespace(above, below),
            self.poles,
            2.0**self._octave,
            period_of(self.dt),
        )
        powers = below[0] * speed ** np.arange(n + 1.0)
        above, below = xp.pad(above, (n - self.zeros, 0)) / powers, below / powers
        first = np.eye(n, 1)
        A, B = speed * (np.eye(n, k=-1) - first * below[None, 1:]), speed * first
        C, D = (above[1:] - above[0] * below[1:])[None], above[0].reshape(1, 1)
        return StateSpace(np.eye(n) + dt * A, dt * B, C, D, dt) if dt else StateSpace(A, B, C, D)

    def _template(self, units: Units) -> "TransferFunction":
        octave, n = round(np.log2(units.speed)), self.poles
        sizes = 2.0 ** (octave * np.arange(n + 1))
        above = Slot("numerator", self.numerator, self._gain(units) * sizes[n - self.zeros :])
        below = Slot("denominator", self.denominator, sizes)
        if below.given and not below.value[0]:
            raise ValueError("The first coefficient of denominator must not be zero.")
        poles = np.linalg.eigvals(units.internal_model) if units.modelled.any() else np.zeros(0)
        held = np.arange(n + 1) > n - len(poles) * np.all(poles == bool(units.dt))
        below.value = np.where(held & ~below.fixed, 0.0, below.value)
        below.value[0], below.fixed = below.value[0] or 1.0, below.fixed | held
        below.fixed[0] = True
        if self.zeros == n and units.no_feedthrough.all() and not above.value[0]:
            above.fixed = above.fixed | (np.arange(n + 1) == 0)
        return self._with(numerator=above, denominator=below, dt=units.dt, _octave=octave)

    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        # Stable and of minimum phase, with the corners near the plant's.
        zeros, poles = _corner(units, rng, self.zeros), 2 * _corner(units, rng, self.poles)
        slot, at = self.denominator, 1j * units.speed
        integrators = np.logical_and.accumulate((slot.fixed & (slot.value == 0))[::-1]).sum()
        poles[:integrators] = 0
        above, below = (
            np.atleast_1d(np.poly(-zeros)),
            slot.value[0] * np.atleast_1d(np.poly(-poles)),
        )
        gain = size * rng.choice([-1, 1]) * self._gain(units)
        return [gain * abs(np.polyval(below, at) / np.polyval(above, at)) * above, below]
