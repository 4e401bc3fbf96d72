"""Where an operation that only rearranges entries takes each of them from."""

from collections.abc import Sequence

import jax.core
import numpy as np
from jaxtyping import Int

from .graph import Node, known_value
from .primitives import is_float

Labels = Int[np.ndarray, "..."]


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
        if node.op == "gather":
            return np.asarray(node.fn(*operands, fill_value=0))
        return np.asarray(node.fn(*operands))


def grouped(labels: Labels, axes: Sequence[int]) -> Labels:
    """A row for each entry of a reduction along `axes`, with the labels that it combines."""
    moved = np.moveaxis(labels, list(axes), range(-len(axes), 0))
    kept = int(np.prod(moved.shape[: labels.ndim - len(axes)], dtype=np.int64))
    return moved.reshape(kept, labels.size // max(kept, 1))
