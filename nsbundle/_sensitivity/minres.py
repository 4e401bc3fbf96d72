"""Paige and Saunders's MINRES. JAX has no solver for symmetric indefinite operators."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._runtime.arrays import Count, Flag, Scalar, Vector, count, epsilon, norm, ratio, scalar

MOST_STEPS = 30_000


class _Column(eqx.Module):
    """A Lanczos vector, its search direction, and the rotation that made its column triangular."""

    basis: Vector
    direction: Vector
    cos: Scalar
    sin: Scalar


class _Run(eqx.Module):
    solution: Vector
    before: _Column
    last: _Column
    coupling: Scalar  # Between the bases of `before` and `last`.
    residual: Scalar
    largest: Scalar  # The size of the tridiagonal matrix's largest entries.
    is_null: Flag  # Whether the operator takes the residual to 0.
    steps: Count


def minres(times: Callable[[Vector], Vector], side: Vector, must_hold: bool) -> Vector:
    """Solve `times(x) = side`, for a symmetric operator that may be singular.

    If there is no solution, the result is NaN if `must_hold`, and else the least-squares solution.
    """
    size, eps = norm(side), epsilon(side)

    def iterate(run: _Run) -> _Run:
        before, last = run.before, run.last
        image = times(last.basis) - run.coupling * before.basis
        diagonal = last.basis @ image
        image = image - diagonal * last.basis
        coupling = norm(image)
        far, near = before.sin * run.coupling, before.cos * run.coupling
        near, diagonal = (
            last.cos * near + last.sin * diagonal,
            last.cos * diagonal - last.sin * near,
        )
        pivot = jnp.hypot(diagonal, coupling)
        largest = jnp.maximum(run.largest, jnp.hypot(pivot, near))
        is_null = jnp.hypot(diagonal, last.cos * coupling) <= eps**0.5 * largest
        cos, sin = jnp.where(is_null, 0, diagonal / pivot), coupling / pivot
        direction = ratio(last.basis - near * last.direction - far * before.direction, pivot)
        return _Run(
            run.solution + cos * run.residual * direction,
            last,
            _Column(ratio(image, coupling), direction, cos, sin),
            coupling,
            -sin * run.residual,
            largest,
            is_null,
            run.steps + 1,
        )

    zeros, zero, one = jnp.zeros_like(side), scalar(0, side), scalar(1, side)
    columns = _Column(zeros, zeros, one, zero), _Column(ratio(side, size), zeros, one, zero)
    run = lax.while_loop(
        lambda run: (abs(run.residual) > eps**0.7 * size) & ~run.is_null & (run.steps < MOST_STEPS),
        iterate,
        _Run(zeros, *columns, zero, size, zero, jnp.array(False), count()),
    )
    left = side - times(run.solution)
    # If `is_null`, the residual lies in the null space. The solution's drift along it is removed.
    drift = left * jnp.where(run.is_null, ratio(left @ run.solution, left @ left), 0)
    drift = jnp.nan if must_hold else drift
    return run.solution - jnp.where(norm(left) <= eps**0.4 * size, 0, drift)
