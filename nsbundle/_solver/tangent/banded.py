"""Solves with a banded positive definite matrix, which is recovered from a few products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from ..._atoms.pieces import Band
from ..._runtime.arrays import Vector, epsilon, replace

Rows = Float[Array, "rows n"]
Diagonals = Float[Array, "offsets n"]
"""Row k holds the entries (i + offsets[k], i), and zeros where those are outside the matrix."""

LEAST_BLOCK = 16
"""Below this size the calls to factorise the blocks cost more than their arithmetic."""

RIDGE = 32
"""The rounding units that are added to the diagonal, so that the matrix stays definite."""


def _diagonals(
    times: Callable[[Vector], Vector], offsets: tuple[int, ...], like: Vector
) -> Diagonals:
    """The diagonals of the matrix that `times` multiplies by, found by colouring its columns.

    Columns whose numbers agree modulo `colours` share no row, so one product gives them all.
    """
    signed = np.union1d(offsets, np.negative(offsets))
    colours = next(
        c for c in range(len(signed), 2 * offsets[-1] + 2) if len(set(signed % c)) == len(signed)
    )
    n = len(like)
    seeds = jnp.arange(n)[None] % colours == jnp.arange(colours)[:, None]
    products = jax.vmap(times)(seeds.astype(like.dtype))
    padded = jnp.pad(products, ((0, 0), (0, offsets[-1])))

    def diagonal(offset: Array | int) -> Vector:
        return jnp.sum(jnp.where(seeds, lax.dynamic_slice_in_dim(padded, offset, n, 1), 0), axis=0)

    if len(offsets) < LEAST_BLOCK:  # A loop runs slower, but hundreds of sums compile slower.
        return jnp.stack(list(map(diagonal, offsets)))
    return lax.map(diagonal, np.array(offsets, np.int32))


def _tridiagonal(diagonals: Diagonals) -> Callable[[Rows], Rows]:
    main, upper = diagonals
    lower = jnp.concatenate([jnp.zeros(1, main.dtype), upper[:-1]])
    return lambda rows: lax.linalg.tridiagonal_solve(lower, main, upper, rows.T).T


def _block_tridiagonal(diagonals: Diagonals, offsets: tuple[int, ...]) -> Callable[[Rows], Rows]:
    n, size = diagonals.shape[1], max(offsets[-1], LEAST_BLOCK)
    blocks = -(-n // size)
    padded = jnp.pad(diagonals, ((0, 1), (0, blocks * size - n))).at[0, n:].set(1)
    # Each block of columns, from the diagonal down to the end of the block below.
    lookup = np.full(3 * size, len(offsets))
    lookup[list(offsets)] = range(len(offsets))
    which = lookup[np.arange(2 * size)[:, None] - np.arange(size)[None]]
    columns = padded.reshape(-1, blocks, size).transpose(1, 0, 2)[:, which, np.arange(size)[None]]
    identity = jnp.eye(size, dtype=diagonals.dtype)

    def factorise(above: Array, column: Array) -> tuple[Array, tuple[Array, Array]]:
        factor = lax.linalg.cholesky(column[:size] - above @ above.T, symmetrize_input=False)
        inverse = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        below = column[size:] @ inverse.T
        return below, (inverse, below)

    _, factors = lax.scan(factorise, 0 * identity, columns)

    def forward(carried: Array, block: tuple) -> tuple[Array, Array]:
        (inverse, below), side = block
        solved = (side - carried) @ inverse.T
        return solved @ below.T, solved

    def backward(after: Array, block: tuple) -> tuple[Array, Array]:
        (inverse, below), side = block
        solved = (side - after @ below) @ inverse
        return solved, solved

    def solve(rows: Rows) -> Rows:
        sides = jnp.pad(rows, ((0, 0), (0, blocks * size - n)))
        sides = sides.reshape(len(rows), blocks, size).transpose(1, 0, 2)
        _, sides = lax.scan(forward, jnp.zeros_like(sides[0]), (factors, sides))
        _, sides = lax.scan(backward, jnp.zeros_like(sides[0]), (factors, sides), reverse=True)
        return sides.transpose(1, 0, 2).reshape(len(rows), -1)[:, :n]

    return solve


def _bordered(
    times: Callable[[Vector], Vector], shift: Vector, band: Band, may_fail: bool
) -> Callable[[Rows], Rows]:
    """`banded_solver` for a band with a border of dense rows and columns, by a Schur complement."""
    border = np.array(band.border)
    axes = (border[:, None] == jnp.arange(len(shift))[None]).astype(shift.dtype)
    rest = 1 - jnp.sum(axes, axis=0)
    solve = banded_solver(
        lambda v: rest * times(rest * v), shift, replace(band, border=()), may_fail
    )
    columns = jax.vmap(times)(axes) + axes * shift[None]
    corner, columns = columns[:, border], columns * rest[None]
    pulled = solve(columns)
    corner += jnp.diag(RIDGE * epsilon(shift) * jnp.diagonal(corner)) - pulled @ columns.T
    factor = lax.linalg.cholesky(corner), True

    def solve_all(rows: Rows) -> Rows:
        inside = solve(rows * rest[None])
        outside = cho_solve(factor, (rows[:, border] - inside @ columns.T).T).T
        return inside + outside @ (axes - pulled)

    return solve_all


def banded_solver(
    times: Callable[[Vector], Vector], shift: Vector, band: Band, may_fail: bool = False
) -> Callable[[Rows], Rows]:
    """Solves with diag(shift) plus the symmetric matrix that `times` multiplies by.

    If the sum `may_fail` to be definite, a method is chosen that gives NaN when it is not.
    """
    if band.border:
        return _bordered(times, shift, band, may_fail)
    order = band.order
    if order is not None:
        back = np.argsort(order)
        own = replace(band, order=None)
        solve = banded_solver(lambda v: times(v[back])[order], shift[order], own, may_fail)
        return lambda rows: solve(rows[:, order])[:, back]
    diagonals = _diagonals(times, band.offsets, shift)
    main = (diagonals[0] + shift) * (1 + RIDGE * epsilon(shift))
    if band.offsets == (0,):
        return lambda rows: rows / jnp.where(may_fail & (main < 0), jnp.nan, main)[None]
    diagonals = jnp.concatenate([main[None], diagonals[1:]])
    if band.offsets == (0, 1) and not may_fail:
        return _tridiagonal(diagonals)
    return _block_tridiagonal(diagonals, band.offsets)
