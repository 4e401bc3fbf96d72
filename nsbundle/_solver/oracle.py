"""The solver's interface to a problem: it asks a `Question`, and an oracle returns a `Sample`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._atoms.expansion import Expansion
from .._atoms.interface import Blocks
from .._atoms.pieces import Pieces
from .._runtime.arrays import Count, Flag, Scalar, Vector, count, epsilon, norm, scatter


class Planes(eqx.Module):
    """Tangent planes, taken at one point, to a function or to functions that lie below it.

    The highest plane touches the function. A height of -inf marks an unused row.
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
    """The values and gradients of the constraints at one point, inequalities first.

    An oracle may add further planes below a constraint. `owners` numbers the constraint of each.
    """

    values: Float[Array, " constraints"]
    gradients: Float[Array, "constraints n"]
    heights: Float[Array, " further"]
    slopes: Float[Array, "further n"]
    owners: Int[Array, " further"]
    inequalities: int = eqx.field(static=True)

    @property
    def violations(self) -> Float[Array, " constraints"]:
        """By how much each constraint is violated; negative where an inequality has slack."""
        split = self.inequalities
        return jnp.concatenate([self.values[:split], jnp.abs(self.values[split:])])


class Sample(eqx.Module):
    """One evaluation of a problem. The objective's first plane is its own tangent."""

    objective: Planes
    constraints: Constraints | None
    exact: Flag  # False if a function stopped early, with a lower bound.
    cost: Count
    aux: Any
    agrees: Flag  # False if the reading has another value or slope here than the function.
    expansion: Expansion | None = None  # Of the atoms, if any were read.

    @property
    def value(self) -> Scalar:
        """The objective's value."""
        return self.objective.heights[0]

    @property
    def slope(self) -> Vector:
        """The objective's subgradient."""
        return self.objective.slopes[0]


class Question(eqx.Module):
    """A point to be evaluated, and what the oracle needs to know beside it.

    Attributes:
        beside: A point within rounding of `x`. Code that has special cases, such as
            `where(x == 0, ...)`, is expanded there instead of at `x`.
        level: The point is rejected if f + max(0, weights · constraints) is above this.
        size: A magnitude that f has had, which is the scale for judging its rounding errors.
        multipliers: For the Hessian of the Lagrangian, if one is wanted. NaN where none are known.
    """

    x: Vector
    beside: Vector
    level: Scalar
    weights: Float[Array, " constraints"]
    size: Scalar
    multipliers: Blocks


def off_guards(x: Vector, box: "Box | None") -> Vector:
    """A point within rounding of x, so that code such as `where(x == 0, ...)` shows its slopes."""
    least = epsilon(x) * jnp.max(jnp.abs(x)) + float(jnp.finfo(x.dtype).tiny) ** 0.25
    sizes = jnp.maximum(2 * epsilon(x) * jnp.abs(x), least * epsilon(x) ** 0.5)
    offset = sizes * (2 + scatter(count(), len(x), x))
    return x + offset if box is None else box.inwards(x, offset)


class Box(eqx.Module):
    """Bounds on a vector, infinite where there are none."""

    lower: Vector
    upper: Vector

    def clip(self, x: Vector) -> Vector:
        """The nearest point inside."""
        return jnp.clip(x, self.lower, self.upper)

    def inwards(self, x: Vector, offset: Vector) -> Vector:
        """`x + offset`, but an entry of the offset is reversed if it would cross a bound."""
        return self.clip(jnp.where(self.clip(x + offset) == x + offset, x + offset, x - offset))

    def around(self, x: Vector) -> "Box":
        """The bounds on a step from `x`."""
        return Box(self.lower - x, self.upper - x)


@dataclasses.dataclass(frozen=True)
class Structure:
    """The code that the solver calls by itself.

    Attributes:
        pieces: The atoms, if their Jacobians are too large to come with each sample.
        curvature: The user's own Q at a point.
    """

    pieces: Pieces | None = None
    curvature: Callable[[Vector], Array] | None = None
