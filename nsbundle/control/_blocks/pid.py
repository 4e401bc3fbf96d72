"""The PID block."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..._runtime.compile import is_traced
from .._systems.connect import namespace
from .._systems.periods import period_of
from .._systems.state_space import StateSpace
from .._systems.units import Units
from .block import Block, Generator, Sizes, matrix_sizes, values_of
from .parameters import Parameter, Slot, parameter_field, slots_of

# A free derivative filter's typical and least time constant, in units of the plant's time scale.
# The least also stands for no filter. Shorter, it would cost more digits than it gains.
FILTER_TIME, MIN_FILTER_TIME = 1e-2, 1e-6


class _Term(NamedTuple):
    """Where the integral or the derivative term has its states."""

    on_outputs: bool
    signals: tuple[int, ...]


def _term(gain: Any, shape: tuple[int, ...]) -> _Term:
    """As few as its entries that are fixed at zero allow, since a spare integrator is unstable."""
    used = np.ones(shape, bool)
    if isinstance(gain, Parameter) and not is_traced(gain):
        slot = Slot("A gain", Parameter(gain.value, fixed=gain.fixed), used)
        used = ~slot.fixed | (slot.value != 0)
    rows, columns = (tuple(np.flatnonzero(used.any(axis)).tolist()) for axis in (1, 0))
    return _Term(True, rows) if len(rows) < len(columns) else _Term(False, columns)


def _on_diagonal(gain: Any, shape: tuple[int, ...]) -> Any:
    """A number as a starting value stands for that multiple of the identity."""
    value = gain.value if isinstance(gain, Parameter) else gain
    if value is None or np.ndim(value) or not shape:
        return gain
    value = value * np.eye(shape[0], shape[1])
    return eqx.tree_at(lambda p: p.value, gain, value) if isinstance(gain, Parameter) else value


class PID(Block):
    """`kp + ki / s + kd s / (tf s + 1)`. With several inputs or outputs, the gains are matrices.

    In discrete time the integrator is `dt / (z - 1)`, and the derivative term has
    `s = (z - 1) / (dt z)`, which is stable for every `tf`.

    Args:
        kp, ki, kd, tf: starting values, or `Parameter`s. A gain fixed at zero takes its states
            away: `PID(kd=Parameter(fixed=True))` is a PI controller. A number for a matrix gain
            goes on its diagonal. `tf` is always one number. Fixed at zero, it gives the ideal
            derivative, which in continuous time needs a loop and goals that are proper with it.
    """

    kp: Any = parameter_field("kp")
    ki: Any = parameter_field("ki")
    kd: Any = parameter_field("kd")
    tf: Any = parameter_field("tf")
    dt: float = eqx.field(default=0.0, static=True, kw_only=True)
    _terms: tuple[_Term, ...] = eqx.field(init=False, static=True, repr=False)
    # A state-space system is proper, so it has 2 to this power in place of a `tf` of zero.
    _ideal: int | None = eqx.field(default=None, init=False, static=True, repr=False)

    def __post_init__(self) -> None:
        shape = tuple(size or 1 for size in matrix_sizes(self.kp, self.ki, self.kd))
        self._terms = _term(self.ki, shape), _term(self.kd, shape)

    @property
    def _lag(self) -> float:
        return 0.0 if self._ideal is None else 2.0**self._ideal

    def __call__(self) -> StateSpace:
        given = dict(zip(self._names(), values_of(self, *self._names()), strict=True))
        # Its matrices hold for one period alone, so the system's is never open.
        xp, dt, tf = namespace(given), period_of(self.dt), given.get("tf", 1.0)
        m, p = (size or 1 for size in self._sizes())
        kp, ki, kd = (xp.asarray(given.get(name, 0.0)) for name in ("kp", "ki", "kd"))
        kp, ki, kd = (k.reshape(m, p) if k.ndim else k * np.eye(m, p) for k in (kp, ki, kd))
        rate = 1 / (tf + dt + self._lag)
        poles, inputs = ([1.0, tf * rate], [dt, dt * rate]) if dt else ([0.0, -rate], [1.0, rate])
        A, B, C = [], [], []
        for term, pole, b, gain in zip(self._terms, poles, inputs, (ki, -kd * rate), strict=True):
            chosen = np.eye(m if term.on_outputs else p)[list(term.signals)]
            A.append(pole * np.ones(len(chosen)))
            B.append(b * (chosen @ gain if term.on_outputs else chosen))
            C.append(chosen.T if term.on_outputs else gain @ chosen.T)
        A = xp.diag(xp.concatenate(A))
        return StateSpace(A, xp.vstack(B), xp.hstack(C), kp + kd * rate, dt)

    def to_scipy(self) -> Any:
        """This block as a `scipy.signal` system. A scalar one with an ideal derivative has that."""
        if not (self._lag and np.ndim(self.kd) == 0):
            return super().to_scipy()
        from scipy.signal import TransferFunction

        return TransferFunction([float(k) for k in (self.kd, self.kp, self.ki)], [1, 0])

    def _names(self) -> list[str]:
        """The parameters that have an effect."""
        integral, derivative = (bool(term.signals) for term in self._terms)
        return ["kp", *["ki"] * integral, *["kd", "tf"] * derivative]

    def _sizes(self) -> Sizes:
        return matrix_sizes(self.kp, self.ki, self.kd)

    def _template(self, units: Units) -> "PID":
        gain, speed = units.gains[0, 0] if units.gains.size == 1 else units.gains, units.speed
        given = {name: _on_diagonal(getattr(self, name), gain.shape) for name in ("kp", "ki", "kd")}
        scales = {"kp": gain, "ki": gain * speed, "kd": gain / speed}
        slots = {name: Slot(name, given[name], scale) for name, scale in scales.items()}
        terms = tuple(_term(given[name], units.gains.shape) for name in ("ki", "kd"))
        tf = Slot("tf", self.tf, FILTER_TIME / speed)
        ideal = bool(tf.fixed and tf.value == 0)
        if not ideal:
            if (tf.given and tf.value <= 0) or tf.upper <= 0:
                raise ValueError(
                    "tf, the time constant of the derivative filter, must be positive. For no "
                    "filter, fix it at zero: tf=Parameter(0, fixed=True)."
                )
            tf.value = tf.value if tf.given else np.clip(tf.scale, tf.lower, tf.upper)
            tf.lower = np.maximum(tf.lower, min(MIN_FILTER_TIME / speed, tf.value))
        power = round(np.log2(MIN_FILTER_TIME / speed)) if ideal and not units.dt else None
        tf.fixed = tf.fixed | (not terms[1].signals)
        return self._with(**slots, tf=tf, dt=units.dt, _terms=terms, _ideal=power)

    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        # Gains of one sign, with the two corners on either side of the plant's poles.
        shape = self.kp.scale.shape
        gain = size * (rng.standard_normal(shape) if shape else rng.choice([-1, 1]))
        integral, derivative, lag = 10 ** rng.uniform([-2, -1.5, 0], [0, 0, 1.5])
        factors = (gain, gain * integral, gain * derivative, lag)
        return [f * s.scale for f, s in zip(factors, slots_of(self), strict=True)]
