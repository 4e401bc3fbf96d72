"""θ: those of a problem's constants and bounds in which a derivative is asked for."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._runtime.arrays import count, norm, ratio, scatter
from .._solver.oracle import Box

Theta: TypeAlias = list[Array]

Inputs: TypeAlias = tuple[list[Array], Box | None]
"""All that a problem depends on: the arrays that its functions close over, and its bounds."""


@dataclasses.dataclass(frozen=True)
class Moving:
    """The places of θ among the leaves of the `Inputs`."""

    places: tuple[int, ...]

    @classmethod
    def of(cls, tangents: Any) -> "Moving":
        """Those whose tangents are not known to be zero."""
        leaves = enumerate(jax.tree.leaves(tangents))
        return cls(tuple(i for i, leaf in leaves if not isinstance(leaf, SymbolicZero)))

    def taken(self, inputs: Any) -> Theta:
        """θ from the inputs, or its tangent from theirs."""
        leaves = jax.tree.leaves(inputs)
        return [leaves[place] for place in self.places]

    def put(self, inputs: Inputs, theta: Sequence[Array]) -> Inputs:
        """The inputs with another θ."""
        leaves, structure = jax.tree.flatten(inputs)
        given = dict(zip(self.places, theta, strict=True))
        return structure.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])


def trial_change(theta: Theta) -> Theta:
    """A change without pattern, of about the size of each array."""
    trial = []
    for index, leaf in enumerate(theta):
        sizes = jnp.where(jnp.isfinite(leaf), jnp.abs(leaf), 0).ravel()
        sizes = sizes.astype(jnp.float64 if sizes.dtype == jnp.float64 else jnp.float32)
        size = ratio(norm(sizes), leaf.size**0.5)
        draw = scatter(count(4 + index), leaf.size, sizes) * jnp.where(size > 0, size, 1)
        trial.append(draw.reshape(leaf.shape).astype(leaf.dtype))
    return trial
