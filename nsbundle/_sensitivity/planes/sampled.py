"""The active pieces of a plain function, found by sampling next to its minimiser.

Autodiff at a point close by gives the derivatives of the one piece that is active there. The
solver's last bundle may miss pieces, so they are sought on purpose: cutting planes solve the
proximal problem at x, and again with f tilted slightly each way along a direction without pattern.
If 0 is inside the subdifferential, the tilts call on enough pieces to span it, and move the
solution by opposite amounts. If they do not, x is on the verge of leaving a kink.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    epsilon,
    norm,
    ratio,
    replace,
    scatter,
)
from ..._solver.planes.tangent.dual import solve_dual
from ..parameters import Theta
from .manifold import Manifold, Optimum

MOST_PIECES = 512
"""The room for pieces. Up to 2(n + 1) are needed; beyond this, no derivative is given."""

MOST_GROWTH = {"float32": 1, "float64": 100}
"""By how much noise may widen the tilt and the radius. In float32 both are already wide."""

Merit = Callable[[Vector, Theta], Scalar]


class _Pieces(eqx.Module):
    offsets: Float[Array, "pieces n"]  # From x to where each was sampled.
    slopes: Float[Array, "pieces n"]  # Moved back to x.
    errors: Float[Array, " pieces"]
    used: Bool[Array, " pieces"]
    needed: Bool[Array, " pieces"]  # Whether an earlier tilt gave it a multiplier.
    weights: Float[Array, " pieces"]
    samples: Count


def _has_hessian(f: Callable[[Vector], Scalar], x: Vector) -> bool:
    try:
        jax.eval_shape(lambda x: jax.jvp(jax.grad(f), (x,), (x,)), x)
    except (TypeError, ValueError, NotImplementedError):  # As the H∞ norm and a BlackBox raise.
        return False
    return True


def sampled_manifold(merit: Merit, theta: Theta, at: Optimum) -> tuple[Manifold, bool]:
    """The manifold of an unconstrained `merit`, and whether it has second derivatives."""
    x, n, eps = at.x, len(at.x), epsilon(at.x)
    radius = at.distance(errors=1e5, noises=1e8)  # The tilt must outweigh both.
    room = min(2 * n + 6, MOST_PIECES)

    def f(x: Vector) -> Scalar:
        return merit(x, theta)

    second_order, value = _has_hessian(f, x), f(x)

    def sample(offset: Vector) -> tuple[Vector, Scalar]:
        if not second_order:
            height, slope = jax.value_and_grad(f)(x + offset)
            return slope, value - height + slope @ offset
        (height, slope), (_, bend) = jax.jvp(jax.value_and_grad(f), (x + offset,), (offset,))
        # JAX's Hessian of an eigenvalue is NaN at ties; the value's derivative needs none.
        bend = jnp.where(jnp.isfinite(bend), bend, 0)
        return slope - bend, value - height + (slope - bend / 2) @ offset

    direction = scatter(count(1), n, x)
    direction = direction / norm(direction)
    first = radius * jnp.stack([direction, -direction])
    slopes, errors = lax.map(sample, first)
    jump = jnp.maximum(norm(slopes[0] - slopes[1]), 1e-2 * at.slope)
    tilt = eps**0.25 * jump
    # With collinear columns f is noisier than usual, and the tilt must still show.
    growth = jnp.clip(jnp.sqrt(100 * at.noise / (tilt * radius)), 1, MOST_GROWTH[x.dtype.name])
    tilt, radius = growth * tilt, growth * radius
    tau = tilt / radius
    floor = jnp.maximum(eps**0.125 * tilt * radius / n, at.noise)

    def solve(pieces: _Pieces, stage: tuple[Vector, Flag]) -> tuple[_Pieces, tuple]:
        target, final = stage
        # In the end the pieces found count as level, and share out the multipliers exactly.
        pieces = replace(
            pieces,
            used=jnp.where(final, pieces.needed | (pieces.weights > 0), pieces.used),
            errors=jnp.where(final, 0, pieces.errors),
        )

        def refine(carry: tuple) -> tuple:
            pieces, _, _, rounds = carry
            errors = jnp.where(pieces.used, pieces.errors, jnp.inf)
            shifted = jnp.where(pieces.used, errors - jnp.min(errors), 0)
            rows = (pieces.slopes - target[None]) * lax.rsqrt(tau)
            dual = solve_dual(rows, shifted, pieces.used[None], pieces.weights)
            step = -dual.slope * lax.rsqrt(tau)
            # The step ends on a kink, where autodiff can lie, so sample next to it.
            offset = step * jnp.minimum(ratio(2 * radius, norm(step)), 1)
            offset += 1e-2 * floor / jump * scatter(pieces.samples, n, x)
            offset += 4 * eps * jnp.abs(x) * scatter(pieces.samples + 1, n, x)
            slope, error = sample(offset)
            cuts = slope @ step - error > jnp.max(pieces.slopes @ step - errors) + floor
            spare = (dual.weights == 0) & ~pieces.needed
            misses = errors - pieces.slopes @ step
            place = jnp.argmax(jnp.where(spare, misses, -jnp.inf))
            adds = cuts & ~final & jnp.any(spare) & jnp.isfinite(norm(slope))

            def put(rows: Array, row: Array) -> Array:
                return rows.at[place].set(jnp.where(adds, row, rows[place]))

            new = _Pieces(
                put(pieces.offsets, offset),
                put(pieces.slopes, slope),
                put(pieces.errors, error),
                put(pieces.used, adds),
                pieces.needed,
                dual.weights,
                pieces.samples + 2,
            )
            return new, step, ~cuts & jnp.isfinite(error), jnp.where(adds, rounds - 1, 0)

        start = (pieces, jnp.zeros_like(x), jnp.array(False), count(20 * room))
        pieces, step, solved, _ = lax.while_loop(lambda carry: carry[3] > 0, refine, start)
        needed = pieces.needed | ((pieces.weights > 0) & jnp.any(target != 0))
        # How far below the others, where the step ends, is a piece that counts as active.
        heights = pieces.slopes @ step - pieces.errors
        depth = jnp.max(
            jnp.where(needed, jnp.max(jnp.where(pieces.used, heights, -jnp.inf)) - heights, 0)
        )
        return replace(pieces, needed=needed), (step, solved, depth)

    def padded(rows: Array) -> Array:
        return jnp.zeros((room, *rows.shape[1:]), rows.dtype).at[:2].set(rows)

    used = padded(jnp.ones(2, bool))
    weights = padded(jnp.full(2, 0.5, x.dtype))
    pieces = _Pieces(
        padded(first), padded(slopes), padded(errors), used, used & False, weights, count(2)
    )
    signs = jnp.array([1, -1, 0, 0] if second_order else [0, 0], x.dtype)
    stages = tilt * signs[:, None] * direction[None], jnp.arange(len(signs)) == len(signs) - 1
    pieces, (steps, solved, depths) = lax.scan(solve, pieces, stages)
    steps, solved = steps[:-1], solved[:-1]

    weights, offsets = pieces.weights, pieces.offsets
    active = pieces.needed | (weights > 0)
    offsets = jnp.where(active[:, None], offsets, offsets[jnp.argmax(weights)][None])

    def lagrangian(point: Vector, theta: Theta) -> Scalar:
        return weights @ lax.map(lambda offset: merit(point + offset, theta), offsets)

    def gaps(point: Vector, theta: Theta) -> Array:
        def at_x(offset: Vector) -> Scalar:
            height, slope = jax.value_and_grad(merit)(point + offset, theta)
            return height - slope @ offset

        heights = lax.map(at_x, offsets)
        return jnp.where(active, heights - heights[jnp.argmax(weights)], 0)

    residual = norm(weights @ pieces.slopes)
    lopsided = norm(jnp.sum(steps, axis=0) - len(steps) * steps[-1])
    same_function = jnp.abs(value - at.value) <= eps**0.25 * at.slope * at.length + 4 * at.noise
    return Manifold(
        merit=merit,
        lagrangian=lagrangian,
        gaps=gaps,
        gap_slope=jnp.maximum(jump, at.slope),
        residual=residual,
        stationary=solved[-1]
        & same_function
        & (residual <= eps**0.15 * jnp.maximum(jump, at.slope)),
        regular=jnp.all(solved)
        & (10 * at.noise <= tilt * radius)
        & (depths[-2] <= floor)
        & (lopsided <= eps**0.125 * radius / n**0.5),
    ), second_order
