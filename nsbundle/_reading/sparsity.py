"""Sparsity patterns of the atoms' arguments, and the band of Newton's equation that follows.

The band only shapes a preconditioner, so nothing here can make a result wrong.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._atoms.pieces import NARROW, Band
from .indices import Labels, grouped, rearranged
from .known import known_value
from .node import Node, ancestry
from .primitives import ELEMENTWISE, KINKS, LINEAR, REARRANGING, SPARSE_PRODUCTS, is_float

Pattern: TypeAlias = Any
"""A sparse matrix with a row for each entry of a node, and a column for each variable."""

CROWDED = 40
"""A pattern is crowded, and counts as dense, with more entries than this per row and column."""

SPARSE = 8
"""A Jacobian counts as sparse if a product with it takes this many times fewer operations than it
has entries. A band must be this many times narrower than its matrix."""

FULL_ROWS = 16
"""Up to this many crowded rows of a block of wide terms are left out of the band, for conjugate
gradients to deal with. With more, the block counts as dense."""

WIDEST, MOST_ENTRIES = 400, 20_000_000
"""Limits on the half-width of a band, and on its entries."""

MOST_BORDER = 64
"""The most variables in the border, which has those coupled to more than `WIDEST` others."""


def _is_crowded(entries: int, rows: int, columns: int) -> bool:
    return entries > CROWDED * (rows + columns)


def _product(picks: Pattern, pattern: Pattern) -> Pattern | None:
    """A row for each row of `picks`: the union of the rows of `pattern` that it marks."""
    entries = np.sum(pattern.indptr[1:][picks.indices] - pattern.indptr[picks.indices])
    return None if _is_crowded(entries, picks.nnz, pattern.shape[1]) else picks @ pattern


def _combined(groups: Labels, pattern: Pattern) -> Pattern | None:
    """Like `_product`, for the rows that each row of `groups` lists. Negative labels are gaps."""
    listed = groups >= 0
    starts = np.append(0, np.cumsum(listed.sum(axis=1)))
    kind = pattern.indptr.dtype  # With another index dtype, SciPy would copy the whole pattern.
    picks = (np.ones(starts[-1], bool), groups[listed].astype(kind), starts.astype(kind))
    return _product(sparse.csr_array(picks, shape=(len(groups), pattern.shape[0])), pattern)


def _scattered(node: Node, inputs: list[Pattern]) -> Pattern | None:
    """The pattern of an array to which updates are added, as in `segment_sum`."""
    _, places, updates = node.inputs
    if (indices := known_value(places)) is None:
        return None

    def add(updates: Array) -> Array:
        return node.fn(jnp.zeros(node.shape, node.dtype), indices, updates)

    # The transpose gathers, so it tells where each update goes. Labels are exact up to 2²⁴.
    if node.size >= 2**24 or not node.is_real:
        return None
    with jax.core.eval_context():
        labels = jnp.arange(1, node.size + 1).astype(node.dtype).reshape(node.shape)
        [goals] = jax.linear_transpose(add, jax.ShapeDtypeStruct(updates.shape, node.dtype))(labels)
    goals = np.asarray(goals).astype(np.int64).ravel() - 1
    [used] = np.nonzero(goals >= 0)
    picks = sparse.csr_array(
        (np.ones(len(used), bool), (goals[used], used)), (node.size, updates.size)
    )
    added = _product(picks, inputs[2])
    return None if added is None else added + inputs[0]


def _picks(node: Node) -> Pattern | None:
    """For a product with a sparse matrix, the dense operand's entries that each result uses."""
    (data, *indices, dense), params = node.inputs, node.params
    if "dimension_numbers" not in params or data.varies or len(data.shape) != 1:
        return None
    ((left, right), batch), shape = params["dimension_numbers"], params["lhs_spinfo"].shape
    indices = [known_value(item) for item in indices]
    if any(item is None for item in indices) or len(shape) != 2 or len(left) != 1 or any(batch):
        return None
    if len(indices) == 1:
        entries = indices[0].T  # pyright: ignore
    else:
        rows = np.repeat(np.arange(shape[0]), np.diff(indices[1]))  # pyright: ignore
        entries = np.stack([rows, indices[0][: len(rows)]])  # pyright: ignore
    entries = entries[:, np.all(entries < np.array(shape)[:, None], axis=0)]  # The rest is padding.
    matrix = sparse.csr_array((np.ones(entries.shape[1], bool), tuple(entries)), shape)
    columns = grouped(np.arange(dense.size).reshape(dense.shape), right)
    each = sparse.kron(matrix if left[0] else matrix.T, sparse.eye_array(len(columns), dtype=bool))
    return sparse.csr_array(sparse.csr_array(each)[:, np.argsort(columns.T.ravel())], dtype=bool)


