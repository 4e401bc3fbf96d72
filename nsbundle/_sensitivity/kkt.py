"""The derivative of the minimiser on a manifold: the linearised conditions of optimality.

With H the Hessian of the Lagrangian and D the Jacobian of the gaps, the change dx solves

    H dx + Dᵀ dλ = -(change of the Lagrangian's gradient with θ),   D dx = -(change of the gaps).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._runtime.arrays import Flag, Scalar, Vector, count, epsilon, norm, ratio, scatter
from .manifold import Manifold, Optimum, Theta
from .minres import minres

DENSE_VARIABLES = 500
DENSE_ENTRIES = 20_000_000
"""Up to so many variables and entries of D, H and D are formed."""

Solve = Callable[[Vector, Array], Vector]


def _least_curvature(manifold: Manifold, at: Optimum, stiffness: Scalar) -> Scalar:
    """Curvature below which x is not isolated.

    Next to a curved valley of minimisers, the curvature along it is the gradient over its radius.
    """
    rounding = epsilon(at.x) ** 0.75 * jnp.maximum(stiffness, at.slope / at.length)
    return 30 * manifold.residual / at.length + rounding


def _dense(
    hessian: Callable, jacobian: Callable, manifold: Manifold, at: Optimum
) -> tuple[Solve, Flag]:
    n = len(at.x)
    identity = jnp.eye(n, dtype=at.x.dtype)
    h, d = lax.map(lambda v: (hessian(v), jacobian(v)), identity, batch_size=min(n, 32))
    finite = jnp.all(jnp.isfinite(h)) & jnp.all(jnp.isfinite(d))
    h, d = jnp.where(finite, (h + h.T) / 2, 0), jnp.where(finite, d.T, 0)
    left, values, right = jnp.linalg.svd(d, full_matrices=False)
    kept = values > epsilon(d) ** 0.5 * jnp.maximum(values[0], manifold.gap_slope)
    inverse = (right.T * jnp.where(kept, ratio(1, values), 0)[None]) @ left.T
    across = right.T @ jnp.where(kept[:, None], right, 0)
    along = identity - across

    stiffness = jnp.linalg.norm(h)
    least = _least_curvature(manifold, at, stiffness)
    filler = stiffness + 2 * least + at.slope / at.length
    curvatures, vectors = jnp.linalg.eigh(along @ h @ along + filler * across)
    isolated = curvatures[0] > least
    reduced = along @ (vectors * jnp.where(isolated, 1 / curvatures, 0)[None]) @ vectors.T @ along

    def solve(gradient: Vector, gaps: Array) -> Vector:
        step = -inverse @ gaps
        return step - reduced @ (gradient + h @ step)

    return solve, finite & isolated


def _matrix_free(
    hessian: Callable, jacobian: Callable, manifold: Manifold, at: Optimum
) -> tuple[Solve, Flag]:
    x, n = at.x, len(at.x)
    trial = scatter(count(3), n, x)
    transpose = jax.linear_transpose(jacobian, x)
    stiffness = norm(hessian(trial)) / norm(trial)
    # Scale D to the size of H, so that both count in the residual.
    balance = ratio(
        jnp.maximum(stiffness, at.slope / at.length) * norm(trial), norm(jacobian(trial)), 1
    )

    def times(v: Array) -> Array:
        step, multipliers = v[:n], balance * v[n:]
        return jnp.concatenate(
            [hessian(step) + transpose(multipliers)[0], balance * jacobian(step)]
        )

    def solve(gradient: Vector, gaps: Array) -> Vector:
        side = -jnp.concatenate([gradient, balance * gaps])
        return lax.custom_linear_solve(times, side, minres, symmetric=True)[:n]

    # If some direction is free of both curvature and kinks, a push without pattern has no answer.
    response = norm(solve(trial, jnp.zeros_like(jacobian(trial))))
    return solve, response * _least_curvature(manifold, at, stiffness) < norm(trial)


def value_tangent(manifold: Manifold, at: Optimum, theta: Theta, tangent: Theta) -> Scalar:
    """The change of the optimal value. In reverse mode, which every objective supports."""
    slopes = jax.grad(manifold.lagrangian, argnums=1)(at.x, theta)
    parts = [jnp.sum(a * b).real.astype(at.x.dtype) for a, b in zip(slopes, tangent, strict=True)]
    return sum(parts, jnp.zeros_like(at.value))


def minimiser_tangent(
    manifold: Manifold, at: Optimum, theta: Theta, tangent: Theta, trial: Theta
) -> tuple[Vector, Flag, Flag]:
    """The change of x along `tangent`, whether x is isolated, and whether its pieces stay active.

    That must not depend on `tangent`, so it is judged along `trial`, a change without pattern.
    """
    x = at.x

    def conditions(x: Vector, theta: Theta) -> tuple[Vector, Array, Array]:
        gradient = jax.grad(manifold.lagrangian)(x, theta)
        return gradient, manifold.gaps(x, theta), manifold.ties(x, theta)

    (_, gaps, _), in_x = jax.linearize(lambda x: conditions(x, theta), x)
    _, in_theta = jax.linearize(lambda theta: conditions(x, theta), theta)
    small = len(x) <= DENSE_VARIABLES and len(x) * len(gaps) <= DENSE_ENTRIES
    method = _dense if small else _matrix_free
    solve, isolated = method(lambda v: in_x(v)[0], lambda v: in_x(v)[1], manifold, at)

    # With more active pieces than x can keep level, some drop out, and which depends on θ.
    gradient, *pushed = in_theta(trial)
    step = solve(gradient, pushed[0])
    pushed, restored = jnp.concatenate(pushed), jnp.concatenate(in_x(step)[1:])
    value_change = value_tangent(manifold, at, theta, trial)
    scale = norm(pushed) / manifold.gap_slope + norm(step) + jnp.abs(value_change) / at.slope
    allowed = epsilon(x) ** 0.3 * norm(pushed) + epsilon(x) ** 0.5 * scale * manifold.gap_slope
    consistent = norm(pushed + restored) <= allowed

    change = solve(*in_theta(tangent)[:2])
    if (merit := manifold.merit) is None:
        return change, isolated, consistent

    # Kinks that coincide at θ look like one. If they part, f leaves the pieces that were found.
    length = at.distance(errors=1e3, noises=1e5) / jnp.maximum(norm(step), at.length)

    def excess(t: Scalar) -> Scalar:
        moved = x + t * step, [a + t.astype(a.dtype) * b for a, b in zip(theta, trial, strict=True)]
        return merit(*moved) - manifold.lagrangian(*moved)

    here, ahead, behind = lax.map(excess, jnp.array([0, 1, -1], x.dtype) * length)
    allowed = epsilon(x) ** 0.125 * length * scale * at.slope
    holds = ahead + behind - 2 * here <= allowed + 8 * at.noise
    return change, isolated, consistent & holds
