"""The search for a flat direction among many variables, by conjugate residuals.

A change of slope is all but orthogonal to a flat direction, wherever it is taken. So such changes
are projected off the slope that is left, each taken along what remains of it, until that has
vanished or is the direction sought. This needs no linearity, though kinks slow it.
"""

import equinox as eqx
import jax.numpy as jnp

from ...._runtime.arrays import Count, Flag, Scalar, Vector, count, epsilon, norm, ratio, scalar
from .whitening import NULL

PATIENCE, MOST_STEPS = 10, 400
"""The search ends when so many steps have not halved the steep part, or after so many in all."""


class FlatSearch(eqx.Module):
    """Its progress. Vectors are in `units` that make a typical slope 1, or 0 if it is held."""

    units: Vector
    rest: Vector  # Of the slope.
    last: Vector  # The change that was projected off last, of unit length.
    flattest: Vector  # The rest that met the `least` resistance.
    least: Scalar
    steep: Scalar  # The square of the steep part of the rest, when that was last halved...
    halved: Count  # ...at this step.
    steps: Count

    @classmethod
    def of(cls, slope: Vector, units: Vector) -> "FlatSearch":
        """From the `slope` that is left."""
        zeros, unknown = jnp.zeros_like(slope), scalar(jnp.inf, slope)
        return cls(units, units * slope, zeros, zeros, unknown, unknown, count(), count())

    @property
    def goes_on(self) -> Flag:
        """Whether it wants another change of slope."""
        patient = (self.steps - self.halved < PATIENCE) & (self.steps < MOST_STEPS)
        return patient & (norm(self.rest) > NULL[self.rest.dtype.name] * epsilon(self.rest))

    @property
    def direction(self) -> Vector:
        """Along which that is to be taken; of unit length."""
        move = self.units * self.rest
        return ratio(move, norm(move))

    @property
    def found(self) -> Vector:
        """The flattest direction so far."""
        return self.units * self.flattest

    def after(self, change: Vector) -> "FlatSearch":
        """With the `change` of slope over a step along `direction`, whose length never varies."""
        change = jnp.where(jnp.isfinite(norm(change)), self.units * change, jnp.nan)
        size = norm(self.rest)
        unit = self.rest / size
        resistance = jnp.abs(unit @ change) * norm(self.units * unit)
        flatter, steep = resistance < self.least, resistance * size**2
        halved = steep < self.steep / 2
        change = jnp.nan_to_num(change - (change @ self.last) * self.last)
        last = ratio(change, norm(change))
        return FlatSearch(
            units=self.units,
            rest=self.rest - (self.rest @ last) * last,
            last=last,
            flattest=jnp.where(flatter, unit, self.flattest),
            least=jnp.where(flatter, resistance, self.least),
            steep=jnp.where(halved, steep, self.steep),
            halved=jnp.where(halved, self.steps + 1, self.halved),
            steps=self.steps + 1,
        )
