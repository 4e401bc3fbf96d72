"""From a function of a flat vector to its `Pieces`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._atoms.interface import Blocks, PerTerm
from .._atoms.pieces import MOST_FORMED, Pieces
from .._atoms.polyhedral import Maximum
from .._runtime.arrays import Scalar, Vector
from .branches import branch_rule
from .constraints import ConstraintBlock, constraint_blocks, with_sum_constraint
from .edges import may_hide_a_kink
from .faults import Unreadable, falling_back
from .graph import Graph
from .indices import fill_rule
from .maxima import maximum_rule, pieces_of
from .node import Node, ancestry, evaluate, is_bend, is_guard
from .norms import norm_rule
from .outer import Split
from .primitives import body_of, is_library_code
from .ranks import rank_rule
from .sparsity import band_for, patterns
from .squares import Squares, degree
from .stacks import atom_node

RULES = (fill_rule, maximum_rule, norm_rule, rank_rule, branch_rule)
"""Each is shown every new node that depends on x, and may give a node to stand in for it."""


def _graph_of(closed: Any, x: Vector, rules: Sequence) -> tuple[Graph, Node, list[Node]]:
    graph = Graph(rules)
    variable = graph.variable(x.shape, x.dtype)
    return graph, variable, graph.inline(closed, [variable])


def _read(fn: Callable[..., Any], x: Vector) -> tuple[Graph, Node, list[Node]]:
    try:
        closed = jax.make_jaxpr(fn)(x)
    except Exception as error:  # The caller meets it again when it evaluates `fn`.
        raise Unreadable("it cannot be traced") from error
    return _graph_of(closed, x, RULES)


def _differentiate(fn: Callable[[Vector], Any], x: Vector) -> None:
    """Trace the derivatives of both modes, which raises if one is missing."""

    def both(x: Vector) -> tuple:
        values, apply = jax.linearize(fn, x)
        return apply(x), jax.linear_transpose(apply, x)(values)

    jax.eval_shape(both, x)


def _is_trusted(node: Node) -> bool:
    """Whether autodiff is sure to give the derivatives of a node that counts as smooth."""
    if node.op == "stop_gradient":  # That of a maximum is the shift in a softmax, which cancels.
        return node.inputs[0].kinked
    is_rule = node.params.get("call") == "custom_jvp_call"
    return not is_rule or is_library_code(body_of(node.params))


def _assembled(
    x: Node,
    outer: Node,
    sites: dict[Node, Node],
    constraints: Sequence[ConstraintBlock] = (),
    bends: Sequence[Node] | None = None,
    **facts: bool,
) -> Pieces:
    """Atoms of one kind and shape share a block, so that code with loops compiles as one.

    If the nodes that give the Lagrangian its Hessian are known as `bends`, a band may hold them.
    """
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
    ] + [constraint.node for constraint in constraints]
    atoms = *(atom for atom, *_ in kinds), *(constraint.atom for constraint in constraints)

    def arguments(point: Vector) -> Blocks:
        pairs = zip(atoms, evaluate(blocks, {x: point}), strict=True)
        return tuple(atom.without_missing(g) for atom, g in pairs)

    def function(point: Vector, values: tuple[PerTerm, ...]) -> Scalar:
        given: dict[Node, Array] = {x: point}
        for members, row in zip(kinds.values(), values, strict=True):
            parts = jnp.split(row, np.cumsum([site.size for site in members])[:-1])
            for site, part in zip(members, parts, strict=True):
                given[sites[site]] = part.reshape(site.shape).astype(site.dtype)
        return evaluate([outer], given)[0]

    affine = not any(block.curved for block in blocks)
    return Pieces(
        atoms=atoms,
        arguments=arguments,
        outer=function,
        shapes=tuple(block.shape for block in blocks),
        separate=(*(crowding == 0 for *_, crowding in kinds), *(False for _ in constraints)),
        band=band_for(blocks, bends if x.size > MOST_FORMED else None, x),
        owners=tuple(constraint.owners for constraint in constraints),
        is_curved=not affine or degree(outer, x, 1) > 1,
        is_quadratic=affine and degree(outer, x, 2) <= 2,
        **facts,  # pyright: ignore[reportArgumentType]
    )


def _facts(values: Sequence[Node], complete: bool) -> dict[str, Any]:
    nodes = [node for node in ancestry(values) if node.varies]
    return {
        "complete": complete and not may_hide_a_kink(nodes, values),
        "guarded": any(is_guard(node) and node.op != "is_finite" for node in nodes),
        "trusted": all(map(_is_trusted, nodes)),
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


def read_pieces(
    fn: Callable[[Vector], Scalar], x: Vector, if_smooth: bool = False
) -> Pieces | None:
    """The atoms of `fn`, or None if none can be held; `if_smooth`, an empty set. This may raise."""
    graph, variable, [value] = _read(fn, x)
    split = Split(graph, value)
    if not split.sites and not (if_smooth and split.complete):
        return None
    facts = _facts([value], split.complete)
    return _checked(_assembled(variable, split.outer, split.sites, **facts), fn, x)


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


def read_problem(
    objective: Callable[[Vector], Any],
    inequalities: Sequence[Callable[[Vector], Array]],
    equalities: Sequence[Callable[[Vector], Array]],
    x: Vector,
    declared: bool = False,
) -> Pieces | None:
    """A whole problem, with its squares and its constraints, if all of it can be held.

    The `objective` gives a value, or if it is `declared`, the tables of a `SumOfMax`.
    """

    def constraints(x: Vector) -> list[Array]:
        return [constraint(x) for constraint in (*inequalities, *equalities)]

    graph, variable, values = _read(constraints, x)
    if (found := constraint_blocks(graph, values, len(inequalities))) is None:
        return None
    if declared:
        plain = Graph()
        roots = plain.inline(jax.make_jaxpr(objective)(x), [variable])
        (outer, sites), facts = _declared(plain, roots), _facts(values, True)
        # The user's word makes a table smooth, but it does not give its steps a curvature.
        facts["trusted"] &= _facts(roots, True)["trusted"] and not any(r.broken for r in roots)
    else:
        roots = graph.inline(jax.make_jaxpr(objective)(x), [variable])
        split = Split(graph, roots[0])
        outer, sites, facts = split.outer, split.sites, _facts(roots + values, split.complete)
    sums = {number: Split(graph, graph.apply(jnp.sum, value)) for number, value in found[1].items()}
    if not (facts["complete"] and facts["trusted"] and all(s.complete for s in sums.values())):
        return None
    squares = Squares(outer, sites.values())
    bends = [
        node
        for node in ancestry([*roots, *values, *(site.inputs[0] for site in sites)])
        if is_bend(node) and not (node in squares.replaced and squares.are_convex)
    ]
    pieces = _assembled(variable, squares.outer, sites | squares.sites, found[0], bends, **facts)
    pieces = dataclasses.replace(pieces, is_curved=pieces.is_curved or not squares.are_convex)
    for number, split in sums.items():
        constraint = _assembled(variable, split.outer, split.sites, **facts)
        pieces = with_sum_constraint(pieces, number, constraint)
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
    return _assembled(variable, *_declared(graph, tables), complete=True, guarded=False)


def is_smooth(fn: Callable[[Vector], Array], x: Vector) -> bool:
    """Whether the code of `fn` shows that it has no kink."""
    with falling_back():
        [value] = _read(fn, x)[2]
        return not value.kinked and not may_hide_a_kink(ancestry([value]), [value])
    return False


def pieces_of_maxima(fn: Callable[[Array], Array], x: Any) -> Callable[[Array], Array] | None:
    """If each entry of `fn` is a maximum of smooth functions, those, as `[pieces, entries]`."""
    with falling_back():
        graph, variable, [value] = _read(fn, x)
        stack = graph.afforded(lambda: pieces_of(graph, value, 1))
        if stack is not None and stack.shape[0] > 1 and stack.shape[1] == 1:
            return lambda x: evaluate([stack], {variable: x})[0].reshape(stack.shape[0], -1)
    return None
