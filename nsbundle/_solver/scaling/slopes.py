"""The subgradients seen, from which a basis is chosen. They are kept in the user's variables."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._runtime.arrays import Count, Flag, Vector, count, epsilon
from ..._runtime.reductions import every, largest, some


class Slopes(eqx.Module):
    """The steepest slope seen along each variable and, for a full basis, the latest ones."""

    steepest: Vector
    latest: Float[Array, "rows n"]
    seen: Count

    @classmethod
    def none(cls, x: Vector, full: bool) -> "Slopes":
        """Before any evaluation. There is room for a survey, and for as many more."""
        latest = jnp.zeros((2 * len(x) + 20 if full else 1, len(x)), x.dtype)
        return cls(steepest=jnp.zeros_like(x), latest=latest, seen=count())

    @property
    def rows(self) -> Float[Array, "rows n"]:
        """All that is kept, as slopes."""
        return self.latest if len(self.latest) > 1 else self.steepest[None]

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
