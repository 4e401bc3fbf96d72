"""The reader's entry points, which turn a function of a flat vector into its `Pieces`.

The function is traced into a `Graph`, whose rules expose its kinks. The graph is then split into
atoms and an outer function of their values: by `outer.py` if the kinks are flat, and by
`nesting.py` otherwise. `assembly.py` turns the parts back into functions.
"""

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
"""Each is shown every equation that depends on x, and may give nodes that show what is inside."""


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
    """Return `pieces`, but raise if they lack a derivative that the solver takes."""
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
    """The flat atoms of `fn`, or None if it has none. This raises if reading fails."""
    graph, variable, [value] = _read(fn, x)
    split = Split(graph, value)
    if not split.sites:
        return None
    facts = _facts([value], split.complete)
    return _checked(assembled(variable, split.outer, sites_of(split.sites), **facts), fn, x)


def _declared(graph: Graph, tables: Sequence[Node]) -> tuple[Node, dict[Node, Node]]:
    """The outer function and the atoms' variables, for the sum of the row maxima of `tables`."""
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
    """The `Pieces` of a whole problem, in which the squares that `outer` sums become atoms too.

    The bends that give the Hessian are sought in the `roots` and in the arguments of the `sites`.
    """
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
    """The `Pieces` for an objective that is already `split`; None if constraints need nesting."""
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
    """Whether kinks make Newton's equation stiff and so dense that multiple shooting is needed."""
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
    """Read a whole problem, with its squares and constraints. This raises if a kink cannot be read.

    The `objective` returns a value or, if it is `declared`, the tables of a `SumOfMax`. Kinks are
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
        # A declared table is taken to be smooth. But if it may jump, or autodiff may be wrong on
        # it, it cannot supply the curvature for a second-order model.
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
    """The `Pieces` of the sum of the row maxima of arrays that the user declares to be smooth."""
    graph, variable, tables = _graph_of(jax.make_jaxpr(fn)(x), x, Graph())
    outer, sites = _declared(graph, tables)
    return assembled(variable, outer, sites_of(sites), complete=True, guarded=False)


def pieces_of_maxima(fn: Callable[[Array], Array], x: Any) -> Callable[[Array], Array] | None:
    """If each entry of `fn` is a maximum of smooth pieces, a function for `[pieces, entries]`."""
    with falling_back():
        graph, variable, [value] = _read(fn, x)
        stack = graph.afforded(lambda: pieces_of(graph, value, 1))
        if stack is not None and stack.shape[0] > 1 and stack.shape[1] == 1:
            return lambda x: evaluate([stack], {variable: x})[0].reshape(stack.shape[0], -1)
    return None
