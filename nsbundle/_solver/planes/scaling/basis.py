"""The basis in which the solver works: the user's x is T z.

The proximity term and the certificate are Euclidean in z, so T is their metric. It is the identity
until a review finds a direction that is too flat for them to see (`review.py`).
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._atoms.expansion import Expansion
from ...._runtime.arrays import Flag, Scalar, Vector, norm, ratio, replace, scalar
from ...._runtime.reductions import least
from ...._runtime.sheared import Sheared
from ...oracle import Box, Sample
from ..curvature.quasi_newton import DENSE_LIMIT

Rows = Float[Array, "*rows n"]

MOST_MIXED = 1000
"""The most variables that a basis mixes. Beyond 250, it does so only beside atoms whose Jacobians
are formed anyway."""

MOST_SHEARS, SHEAR_ENTRIES = 6, 120_000
"""Beyond that, T is diagonal but for a few shears. Each slows every product with it, so they have
no more than so many entries in all. A band of atoms allows none."""

SMALL_PRODUCT = 1_000_000
"""With more multiplications than this, a product with T is skipped while T is the identity."""


def _identity(x: Vector, expansion: Expansion | None) -> Float[Array, "n n"] | Sheared:
    if expansion is None:
        full, shears = len(x) <= DENSE_LIMIT, min(SHEAR_ENTRIES // len(x), MOST_SHEARS)
    else:
        full, shears = expansion.matrices is not None and len(x) <= MOST_MIXED, 0
    return jnp.eye(len(x), dtype=x.dtype) if full else Sheared.identity(x, shears)


class Basis(eqx.Module):
    """T and its inverse, and the user's bounds on x.

    A bound on a variable that has an axis of z to itself is a bound on z. The bounds on the others
    are walls, which cut a step short until the next review gives that variable an axis.
    """

    matrix: Float[Array, "n n"] | Sheared
    inverse: Float[Array, "n n"] | Sheared
    on_axis: Bool[Array, " n"]
    widths: Vector  # The most that each variable moves in a step of unit length.
    stretch: Scalar  # The most that x does.
    changed: Flag
    box: Box | None

    @classmethod
    def of(cls, matrix: Array | Sheared, box: Box | None) -> "Basis":
        """From T."""
        if isinstance(matrix, Sheared):
            widths = matrix.diagonal + norm(matrix.right) @ jnp.abs(matrix.left)
            on_axis, inverse = jnp.all(matrix.left == 0, axis=0), matrix.inverse()
            return cls(matrix, inverse, on_axis, widths, jnp.max(widths), jnp.array(True), box)
        widths = norm(matrix)
        inverse = jnp.linalg.inv(matrix / widths[:, None]) / widths[None]
        on_axis = (jnp.count_nonzero(matrix, axis=1) == 1) & (jnp.diagonal(matrix) > 0)
        stretch = jnp.where(jnp.all(on_axis), jnp.max(widths), norm(widths))
        return cls(matrix, inverse, on_axis, widths, stretch, jnp.array(True), box)

    @classmethod
    def identity(cls, box: Box | None, x: Vector, expansion: Expansion | None) -> "Basis":
        """The user's own."""
        matrix, ones = _identity(x, expansion), jnp.ones_like(x)
        on_axis = jnp.ones(len(x), bool)
        return cls(matrix, matrix, on_axis, ones, scalar(1, x), jnp.array(False), box)

    @property
    def is_full(self) -> bool:
        """Whether it may mix all variables."""
        return not isinstance(self.matrix, Sheared)

    @property
    def sheared(self) -> Sheared:
        """T, unless it is full."""
        assert isinstance(self.matrix, Sheared)
        return self.matrix

    @property
    def unbounded(self) -> Bool[Array, " n"]:
        """The variables that have no bound."""
        if self.box is None:
            return jnp.ones(len(self.widths), bool)
        return (self.box.lower == -jnp.inf) & (self.box.upper == jnp.inf)

    @property
    def may_run_away(self) -> Bool[Array, " n"]:
        """The variables that lack a bound on some side."""
        if self.box is None:
            return self.unbounded
        return (self.box.lower == -jnp.inf) | (self.box.upper == jnp.inf)

    def _times(self, rows: Rows, matrix: Array | Sheared) -> Rows:
        if self.is_full and rows.ndim > 1 and rows.size * len(self.widths) > SMALL_PRODUCT:
            return lax.cond(self.changed, lambda: rows @ matrix, lambda: rows)
        return rows @ matrix

    def move(self, step: Vector) -> Vector:
        """A step in z, as one in x."""
        return self._times(step, self.matrix.T)

    def outer(self, z: Vector) -> Vector:
        """The user's x. Rounding takes it neither across a bound nor off one."""
        x = self.move(z)
        if self.box is None or (inner := self.inner_box) is None:
            return x
        exact = jnp.where(z <= inner.lower, self.box.lower, self.box.clip(x))
        exact = jnp.where(z >= inner.upper, self.box.upper, exact)
        return lax.stop_gradient(exact) + jnp.nan_to_num(x - lax.stop_gradient(x))

    def inner(self, x: Vector) -> Vector:
        """The z of a point."""
        z = self._times(x, self.inverse.T)
        z = jnp.where(self.changed, z + self._times(x - self.move(z), self.inverse.T), x)
        if self.box is None or (inner := self.inner_box) is None:
            return z
        z = jnp.where(self.on_axis & (x <= self.box.lower), inner.lower, inner.clip(z))
        return jnp.where(self.on_axis & (x >= self.box.upper), inner.upper, z)

    def inner_slopes(self, slopes: Rows) -> Rows:
        """Slopes along z, from those along x."""
        return self._times(slopes, self.matrix)

    def outer_slopes(self, slopes: Rows) -> Rows:
        """Slopes along x, from those along z."""
        return self._times(slopes, self.inverse)

    def grain(self, x: Vector) -> Vector:
        """The size of each entry of z before anything cancels, which sets its rounding error."""
        return self._times(jnp.abs(x), abs(self.inverse).T)

    @property
    def inner_box(self) -> Box | None:
        """The bounds that are bounds on z."""
        if (box := self.box) is None:
            return None
        return Box(
            jnp.where(self.on_axis, box.lower / self.widths, -jnp.inf),
            jnp.where(self.on_axis, box.upper / self.widths, jnp.inf),
        )

    def room(self, x: Vector, step: Vector) -> Scalar:
        """The share of a step in z that can be taken from the user's `x` before a wall."""
        if self.box is None or not self.is_full:
            return scalar(1, x)
        move = self.move(step)
        gaps = jnp.where(move > 0, self.box.upper - x, x - self.box.lower)
        return jnp.minimum(least(jnp.where(self.on_axis, 1, ratio(gaps, jnp.abs(move), 1))), 1)

    def is_near_bound(self, x: Vector, distance: Scalar) -> Bool[Array, " n"]:
        """The variables that a step of this length in z can take to a bound."""
        if self.box is None:
            return jnp.zeros(len(x), bool)
        return jnp.minimum(self.box.upper - x, x - self.box.lower) <= distance * self.widths

    def of_sample(self, sample: Sample) -> Sample:
        """With slopes along z."""
        if (constraints := sample.constraints) is not None:
            gradients, slopes = map(self.inner_slopes, (constraints.gradients, constraints.slopes))
            constraints = replace(constraints, gradients=gradients, slopes=slopes)
        objective = replace(sample.objective, slopes=self.inner_slopes(sample.objective.slopes))
        return replace(sample, objective=objective, constraints=constraints)
