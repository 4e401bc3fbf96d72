"""Step 2: whether the run stops, a check begins, or the trial is to be evaluated."""

import jax.numpy as jnp

from ...._runtime.arrays import Count, Flag, Scalar, count, norm, replace, select
from ...._runtime.reductions import every
from ...certificate import Certificate, slope_bound
from ...parameters import Parameters
from ...status import Status, is_success
from ..scaling.scales import Tolerances
from ..state import PlaneState
from .check import ZOOM
from .failure import FARTHEST

EXTRA_DIGITS = 1e-6
"""Outside a check, a tangent program is solved to this share of the tolerance."""


def least_decrease(tolerances: Tolerances) -> Scalar:
    """A predicted decrease that is never worth a step."""
    return jnp.maximum(tolerances.noise, EXTRA_DIGITS * tolerances.value)


def _certificate(parameters: Parameters, state: PlaneState) -> Certificate:
    """That of the last tangent program, in the user's variables."""
    aggregate, t, basis = state.trial.aggregate, state.tolerances, state.basis
    told = replace(parameters, subgradient_error=parameters.subgradient_error / basis.stretch)
    size = norm(basis.outer_slopes(aggregate.slope))
    # ε″ of (26.42): errors in values, as a slope over the last distance at which they hid the
    # slope, and the slope that rounding hides at a smooth minimum.
    shortest = jnp.maximum(aggregate.radius, t.radius) / ZOOM
    hidden = jnp.where(told.has_errors, jnp.sqrt(t.rounding * t.variation) / t.length, 0)
    bound = slope_bound(told, size, 2 * told.value_error / shortest + hidden)
    return Certificate(size, aggregate.radius * basis.stretch, aggregate.misfit, bound)


def _is_noisy(parameters: Parameters, state: PlaneState) -> Flag:
    return parameters.has_errors | state.noise.confirmed


def _success(parameters: Parameters, state: PlaneState) -> Count:
    noisy = parameters.has_errors | (
        state.noise.confirmed & (state.tolerances.noise > state.tolerances.value)
    )
    return count(jnp.where(noisy, Status.converged_to_noise.value, Status.converged.value))


def _farthest_trial(state: PlaneState) -> Scalar:
    farthest = jnp.maximum(state.tolerances.length, 1)
    # Nothing is known of lengths while the centre is a start at 0.
    return jnp.where(every(state.z == 0), jnp.maximum(FARTHEST**0.5, farthest), farthest)


def _insist_on_feasibility(state: PlaneState, began: Flag) -> PlaneState:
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


def stopping_test(parameters: Parameters, new: PlaneState) -> PlaneState:
    """Set the status and the certificate, and begin or go on with the check that they need."""
    check, tolerances, model = new.check, new.tolerances, new.memory.objective
    settled = check.is_settled(parameters, new.trial, tolerances)
    plan = model.check_plan()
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

    begin = settled & ~check.active
    decided = replace(
        new,
        trial=trial,
        check=went_on.begun(begin, new.merit, tolerances),
        status=jnp.where(is_success(status) & (new.pole_slope > 0), Status.stalled.value, status),
        certificate=_certificate(parameters, new),
    )
    return _insist_on_feasibility(decided, begin)
