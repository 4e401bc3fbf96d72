"""Step 2: whether the run stops, a check begins, or the trial is to be evaluated."""

import jax.numpy as jnp

from ..._runtime.arrays import Count, Flag, Scalar, count, norm, replace, select
from ..._runtime.reductions import every
from ..acceptance import Outcome
from ..oracle import Structure
from ..parameters import Parameters
from ..scaling.scales import Tolerances
from ..state import State
from ..status import Status, is_success
from .certificate import certificate
from .failure import FARTHEST

EXTRA_DIGITS = 1e-6
"""While it converges fast, a model of known pieces goes on to this share of the tolerance."""


def least_decrease(tolerances: Tolerances) -> Scalar:
    """A predicted decrease that is never worth a step."""
    return jnp.maximum(tolerances.noise, EXTRA_DIGITS * tolerances.value)


def _converges_fast(old: State, new: State, outcome: Outcome) -> Flag:
    """Whether further digits are all but free."""
    promise = new.trial.promise
    halved = (promise < old.trial.promise / 2) & (promise > least_decrease(new.tolerances))
    return outcome.serious & halved & new.memory.objective.knows_kinks


def _is_noisy(parameters: Parameters, state: State) -> Flag:
    return (parameters.value_error + parameters.subgradient_error > 0) | state.noise.confirmed


def _success(parameters: Parameters, state: State) -> Count:
    told = parameters.value_error + parameters.subgradient_error > 0
    noisy = told | (state.noise.confirmed & (state.tolerances.noise > state.tolerances.value))
    return count(jnp.where(noisy, Status.converged_to_noise.value, Status.converged.value))


def _farthest_trial(state: State) -> Scalar:
    farthest = jnp.maximum(state.tolerances.length, 1)
    # Nothing is known of lengths while the centre is a start at 0.
    return jnp.where(every(state.centre.x == 0), jnp.maximum(FARTHEST**0.5, farthest), farthest)


def _insist_on_feasibility(state: State, began: Flag) -> State:
    """Rather than stop at an infeasible centre, raise μ for as long as that means anything."""
    if (penalty := state.memory.penalty) is None:
        return state
    infeasible = (began | ~state.running) & ~state.centre.feasible
    push = infeasible & (penalty.weight < penalty.ceiling)
    given_up = (penalty.given_up | (infeasible & ~push)) & ~state.centre.feasible
    cause = jnp.where(state.best.feasible, Status.stalled.value, Status.infeasible.value)
    status = jnp.where(infeasible & ~began, count(cause), state.status)
    return replace(
        state,
        memory=replace(state.memory, penalty=replace(penalty.raised(push), given_up=given_up)),
        check=state.check.ended(push),
        status=jnp.where(push, Status.running.value, status),
    )


def stopping_test(
    parameters: Parameters, structure: Structure, old: State, new: State, outcome: Outcome
) -> State:
    """Set the status and the certificate, and begin or go on with the check that they need."""
    check, tolerances, model = new.check, new.tolerances, new.memory.objective
    settled = check.is_settled(parameters, new.trial, tolerances, model.knows_kinks)
    plan = model.check_plan(structure, constrained=new.memory.penalty is not None)
    # A wild trial can inflate the typical slope, but not the first, unless that was at a minimiser.
    slope = jnp.where(new.basis.changed, jnp.inf, new.scales.first_slope)
    slope = jnp.minimum(slope, tolerances.slope)
    went_on, status = check.verdict(new.trial, tolerances, plan, _is_noisy(parameters, new), slope)

    passed = settled & check.active
    one_sided = passed & (check.side < plan.probes)
    beyond_errors = norm(new.trial.aggregate.slope) > 2 * parameters.subgradient_error
    followed, trial, following = check.follow_slope(
        passed & ~one_sided & beyond_errors,
        new.trial,
        tolerances,
        _farthest_trial(new),
    )
    went_on = select(following, replace(followed, steps=went_on.steps), went_on)
    went_on = select(one_sided, check.from_other_side(), went_on)
    success = jnp.where(following | one_sided, Status.running.value, _success(parameters, new))
    status = jnp.where(passed, success, status)

    begin = settled & ~check.active & ~_converges_fast(old, new, outcome)
    decided = replace(
        new,
        trial=trial,
        check=went_on.begun(begin, new.merit, tolerances),
        status=jnp.where(is_success(status) & (new.pole_slope > 0), Status.stalled.value, status),
        certificate=certificate(parameters, new.trial, tolerances, new.basis),
    )
    return _insist_on_feasibility(decided, begin)
