"""The dual of the tangent program for explicit planes, by projected gradient and face solves.

With slopes g_i (in coordinates where Q + τI is the identity) and linearisation errors e_i,

    minimise  |Σ λ_i g_i|² / 2 + Σ λ_i e_i,   λ ≥ 0,  Σ λ_i = 1 within each group of planes.

As in Moré and Toraldo's method, a projected-gradient step picks a face of the simplices and Newton
steps minimise on it. The Gram matrix only shapes the Newton direction: gradients and step lengths
come from the slopes themselves, so that squaring their condition number costs no accuracy.
"""

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array, Bool, Float

from .arrays import Count, Flag, Scalar, Vector, count, epsilon, ratio, tiny
from .simplex import projected_step

PerPlane = Float[Array, " planes"]

RIDGE = 16
"""Added to the scaled Gram matrix, in rounding units; raised by this factor if Cholesky fails."""

ENTERING = 0.7
"""An unused plane may enter if it is violated at least this much, relative to the worst. Letting
all enter at once cost more face solves, to drop them again, than it saved."""

GAP = 1e-6
"""The duality gap at which to stop, relative to the predicted decrease."""


class DualPoint(eqx.Module):
    """Multipliers λ, and Σ λ_i g_i.

    The sum is updated along with λ rather than recomputed. Near a kink it is far smaller than the
    slopes, and only so does the step that it defines keep its relative accuracy.
    """

    weights: PerPlane
    slope: Vector


class _Dual(eqx.Module):
    slopes: Float[Array, "planes n"]
    errors: PerPlane
    groups: Bool[Array, "groups planes"]
    gram: Float[Array, "planes planes"]
    sizes: PerPlane  # The Gram matrix's diagonal, kept away from 0: the scale of each plane.

    def by_group(self, values: PerPlane) -> Float[Array, "groups planes"]:
        return jnp.where(self.groups, values[None], 0)

    def spread(self, values: Float[Array, " groups"]) -> PerPlane:
        return jnp.sum(jnp.where(self.groups, values[:, None], 0), axis=0)

    def gradient(self, point: DualPoint) -> tuple[PerPlane, Scalar]:
        """The gradient less its weighted mean in each group, and the sum of those means."""
        gradient = self.errors + self.slopes @ point.slope
        levels = jnp.sum(self.by_group(point.weights * gradient), axis=1)
        return gradient - self.spread(levels), jnp.sum(levels)

    def search(
        self, point: DualPoint, gradient: PerPlane, direction: PerPlane
    ) -> tuple[DualPoint, Flag]:
        """Minimise exactly along a direction; also whether a multiplier reached 0 first."""
        # The largest multiplier of a group balances the rest, so no step length spoils the sums.
        largest = jnp.argmax(self.by_group(point.weights), axis=1, keepdims=True)
        balances = jnp.any(largest == jnp.arange(len(direction), dtype=largest.dtype)[None], axis=0)
        direction = jnp.where(balances, 0, direction)
        direction = jnp.where(
            balances, -self.spread(jnp.sum(self.by_group(direction), axis=1)), direction
        )
        change = direction @ self.slopes
        descent = -jnp.sum(gradient * direction)
        best = jnp.where(descent > 0, ratio(descent, jnp.sum(change * change), jnp.inf), 0)
        limits = ratio(point.weights, -direction, jnp.inf)
        length = jnp.minimum(best, jnp.min(limits))
        length = jnp.where(jnp.isfinite(length), length, 0)
        reached = limits <= length
        weights = jnp.where(reached, 0, jnp.maximum(point.weights + length * direction, 0))
        slope = point.slope + length * change
        return DualPoint(weights, slope), jnp.any(reached)

    def newton_direction(
        self, face: Bool[Array, " planes"], gradient: PerPlane, ridge: Scalar
    ) -> PerPlane:
        """The step to the minimiser on the affine hull of a face; NaN if `ridge` is too small."""
        scale = jnp.where(face, lax.rsqrt(self.sizes), 0)
        sums = self.by_group(scale)
        sums = sums * lax.rsqrt(jnp.sum(sums * sums, axis=1, keepdims=True))
        # Adding the squared constraints makes the matrix definite on affinely independent planes.
        # On dependent ones the ridge gives a long step, on which a multiplier reaches 0.
        matrix = self.gram * scale[:, None] * scale[None, :] + jnp.diag(jnp.where(face, ridge, 1))
        matrix = matrix + jnp.sum(sums[:, :, None] * sums[:, None, :], axis=0)
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        sides = jnp.concatenate([(scale * gradient)[None], sums])
        half = jsl.solve_triangular(factor, sides.T, lower=True).T
        rest, normals = half[0], list(half[1:])
        while normals:  # Gram-Schmidt, over one or two groups.
            normal = normals.pop()
            unit = normal / jnp.sum(normal * normal)
            rest = rest - unit * jnp.sum(normal * rest)
            normals = [other - unit * jnp.sum(normal * other) for other in normals]
        return -scale * jsl.solve_triangular(factor, rest, lower=True, trans="T")


