"""Many small arrays as a few, because each array that crosses to a program costs microseconds."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .compile import is_traced

MOST_ENTRIES = 1024
"""Larger arrays stay as they are, so that they need not be copied."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Plan:
    structure: Any
    places: tuple[tuple[int, int | None, tuple[int, ...], Any], ...]  # part, start, shape, dtype
    parts: int

    @functools.cached_property
    def forms(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        """The shapes and dtypes of the parts."""
        forms: list[Any] = [None] * self.parts
        for part, start, shape, dtype in self.places:
            if start is not None:
                shape, dtype = (start + math.prod(shape),), np.int32 if dtype == np.bool_ else dtype
            forms[part] = jax.ShapeDtypeStruct(shape, dtype)
        return tuple(forms)


@functools.lru_cache(256)
def _plan(structure: Any, forms: tuple) -> _Plan:
    """The same object for the same tree, so that programs tell at once that they fit."""
    parts: dict[Any, int] = {}
    places, ends = [], {}
    for index, (shape, dtype) in enumerate(forms):
        plain = isinstance(dtype, np.dtype) and math.prod(shape) <= MOST_ENTRIES
        kind = (np.dtype(np.int32) if dtype == np.bool_ else dtype).name if plain else index
        part = parts.setdefault(kind, len(parts))
        places.append((part, ends.get(part, 0) if plain else None, shape, dtype))
        ends[part] = ends.get(part, 0) + math.prod(shape)
    return _Plan(structure, tuple(places), len(parts))


@functools.partial(jax.tree_util.register_dataclass, data_fields=["parts"], meta_fields=["plan"])
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree of arrays, with the small ones of each dtype in one vector."""

    parts: tuple[Any, ...]
    plan: _Plan

    @staticmethod
    def plan_of(shapes: PyTree) -> _Plan:
        """The plan for a tree with arrays of these shapes and dtypes."""
        leaves, structure = jax.tree.flatten(shapes)
        return _plan(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        """Pack, in NumPy if the arrays are concrete."""
        leaves, structure = jax.tree.flatten(tree)
        xp = jnp if is_traced(leaves) else np
        plan = _plan(structure, tuple((leaf.shape, jax.typeof(leaf).dtype) for leaf in leaves))
        parts: list[Any] = [[] for _ in range(plan.parts)]
        for leaf, (part, start, _, dtype) in zip(leaves, plan.places, strict=True):
            if start is None:
                parts[part] = leaf
            else:
                parts[part].append(
                    xp.asarray(leaf, np.int32 if dtype == np.bool_ else dtype).ravel()
                )
        return cls(tuple(xp.concatenate(p) if type(p) is list else p for p in parts), plan)

    def unpacked(self) -> PyTree:
        """The tree, in NumPy if the arrays are concrete."""
        parts = self.parts if is_traced(self.parts) else list(map(np.asarray, self.parts))
        leaves = []
        for part, start, shape, dtype in self.plan.places:
            leaf = parts[part]
            if start is not None:
                leaf = leaf[start : start + math.prod(shape)].reshape(shape).astype(dtype)
            leaves.append(leaf)
        return self.plan.structure.unflatten(leaves)
