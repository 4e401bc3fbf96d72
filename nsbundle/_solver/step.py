"""The algorithm of 26.4, one evaluation at a time.

`advance` takes the sample at `state.point` and returns the state that asks for the next. Inner and
outer loop are thus one loop, with one call of the objective in it, which every interface drives.
"""

import jax.numpy as jnp
from jax import lax

from .acceptance import Outcome, acceptance_test
from .arrays import Vector, count, norm, ratio, replace, scalar, select
from .bundle import Bundle
from .curvature import Secant
from .ending import choose_next, is_racing, least_decrease, stopping_test
from .oracle import Sample, Structure
from .parameters import Parameters
from .pole import pole_slope
from .proximity import EXACT, WILD, Proximity
from .reductions import dot, every, total
from .restart import restart_if_unbalanced
from .scales import Scales, rounding_error
from .state import Point, State, Stats
from .tangent import WorkingModel
from .units import MOST_RESTARTS

PARABOLIC = 1e-3
"""A step is smooth if its rise fits a parabola this well. Many kinks average to a worse fit."""

FEW_PLANES = 4
"""A step shaped by no more planes than this shows the curvature of what it runs along."""

LEARNING_NULL_STEPS = 200
"""Q learns from so many null steps of an inner loop, and is then fixed, as the proofs need."""


def advance(parameters: Parameters, structure: Structure, state: State, sample: Sample) -> State:
    """Steps 5 to 8 for the point just evaluated, then steps 2 to 4 for the next."""
    structure, sample = state.units.of_structure(structure), state.units.of_sample(sample)
    outcome = acceptance_test(parameters, state, sample)
    change = _gradient_change(structure, state, sample)
    new = update_model(parameters, _survey(structure, state), sample, outcome)
    new = update_scales(parameters, state, new, sample, outcome, change)
    new = replace(new, pole_slope=pole_slope(state, sample, outcome))
    view = new.check.view(parameters, new.tolerances, new.proximity.first_tau)
    model = WorkingModel.build(structure, new.memory, new.centre.x, view)
    new = update_proximity(parameters, state, new, outcome, model)
    new = update_curvature(parameters, state, new, outcome, change)
    new = generate_trial(new, model)
    new = stopping_test(parameters, new, view.slack, is_racing(state, new, outcome))
    return restart_if_unbalanced(parameters, choose_next(structure, state, new, sample, outcome))


def _survey(structure: Structure, state: State) -> State:
    """At a start, note the slopes of all known pieces; a subgradient shows only the largest."""
    objective, pieces = state.memory.objective, structure.pieces
    if isinstance(objective, Bundle) or pieces is None:
        return state
    sizes = lax.cond(
        state.starting, lambda x: objective.column_sizes(pieces, x), jnp.zeros_like, state.point
    )
    return replace(state, units=state.units.observe(sizes, state.starting))


def _gradient_change(structure: Structure, state: State, sample: Sample) -> Vector:
    """The change in the gradient of the Lagrangian, from the centre to the point evaluated."""
    objective, penalty = state.memory.objective, state.memory.penalty
    if isinstance(objective, Bundle):
        change = sample.slope - state.slope
    else:
        assert structure.pieces is not None
        change = objective.lagrangian_gradient(structure.pieces, state.point)
        change -= state.trial.objective_slope
    if penalty is not None and sample.constraints is not None:
        changes = sample.constraints.gradients - penalty.centre.gradients
        change += penalty.multipliers @ jnp.where(penalty.multipliers[:, None] == 0, 0, changes)
    return change


