"""Whitening one direction at a time, for variables that are too many for a full basis.

A few slopes cannot show every direction, but they can judge the two extreme ones: the steepest,
and the flattest that `search.py` has found. A shear, which is a step of Gaussian elimination, makes
that direction an axis, as centring the data does. The scales of the axes then do the rest.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._runtime.arrays import Flag, Scalar, Vector, epsilon, norm, ratio
from ...._runtime.sheared import Sheared
from .basis import Basis
from .dependence import least_coefficient
from .whitening import NULL, RESOLVED

CANCELS = 4
"""By chance, the slopes along two variables do not cancel by this factor."""

FAR_OUT = 0.1
"""A variable that makes up this share of z sets the radius of a check."""

Rows = Float[Array, "rows n"]


@dataclasses.dataclass(frozen=True)
class Judge:
    """The slopes in z by which a direction is judged.

    Attributes:
        left: The slope that is left, which is small if it is below `tolerance` times the rest.
        free: The variables that no bound holds.
    """

    basis: Basis
    z: Vector
    rows: Rows
    left: Vector
    free: Bool[Array, " n"]
    too_flat: Scalar
    tolerance: Scalar

    @functools.cached_property
    def _sizes(self) -> Vector:
        return norm(self.rows.T)

    @property
    def _scales(self) -> Vector:
        return self.basis.sheared.diagonal

    def _off_steepest(self) -> tuple[Vector, Vector]:
        """The shear that takes from all slopes their part in proportion to the steepest one's."""
        steepness = jnp.where(self.free & self.basis.unbounded, self._sizes / self._scales, 0)
        pivot = jnp.argmax(steepness)
        axis = jnp.arange(len(steepness), dtype=pivot.dtype) == pivot
        size = self._sizes[pivot]
        amounts = ratio(ratio(self.rows[:, pivot], size) @ self.rows, size)
        return -axis.astype(amounts.dtype), jnp.where(self.free & ~axis, amounts, 0)

    def _around(self, direction: Vector) -> tuple[Vector, Vector]:
        """The shear that makes `direction` an axis."""
        pivot = jnp.argmax(jnp.abs(direction) * self._sizes)
        axis = jnp.arange(len(direction), dtype=pivot.dtype) == pivot
        along = jnp.nan_to_num(jnp.where(axis, 0, direction / direction[pivot]), posinf=0, neginf=0)
        return along, axis.astype(along.dtype)

    def _verdict(self, along: Vector, amounts: Vector) -> "Collinearity":
        """On the directions: each axis, plus its entry of `amounts` times `along`."""
        basis, dtype, eps = self.basis, self.z.dtype, epsilon(self.z)
        sizes = self._sizes
        rest = norm((self.rows + jnp.outer(self.rows @ along, amounts)).T)
        # A dependence that is exact has coefficients of like size, and is left alone.
        factors = jnp.abs(amounts) * jnp.max(jnp.abs(along) * self._scales) / self._scales
        least = least_coefficient(factors)
        null = rest <= max(NULL[dtype.name], RESOLVED) * eps * sizes
        exact = null & (factors >= least) & (least * factors <= 1)
        flat = (CANCELS * rest < sizes) & (self.too_flat * rest < jnp.max(sizes))
        flat &= (amounts != 0) & ~exact
        left = jnp.abs(self.left + (self.left @ along) * amounts)
        neglected = jnp.any(flat & ((left > self.tolerance * rest) | null))
        far_out = jnp.any(flat & (jnp.abs(self.z) > FAR_OUT * norm(self.z)))

        # Only variables without bounds can be moved along with another.
        allowed = jnp.where(basis.unbounded, along, 0)
        spilt = norm(self.rows @ (along - allowed)) * jnp.abs(amounts)
        possible = jnp.any(basis.sheared.unused) & jnp.all(~flat | (spilt <= 2 * rest))
        wanted = (neglected | far_out) & possible
        amounts = jnp.where(flat & wanted, amounts, 0)
        gains = jnp.where(amounts == 0, 1, ratio(sizes, jnp.maximum(rest, RESOLVED * eps * sizes)))
        along = jnp.where(wanted, allowed, 0)
        return Collinearity(along, amounts, gains, wanted, neglected & ~possible)

    def collinearity(self, proposed: Vector) -> "Collinearity":
        """The shear that gains most, or else a hopeless one. One direction is `proposed`."""
        shears = self._off_steepest(), self._around(proposed)
        found = jax.vmap(self._verdict)(*map(jnp.stack, zip(*shears, strict=True)))
        best = jnp.argmax(jnp.where(found.hopeless, 2, jnp.max(found.gains, axis=1)))
        return jax.tree.map(lambda leaf: leaf[best], found)


class Collinearity(eqx.Module):
    """A shear of z, which is zero unless it is `wanted`.

    Attributes:
        gains: By how much each axis is to be stretched after that.
        hopeless: Whether a flat direction is neglected, and no shear can be made.
    """

    along: Vector
    amounts: Vector
    gains: Vector
    wanted: Flag
    hopeless: Flag

    def sheared(self, basis: Basis) -> Basis:
        """`basis`, with the axes tilted."""
        matrix = basis.sheared
        place = (matrix.unused & (jnp.cumsum(matrix.unused) == 1))[:, None]
        # Each term is kept with entries of at most 1 on the left, so that the inverse is accurate.
        move = basis.move(self.along)
        size = jnp.max(jnp.abs(move))
        left = jnp.where(place, ratio(move, size)[None], matrix.left)
        right = jnp.where(place, size * self.amounts[None], matrix.right)
        tilted = Sheared(matrix.diagonal, left, right)
        return Basis.of(tilted.with_diagonal(matrix.diagonal * self.gains), basis.box)
