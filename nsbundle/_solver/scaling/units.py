"""A unit for each variable, for problems whose variables differ in scale by decades.

The solver works on z = x / units. A slope can be negligible beside the steepest variable's and yet
lead far down, as does the intercept's in a regression on years. So a run that would stop with such
a slope left begins again from there, in units that make all slopes alike. Units are powers of two,
so nothing is rounded, and they are all 1 until then.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._runtime.arrays import Count, Flag, Scalar, Vector, count, epsilon, ratio, replace
from ..._runtime.reductions import largest, some
from ..oracle import Box, Sample, Structure

IMBALANCE = 16
"""Variables whose slopes are within this factor of the steepest's need no unit of their own."""

MOST_RESTARTS = 3


def balancing(slopes: Vector) -> Vector:
    """Powers of two that raise the weaker of these slopes to about the largest."""
    factors = ratio(largest(slopes), slopes, 1)
    factors = jnp.where(factors > IMBALANCE, jnp.minimum(factors, epsilon(slopes) ** -1.25), 1)
    return jnp.ldexp(jnp.full_like(factors, 0.5), jnp.frexp(factors)[1])


class Units(eqx.Module):
    """The units, and the steepest slope seen along each variable."""

    sizes: Vector
    slopes: Vector
    restarts: Count

    @classmethod
    def ones(cls, x: Vector) -> "Units":
        """The user's own units."""
        return cls(sizes=jnp.ones_like(x), slopes=jnp.zeros_like(x), restarts=count())

    def times(self, factors: Vector, changed: Flag) -> "Units":
        """Larger by `factors`, which are 1 unless they have `changed`."""
        restarts = self.restarts + count(changed)
        return Units(sizes=self.sizes * factors, slopes=self.slopes * factors, restarts=restarts)

    def of_sample(self, sample: Sample) -> Sample:
        """With slopes in z."""
        row, constraints = self.sizes[None], sample.constraints
        if constraints is not None:
            gradients, slopes = constraints.gradients * row, constraints.slopes * row
            constraints = replace(constraints, gradients=gradients, slopes=slopes)
        objective = replace(sample.objective, slopes=sample.objective.slopes * row)
        return replace(sample, objective=objective, constraints=constraints)

    def of_structure(self, structure: Structure) -> Structure:
        """With bounds on z, and pieces that are functions of z."""
        box, pieces = structure.box, structure.pieces
        return Structure(
            None if box is None else Box(box.lower / self.sizes, box.upper / self.sizes),
            None if pieces is None else pieces.in_units(self.sizes),
            structure.held and (structure.held[0], structure.held[1].in_units(self.sizes)),
        )

    def observe(self, slopes: Vector) -> "Units":
        """Take note of the sizes of a subgradient's entries."""
        seen = jnp.where(jnp.isfinite(slopes), slopes, 0)
        return replace(self, slopes=jnp.maximum(self.slopes, seen))

    def is_new_direction(self, slope: Vector) -> Flag:
        """Whether `slope` is substantial along a variable that has never shown any."""
        least = epsilon(slope) ** 0.35 * largest(self.slopes)
        return some((self.slopes == 0) & (jnp.abs(slope) > least))

    def neglected(self, aggregate: Vector, tolerance: Scalar) -> Bool[Array, " n"]:
        """The weak variables along which `aggregate` is not small by their own standard."""
        # 1/400 of the steepest in float64, and 1/14 in float32, where the test has less to spare.
        weak = (self.slopes < epsilon(aggregate) ** (1 / 6) * largest(self.slopes)) & (
            self.slopes > 0
        )
        return (
            weak & (jnp.abs(aggregate) > tolerance * self.slopes) & (self.restarts < MOST_RESTARTS)
        )
