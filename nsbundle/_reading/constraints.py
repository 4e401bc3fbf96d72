"""Constraints as blocks of atoms, with a term for each. `_atoms/owners.py` lists the kinds."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._atoms.euclidean import MaximumOfNorms
from .._atoms.interface import Atom
from .._atoms.owners import Owners
from .._atoms.pieces import MOST_FORMED
from .._atoms.polyhedral import Interval, Maximum
from .._atoms.spectral import PositiveEigenvalues
from .graph import Graph
from .indices import Labels, keeps_order, rearranged
from .maxima import pieces_of
from .node import Node
from .semidefinite import semidefinite
from .sparsity import crowding_of_rows, patterns

HINGE = Interval(0)


@dataclasses.dataclass(frozen=True)
class Part:
    """Constraints of one kind: `node` has their atoms' arguments, and `owners` their indices."""

    node: Node
    owners: Owners
    is_equality: bool = False


def _part(node: Node, atom: Atom, numbers: Labels, *ranks: tuple[int, ...]) -> Part:
    numbers = np.atleast_2d(numbers).astype(np.int32)
    return Part(node, Owners(atom, numbers, np.ones(numbers.shape[1], np.int8), *ranks))


def _unjoined(node: Node, numbers: Labels) -> Iterator[tuple[Node, Labels]]:
    """The arrays that were joined to make `node`, each with its entries' constraint `numbers`."""
    if keeps_order(node):
        yield from _unjoined(node.inputs[0], numbers)
    elif node.op in ("concatenate", "stack") and node.varies:
        starts = np.cumsum([0, *(item.size for item in node.inputs)])
        pairs = list(zip(node.inputs, starts, strict=False))
        labels = [start + np.arange(item.size).reshape(item.shape) for item, start in pairs]
        numbers = numbers[np.argsort(rearranged(node, labels), axis=None)]  # pyright: ignore
        for item, start in pairs:
            yield from _unjoined(item, numbers[start : start + item.size])
    elif node.size:
        yield node, numbers


def parts_of(graph: Graph, values: Sequence[Node], inequalities: int) -> list[Part]:
    """The parts for the constraint functions' `values`, of which `inequalities` many come first.

    Bounds on eigenvalues become semidefinite constraints. All others are hinges, even if kinked.
    """
    parts, first = [], 0
    for place, value in enumerate(values):
        for node, numbers in _unjoined(value, first + np.arange(value.size)):
            if place < inequalities and (found := semidefinite(graph, node)):
                numbers = numbers[found.entries]
                parts.append(_part(found.block, PositiveEigenvalues(), numbers, found.ranks))
            else:
                part = _part(node, HINGE, numbers)
                parts.append(dataclasses.replace(part, is_equality=place >= inequalities))
        first += value.size
    return parts


def flattened(graph: Graph, part: Part) -> Part | None:
    """`part` with its kinks merged into its atom, or None if they have to be nested."""
    if not part.node.kinked:
        return part
    if part.is_equality or part.owners.atom != HINGE:
        return None
    if (stack := graph.afforded(lambda: pieces_of(graph, part.node, 1))) is None:
        return None
    pieces, depth = stack.shape[:2]
    if pieces == depth == 1:
        return Part(stack, part.owners)

    def block(stack: Array) -> Array:
        stack = stack.reshape((pieces, -1) if depth == 1 else (pieces, depth, -1))
        return jnp.concatenate([jnp.zeros_like(stack[:1]), stack])

    atom = Maximum() if depth == 1 else MaximumOfNorms()
    return _part(Graph().apply(block, stack), atom, part.owners.numbers)


def _sides(graph: Graph, part: Part) -> list[Part]:
    """`part` with its hinges as a vector. An equality h = 0 gives two parts, for h and for -h."""
    if part.owners.atom != HINGE:
        return [part]
    upper = Part(graph.apply(jnp.ravel, part.node), part.owners)
    if not part.is_equality:
        return [upper]
    owners = dataclasses.replace(part.owners, signs=-part.owners.signs)
    return [upper, Part(graph.apply(jnp.negative, upper.node), owners)]


def _some(graph: Graph, part: Part, chosen: np.ndarray) -> Part:
    if chosen.all():
        return part
    owners, [terms] = part.owners, np.nonzero(chosen)
    owners = dataclasses.replace(
        owners, numbers=owners.numbers[:, terms], signs=owners.signs[terms]
    )
    return Part(graph.apply(lambda g: g[..., terms], part.node), owners)


def constraint_blocks(parts: Sequence[Part], x: Node) -> list[Part]:
    """Join the `parts` of each kind and shape. With many variables, dense terms are kept apart."""
    graph, kinds = Graph(), {}
    parts = [side for part in parts for side in _sides(graph, part)]
    is_large = x.size > MOST_FORMED
    found = patterns([part.node for part in parts], x) if is_large else [None] * len(parts)
    for part, pattern in zip(parts, found, strict=True):
        crowding = crowding_of_rows(pattern, part.node.shape)
        for level in np.unique(crowding):
            kind = part.owners.atom, part.node.shape[:-1], part.owners.ranks, level
            kinds.setdefault(kind, []).append(_some(graph, part, crowding == level))

    def joined(members: list[Part]) -> Part:
        nodes, owners = [part.node for part in members], [part.owners for part in members]
        node = graph.apply(lambda *g: jnp.concatenate([a.astype(x.dtype) for a in g], -1), *nodes)
        numbers = np.concatenate([each.numbers for each in owners], axis=1)
        signs = np.concatenate([each.signs for each in owners])
        return Part(node, dataclasses.replace(owners[0], numbers=numbers, signs=signs))

    return list(map(joined, kinds.values()))
