"""Step 5: what a sample means, and where it leaves the centre."""

import equinox as eqx
import jax.numpy as jnp

from .._runtime.arrays import Flag, Scalar, Vector, count, norm, ratio, replace, scalar, select
from .._runtime.reductions import every
from .models.interface import Event
from .oracle import Sample, Structure
from .parameters import Parameters
from .state import Point, State, Stats

WILD = -1e3
"""Below this ρ a trial overshot so far that its plane is of little use, as on an exponential."""


class Outcome(eqx.Module):
    """What a sample means."""

    event: Event
    stepping: Flag  # The point was a trial.
    serious: Flag
    finite: Flag  # Its value is.
    has_slope: Flag
    rise: Scalar  # Of the merit, from the centre.
    rho: Scalar
    gradient_change: Vector  # Of the Lagrangian, from the centre.

    @property
    def null(self) -> Flag:
        """Whether it was a null step."""
        return self.stepping & ~self.serious

    @property
    def is_useless(self) -> Flag:
        """Whether it gave no finite plane."""
        return ~self.finite | ~self.has_slope

    @property
    def is_wild(self) -> Flag:
        """Whether it was far worse than predicted."""
        return self.rho < WILD


def acceptance_test(
    parameters: Parameters, structure: Structure, state: State, sample: Sample
) -> Outcome:
    """Judge the sample at `state.point` by ρ."""
    change = state.memory.objective.gradient_change(
        structure, state.point, sample, state.slope, state.trial
    )
    merit, has_slope = sample.value, jnp.isfinite(norm(sample.slope))
    if state.memory.penalty is not None and sample.constraints is not None:
        merit += state.memory.penalty.term_at(sample.constraints)
        change += state.memory.penalty.gradient_change(structure, state.point, sample.constraints)
        matters = sample.constraints.violations >= 0
        has_slope &= jnp.all(jnp.isfinite(norm(sample.constraints.gradients)) | ~matters)
    finite = jnp.isfinite(merit) & every(jnp.isfinite(state.point))
    probing = state.probes.under_way
    stepping = ~state.starting & ~probing & ~state.review.surveying
    rise = merit - state.merit
    accepted = (merit <= state.reject_above(parameters)) & (rise < 0)
    serious = stepping & finite & sample.exact & accepted
    event = Event(
        point=state.point,
        step=state.point - state.centre.x,
        moved=serious | state.starting,
        rejected=stepping & ~serious & jnp.isfinite(sample.value),
        probed=probing & finite & has_slope,
    )
    return Outcome(
        event=event,
        stepping=stepping,
        serious=serious,
        finite=finite,
        has_slope=has_slope,
        rise=rise,
        rho=ratio(-rise, state.trial.predicted),
        gradient_change=change,
    )


def is_first_sample(state: State, outcome: Outcome) -> Flag:
    """Whether the sample is that of a fresh start, or of a probe next to one."""
    return state.fresh & ~outcome.stepping & (outcome.event.moved | outcome.event.probed)


def length_at_point(state: State, outcome: Outcome) -> Scalar:
    """The problem's scale of length at the point evaluated."""
    first = is_first_sample(state, outcome)
    return jnp.where(first, state.scales.unit, state.scales.length(state.point))


def record_point(parameters: Parameters, state: State, sample: Sample, outcome: Outcome) -> State:
    """Change the centre with its slope, the best point and the counts."""
    event, x, best = outcome.event, state.point, state.best
    violation, feasible = scalar(0, x), jnp.array(True)
    if (penalty := state.memory.penalty) is not None and sample.constraints is not None:
        length = length_at_point(state, outcome)
        feasible = penalty.is_feasible(
            parameters, sample.constraints, state.basis, state.request, length
        )
        violation = jnp.maximum(jnp.max(sample.constraints.violations), 0)
    point = Point(
        x=x,
        outer=state.request,
        value=sample.value,
        violation=violation,
        feasible=feasible,
        aux=sample.aux,
    )
    better = jnp.where(
        feasible,
        ~best.feasible | (point.value < best.value),
        ~best.feasible & (violation < best.violation),
    )
    better = (better & outcome.finite & sample.exact) | (~jnp.isfinite(best.value) & state.starting)
    slope = jnp.where(jnp.isfinite(norm(sample.slope)), sample.slope, 0)
    return replace(
        state,
        centre=select(event.moved, point, state.centre),
        slope=jnp.where(event.moved | event.probed, slope, state.slope),
        best=select(better, point, best),
        stats=Stats(
            evaluations=state.stats.evaluations + 1,
            serious_steps=state.stats.serious_steps + count(outcome.serious),
            null_steps=state.stats.null_steps + count(outcome.null),
            cost=state.stats.cost + sample.cost,
        ),
        fresh=state.fresh & ~outcome.stepping,
    )
