"""The active pieces of a sum of maxima, from their values and the solver's multipliers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.arrays import Scalar, Vector, count, epsilon, norm, ratio, scatter
from .._solver.oracle import Blocks, sum_of_maxima
from .manifold import Manifold, Optimum, Theta


def known_manifold(
    pieces: Callable[[Vector, Theta], Blocks], weights: Blocks, theta: Theta, at: Optimum
) -> Manifold:
    """The manifold of the sum of the maxima of `pieces`, whose multipliers are `weights`."""
    x, eps = at.x, epsilon(at.x)
    direction = jnp.sign(scatter(count(1), len(x), x)) * (1 + scatter(count(2), len(x), x) / 2)
    values, slopes = jax.jvp(lambda x: pieces(x, theta), (x,), (direction,))
    strong, weak, shares, sizes = [], [], [], []
    for value, slope, weight in zip(values, slopes, weights, strict=True):
        size = jnp.sqrt(jnp.mean(jnp.where(jnp.isfinite(value), slope, 0) ** 2))
        size = jnp.where(size > 0, size, at.slope)
        below = (jnp.max(value, axis=1, keepdims=True) - value) / (size * at.length)
        # Of a piece's multiplier and its distance below the largest, one is all but zero.
        holds = weight > jnp.maximum(100 * below, 10 * eps**0.5)
        holds |= weight == jnp.max(weight, axis=1, keepdims=True)
        share = jnp.where(holds, weight, 0)
        strong.append(holds)
        weak.append(~holds & (below < eps**0.6))
        shares.append(share / jnp.sum(share, axis=1, keepdims=True))
        sizes.append(size)

    def levels(blocks: Blocks) -> list[Array]:
        pairs = zip(blocks, shares, strict=True)
        return [jnp.sum(w * jnp.where(w > 0, b, 0), axis=1, keepdims=True) for b, w in pairs]

    def lagrangian(point: Vector, theta: Theta) -> Scalar:
        return jnp.sum(jnp.stack([jnp.sum(level) for level in levels(pieces(point, theta))]))

    def differences(masks: list[Array]) -> Callable[[Vector, Theta], Array]:
        def rows(point: Vector, theta: Theta) -> Array:
            blocks = pieces(point, theta)
            parts = zip(blocks, levels(blocks), masks, sizes, strict=True)
            scaled = [(jnp.where(m, b - level, 0) / size).ravel() for b, level, m, size in parts]
            return jnp.concatenate(scaled)

        return rows

    # A kink inside what was declared smooth shows as a gradient that the Hessian does not predict.
    gradient = jax.grad(lambda x: lagrangian(x, theta))
    offset = eps**0.45 * at.length * ratio(direction, norm(direction))
    centre, bend = jax.jvp(gradient, (x,), (offset,))
    jump = jnp.maximum(
        norm(gradient(x + offset) - centre - bend), norm(gradient(x - offset) - centre + bend)
    )
    smooth = ~(jump > eps**0.3 * at.slope + norm(bend))
    residual = norm(centre)
    stationary = smooth & (residual <= eps**0.15 * at.slope)
    one = jnp.ones((), x.dtype)

    def merit(point: Vector, theta: Theta) -> Scalar:
        return sum_of_maxima(pieces(point, theta))

    return Manifold(
        merit, lagrangian, differences(strong), differences(weak), one, residual, stationary, smooth
    )
