"""A cache of bounded size, for what is dear to make and large to keep."""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

T = TypeVar("T")


class Recent:
    """The values that were used last. JAX's own caches keep a program as long as its function."""

    def __init__(self, size: int) -> None:
        self.size, self.lock = size, threading.Lock()
        self.values: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value under `key`, which is made if there is none."""
        with self.lock:
            if key in self.values:
                self.values.move_to_end(key)
                return self.values[key]
        value = make()
        with self.lock:
            self.values[key] = value
            while len(self.values) > self.size:
                self.values.popitem(last=False)
        return value


class Same:
    """An object as a key, whether or not it has a hash: it equals only itself."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


class ComparedByValue:
    """A dataclass that equals another with the same entries, so that a program is used again."""

    @functools.cached_property
    def _key(self) -> tuple:
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]  # pyright: ignore
        leaves = jax.tree.leaves(fields, is_leaf=lambda leaf: leaf is None)
        return tuple((a.shape, a.tobytes()) if isinstance(a, np.ndarray) else a for a in leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._key == other._key


def as_key(value: Any) -> Hashable:
    """A key that tells 1 from 1.0 and from True."""
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value


def form_of(tree: PyTree) -> Hashable:
    """All of a pytree but the entries of its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(jax.typeof(leaf) if eqx.is_array(leaf) else as_key(leaf) for leaf in leaves)
