"""Helpers that the rules share, for the nodes of atoms and for stacks.

A *stack* stands for a node, and has further axes in front. Those list the parts that each entry of
the node is made of, such as the pieces of a maximum or the components under a norm.
"""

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
        setting: For nested kinks, the variables for the `Setting` of their mark.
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
    """The mask of the finite entries of `node`. No rule takes this test for a kink."""
    return graph.steady(jnp.isfinite, node)


def spread(stack: Array, front: int, shape: tuple[int, ...]) -> Array:
    """Broadcast the axes of `stack` that follow the first `front` to `shape`."""
    if stack.ndim == front:
        stack = stack.reshape(*stack.shape, *[1] * len(shape))
    return jnp.broadcast_to(stack, stack.shape[:front] + shape)


def gather_axes(stack: Array, front: int, axes: Sequence[int]) -> Array:
    """Merge some `axes` of `stack`, counted from after the first `front`, into its first axis."""
    moved = jnp.moveaxis(stack, [front + axis for axis in axes], range(len(axes)))
    return moved.reshape(-1, *moved.shape[len(axes) + 1 :])


def rearranges(node: Node) -> bool:
    """Whether `node` only picks entries of real operands, by a choice that x does not change."""
    chooses = node.op in REARRANGING or node.op in ("select_n", "convert_element_type")
    data = [item for item in node.inputs if is_float(item)]
    steady = not any(item.kinked for item in node.inputs if not is_float(item))
    return chooses and steady and bool(data) and all(item.is_real for item in (node, *data))


def rearrange_stacks(graph: Graph, node: Node, stacks: Sequence[Node], front: int) -> Node:
    """Apply `node`'s rearrangement to the `stacks` that stand for its floating-point operands."""
    given = iter(stacks)
    operands = [next(given) if is_float(item) else item for item in node.inputs]
    axes = tuple(0 if is_float(item) else None for item in node.inputs)
    fn = lambda *operands: node.fn(*operands)  # noqa: E731
    for _ in range(front):
        fn = jax.vmap(fn, axes)
    return graph.apply(fn, *operands)