class _Run(eqx.Module):
    point: DualPoint
    gradient: PerPlane
    record: Float[Array, " 2"]  # The value and the gap at the minimiser of the last face.
    ridge: Scalar
    on_face: Flag  # Whether the next step is Newton's.
    left: Count


def solve_dual(
    slopes: Float[Array, "planes n"],
    errors: PerPlane,
    groups: Bool[Array, "groups planes"],
    start: PerPlane,
) -> DualPoint:
    """Solve the dual from the multipliers `start`, which must be feasible.

    A plane that is in no group is ignored. Every iterate is feasible and no worse than the last,
    so the result is a valid aggregate even if the bound on the work is met.
    """
    gram = slopes @ slopes.T
    squares = jnp.sum(slopes * slopes, axis=1)
    vertices = jnp.min(jnp.where(groups, (squares + errors)[None], jnp.inf), axis=1)
    dual = _Dual(slopes, errors, groups, gram, squares + jnp.max(vertices) + tiny(errors))
    usable = jnp.any(groups, axis=0)
    limit = 40 + 4 * len(errors)

    def projected_gradient(run: _Run) -> PerPlane:
        weights = run.point.weights
        steepness = run.gradient * lax.rsqrt(dual.sizes)
        worst = jnp.min(jnp.where(usable & (weights == 0), steepness, 0))
        movable = (weights > 0) | (steepness < ENTERING * worst)
        rates = dual.by_group(jnp.where(movable, 1 / dual.sizes, 0))
        moves, _ = projected_step(dual.by_group(weights), -dual.by_group(run.gradient), rates)
        return jnp.sum(moves, axis=0)

    def newton(run: _Run) -> PerPlane:
        return dual.newton_direction(run.point.weights > 0, run.gradient, run.ridge)

    def iterate(last: _Run) -> _Run:
        direction = lax.cond(last.on_face, newton, projected_gradient, last)
        failed = ~jnp.all(jnp.isfinite(direction))
        point, blocked = dual.search(last.point, last.gradient, jnp.where(failed, 0, direction))
        gradient, decrease = dual.gradient(point)
        gap = -jnp.sum(jnp.min(dual.by_group(gradient), axis=1))
        record = jnp.stack([decrease - jnp.sum(point.slope**2) / 2, gap])
        solved = last.on_face & ~blocked & ~failed
        # At the rounding level neither the value nor the gap improves from one face to the next.
        improved = (record[0] < last.record[0]) | (gap < last.record[1] / 2)
        return _Run(
            point=point,
            gradient=gradient,
            record=jnp.where(solved, record, last.record),
            ridge=jnp.where(failed, RIDGE * last.ridge, last.ridge),
            on_face=~solved,
            left=jnp.where(solved & ~(improved & (gap > GAP * decrease)), 0, last.left - 1),
        )

    point = DualPoint(start, start @ slopes)
    record = jnp.full(2, jnp.inf, errors.dtype)
    ridge = jnp.full((), RIDGE * epsilon(errors), errors.dtype)
    first = _Run(point, dual.gradient(point)[0], record, ridge, jnp.array(False), count(limit))
    return lax.while_loop(lambda run: run.left > 0, iterate, first).point
