"""Small array tools that the whole package shares."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .reductions import largest, total

T = TypeVar("T")

Scalar = Float[Array, ""]
Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"] | Vector
"""A square matrix in full, or a diagonal one as its diagonal."""
Count = Int[Array, ""]
Flag = Bool[Array, ""]

FUSED = 4096
"""From this size on, jaxlib 0.10.2 fuses a sum with a matrix product before it, and can get it
wrong. Under the user's `jit`, the option in `compile.py` cannot prevent that."""


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees. Leaves that both share are passed through."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def magnitudes(x: Vector) -> Vector:
    """|x|, with the largest entry's in place of a zero, or 1 if all are zero."""
    return jnp.where(x == 0, jnp.where(jnp.any(x != 0), jnp.max(jnp.abs(x)), 1), jnp.abs(x))


def replace(module: T, **changes: Any) -> T:
    """A copy of an equinox module with some fields changed."""
    return dataclasses.replace(module, **changes)  # pyright: ignore[reportArgumentType]


def is_numeric(leaf: Any) -> bool:
    """Whether it is an array of NumPy's that JAX can take."""
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"


def leaves_in(items: tuple) -> list[Any]:
    """Those of some pytrees. One that JAX cannot take apart counts as having none."""
    found = []
    for item in items:
        with contextlib.suppress(TypeError, ValueError):  # As for a dict whose keys have no order.
            found += jax.tree.leaves(item)
    return found


def arrays_in(items: tuple) -> list[Any]:
    """Of those, the arrays."""
    return list(filter(eqx.is_array, leaves_in(items)))


def on_device(tree: T) -> T:
    """With JAX's arrays for NumPy's."""
    leaves, structure = jax.tree.flatten(tree)
    places = [index for index, leaf in enumerate(leaves) if is_numeric(leaf)]
    for index, array in zip(places, jax.device_put([leaves[i] for i in places]), strict=True):
        leaves[index] = array
    return structure.unflatten(leaves)


def padded(array: Any, shape: Sequence[int], value: Any = 0) -> Any:
    """`array`, filled up at the end of each of its last axes; in NumPy if it is concrete."""
    sizes = (*array.shape[: array.ndim - len(shape)], *shape)
    if sizes == array.shape:
        return array
    if isinstance(array, jax.core.Tracer):
        widths = [(0, new - old, 0) for new, old in zip(sizes, array.shape, strict=True)]
        return jax.lax.pad(array, np.asarray(value, array.dtype), widths)
    result = np.full(sizes, value, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def detached(tree: T) -> T:
    """With no derivative."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def change_of(v: Array) -> Array:
    """0, with the derivatives of the finite entries of `v`."""
    v = jnp.where(jnp.isfinite(v), v, 0)
    return v - lax.stop_gradient(v)


def count(value: ArrayLike = 0) -> Count:
    """A counter, or a truth value as 0 or 1."""
    return jnp.asarray(value).astype(jnp.int32)


def norm(v: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The Euclidean norm along the last axis."""
    if v.ndim > 1 and v.size >= FUSED:
        v = lax.optimization_barrier(v)
    if v.dtype == jnp.float64 or v.shape[-1] == 0:
        return jnp.sqrt(total(v * v))
    # In float32, squares leave the range at sizes that are quite ordinary.
    size = jnp.maximum(largest(jnp.abs(v)), jnp.finfo(v.dtype).tiny)
    return size * jnp.sqrt(total((v / size[..., None]) ** 2))


def times(rows: Float[Array, "*rows n"], matrix: Matrix) -> Float[Array, "*rows n"]:
    """`rows @ matrix`."""
    return rows @ matrix if matrix.ndim == 2 else rows * matrix.reshape(*[1] * (rows.ndim - 1), -1)


def ratio(above: ArrayLike, below: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """`above / below` where `below` is positive."""
    positive = jnp.greater(below, 0)
    return jnp.where(positive, jnp.divide(above, jnp.where(positive, below, 1)), otherwise)


def epsilon(x: Array) -> float:
    """The rounding unit of an array's dtype."""
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    """A positive floor whose reciprocal can still be scaled without overflow."""
    return float(jnp.finfo(x.dtype).tiny) / epsilon(x)


def scalar(value: ArrayLike, like: Array) -> Scalar:
    """A number in the dtype of `like`."""
    return jnp.asarray(value).astype(like.dtype)


def scatter(index: Array, n: int, like: Array) -> Vector:
    """Fixed numbers in [-1, 1] without pattern, a different vector for each `index`.

    An integer hash, because `jax.random` would take as long to compile as the whole solver.
    """
    bits = jnp.arange(1, n + 1, dtype=jnp.uint32) + index.astype(jnp.uint32) * jnp.uint32(n)
    for _ in range(3):
        bits = bits * jnp.uint32(0x9E3779B1)  # 2³² over the golden ratio
        bits = bits ^ (bits >> 15)
    return bits.astype(like.dtype) / 2.0**31 - 1