def _dot_pattern(
    node: Node, inputs: list[Pattern], n: int, labels: Callable[[Node], Labels]
) -> Pattern | None:
    """The pattern of a `dot_general`. Known zeros in one operand mask entries of the other."""
    (summed, batch), rows = node.params["dimension_numbers"], []
    for item, along, first in zip(node.inputs, summed, batch, strict=True):
        free = [axis for axis in range(len(item.shape)) if axis not in (*along, *first)]
        sizes = (math.prod(item.shape[axis] for axis in axes) for axes in (first, free, along))
        rows.append(labels(item).transpose(*first, *free, *along).reshape(*sizes))
    union = sparse.csr_array((node.size, n), dtype=bool)
    for side in (0, 1):
        if not node.inputs[side].varies:
            continue
        other, own = rows[1 - side], rows[side]
        known = known_value(node.inputs[1 - side])
        taken = None if known is None else (known != 0).ravel()[other]
        # Zeros in a mostly nonzero array may change with the data, so they are not used.
        if taken is None or 2 * np.count_nonzero(taken) > taken.size:
            taken = np.broadcast_to(True, other.shape)
        entries = np.count_nonzero(taken) * own.shape[1]
        is_short = entries <= CROWDED * node.size * (1 if n > WIDEST else 1 / 4)
        if not is_short and other.shape[1] > 1 or entries > MOST_ENTRIES:
            return None
        layer, line, along = (index[:, None] for index in np.nonzero(taken))
        lines = line, np.arange(own.shape[1])[None]
        left, right = lines if side else lines[::-1]
        goals = (layer * rows[0].shape[1] + left) * rows[1].shape[1] + right
        places = goals.ravel(), own[layer, lines[1], along].ravel()
        picks = sparse.csr_array((np.ones(entries, bool), places), (node.size, own.size))
        if (pattern := _product(picks, inputs[side])) is None:
            return None
        union = union + pattern
    return union


def _pattern(node: Node, inputs: list[Pattern], n: int, numbers: Labels) -> Pattern | None:
    """The pattern of `node`, from those of its `inputs`. None if it is dense or unknown.

    `numbers` is a shared `arange`, so that labelling a large array for a small slice is cheap.
    """

    def labels(item: Node, start: int = 0) -> Labels:
        return numbers[start : start + item.size].reshape(item.shape)

    data = [(i, pattern) for i, pattern in zip(node.inputs, inputs, strict=True) if is_float(i)]
    if node.op in ELEMENTWISE or node.op in ("abs", "max", "min", "veil", "tangent"):
        union = sparse.csr_array((node.size, n), dtype=bool)
        for item, pattern in data:
            if item.varies and item.size != node.size:
                places = np.broadcast_to(labels(item), node.shape).reshape(-1, 1)
                if (pattern := _combined(places, pattern)) is None:
                    return None
            union = union + pattern if item.varies else union
        return None if _is_crowded(union.nnz, node.size, n) else union
    if node.op in REARRANGING:
        starts = np.cumsum([1] + [item.size for item, _ in data])
        places = rearranged(node, [labels(i, s) for (i, _), s in zip(data, starts, strict=False)])
        rows = sparse.csr_array(sparse.vstack([p for _, p in data])) if data[1:] else data[0][1]
        return None if places is None else _combined(places.reshape(-1, 1) - 1, rows)
    if node.op in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
        return _combined(grouped(labels(node.inputs[0]), node.params["axes"]), inputs[0])
    if node.op == "atom":
        return _combined(labels(node.inputs[0]).reshape(-1, node.size).T, inputs[0])
    if node.op in ("scatter-add", "scatter_add"):
        return _scattered(node, inputs)
    if node.op in SPARSE_PRODUCTS:
        picks = _picks(node)
        return None if picks is None else _product(picks, inputs[-1])
    if node.op == "dot_general":
        return _dot_pattern(node, inputs, n, labels)
    return None


