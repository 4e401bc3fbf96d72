"""The values of constants, such as indices, that the reader may use while a function is traced."""

import contextlib
import contextvars
import weakref
from collections.abc import Iterator
from typing import Any

import jax.core
import numpy as np

from .node import Node, ancestry
from .primitives import is_float

_BEHIND: contextvars.ContextVar[dict[int, Any]] = contextvars.ContextVar("behind")

_FOUND: weakref.WeakKeyDictionary[Node, tuple[Any, bool]] = weakref.WeakKeyDictionary()
"""For each node that was asked for: its value or None, and whether real data enter it."""


@contextlib.contextmanager
def knowing(values: dict[int, Any]) -> Iterator[None]:
    """Let the reader see the values behind some tracers, which are given by their ids."""
    token = _BEHIND.set(values)
    try:
        yield
    finally:
        _BEHIND.reset(token)


def _found(node: Node) -> tuple[Any, bool]:
    if node.op == "constant":
        value = _BEHIND.get({}).get(id(node.fn()), node.fn())
        return None if isinstance(value, jax.core.Tracer) else value, is_float(node)
    values = [_FOUND[item][0] for item in node.inputs]
    real = any(_FOUND[item][1] for item in node.inputs)
    return None if any(value is None for value in values) else node.fn(*values), real


def known_value(node: Node) -> np.ndarray | None:
    """The value of a node, or None if it is not known while the function is traced.

    A reading is reused for other data that have the same integers and the same pattern of zeros. So
    an index or a mask that is computed from floating-point data never counts as known.
    """
    if node.varies:
        return None
    with jax.core.eval_context():
        for item in ancestry([node], _FOUND.__contains__):
            _FOUND[item] = _found(item)
    value, real = _FOUND[node]
    return None if value is None or (real and not is_float(node)) else np.asarray(value)
