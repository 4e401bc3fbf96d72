"""Splitting a function into its flat atoms and an outer function of their values.

An atom is flat if its arguments are smooth, and so is the path from it to f. Each such atom is
replaced by a variable. Any other kink stays in the outer function, which is then not complete.
"""

import functools
from collections.abc import Callable, Generator
from typing import Any, TypeAlias

import jax.numpy as jnp

from .edges import still_at_zero
from .graph import Graph
from .maxima import as_atoms, direction
from .node import Node, Sign
from .primitives import KINKS, SMOOTH, UNBOUNDED
from .stacks import limit_of

Search: TypeAlias = Generator[tuple[Node, int], Node, Node]


def _made(like: Node, inputs: list[Node], fn: Callable[..., Any] | None = None) -> Node:
    """A node of the outer function, which no rule needs to see."""
    op, fn = (like.op, like.fn) if fn is None else ("outer", fn)
    return Node(op, tuple(inputs), like.params, fn, like.shape, like.dtype, varies=True)


class Split:
    """The outer function of `root`.

    Attributes:
        outer: `root`, as a function of x and of the variables in `sites`.
        sites: The variable that stands for each atom's value.
        complete: Whether no kink is left in `outer`.
    """

    def __init__(self, graph: Graph, root: Node) -> None:
        self.graph, self.complete = graph, True
        self.sites: dict[Node, Node] = {}
        self.outer: Node = graph.answer(self._outer, root, 1)

    def _outer(self, node: Node, trend: int) -> Search:
        """`node` as a function of x and of the atoms' variables.

        `trend` is 1 if f is sure to rise with `node`, -1 if it is sure to fall, and otherwise 0.
        """
        if node.op == "veil":
            return self._exact(node.inputs[0], (yield node.inputs[0], 0))
        if not node.kinked and not node.veiled:
            return node
        if node.op == "atom" and not node.inputs[0].kinked:
            return (yield from self._held(node, trend))
        if node.kinked and node.op in KINKS - {"atom"}:
            if same := self.graph.afforded(functools.partial(as_atoms, self.graph, node)):
                return (yield same, trend)
        elif not node.kinked or self._passes(node):
            inputs = []
            for place, item in enumerate(node.inputs):
                if item.is_data and (item.kinked or item.veiled) and node.op != "stop_gradient":
                    part = yield item, trend * direction(node, place)
                    item = self._operand(node, place, part) if node.kinked else part
                inputs.append(item)
            return _made(node, inputs)
        self.complete = False
        return node

    def _passes(self, node: Node) -> bool:
        """Whether `node` is no kink or jump itself, so that atoms may be sought in its operands."""
        if node.op not in SMOOTH or node.op == "stop_gradient":
            return False
        if any(item.kinked and not item.is_data for item in node.inputs):
            self.complete = False
            # A domain test, as in where(inside, f, inf), does not change the atoms' weights.
            return node.op == "select_n" and any(item.literal for item in node.inputs[1:])
        return True

    def _operand(self, node: Node, place: int, part: Node) -> Node:
        """The operand of `node` at `place`: `part`, made safe at infinities and at a root of 0."""
        item = node.inputs[place]
        if node.op not in UNBOUNDED or (node.op, place) == ("div", 1):
            part = self._exact(item, part)
        steep = node.op in ("sqrt", "cbrt") or (
            node.op == "pow" and 0 < (node.inputs[1].literal or 1) < 1
        )
        if steep and item.sign < Sign.ALMOST_POSITIVE:
            # A hinge is 0 on a whole side. f is flat there, though the root's slope is infinite.
            part = _made(item, [part], still_at_zero)
        return part

    def _exact(self, node: Node, part: Node) -> Node:
        """`part`, but the value of `node` where that is not finite. Atoms' values always are."""
        if not node.is_real:
            return part
        limit = limit_of(self.graph, node)
        return _made(node, [part, limit], lambda part, limit: jnp.where(limit == 0, part, limit))

    def _held(self, atom: Node, trend: int) -> Search:
        """The node that stands for `atom` in the outer function, usually just its variable.

        Kinks that are veiled in its arguments (see `maxima.py`) are concave in the atom. They need
        no atoms of their own while they are concave in f too. Otherwise `twin - atom` is added,
        where the twin has variables for those kinks. That term is zero, but gives them weights.
        """
        if atom not in self.sites:
            self.sites[atom] = self.graph.variable(atom.shape, atom.dtype)
        site, block = self.sites[atom], atom.inputs[0]
        if not block.veiled or (trend > 0 and not self.graph.answer(_may_be_convex, block)):
            return site
        twin = _made(atom, [(yield block, 0)])
        return _made(atom, [site, twin, atom], lambda site, twin, atom: site + (twin - atom))


def _may_be_convex(node: Node) -> Generator[tuple[Node], bool, bool]:
    """Whether `node` has a kink under two veils, whose two changes of sign may make it convex."""
    if node.op == "veil":
        return node.params["twice"]
    for item in node.inputs:
        if item.veiled and (yield (item,)):
            return True
    return False
