"""Leaving it to the compiler how the solver's arrays are laid out over devices."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import PartitionSpec


def on_automatic_axes(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, with the explicit axes of its arguments' mesh made automatic. Results are replicated.

    Explicit axes want the sharding of every product and loop spelled out, also in a gradient.
    """

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        arrays, rest = eqx.partition(args, eqx.is_array)
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
        meshes = [m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes]
        if not meshes:
            return fn(*args)
        fixed = []

        def inner(arrays: Any) -> Any:
            results, others = eqx.partition(fn(*eqx.combine(arrays, rest)), eqx.is_array)
            fixed.append(others)
            return results

        with jax.sharding.use_abstract_mesh(meshes[0]):
            results = jax.sharding.auto_axes(inner, out_sharding=PartitionSpec())(arrays)
        return eqx.combine(results, fixed[-1])

    return call
