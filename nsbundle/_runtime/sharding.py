"""Leaving it to the compiler how the solver's arrays are laid out over devices."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import PartitionSpec

from .arrays import arrays_in


def _is_jax_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _explicit_meshes(tree: Any) -> list[Any]:
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in arrays_in(tree) if _is_jax_array(leaf)]
    return [mesh for mesh in (jax.sharding.get_abstract_mesh(), *meshes) if mesh.explicit_axes]


def is_spread(arrays: list[Any]) -> bool:
    """Whether some of these concrete arrays are on several devices, or a mesh is in use."""
    several = any(_is_jax_array(a) and len(a.sharding.device_set) > 1 for a in arrays)
    return several or not jax.sharding.get_abstract_mesh().empty


def may_be_sharded(array: jax.Array) -> bool:
    """Whether the compiler is free to spread a traced array over several devices."""
    mesh = jax.typeof(array).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)


def on_automatic_axes(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, with the explicit axes of its arguments' mesh made automatic. Results are replicated.

    Explicit axes want the sharding of every product and loop spelled out, also in a gradient.
    """

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        if not (meshes := _explicit_meshes(args)):
            return fn(*args)
        arrays, rest = eqx.partition(args, _is_jax_array)
        fixed = []

        def inner(arrays: Any) -> Any:
            results, others = eqx.partition(fn(*eqx.combine(arrays, rest)), _is_jax_array)
            fixed.append(others)
            return results

        with jax.sharding.use_abstract_mesh(meshes[0]):
            results = jax.sharding.auto_axes(inner, out_sharding=PartitionSpec())(arrays)
        return eqx.combine(results, fixed[-1])

    return call
