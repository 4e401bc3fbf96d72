"""The dual of the tangent program for explicit planes, by projected gradient and face solves.

With slopes g_i (in coordinates where Q + τI is the identity) and linearisation errors e_i,

    minimise  |Σ λ_i g_i|² / 2 + Σ λ_i e_i,   λ ≥ 0,  Σ λ_i = 1 within each group of planes.

As in Moré and Toraldo's method, a projected-gradient step picks a face of the simplices and Newton
steps minimise on it. A plane then leaves the face when it blocks a step, or joins it when the
projected gradient is steepest along it; when that stops helping, a new step picks a new face.

The Gram matrix only shapes the Newton direction: gradients and step lengths come from the slopes
themselves, so that squaring their condition number costs no accuracy.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._runtime.arrays import Count, Flag, Scalar, Vector, count, epsilon, ratio, tiny
from ...._runtime.reductions import dot, every, largest, least, some, sum_and_least, total
from .conjugate import Conjugate, PerPlane, Slopes
from .simplex import projected_step

RIDGE = 16
"""Added to the scaled Gram matrix, in rounding units; raised by this factor if Cholesky fails."""

ENTERING = 0.99
"""An unused plane may enter if it is violated at least this much, relative to the worst. Letting
more enter at once costs more steps, to drop them again, than it saves."""

GAP = 1e-6
"""The duality gap at which to stop, relative to the predicted decrease."""

MOST_PICKS = 16
"""A new face costs this share of the bound on the work: at the rounding level they never end."""

# What happens to the face before a step.
PICK, JOIN, LEAVE, STAY = range(4)


class DualPoint(eqx.Module):
    """Multipliers λ, and Σ λ_i g_i.

    The sum is updated along with λ rather than recomputed. Near a kink it is far smaller than the
    slopes, and only so does the step that it defines keep its relative accuracy.
    """

    weights: PerPlane
    slope: Vector


class _Dual(eqx.Module):
    slopes: Slopes
    errors: PerPlane
    groups: Bool[Array, "groups planes"]
    sizes: PerPlane  # The Gram matrix's diagonal, kept away from 0: the scale of each plane.

    @property
    def usable(self) -> Bool[Array, " planes"]:
        return jnp.any(self.groups, axis=0)

    @property
    def places(self) -> Array:
        return jnp.arange(len(self.errors), dtype=jnp.int32)

    def by_group(self, values: PerPlane, outside: float = 0) -> Float[Array, "groups planes"]:
        return jnp.where(self.groups, values[None], outside)

    def spread(self, values: Array) -> Array:
        """Each plane's entry of `values`, which has one for each group."""
        spread = jnp.where(self.groups[0], values[0], 0)
        for group, value in zip(self.groups[1:], values[1:], strict=True):
            spread = jnp.where(group, value, spread)
        return spread

    def gradient(self, point: DualPoint) -> tuple[PerPlane, Scalar, Scalar]:
        """The gradient less its weighted mean in each group, the sum of the means, and the gap."""
        gradient = self.errors + self.slopes @ point.slope
        levels, lowest, _ = sum_and_least(
            self.by_group(point.weights * gradient), self.by_group(gradient, jnp.inf)
        )
        return gradient - self.spread(levels), jnp.sum(levels), jnp.sum(levels - lowest)

    def balanced(self, weights: PerPlane, direction: PerPlane) -> PerPlane:
        """The largest multiplier of a group offsets the rest, so no step length spoils the sums."""
        largest = count(jnp.argmax(self.by_group(weights), axis=1))
        balances = self.usable & (self.spread(largest) == self.places)
        direction = jnp.where(balances, 0, direction)
        rest = total(self.by_group(direction))
        return jnp.where(balances, -self.spread(rest), direction)

    def search(
        self, point: DualPoint, gradient: PerPlane, direction: PerPlane
    ) -> tuple[DualPoint, Flag, Count]:
        """Minimise exactly along a direction; also whether a multiplier reached 0 first, and which.

        The point is not finite if the direction is not.
        """
        direction = self.balanced(point.weights, direction)
        change = direction @ self.slopes
        limits = ratio(point.weights, -direction, jnp.inf)
        descent, limit, first = sum_and_least(-gradient * direction, limits)
        best = jnp.where(descent > 0, ratio(descent, dot(change, change), jnp.inf), 0)
        length = jnp.minimum(best, limit)
        length = jnp.where(jnp.isfinite(length), length, 0)
        weights = jnp.where(limits <= length, 0, jnp.maximum(point.weights + length * direction, 0))
        return DualPoint(weights, point.slope + length * change), limit <= length, first

    def steepness(self, gradient: PerPlane) -> PerPlane:
        return jnp.where(self.usable, gradient * lax.rsqrt(self.sizes), 0)

    def projected_gradient(self, weights: PerPlane, gradient: PerPlane) -> PerPlane:
        steepness = self.steepness(gradient)
        worst = least(jnp.where(weights == 0, steepness, 0))
        movable = (weights > 0) | (steepness < ENTERING * worst)
        rates = self.by_group(jnp.where(movable, 1 / self.sizes, 0))
        moves, _ = projected_step(self.by_group(weights), -self.by_group(gradient), rates)
        return jnp.sum(moves, axis=0)

    def factorised(self, face: Bool[Array, " planes"], ridge: Scalar) -> Conjugate:
        # Edges from a large slope would all be alike.
        smallest = jnp.argmin(self.by_group(jnp.where(face, self.sizes, jnp.inf), jnp.inf), axis=1)
        return Conjugate.of(self.slopes, face, self.spread(count(smallest)), ridge * self.sizes)


