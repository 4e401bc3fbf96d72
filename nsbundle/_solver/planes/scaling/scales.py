"""The problem's own scales of length, value and noise, from which every tolerance is taken."""

import equinox as eqx
import jax.numpy as jnp

from ...._runtime.arrays import (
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
from ...parameters import ROUNDING, Parameters

SLACK = {"float32": 4, "float64": 90}
"""A check overlooks so many times the tolerance. Float32 cannot afford more."""

ACCURACY = {"float32": 2e-4, "float64": 4e-6}
"""No success is claimed where rounding hides more than this share of f. In float32 the error
has been up to five times as large."""

RESOLVABLE = 1e4
"""A first step should change f by this many times its rounding error."""

TRAVEL, LEAST_TRAVEL = 0.1, 1e-3
"""Lengths are at least this share of the distance from the start, which is taken to be at least
this share of `Scales.unit`."""

ERROR_MARGIN = 1e-4
"""The tolerance relative to the least decrease that the given errors let one see."""


class Tolerances(eqx.Module):
    """The tolerances at one centre."""

    length: Scalar
    slope: Scalar  # That is typical within `length`.
    variation: Scalar  # By how much f varies within it, but no more than it has been seen to.
    rounding: Scalar  # The error that rounding is expected to make in f...
    most_rounding: Scalar  # ...and the most that it can be blamed for.
    noise: Scalar  # The error in a difference of two values.
    value: Scalar  # A decrease too small to be worth having.
    slack: Scalar  # A decrease, or a linearisation error, too large to be overlooked.
    radius: Scalar  # Within which subgradients count as close.
    tau: Scalar  # The τ at which a predicted decrease below `value` certifies a stop.

    @classmethod
    def none(cls, like: Vector) -> "Tolerances":
        """Before any evaluation."""
        zero, one = scalar(0, like), scalar(1, like)
        return cls(one, one, one, zero, zero, zero, zero, zero, zero, one)


class Scales(eqx.Module):
    """What the run has shown about the scales.

    `slope` and `bend` are the size of the subgradient and its rate of change at the flattest
    place visited. The start can be steeper than the solution by any factor, so tolerances taken
    from it would be too loose; and the slope alone vanishes at a smooth minimum.
    """

    start: Vector
    unit: Scalar  # The start's length, or the first serious step's if the start is 0.
    highest: Scalar  # Of the values at which the run has begun, or begun again.
    first_slope: Scalar
    slope: Scalar
    bend: Scalar
    measured: Flag

    @classmethod
    def at_start(
        cls, x: Vector, value: Scalar, slope: Scalar, rounding: Scalar, highest: Scalar
    ) -> "Scales":
        """The scales before any step."""
        size = norm(x)
        resolvable = jnp.minimum(ratio(RESOLVABLE * rounding, slope, 1), 1)
        # From 0 the guess is 1, unless f would then change by a vast multiple of itself.
        guess = jnp.where(value == 0, 1, ratio(epsilon(x) ** -0.25 * jnp.abs(value), slope, 1))
        unit = jnp.where(size > 0, jnp.maximum(size, resolvable), jnp.minimum(guess, 1))
        zero = scalar(0, x)
        return cls(
            start=x,
            unit=unit,
            highest=highest,
            first_slope=slope,
            slope=slope,
            bend=zero,
            measured=jnp.array(False),
        )

    def after_first_step(self, condition: Flag, distance: Scalar) -> "Scales":
        """Replace a unit that was a guess, if `condition` holds."""
        unit = jnp.minimum(self.unit, jnp.maximum(norm(self.start), distance))
        return replace(self, unit=jnp.where(condition, unit, self.unit))

    def travel(self, x: Vector) -> Scalar:
        """The distance from the start."""
        return jnp.maximum(norm(x - self.start), LEAST_TRAVEL * self.unit)

    def length(self, x: Vector) -> Scalar:
        """The paper's 1 + |x|, with a share of the distance travelled in place of the 1."""
        return jnp.maximum(norm(x), TRAVEL * self.travel(x))

    def observe(self, x: Vector, slope: Scalar, bend: Scalar, valid: Flag) -> "Scales":
        """Take note of the slope at a trial point, and of its rate of change on the way."""
        length = self.length(x)
        flatter = ~self.measured | (slope + bend * length < self.slope + self.bend * length)
        new = replace(self, slope=slope, bend=bend, measured=jnp.array(True))
        return select(valid & flatter & jnp.isfinite(slope + bend), new, self)

    def tolerances(
        self,
        parameters: Parameters,
        x: Vector,
        value: Scalar,
        rounding: Scalar,
        noise: Scalar,
        grain: Scalar,
        least: Scalar,
    ) -> Tolerances:
        """The tolerances at a centre `x`, whose own rounding error is that of a number `grain`.

        That on f is at `least` so large.
        """
        eps, relative = epsilon(x), parameters.relative_tolerance
        length = self.length(x)
        slope = jnp.maximum(self.slope + self.bend * length, eps**2 * self.first_slope)
        variation = slope * length
        # Given the errors, go on until they, and not the default tolerance, limit the accuracy.
        errors = (parameters.subgradient_error * length) ** 2 / variation + parameters.value_error
        told = (errors > 0) & (parameters.tolerance is None)
        finest = jnp.maximum(ERROR_MARGIN * errors / variation, eps**1.25)
        relative = jnp.where(told, jnp.minimum(relative, finest), relative)
        # The size of f guards against an overestimated variation.
        tolerance = relative * jnp.minimum(variation, jnp.abs(value))
        # An f that falls to zero has no size left, and is followed until its fall is rounding.
        fall = jnp.abs(self.highest - value)
        expected = jnp.where(fall > 0, fall, self.first_slope * length)
        floor = jnp.maximum(eps * jnp.minimum(variation, expected), tiny(x))
        # One that ends clearly above that is no zero, and has to be right to a share of itself.
        is_zero = jnp.abs(value) <= SLACK[x.dtype.name] * floor
        fine = ACCURACY[x.dtype.name] * jnp.abs(value) / 2
        floor = jnp.where(is_zero, floor, jnp.minimum(floor, fine))
        tolerance = jnp.maximum(tolerance, jnp.maximum(rounding, jnp.maximum(floor, least)))
        variation = jnp.minimum(variation, jnp.maximum(fall, tolerance / relative))
        radius = 20 * jnp.sqrt(jnp.minimum(relative, 1e-5)) * jnp.minimum(length, self.travel(x))
        noise = jnp.maximum(rounding, 2 * jnp.maximum(noise, parameters.value_error))
        return Tolerances(
            length=length,
            slope=slope,
            variation=variation,
            rounding=rounding,
            most_rounding=2
            * eps**-0.125
            * jnp.maximum(rounding, rounding_error(value, slope * grain)),
            noise=noise,
            value=tolerance,
            slack=jnp.maximum(SLACK[x.dtype.name] * tolerance, 2 * noise),
            radius=jnp.maximum(radius, 100 * eps * grain),
            tau=jnp.maximum(eps**0.125 * variation / length**2, tiny(x)),
        )


def rounding_error(value: Scalar, terms: Scalar) -> Scalar:
    """The rounding error of a `value` that is made of `terms`, such as Σ|g_i x_i|."""
    return ROUNDING * epsilon(value) * (jnp.abs(value) + terms)
