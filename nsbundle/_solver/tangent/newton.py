"""Newton's equation on a face of the dual set, in the dimension of the variables.

Its matrix is Q + τI, plus a multiple of Jᵀ D J for each group of atoms, where D is the derivative
of their projection, plus a multiple of the identity on the variables held at a bound. With few
variables it is factorised. With many, conjugate gradients solve it, and are preconditioned by the
band of the sparse groups together with the rows of the dense ones that are on the face.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._atoms.interface import Block, Face, across
from ..._atoms.pieces import NARROW
from ..._runtime.arrays import Count, Scalar, Vector, count, epsilon, ratio, scalar
from ..._runtime.sharding import may_be_sharded
from ..curvature.quasi_newton import DENSE_LIMIT
from .banded import Rows, banded_solver
from .program import Program
from .terms import Group, Jacobian, Terms

DIRECT_VARIABLES, DIRECT_IF_DENSE, DIRECT_IF_TALL = DENSE_LIMIT, 500, 2500
"""The equation is factorised up to so many variables: always; unless it is banded; and if the
dense rows are more than three times as many."""

MOST_ENTRIES = 50_000_000
"""Dense Jacobians are formed only up to so many entries."""

CHUNK = 128
"""Rows on the face are gathered so many at a time; most rows are usually off it."""

CG_STEPS = 1000
CG_REDUCTION = 1e-6
"""Conjugate gradients stop at this many steps, or at this reduction of the squared residual."""


@dataclasses.dataclass(frozen=True)
class Faces:
    """Where a projected step ends: each group's face, and the bounds held, with their factors."""

    groups: tuple[Face, ...]
    stiffnesses: tuple[Scalar, ...]
    held: Vector


Solver = Callable[[Faces, Vector], tuple[Vector, Count]]


def is_formed(entries: int, n: int) -> bool:
    """Whether a dense Jacobian of this size is formed."""
    return entries * n <= MOST_ENTRIES


def _dense(terms: Terms) -> list[int]:
    return [index for index, group in enumerate(terms.groups) if group.banded is None]


def direct_limit(dense_rows: int, n: int) -> int:
    """The most variables for which the equation is factorised."""
    if dense_rows > 3 * n:
        return DIRECT_IF_TALL
    return DIRECT_IF_DENSE if dense_rows else DIRECT_VARIABLES


def is_direct(terms: Terms) -> bool:
    """Whether the equation is factorised."""
    n, sizes = len(terms.slope), [group.arguments.size for group in terms.groups]
    rows = sum(sizes[index] for index in _dense(terms))
    return n <= direct_limit(rows, n) and is_formed(sum(sizes), n)


def may_soften(terms: Terms) -> list[bool]:
    """For each group, whether the equation is still solved well with all its rows on the face."""
    return [group.banded is not None or is_direct(terms) for group in terms.groups]


def newton_solver(terms: Terms, program: Program) -> Solver:
    """A function from a face and a right-hand side to the solution and the products it took."""
    dense = _dense(terms)
    if is_direct(terms):
        return _direct(terms, program, dense)
    rows = sum(terms.groups[index].arguments.size for index in dense)
    sharded = any(may_be_sharded(terms.groups[index].arguments) for index in dense)
    formed = is_formed(rows, len(terms.slope)) and not sharded  # Listing rows would gather them.
    return _iterative(terms, program, dense if formed else [])


def _live(group: Group, block: Block) -> Block:
    return jnp.where(across(group.weights > 0, block), block, 0)


def _sparse_part(terms: Terms, faces: Faces, chosen: list[int], v: Vector, banded: bool) -> Vector:
    """Σ Jᵀ D J v over some groups; if `banded`, with the diagonal for D in wide terms."""
    images = []
    for index, (group, image) in enumerate(zip(terms.groups, terms.apply(v), strict=True)):
        face = faces.groups[index]
        if index not in chosen:
            images.append(None)
            continue
        if banded and image.size > NARROW * len(group.weights):
            image = jnp.where(group.banded, face.diagonal * image, 0)  # pyright: ignore
        else:
            image = face.times(image, lambda d: d)
        images.append(faces.stiffnesses[index] * _live(group, image))
    return terms.transpose(tuple(images))


def _face_rows(
    group: Group, face: Face, stiffness: Scalar, jacobian: Jacobian
) -> tuple[Jacobian, Bool[Array, "*block"]]:
    """Rows whose Gram matrix is the group's part of the matrix, and which of them are not zero."""
    rows = jax.vmap(lambda v: face.times(v, jnp.sqrt), in_axes=-1, out_axes=-1)(jacobian)
    return jnp.sqrt(stiffness) * rows, _live(group, face.diagonal) > 0


def _listed(rows: Jacobian, used: Bool[Array, "*block"]) -> tuple[Rows, Bool[Array, " rows"]]:
    return rows.reshape(used.size, -1), used.ravel()


