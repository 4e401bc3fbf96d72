"""Reading the squares that an outer function sums as residuals, and finding its degree."""

import math
from collections.abc import Collection

import jax.numpy as jnp

from .._atoms.squares import Square
from .graph import Graph
from .maxima import direction
from .node import Node, ancestry, is_nan_test, squared
from .primitives import LINEAR, PRODUCTS, RISING
from .stacks import atom_node


def _as_square(node: Node) -> tuple[Node, Node | None] | None:
    """The base b and the constant c, if any, of a `node` that is c b² or the sum of that."""
    if (base := squared(node)) is not None:
        return base, None
    inner = node.op == "dot_general" and not node.shape and len(node.inputs[0].shape) == 1
    if not (node.is_real and (inner or node.op == "mul")):
        return None
    for a, b in (node.inputs, node.inputs[::-1]):
        if a is b:
            return a, None
        if a.op == "mul" and b in a.inputs and a.shape == b.shape and b.is_real:
            factor = a.inputs[a.inputs[0] is b]
            return None if factor.varies else (b, factor)
    return None


def _sums(node: Node) -> bool:
    """Whether `node` is linear or a rising map, so that squares in its operands count as summed."""
    if node.op in ("mul", "div", "dot_general"):
        return sum(item.varies for item in node.inputs) == 1 and not (
            node.op == "div" and node.inputs[1].varies
        )
    return node.op in LINEAR | RISING | {"select_n", "outer"}


class Squares:
    """An outer function with variables in place of the squares of smooth functions.

    Attributes:
        sites: For the atom of each square, the variable that stands for its value.
        replaced: The nodes of the user's code that computed the squares.
        are_convex: Whether the code shows that no square has a negative weight.
    """

    def __init__(self, outer: Node, sites: Collection[Node]) -> None:
        nodes, graph = ancestry([outer]), Graph()
        of_kinks = set(sites)
        for node in nodes:
            if not of_kinks.isdisjoint(node.inputs):
                of_kinks.add(node)
        self.sites: dict[Node, Node] = {}
        self.replaced: set[Node] = set()
        self.are_convex = True
        trends, made = {outer: 1}, {}
        for node in reversed(nodes):  # Each node comes after all its users.
            if node not in trends or not node.varies or not node.size:
                continue
            smooth = node not in of_kinks and not node.kinked and not node.veiled
            if smooth and (square := _as_square(node)):
                made[node] = self._site(graph, node, *square, trends[node])
            elif _sums(node):
                for place, item in enumerate(node.inputs):
                    trend = trends[node] * (
                        place == 0 if node.op == "outer" else direction(node, place)
                    )
                    if item.is_data:
                        trends[item] = trend if trends.get(item, trend) == trend else 0
        for node in nodes:
            if node not in made and node in trends and not made.keys().isdisjoint(node.inputs):
                inputs = tuple(made.get(item, item) for item in node.inputs)
                made[node] = Node(
                    node.op, inputs, node.params, node.fn, node.shape, node.dtype, True
                )
        self.outer: Node = made.get(outer, outer)

    def _site(self, graph: Graph, node: Node, base: Node, factor: Node | None, trend: int) -> Node:
        atom = atom_node(graph, Square(), graph.apply(jnp.ravel, base), base)
        site = self.sites.setdefault(atom, graph.variable(base.shape, base.dtype))
        self.replaced.add(node)
        self.are_convex &= trend > 0 and (factor is None or factor.sign > 0)
        site = site if factor is None else graph.apply(jnp.multiply, factor, site)
        return site if site.shape == node.shape else graph.apply(jnp.sum, site)


def degree(root: Node, x: Node, of_sites: int) -> float:
    """The polynomial degree of `root`, or inf. Variables other than `x` have degree `of_sites`."""
    degrees: dict[Node, float] = {}
    for node in ancestry([root]):
        inputs = [degrees[item] for item in node.inputs]
        if node.op == "variable":
            degrees[node] = 1 if node is x else of_sites
        elif node.op in ("steady", "is_finite") or is_nan_test(node) or not any(inputs):
            degrees[node] = 0
        elif squared(node):
            degrees[node] = 2 * inputs[0]
        elif node.op in PRODUCTS:
            degrees[node] = sum(inputs)
        elif node.op in LINEAR | {"select_n"} or (
            node.op in ("div", "outer") and not any(inputs[1:])
        ):
            degrees[node] = max(inputs) if node.is_data else math.inf
        else:
            degrees[node] = math.inf
    return degrees[root]
