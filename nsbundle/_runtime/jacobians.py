"""The matrix of a linear function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import Vector


def jacobian_of(apply: Callable[[Vector], Array], like: Vector) -> Float[Array, "*result n"]:
    """By rows or by columns, whichever are fewer. Flattening it would gather a sharded result."""
    result, n = jax.eval_shape(apply, like), len(like)
    if result.size < n:
        rows = jnp.eye(result.size, dtype=like.dtype).reshape(-1, *result.shape)
        return jax.vmap(jax.linear_transpose(apply, like))(rows)[0].reshape(*result.shape, n)
    return jax.vmap(apply, out_axes=-1)(jnp.eye(n, dtype=like.dtype))
