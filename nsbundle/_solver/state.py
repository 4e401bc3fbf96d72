"""Everything that the solver carries from one evaluation to the next."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._atoms.table import Table
from .._runtime.arrays import Count, Flag, Scalar, Vector, count, replace, scalar
from .curvature.interface import CurvatureState
from .models.merit import Memory
from .oracle import Sample, Structure
from .parameters import Parameters
from .proximity import Proximity
from .scaling.basis import Basis
from .scaling.scales import Scales, Tolerances
from .scaling.slopes import Slopes
from .scaling.survey import Review
from .status import Status
from .stopping.certificate import Certificate
from .stopping.check import Check
from .stopping.noise import Noise
from .stopping.probe import Probes
from .tangent.program import Trial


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


class Point(eqx.Module):
    """A point that was evaluated exactly."""

    x: Vector
    outer: Vector  # In the user's variables, just as it was evaluated.
    value: Scalar
    violation: Scalar
    feasible: Flag
    aux: Any


class State(eqx.Module):
    """The solver between two evaluations."""

    request: Vector  # The user's x that is to be evaluated next.
    slopes: Slopes
    review: Review
    basis: Basis  # Every vector below is in this.
    point: Vector  # The same: a point of a survey, if one is under way, or else...
    starting: Flag  # ...as the start, or a centre forced on the solver,
    probes: Probes  # ...or as a probe, if one is under way, or else as a trial.
    trial: Trial
    centre: Point
    slope: Vector  # The objective's subgradient at the centre.
    pole_slope: Scalar  # Positive if f has been seen to plunge towards the centre.
    best: Point
    memory: Memory
    table: Table | None  # Taken at the centre or its probe, where the pieces come as tables.
    curvature: CurvatureState
    proximity: Proximity
    scales: Scales
    noise: Noise
    tolerances: Tolerances
    check: Check
    fresh: Flag  # No trial has been made yet.
    stats: Stats
    status: Count
    certificate: Certificate

    @property
    def merit(self) -> Scalar:
        """The value at the centre of the function that serious steps lower."""
        penalty = self.memory.penalty
        return self.centre.value if penalty is None else self.centre.value + penalty.term

    @property
    def pull(self) -> Scalar:
        """The slope that the penalty adds to the merit's at the centre."""
        if (penalty := self.memory.penalty) is None:
            return scalar(0, self.point)
        return jnp.where(self.centre.feasible, 0, penalty.weight)

    @property
    def running(self) -> Flag:
        """Whether the solver has not stopped."""
        return self.status == Status.running.value

    def reject_above(self, parameters: Parameters) -> Scalar:
        """The merit above which `point` is rejected, by step 5."""
        level = self.merit - parameters.accept_ratio * jnp.maximum(self.trial.predicted, 0)
        return jnp.where(
            self.starting | self.probes.under_way | self.review.surveying, jnp.inf, level
        )

    def restarted(self, condition: Flag, point: Vector) -> "State":
        """The state that asks for `point` as its new centre, if `condition` holds."""
        return replace(
            self,
            point=jnp.where(condition, point, self.point),
            request=jnp.where(condition, self.basis.outer(point), self.request),
            review=self.review.called_off(condition),
            starting=self.starting | condition,
            probes=self.probes.called_off(condition),
            check=self.check.ended(condition),
            status=jnp.where(condition, Status.running.value, self.status),
        )


def initial_state(parameters: Parameters, structure: Structure, x: Vector, like: Sample) -> State:
    """The state that asks for the start to be evaluated. `like` is a sample of zeros."""
    status = count(Status.running.value)
    if (box := structure.box) is not None:
        valid = jnp.all((box.lower <= box.upper) & (box.lower < jnp.inf) & (box.upper > -jnp.inf))
        x = jnp.where(valid, box.clip(x), x)
        status = jnp.where(valid, status, Status.invalid_bounds.value)

    zeros, no = jnp.zeros_like(x), jnp.array(False)
    zero, one, unknown = scalar(0, x), scalar(1, x), scalar(jnp.nan, x)
    violation = zero if like.constraints is None else unknown
    start = Point(x=x, outer=x, value=unknown, violation=violation, feasible=no, aux=like.aux)
    basis, memory = Basis.identity(structure, x), Memory.empty(parameters, structure, x, like)
    return State(
        request=x,
        slopes=Slopes.none(x, basis.is_full),
        review=Review.first(x, parameters.variables, memory.objective.knows_kinks, basis.is_full),
        basis=basis,
        point=x,
        starting=jnp.array(True),
        probes=Probes.none(),
        trial=Trial.none(x),
        centre=start,
        slope=zeros,
        pole_slope=zero,
        best=start,
        memory=memory,
        table=like.table,
        curvature=parameters.curvature.init(x),
        proximity=Proximity.at_start(parameters, one),
        scales=Scales.at_start(x, zero, one, zero),
        noise=Noise.none(zero),
        tolerances=Tolerances(
            length=one,
            slope=one,
            most_rounding=zero,
            variation=one,
            rounding=zero,
            noise=zero,
            value=zero,
            slack=zero,
            radius=zero,
            tau=one,
        ),
        check=Check.idle(zero),
        fresh=jnp.array(True),
        stats=Stats(evaluations=count(), serious_steps=count(), null_steps=count(), cost=count()),
        status=status,
        certificate=Certificate(
            subgradient_norm=unknown, radius=unknown, linearisation_error=unknown, bound=unknown
        ),
    )
