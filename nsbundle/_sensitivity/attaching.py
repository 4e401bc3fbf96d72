"""Give a value the derivatives of another, or NaN where it has none."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool


def void_unless(valid: Bool[Array, "..."], tangent: Array) -> Array:
    """`tangent`, or NaN. In reverse mode an output that is not used does not spoil the others."""
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(valid, v, jnp.nan),
        transpose_solve=lambda _, v: jnp.where(jnp.all(valid | (v == 0)), v, jnp.nan),
    )


@jax.custom_jvp
def following(value: Array, leader: Array, valid: Bool[Array, "..."] | None) -> Array:
    """`value`, which changes as `leader` does, or only where that is `valid`."""
    return value


@following.defjvp
def _follow(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    valid, change = primals[2], tangents[1]
    return following(*primals), change if valid is None else void_unless(valid, change)
