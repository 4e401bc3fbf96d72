"""How hard a controller is to build: by its gain, its speed, and its loop's slowest pole."""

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
# The typical gain can come out far too high, so no gain above this is taken for modest unseen.
MAX_MODEST_GAIN = 1e3
# A loop is clear of the edge of stability if it decays at this share of the plant's slowest speed.
MODEST_DECAY = 1e-2


class Harshness(eqx.Module):
    """A sum of logarithms: of the factors by which gain, speed and slowness exceed modest ones."""

    gains: Float[np.ndarray, "n_ctrl n_meas"]
    points: Complex[np.ndarray, " k"]  # where the response is sampled, beside infinity
    speed: Float[np.ndarray, ""]
    decay: Float[np.ndarray, ""]
    dt: float = eqx.field(static=True)  # The controller's own may have been left open.

    @classmethod
    def of(cls, units: Units) -> "Harshness":
        # Not at the slowest poles, where high gain is integral action.
        points = SAMPLE_DIRECTION * np.array([units.speed, units.speeds.max()])
        return cls(
            np.minimum(MODEST * units.gains, MAX_MODEST_GAIN),
            np.exp(points * units.dt) if units.dt else points,
            np.asarray(MODEST * units.speeds.max()),
            np.asarray(MODEST_DECAY * units.speeds.min()),
            units.dt,
        )

    def __call__(self, controller: StateSpace, abscissa: Any) -> Any:
        """For a stable loop. It is smooth, and works on NumPy arrays as on traced ones."""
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