class _Run(eqx.Module):
    point: DualPoint
    gradient: PerPlane
    factor: Conjugate
    event: Count
    plane: Count  # That joins or leaves.
    record: Float[Array, " 2"]  # The value and the gap at the minimiser of the last face.
    ridge: Scalar
    worn: Flag  # Whether a plane has joined the face since it was picked.
    left: Count


def solve_dual(
    slopes: Slopes, errors: PerPlane, groups: Bool[Array, "groups planes"], start: PerPlane
) -> DualPoint:
    """Solve the dual from the multipliers `start`, which must be feasible.

    A plane that is in no group is ignored. Every iterate is feasible and no worse than the last,
    so the result is a valid aggregate even if the bound on the work is met.
    """
    squares = total(slopes * slopes)
    vertices = least(jnp.where(groups, (squares + errors)[None], jnp.inf))
    # If bounds hold every variable, the errors are all that has a size.
    floor = jnp.where(some(squares > 0), jnp.max(vertices), largest(errors))
    dual = _Dual(slopes, errors, groups, squares + floor + tiny(errors))
    limit, none = 80 + 8 * len(errors), jnp.zeros_like(errors)

    def pick(run: _Run) -> tuple[Conjugate, PerPlane]:
        direction = dual.projected_gradient(run.point.weights, run.gradient)
        return dual.factorised((run.point.weights > 0) | (direction > 0), run.ridge), direction

    def join(run: _Run) -> tuple[Conjugate, PerPlane]:
        move = dual.balanced(run.point.weights, (dual.places == run.plane).astype(errors.dtype))
        return run.factor.joined(run.plane, move, slopes, run.ridge * dual.sizes), none

    events = (pick, join, lambda r: (r.factor.without(r.plane), none), lambda r: (r.factor, none))

    def iterate(last: _Run) -> _Run:
        factor, direction = lax.switch(last.event, events, last)
        picked = last.event == PICK
        direction = jnp.where(picked, direction, factor.newton(last.gradient))
        failed = ~every(jnp.isfinite(direction))
        point, blocked, first = dual.search(
            last.point, last.gradient, jnp.where(failed, 0, direction)
        )
        gradient, decrease, gap = dual.gradient(point)
        steepest = count(jnp.argmin(dual.steepness(gradient)))
        record = jnp.stack([decrease - dot(point.slope, point.slope) / 2, gap])
        solved = ~picked & ~blocked & ~failed
        # At the rounding level neither the value nor the gap improves from one face to the next.
        improved = (record[0] < last.record[0]) | (gap < last.record[1] / 2)
        done = solved & ~((improved | last.worn) & (gap > GAP * decrease))
        event = jnp.where(solved & improved & (dual.usable & ~factor.face)[steepest], JOIN, PICK)
        event = jnp.where(blocked, LEAVE, jnp.where(picked & ~failed, STAY, event))
        return _Run(
            point=point,
            gradient=gradient,
            factor=factor,
            event=count(event),
            plane=jnp.where(blocked, first, steepest),
            record=jnp.where(solved, record, last.record),
            ridge=jnp.where(failed, RIDGE * last.ridge, last.ridge),
            worn=(last.event == JOIN) | (last.worn & ~picked),
            left=jnp.where(done, 0, last.left - count(jnp.where(picked, limit // MOST_PICKS, 1))),
        )

    point = DualPoint(start, start @ slopes)
    first = _Run(
        point=point,
        gradient=dual.gradient(point)[0],
        factor=Conjugate(jnp.zeros(2 * errors.shape, errors.dtype), start > 0),
        event=count(PICK),
        plane=count(),
        record=jnp.full(2, jnp.inf, errors.dtype),
        ridge=jnp.full((), RIDGE * epsilon(errors), errors.dtype),
        worn=jnp.array(False),
        left=count(limit),
    )
    return lax.while_loop(lambda run: run.left > 0, iterate, first).point
