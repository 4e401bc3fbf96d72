"""Newton's step on a face of the dual, from a factor that follows the face as it changes.

The factor's rows are directions that keep to the face, such that `rowsᵀ rows` is the inverse on the
face of the dual's Hessian, the Gram matrix of the slopes. A plane joins or leaves in O(planes²),
where a new factorisation would take O(planes³).
"""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._runtime.arrays import Count, count, ratio
from ...._runtime.reductions import dot, total

PerPlane = Float[Array, " planes"]
Slopes = Float[Array, "planes n"]

SMALL_FACES = (16, 32)
"""A face that fits one of these sizes is factorised apart from the rest of a bundle that is half as
large again. Most faces hold far fewer planes than the bundle."""


class Conjugate(eqx.Module):
    """Conjugate directions that span a face. The rows and columns of other planes are zero."""

    rows: Float[Array, "planes planes"]
    face: Bool[Array, " planes"]

    @classmethod
    def of(
        cls, slopes: Slopes, face: Bool[Array, " planes"], bases: Array, ridges: PerPlane
    ) -> "Conjugate":
        """Factorise; NaN if `ridges` are too small. `bases[i]` is a plane of i's group on the face.

        On dependent planes the ridges give a long step, on which a multiplier reaches 0.
        """
        places = jnp.arange(len(face), dtype=bases.dtype)
        free = face & (bases != places)

        def factorise(chosen: Array, used: Array) -> Array:
            edges = jnp.where(used[:, None], slopes[chosen] - slopes[bases[chosen]], 0)
            gram = edges @ edges.T + jnp.diag(jnp.where(used, ridges[chosen], 1))
            factor = lax.linalg.cholesky(gram, symmetrize_input=False)
            moves = count(chosen[None] == places[:, None])
            moves = jnp.where(used[None], moves - count(bases[chosen][None] == places[:, None]), 0)
            return lax.linalg.triangular_solve(
                factor, moves.astype(gram.dtype), lower=True, transpose_a=True
            ).T

        def gathered(size: int) -> Array:
            ranks = total(free[None] & (places[None] < places[:, None]))
            slots = places[:size]
            chosen = total(jnp.where(free[None] & (ranks[None] == slots[:, None]), places[None], 0))
            rows = factorise(chosen, slots < total(free))
            return jnp.where(free[:, None], rows[jnp.minimum(ranks, size - 1)], 0)

        sizes = [size for size in SMALL_FACES if 1.5 * size <= len(face)]
        ways = [*(partial(gathered, size) for size in sizes), lambda: factorise(places, free)]
        return cls(lax.switch(sum(count(total(free) > size) for size in sizes), ways), face)

    def newton(self, gradient: PerPlane) -> PerPlane:
        """The step to the minimiser on the affine hull of the face."""
        return -((self.rows @ gradient) @ self.rows)

    def joined(self, plane: Count, move: PerPlane, slopes: Slopes, ridges: PerPlane) -> "Conjugate":
        """With one plane more, onto which `move` shifts weight from the face."""
        move = move + self.newton(slopes @ (move @ slopes))
        change = move @ slopes
        row = move * lax.rsqrt(dot(change, change) + dot(ridges * move, move))
        here = jnp.arange(len(move), dtype=plane.dtype) == plane
        return Conjugate(
            lax.dynamic_update_index_in_dim(self.rows, row, plane, 0), self.face | here
        )

    def without(self, plane: Count) -> "Conjugate":
        """With one plane less. A reflection leaves its own row the only one that moves it."""
        here = jnp.arange(len(self.face), dtype=plane.dtype) == plane
        column = lax.dynamic_index_in_dim(self.rows, plane, 1, keepdims=False)
        length, own = jnp.sqrt(dot(column, column)), column[plane]
        normal = jnp.where(here, own + jnp.copysign(length, own), column)
        scaled = normal * ratio(1, length * (length + jnp.abs(own)))
        rows = self.rows - scaled[:, None] * (normal @ self.rows)[None]
        return Conjugate(jnp.where(here[:, None] | here[None], 0, rows), self.face & ~here)
