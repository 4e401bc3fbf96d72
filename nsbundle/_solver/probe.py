"""Points next to the centre, whose subgradients stand in for its own.

Autodiff can lie at a kink: the gradient of a norm at 0 is NaN, and that of relu(x) - relu(-x) is 0.
Starts and polyhedral minimisers lie exactly on kinks, but a point close by does not.
"""

import jax.numpy as jnp

from .arrays import Count, Scalar, Vector, epsilon, scatter
from .oracle import Box

MOST_PROBES = 8
"""Probes that may be tried in a row, in search of a finite subgradient."""

DISTANCE = 1e-4
"""How far a probe is from the centre, relative to the radius of a certificate."""


def probe_point(x: Vector, radius: Scalar, attempt: Count, box: Box | None) -> Vector:
    """The first probe raises every variable and the second lowers them; later ones mix."""
    draw = scatter(attempt, len(x), x)
    signs = jnp.where(attempt == 1, 1, jnp.where(attempt == 2, -1, jnp.sign(draw)))
    least = jnp.maximum(DISTANCE * radius / len(x) ** 0.5, 8 * epsilon(x) * jnp.abs(x))
    offset = signs * least * (1 + jnp.abs(draw)) / 2
    if box is None:
        return x + offset
    outside = box.clip(x + offset) != x + offset
    return box.clip(x + jnp.where(outside, -offset, offset))
