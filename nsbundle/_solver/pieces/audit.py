"""The audit: before a success is granted, the model is compared with the function around x.

A run may visit as few as two points, and the last lies on kinks, where any slope between those of
the pieces agrees with the model. A piece that was read wrongly shows only off the kink.
"""

import equinox as eqx
import jax.numpy as jnp

from ..._runtime.arrays import Count, Flag, Vector, count, scalar, scatter
from ..status import Status

POINTS = 4
"""Two pairs of opposite points. In a maximum of many pieces, each point tests a different piece."""

DISTANCE = 1e-3
"""The points' distance from x, as a share of |x| or, if larger, of each variable's initial
length."""


class Audit(eqx.Module):
    """A success (`status`) that is held back while points are `left` to check.

    If the audit passes and `finishes` is set, the run ends by evaluating the point `last`.
    """

    left: Count
    status: Count
    last: Vector
    finishes: Flag

    @classmethod
    def none(cls, x: Vector) -> "Audit":
        """For a run that has had no success."""
        return cls(count(), count(Status.running.value), x, jnp.array(False))

    def point(self, x: Vector, lengths: Vector) -> Vector:
        """The next point to check, around the centre `x`."""
        sign, pair = 1 - 2 * scalar(self.left % 2, x), (self.left + 1) // 2
        sizes = jnp.maximum(jnp.abs(x), lengths)
        return x + sign * DISTANCE * sizes * scatter(10 + pair, len(x), x)
