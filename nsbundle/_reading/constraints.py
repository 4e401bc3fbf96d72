"""Constraints as blocks of atoms, each the larger of 0 and what must not be above it."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._atoms.euclidean import MaximumOfNorms
from .._atoms.interface import Atom, Block, across
from .._atoms.nested import MaximumWithSum, joined
from .._atoms.pieces import Owners, Pieces
from .._atoms.polyhedral import Maximum
from .._runtime.arrays import Vector
from .graph import Graph
from .maxima import pieces_of
from .node import Node


@dataclasses.dataclass(frozen=True)
class ConstraintBlock:
    """One such block, as a node of the graph."""

    atom: Atom
    node: Node
    owners: Owners


def _with_zero(stack: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(stack[:1]), stack])


def constraint_blocks(
    graph: Graph | None, values: Sequence[Node], inequalities: int
) -> tuple[list[ConstraintBlock], dict[int, Node]] | None:
    """The blocks for the `values` of some functions, of which the first are `inequalities`.

    Smooth constraints and maxima share one block, and each function of norms has its own. Single
    inequalities of another kind are returned by their numbers. None if any others are left.
    Without the `graph` that they come from, all count as smooth, and follow the 0 in their order.
    """
    rows, negated, blocks, others, first = [], [], [], {}, 0
    for place, value in enumerate(values):
        numbers, first = np.arange(first, first + value.size, dtype=np.int32), first + value.size
        if not value.size:
            continue
        if place >= inequalities:
            if graph and value.kinked:
                return None
            rows.append((value, numbers, 1))
            negated.append((Graph().apply(jnp.negative, value), numbers, -1))
        elif graph is None:
            rows.append((value, numbers, 1))
        elif (stack := graph.afforded(lambda v=value: pieces_of(graph, v, 1))) is None:
            if value.size > 1:
                return None
            others[int(numbers[0])] = value
        elif stack.shape[1] == 1:
            rows.append((graph.apply(jnp.ravel, stack), np.tile(numbers, stack.shape[0]), 1))
        else:
            signs = np.zeros((stack.shape[0] + 1, stack.shape[1], 1), np.int8)
            signs[1:, 0] = 1
            owners = Owners(numbers[None, None], signs)
            blocks.append(
                ConstraintBlock(MaximumOfNorms(), Graph().apply(_with_zero, stack), owners)
            )
    if rows := rows + negated:
        node = Graph().apply(
            lambda *r: _with_zero(jnp.concatenate(r))[:, None], *(r[0] for r in rows)
        )
        numbers = np.concatenate([rows[0][1][:1], *(numbers for _, numbers, _ in rows)])
        signs = np.concatenate([[0], *(np.full(len(k), sign) for _, k, sign in rows)])
        owners = Owners(numbers[:, None], signs[:, None].astype(np.int8))
        blocks.insert(0, ConstraintBlock(Maximum(), node, owners))
    return blocks, others


def with_sum_constraint(pieces: Pieces, number: int, constraint: Pieces) -> Pieces:
    """With one more block, for the inequality of this `number`, whose own pieces are given."""

    def block(x: Vector) -> Block:
        arguments = constraint.arguments(x)
        values = constraint.values(arguments)
        fixed = lax.stop_gradient(values)
        weights = [jnp.maximum(w, 0) for w in constraint.adjoints(lax.stop_gradient(x), fixed)[1]]
        # The concave atoms stay in the smooth part, by their active pieces.
        values = tuple(
            jnp.where(w > 0, *pair) for w, *pair in zip(weights, fixed, values, strict=True)
        )
        rest = constraint.outer(x, values) - sum(map(jnp.vdot, weights, fixed))
        pairs = zip(weights, arguments, strict=True)
        scaled = [
            jnp.where(g > -jnp.inf, across(w, g) * jnp.nan_to_num(g, neginf=0), g) for w, g in pairs
        ]
        return joined([jnp.zeros_like(rest), rest, *scaled])

    pairs = zip(constraint.separate, constraint.shapes, strict=True)
    own = np.concatenate([[False, False], *(np.full(np.prod(s), alone) for alone, s in pairs)])[
        :, None
    ]
    signs = (np.arange(len(own)) == 1).astype(np.int8)[:, None]
    arguments: Callable[[Vector], tuple] = pieces.arguments
    return dataclasses.replace(
        pieces,
        atoms=(*pieces.atoms, MaximumWithSum(1, constraint.atoms, constraint.shapes)),
        arguments=lambda x: (*arguments(x), block(x)),
        shapes=(*pieces.shapes, own.shape),
        separate=(*pieces.separate, False),
        band=dataclasses.replace(
            pieces.band, members=(*pieces.band.members, own if own[2:].all() else None)
        ),
        owners=(*pieces.owners, Owners(np.full((1, 1), number, np.int32), signs, own)),
        is_curved=pieces.is_curved or constraint.is_curved,
        is_quadratic=pieces.is_quadratic and not constraint.is_curved,
    )
