"""Newton's equation for the tangent program, in the dimension of the variables.

Its matrix is Q + τI + Σ Jᵀ W J. J is the Jacobian of a group's arguments, and the *stiffness* W
says how fast the group's multipliers change with them. With few variables the matrix is factorised.
With many, conjugate gradients are used, preconditioned by the band of the sparse groups together
with the rows of the dense ones (by Woodbury's formula).
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array

from ..._atoms.interface import Block, Face
from ..._atoms.pieces import Band
from ..._runtime.arrays import Matrix, Scalar, Vector, count, epsilon, ratio, tiny
from .banded import RIDGE, Rows, banded_solver
from .program import Program
from .terms import Jacobian, Terms

CG_STEPS, CG_REDUCTION = 500, 1e-10
"""Conjugate gradients stop at this many steps, or at this reduction of the squared residual."""

MOST_FACTORISED, BATCH = 6000, 500_000
"""The most variables for which the matrix is assembled from products, and about the most entries of
arguments in one batch of those products."""

Solve = Callable[[Vector], Vector]


@dataclasses.dataclass(frozen=True)
class Stiffness:
    """W for one group: symmetric and positive semidefinite.

    Attributes:
        root: The product with a matrix R for which RᵀR = W.
        diagonal: A diagonal matrix that differs from W little, or only in a few directions.
    """

    times: Callable[[Block], Block]
    root: Callable[[Block], Block]
    diagonal: Block

    @classmethod
    def of(cls, face: Face, rate: Block | Scalar | float) -> "Stiffness":
        """For multipliers that move along a `face` at this `rate`."""
        return cls(
            lambda v: rate * face.times(v, lambda d: d),
            lambda v: jnp.sqrt(rate) * face.times(v, jnp.sqrt),
            rate * face.diagonal,
        )


def is_factorised(program: Program) -> bool:
    """Whether the whole matrix is factorised: if it is small, or sparse but with no narrow band."""
    terms = program.terms
    loose = any(group.banded is None and group.jacobian is None for group in terms.groups)
    fits = terms.band is not None and terms.band.is_sparse and len(terms.slope) <= MOST_FACTORISED
    return program.quadratic.matrix is not None or (loose and fits)


def _matrix(program: Program, stiffnesses: Sequence[Stiffness]) -> Matrix:
    terms, matrix = program.terms, program.quadratic.matrix
    if matrix is not None and program.nesting is None:
        for group, stiffness in zip(terms.groups, stiffnesses, strict=True):
            assert group.jacobian is not None
            axes = list(range(group.arguments.ndim))
            matrix += jnp.tensordot(
                group.jacobian, _by_column(stiffness.times, group.jacobian), (axes, axes)
            )
        return matrix

    def column(place: Array) -> Vector:
        axis = (jnp.arange(n, dtype=place.dtype) == place).astype(terms.slope.dtype)
        return _stiff_part(terms, stiffnesses, axis) + (
            program.quadratic.times(axis) if matrix is None else 0
        )

    n, entries = len(terms.slope), sum(group.arguments.size for group in terms.groups)
    batches = -(-n * entries // BATCH)
    if matrix is not None and terms.band is not None and terms.band.is_sparse and batches > 1:
        # Small products with large results, as in a network, are fastest while those fit a cache.
        return matrix + lax.map(column, jnp.arange(n, dtype=jnp.int32))
    places = jnp.arange(-(-n // batches) * batches, dtype=jnp.int32).reshape(batches, -1)
    columns = lax.map(jax.vmap(column), places).reshape(-1, n)[:n]
    return columns if matrix is None else matrix + columns


def factorised(program: Program, stiffnesses: Sequence[Stiffness], shift: Scalar | float) -> Solve:
    """Solves with the matrix plus `shift` times the identity. NaN if that is not definite."""
    if not is_factorised(program):
        approximately = preconditioner(program, stiffnesses, shift)
        if program.quadratic.is_banded and all(group.is_banded for group in program.terms.groups):
            return approximately
        return conjugate_gradients(program, stiffnesses, shift, approximately)
    matrix = _matrix(program, stiffnesses)
    ridge = RIDGE * epsilon(matrix) * jnp.diagonal(matrix) + shift + tiny(matrix)
    factor = lax.linalg.cholesky(matrix + jnp.diag(ridge), symmetrize_input=False)
    return lambda side: jsl.cho_solve((factor, True), side)


def _stiff_part(terms: Terms, stiffnesses: Sequence[Stiffness], v: Vector) -> Vector:
    pairs = zip(stiffnesses, terms.apply(v), strict=True)
    return terms.transpose([stiffness.times(image) for stiffness, image in pairs])


def _by_column(fn: Callable[[Block], Block], jacobian: Jacobian) -> Jacobian:
    return jax.vmap(fn, in_axes=-1, out_axes=-1)(jacobian)


def preconditioner(
    program: Program, stiffnesses: Sequence[Stiffness], shift: Scalar | float
) -> Solve:
    """An approximate solver, which uses only the band and the dense rows of the matrix."""
    terms, quadratic = program.terms, program.quadratic
    pairs = list(zip(terms.groups, stiffnesses, strict=True))

    def banded(v: Vector) -> Vector:
        blocks = []
        for (group, stiffness), image in zip(pairs, terms.apply(v), strict=True):
            if group.banded is None:
                blocks.append(None)
            elif not group.is_narrow:
                blocks.append(jnp.where(group.banded, stiffness.diagonal * image, 0))
            else:
                blocks.append(stiffness.times(image))
        return terms.transpose(blocks) + (quadratic.banded(v) if quadratic.banded else 0)

    dense = [
        _by_column(stiffness.root, group.jacobian).reshape(group.arguments.size, -1)
        for group, stiffness in pairs
        if group.banded is None and group.jacobian is not None
    ]
    dense += [] if quadratic.rows is None else [quadratic.rows]
    assert quadratic.diagonal is not None
    diagonal, band = quadratic.diagonal + shift, terms.band or Band(None, (0,), ())
    if not dense:
        solve = banded_solver(banded, diagonal, band, quadratic.deficit is not None)
        return lambda side: solve(side[None])[0]
    rows: Rows = jnp.concatenate(dense)
    # Woodbury's formula loses as many digits as the rows are stiffer than the band.
    solve = banded_solver(banded, diagonal + epsilon(rows) ** 0.6 * jnp.sum(rows**2, 0), band)
    solved = solve(rows)
    factor = lax.linalg.cholesky(jnp.eye(len(rows), dtype=rows.dtype) + rows @ solved.T), True
    return lambda side: solve(side[None])[0] - jsl.cho_solve(factor, solved @ side) @ solved


def conjugate_gradients(
    program: Program, stiffnesses: Sequence[Stiffness], shift: Scalar | float, approximately: Solve
) -> Solve:
    """A solver by conjugate gradients, with `approximately` as the preconditioner."""
    terms = program.terms

    def times(v: Vector) -> Vector:
        return program.quadratic.times(v) + shift * v + _stiff_part(terms, stiffnesses, v)

    def solve(side: Vector) -> Vector:
        def iterate(carry: tuple) -> tuple:
            solution, residual, direction, last, first, steps, _ = carry
            scaled = approximately(residual)
            size = residual @ scaled
            first, direction = jnp.where(steps == 0, size, first), scaled + size / last * direction
            image = times(direction)
            curvature = direction @ image
            length = jnp.where(curvature < 0, jnp.nan, ratio(size, curvature))
            residual -= length * image
            # Testing the plain residual saves applying an exact preconditioner a second time.
            going = residual @ residual > CG_REDUCTION**2 * (side @ side)
            going &= (size > CG_REDUCTION * first) & (steps < CG_STEPS)
            return solution + length * direction, residual, direction, size, first, steps + 1, going

        zeros, one = jnp.zeros_like(side), jnp.ones((), side.dtype)
        start = zeros, side, zeros, one, one, count(), jnp.array(True)
        return lax.while_loop(lambda carry: carry[-1], iterate, start)[0]

    return solve
