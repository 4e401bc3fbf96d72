"""Batches of pytrees, and a loop over one that is shared among devices."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .compile import is_traced

Devices = tuple[Any, ...] | None


def take(tree: PyTree, index: Any) -> PyTree:
    """Part of a batch, by an index into the leading axis of its arrays."""
    return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, tree)


def stack(trees: Sequence[PyTree]) -> PyTree:
    """Trees of one form as a batch; in NumPy if they are concrete, so that nothing compiles."""
    xp = jnp if is_traced(trees) else np
    return jax.tree.map(lambda *rows: xp.stack(rows) if eqx.is_array(rows[0]) else rows[0], *trees)


def spread(run: Callable, shared: PyTree, items: PyTree, devices: Devices) -> PyTree:
    """`run(shared, item)` for each item, in a loop on each device, and the results on all of them.

    A loop rather than `vmap`, under which every run would take as long as the slowest, in each of
    its inner loops, and take both branches of each condition.
    """
    (shared, shared_rest), (items, items_rest) = (
        eqx.partition(t, eqx.is_array) for t in (shared, items)
    )
    rests = []

    def one(shared: PyTree, item: PyTree) -> PyTree:
        result = run(eqx.combine(shared, shared_rest), eqx.combine(item, items_rest))
        arrays, rest = eqx.partition(result, eqx.is_array)
        rests.append(rest)
        return arrays

    def loop(shared: PyTree, items: PyTree) -> PyTree:
        return jax.lax.map(lambda item: one(shared, item), items)

    if devices is None:
        return eqx.combine(loop(shared, items), rests[-1])
    mesh, split = Mesh(np.array(devices), ("starts",)), PartitionSpec("starts")
    results = jax.shard_map(
        loop, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )(shared, items)
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    return eqx.combine(results, rests[-1])
