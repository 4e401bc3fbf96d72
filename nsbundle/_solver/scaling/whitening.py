"""How steep a function is in each direction, from some of its slopes; and a basis to match."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._runtime.arrays import Flag, Scalar, Vector, epsilon, norm, ratio
from .basis import Basis

IMBALANCE = 16
"""Slopes within this factor of each other are alike enough."""

NULL = {"float32": 2.5, "float64": 1000}
"""Slopes of up to so many rounding errors count as none. Float64 has digits to spare for a
gradient that is the small sum of large terms, as at the minimum of a sum of squares."""

RESOLVED = 30
"""A slope must be this many rounding errors for its sign to be known to any purpose."""


def _with_axes(matrix: Float[Array, "n n"], held: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """A basis in which each `held` variable has an axis, and the others keep their metric."""
    order = jnp.argsort(~held, stable=True)
    first, identity = held[order], jnp.eye(len(held), dtype=matrix.dtype)
    rows = matrix[order]
    rows = rows @ jnp.linalg.qr(jnp.where(first[:, None], rows, 0).T)[0]
    corner = jnp.where(first[:, None], rows, identity)
    columns = lax.linalg.triangular_solve(corner, identity, left_side=True, lower=True)
    sizes = 1 / norm(columns.T)
    rows = jnp.where(first[:, None], jnp.diag(sizes), rows @ (columns * sizes[None]))
    back = jnp.argsort(order)
    return rows[back][:, back]


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """Directions in the user's variables along which some slopes are uncorrelated.

    Attributes:
        units: For each variable, the power of two that makes its slopes like the steepest's.
        directions: Orthonormal columns in those units, or None for the axes.
        steepness: The root of the sum of the squared slopes along each.
    """

    basis: Basis
    units: Vector
    directions: Float[Array, "n n"] | None
    steepness: Vector

    @classmethod
    def of(cls, basis: Basis, rows: Float[Array, "rows n"]) -> "Spectrum":
        """From slopes along the user's variables."""
        sizes = norm(rows.T)
        units = jnp.minimum(ratio(jnp.max(sizes), sizes, 1), epsilon(rows) ** -2.5)
        units = jnp.ldexp(jnp.full_like(units, 0.5), jnp.frexp(units)[1])
        if not basis.is_full:
            return cls(basis, units, None, sizes * units)
        # A variable that nothing depends on must not mix with the other null directions.
        unused = jnp.diag(jnp.where(sizes == 0, jnp.max(sizes), 0))
        triangle = jnp.linalg.qr(jnp.concatenate([rows * units[None], unused]), mode="r")
        _, steepness, directions = jnp.linalg.svd(triangle)
        return cls(basis, units, directions.T, steepness)

    def along(self, slope: Vector) -> Vector:
        """The size in each direction of a slope along the user's variables."""
        slope = slope * self.units
        return jnp.abs(slope if self.directions is None else slope @ self.directions)

    def coordinates(self, x: Vector) -> Vector:
        """The size in each direction of the user's `x`."""
        return self.along(x / self.units / self.units)

    def lengths(self, inner: bool) -> Vector:
        """The length of each direction in the user's variables, or in the `inner` ones."""
        if self.directions is None:
            return self.units * self.basis.inverse if inner else self.units
        moves = self.directions.T * self.units[None]
        return norm(moves @ self.basis.inverse.T if inner else moves)

    @property
    def rounding(self) -> Scalar:
        """The steepness that rounding alone would give."""
        return epsilon(self.units) * jnp.max(self.steepness)

    @property
    def null(self) -> Scalar:
        """The most that counts as none."""
        return NULL[self.units.dtype.name] * self.rounding

    @property
    def is_null(self) -> Bool[Array, " n"]:
        """Where the slopes are all rounding. To stretch such a direction would ruin the run."""
        if self.directions is None:
            return self.steepness == 0
        return self.steepness <= self.null

    @property
    def is_blurred(self) -> Flag:
        """Whether rounding spoils the slopes in some direction that does have some."""
        return jnp.any(~self.is_null & (self.steepness < RESOLVED * self.rounding))

    @property
    def condition(self) -> Scalar:
        """The ratio of the slopes, without null directions and whatever the variables' units."""
        return jnp.max(jnp.where(self.is_null, 1, ratio(jnp.max(self.steepness), self.steepness)))

    def flatness(self, steepest: Scalar) -> Vector:
        """How many times flatter each direction is in the present basis than `steepest`."""
        return jnp.where(self.is_null, 1, ratio(steepest * self.lengths(True), self.steepness, 1))

    def whitened(self, held: Bool[Array, " n"]) -> Basis:
        """A better basis, in which each `held` variable has an axis of its own.

        Slopes that jump at kinks call for the inverse of the steepness, and those that grow with
        curvature for its root. The root is safe for both, and comes to the inverse if repeated.
        """
        basis = self.basis
        if self.directions is None:
            return Basis.of(jnp.where(self.units > IMBALANCE, self.units, 1), basis.box)
        lengths = jnp.where(basis.changed, self.lengths(True), 1)
        slopes = jnp.where(self.is_null, 0, self.steepness / lengths)
        factors = jnp.sqrt(ratio(jnp.max(slopes), slopes, 1)) / lengths
        factors = jnp.where(self.is_null, 1, factors / factors[0])
        matrix = self.units[:, None] * self.directions * factors[None]
        if basis.box is not None:
            matrix = _with_axes(matrix, held)
        turns = self.condition > IMBALANCE
        return Basis.of(jnp.where(turns, matrix, jnp.diag(self.units)), basis.box)
