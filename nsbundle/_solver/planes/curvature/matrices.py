"""Three ways to hold the second-order term Q, each able to factorise Q + τI."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._runtime.arrays import Flag, Scalar, Vector, epsilon

Rows = Float[Array, "rows n"]
Free = Bool[Array, " n"] | None


@dataclasses.dataclass(frozen=True)
class Root:
    """A matrix R with R Rᵀ = (Q + τI)⁻¹ on the free variables.

    Attributes:
        whiten: Slopes as rows ↦ those rows times R.
        unwhiten: A vector v ↦ R v.
    """

    whiten: Callable[[Rows], Rows]
    unwhiten: Callable[[Vector], Vector]

    def solve(self, v: Vector) -> Vector:
        """(Q + τI)⁻¹ v."""
        return self.unwhiten(self.whiten(v[None])[0])


class Matrix(eqx.Module):
    """A symmetric matrix Q, which counts as zero unless it is `on`."""

    on: eqx.AbstractVar[Flag]

    @abc.abstractmethod
    def _times(self, v: Vector) -> Vector: ...

    @abc.abstractmethod
    def _typical(self) -> Vector | Scalar: ...

    @abc.abstractmethod
    def root(self, tau: Scalar, free: Free = None) -> Root:
        """Factorise the rows and columns `free` of Q + τI; the others are decoupled."""

    def times(self, v: Vector) -> Vector:
        """Q v."""
        return jnp.where(self.on, self._times(v), 0)

    def typical(self) -> Vector | Scalar:
        """A diagonal that can stand for Q in a preconditioner."""
        return jnp.where(self.on, self._typical(), 0)


class Diagonal(Matrix):
    """Q = diag(entries), or a multiple of the identity."""

    entries: Vector | Scalar
    on: Flag

    def _times(self, v: Vector) -> Vector:
        return self.entries * v

    def _typical(self) -> Vector | Scalar:
        return self.entries

    def root(self, tau: Scalar, free: Free = None) -> Root:
        scale = lax.rsqrt(jnp.where(self.on, self.entries, 0) + tau)
        return Root(lambda rows: rows * scale.reshape(1, -1), lambda v: v * scale)


class Dense(Matrix):
    """Q in full."""

    entries: Float[Array, "n n"]
    on: Flag

    def _times(self, v: Vector) -> Vector:
        return self.entries @ v

    def _typical(self) -> Vector:
        return jnp.diagonal(self.entries)

    def root(self, tau: Scalar, free: Free = None) -> Root:
        n = len(self.entries)

        def factorise() -> Array:
            entries = self.entries
            if free is not None:
                entries = jnp.where(free[:, None] & free[None, :], entries, 0)
            ridge = tau + n * epsilon(tau) * jnp.abs(jnp.diagonal(entries))
            return lax.linalg.cholesky(entries + jnp.diag(ridge), symmetrize_input=False)

        factor = lax.cond(self.on, factorise, lambda: jnp.zeros_like(self.entries))

        def divide(rows: Array, trans: str) -> Array:
            return lax.cond(
                self.on,
                lambda: jsl.solve_triangular(factor, rows.T, trans, lower=True).T,
                lambda: rows * lax.rsqrt(tau),
            )

        return Root(lambda rows: divide(rows, "N"), lambda v: divide(v, "T"))


class LowRank(Matrix):
    """Q with these eigenvalues along some orthonormal directions, and `shift` along all others."""

    shift: Scalar
    directions: Rows
    values: Float[Array, " rows"]
    on: Flag

    def _times(self, v: Vector) -> Vector:
        excess = (self.values - self.shift) * (self.directions @ v)
        return self.shift * v + excess @ self.directions

    def _typical(self) -> Scalar:
        return self.shift

    def root(self, tau: Scalar, free: Free = None) -> Root:
        shift, directions, values = jnp.where(self.on, self.shift, 0), self.directions, self.values

        def restricted() -> tuple[Rows, Array]:
            assert free is not None
            basis, triangle = jnp.linalg.qr(jnp.where(free[None], self.directions, 0).T)
            excess, vectors = jnp.linalg.eigh((triangle * (self.values - shift)[None]) @ triangle.T)
            return (basis @ vectors).T, jnp.maximum(shift + excess, 0)

        if free is not None:
            directions, values = lax.cond(self.on, restricted, lambda: (directions, values))
        shrink = 1 - jnp.sqrt((shift + tau) / (values + tau))

        def whiten(rows: Rows) -> Rows:
            rows = lax.cond(
                self.on,
                lambda: rows - ((rows @ directions.T) * shrink[None]) @ directions,
                lambda: rows,
            )
            return rows * lax.rsqrt(shift + tau)

        return Root(whiten, lambda v: whiten(v[None])[0])
