"""Projection onto a product of simplices."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._runtime.arrays import count
from ...._runtime.reductions import some, total

Rows = Float[Array, "terms pieces"]


def projected_step(weights: Rows, ascent: Rows, rates: Rows) -> tuple[Rows, Bool[Array, "t p"]]:
    """The move from `weights` to the projection of `weights + rates * ascent`, and its support.

    Each row of `weights` lies in the unit simplex, and the projection is in the norm weighted by
    `1 / rates`. An entry with rate 0 must have weight 0, and keeps it. Working with the move
    rather than the new point keeps moves that are below the rounding level of the weights.

    The threshold of each row is found by Michelot's iteration, which only ever drops entries.
    """

    def move(support: Array) -> Rows:
        excess = total(jnp.where(support, rates * ascent, -weights))
        threshold = (excess / total(jnp.where(support, rates, 0)))[:, None]
        return jnp.where(support, rates * (ascent - threshold), -weights)

    def shrink(carry: tuple) -> tuple:
        _, support, _, rounds = carry
        step = move(support)
        kept = support & (weights + step > 0)
        return step, kept, some((kept != support).ravel()), rounds + 1

    step, support, _, _ = lax.while_loop(
        lambda carry: carry[2] & (carry[3] <= weights.shape[1]),
        shrink,
        (jnp.zeros_like(weights), rates > 0, jnp.array(True), count()),
    )
    return jnp.maximum(step, -weights), support
