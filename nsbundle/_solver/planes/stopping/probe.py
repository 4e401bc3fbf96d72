"""Points next to the centre, whose subgradients stand in for its own.

Autodiff can lie at a kink: the gradient of a norm at 0 is NaN, and that of relu(x) - relu(-x) is 0.
Starts and polyhedral minimisers lie exactly on kinks, but a point close by does not.
"""

import equinox as eqx
import jax.numpy as jnp

from ...._runtime.arrays import Count, Flag, Scalar, Vector, count, epsilon, replace, scatter
from ...oracle import Box
from ..models.interface import Event

MOST_PROBES = 8
"""Probes that may be tried in a row, in search of a finite subgradient."""

DISTANCE = 1e-4
"""How far a probe is from the centre, relative to the radius of a certificate."""


class Probes(eqx.Module):
    """Where the slope at the centre came from, and the search for a better one."""

    attempt: Count  # The number in a row of the probe asked for, or 0.
    lacks_slope: Flag  # The slope is not finite, and no probe has replaced it yet.
    gave_slope: Flag

    @classmethod
    def none(cls) -> "Probes":
        """Before any evaluation."""
        return cls(attempt=count(), lacks_slope=jnp.array(False), gave_slope=jnp.array(False))

    def called_off(self, condition: Flag) -> "Probes":
        """With no probe asked for, if `condition` holds."""
        return replace(self, attempt=jnp.where(condition, 0, self.attempt))

    def after(self, event: Event, has_slope: Flag, wanted: Count) -> "Probes":
        """Ask for a probe if the centre lacks a slope, the last gave none, or one is `wanted`.

        That is the least number that it should have, or 0.
        """
        lacks_slope = jnp.where(event.moved, ~has_slope, self.lacks_slope & ~event.probed)
        missed = (self.attempt > 0) & ~event.probed & (self.attempt < MOST_PROBES)
        return Probes(
            attempt=jnp.where(
                lacks_slope | missed | (wanted > 0), jnp.maximum(self.attempt + 1, wanted), 0
            ),
            lacks_slope=lacks_slope,
            gave_slope=event.probed | (self.gave_slope & ~event.moved),
        )


def probe_point(
    x: Vector, grain: Vector, radius: Scalar, attempt: Count, box: Box | None
) -> Vector:
    """The first probe raises every variable and the second is its mirror image; later ones mix."""
    draw = scatter(jnp.where(attempt == 2, 1, attempt), len(x), x)
    signs = jnp.where(attempt == 1, 1, jnp.where(attempt == 2, -1, jnp.sign(draw)))
    least = jnp.maximum(DISTANCE * radius / len(x) ** 0.5, 8 * epsilon(x) * grain)
    offset = signs * least * (1 + jnp.abs(draw)) / 2
    return x + offset if box is None else box.inwards(x, offset)
