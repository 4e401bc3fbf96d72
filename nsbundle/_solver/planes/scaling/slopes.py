"""The subgradients seen, from which a basis is chosen. They are kept in the user's variables."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._runtime.arrays import Count, Flag, Vector, count, epsilon
from ...._runtime.reductions import every, largest, some

FEW = 8
"""For a basis that is not full, a survey takes so many slopes, and a model gives as many."""


class Slopes(eqx.Module):
    """The steepest slope seen along each variable, and the latest ones."""

    steepest: Vector
    latest: Float[Array, "rows n"]
    seen: Count

    @classmethod
    def none(cls, x: Vector, full: bool) -> "Slopes":
        """Before any evaluation. There is room for a survey, and for as many more."""
        latest = jnp.zeros((2 * len(x) + 20 if full else 2 * FEW, len(x)), x.dtype)
        return cls(steepest=jnp.zeros_like(x), latest=latest, seen=count())

    @property
    def alone(self) -> Vector:
        """The steepest, where the latest are too few to show every variable."""
        return self.steepest * float(len(self.latest) < len(self.steepest))

    def newest(self, number: int) -> Float[Array, "number n"]:
        """So many of the latest."""
        return self.latest[(self.seen - 1 - jnp.arange(number, dtype=jnp.int32)) % len(self.latest)]

    def observe(self, slope: Vector) -> "Slopes":
        """Take note of a subgradient."""
        slope = jnp.where(every(jnp.isfinite(slope)), slope, 0)
        return Slopes(
            steepest=jnp.maximum(self.steepest, jnp.abs(slope)),
            latest=self.latest.at[self.seen % len(self.latest)].set(slope),
            seen=self.seen + 1,
        )

    def is_new_direction(self, slope: Vector) -> Flag:
        """Whether `slope` is substantial along a variable that has never shown any."""
        least = epsilon(slope) ** 0.35 * largest(self.steepest)
        return some((self.steepest == 0) & (jnp.abs(slope) > least))
