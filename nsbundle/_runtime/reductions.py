"""Reductions, each as one kernel.

On a CPU, XLA makes three kernels of a reduction along more than 32 entries: its operand, partial
results, and the rest. The solver's time to compile and to run both follow the number of kernels.
So an axis of moderate length is cut into short parts, which are first combined entry by entry.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

SHORT = 32
"""The longest axis that XLA reduces in one kernel."""


MOST_PARTS = 4
"""Each part repeats the code that computes the operand, so long axes are left to XLA."""


def _reduce(reduction: Callable[..., Array], pairwise: Callable[..., Array], x: Array) -> Array:
    length = x.shape[-1]
    parts = -(-length // SHORT)
    if not 1 < parts <= MOST_PARTS:
        return reduction(x, axis=-1)
    width = length // parts
    slices = [x[..., k * width : (k + 1) * width] for k in range(parts)]
    whole = reduction(functools.reduce(pairwise, slices), axis=-1)
    return functools.reduce(pairwise, (x[..., k] for k in range(parts * width, length)), whole)


def total(x: Array) -> Array:
    """The sum, or the number of true entries."""
    return _reduce(
        functools.partial(jnp.sum, promote_integers=False),
        jnp.add,
        x.astype(jnp.int32) if x.dtype == bool else x,
    )


def dot(x: Float[Array, " k"], y: Float[Array, " k"]) -> Float[Array, ""]:
    """The inner product of two vectors."""
    return total(x * y)


def largest(x: Float[Array, "*batch k"]) -> Float[Array, "*batch"]:
    """The maximum."""
    return _reduce(jnp.max, jnp.maximum, x)


def least(x: Float[Array, "*batch k"]) -> Float[Array, "*batch"]:
    """The minimum."""
    return _reduce(jnp.min, jnp.minimum, x)


def some(x: Bool[Array, "*batch k"]) -> Bool[Array, "*batch"]:
    """Whether any entry is true."""
    return _reduce(jnp.any, jnp.logical_or, x)


def every(x: Bool[Array, "*batch k"]) -> Bool[Array, "*batch"]:
    """Whether all entries are true."""
    return _reduce(jnp.all, jnp.logical_and, x)


def sum_and_least(
    terms: Float[Array, "*batch k"], values: Float[Array, "*batch k"]
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"], Int[Array, "*batch"]]:
    """The sum of `terms`, and the least of `values` with its first place."""

    def combine(a: tuple, b: tuple) -> tuple:
        first = (a[1] < b[1]) | ((a[1] == b[1]) & (a[2] < b[2]))
        return a[0] + b[0], lax.select(first, a[1], b[1]), lax.select(first, a[2], b[2])

    axis, dtype = values.ndim - 1, values.dtype
    places = lax.broadcasted_iota(jnp.int32, values.shape, axis)
    empty = (jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.int32(values.shape[axis]))
    return lax.reduce((terms, values, places), empty, combine, (axis,))


def place_of_largest(x: Array, axis: int) -> Array:
    """`argmax`, which JAX cannot lower for float64 once x64 is disabled again."""
    values = -jnp.moveaxis(x, axis, -1)
    return sum_and_least(values, values)[2]


def summed(x: Array, axis: int) -> Array:
    """The sum along any axis, which is kept. XLA would transpose for a very short one."""
    if x.shape[axis] > MOST_PARTS:
        return jnp.sum(x, axis=axis, keepdims=True)
    parts = (lax.slice_in_dim(x, k, k + 1, axis=axis) for k in range(x.shape[axis]))
    return functools.reduce(jnp.add, parts)
