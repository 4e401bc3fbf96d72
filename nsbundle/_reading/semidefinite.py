"""Reading bounds on the eigenvalues or singular values of a matrix as semidefinite constraints."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._atoms.spectral import SumOfEigenvalues, SumOfSingularValues
from .graph import Graph
from .indices import Labels, keeps_order
from .node import Node
from .ranks import as_real


@dataclasses.dataclass(frozen=True)
class Semidefinite:
    """An array whose entries are eigenvalues of symmetric matrices, the largest among them.

    Attributes:
        block: The matrices, as `[matrices on the diagonal, m, m, terms]`.
        entries: `[ranks, terms]`: the place in the array of each term's eigenvalue of each rank.
    """

    block: Node
    entries: Labels
    ranks: tuple[int, ...] = (0,)


def _dilated(block: Array) -> Array:
    """Symmetric matrices whose largest eigenvalues are the singular values of `[p, q, terms]`."""
    p, q = block.shape[:2]
    corner = jnp.pad(block, ((0, q), (p, 0), (0, 0)))
    return (corner + corner.swapaxes(0, 1))[None]


def _ordered(graph: Graph, node: Node, sign: int) -> Semidefinite | None:
    """`sign * node` as a `Semidefinite`, if it is plain eigenvalues or singular values."""
    atom, singular = node.params.get("atom"), SumOfSingularValues(1)
    if node.op == "atom" and sign > 0 and atom in (SumOfEigenvalues(1), singular):
        block = graph.apply(_dilated, *node.inputs) if atom == singular else node.inputs[0]
        return Semidefinite(block, np.arange(node.size)[None])
    ranked = graph.notes.get(("ranked", node))
    ranked = ranked if sign > 0 else ranked and ranked.negated(graph)
    if ranked is None or ranked.kind == "entries":
        return None
    order = np.argsort(ranked.places, axis=None)
    rows, ranks = np.divmod(ranked.places.ravel()[order], ranked.length)
    own, used = np.unique(ranks), np.unique(rows)
    if own[0] > 0 or not np.array_equal(ranks, np.tile(own, len(used))):
        return None

    def matrices(source: Array) -> Array:
        block = jnp.moveaxis((source if ranked.source.is_real else as_real(source))[used], 0, -1)
        return block[None] if ranked.kind == "eigenvalues" else _dilated(block)

    own = tuple(int(rank) * (1 if ranked.source.is_real else 2) for rank in own)
    return Semidefinite(graph.apply(matrices, ranked.source), order.reshape(len(used), -1).T, own)


def semidefinite(graph: Graph, node: Node, sign: int = 1) -> Semidefinite | None:
    """`sign * node` as a `Semidefinite`, with any offset and factor moved into the matrices."""
    if not node.kinked or not node.is_real:
        return None
    if found := _ordered(graph, node, sign):
        return found
    op, inputs = node.op, node.inputs
    if op == "neg" or keeps_order(node):
        return semidefinite(graph, inputs[0], -sign if op == "neg" else sign)
    if op not in ("add", "sub", "mul", "div"):
        return None
    place = int(not inputs[0].kinked)
    inner, other = inputs[place], inputs[1 - place]
    if inner.size < node.size:
        return None
    if op in ("mul", "div"):
        if not other.literal or not math.isfinite(other.literal) or (op, place) == ("div", 1):
            return None
        factor = abs(other.literal) ** (1 if op == "mul" else -1)
        found = semidefinite(graph, inner, sign if other.literal > 0 else -sign)
        block = found and graph.apply(lambda g: factor * g, found.block)
        return found and dataclasses.replace(found, block=block)
    signs = sign, sign if op == "add" else -sign
    found = semidefinite(graph, inner, signs[place])
    if found is None or (len(found.ranks) > 1 and other.bare.size > 1):
        return None

    def shifted(g: Array, offset: Array) -> Array:
        offset = signs[1 - place] * jnp.broadcast_to(offset, node.shape).ravel()[found.entries[0]]
        return g + jnp.eye(g.shape[1], dtype=g.dtype)[:, :, None] * offset

    return dataclasses.replace(found, block=graph.apply(shifted, found.block, other))
