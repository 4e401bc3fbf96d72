"""What the solver asks of a problem, and what it is told."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._atoms.pieces import Pieces
from .._atoms.table import Table
from .._runtime.arrays import Count, Flag, Scalar, Vector, norm


class Planes(eqx.Module):
    """Tangents, taken at one point, to a function or to functions below it.

    The highest touches the function. A height of -inf marks an empty place.
    """

    heights: Float[Array, " planes"]
    slopes: Float[Array, "planes n"]
    labels: Float[Array, "planes labels"]  # How much of each constraint a plane stands for.

    @property
    def value(self) -> Scalar:
        """The function's value."""
        return jnp.max(self.heights)

    @property
    def usable(self) -> Array:
        """Which planes are finite."""
        return jnp.isfinite(self.heights) & jnp.isfinite(norm(self.slopes))


class Constraints(eqx.Module):
    """The constraints at one point, inequalities first, with further planes below some of them."""

    values: Float[Array, " constraints"]
    gradients: Float[Array, "constraints n"]
    heights: Float[Array, " further"]
    slopes: Float[Array, "further n"]
    owners: Int[Array, " further"]
    inequalities: int = eqx.field(static=True)

    @property
    def violations(self) -> Float[Array, " constraints"]:
        """By how much each is violated; negative where an inequality has slack."""
        split = self.inequalities
        return jnp.concatenate([self.values[:split], jnp.abs(self.values[split:])])


class Sample(eqx.Module):
    """One evaluation of a problem. The objective's first plane is its own tangent."""

    objective: Planes
    constraints: Constraints | None
    exact: Flag  # False if a function stopped early, with a lower bound.
    cost: Count
    aux: Any
    table: Table | None = None  # Of the objective's pieces, if they are not given as code.

    @property
    def value(self) -> Scalar:
        """The objective's value."""
        return self.objective.heights[0]

    @property
    def slope(self) -> Vector:
        """The objective's subgradient."""
        return self.objective.slopes[0]


class Box(eqx.Module):
    """Bounds on a vector, infinite where there are none."""

    lower: Vector
    upper: Vector

    def clip(self, x: Vector) -> Vector:
        """The nearest point inside."""
        return jnp.clip(x, self.lower, self.upper)

    def around(self, x: Vector) -> "Box":
        """The bounds on a step from `x`."""
        return Box(self.lower - x, self.upper - x)


@dataclasses.dataclass(frozen=True)
class Structure:
    """What the solver knows of a problem besides its samples.

    Attributes:
        box: Bounds on x.
        pieces: The atoms of the objective, where any are known.
        held: The number and the atoms of an inequality that is a sum of many.
        latest: The same as `pieces`, but for the point just evaluated rather than the centre.
    """

    box: Box | None = None
    pieces: Pieces | None = None
    held: tuple[int, Pieces] | None = None
    latest: Pieces | None = None
