"""From a function of a flat vector to its `Pieces`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.interface import Blocks
from .._atoms.pieces import MOST_IF_DENSE, MOST_IF_TALL, Pieces
from .._atoms.polyhedral import Maximum
from .._runtime.arrays import Scalar, Vector
from .assembly import assembled, sites_of
from .branches import branch_rule
from .calls import cond_opener, interp_opener, running_opener, scan_opener
from .causes import check_held, is_trusted
from .constraints import Part, constraint_blocks, flattened, parts_of
from .edges import hidden_kink
from .faults import Unreadable, falling_back
from .graph import Graph
from .indices import fill_rule
from .loops import reachable
from .maxima import maximum_rule, pieces_of
from .nesting import Nesting
from .node import Node, ancestry, evaluate, is_bend, is_guard, is_nan_test
from .norms import norm_rule
from .outer import Split
from .piecewise import piecewise_rule
from .ranks import rank_rule
from .squares import Squares
from .stacks import Site, atom_node

RULES = (fill_rule, maximum_rule, norm_rule, rank_rule, branch_rule, piecewise_rule)
"""Each is shown every new node that depends on x, and may give a node to stand in for it."""


OPENERS = (scan_opener, cond_opener, running_opener, interp_opener)
"""Each is shown every equation that depends on x, and may spell it out."""


def _graph_of(closed: Any, x: Vector, graph: Graph) -> tuple[Graph, Node, list[Node]]:
    variable = graph.variable(x.shape, x.dtype)
    return graph, variable, graph.inline(closed, [variable])


def _read(
    fn: Callable[..., Any], x: Vector, shoots: bool = False
) -> tuple[Graph, Node, list[Node]]:
    try:
        closed = jax.make_jaxpr(fn)(x)
    except Exception as error:  # The caller meets it again when it evaluates `fn`.
        raise Unreadable("it cannot be traced") from error
    graph = Graph(RULES, OPENERS)
    graph.notes |= {"shoots": True} if shoots else {}
    return _graph_of(closed, x, graph)


def _differentiate(fn: Callable[[Vector], Any], x: Vector) -> None:
    """Trace the derivatives of both modes, which raises if one is missing."""

    def both(x: Vector) -> tuple:
        values, apply = jax.linearize(fn, x)
        return apply(x), jax.linear_transpose(apply, x)(values)

    jax.eval_shape(both, x)


def _facts(values: Sequence[Node], complete: bool) -> dict[str, Any]:
    nodes = [node for node in reachable(values) if node.varies]
    return {
        "complete": complete and hidden_kink(nodes, values) is None,
        "guarded": any(is_guard(n) and n.op != "is_finite" and not is_nan_test(n) for n in nodes),
        "trusted": all(map(is_trusted, nodes)),
    }


def _checked(pieces: Pieces, fn: Callable[[Vector], Any], x: Vector) -> Pieces:
    """`pieces`, if they have the derivatives that the solver takes."""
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


def read_pieces(fn: Callable[[Vector], Scalar], x: Vector) -> Pieces | None:
    """The atoms of `fn`, or None if none can be held. This may raise."""
    graph, variable, [value] = _read(fn, x)
    split = Split(graph, value)
    if not split.sites:
        return None
    facts = _facts([value], split.complete)
    return _checked(assembled(variable, split.outer, sites_of(split.sites), **facts), fn, x)


def _declared(graph: Graph, tables: Sequence[Node]) -> tuple[Node, dict[Node, Node]]:
    """The outer function and the sites of the sum of the maxima of the rows of `tables`."""
    sites, terms = {}, []
    for table in tables:
        if table.shape[1] > 1:
            like = graph.apply(lambda rows: rows[:, 0], table)
            site = atom_node(graph, Maximum(), graph.apply(jnp.transpose, table), like)
            table = sites.setdefault(site, graph.variable(site.shape, site.dtype))
        terms.append(table)
    return graph.apply(lambda *terms: sum(map(jnp.sum, terms)), *terms), sites


def _whole(
    x: Node,
    outer: Node,
    sites: Sequence[Site],
    parts: Sequence[Part],
    roots: Sequence[Node],
    facts: dict[str, Any],
    nested: Node | None = None,
) -> Pieces:
    """With the squares in `outer` as such. The Hessian comes from the `roots` and the sites."""
    squares, blocks = Squares(outer, [site.value for site in sites]), constraint_blocks(parts, x)
    bends = [
        node
        for node in ancestry([*roots, *(site.block for site in sites)])
        if is_bend(node) and not (node in squares.replaced and squares.are_convex)
    ]
    sites = [*sites, *sites_of(squares.sites)]
    pieces = assembled(x, squares.outer, sites, blocks, bends, nested, **facts)
    return dataclasses.replace(pieces, is_curved=pieces.is_curved or not squares.are_convex)


def _flat(
    graph: Graph,
    x: Node,
    split: tuple[Node, dict],
    roots: list[Node],
    parts: list[Part],
    facts: dict,
) -> Pieces | None:
    """The problem with the atoms of a `split` objective, if its constraints need no nesting."""
    flat = [merged for part in parts if (merged := flattened(graph, part))]
    if len(flat) < len(parts):
        return None
    return _whole(x, split[0], sites_of(split[1]), flat, [*roots, *_nodes(parts)], facts)


def _nested(graph: Graph, x: Node, root: Node, parts: list[Part], facts: dict) -> Pieces:
    nesting = Nesting(graph, [root, *_nodes(parts)])
    is_nested = not nesting.is_flat or any(part.node.kinked for part in parts)
    roots = [copies.marked for copies in nesting.copies]
    parts = [dataclasses.replace(p, node=node) for p, node in zip(parts, roots[1:], strict=True)]
    outer = nesting.copies[0].cut
    return _whole(x, outer, nesting.sites, parts, roots, facts, roots[0] if is_nested else None)


def _nodes(parts: Sequence[Part]) -> list[Node]:
    return [part.node for part in parts]


def _needs_a_band(pieces: Pieces, n: int) -> bool:
    """Whether kinks make Newton's equation stiff, and too dense to be solved quickly as it is."""
    if pieces.nest:
        return n > MOST_IF_DENSE and pieces.dense_rows > 0
    return pieces.kink_blocks > 0 and pieces.dense_rows > MOST_IF_TALL and not pieces.is_formed(n)


