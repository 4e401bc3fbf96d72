"""Everything that the solver carries from one evaluation to the next."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .arrays import Count, Flag, Scalar, Vector, count, scalar
from .bundle import Bundle
from .curvature import CurvatureState
from .linearisation import Linearisation
from .oracle import Sample, Structure
from .parameters import Parameters
from .penalty import Penalty
from .proximity import Proximity
from .scales import Scales, Tolerances
from .status import Status
from .stopping import Certificate, Check
from .tangent import Aggregate, Memory, Trial
from .units import Units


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
    value: Scalar
    violation: Scalar
    feasible: Flag
    aux: Any


class State(eqx.Module):
    """The solver between two evaluations."""

    units: Units  # Every vector below is in these.
    point: Vector  # To be evaluated next...
    starting: Flag  # ...as the start, or a centre forced on the solver,
    probes: Count  # ...or as a probe, if this is positive, or else as a trial.
    trial: Trial
    centre: Point
    slope: Vector  # The objective's subgradient at the centre.
    blind: Flag  # It is not finite, and no probe has replaced it yet.
    probed: Flag  # It came from a probe.
    pole_slope: Scalar  # Positive if f has been seen to plunge towards the centre.
    best: Point
    memory: Memory
    curvature: CurvatureState
    proximity: Proximity
    scales: Scales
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

    def outer(self, z: Vector) -> Vector:
        """A point in the user's units."""
        return z * self.units.sizes

    @property
    def running(self) -> Flag:
        """Whether the solver has not stopped."""
        return self.status == Status.running.value

    def reject_above(self, parameters: Parameters) -> Scalar:
        """The merit above which `point` is rejected, by step 5."""
        level = self.merit - parameters.accept_ratio * jnp.maximum(self.trial.predicted, 0)
        return jnp.where(self.starting | (self.probes > 0), jnp.inf, level)


def initial_state(parameters: Parameters, structure: Structure, x: Vector, like: Sample) -> State:
    """The state that asks for the start to be evaluated. `like` need only have shapes."""
    like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    status = count(Status.running.value)
    if (box := structure.box) is not None:
        valid = jnp.all((box.lower <= box.upper) & (box.lower < jnp.inf) & (box.upper > -jnp.inf))
        x = jnp.where(valid, box.clip(x), x)
        status = jnp.where(valid, status, Status.invalid_bounds.value)
    if structure.pieces is None:
        intake = len(like.objective.heights)
        objective = Bundle.empty(like.objective, parameters.cuts(len(x), intake), intake)
    else:
        objective = Linearisation.empty(structure.pieces, x)
    penalty = None if like.constraints is None else Penalty.empty(parameters, like.constraints)

    zeros, no = jnp.zeros_like(x), jnp.array(False)
    zero, one, unknown = scalar(0, x), scalar(1, x), scalar(jnp.nan, x)
    aggregate = Aggregate(zeros, zero, zero, zero)
    start = Point(x, unknown, zero if penalty is None else unknown, no, like.aux)
    return State(
        units=Units.ones(x),
        point=x,
        starting=jnp.array(True),
        probes=count(),
        trial=Trial(zeros, zeros, zero, zero, zero, zero, zero, aggregate, zeros, no, no),
        centre=start,
        slope=zeros,
        blind=no,
        probed=no,
        pole_slope=zero,
        best=start,
        memory=Memory(objective, penalty, zeros),
        curvature=parameters.curvature.init(x),
        proximity=Proximity.at_start(parameters, one, one),
        scales=Scales.at_start(x, one, zero),
        tolerances=Tolerances(one, one, zero, zero, zero, zero, zero, one),
        check=Check.idle(zero),
        fresh=jnp.array(True),
        stats=Stats(count(), count(), count(), count()),
        status=status,
        certificate=Certificate(unknown, unknown, unknown, unknown),
    )
