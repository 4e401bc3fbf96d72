"""Which variables each argument of an atom depends on, and the band that follows from it.

The band only shapes a preconditioner, so nothing here can make a result wrong.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._atoms.pieces import NARROW, Band
from .graph import Node, ancestry, known_value
from .indices import Labels, grouped, rearranged
from .primitives import ELEMENTWISE, LINEAR, REARRANGING, is_float

Pattern: TypeAlias = Any
"""A sparse matrix with a row for each entry of a node, and a column for each variable."""

CROWDED = 40
"""With more entries than this for each row and column, a pattern counts as dense."""

FULL_ROWS = 16
"""So many crowded rows of a wide term are left out of the band, to conjugate gradients."""

WIDEST, MOST_ENTRIES = 400, 20_000_000
"""Limits on the half-width of a band, and on its entries."""

MOST_BORDER = 64
"""So many variables may meet more others than a band is wide."""


def is_affine(root: Node) -> bool:
    """Whether the form of a node shows that it is affine in x."""

    def keeps(node: Node) -> bool:
        varying = [item.varies for item in node.inputs]
        if any(item.varies and not is_float(item) for item in node.inputs):
            return False
        if node.op in ("mul", "dot_general", "conv_general_dilated", "div"):
            return varying == [True, False] or (varying == [False, True] and node.op != "div")
        return node.op in LINEAR or node.op == "select_n"

    return all(keeps(node) for node in ancestry([root]) if node.varies)


def _labels(node: Node) -> Labels:
    return np.arange(node.size).reshape(node.shape)


def _combined(groups: Labels, pattern: Pattern) -> Pattern | None:
    """A row for each row of `groups`: the union of the rows of `pattern` that it lists."""
    if np.diff(pattern.indptr)[groups].sum() > CROWDED * (groups.size + pattern.shape[1]):
        return None
    starts = np.arange(len(groups) + 1) * groups.shape[1]
    picks = (np.ones(groups.size, bool), groups.ravel(), starts)
    return sparse.csr_array(picks, shape=(len(groups), pattern.shape[0])) @ pattern


def _pattern(node: Node, inputs: list[Pattern], n: int) -> Pattern | None:
    data = [(i, pattern) for i, pattern in zip(node.inputs, inputs, strict=True) if is_float(i)]
    if node.op in ELEMENTWISE or node.op in ("abs", "max", "min"):
        union = sparse.csr_array((node.size, n), dtype=bool)
        for item, pattern in data:
            if item.varies and item.size != node.size:
                places = np.broadcast_to(_labels(item), node.shape).reshape(-1, 1)
                if (pattern := _combined(places, pattern)) is None:
                    return None
            union = union + pattern if item.varies else union
        return union
    if node.op in REARRANGING:
        starts = np.cumsum([1] + [item.size for item, _ in data])
        places = rearranged(node, [_labels(i) + s for (i, _), s in zip(data, starts, strict=False)])
        rows = sparse.csr_array(
            sparse.vstack([sparse.csr_array((1, n), dtype=bool), *(p for _, p in data)])
        )
        return None if places is None else _combined(places.reshape(-1, 1), rows)
    if node.op in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
        return _combined(grouped(_labels(node.inputs[0]), node.params["axes"]), inputs[0])
    if node.op == "atom":
        return _combined(_labels(node.inputs[0]).reshape(-1, node.size).T, inputs[0])
    if node.op == "dot_general" and [len(item.shape) for item in node.inputs] == [2, 1]:
        usual = tuple(map(tuple, node.params["dimension_numbers"][0])) == ((1,), (0,))
        matrix = known_value(node.inputs[0]) if usual else None
        if matrix is not None and np.count_nonzero(matrix) <= CROWDED * len(matrix) / 4:
            return sparse.csr_array(matrix != 0) @ inputs[1]
        if usual and not node.inputs[0].varies and node.inputs[1].size < CROWDED and n > WIDEST:
            return sparse.csr_array(np.ones(node.inputs[0].shape, bool)) @ inputs[1]
    return None


def patterns(roots: list[Node], x: Node) -> list[Pattern | None]:
    """The pattern of each root, or None where it is dense or unknown."""
    n = x.size
    found: dict[Node, Pattern | None] = {x: sparse.csr_array(sparse.identity(n).astype(bool))}
    for node in ancestry(roots):
        if (
            not node.varies
            or node.op == "stop_gradient"
            or not (is_float(node) or node.dtype is None)
        ):
            found[node] = sparse.csr_array((node.size, n), dtype=bool)
        elif node is not x:
            inputs = [pattern for item in node.inputs if (pattern := found[item]) is not None]
            found[node] = _pattern(node, inputs, n) if len(inputs) == len(node.inputs) else None
    return [found[root] for root in roots]


def _coupling(pattern: Pattern, shape: tuple[int, ...]) -> tuple[Pattern, np.ndarray] | None:
    """The variables that a block couples in Newton's equation, and the entries that count."""
    if pattern is None:
        return None
    members = np.ones(pattern.shape[0], bool)
    if pattern.shape[0] <= NARROW * shape[-1]:
        pattern = _combined(np.arange(pattern.shape[0]).reshape(-1, shape[-1]).T, pattern)
        if pattern is None or np.diff(pattern.indptr).max() > 2 * CROWDED:
            return None
    else:
        members = np.diff(pattern.indptr) <= CROWDED
        if np.count_nonzero(~members) > FULL_ROWS:
            return None
        pattern = pattern[np.flatnonzero(members)]
    return sparse.csr_array(pattern.T @ pattern), members.reshape(shape)


def _offsets(coupling: Pattern, order: np.ndarray) -> np.ndarray:
    places, entries = np.argsort(order), coupling.tocoo()
    return np.unique(np.append(np.abs(places[entries.row] - places[entries.col]), 0))


def band_of(found: list[Pattern | None], shapes: list[tuple[int, ...]], n: int) -> Band:
    """The band of the blocks that are sparse. If it is too wide, of those that are diagonal."""
    couplings = [_coupling(pattern, shape) for pattern, shape in zip(found, shapes, strict=True)]
    whole, own = sparse.csr_array((n, n), dtype=bool), np.arange(n)
    for coupling in filter(None, couplings):
        whole = whole + coupling[0]
    hubs = np.diff(whole.indptr) > WIDEST
    border = tuple(map(int, np.flatnonzero(hubs))) if hubs.sum() <= MOST_BORDER else ()
    if border:
        rest = sparse.csr_array(sparse.diags((~hubs).astype(float)).astype(bool))
        whole = sparse.csr_array(rest @ whole @ rest)
        whole.eliminate_zeros()
    order, offsets = None, _offsets(whole, own)
    if offsets[-1] > 1:
        better = reverse_cuthill_mckee(sparse.csr_matrix(whole), symmetric_mode=True)
        if 1.5 * (narrower := _offsets(whole, better))[-1] < offsets[-1]:
            order, offsets = better, narrower
    if offsets[-1] > min(WIDEST, MOST_ENTRIES // n):
        couplings = [c if c and _offsets(c[0], own)[-1] == 0 else None for c in couplings]
        order, offsets, border = None, offsets[:1], ()
    members = tuple(coupling and coupling[1] for coupling in couplings)
    return Band(order=order, offsets=tuple(map(int, offsets)), members=members, border=border)
