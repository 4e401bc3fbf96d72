"""The problem's own scales of length, value and noise, from which every tolerance is taken."""

import equinox as eqx
import jax.numpy as jnp

from ..._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    epsilon,
    norm,
    ratio,
    replace,
    scalar,
    select,
    tiny,
)
from ..._runtime.reductions import total
from ..parameters import Parameters

ROUNDING = 4
"""The error assumed in a value, in rounding units of |f| + Σ|g_i x_i|."""

RESOLVABLE = 1e4
"""A first step should change f by this many times its rounding error."""

LEAST_TRAVEL = 1e-3
"""Lengths are never taken below this share of `Scales.unit`."""

SLOPE_MARGIN = 3
"""A change in f beyond this many times what the slopes at both ends explain is noise."""

ERROR_MARGIN = 1e-4
"""The tolerance relative to the least decrease that the given errors let one see."""

MOST_NOISE = 0.1
"""A jump beyond this share of the variation of f is a discontinuity, not noise."""


class Tolerances(eqx.Module):
    """The tolerances at one centre."""

    length: Scalar
    variation: Scalar  # By how much f varies within `length`.
    rounding: Scalar
    noise: Scalar  # The error in a difference of two values.
    value: Scalar  # A decrease too small to be worth having.
    slack: Scalar  # A decrease, or a linearisation error, too large to be overlooked.
    radius: Scalar  # Within which subgradients count as close.
    tau: Scalar  # The τ at which a predicted decrease below `value` certifies a stop.


class Scales(eqx.Module):
    """What the run has shown about the scales.

    `slope` and `bend` are the size of the subgradient and its rate of change at the flattest
    place visited. The start can be steeper than the solution by any factor, so tolerances taken
    from it would be too loose; and the slope alone vanishes at a smooth minimum.
    """

    start: Vector
    unit: Scalar  # The start's length, or the first serious step's if the start is 0.
    first_slope: Scalar
    slope: Scalar
    bend: Scalar
    measured: Flag
    noise: Scalar

    @classmethod
    def at_start(cls, x: Vector, slope: Scalar, rounding: Scalar) -> "Scales":
        """The scales before any step."""
        size = norm(x)
        resolvable = jnp.minimum(ratio(RESOLVABLE * rounding, slope, 1), 1)
        unit = jnp.where(size > 0, jnp.maximum(size, resolvable), 1)
        zero = scalar(0, x)
        return cls(
            start=x,
            unit=unit,
            first_slope=slope,
            slope=slope,
            bend=zero,
            measured=jnp.array(False),
            noise=zero,
        )

    def after_first_step(self, condition: Flag, distance: Scalar) -> "Scales":
        """Replace a unit that was a guess, if `condition` holds."""
        unit = jnp.minimum(self.unit, jnp.maximum(norm(self.start), distance))
        return replace(self, unit=jnp.where(condition, unit, self.unit))

    def travel(self, x: Vector) -> Scalar:
        """The distance from the start."""
        return jnp.maximum(norm(x - self.start), LEAST_TRAVEL * self.unit)

    def length(self, x: Vector) -> Scalar:
        """The paper's 1 + |x|, with the 1 lowered to the distance travelled if that is less."""
        return jnp.maximum(norm(x), jnp.minimum(self.travel(x), 1))

    def observe(self, x: Vector, slope: Scalar, bend: Scalar, valid: Flag) -> "Scales":
        """Take note of the slope at a trial point, and of its rate of change on the way."""
        length = self.length(x)
        flatter = ~self.measured | (slope + bend * length < self.slope + self.bend * length)
        new = replace(self, slope=slope, bend=bend, measured=jnp.array(True))
        return select(valid & flatter & jnp.isfinite(slope + bend), new, self)

    def measure_noise(
        self, rise: Scalar, slope: Scalar, distance: Scalar, valid: Flag, last: Tolerances
    ) -> "Scales":
        """Noise is the part of a change in f, over a short step, that no slope explains."""
        unexplained = jnp.abs(rise) - SLOPE_MARGIN * slope * distance
        unexplained = jnp.minimum(unexplained, MOST_NOISE * last.variation)
        seen = valid & (distance <= last.radius) & (unexplained > self.noise)
        return replace(self, noise=jnp.where(seen, unexplained, self.noise))

    def tolerances(
        self, parameters: Parameters, x: Vector, value: Scalar, rounding: Scalar
    ) -> Tolerances:
        """The tolerances at a centre `x`."""
        eps, relative = epsilon(x), parameters.relative_tolerance(x)
        length = self.length(x)
        variation = jnp.maximum(self.slope + self.bend * length, eps * self.first_slope) * length
        # Given the errors, go on until they, and not the default tolerance, limit the accuracy.
        errors = (parameters.subgradient_error * length) ** 2 / variation + parameters.value_error
        told = (errors > 0) & (parameters.tolerance is None)
        finest = jnp.maximum(ERROR_MARGIN * errors / variation, eps**1.25)
        relative = jnp.where(told, jnp.minimum(relative, finest), relative)
        # The cap at 1 + |f| only ever tightens: it guards against an overestimated variation.
        tolerance = relative * jnp.minimum(variation, 1 + jnp.abs(value))
        # A wild trial can inflate the variation by any factor, but not the slope at the start.
        floor = jnp.maximum(eps**1.25 * jnp.minimum(variation, self.first_slope * length), tiny(x))
        tolerance = jnp.maximum(tolerance, jnp.maximum(rounding, floor))
        variation = jnp.minimum(variation, tolerance / relative)
        radius = 20 * jnp.sqrt(jnp.minimum(relative, 1e-5)) * jnp.minimum(length, self.travel(x))
        noise = jnp.maximum(rounding, 2 * jnp.maximum(self.noise, parameters.value_error))
        return Tolerances(
            length=length,
            variation=variation,
            rounding=rounding,
            noise=noise,
            value=tolerance,
            slack=jnp.maximum(eps**-0.125 * tolerance, 2 * noise),
            radius=jnp.maximum(radius, 100 * eps * norm(x)),
            tau=jnp.maximum(eps**0.125 * variation / length**2, tiny(x)),
        )


def rounding_error(x: Vector, value: Scalar, slope: Vector, weight: Scalar) -> Scalar:
    """The rounding error of f plus `weight` times a violation whose slope has unit length."""
    size = jnp.abs(value) + total(jnp.abs(slope * x)) + weight * norm(x)
    return ROUNDING * epsilon(x) * size
