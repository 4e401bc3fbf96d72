"""A solved problem as one function, with its constraints and bounds as exact penalties."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..._atoms.polyhedral import Maximum
from ..._objectives.kinks import trace_pinned
from ..._objectives.staging import Merit
from ..._objectives.tracing import filled
from ..._runtime.arrays import Scalar, Vector
from ..parameters import Inputs, Theta
from .manifold import Manifold, Optimum
from .sampled import sampled_manifold


@dataclasses.dataclass(frozen=True)
class Forms:
    """A problem's functions, and their inputs for each θ."""

    code: Merit
    inputs: Callable[[Theta], Inputs]

    def whole(self, x: Vector, theta: Theta, at: Optimum) -> tuple[Scalar, Array, Array]:
        """The objective, the inequalities and the equalities, never from outside the bounds."""
        x, (constants, box) = at.outer(x), self.inputs(theta)
        if box is not None:
            x = jnp.where(x < box.lower, box.lower, jnp.where(x > box.upper, box.upper, x))
        value, constraints = filled((self.code.value, self.code.constraints), constants)
        return value(x), *constraints(x)


def manifold_of(forms: Forms, theta: Theta, at: Optimum) -> tuple[Manifold, bool]:
    """The manifold of the merit at a solution, and whether it has second derivatives."""
    widths = at.basis.widths
    pull = 2 * jnp.abs(at.forces) * widths + at.slope

    def merit(x: Vector, theta: Theta) -> Scalar:
        value, below, level = forms.whole(x, theta, at)
        first, second = jnp.split(at.penalties, [len(below)])
        value += jnp.sum(jnp.maximum(first * below, 0)) + jnp.sum(jnp.abs(second * level))
        if (box := forms.inputs(theta)[1]) is None:
            return value
        sides = (at.outer(x) - box.upper) / widths, (box.lower - at.outer(x)) / widths
        block = jnp.stack([jnp.zeros_like(x), *(pull * side for side in sides)])
        return value + jnp.sum(Maximum().value(block))

    return sampled_manifold(lambda x, theta: trace_pinned(merit, x, theta)(x, theta), theta, at)
