"""Solving the linearised conditions of optimality, a symmetric saddle-point (KKT) system:

    A dx + Cᵀ ν = a,    C dx + (D - I) ν = e.

A is the Hessian in x, C the scaled Jacobian of the atoms' arguments, ν the scaled change of their
multipliers, and D the derivative of the multipliers' projection. Where D has the eigenvalue 1, the
rows of C are constraints on dx. These *level* rows may be dependent. Along the other eigenvalues ν
is eliminated, and adds curvature. A singular system gets the least-squares solution of least norm.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._runtime.arrays import Flag, Scalar, Vector, count, epsilon, norm, ratio, scatter
from .minres import minres

DENSE_VARIABLES = 500
DENSE_ENTRIES = 20_000_000
"""Up to so many variables and entries of C, the matrices are formed."""

DOUBT = 30
"""A curvature counts only if it is this many times the residual of the conditions. Next to a curved
valley of minimisers, the valley shows a false curvature: the gradient over its radius."""

Rows = Float[Array, " rows"]


@dataclasses.dataclass(frozen=True)
class Saddle:
    """The system in the module's docstring, given by its products.

    Attributes:
        column: dx ↦ (A dx, C dx).
        level: Takes the part of ν along the eigenvalues 1 of D, scaled so that the level rows of C
            have a length of about 1.
        yielding: The pseudo-inverse of I - D.
        like: Examples of dx and ν, for their shapes and dtypes.
    """

    column: Callable[[Vector], tuple[Vector, Rows]]
    level: Callable[[Rows], Rows]
    yielding: Callable[[Rows], Rows]
    like: tuple[Vector, Rows]

    @property
    def is_dense(self) -> bool:
        """Whether it is solved with matrices. Otherwise products serve."""
        n, m = map(len, self.like)
        return n <= DENSE_VARIABLES and n * m <= DENSE_ENTRIES

    def pull(self, rows: Rows) -> Vector:
        """Cᵀ `rows`."""
        return jax.linear_transpose(lambda v: self.column(v)[1], self.like[0])(rows)[0]


class Matrices(eqx.Module):
    """The factors of a dense system, for the null-space method."""

    coupling: Float[Array, "n rows"]  # Cᵀ
    hessian: Float[Array, "n n"]  # A, with the curvature of what was eliminated.
    inverse: Float[Array, "n rows"]  # The pseudo-inverse of the level rows.
    reduced: Float[Array, "n n"]  # The inverse of the Hessian on their null space...
    damped: Float[Array, "n n"]  # ...and a Levenberg-Marquardt inverse where it is too flat.


class Factors(eqx.Module):
    """What all solves with a `Saddle` share.

    Attributes:
        least: The curvature below which a direction counts as free.
        isolated: Whether no direction is free. Without `matrices`, only a solve can tell.
    """

    matrices: Matrices | None
    stiffness: Scalar
    balance: Scalar
    least: Scalar
    finite: Flag
    isolated: Flag


def factorised(
    system: Saddle, dependent: float, residual: Scalar, usual: Scalar | float
) -> Factors:
    """Prepare the solves with `system`, at a point where the conditions have this `residual`.

    Singular values of the level rows below the share `dependent` count as 0. The `usual` curvature
    is the problem's slope over its length.
    """
    x, one = system.like[0], jnp.ones_like(residual)

    def least(stiffness: Scalar) -> Scalar:
        return DOUBT * residual + epsilon(x) ** 0.75 * jnp.maximum(stiffness, usual)

    if not system.is_dense:
        trial = scatter(count(3), len(x), x)
        bend, rows = system.column(trial)
        stiffness = norm(bend) / norm(trial)
        # The level rows are scaled to the size of A, so that both count in the residual.
        balance = ratio(jnp.maximum(stiffness, usual) * norm(trial), norm(system.level(rows)), 1)
        finite = jnp.isfinite(stiffness + norm(rows))
        return Factors(None, stiffness, balance, least(stiffness), finite, jnp.array(True))

    identity = jnp.eye(len(x), dtype=x.dtype)
    # Batches save memory but compile the product twice, so only large systems use them.
    a, c = lax.map(system.column, identity, batch_size=len(x) if len(x) <= 128 else 32)
    finite = jnp.all(jnp.isfinite(a)) & jnp.all(jnp.isfinite(c))
    a, c = (jnp.where(jnp.isfinite(matrix), matrix, 0) for matrix in (a, c))
    h = a + c @ jax.vmap(system.yielding)(c).T
    h, rows = (h + h.T) / 2, jax.vmap(system.level)(c)
    inverse, across = rows, 0 * identity
    if rows.size:
        left, values, right = jnp.linalg.svd(rows.T, full_matrices=False)
        kept = values > dependent * jnp.maximum(values[0], 1)
        inverse = (right.T * jnp.where(kept, ratio(1, values), 0)[None]) @ left.T
        across = right.T @ jnp.where(kept[:, None], right, 0)

    along, stiffness = identity - across, jnp.linalg.norm(h)
    filler = stiffness + 2 * least(stiffness) + usual
    curvatures, vectors = jnp.linalg.eigh(along @ h @ along + filler * across)
    firm, vectors = curvatures > least(stiffness), along @ vectors
    reduced = (vectors * jnp.where(firm, ratio(1, curvatures), 0)[None]) @ vectors.T
    damping = jnp.abs(curvatures) + least(stiffness) / DOUBT
    damped = (vectors * jnp.where(firm, 0, ratio(1, damping))[None]) @ vectors.T
    matrices = Matrices(c, h, inverse, reduced, damped)
    return Factors(matrices, stiffness, one, least(stiffness), finite, firm[0])


def pulled(system: Saddle, factors: Factors, rows: Rows) -> Vector:
    """Cᵀ `rows`."""
    return system.pull(rows) if factors.matrices is None else factors.matrices.coupling @ rows


def solved(
    system: Saddle, factors: Factors, a: Vector, e: Rows, must_hold: bool = False
) -> tuple[Vector, Rows]:
    """dx and ν. If the system `must_hold`, they are NaN when MINRES fails to solve it."""
    n, given = len(a), system.yielding(e)
    a = a + pulled(system, factors, given)
    if (matrices := factors.matrices) is not None:
        step = matrices.inverse @ system.level(e)
        step += matrices.reduced @ (a - matrices.hessian @ step)
        forces = (a - matrices.hessian @ step) @ matrices.inverse
        return step, system.level(forces) + system.yielding(step @ matrices.coupling) - given

    def level(rows: Rows) -> Rows:
        return factors.balance * system.level(rows)

    def times(v: Array) -> Array:
        bend, rows = system.column(v[:n])
        bend += system.pull(system.yielding(rows) + level(v[n:]))
        return jnp.concatenate([bend, level(rows)])

    iteration = functools.partial(minres, must_hold=must_hold)
    both = lax.custom_linear_solve(times, jnp.concatenate([a, level(e)]), iteration, symmetric=True)
    return both[:n], level(both[n:]) + system.yielding(system.column(both[:n])[1]) - given


def is_isolated(system: Saddle, factors: Factors) -> Flag:
    """Whether the solution is isolated: curvature or a level row fixes it in every direction."""
    if factors.matrices is not None:
        return factors.isolated
    # If some direction has neither, a pseudo-random right-hand side has no solution.
    x, rows = system.like
    push = scatter(count(3), len(x), x)
    response = solved(system, factors, push, jnp.zeros_like(rows), must_hold=True)[0]
    return norm(response) * factors.least < norm(push)
