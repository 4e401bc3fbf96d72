"""A square matrix that differs from a diagonal one in a few directions."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .arrays import Vector, times


class Sheared(eqx.Module):
    """diag(diagonal) + leftᵀ right. It is used as `rows @ matrix`, like an array."""

    diagonal: Vector
    left: Float[Array, "rank n"]
    right: Float[Array, "rank n"]

    __array_ufunc__ = None  # So that NumPy leaves the product to `__rmatmul__`.

    @classmethod
    def identity(cls, like: Vector, rank: int) -> "Sheared":
        """With room for this `rank`."""
        zeros = jnp.zeros((rank, len(like)), like.dtype)
        return cls(jnp.ones_like(like), zeros, zeros)

    def __rmatmul__(self, rows: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        scaled = times(rows, self.diagonal)
        return scaled + (rows @ self.left.T) @ self.right if len(self.left) else scaled

    @property
    def T(self) -> "Sheared":  # noqa: N802
        """The transpose."""
        return Sheared(self.diagonal, self.right, self.left)

    def __abs__(self) -> "Sheared":
        """A bound on the size of each entry."""
        return Sheared(abs(self.diagonal), abs(self.left), abs(self.right))

    def __pow__(self, power: int) -> "Sheared":
        """Entry by entry, which is exact where the terms do not overlap."""
        return Sheared(self.diagonal**power, self.left**power, self.right**power)

    @property
    def unused(self) -> Bool[Array, " rank"]:
        """The places that are free for a shear."""
        return jnp.all(self.right == 0, axis=1)

    def with_diagonal(self, diagonal: Vector) -> "Sheared":
        """With its columns scaled to make that the diagonal term."""
        return Sheared(diagonal, self.left, self.right * (diagonal / self.diagonal)[None])

    def inverse(self) -> "Sheared":
        """By Woodbury's formula."""
        left, right = self.left / self.diagonal[None], self.right / self.diagonal[None]
        if len(left):
            core = jnp.eye(len(left), dtype=left.dtype) + right @ self.left.T
            right = -jnp.linalg.solve(core, right)
        return Sheared(1 / self.diagonal, left, right)
