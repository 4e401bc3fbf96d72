"""The PID block."""

from typing import Any

import equinox as eqx
import numpy as np

from ..._runtime.compile import is_traced
from .._systems.connect import namespace
from .._systems.state_space import StateSpace
from .._systems.units import Units
from .parameters import Parameter, Slot, parameter_field, slots_of
from .structures import Block, Generator, values_of

# A free derivative filter's typical and least time constant, in units of the plant's time scale.
FILTER_TIME, MIN_FILTER_TIME = 1e-2, 1e-6


def _states_for(ki: Any, kd: Any) -> tuple[int, ...]:
    """Of the integrator (0) and the filter (1), those whose gain is not fixed at zero."""

    def is_absent(gain: Any) -> bool:
        if not isinstance(gain, Parameter) or is_traced(gain):
            return False
        return bool(np.all(gain.fixed) and (gain.value is None or not np.any(gain.value)))

    return tuple(i for i, gain in enumerate((ki, kd)) if not is_absent(gain))


class PID(Block):
    """`kp + ki / s + kd s / (tf s + 1)`, for one measurement and one control.

    In discrete time the integrator is `dt / (z - 1)`, and the derivative term has
    `s = (z - 1) / (dt z)`, which is stable for every `tf`.

    Args:
        kp, ki, kd, tf: starting values, or `Parameter`s. A gain fixed at zero takes its state
            away: `PID(kd=Parameter(fixed=True))` is a PI controller.
    """

    kp: Any = parameter_field("kp")
    ki: Any = parameter_field("ki")
    kd: Any = parameter_field("kd")
    tf: Any = parameter_field("tf")
    dt: float = eqx.field(default=0.0, static=True, kw_only=True)
    _states: tuple[int, ...] = eqx.field(init=False, static=True, repr=False)

    def __post_init__(self) -> None:
        self._states = _states_for(self.ki, self.kd)

    def __call__(self) -> StateSpace:
        kp, ki, kd, tf = values_of(self, "kp", "ki", "kd", "tf")
        xp, dt, kept = namespace(kp, ki, kd, tf), self.dt, np.array(self._states, int)
        rate = 1 / (tf + dt)
        poles, inputs = ([1.0, tf * rate], [dt, dt * rate]) if dt else ([0.0, -rate], [1.0, rate])
        A, B, C = (xp.asarray(v)[kept] for v in (poles, inputs, [ki, -kd * rate]))
        return StateSpace(xp.diag(A), B[:, None], C[None], (kp + kd * rate).reshape(1, 1), dt)

    def _names(self) -> list[str]:
        """The parameters that have an effect."""
        return ["kp", *["ki"] * (0 in self._states), *["kd", "tf"] * (1 in self._states)]

    def _template(self, units: Units) -> "PID":
        if units.gains.shape != (1, 1):
            raise ValueError(
                f"PID has one control and one measurement, but (n_ctrl, n_meas) is "
                f"{units.gains.shape}. Use BlockDiagonal(PID(), PID(), ...)."
            )
        gain, speed = units.gains[0, 0], units.speed
        ki, kd = Slot("ki", self.ki, gain * speed), Slot("kd", self.kd, gain / speed)
        states = _states_for(self.ki, self.kd)
        tf = Slot("tf", self.tf, FILTER_TIME / speed)
        if (tf.given and tf.value <= 0) or tf.upper <= 0 or (tf.fixed and not tf.given):
            raise ValueError("tf, the time constant of the derivative filter, must be positive.")
        tf.value = tf.value if tf.given else np.clip(tf.scale, tf.lower, tf.upper)
        tf.lower = np.maximum(tf.lower, min(MIN_FILTER_TIME / speed, tf.value))
        tf.fixed = tf.fixed | (1 not in states)
        kp = Slot("kp", self.kp, gain)
        return self._with(kp=kp, ki=ki, kd=kd, tf=tf, dt=units.dt, _states=states)

    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        # Gains of one sign, with the two corners on either side of the plant's poles.
        gain = size * rng.choice([-1, 1])
        integral, derivative, lag = 10 ** rng.uniform([-2, -1.5, 0], [0, 0, 1.5])
        factors = (gain, gain * integral, gain * derivative, lag)
        return [f * s.scale for f, s in zip(factors, slots_of(self), strict=True)]
