"""What the solver carries from one evaluation to the next, whichever model it has."""

import abc
import enum
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    magnitudes,
    replace,
    scalar,
    select,
)
from .certificate import Certificate
from .oracle import Box, Question, Sample
from .parameters import Parameters
from .status import Status

INSIDE = 0.01
"""If f is not finite at a start on a bound, the start moves inside by this share of its size, as in
IPOPT."""


class Phase(enum.IntEnum):
    """What the solver does next. All but `review` evaluate `State.request`."""

    start = 0  # The point becomes the centre, whatever its value.
    trial = 1  # The point is accepted or rejected, by the paper's step 5.
    probe = 2  # A point close to the centre, because the slopes at the centre are in doubt.
    survey = 3  # A point far from the centre, in a direction that the planes have not explored.
    review = 4  # The model of planes checks its basis, before a stop and now and then on the way.
    audit = 5  # A point next to a minimiser of the model, to compare the model with the function.
    finish = 6  # After a success, a point with exact zeros and bounds. It is taken if no worse.
    leap = 7  # A point across the edge of a constraint, where f seems to have a pole on the edge.


class Stats(eqx.Module):
    """The work done.

    Attributes:
        evaluations: Calls of the objective, including the first and those that check a stop.
        serious_steps: Trial points that were accepted.
        null_steps: Trial points that were rejected.
        cost: The sum of `Evaluation.cost`, for objectives that report one.
    """

    evaluations: Count
    serious_steps: Count
    null_steps: Count
    cost: Count

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


class Point(eqx.Module):
    """A point that was evaluated exactly."""

    x: Vector
    value: Scalar
    violation: Scalar
    feasible: Flag
    aux: Any


class Findings(eqx.Module):
    """What a model has found at the centre, in the user's variables.

    Attributes:
        tau: The proximity parameter.
        promise: How much decrease the last tangent program showed to be still possible.
        subgradient: The one whose norm the certificate gives.
        multipliers: The constraints' Lagrange multipliers, inequalities first.
        forces: The bounds' Lagrange multipliers: positive on upper bounds, negative on lower ones.
        strains: Each constraint's |multiplier| times its size, so that its units cancel.
    """

    tau: Scalar
    promise: Scalar
    subgradient: Vector
    multipliers: Float[Array, " constraints"]
    forces: Vector
    strains: Float[Array, " constraints"]


class State(eqx.Module):
    """The solver between two evaluations. Each model adds what it keeps."""

    phase: Count
    request: Vector  # The point that is to be evaluated next.
    box: Box | None
    centre: Point
    best: Point
    stats: Stats
    status: Count
    certificate: Certificate
    slack: Scalar  # The tolerance on values: a larger difference is not to be overlooked.
    collinear: Flag  # Whether the variables have been found to be nearly collinear.
    misread: Flag  # Whether the reading has been seen to disagree with the function.
    inequalities: int | None = eqx.field(static=True)  # None if there are no constraints.

    @staticmethod
    def common(box: Box | None, x: Vector, like: Sample) -> dict[str, Any]:
        """The fields above, for a run that asks for `x`. `like` is a sample of zeros."""
        status, no, unknown = count(Status.running.value), jnp.array(False), scalar(jnp.nan, x)
        if box is not None:
            valid = (box.lower <= box.upper) & (box.lower < jnp.inf) & (box.upper > -jnp.inf)
            x = jnp.where(jnp.all(valid), box.clip(x), x)
            status = jnp.where(jnp.all(valid), status, Status.invalid_bounds.value)
        violation = scalar(0, x) if like.constraints is None else unknown
        start = Point(x=x, value=unknown, violation=violation, feasible=no, aux=like.aux)
        return {
            "phase": count(Phase.start.value),
            "request": x,
            "box": box,
            "centre": start,
            "best": start,
            "stats": Stats(count(), count(), count(), count()),
            "status": status,
            "certificate": Certificate(unknown, unknown, unknown, unknown),
            "slack": scalar(0, x),
            "collinear": no,
            "misread": no,
            "inequalities": like.constraints and like.constraints.inequalities,
        }

    @property
    def running(self) -> Flag:
        """Whether the solver has not stopped."""
        return self.status == Status.running.value

    @property
    def may_pause(self) -> Flag:
        """Whether the run may return to the caller here, which it may not while checking a stop."""
        return self.is_in(Phase.trial)

    def is_in(self, phase: Phase) -> Flag:
        """Whether `phase` comes next."""
        return self.phase == phase.value

    def entering(self, phase: Phase, condition: Flag | bool = True) -> Self:
        """This state with `phase` to come next, if `condition` holds."""
        return replace(self, phase=jnp.where(condition, phase.value, self.phase))

    def recorded(self, sample: Sample, usable: Flag, feasible: Flag, accepted: Flag) -> Self:
        """This state after a sample, with the centre, the best point and the counts updated.

        Args:
            usable: Whether the sample is finite and exact.
            accepted: Whether its point becomes the centre, as a start always does.
        """
        violation, best = scalar(0, sample.value), self.best
        if sample.constraints is not None:
            violation = jnp.maximum(jnp.max(sample.constraints.violations), 0)
        point = Point(self.request, sample.value, violation, feasible, sample.aux)
        better = jnp.where(
            feasible,
            ~best.feasible | (point.value < best.value),
            ~best.feasible & (violation < best.violation),
        )
        starting, trying = self.is_in(Phase.start), self.is_in(Phase.trial)
        return replace(
            self,
            centre=select(accepted | starting, point, self.centre),
            best=select((better & usable) | (~jnp.isfinite(best.value) & starting), point, best),
            stats=Stats(
                evaluations=self.stats.evaluations + 1,
                serious_steps=self.stats.serious_steps + count(trying & accepted),
                null_steps=self.stats.null_steps + count(trying & ~accepted),
                cost=self.stats.cost + sample.cost,
            ),
            misread=self.misread | ~sample.agrees,
        )

    def off_the_bounds(self) -> tuple[Vector, Flag]:
        """The `request`, moved a little inside any bounds that it lies on; and whether it moved."""
        x, box = self.request, self.box
        if box is None:
            return x, jnp.array(False)
        push = INSIDE * jnp.minimum(magnitudes(x), box.upper - box.lower)
        point = x + jnp.where(x == box.lower, push, jnp.where(x == box.upper, -push, 0))
        return point, jnp.any(point != x) & jnp.all(jnp.isfinite(x))

    @property
    @abc.abstractmethod
    def findings(self) -> Findings:
        """What the model has found."""

    @abc.abstractmethod
    def question(self, parameters: Parameters) -> Question:
        """What to ask of the oracle."""

    @abc.abstractmethod
    def resumed(
        self, parameters: Parameters, new: Any, same: Flag, sample: Callable[[Any], Sample]
    ) -> Self:
        """The `new` state. If it continues the `same` run, it keeps what is still valid in self."""
