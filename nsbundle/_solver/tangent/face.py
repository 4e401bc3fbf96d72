"""Newton's equation on a face of a product of simplices, in the dimension of the variables.

Its matrix is Q + τI, plus for each term a multiple of the covariance of the slopes of the pieces
on the face, plus a multiple of the identity on the variables held at a bound.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._runtime.arrays import Count, Scalar, Vector, count, epsilon, ratio
from ..curvature.matrices import Root
from .terms import Terms

DIRECT_VARIABLES = 300
DIRECT_ENTRIES = 20_000_000
"""Up to so many variables and entries the Jacobian is formed, and the equation factorised."""

CHUNK = 256
"""Rows on the face are gathered so many at a time; most rows are usually off it."""

CG_STEPS = 1000
CG_REDUCTION = 1e-4
"""Conjugate gradients stop at this many steps, or at this reduction of the squared residual."""


class Face(eqx.Module):
    """The pieces with positive multipliers (None for a block of single pieces), and bounds held."""

    supports: tuple[Bool[Array, "terms pieces"] | None, ...]
    stiffnesses: tuple[Scalar, ...]
    held: Bool[Array, " n"]
    held_stiffness: Scalar


Solver = Callable[[Face, Vector], tuple[Vector, Count]]


def face_solver(terms: Terms, stiffness: Callable, root: Root, like: Vector) -> Solver:
    """A function from a face and a right-hand side to the solution and the products it took."""
    n, pieces = len(like), sum(errors.size for errors in terms.errors)
    if n <= DIRECT_VARIABLES and n * pieces <= DIRECT_ENTRIES:
        return _direct(terms, stiffness, like)
    return _iterative(terms, stiffness, root)


def _covariance(
    jacobian: Float[Array, "terms pieces n"], support: Bool[Array, "terms pieces"]
) -> Float[Array, "n n"]:
    _, width, n = jacobian.shape
    members = support.astype(jacobian.dtype)
    sizes = jnp.sum(members, axis=1, keepdims=True)
    means = jnp.sum(jnp.where(support[..., None], jacobian, 0), axis=1) / sizes
    shared = (support & (sizes > 1)).ravel()
    chunk, total = min(CHUNK, shared.size), jnp.sum(count(shared), dtype=jnp.int32)
    rows = count(jnp.nonzero(shared, size=shared.size + chunk)[0])

    def add(index: Count, matrix: Array) -> Array:
        chosen = lax.dynamic_slice_in_dim(rows, index * chunk, chunk)
        valid = index * chunk + jnp.arange(chunk, dtype=jnp.int32) < total
        centred = jacobian.reshape(-1, n)[chosen] - means[chosen // width]
        centred = jnp.where(valid[:, None], centred, 0)
        return matrix + centred.T @ centred

    return lax.fori_loop(count(), -(-total // chunk), add, jnp.zeros((n, n), jacobian.dtype))


def _direct(terms: Terms, stiffness: Callable, like: Vector) -> Solver:
    identity = jnp.eye(len(like), dtype=like.dtype)
    jacobians = jax.vmap(terms.apply, out_axes=-1)(identity)
    base = jax.vmap(stiffness)(identity)

    def solve(face: Face, side: Vector) -> tuple[Vector, Count]:
        matrix = base + jnp.diag(jnp.where(face.held, face.held_stiffness, 0))
        for jacobian, support, weight in zip(
            jacobians, face.supports, face.stiffnesses, strict=True
        ):
            if support is not None:
                matrix += weight * _covariance(jacobian, support)
        matrix += jnp.diag(len(like) * epsilon(like) * jnp.diagonal(matrix))
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jsl.cho_solve((factor, True), side), count(1)

    return solve


def _iterative(terms: Terms, stiffness: Callable, root: Root) -> Solver:
    def solve(face: Face, side: Vector) -> tuple[Vector, Count]:
        def centred(image: Array, support: Array | None, weight: Scalar) -> Array:
            if support is None:
                return jnp.zeros_like(image)
            image = jnp.where(support, image, 0)
            size = jnp.sum(support.astype(image.dtype), axis=1, keepdims=True)
            mean = jnp.sum(image, axis=1, keepdims=True) / size
            return jnp.where(support, weight * (image - mean), 0)

        def times(v: Vector) -> Vector:
            images = tuple(map(centred, terms.apply(v), face.supports, face.stiffnesses))
            held = jnp.where(face.held, face.held_stiffness * v, 0)
            return stiffness(v) + terms.transpose(images) + held

        # jax.scipy's cg does not tell how many steps it took, which the bound on work needs.
        def iterate(carry: tuple) -> tuple:
            solution, residual, direction, size, steps = carry
            image = times(direction)
            length = ratio(size, direction @ image)
            residual = residual - length * image
            scaled = root.solve(residual)
            new_size = residual @ scaled
            new_direction = scaled + ratio(new_size, size) * direction
            return solution + length * direction, residual, new_direction, new_size, steps + 1

        scaled = root.solve(side)
        first = side @ scaled
        solution, *_, steps = lax.while_loop(
            lambda carry: (carry[3] > CG_REDUCTION * first) & (carry[4] < CG_STEPS),
            iterate,
            (jnp.zeros_like(side), side, scaled, first, count()),
        )
        return solution, steps

    return solve