def read_problem(
    objective: Callable[[Vector], Any],
    inequalities: Sequence[Callable[[Vector], Array]],
    equalities: Sequence[Callable[[Vector], Array]],
    x: Vector,
    declared: bool = False,
) -> Pieces | None:
    """A whole problem, with its squares and its constraints. This raises if a kink is not held.

    The `objective` gives a value, or if it is `declared`, the tables of a `SumOfMax`. Kinks are
    merged into atoms with smooth arguments if they all can be, and otherwise they are nested.
    """

    def read_constraints(shoots: bool) -> tuple[Graph, Node, list[Part]]:
        graph, variable, values = _read(
            lambda x: [fn(x) for fn in (*inequalities, *equalities)], x, shoots
        )
        return graph, variable, parts_of(graph, values, len(inequalities))

    graph, variable, parts = read_constraints(shoots=False)
    if declared:
        plain = Graph()
        roots = plain.inline(jax.make_jaxpr(objective)(x), [variable])
        check_held(_nodes(parts))
        # The user's word makes a table smooth, but it does not give its steps a curvature.
        if any(root.broken for root in roots) or not _facts(roots, True)["trusted"]:
            return None
        return _flat(
            graph, variable, _declared(plain, roots), roots, parts, _facts(_nodes(parts), True)
        )
    roots = graph.inline(closed := jax.make_jaxpr(objective)(x), [variable])
    check_held(roots + _nodes(parts))
    split, facts = Split(graph, roots[0]), _facts(roots + _nodes(parts), True)
    flat = split.complete and _flat(
        graph, variable, (split.outer, split.sites), roots, parts, facts
    )
    pieces = flat or _nested(graph, variable, roots[0], parts, facts)
    if _needs_a_band(pieces, x.size) and graph.notes.get("has recursion"):
        graph, variable, parts = read_constraints(shoots=True)
        roots = graph.inline(closed, [variable])
        if not any(root.broken for root in roots + _nodes(parts)):
            banded = _nested(graph, variable, roots[0], parts, facts)
            if banded.states is not None and banded.band.members[banded.states] is not None:
                return banded
    return pieces


def find_pieces(fn: Callable[[Vector], Scalar], x: Vector) -> Pieces | None:
    """`read_pieces`, or None if that fails."""
    with falling_back():
        return read_pieces(fn, x)
    return None


def declared_pieces(fn: Callable[[Vector], Blocks], x: Vector) -> Pieces:
    """For the sum of the maxima of the rows of arrays that the user says are smooth."""
    graph, variable, tables = _graph_of(jax.make_jaxpr(fn)(x), x, Graph())
    outer, sites = _declared(graph, tables)
    return assembled(variable, outer, sites_of(sites), complete=True, guarded=False)


def pieces_of_maxima(fn: Callable[[Array], Array], x: Any) -> Callable[[Array], Array] | None:
    """If each entry of `fn` is a maximum of smooth functions, those, as `[pieces, entries]`."""
    with falling_back():
        graph, variable, [value] = _read(fn, x)
        stack = graph.afforded(lambda: pieces_of(graph, value, 1))
        if stack is not None and stack.shape[0] > 1 and stack.shape[1] == 1:
            return lambda x: evaluate([stack], {variable: x})[0].reshape(stack.shape[0], -1)
    return None
