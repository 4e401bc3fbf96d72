"""Runs a float32 caller's solve in float64. What goes in and what comes out stays float32."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.arrays import replace
from .._solver.oracle import Sample
from .._solver.state import Point

T = TypeVar("T")


def allowing(dtype: Any) -> contextlib.AbstractContextManager:
    """A context in which arrays may have this dtype."""
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


def converted(tree: T, dtype: Any) -> T:
    """The tree with its real arrays, or their shapes, in `dtype`. The user's `aux` is kept."""

    def convert(node: Any) -> Any:
        if isinstance(node, Point | Sample) and node.aux is not None:
            return replace(converted(replace(node, aux=None), dtype), aux=node.aux)
        if isinstance(node, jax.ShapeDtypeStruct) and jnp.issubdtype(node.dtype, jnp.floating):
            return jax.ShapeDtypeStruct(node.shape, dtype)
        array = cast(Any, node)
        if not eqx.is_inexact_array(array) or array.dtype == dtype:
            return node
        with np.errstate(over="ignore"):
            return array.astype(dtype)

    return jax.tree.map(
        convert,
        tree,
        is_leaf=lambda node: isinstance(node, Point | Sample) and node.aux is not None,
    )


def _batched_inside(fn: Callable[[list], list]) -> Callable[[list], list]:
    """`fn` with x64 enabled, even while `vmap` batches it, which may be long after its trace."""

    def enabled(arrays: list) -> list:
        with jax.enable_x64(True):
            return fn(arrays)

    def rule(size: int, batched: list, arrays: list) -> tuple[list, list]:
        axes = [0 if is_batched else None for is_batched in batched[0]]
        results = _batched_inside(jax.vmap(fn, (axes,), axis_size=size))(arrays)
        return results, [True] * len(results)

    (call := jax.custom_batching.custom_vmap(enabled)).def_vmap(rule)
    return call


def in_float64(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, which takes and returns float32 but works in float64."""
    if jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        return fn(*args)
    leaves, structure = jax.tree.flatten(args)
    others, forms = [None if eqx.is_array(leaf) else leaf for leaf in leaves], []

    def flat(arrays: list) -> list:
        given = iter(arrays)
        whole = structure.unflatten([next(given) if leaf is None else leaf for leaf in others])
        results, form = jax.tree.flatten(fn(*whole))
        forms.append(form)
        return results

    results = _batched_inside(flat)(list(filter(eqx.is_array, leaves)))
    return forms[0].unflatten(results)
