"""A sum of maxima of planes that are known only through products with their slopes."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp

from ..._runtime.arrays import Scalar, Vector
from ..oracle import Blocks
from .cuts import Cuts


@dataclasses.dataclass(frozen=True)
class Terms:
    """The function `step ↦ Σ_rows max(apply(step) - errors)`, never formed as a matrix."""

    errors: Blocks  # inf where a piece takes no part.
    weights: Blocks
    apply: Callable[[Vector], Blocks]
    transpose: Callable[[Blocks], Vector]

    def decrease_at(self, images: Blocks) -> Scalar:
        """The decrease predicted for the step whose image under `apply` is given."""
        pairs = zip(self.errors, images, strict=True)
        return jnp.sum(jnp.stack([jnp.sum(jnp.min(e - a, axis=1)) for e, a in pairs]))

    def error(self, weights: Blocks) -> Scalar:
        """The linearisation error of an aggregate."""
        pairs = zip(self.errors, weights, strict=True)
        return jnp.sum(jnp.stack([jnp.sum(jnp.where(w > 0, w * e, 0)) for e, w in pairs]))

    def plus(self, model: Cuts) -> "Terms":
        """With the maximum of explicit planes as one more term."""
        return Terms(
            (*self.errors, model.errors[None]),
            (*self.weights, model.weights[None]),
            lambda step: (*self.apply(step), (model.slopes @ step)[None]),
            lambda weights: self.transpose(weights[:-1]) + weights[-1][0] @ model.slopes,
        )
