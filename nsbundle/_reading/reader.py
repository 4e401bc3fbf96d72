"""From a function of a flat vector to its `Pieces`."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._atoms.interface import Blocks, PerTerm
from .._atoms.pieces import Pieces
from .._atoms.polyhedral import Maximum
from .._runtime.arrays import Scalar, Vector
from .branches import branch_rule
from .graph import Graph, Node, ancestry, evaluate, is_guard
from .maxima import as_atoms, maximum_rule, pieces_of
from .norms import norm_rule
from .primitives import KINKS, ROOTS, SMOOTH, is_float
from .ranks import rank_rule
from .sparsity import band_of, is_affine, patterns
from .stacks import atom_node

RULES = (maximum_rule, norm_rule, rank_rule, branch_rule)
"""Each is shown every new node that depends on x, and may give a node to stand in for it."""


def _graph_of(fn: Callable[..., Any], x: Vector, rules: Sequence) -> tuple[Graph, Node, list[Node]]:
    closed = jax.make_jaxpr(fn)(x)
    graph = Graph(rules)
    variable = graph.variable(x.shape, x.dtype)
    return graph, variable, graph.inline(closed.jaxpr, closed.consts, [variable])


def _may_hide_a_kink(node: Node) -> bool:
    """Whether it is a root of something that may touch zero. Powers from 1 up make no kink."""
    if node.op not in ROOTS or not node.inputs[0].varies:
        return False
    base = node.inputs[0]
    held = base.op in KINKS or (base.op == "add" and any(i.op in KINKS for i in base.inputs))
    return not held and not (node.op == "pow" and (node.inputs[1].literal or 0) >= 1)


class _Split:
    """A function taken apart at the atoms that have smooth arguments and only smooth users."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.complete = graph, True
        self.sites: dict[Node, Node] = {}  # The variable that stands for each atom's value.

    def _passes(self, node: Node) -> list[Node] | None:
        """The operands of `node` in which atoms may be held, or None if it is a kink itself."""
        data = [item for item in node.inputs if is_float(item) or item.dtype is None]
        if node.op not in SMOOTH or node.op == "stop_gradient":
            return None
        if any(item.kinked for item in node.inputs if item not in data):
            self.complete = False
            # A domain's edge, as in where(inside, f, inf), leaves the weights in f as they are.
            edge = node.op == "select_n" and any(item.literal for item in data)
            return data if edge else None
        return data

    def outer(self, root: Node) -> Node:
        """`root`, as a function of x and of the variables in `sites`."""
        done: dict[Node, Node] = {}
        waiting: list[tuple[Node, list[Node] | None]] = [(root, None)]
        while waiting:
            node, parts = waiting.pop()
            if parts is not None:
                done[node] = (
                    done[parts[0]] if node.op in KINKS else self._rebuilt(node, parts, done)
                )
            elif node in done or not node.kinked:
                done.setdefault(node, node)
            elif node.op == "atom" and not node.inputs[0].kinked:
                done[node] = self.sites[node] = self.graph.variable(node.shape, node.dtype)
            else:
                if node.op in KINKS - {"atom"}:
                    parts = (same := as_atoms(self.graph, node)) and [same]
                else:
                    parts = self._passes(node)
                if parts is None:
                    done[node], self.complete = node, False
                else:
                    waiting += [(node, parts), *((part, None) for part in parts)]
        return done[root]

    def _rebuilt(self, node: Node, parts: list[Node], done: dict[Node, Node]) -> Node:
        inputs = tuple(done[item] if item in parts else item for item in node.inputs)
        return Node(node.op, inputs, node.params, node.fn, node.shape, node.dtype, varies=True)


