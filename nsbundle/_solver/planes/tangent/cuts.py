"""A maximum of explicit planes."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._runtime.arrays import Scalar, Vector, replace
from ...._runtime.reductions import largest, least, total
from .conjugate import PerPlane
from .program import Aggregate


class Cuts(eqx.Module):
    """The function `step ↦ max(slopes @ step - errors)`, which models f(x + step) - f(x)."""

    slopes: Float[Array, "planes n"]
    errors: PerPlane  # inf where a plane takes no part.
    weights: PerPlane  # Multipliers from which to start.
    distances: PerPlane  # From x to the farthest point that a plane stands for.
    misfits: PerPlane  # |f(x) - t_i(x)|, for the certificate.

    @property
    def usable_slopes(self) -> Float[Array, "planes n"]:
        """The slopes, with zeros for the planes that take no part."""
        return jnp.where(jnp.isfinite(self.errors)[:, None], self.slopes, 0)

    def decrease(self, step: Vector) -> Scalar:
        """The decrease that the model predicts."""
        return least(self.errors - self.slopes @ step)

    def times(self, weight: Scalar) -> "Cuts":
        """The model of a positive multiple."""
        names = ("slopes", "errors", "misfits")
        return replace(self, **{name: getattr(self, name) * weight for name in names})

    def aggregate(self, weights: PerPlane) -> Aggregate:
        """The convex combination of the planes."""
        active = weights > 0
        return Aggregate(
            slope=weights @ self.slopes,
            error=total(jnp.where(active, weights * self.errors, 0)),
            misfit=total(jnp.where(active, weights * self.misfits, 0)),
            radius=largest(jnp.where(active, self.distances, 0)),
        )