def _fold(add: Callable, carry: Any, rows: Rows, used: Bool[Array, " rows"], most: int) -> Any:
    """`add(carry, chunk)` over at most `most` of the rows that are `used`, padded with zeros."""
    size = min(CHUNK, len(rows))
    total = jnp.minimum(jnp.sum(count(used), dtype=jnp.int32), most)
    places = count(jnp.nonzero(used, size=len(rows) + size)[0])

    def step(index: Count, carry: Any) -> Any:
        chosen = lax.dynamic_slice_in_dim(places, index * size, size)
        valid = index * size + jnp.arange(size, dtype=jnp.int32) < total
        return add(carry, jnp.where(valid[:, None], rows[chosen], 0))

    return lax.fori_loop(count(), -(-total // size), step, carry)


def _direct(terms: Terms, program: Program, dense: list[int]) -> Solver:
    identity = jnp.eye(len(terms.slope), dtype=terms.slope.dtype)
    jacobians = {index: terms.groups[index].jacobian() for index in dense}
    sparse = [index for index in range(len(terms.groups)) if index not in dense]
    base = jax.vmap(program.stiffness)(identity)

    def solve(faces: Faces, side: Vector) -> tuple[Vector, Count]:
        matrix = base + jnp.diag(faces.held)
        if sparse:
            matrix += jax.vmap(lambda v: _sparse_part(terms, faces, sparse, v, False))(identity)
        for i, jacobian in jacobians.items():
            rows, used = _face_rows(
                terms.groups[i], faces.groups[i], faces.stiffnesses[i], jacobian
            )
            if used.size <= CHUNK or may_be_sharded(rows):  # Each device then sums its own.
                rows, axes = jnp.where(used[..., None], rows, 0), list(range(used.ndim))
                matrix += jnp.tensordot(rows, rows, (axes, axes))
            else:
                matrix = _fold(lambda m, c: m + c.T @ c, matrix, *_listed(rows, used), used.size)
        matrix += jnp.diag(len(side) * epsilon(side) * jnp.diagonal(matrix))
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jsl.cho_solve((factor, True), side), count(1)

    return solve


def _with_rows(
    base: Callable[[Rows], Rows], rows: Rows, used: Bool[Array, " rows"]
) -> Callable[[Rows], Rows]:
    """From solving with M, solving with M + rowsᵀ rows, by Woodbury's formula a chunk at a time.

    The work grows with the square of the number of rows that are used.
    """
    (m, n), size = rows.shape, min(CHUNK, len(rows))
    room, identity = -(-min(m, 2 * n) // size), jnp.eye(size, dtype=rows.dtype)

    def solve(sides: Rows, corrections: Float[Array, "chunks rows n"], chunks: Count) -> Rows:
        def correct(index: Count, solved: Rows) -> Rows:
            return solved - (sides @ corrections[index].T) @ corrections[index]

        return lax.fori_loop(count(), chunks, correct, base(sides))

    def add(carry: tuple, chunk: Rows) -> tuple:
        solved = solve(chunk, *carry)
        gram = chunk @ solved.T
        # The ridge keeps the result definite, where the rows are stiffer than M by 1/ε.
        ridge = 1 + epsilon(gram) ** 0.75 * jnp.max(jnp.diagonal(gram))
        factor = lax.linalg.cholesky(gram + ridge * identity)
        # A product is several times as fast as LAPACK's solve.
        correction = jsl.solve_triangular(factor, identity, lower=True) @ solved
        return carry[0].at[carry[1]].set(jnp.nan_to_num(correction)), carry[1] + 1

    first = jnp.zeros((room, size, n), rows.dtype), count()
    corrections, chunks = _fold(add, first, rows, used, room * size)
    return lambda sides: solve(sides, corrections, chunks)


def _band_solver(
    terms: Terms, times: Callable[[Vector], Vector], shift: Vector
) -> Callable[[Rows], Rows]:
    """After a shear, the shift is wrong in two directions, but the far stiffer band is right."""
    if (columns := terms.banding) is None:
        return banded_solver(times, shift, terms.band)
    solve = banded_solver(lambda v: times(v @ columns.T) @ columns, shift, terms.band)
    return lambda rows: solve(rows @ columns) @ columns.T


def _iterative(terms: Terms, program: Program, dense: list[int]) -> Solver:
    everything = list(range(len(terms.groups)))
    sparse = [index for index in everything if terms.groups[index].banded is not None]
    jacobians = {index: terms.groups[index].jacobian() for index in dense}
    reduction = scalar(CG_REDUCTION, terms.slope)
    if (columns := terms.banding) is not None:  # Two directions may then make up all the residual.
        tilted = jnp.any(jnp.any(columns.left != 0, axis=1) & ~columns.unused)
        reduction = jnp.where(tilted, jnp.maximum(reduction**2, epsilon(reduction)), reduction)

    def solve(faces: Faces, side: Vector) -> tuple[Vector, Count]:
        approximately = _band_solver(
            terms,
            lambda v: _sparse_part(terms, faces, sparse, v, True),
            program.matrix.typical() + program.tau + faces.held,
        )
        if dense:
            parts = [
                _listed(
                    *_face_rows(terms.groups[i], faces.groups[i], faces.stiffnesses[i], jacobian)
                )
                for i, jacobian in jacobians.items()
            ]
            approximately = _with_rows(
                approximately, *map(jnp.concatenate, zip(*parts, strict=True))
            )

        # jax.scipy's cg does not tell how many steps it took, which the bound on work needs.
        def iterate(carry: tuple) -> tuple:
            solution, residual, direction, last, first, steps, _ = carry
            scaled = approximately(residual[None])[0]
            size = residual @ scaled
            first = jnp.where(steps == 0, size, first)

            def advance() -> tuple[Vector, Vector, Vector]:
                new = scaled + ratio(size, last) * direction
                image = program.stiffness(new) + faces.held * new
                image += _sparse_part(terms, faces, everything, new, False)
                length = ratio(size, new @ image)
                return solution + length * new, residual - length * image, new

            going = (size > reduction * first) & (steps < CG_STEPS)
            vectors = lax.cond(going, advance, lambda: (solution, residual, direction))
            # After an exact preconditioner there is no need to apply it again.
            going &= vectors[1] @ vectors[1] > reduction**2 * (side @ side)
            return *vectors, size, first, steps + 1, going

        zeros, zero = jnp.zeros_like(side), jnp.zeros((), side.dtype)
        start = zeros, side, zeros, zero, zero, count(), jnp.array(True)
        last = lax.while_loop(lambda carry: carry[-1], iterate, start)
        return last[0], last[-2]

    return solve
