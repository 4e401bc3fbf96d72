"""The end of a step: whether the run stops, and if not, which point is evaluated next."""

import jax.numpy as jnp

from .acceptance import Outcome
from .arrays import Count, Flag, Scalar, count, norm, replace, select
from .bundle import Bundle
from .oracle import Sample, Structure
from .parameters import Parameters
from .probe import MOST_PROBES, probe_point
from .reductions import every
from .restart import neglected
from .scales import Tolerances
from .state import State
from .status import Status, is_success
from .stopping import certificate

FARTHEST = 1e15
"""A centre this many times farther out than the start (or than 1) has run away."""

RACE = 1e-6
"""While it converges fast, a model of known pieces goes on to this share of the tolerance."""


def least_decrease(tolerances: Tolerances) -> Scalar:
    """A predicted decrease that is never worth a step."""
    return jnp.maximum(tolerances.noise, RACE * tolerances.value)


def is_racing(old: State, new: State, outcome: Outcome) -> Flag:
    """Whether a model of known pieces converges so fast that further digits are all but free."""
    if isinstance(new.memory.objective, Bundle):
        return jnp.array(False)
    promise = new.trial.promise
    return (
        outcome.serious
        & (promise < old.trial.promise / 2)
        & (promise > least_decrease(new.tolerances))
    )


def stopping_test(parameters: Parameters, state: State, slack: Scalar, racing: Flag) -> State:
    """Step 2. It stops the run, or begins a check, or leaves the trial to be evaluated."""
    check, tolerances, memory = state.check, state.tolerances, state.memory
    if isinstance(memory.objective, Bundle):
        # A bundle's errors are already reduced by the slack.
        # A check must have time to fill the bundle with local planes several times over.
        slack, most_strikes, most_steps = 0 * slack, 16, 100 + 8 * len(memory.objective.weights)
    else:
        # Known pieces need no planes, unless for the constraints.
        most_strikes, most_steps = (1, 8) if memory.penalty is None else (16, 500)
    settled = check.is_settled(parameters, state.trial, tolerances, slack)
    went_on, status = check.verdict(state.trial, tolerances, most_strikes, most_steps)
    told = parameters.value_error + parameters.subgradient_error > 0
    noisy = told | (tolerances.noise > jnp.maximum(tolerances.value, 100 * tolerances.rounding))
    passed = jnp.where(noisy, Status.converged_to_noise.value, Status.converged.value)
    farthest = jnp.maximum(tolerances.length, 1)
    # Nothing is known of lengths while the centre is a start at 0.
    farthest = jnp.where(every(state.centre.x == 0), jnp.maximum(FARTHEST**0.5, farthest), farthest)
    ending = settled & check.active
    beyond_errors = norm(state.trial.aggregate.slope) > 2 * parameters.subgradient_error
    scouted, trial, scouting = check.scout(
        ending & beyond_errors, state.trial, neglected(parameters, state), tolerances, farthest
    )
    went_on = select(scouting, replace(scouted, steps=went_on.steps), went_on)
    status = jnp.where(ending, jnp.where(scouting, Status.running.value, count(passed)), status)
    status = jnp.where(is_success(status) & (state.pole_slope > 0), Status.stalled.value, status)
    begin = settled & ~check.active & ~racing
    check = went_on.begun(begin, state.merit, tolerances)

    if (penalty := memory.penalty) is not None:
        infeasible = (begin | (status != Status.running.value)) & ~state.centre.feasible
        push = infeasible & (penalty.weight < penalty.ceiling)
        given_up = (penalty.given_up | (infeasible & ~push)) & ~state.centre.feasible
        memory = replace(memory, penalty=replace(penalty.raised(push), given_up=given_up))
        check = replace(check, active=check.active & ~push)
        cause = jnp.where(state.best.feasible, Status.stalled.value, Status.infeasible.value)
        status = jnp.where(infeasible & ~begin, count(cause), status)
        status = jnp.where(push, Status.running.value, status)
        state = replace(state, scales=replace(state.scales, measured=state.scales.measured & ~push))
    shown = certificate(parameters, state.trial, tolerances, state.units.sizes)
    return replace(state, trial=trial, check=check, memory=memory, status=status, certificate=shown)


def _failure(old: State, new: State, sample: Sample, outcome: Outcome, blind: Flag) -> Count:
    """The status, if something has gone wrong that no further step can mend."""
    x = new.outer(new.centre.x)
    farthest = jnp.minimum(
        FARTHEST * jnp.maximum(new.scales.unit, 1), jnp.finfo(x.dtype).max ** 0.48
    )
    plunged = outcome.stepping & (sample.value == -jnp.inf)
    if sample.constraints is not None:
        plunged &= jnp.all(sample.constraints.violations <= 0)
    ran_away = outcome.serious & ((norm(x) > farthest) | (new.merit < -farthest * farthest))
    causes = {
        Status.invalid_curvature: jnp.isnan(new.curvature.lowest),
        Status.nonfinite_subgradient: blind & (old.probes >= MOST_PROBES),
        Status.unbounded: plunged | ran_away,
        Status.nonfinite_start: old.starting & ~outcome.finite,
    }
    status = count(Status.running.value)
    for cause, happened in causes.items():
        status = jnp.where(happened, cause.value, status)
    return status


def choose_next(
    structure: Structure, old: State, new: State, sample: Sample, outcome: Outcome
) -> State:
    """The trial point, or a probe if the slope at the centre is in doubt."""
    event, x = outcome.event, new.centre.x
    blind = jnp.where(event.moved, ~outcome.has_slope, old.blind & ~event.probed)
    flat = new.fresh & (norm(new.slope) == 0) & (old.probes < 3) & new.centre.feasible
    missed = (old.probes > 0) & ~event.probed & (old.probes < MOST_PROBES)
    # Known pieces are smooth, so their slopes at the centre need no second opinion.
    began = new.check.active & (new.check.steps == 0) & isinstance(new.memory.objective, Bundle)
    probing = blind | flat | missed | began
    probes = jnp.where(probing, old.probes + 1, 0)
    # Until the slope can be trusted nothing is shown, and the first step is still to be tried.
    doubtful = blind | flat
    status = jnp.where(probing, Status.running.value, new.status)
    failure = _failure(old, new, sample, outcome, blind)
    unknown = doubtful | (failure == Status.nonfinite_start.value)

    point = x + new.trial.step
    if structure.box is not None:
        point = structure.box.clip(point)
    return replace(
        new,
        point=jnp.where(
            probing, probe_point(x, new.tolerances.radius, probes, structure.box), point
        ),
        starting=jnp.array(False),
        probes=probes,
        blind=blind,
        probed=event.probed | (old.probed & ~event.moved),
        check=replace(new.check, active=new.check.active & ~doubtful),
        status=jnp.where(failure == Status.running.value, status, failure),
        certificate=select(unknown, old.certificate, new.certificate),
    )
