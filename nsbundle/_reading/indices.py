"""Tracking where each entry comes from in operations that only rearrange, such as gathers."""

import functools
from collections.abc import Sequence

import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .graph import Graph
from .known import known_value
from .node import Node
from .primitives import is_float

Labels = Int[np.ndarray, "..."]


def fill_rule(graph: Graph, node: Node) -> Node | None:
    """Rewrite a gather that fills out-of-range entries as one that fills in zeros, and a `where`.

    Zero is its own negative, square and norm, so other rules can swap the gather with those.
    """
    fills = node.op == "gather" and node.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if not fills or not is_float(node) or (fill := node.params["fill_value"]) == 0:
        return None
    operand, indices = node.inputs
    gather = functools.partial(node.fn, fill_value=0)
    taken = graph.apply(lambda a, i: gather(a, i), operand, indices)

    def is_inside(indices: Array) -> Array:
        return gather(jnp.ones(operand.shape, bool), indices)

    inside = graph.apply(is_inside, indices)
    if (known := known_value(inside)) is not None and known.all():
        return taken
    fill = np.nan if fill is None else fill
    return graph.apply(lambda a, inside: jnp.where(inside, a, fill), taken, inside)


def keeps_order(node: Node) -> bool:
    """Whether `node` has the same real entries as its operand, in the same order."""
    reshapes = node.op in ("squeeze", "expand_dims", "copy", "convert_element_type") or (
        node.op == "reshape" and not node.params["dimensions"]
    )
    same = reshapes or (node.op == "broadcast_in_dim" and node.size == node.inputs[0].size)
    return same and node.is_real and node.inputs[0].is_real


def rearranged(node: Node, labels: Sequence[Labels]) -> Labels | None:
    """`node`'s operation on positive `labels` in place of its floating-point operands.

    An entry that comes from none of them is 0. None if the indices are not known yet.
    """
    params, first = node.params, labels[0]
    # The usual ones are done in NumPy, since JAX would compile each.
    if node.op in ("squeeze", "expand_dims", "copy") or (
        node.op == "reshape" and not params["dimensions"]
    ):
        return first.reshape(node.shape)
    if node.op == "slice":
        strides = params["strides"] or [1] * first.ndim
        return first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
    if node.op == "broadcast_in_dim":
        new = [
            axis for axis in range(len(node.shape)) if axis not in params["broadcast_dimensions"]
        ]
        return np.broadcast_to(np.expand_dims(first, new), node.shape)
    if node.op == "transpose":
        return first.transpose(params["permutation"])
    if node.op == "rev":
        return np.flip(first, params["dimensions"])
    if node.op == "concatenate":
        return np.concatenate(labels, params["dimension"])
    given = iter(labels)
    operands = [
        next(given).astype(np.int32) if is_float(item) else known_value(item)
        for item in node.inputs
    ]
    if any(operand is None for operand in operands):
        return None
    with jax.core.eval_context():
        if node.op == "gather":  # Its own fill value may be no integer.
            return np.asarray(node.fn(*operands, fill_value=0))
        return np.asarray(node.fn(*operands))


def grouped(labels: Labels, axes: Sequence[int]) -> Labels:
    """A row for each entry of a reduction along `axes`, with the labels that it combines."""
    moved = np.moveaxis(labels, list(axes), range(-len(axes), 0))
    kept = int(np.prod(moved.shape[: labels.ndim - len(axes)], dtype=np.int64))
    return moved.reshape(kept, labels.size // max(kept, 1))
