"""The working model for a sum of maxima: the sum of the maxima of the linearised pieces."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from .arrays import Scalar, Vector, count, replace, scatter
from .bundle import Event, Model
from .oracle import Blocks

Pieces = Callable[[Vector], Blocks]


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

    def plus(self, model: Model) -> "Terms":
        """With the maximum of explicit planes as one more term."""
        return Terms(
            (*self.errors, model.errors[None]),
            (*self.weights, model.weights[None]),
            lambda step: (*self.apply(step), (model.slopes @ step)[None]),
            lambda weights: self.transpose(weights[:-1]) + weights[-1][0] @ model.slopes,
        )


class Linearisation(eqx.Module):
    """Where the pieces are linearised, and their last multipliers."""

    anchor: Vector  # The centre, or a probe next to it.
    weights: Blocks

    @classmethod
    def empty(cls, pieces: Pieces, x: Vector) -> "Linearisation":
        """The state before any evaluation."""
        shapes = jax.eval_shape(pieces, x)
        return cls(x, tuple(jnp.zeros(block.shape, x.dtype) for block in shapes))

    def absorb(self, event: Event) -> "Linearisation":
        """Follow the centre. A null step cannot improve this model, so τ will rise."""
        return replace(self, anchor=jnp.where(event.moved | event.probed, event.point, self.anchor))

    def lagrangian_gradient(self, pieces: Pieces, x: Vector) -> Vector:
        """The gradient at `x` of the pieces, weighted by their last multipliers."""
        return jax.vjp(pieces, x)[1](self.weights)[0]

    def column_sizes(self, pieces: Pieces, x: Vector) -> Vector:
        """An estimate of how steep the pieces, active or not, are along each variable."""
        values, pull_back = jax.vjp(pieces, x)
        signs = [
            jnp.sign(scatter(count(i), v.size, x)).reshape(v.shape) for i, v in enumerate(values)
        ]
        return jnp.abs(pull_back(tuple(signs))[0])

    def terms(self, pieces: Pieces, x: Vector) -> Terms:
        """The working model at the centre `x`."""
        values, apply = jax.linearize(pieces, self.anchor)
        transpose = jax.linear_transpose(apply, x)
        errors, weights = [], []
        for value, shift, last in zip(values, apply(x - self.anchor), self.weights, strict=True):
            heights = jnp.where(jnp.isfinite(shift), value + shift, value)
            error = jnp.max(heights, axis=1, keepdims=True) - heights
            start = jnp.where(jnp.isfinite(error), last, 0)
            lost = jnp.sum(start, axis=1, keepdims=True) < 0.5
            top = jax.nn.one_hot(jnp.argmax(heights, axis=1), heights.shape[1], dtype=x.dtype)
            start = jnp.where(lost, top, start)
            errors.append(error)
            weights.append(start / jnp.sum(start, axis=1, keepdims=True))
        return Terms(tuple(errors), tuple(weights), apply, lambda w: transpose(tuple(w))[0])