def _assembled(x: Node, outer: Node, sites: dict[Node, Node], **facts: bool) -> Pieces:
    """Atoms of one kind and shape share a block, so that code with loops compiles as one."""
    found = dict(zip(sites, patterns([site.inputs[0] for site in sites], x), strict=True))
    kinds: dict[tuple, list[Node]] = {}
    for site, pattern in found.items():
        crowding = 2 if pattern is None else int(np.diff(pattern.indptr).max() > 1)
        key = site.params["atom"], site.inputs[0].shape[:-1], crowding
        kinds.setdefault(key, []).append(site)
    graph = Graph()
    blocks = [
        graph.apply(
            lambda *parts: jnp.concatenate([part.astype(x.dtype) for part in parts], axis=-1),
            *(site.inputs[0] for site in members),
        )
        for members in kinds.values()
    ]

    def arguments(point: Vector) -> Blocks:
        pairs = zip(kinds, evaluate(blocks, {x: point}), strict=True)
        return tuple(atom.without_missing(g) for (atom, *_), g in pairs)

    def function(point: Vector, values: tuple[PerTerm, ...]) -> Scalar:
        given: dict[Node, Array] = {x: point}
        for members, row in zip(kinds.values(), values, strict=True):
            parts = jnp.split(row, np.cumsum([site.size for site in members])[:-1])
            for site, part in zip(members, parts, strict=True):
                given[sites[site]] = part.reshape(site.shape).astype(site.dtype)
        return evaluate([outer], given)[0]

    shapes = [block.shape for block in blocks]
    return Pieces(
        atoms=tuple(atom for atom, *_ in kinds),
        arguments=arguments,
        outer=function,
        shapes=tuple(shapes),
        affine=tuple(map(is_affine, blocks)),
        separate=tuple(crowding == 0 for *_, crowding in kinds),
        band=band_of(patterns(blocks, x), shapes, x.size),
        **facts,  # pyright: ignore[reportArgumentType]
    )


def read_pieces(
    fn: Callable[[Vector], Scalar], x: Vector, if_smooth: bool = False
) -> Pieces | None:
    """The atoms of `fn`, or None if none can be held; `if_smooth`, an empty set. This may raise."""
    graph, variable, [value] = _graph_of(fn, x, RULES)
    split = _Split(graph)
    outer = split.outer(value)
    if not split.sites and not (if_smooth and split.complete):
        return None
    nodes = [node for node in ancestry([value]) if node.varies]
    pieces = _assembled(
        variable,
        outer,
        split.sites,
        complete=split.complete and not any(map(_may_hide_a_kink, nodes)),
        declared=False,
        guarded=any(is_guard(n) and n.op not in ("is_finite", "is_norm") for n in nodes),
    )

    def derivatives(x: Vector) -> tuple:
        arguments, apply = jax.linearize(pieces.arguments, x)
        slopes = apply(x), jax.linear_transpose(apply, x)(arguments)
        return slopes, pieces.adjoints(x, pieces.values(arguments))

    jax.eval_shape(derivatives, x)
    return pieces


def find_pieces(
    fn: Callable[[Vector], Scalar], x: Vector, if_smooth: bool = False
) -> Pieces | None:
    """`read_pieces`, or None. Planes need nothing but a gradient, so they can always take over."""
    with contextlib.suppress(Exception):
        return read_pieces(fn, x, if_smooth)
    return None


def declared_pieces(fn: Callable[[Vector], Blocks], x: Vector) -> Pieces:
    """For the sum of the maxima of the rows of arrays that the user says are smooth."""
    graph, variable, tables = _graph_of(fn, x, ())
    sites, terms = {}, []
    for table in tables:
        if table.shape[1] > 1:
            like = graph.apply(lambda rows: rows[:, 0], table)
            site = atom_node(graph, Maximum(), graph.apply(jnp.transpose, table), like)
            table = sites.setdefault(site, graph.variable(site.shape, site.dtype))
        terms.append(table)
    outer = graph.apply(lambda *terms: sum(map(jnp.sum, terms)), *terms)
    return _assembled(variable, outer, sites, complete=True, declared=True, guarded=False)


def is_smooth(fn: Callable[[Vector], Array], x: Vector) -> bool:
    """Whether the code of `fn` shows that it has no kink."""
    with contextlib.suppress(Exception):
        [value] = _graph_of(fn, x, RULES)[2]
        return not value.kinked and not any(map(_may_hide_a_kink, ancestry([value])))
    return False


def pieces_of_maxima(fn: Callable[[Array], Array], x: Any) -> Callable[[Array], Array] | None:
    """If each entry of `fn` is a maximum of smooth functions, those, as `[pieces, entries]`."""
    with contextlib.suppress(Exception):
        graph, variable, [value] = _graph_of(fn, x, RULES)
        stack = pieces_of(graph, value, 1)
        if stack is not None and stack.shape[0] > 1 and stack.shape[1] == 1:
            return lambda x: evaluate([stack], {variable: x})[0].reshape(stack.shape[0], -1)
    return None
