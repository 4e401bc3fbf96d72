"""How steep a function is in each direction, from some of its slopes; and a basis to match."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._runtime.arrays import Scalar, Vector, epsilon, norm, ratio
from ..._runtime.sheared import Sheared
from ..flatness import NULL
from .basis import Basis

IMBALANCE = 16
"""Slopes within this factor of each other are alike enough."""

RESOLVED = 30
"""A slope must be this many rounding errors for its sign to be known to any purpose."""


def _units(sizes: Vector) -> Vector:
    units = jnp.minimum(ratio(jnp.max(sizes), sizes, 1), epsilon(sizes) ** -2.5)
    return jnp.ldexp(jnp.full_like(units, 0.5), jnp.frexp(units)[1])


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
        directions: Orthonormal columns in those units, or None for the basis's own axes.
        steepness: The root of the sum of the squared slopes along each.
        blurred: Along which rounding spoils the slopes.
    """

    basis: Basis
    units: Vector
    directions: Float[Array, "n n"] | None
    steepness: Vector
    blurred: Bool[Array, " n"]

    @classmethod
    def of(cls, basis: Basis, rows: Float[Array, "rows n"], axes: Vector) -> "Spectrum":
        """From slopes along the user's variables, and some that are known of each by itself."""
        eps = epsilon(rows)
        if not basis.is_full:
            # Along a sheared axis the slopes cancel, and what is left may be rounding.
            least, sizes = RESOLVED * eps * norm(rows.T), norm(basis.inner_slopes(rows).T)
            blurred, sizes = sizes < least * basis.scales, jnp.maximum(sizes / basis.scales, least)
            # Slopes from long ago give the first scales. Later ones must rest on a survey.
            sizes = jnp.where(basis.changed, sizes, jnp.maximum(sizes, axes))
            units = _units(sizes)
            return cls(basis, units, None, sizes * units, blurred)
        sizes = jnp.hypot(norm(rows.T), axes)
        units = _units(sizes)
        # A variable that nothing depends on must not mix with the other null directions.
        alone = jnp.diag(jnp.where(sizes == 0, jnp.max(sizes), axes * units))
        triangle = jnp.linalg.qr(jnp.concatenate([rows * units[None], alone]), mode="r")
        _, steepness, directions = jnp.linalg.svd(triangle)
        errors = ratio(steepness, eps * steepness[0])
        blurred = (errors > NULL[rows.dtype.name]) & (errors < RESOLVED)
        return cls(basis, units, directions.T, steepness, blurred)

    def along(self, slope: Vector) -> Vector:
        """The size in each direction of a slope along the user's variables."""
        if self.directions is None:
            return jnp.abs(self.basis.inner_slopes(slope)) * self.lengths(inner=True)
        return jnp.abs(slope * self.units @ self.directions)

    def coordinates(self, x: Vector) -> Vector:
        """The size in each direction of the user's `x`."""
        if self.directions is None:
            return jnp.abs(self.basis.inner(x)) / self.lengths(inner=True)
        return self.along(x / self.units / self.units)

    def lengths(self, inner: bool) -> Vector:
        """The length of each direction in the user's variables, or in the `inner` ones."""
        if self.directions is None:
            return self.units / self.basis.scales if inner else self.units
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
    def condition(self) -> Scalar:
        """The ratio of the slopes, without null directions and whatever the variables' units."""
        return jnp.max(jnp.where(self.is_null, 1, ratio(jnp.max(self.steepness), self.steepness)))

    def flatness(self, rows: Float[Array, "rows n"]) -> Vector:
        """How many times flatter each direction is in the present basis than its steepest axis."""
        if self.directions is None:
            steepest = jnp.max(self.steepness / self.lengths(inner=True))
        else:
            steepest = jnp.max(norm(self.basis.inner_slopes(rows).T))
        return jnp.where(self.is_null, 1, ratio(steepest * self.lengths(True), self.steepness, 1))

    def whitened(self, held: Bool[Array, " n"]) -> Basis:
        """A better basis, in which each `held` variable has an axis of its own.

        Slopes that jump at kinks call for the inverse of the steepness, and those that grow with
        curvature for its root. The root is safe for both, and comes to the inverse if repeated.
        """
        basis = self.basis
        lengths = jnp.where(basis.changed, self.lengths(True), 1)
        slopes = jnp.where(self.is_null, 0, self.steepness / lengths)
        factors = jnp.sqrt(ratio(jnp.max(slopes), slopes, 1)) / lengths
        if self.directions is None:
            assert isinstance(basis.matrix, Sheared)
            first = jnp.where(self.units > IMBALANCE, self.units, 1)
            scales = jnp.where(basis.changed, self.units * factors, first)
            return Basis.of(basis.matrix.with_diagonal(scales / jnp.min(scales)), basis.box)
        factors = jnp.where(self.is_null, 1, factors / factors[0])
        matrix = self.units[:, None] * self.directions * factors[None]
        if basis.box is not None:
            matrix = _with_axes(matrix, held)
        turns = self.condition > IMBALANCE
        return Basis.of(jnp.where(turns, matrix, jnp.diag(self.units)), basis.box)
