"""The matrix of a linear function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import Vector


def jacobian_of(apply: Callable[[Vector], Array], like: Vector) -> Float[Array, "entries n"]:
    """With a row for each entry of its result, by rows or by columns, whichever are fewer."""

    def flat(v: Vector) -> Array:
        return apply(v).ravel()

    rows, n = jax.eval_shape(flat, like).size, len(like)
    if rows < n:
        return jax.vmap(jax.linear_transpose(flat, like))(jnp.eye(rows, dtype=like.dtype))[0]
    return jax.vmap(flat, out_axes=1)(jnp.eye(n, dtype=like.dtype))
