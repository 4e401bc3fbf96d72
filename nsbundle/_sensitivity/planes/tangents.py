"""The derivative of the minimiser on a manifold: the linearised conditions of optimality.

With H the Hessian of the Lagrangian and D the Jacobian of the gaps, the change dx solves

    H dx + Dᵀ dλ = -(change of the Lagrangian's gradient with θ),   D dx = -(change of the gaps).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._objectives.staging import Merit
from ..._objectives.tracing import no_derivative
from ..._runtime.arrays import Count, Flag, Scalar, Vector, epsilon, norm
from ..._solver.pieces.state import PieceState
from ..attaching import void_unless
from ..parameters import Inputs, Moving, Theta, trial_change
from ..saddle import Saddle, factorised, is_isolated, solved
from ..verdict import Verdict, verdict_of
from .manifold import Manifold, Optimum
from .merit import Forms, manifold_of
from .optimum import of_pieces, of_planes

ONCE = (
    "This solution has first derivatives only. Second ones need code that can be read whole, and "
    "that treats no point apart, as where(x == 0, ...) does."
)


def _of_value(
    manifold: Manifold, at: Optimum, theta: Theta, tangent: Theta, strict: bool
) -> Scalar:
    """The change of the optimal value. In reverse mode, which every objective supports."""
    slopes = jax.grad(manifold.lagrangian, argnums=1)(at.x, theta)
    slopes = slopes if strict else [jnp.where(jnp.isfinite(slope), slope, 0) for slope in slopes]
    parts = [jnp.sum(a * b).real.astype(at.x.dtype) for a, b in zip(slopes, tangent, strict=True)]
    return sum(parts, jnp.zeros_like(at.value))


def _of_minimiser(
    manifold: Manifold, at: Optimum, theta: Theta, tangent: Theta, strict: bool
) -> tuple[Vector, Flag, Flag]:
    """The change of x along `tangent`, whether x is isolated, and whether its pieces stay active.

    That must not depend on `tangent`, so it is judged along a change without pattern.
    """
    x, eps, trial = at.x, epsilon(at.x), trial_change(theta)

    def conditions(x: Vector, theta: Theta) -> tuple[Vector, Array]:
        return jax.grad(manifold.lagrangian)(x, theta), manifold.gaps(x, theta)

    like, in_x = jax.linearize(lambda x: conditions(x, theta), x)
    _, in_theta = jax.linearize(lambda theta: conditions(x, theta), theta)
    system = Saddle(in_x, lambda gaps: gaps / manifold.gap_slope, jnp.zeros_like, like)
    factors = factorised(system, eps**0.5, manifold.residual / at.length, at.slope / at.length)

    # With more active pieces than x can keep level, some drop out, and which depends on θ.
    gradient, pushed = in_theta(trial)
    step = -solved(system, factors, gradient, pushed)[0]
    rise = _of_value(manifold, at, theta, trial, strict)
    scale = norm(pushed) / manifold.gap_slope + norm(step) + jnp.abs(rise) / at.slope
    allowed = eps**0.3 * norm(pushed) + eps**0.5 * scale * manifold.gap_slope
    consistent = norm(pushed + in_x(step)[1]) <= allowed

    # Kinks that coincide at θ look like one. If they part, f leaves the pieces that were found.
    length = at.distance(errors=1e3, noises=1e5) / jnp.maximum(norm(step), at.length)

    def excess(t: Scalar) -> Scalar:
        moved = x + t * step, [a + t.astype(a.dtype) * b for a, b in zip(theta, trial, strict=True)]
        return manifold.merit(*moved) - manifold.lagrangian(*moved)

    here, ahead, behind = lax.map(excess, jnp.array([0, 1, -1], x.dtype) * length)
    allowed = eps**0.125 * length * scale * at.slope
    holds = ahead + behind - 2 * here <= allowed + 8 * at.noise
    change = -solved(system, factors, *in_theta(tangent), must_hold=strict)[0]
    return change, factors.finite & is_isolated(system, factors), consistent & holds


def tangents(
    code: Merit, state: Any, inputs: Inputs, changes: Any, strict: bool
) -> tuple[Vector, Scalar, Count]:
    """The changes of the minimiser and the optimal value, and the `Verdict` on them."""
    moving, inputs = Moving.of(changes), jax.tree.map(lambda a: no_derivative(a, ONCE), inputs)
    theta, tangent = moving.taken(inputs), moving.taken(changes)
    forms = Forms(code, lambda theta: moving.put(inputs, theta))
    at = of_pieces(state) if isinstance(state, PieceState) else of_planes(forms, theta, state)
    manifold, second_order = manifold_of(forms, theta, at)
    value = _of_value(manifold, at, theta, tangent, strict)
    x, isolated, stable = value * jnp.zeros_like(at.x), False, False
    if second_order:
        x, isolated, stable = _of_minimiser(manifold, at, theta, tangent, strict)
    verdict = verdict_of(
        {
            Verdict.failed: at.success,
            Verdict.unresolved: manifold.stationary,
            Verdict.first_order: second_order,
            Verdict.not_isolated: isolated,
            Verdict.tie: stable & manifold.regular,
            Verdict.sampled: state.inequalities is None and state.box is None,
        }
    )
    moves = verdict >= Verdict.sampled.value if strict else at.success
    # The value depends on every input, so in reverse mode it takes a NaN to all of them.
    x = void_unless(moves, at.basis.move(x) + 0 * value)
    return x, void_unless(at.success & (manifold.stationary | (not strict)), value), verdict