def update_model(parameters: Parameters, state: State, sample: Sample, outcome: Outcome) -> State:
    """Step 7, or step 3 after a serious step. Also keeps the best point and the counts."""
    event, memory, x = outcome.event, state.memory, state.point
    renewed = event.moved | event.probed
    slope = jnp.where(jnp.isfinite(norm(sample.slope)), sample.slope, 0)
    slope = jnp.where(renewed, slope, state.slope)
    if isinstance(memory.objective, Bundle):
        # A variable with a false zero slope never leaves its kink, so every plane shares the lie.
        bundle = memory.objective.forget(event.probed & state.units.awakens(sample.slope))
        memory = replace(memory, objective=bundle.absorb(sample.objective, event))
    else:
        memory = replace(memory, objective=memory.objective.absorb(event))

    point = Point(x, sample.value, scalar(0, x), jnp.array(True), sample.aux)
    if (penalty := memory.penalty) is not None and sample.constraints is not None:
        fresh = state.fresh & ~outcome.stepping & renewed
        length = jnp.where(fresh, state.scales.unit, state.scales.length(x))
        feasible = penalty.is_feasible(parameters, sample.constraints, x, length)
        violation = jnp.maximum(jnp.max(sample.constraints.violations), 0)
        point = replace(point, violation=violation, feasible=feasible)
        feasible = jnp.where(event.moved, feasible, state.centre.feasible)
        penalty = penalty.absorb(sample.constraints, event, fresh, feasible, norm(slope), length)
        memory = replace(memory, penalty=penalty)
    best = state.best
    better = jnp.where(
        point.feasible,
        ~best.feasible | (point.value < best.value),
        ~best.feasible & (point.violation < best.violation),
    )
    stats = Stats(
        state.stats.evaluations + 1,
        state.stats.serious_steps + count(outcome.serious),
        state.stats.null_steps + count(outcome.stepping & ~outcome.serious),
        state.stats.cost + sample.cost,
    )
    return replace(
        state,
        centre=select(event.moved, point, state.centre),
        slope=slope,
        best=select(
            ~jnp.isfinite(best.value) & state.starting | (better & outcome.finite & sample.exact),
            point,
            best,
        ),
        memory=memory,
        stats=stats,
        fresh=state.fresh & ~outcome.stepping,
    )


def update_scales(
    parameters: Parameters, old: State, new: State, sample: Sample, outcome: Outcome, change: Vector
) -> State:
    """Step 1 at the start; later, keep the tolerances in line with what has been seen."""
    x, penalty = new.centre.x, new.memory.penalty
    weight = pull = scalar(0, x)
    same_merit = jnp.array(True)
    if penalty is not None and old.memory.penalty is not None:
        weight, pull = penalty.weight, jnp.where(new.centre.feasible, 0, penalty.weight)
        same_merit = penalty.changes == old.memory.penalty.changes
    rounding = rounding_error(x, new.merit, new.slope, weight)
    distance, slope = norm(outcome.event.step), norm(sample.slope)
    valid = outcome.stepping & outcome.finite
    scales = new.scales.observe(x, slope + pull, norm(change) / distance, valid)
    steepest, entries = jnp.maximum(slope, norm(old.slope)), jnp.abs(sample.slope)
    if old.memory.penalty is not None and sample.constraints is not None:
        steepest += old.memory.penalty.steepest(sample.constraints)
        entries += jnp.abs(old.memory.penalty.multipliers) @ jnp.abs(sample.constraints.gradients)
    reach = jnp.where(old.check.active, old.check.reach, 0)
    scales = scales.listen(
        outcome.rise, steepest, distance, valid & sample.exact, old.tolerances, reach
    )

    first = Scales.at_start(x, norm(new.slope) + pull, rounding)
    first_move = outcome.serious & every(old.centre.x == old.scales.start)
    scales = select(new.fresh, first, scales.after_first_step(first_move, distance))
    tolerances = scales.tolerances(parameters, x, new.merit, rounding)
    bold = not isinstance(new.memory.objective, Bundle)
    proximity = Proximity.at_start(parameters, first.slope, first.unit, bold)
    proximity = select(new.fresh, proximity, new.proximity)

    proximity = proximity.calibrated(parameters, first_move, ratio(norm(old.slope), distance))

    refuted = new.check.is_refuted(new.merit, tolerances)
    # τ may have blown up before the check, so resume with one that gives the step just taken.
    tau = ratio(norm(old.trial.aggregate.slope), distance, jnp.inf)
    check = replace(new.check, active=new.check.active & ~refuted & same_merit)
    check = replace(check, failures=jnp.where(refuted, 0, check.failures))
    proximity = proximity.released(refuted, tau)
    # Far up an exponential the slopes say nothing of the scales, unless a check went there.
    units = new.units.observe(entries, ~(outcome.rho < WILD) | old.check.active)
    # A scout that has left the domain cannot tell a weak variable from one at its optimum.
    lost = old.check.active & (old.check.scouts == 1) & ~outcome.finite
    units = replace(units, restarts=jnp.where(lost, MOST_RESTARTS, units.restarts))
    return replace(
        new, units=units, scales=scales, tolerances=tolerances, proximity=proximity, check=check
    )


