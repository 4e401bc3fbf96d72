"""What a tangent program is posed with, and what comes of it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ...._runtime.arrays import Flag, Scalar, Vector, scalar
from ...._runtime.reductions import total
from ...oracle import Box
from ..curvature.matrices import Matrix


class Program(eqx.Module):
    """All of (26.7) but the model: stepᵀ(Q + τI)step / 2, and bounds on the step."""

    matrix: Matrix
    tau: Scalar
    box: Box | None
    negligible: Scalar  # A gain that is not worth solving for.
    length: Scalar  # Of the problem...
    variation: Scalar  # ...and by how much f varies over it.

    def stiffness(self, step: Vector) -> Vector:
        """(Q + τI) step."""
        return self.matrix.times(step) + self.tau * step


class Multipliers(eqx.Module):
    """A solution of the dual."""

    objective: Any  # In the form of the objective's model.
    violation: Any  # Of the constraints' planes, or None.
    forces: Vector  # Of the bounds, positive on upper ones.


class Aggregate(eqx.Module):
    """The aggregate plane of 26.3.3, computed from the multipliers alone.

    It is a convex combination of tangents however well the tangent program was solved.
    """

    slope: Vector
    error: Scalar  # In the model: downshifted, or reduced by the slack.
    misfit: Scalar  # Of the tangents themselves.
    radius: Scalar

    def with_bounds(self, box: Box, forces: Vector) -> "Aggregate":
        """With the bounds on the step, whose multipliers are `forces`."""
        room = jnp.where(forces > 0, box.upper, box.lower)
        slack = total(jnp.where(forces == 0, 0, forces * room))
        return self.plus(
            Aggregate(slope=forces, error=slack, misfit=slack, radius=scalar(0, forces))
        )

    def plus(self, other: "Aggregate") -> "Aggregate":
        """The aggregate of a sum."""
        return Aggregate(
            slope=self.slope + other.slope,
            error=self.error + other.error,
            misfit=self.misfit + other.misfit,
            radius=jnp.maximum(self.radius, other.radius),
        )


class Trial(eqx.Module):
    """The solution of a tangent program."""

    full_step: Vector
    step: Vector  # Cut to the length allowed.
    predicted: Scalar  # f(x) - Φ(x + step)
    full_predicted: Scalar  # The same for the full step...
    full_quadratic: Scalar  # ...and what Q adds to the model there.
    promise: Scalar  # The most that the first-order model can have fallen, by duality.
    aggregate: Aggregate
    objective_slope: Vector  # The objective's part of the aggregate.
    resolved: Flag  # Whether the program was solved to any accuracy.

    @classmethod
    def none(cls, x: Vector) -> "Trial":
        """Before the first tangent program."""
        zeros, zero, no = jnp.zeros_like(x), scalar(0, x), jnp.array(False)
        return cls(
            full_step=zeros,
            step=zeros,
            predicted=zero,
            full_predicted=zero,
            full_quadratic=zero,
            promise=zero,
            aggregate=Aggregate(slope=zeros, error=zero, misfit=zero, radius=zero),
            objective_slope=zeros,
            resolved=no,
        )
