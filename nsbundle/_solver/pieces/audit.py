"""Before a success is granted, the model is compared with the function on all sides of x.

A run may visit two points and no more, and the last lies on its kinks, where any slope between
those of the pieces agrees with the model. A piece that was read wrongly shows only off the kink.
"""

import equinox as eqx
import jax.numpy as jnp

from ..._runtime.arrays import Count, Flag, Vector, count, scalar, scatter
from ..status import Status

POINTS = 4
"""Two pairs of opposite points. A maximum of many pieces shows another at each."""

DISTANCE = 1e-3
"""As a share of each variable, or of the length over which f varied with it at the start."""


class Audit(eqx.Module):
    """A success that is held back, with the `last` point, which is evaluated if it `finishes`."""

    left: Count
    status: Count
    last: Vector
    finishes: Flag

    @classmethod
    def none(cls, x: Vector) -> "Audit":
        """For a run that has had no success."""
        return cls(count(), count(Status.running.value), x, jnp.array(False))

    def point(self, x: Vector, lengths: Vector) -> Vector:
        """The next one, around the centre `x`."""
        sign, pair = 1 - 2 * scalar(self.left % 2, x), (self.left + 1) // 2
        sizes = jnp.maximum(jnp.abs(x), lengths)
        return x + sign * DISTANCE * sizes * scatter(10 + pair, len(x), x)