def update_proximity(
    parameters: Parameters, old: State, new: State, outcome: Outcome, model: WorkingModel
) -> State:
    """Step 6 after a null step, and the memory element of step 8 after a serious one."""
    trial, null = old.trial, outcome.stepping & ~outcome.serious
    useless = ~outcome.finite | ~outcome.has_slope
    too_bad = model.predicted_again(trial) >= parameters.cut_ratio * trial.full_predicted  # (26.10)
    too_bad |= ~trial.resolved

    length = norm(trial.step)
    share = ratio(new.proximity.tau * dot(trial.full_step, trial.full_step), trial.promise)
    proximity = select(
        outcome.serious,
        new.proximity.after_serious_step(
            parameters, outcome.rho, share, trial.resolved & (trial.roomy | (outcome.rho > EXACT))
        ),
        new.proximity.after_null_step(parameters, outcome.rho, too_bad, useless, length),
    )
    if isinstance(new.memory.objective, Bundle) and not parameters.plain:
        awaiting = parameters.curvature.is_awaited(new.stats.evaluations, len(trial.step), False)
        proximity = proximity.standing_in(
            awaiting, null & (proximity.tau == new.proximity.tau), share
        )
    shortfall = outcome.rise + trial.predicted
    check = new.check.after_null_step(too_bad | useless, outcome.finite, shortfall, new.tolerances)
    return replace(
        new,
        proximity=select(outcome.stepping & ~old.check.active, proximity, new.proximity),
        check=select(null & new.check.active, check, new.check),
    )


def update_curvature(
    parameters: Parameters, old: State, new: State, outcome: Outcome, change: Vector
) -> State:
    """Step 8 for Q. Unless the variant is plain, Q also learns from null steps."""
    smooth, curvature = not isinstance(new.memory.objective, Bundle), parameters.curvature
    patient = (new.proximity.null_steps < LEARNING_NULL_STEPS) & (not parameters.plain)
    usable = outcome.stepping & outcome.finite & ~old.check.active & (outcome.serious | patient)
    due = ~curvature.is_awaited(new.stats.evaluations, len(change), smooth)
    step, model = outcome.event.step, old.memory.objective
    bend, misfit = dot(step, change), outcome.rise - dot(old.slope, step)
    secant = Secant(
        quadratic=jnp.abs(misfit - bend / 2) <= PARABOLIC * bend + old.tolerances.noise,
        alone=total(model.weights > 0) <= FEW_PLANES if isinstance(model, Bundle) else due,
        x=new.centre.x,
        units=new.units.sizes,
        step=outcome.event.step,
        change=change,
        moved=outcome.event.moved,
        usable=usable & jnp.isfinite(norm(change)),
        too_stiff=outcome.serious & new.proximity.is_slack(parameters, outcome.rho) & (not smooth),
        due=due,
        smooth=smooth,
        tau=new.proximity.tau,
        bound=new.proximity.curvature_bound(parameters),
    )
    state = curvature.update(new.curvature, secant)
    return replace(new, curvature=state, proximity=new.proximity.above(state.lowest))


def generate_trial(state: State, model: WorkingModel) -> State:
    """Step 4."""
    check, matrix = state.check, state.curvature.matrix
    memory, trial = model.trial(
        matrix=replace(matrix, on=matrix.on & ~check.active),
        tau=jnp.where(check.active, state.tolerances.tau, state.proximity.tau),
        reach=jnp.where(check.active, check.reach, state.proximity.reach),
        negligible=jnp.where(check.active, state.tolerances.value, least_decrease(state.tolerances))
        / 4,
        checking=check.active,
    )
    if memory.penalty is not None and state.memory.penalty is not None:
        # The merit has changed, so what was seen of its scales no longer holds.
        same = memory.penalty.weight == state.memory.penalty.weight
        state = replace(state, scales=replace(state.scales, measured=state.scales.measured & same))
    return replace(state, memory=memory, trial=trial)
