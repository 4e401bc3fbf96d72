"""*Harshness*: a smooth measure of how hard a controller is to build and to use.

It grows with the controller's gain, with the speed of its poles, and with the nearness of the
closed loop to the edge of stability. Of equally good designs, `tune` prefers the least harsh.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from .._systems.connect import matrices, namespace
from .._systems.state_space import StateSpace
from .._systems.units import SAMPLE_DIRECTION, Units

# Gains up to this multiple of the typical ones are modest, as are poles up to this multiple of the
# plant's fastest.
MODEST = 10.0
# The estimate of the typical gain can be far too high, so no gain above this counts as modest.
MAX_MODEST_GAIN = 1e3
# A loop is clear of the edge of stability if it decays at this share of the plant's slowest speed.
MODEST_DECAY = 1e-2


class Harshness(eqx.Module):
    """A sum of three logarithms: of how far gain, speed and slowness exceed their modest values."""

    gains: Float[np.ndarray, "n_ctrl n_meas"]
    points: Complex[np.ndarray, " k"]  # where the gain is sampled, as well as at infinity
    speed: Float[np.ndarray, ""]
    decay: Float[np.ndarray, ""]
    dt: float = eqx.field(static=True)  # the plant's, since the controller's may be unspecified

    @classmethod
    def of(cls, units: Units) -> "Harshness":
        # The gain is not sampled at the plant's slowest poles, where high gain is integral action.
        points = SAMPLE_DIRECTION * np.array([units.speed, units.speeds.max()])
        return cls(
            np.minimum(MODEST * units.gains, MAX_MODEST_GAIN),
            np.exp(points * units.dt) if units.dt else points,
            np.asarray(MODEST * units.speeds.max()),
            np.asarray(MODEST_DECAY * units.speeds.min()),
            units.dt,
        )

    def __call__(self, controller: StateSpace, abscissa: Any) -> Any:
        """The harshness in a stable loop with this spectral `abscissa`, in NumPy or in JAX."""
        xp, dt = namespace(self, controller, abscissa), self.dt
        A, B, C, D = matrices(controller, xp)
        identity, squares = xp.eye(len(A)), (D / self.gains) ** 2
        if len(A):
            a, b, c, d, one = (M.astype(complex)[None] for M in (A, B, C, D, identity))
            K = c @ xp.linalg.solve(self.points[:, None, None] * one - a, b) + d
            squares = (squares + (K.real**2 + K.imag**2).sum(0) / self.gains**2) / (1 + len(K))
        rates = ((A - identity) / dt if dt else A) / self.speed
        gain, speed = xp.log1p(squares.sum()) / 2, xp.log1p((rates**2).sum()) / 2
        return gain + speed + xp.log1p(self.decay / -abscissa)
