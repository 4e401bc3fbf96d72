"""Reading the results of `sort`, `top_k`, `eigh` and `svd`.

The rank of each value is tracked through slices and other rearrangements. Where the code takes the
largest or the smallest values, or their sum, that becomes an atom.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._atoms.polyhedral import Counts, SumOfLargest
from .._atoms.spectral import SumOfEigenvalues, SumOfSingularValues
from .graph import Graph
from .indices import Labels, grouped, rearranged
from .node import Node
from .primitives import REARRANGING, is_float
from .stacks import atom_node, is_finite

FEW_RANKS = 4
"""Up to this many sums of largest entries each get their own atom, which other uses of the sort can
share. More are computed by one atom."""


@dataclasses.dataclass(frozen=True)
class _Ranked:
    """A node whose entries are among the ordered values of the rows or matrices in `source`.

    Attributes:
        kind: "entries", "eigenvalues" or "singular values".
        places: For each entry, `length` times its row plus its rank, which is 0 for the largest.
        nan: 1 if NaN ranks above all entries, -1 if below, and 0 if its sign bit decides.
    """

    kind: str
    source: Node
    length: int
    places: Labels
    nan: int = 0

    def negated(self, graph: Graph) -> "_Ranked | None":
        if self.kind == "singular values":
            return None
        places = self.places + self.length - 1 - 2 * (self.places % self.length)
        source = graph.apply(jnp.negative, self.source)
        return dataclasses.replace(self, source=source, places=places, nan=-self.nan)


def _origin(graph: Graph, node: Node) -> _Ranked | None:
    """The ranks of a result of `sort`, `top_k`, `eigh` or `svd`, or None for any other node."""
    call, index = node.inputs[0], node.params["index"]
    op, params, operand = call.op, call.params, call.inputs[0] if call.inputs else node
    if op in ("sort", "top_k") and index == 0 and operand.is_real:
        axis = params["dimension"] if op == "sort" else params.get("axis", -1)
        length = operand.shape[axis]
        source = graph.apply(lambda z: jnp.moveaxis(z, axis, -1).reshape(-1, length), operand)
        places = np.arange(operand.size).reshape(*np.delete(operand.shape, axis), length)
        places = places[..., ::-1] if op == "sort" else places[..., : params["k"]]
        return _Ranked("entries", source, length, np.moveaxis(places, -1, axis), int(op == "sort"))
    if params.get("subset_by_index") is not None:
        return None
    places = np.arange(node.size).reshape(node.shape)
    if op == "svd" and index == 0:
        source = graph.apply(lambda a: a.reshape(-1, *a.shape[-2:]), operand)
        return _Ranked("singular values", source, node.shape[-1], places)
    if op == "eigh" and index == 1 and params["sort_eigenvalues"]:

        def hermitian(a: Array) -> Array:
            a = a.reshape(-1, *a.shape[-2:])
            read = np.tri(a.shape[-1], dtype=bool)
            return jnp.where(read if params["lower"] else read.T, a, a.mT.conj())

        source = graph.apply(hermitian, operand)
        return _Ranked("eigenvalues", source, node.shape[-1], places[..., ::-1])
    return None


def _rows(source: Array, rows: Labels) -> Array:
    if np.array_equal(rows.ravel(), np.arange(len(source))):
        return source.reshape(*rows.shape, *source.shape[1:])
    return source[rows]


def as_real(a: Array) -> Array:
    """A real matrix that has each eigenvalue or singular value of a complex one twice."""
    rows = (a.real, -a.imag), (a.imag, a.real)
    return jnp.concatenate([jnp.concatenate(row, axis=-1) for row in rows], axis=-2)


def _in_order(graph: Graph, rows: Node, nan: int, count: Counts) -> Node:
    """`rows` with -inf for each NaN that ranks below the `count` largest, as a masked entry may."""

    needed = np.array(count, np.int32).reshape(-1, 1)

    def limits(z: Array) -> Array:
        lowest = jnp.isnan(z) & (nan < 0 if nan else jnp.signbit(z))
        spare = lowest & (jnp.sum(~lowest, 1, jnp.int32, keepdims=True) >= needed)
        return jnp.where(spare, -jnp.inf, jnp.where(jnp.isnan(z), jnp.nan, z))

    return graph.apply(jnp.where, is_finite(graph, rows), rows, graph.steady(limits, rows))


def _largest(graph: Graph, ranked: _Ranked, rows: Labels, count: Counts, like: Node) -> Node | None:
    """For each row of `rows`, the sum of the `count` largest values in the source rows it lists."""
    source = ranked.source
    if ranked.kind == "entries":
        chosen = graph.apply(lambda z: _rows(z, rows).reshape(len(rows), -1), source)
        if count != 1 and (signed := _without_abs(graph, chosen)) is not None:
            # The largest entries of |r| are the largest among those of r and -r.
            chosen = graph.apply(lambda r: jnp.concatenate([r, -r], axis=1), signed)
            chosen = _in_order(graph, chosen, 1, count)
        else:
            chosen = _in_order(graph, chosen, ranked.nan, count)
        if count == 1:
            return graph.apply(lambda z: jnp.max(z, axis=1).reshape(like.shape), chosen)
        return atom_node(graph, SumOfLargest(count), graph.apply(jnp.transpose, chosen), like)
    assert isinstance(count, int)
    singular, twice = ranked.kind == "singular values", not source.is_real
    if singular and rows.shape[1] > 1:
        return None

    def block(a: Array) -> Array:
        a = _rows(as_real(a) if twice else a, rows)
        if singular:
            a = a[:, 0] if a.shape[-2] >= a.shape[-1] else a[:, 0].mT
        return jnp.moveaxis(a, 0, -1)

    doubled = twice and count > 1
    atom = (SumOfSingularValues if singular else SumOfEigenvalues)(2 * count if doubled else count)
    values = atom_node(graph, atom, graph.apply(block, source), like)
    return graph.apply(lambda v: v / 2, values) if doubled else values


def _without_abs(graph: Graph, node: Node) -> Node | None:
    moves = []
    while node.op in REARRANGING and sum(map(is_float, node.inputs)) == 1:
        moves.append(node)
        node = node.inputs[0]
    if node.op != "abs" or not node.inputs[0].is_real:
        return None
    signed = node.inputs[0]
    for move in reversed(moves):
        signed = graph.apply(lambda *a, fn=move.fn: fn(*a), signed, *move.inputs[1:])
    return signed


def _top(graph: Graph, ranked: _Ranked, places: Labels, op: str, like: Node) -> Node | None:
    """The sum or the maximum over each row of `places`, if those are the largest values."""
    rows, ranks = np.divmod(np.sort(places, axis=1), ranked.length)
    if op == "reduce_sum":
        count = int(ranks.max()) + 1
        if ranks.shape[1] % count:
            return None
        rows, ranks = rows.reshape(-1, count), ranks.reshape(-1, count)
        if np.any(rows != rows[:, :1]) or np.any(ranks != np.arange(count)):
            return None
        if len(rows) == like.size:
            return _largest(graph, ranked, rows[:, :1], count, like)
        each = _largest(graph, ranked, rows[:, :1], count, graph.variable((len(rows),), like.dtype))
        return each and graph.apply(lambda v: v.reshape(*like.shape, -1).sum(axis=-1), each)
    begins = np.diff(rows, axis=1, prepend=-1) > 0
    if np.any(ranks[begins] > 0) or np.ptp(begins.sum(axis=1)) > 0:
        return None
    return _largest(graph, ranked, rows[begins].reshape(len(rows), -1), 1, like)


def _extreme(graph: Graph, ranked: _Ranked, axes: tuple, op: str, like: Node) -> Node | None:
    """Like `_top`, for a reduction along `axes` that takes the largest values or the smallest."""
    if op != "reduce_min" and (top := _top(graph, ranked, grouped(ranked.places, axes), op, like)):
        return top
    if op != "reduce_max" and (other := ranked.negated(graph)) is not None:
        bottom = _top(graph, other, grouped(other.places, axes), op, like)
        return bottom and graph.apply(jnp.negative, bottom)
    return None


def _reduction(graph: Graph, node: Node) -> Node | None:
    operand, axes = node.inputs[0], tuple(node.params["axes"])
    if (ranked := graph.notes.get(("ranked", operand))) is not None:
        return _extreme(graph, ranked, axes, node.op, node)
    if not operand.inputs or (ranked := graph.notes.get(("ranked", operand.inputs[0]))) is None:
        return None
    if operand.op == "abs" and ranked.kind == "eigenvalues":
        rows, ranks = np.divmod(np.sort(grouped(ranked.places, axes), axis=1), ranked.length)
        if ranks.shape[1] == ranked.length and np.all(ranks == np.arange(ranked.length)):
            singular = dataclasses.replace(ranked, kind="singular values")
            return _extreme(graph, singular, axes, node.op, node)
    if node.op == "reduce_sum" and operand.op in ("mul", "div") and operand.inputs[1].shape == ():
        return graph.apply(lambda a, b: operand.fn(node.fn(a), b), *operand.inputs)
    return None


def by_sums(graph: Graph, node: Node) -> Node | None:
    """Sorted entries as differences: the k-th is the sum of the k largest, less that of k - 1."""
    ranked = graph.notes["ranked", node]
    rows, ranks = np.divmod(ranked.places, ranked.length)
    counts = np.union1d(ranks, ranks + 1)
    inner = [int(k) for k in counts if 0 < k < ranked.length]
    source, (height, length) = ranked.source, ranked.source.shape
    all_rows = np.arange(height)[:, None]

    def sums(count: int | tuple[int, ...], rows: Labels) -> Node | None:
        if (key := ("sums", source, count)) not in graph.notes:  # A median asks for one twice.
            like = graph.variable((len(rows),), node.dtype)
            graph.notes[key] = _largest(graph, ranked, rows, count, like)
        return graph.notes[key]

    if len(inner) <= FEW_RANKS:
        parts = [sums(count, all_rows) for count in inner]
    else:
        parts = [sums(tuple(np.repeat(inner, height).tolist()), np.tile(all_rows, (len(inner), 1)))]

    def differences(source: Array, *parts: Array) -> Array:
        first = [jnp.zeros(height, source.dtype)] if counts[0] == 0 else []
        last = [source.sum(axis=1)] if counts[-1] == length else []
        table = jnp.concatenate([*first, *parts, *last])
        places = np.searchsorted(counts, ranks) * height + rows
        return table[places + height] - table[places]

    return graph.apply(differences, source, *parts)  # pyright: ignore[reportArgumentType]


def rank_rule(graph: Graph, node: Node) -> Node | None:
    """Turn the largest of some ordered values, or their sum, into an atom."""
    if not node.kinked or node.size == 0 or not node.is_real:
        return None
    if node.op in ("reduce_sum", "reduce_max", "reduce_min"):
        return _reduction(graph, node)
    ranked = graph.notes.get(("ranked", node.inputs[0]))
    if node.op == "part":
        ranked = _origin(graph, node)
    elif ranked is None:
        return None
    elif node.op == "neg":
        ranked = ranked.negated(graph)
    elif node.op in REARRANGING and sum(map(is_float, node.inputs)) == 1:
        places = rearranged(node, [ranked.places + 1])
        known = places is not None and places.min() > 0
        ranked = dataclasses.replace(ranked, places=places - 1) if known else None  # pyright: ignore
    else:
        return None
    if ranked is None:
        return None
    ranks = ranked.places % ranked.length
    alone = bool(np.all(ranks == 0) or np.all(ranks == ranked.length - 1))
    result = (alone and _extreme(graph, ranked, (), "reduce_sum", node)) or node
    if result is node and ranked.kind == "entries":
        node.op, node.broken = "ranked", ranked.source.broken
    graph.notes["ranked", result] = ranked
    return result
