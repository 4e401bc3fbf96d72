"""The steps of 26.4 that change the model, τ and Q, and the one that makes a trial of them."""

import jax.numpy as jnp

from ..._runtime.arrays import norm, ratio, replace, select
from ..._runtime.reductions import dot
from ..oracle import Sample
from ..parameters import Parameters
from .acceptance import Outcome, is_first_sample, length_at_point
from .curvature.interface import Secant
from .models.interface import Setting
from .models.merit import Memory, WorkingModel
from .proximity import FIRST_STEP, Proximity
from .state import PlaneState
from .stopping.decision import least_decrease
from .tangent.program import Program

PARABOLIC = 1e-3
"""A step is smooth if its rise fits a parabola this well. Many kinks average to a worse fit."""

FEW_PLANES = 4
"""A step shaped by no more planes than this shows the curvature of what it runs along."""

LEARNING_NULL_STEPS = 200
"""Q learns from so many null steps of an inner loop, and is then fixed, as the proofs need."""


def initial_proximity(parameters: Parameters, state: PlaneState) -> Proximity:
    """Step 1, for as long as no trial has been made."""
    slope, unit = state.scales.first_slope, state.scales.unit
    first = Proximity.at_start(parameters, jnp.where(slope > 0, slope, 1) / (unit * FIRST_STEP))
    return select(state.fresh, first, state.proximity)


def update_model(
    setting: Setting, old: PlaneState, new: PlaneState, sample: Sample, outcome: Outcome
) -> Memory:
    """Step 7, or step 3 after a serious step."""
    event, penalty = outcome.event, old.memory.penalty
    # A variable with a false zero slope never leaves its kink, so every plane shares the lie.
    misled = old.slopes.is_new_direction(old.basis.outer_slopes(sample.slope))
    other_side = old.check.active & (old.check.side > 1)
    objective = old.memory.objective.forget(event.probed & (misled | other_side))
    if penalty is not None and sample.constraints is not None:
        penalty = penalty.absorb(
            sample.constraints,
            event,
            fresh=is_first_sample(old, outcome),
            feasible=new.centre.feasible,
            slope=norm(new.slope),
            length=length_at_point(old, outcome),
        )
    objective = objective.absorb(setting, sample, event)
    return replace(old.memory, objective=objective, penalty=penalty)


def end_check_if_refuted(
    parameters: Parameters, old: PlaneState, new: PlaneState, outcome: Outcome
) -> PlaneState:
    """Go back from a check to an inner loop if the merit has fallen after all."""
    refuted = new.check.is_refuted(new.merit, new.tolerances)
    proximity = new.proximity
    if not parameters.plain:
        # τ may have blown up before the check, so resume with one that gives the step just taken.
        tau = ratio(norm(old.trial.aggregate.slope), norm(outcome.event.step), jnp.inf)
        proximity = proximity.released(refuted, tau)
    return replace(new, check=new.check.ended(refuted), proximity=proximity)


def working_model(parameters: Parameters, setting: Setting, state: PlaneState) -> WorkingModel:
    """φ at the centre; in a check, from local planes alone."""
    view = state.check.view(parameters, state.tolerances, state.proximity.first_tau)
    return state.memory.at(setting, state.z, view)


def update_proximity(
    parameters: Parameters, old: PlaneState, new: PlaneState, outcome: Outcome, model: WorkingModel
) -> PlaneState:
    """Step 6, or the memory element of step 8. In a check, the trials' length stands in for τ."""
    trial, last = old.trial, new.proximity
    too_bad = model.predicted_again(trial) >= parameters.cut_ratio * trial.full_predicted  # (26.10)
    futile, retreat = too_bad | ~trial.resolved, outcome.is_useless
    if not parameters.plain:
        too_bad, retreat = futile, retreat | outcome.is_wild
    share = ratio(last.tau * dot(trial.full_step, trial.full_step), trial.promise)
    proximity = select(
        outcome.serious,
        last.after_serious_step(parameters, outcome.rho, share),
        last.after_null_step(too_bad, retreat, norm(trial.step)),
    )
    if not parameters.plain:
        awaiting = parameters.curvature.is_awaited(new.stats.evaluations, parameters.variables)
        spare = outcome.null & (proximity.tau == last.tau)
        proximity = proximity.standing_in(awaiting, spare, share)
    shortfall = outcome.rise + trial.predicted
    check = new.check.zoomed(futile | outcome.is_useless, outcome.finite, shortfall, new.tolerances)
    check = select(outcome.null & new.check.active, check, new.check)
    proximity = select(outcome.stepping & ~old.check.active, proximity, last)
    return replace(new, proximity=proximity, check=check)


def update_curvature(
    parameters: Parameters, old: PlaneState, new: PlaneState, outcome: Outcome
) -> PlaneState:
    """Step 8 for Q, which may need a larger τ. Unless it is plain, Q learns from null steps too."""
    curvature = parameters.curvature
    step, change = outcome.event.step, outcome.gradient_change
    patient = (new.proximity.null_steps < LEARNING_NULL_STEPS) & (not parameters.plain)
    usable = outcome.stepping & outcome.finite & ~old.check.active & (outcome.serious | patient)
    bend, misfit = dot(step, change), outcome.rise - dot(old.slope, step)
    secant = Secant(
        quadratic=jnp.abs(misfit - bend / 2) <= PARABOLIC * bend + old.tolerances.noise,
        alone=jnp.asarray(old.memory.objective.active_planes <= FEW_PLANES),
        x=new.centre.x,
        basis=new.basis.matrix,
        step=step,
        change=change,
        moved=outcome.event.moved,
        usable=usable & jnp.isfinite(norm(change)),
        too_stiff=outcome.serious & new.proximity.is_slack(parameters, outcome.rho),
        due=~curvature.is_awaited(new.stats.evaluations, parameters.variables),
        tau=new.proximity.tau,
        bound=new.proximity.curvature_bound(parameters),
    )
    # Rounding can make a Q of very wide range indefinite, and the tangent program then fails.
    spoilt = outcome.stepping & ~jnp.isfinite(old.trial.promise)
    state = curvature.update(new.curvature.switched_off(spoilt), secant)
    return replace(new, curvature=state, proximity=new.proximity.above(state.lowest))


def generate_trial(state: PlaneState, model: WorkingModel) -> PlaneState:
    """Step 4, with its multipliers. A check has its own τ and length, and no Q."""
    check, tolerances, box = state.check, state.tolerances, state.basis.inner_box
    program = Program(
        matrix=state.curvature.switched_off(check.active).matrix,
        tau=jnp.where(check.active, tolerances.tau, state.proximity.tau),
        box=box and box.around(state.z),
        negligible=jnp.where(check.active, tolerances.value, least_decrease(tolerances)) / 4,
        length=tolerances.length,
        variation=tolerances.slope * tolerances.length,
    )
    reach = jnp.where(check.active, check.reach, state.proximity.reach)
    memory, trial = model.trial(program, reach, check.active)
    return replace(state, memory=memory, trial=trial)
