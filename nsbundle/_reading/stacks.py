"""Nodes with further axes in front, which list the parts that each entry is made of."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.interface import Atom
from .graph import Graph
from .node import Node
from .primitives import REARRANGING, is_float


@dataclasses.dataclass(frozen=True, eq=False)
class Site:
    """The atoms of one operation in the code.

    Attributes:
        value: The variable that stands for their values in the outer function.
        setting: The variables that their mark is given, if they have one.
    """

    atom: Atom
    block: Node
    value: Node
    setting: Sequence[Node] = ()


def atom_node(graph: Graph, atom: Atom, block: Node, like: Node, **notes: Any) -> Node:
    """The values of `atom` on a block, in the shape of `like`."""
    form = jax.ShapeDtypeStruct(like.shape, block.dtype)
    params = {"atom": atom, "shape": like.shape, **notes}
    return graph.add("atom", [block], params, lambda g: atom.value(g).reshape(like.shape), form)


def _limit(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), 0, values)


def limit_of(graph: Graph, node: Node) -> Node:
    """The entries of `node` that are infinite or NaN, and 0 for the others."""
    return graph.steady(_limit, node)


def is_finite(graph: Graph, node: Node) -> Node:
    """The mask of the other entries, which no rule takes for a kink."""
    return graph.steady(jnp.isfinite, node)


def spread(stack: Array, front: int, shape: tuple[int, ...]) -> Array:
    """`stack`, whose entries lie behind `front` axes, broadcast to entries of `shape`."""
    if stack.ndim == front:
        stack = stack.reshape(*stack.shape, *[1] * len(shape))
    return jnp.broadcast_to(stack, stack.shape[:front] + shape)


def gather_axes(stack: Array, front: int, axes: Sequence[int]) -> Array:
    """`stack`, with some axes of its entries merged into its first axis."""
    moved = jnp.moveaxis(stack, [front + axis for axis in axes], range(len(axes)))
    return moved.reshape(-1, *moved.shape[len(axes) + 1 :])


def rearranges(node: Node) -> bool:
    """Whether each entry is one of a real operand's, by a choice that x does not change."""
    chooses = node.op in REARRANGING or node.op in ("select_n", "convert_element_type")
    data = [item for item in node.inputs if is_float(item)]
    steady = not any(item.kinked for item in node.inputs if not is_float(item))
    return chooses and steady and bool(data) and all(item.is_real for item in (node, *data))


def rearrange_stacks(graph: Graph, node: Node, stacks: Sequence[Node], front: int) -> Node:
    """`node`'s rearrangement, of the stacks that stand for its floating-point operands."""
    given = iter(stacks)
    operands = [next(given) if is_float(item) else item for item in node.inputs]
    axes = tuple(0 if is_float(item) else None for item in node.inputs)
    fn = lambda *operands: node.fn(*operands)  # noqa: E731
    for _ in range(front):
        fn = jax.vmap(fn, axes)
    return graph.apply(fn, *operands)
