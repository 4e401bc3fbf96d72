"""Paige and Saunders's MINRES. JAX has no solver for symmetric indefinite operators."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._runtime.arrays import Count, Scalar, Vector, count, epsilon, norm, ratio, scalar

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
    steps: Count


def minres(times: Callable[[Vector], Vector], side: Vector) -> Vector:
    """Solve `times(x) = side`, which may be singular if it is consistent. NaN if that fails."""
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
        cos, sin = diagonal / pivot, coupling / pivot
        direction = (last.basis - near * last.direction - far * before.direction) / pivot
        return _Run(
            run.solution + cos * run.residual * direction,
            last,
            _Column(ratio(image, coupling), direction, cos, sin),
            coupling,
            -sin * run.residual,
            run.steps + 1,
        )

    zeros, zero, one = jnp.zeros_like(side), scalar(0, side), scalar(1, side)
    columns = _Column(zeros, zeros, one, zero), _Column(ratio(side, size), zeros, one, zero)
    run = lax.while_loop(
        lambda run: (jnp.abs(run.residual) > eps**0.7 * size) & (run.steps < MOST_STEPS),
        iterate,
        _Run(zeros, *columns, zero, size, count()),
    )
    solved = norm(times(run.solution) - side) <= eps**0.4 * size
    return jnp.where(solved, run.solution, jnp.nan)