def _has_no_slope(node: Node) -> bool:
    return not node.varies or not node.is_data or node.op in ("stop_gradient", "steady")


def patterns(roots: list[Node], x: Node) -> list[Pattern | None]:
    """The pattern of each root, or None where it is dense or unknown."""
    n, nodes = x.size, ancestry(roots, _has_no_slope)
    most = max((node.size + sum(item.size for item in node.inputs) for node in nodes), default=0)
    numbers = np.arange(most + 1)
    found: dict[Node, Pattern | None] = {x: sparse.csr_array(sparse.identity(n).astype(bool))}
    last_user = {item: node for node in nodes for item in node.inputs} | dict.fromkeys(roots)

    def of(node: Node) -> Pattern | None:
        return sparse.csr_array((node.size, n), dtype=bool) if _has_no_slope(node) else found[node]

    for node in nodes:
        if node is not x:
            inputs = [pattern for item in node.inputs if (pattern := of(item)) is not None]
            known = len(inputs) == len(node.inputs)
            found[node] = _pattern(node, inputs, n, numbers) if known else None
            for item in node.inputs:
                if last_user[item] is node:
                    found.pop(item, None)
    return [of(root) for root in roots]


def crowding_of_rows(pattern: Pattern | None, shape: tuple[int, ...]) -> Labels:
    """For each term of a block: 0 if its entries have at most one variable, 1 if few, else 2."""
    if pattern is None:
        return np.full(shape[-1], 2)
    longest = np.diff(pattern.indptr).reshape(-1, shape[-1]).max(axis=0)
    return np.digitize(longest, [2, 2 * CROWDED + 1])


def _coupling(pattern: Pattern, shape: tuple[int, ...]) -> tuple[Pattern, np.ndarray] | None:
    """The variables that a block couples in Newton's equation, and its `Band.members`."""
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


def _band(found: list[Pattern | None], shapes: list[tuple[int, ...]], n: int) -> Band:
    """The band of the sparse blocks. If that is too wide, the band of the diagonal blocks alone."""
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
    if offsets[-1] > min(WIDEST, MOST_ENTRIES // n, n // SPARSE):
        couplings = [c if c and _offsets(c[0], own)[-1] == 0 else None for c in couplings]
        order, offsets, border = None, offsets[:1], ()
    members = tuple(coupling and coupling[1] for coupling in couplings)
    return Band(order=order, offsets=tuple(map(int, offsets)), members=members, border=border)


def band_of(
    found: list[Pattern | None], shapes: list[tuple[int, ...]], bends: Sequence[int], n: int
) -> Band:
    """The band of blocks with these `shapes`. It includes the Hessian if that forces no block out.

    `found` has the patterns of the blocks, and then those of the nodes that add to the Hessian.
    `bends` has the sizes of those nodes.
    """
    band = _band(found[: len(shapes)], shapes, n)
    if not bends or any(pattern is None for pattern in found[len(shapes) :]):
        return band
    wider = _band(found, shapes + [(size,) for size in bends], n)
    held = [members is not None for members in wider.members]
    if held != [members is not None for members in band.members] + [True] * len(bends):
        return band
    return dataclasses.replace(wider, members=wider.members[: len(shapes)], has_hessian=True)


def _work(node: Node) -> float:
    """About how many operations a product with the derivative of `node` takes; inf if unknown."""
    if node.op == "dot_general":
        (summed, _), _ = node.params["dimension_numbers"]
        return node.size * math.prod(node.inputs[0].shape[axis] for axis in summed)
    if node.op in SPARSE_PRODUCTS:
        return node.inputs[0].size * math.prod(node.shape[1:])
    known = node.op in ELEMENTWISE | LINEAR | KINKS | {"steady"} and node.dtype is not None
    return node.size if known else math.inf


def band_for(blocks: list[Node], bends: Sequence[Node], x: Node) -> Band:
    """Like `band_of`, but from the nodes of the blocks and the bends. It also sets `is_sparse`."""
    shapes, sizes = [block.shape for block in blocks], [bend.size for bend in bends]
    band = band_of(patterns([*blocks, *bends], x), shapes, sizes, x.size)
    work = sum(map(_work, ancestry(blocks, _has_no_slope)))
    return dataclasses.replace(band, is_sparse=SPARSE * work < x.size * sum(b.size for b in blocks))
