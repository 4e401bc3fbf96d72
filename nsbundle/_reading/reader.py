"""From a function of a flat vector to its `Pieces`."""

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
from .edges import may_hide_a_kink
from .faults import Unreadable, falling_back
from .graph import Graph
from .indices import fill_rule
from .maxima import maximum_rule, pieces_of
from .node import Node, ancestry, evaluate, is_guard
from .norms import norm_rule
from .outer import Split
from .ranks import rank_rule
from .sparsity import band_of, patterns
from .stacks import atom_node

RULES = (fill_rule, maximum_rule, norm_rule, rank_rule, branch_rule)
"""Each is shown every new node that depends on x, and may give a node to stand in for it."""


def _graph_of(closed: Any, x: Vector, rules: Sequence) -> tuple[Graph, Node, list[Node]]:
    graph = Graph(rules)
    variable = graph.variable(x.shape, x.dtype)
    return graph, variable, graph.inline(closed, [variable])


def _read(fn: Callable[..., Any], x: Vector) -> tuple[Graph, Node, Node]:
    try:
        closed = jax.make_jaxpr(fn)(x)
    except Exception as error:  # The caller meets it again when it evaluates `fn`.
        raise Unreadable("it cannot be traced") from error
    graph, variable, [value] = _graph_of(closed, x, RULES)
    return graph, variable, value


def _differentiate(fn: Callable[[Vector], Any], x: Vector) -> None:
    """Trace the derivatives of both modes, which raises if one is missing."""

    def both(x: Vector) -> tuple:
        values, apply = jax.linearize(fn, x)
        return apply(x), jax.linear_transpose(apply, x)(values)

    jax.eval_shape(both, x)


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
        affine=tuple(not block.curved for block in blocks),
        separate=tuple(crowding == 0 for *_, crowding in kinds),
        band=band_of(patterns(blocks, x), shapes, x.size),
        **facts,  # pyright: ignore[reportArgumentType]
    )


def read_pieces(
    fn: Callable[[Vector], Scalar], x: Vector, if_smooth: bool = False
) -> Pieces | None:
    """The atoms of `fn`, or None if none can be held; `if_smooth`, an empty set. This may raise."""
    graph, variable, value = _read(fn, x)
    split = Split(graph, value)
    if not split.sites and not (if_smooth and split.complete):
        return None
    nodes = [node for node in ancestry([value]) if node.varies]
    pieces = _assembled(
        variable,
        split.outer,
        split.sites,
        complete=split.complete and not may_hide_a_kink(nodes, [value]),
        declared=False,
        guarded=any(is_guard(node) and node.op != "is_finite" for node in nodes),
    )
    try:
        _differentiate(pieces.arguments, x)
        jax.eval_shape(lambda x: pieces.adjoints(x, pieces.values(pieces.arguments(x))), x)
    except Exception:
        try:
            _differentiate(fn, x)
        except Exception as error:
            raise Unreadable("it lacks a forward or a reverse derivative") from error
        raise
    return pieces


def find_pieces(
    fn: Callable[[Vector], Scalar], x: Vector, if_smooth: bool = False
) -> Pieces | None:
    """`read_pieces`, or None if that fails."""
    with falling_back():
        return read_pieces(fn, x, if_smooth)
    return None


def declared_pieces(fn: Callable[[Vector], Blocks], x: Vector) -> Pieces:
    """For the sum of the maxima of the rows of arrays that the user says are smooth."""
    graph, variable, tables = _graph_of(jax.make_jaxpr(fn)(x), x, ())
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
    with falling_back():
        value = _read(fn, x)[2]
        return not value.kinked and not may_hide_a_kink(ancestry([value]), [value])
    return False


def pieces_of_maxima(fn: Callable[[Array], Array], x: Any) -> Callable[[Array], Array] | None:
    """If each entry of `fn` is a maximum of smooth functions, those, as `[pieces, entries]`."""
    with falling_back():
        graph, variable, value = _read(fn, x)
        stack = graph.afforded(lambda: pieces_of(graph, value, 1))
        if stack is not None and stack.shape[0] > 1 and stack.shape[1] == 1:
            return lambda x: evaluate([stack], {variable: x})[0].reshape(stack.shape[0], -1)
    return None
