"""How steep a function is in each direction, from some of its slopes; and a basis to match."""

import abc
import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._runtime.arrays import Scalar, Vector, epsilon, norm, ratio
from ...._runtime.sheared import Sheared
from .basis import Basis

NULL = {"float32": 2.5, "float64": 1000}
"""Slopes of up to so many rounding errors count as none. Float64 has digits to spare for a
gradient that is the small sum of large terms, as at the minimum of a sum of squares."""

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
class Spectrum(abc.ABC):
    """Directions in the user's variables, and how steep some slopes are along each.

    Attributes:
        units: For each variable, the power of two that makes its slopes like the steepest's.
        steepness: The root of the sum of the squared slopes along each.
        blurred: Along which rounding spoils the slopes.
    """

    basis: Basis
    units: Vector
    steepness: Vector
    blurred: Bool[Array, " n"]

    @staticmethod
    def of(basis: Basis, rows: Float[Array, "rows n"], axes: Vector) -> "Spectrum":
        """From slopes along the user's variables, and some that are known of each by itself."""
        return (_principal if basis.is_full else _on_axes)(basis, rows, axes)

    @abc.abstractmethod
    def along(self, slope: Vector) -> Vector:
        """The size in each direction of a slope along the user's variables."""

    @abc.abstractmethod
    def coordinates(self, x: Vector) -> Vector:
        """The size in each direction of the user's `x`."""

    @abc.abstractmethod
    def lengths(self, inner: bool) -> Vector:
        """The length of each direction in the user's variables, or in the `inner` ones."""

    @property
    @abc.abstractmethod
    def is_null(self) -> Bool[Array, " n"]:
        """Where the slopes are all rounding. To stretch such a direction would ruin the run."""

    @abc.abstractmethod
    def _steepest_axis(self, rows: Float[Array, "rows n"]) -> Scalar: ...

    @abc.abstractmethod
    def _stretched(self, factors: Vector, held: Bool[Array, " n"]) -> Array | Sheared: ...

    @property
    def null(self) -> Scalar:
        """The most steepness that counts as none."""
        return NULL[self.units.dtype.name] * (epsilon(self.units) * jnp.max(self.steepness))

    @property
    def condition(self) -> Scalar:
        """The ratio of the slopes, without null directions and whatever the variables' units."""
        return jnp.max(jnp.where(self.is_null, 1, ratio(jnp.max(self.steepness), self.steepness)))

    def flatness(self, rows: Float[Array, "rows n"]) -> Vector:
        """How many times flatter each direction is in the present basis than its steepest axis."""
        steepest = self._steepest_axis(rows) * self.lengths(inner=True)
        return jnp.where(self.is_null, 1, ratio(steepest, self.steepness, 1))

    def whitened(self, held: Bool[Array, " n"]) -> Basis:
        """A better basis, in which each `held` variable has an axis of its own.

        Slopes that jump at kinks call for the inverse of the steepness, and those that grow with
        curvature for its root. The root is safe for both, and comes to the inverse if repeated.
        """
        lengths = jnp.where(self.basis.changed, self.lengths(inner=True), 1)
        slopes = jnp.where(self.is_null, 0, self.steepness / lengths)
        factors = jnp.sqrt(ratio(jnp.max(slopes), slopes, 1)) / lengths
        return Basis.of(self._stretched(factors, held), self.basis.box)


@dataclasses.dataclass(frozen=True)
class Principal(Spectrum):
    """For a full basis: orthonormal columns in `units`, along which the slopes are uncorrelated."""

    directions: Float[Array, "n n"]

    def along(self, slope: Vector) -> Vector:
        return jnp.abs(slope * self.units @ self.directions)

    def coordinates(self, x: Vector) -> Vector:
        return self.along(x / self.units / self.units)

    def lengths(self, inner: bool) -> Vector:
        moves = self.directions.T * self.units[None]
        return norm(moves @ self.basis.inverse.T if inner else moves)

    @property
    def is_null(self) -> Bool[Array, " n"]:
        return self.steepness <= self.null

    def _steepest_axis(self, rows: Float[Array, "rows n"]) -> Scalar:
        return jnp.max(norm(self.basis.inner_slopes(rows).T))

    def _stretched(self, factors: Vector, held: Bool[Array, " n"]) -> Array:
        factors = jnp.where(self.is_null, 1, factors / factors[0])
        matrix = self.units[:, None] * self.directions * factors[None]
        if self.basis.box is not None:
            matrix = _with_axes(matrix, held)
        return jnp.where(self.condition > IMBALANCE, matrix, jnp.diag(self.units))


def _principal(basis: Basis, rows: Float[Array, "rows n"], axes: Vector) -> Principal:
    sizes = jnp.hypot(norm(rows.T), axes)
    units = _units(sizes)
    # A variable that nothing depends on must not mix with the other null directions.
    alone = jnp.diag(jnp.where(sizes == 0, jnp.max(sizes), axes * units))
    triangle = jnp.linalg.qr(jnp.concatenate([rows * units[None], alone]), mode="r")
    _, steepness, directions = jnp.linalg.svd(triangle)
    errors = ratio(steepness, epsilon(rows) * steepness[0])
    blurred = (errors > NULL[rows.dtype.name]) & (errors < RESOLVED)
    return Principal(basis, units, steepness, blurred, directions.T)


@dataclasses.dataclass(frozen=True)
class OnAxes(Spectrum):
    """For a sheared basis: its own axes."""

    def along(self, slope: Vector) -> Vector:
        return jnp.abs(self.basis.inner_slopes(slope)) * self.lengths(inner=True)

    def coordinates(self, x: Vector) -> Vector:
        return jnp.abs(self.basis.inner(x)) / self.lengths(inner=True)

    def lengths(self, inner: bool) -> Vector:
        return self.units / self.basis.sheared.diagonal if inner else self.units

    @property
    def is_null(self) -> Bool[Array, " n"]:
        return self.steepness == 0

    def _steepest_axis(self, rows: Float[Array, "rows n"]) -> Scalar:
        return jnp.max(self.steepness / self.lengths(inner=True))

    def _stretched(self, factors: Vector, held: Bool[Array, " n"]) -> Sheared:
        first = jnp.where(self.units > IMBALANCE, self.units, 1)
        scales = jnp.where(self.basis.changed, self.units * factors, first)
        return self.basis.sheared.with_diagonal(scales / jnp.min(scales))


def _on_axes(basis: Basis, rows: Float[Array, "rows n"], axes: Vector) -> OnAxes:
    # Along a sheared axis the slopes cancel, and what is left may be rounding.
    least, scales = RESOLVED * epsilon(rows) * norm(rows.T), basis.sheared.diagonal
    sizes = norm(basis.inner_slopes(rows).T)
    blurred, sizes = sizes < least * scales, jnp.maximum(sizes / scales, least)
    # Slopes from long ago give the first scales. Later ones must rest on a survey.
    sizes = jnp.where(basis.changed, sizes, jnp.maximum(sizes, axes))
    units = _units(sizes)
    return OnAxes(basis, units, sizes * units, blurred)
