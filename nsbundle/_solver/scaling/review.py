"""Before a run ends, and now and then on the way: is the basis fit to judge by?

The stopping test compares the slope that is left with the steepest. One that is negligible beside
that can yet lead far down, as in a regression on years or timestamps. So a stop stands only if the
slope is small by the standard of each direction. If not, the run begins again from there in a
basis that makes all directions alike. This is costly, and is kept out of the loop.
"""

import jax.numpy as jnp
from jax import lax

from ..._runtime.arrays import Flag, Vector, count, epsilon, ratio, replace, select
from ..._runtime.reductions import every
from ..acceptance import Outcome
from ..flatness import FlatSearch
from ..oracle import Sample, Structure
from ..parameters import Parameters
from ..state import State
from ..status import Status, is_success
from ..stopping.failure import simplify_if_failed
from .fitness import ACCURACY, Fitness
from .survey import survey_point
from .whitening import Spectrum

MOST_CHANGES = 12
"""Bases that are tried, beside two for each variable that may meet a bound."""

MOST_FRUITLESS = 2
"""After so many changes of basis in a row that gain nothing, a stop is believed, unless a shear
is due. Those are few."""

AGAIN = 30
"""The evaluations after which a new basis is reviewed, unless it is full."""

STRAIGHT = 100
"""A change of slope of up to so many rounding errors shows no curvature."""


def ask_for_review(state: State) -> State:
    """Mark a run that has come to an end that may not be the last word, or whose time is up."""
    review, status = state.review, state.status
    ended = is_success(status) | (status == Status.stalled.value)
    ended |= status == Status.domain_edge.value
    free = state.running & ~state.probes.under_way
    wanted = ended | (free & (state.stats.evaluations >= review.due))
    return replace(state, review=replace(review, wanted=wanted | (review.blocked & state.running)))


def slope_to_keep(state: State, given: Sample, outcome: Outcome) -> Vector:
    """The Lagrangian's slope along the user's variables.

    A survey is to show curvature, so where the kinks are known it keeps the change along them.
    """
    slope = given.slope
    if state.memory.penalty is not None and given.constraints is not None:
        multipliers = state.memory.penalty.multipliers
        slope += multipliers @ jnp.where(multipliers[:, None] == 0, 0, given.constraints.gradients)
    if not state.memory.objective.knows_kinks:
        return slope
    change = state.basis.outer_slopes(outcome.gradient_change)
    return jnp.where(state.review.surveying, change, slope)


def _asking(state: State) -> State:
    """For the next point of a survey if one is under way, and otherwise for the trial."""
    centre, basis, box = state.centre, state.basis, state.basis.inner_box
    far = survey_point(
        state.review,
        basis,
        centre.x,
        centre.outer,
        state.tolerances.length,
        state.stats.evaluations,
    )
    trial = centre.x + state.trial.step
    point = jnp.where(state.review.surveying, far, trial if box is None else box.clip(trial))
    return replace(state, point=point, request=basis.outer(point))


def survey_on(state: State, kept: Vector, outcome: Outcome) -> State:
    """After a point of a survey. If one direction without pattern shows no curvature, none does."""
    straight = every(jnp.abs(kept) <= STRAIGHT * epsilon(kept) * state.slopes.steepest)
    last, search = state.review, state.review.search
    left = last.left - count(~last.searching)
    left = jnp.where(straight & state.memory.objective.knows_kinks, 0, left)
    if search is not None:
        search = select(last.searching, search.after(outcome.gradient_change), search)
    return _asking(replace(state, review=replace(last, left=left, wanted=left == 0, search=search)))


def _new_search(state: State) -> FlatSearch:
    slope = state.trial.aggregate.slope
    unit = ratio(len(slope) ** 0.5, state.tolerances.slope)
    return FlatSearch.of(slope, jnp.where(state.memory.forces == 0, unit, 0))


def _in_new_basis(state: State, spectrum: Spectrum, change: Flag) -> State:
    """The state that asks for the centre again, if the basis is to `change`."""
    x, memory = state.centre.outer, state.memory
    held = state.basis.is_near_bound(x, 2 * state.tolerances.radius)
    basis = lax.cond(change, lambda: spectrum.whitened(held), lambda: state.basis)
    z = jnp.where(change, basis.inner(x), state.centre.x)
    forces = jnp.where(change, 0, memory.forces)
    return replace(
        replace(state, basis=basis).restarted(change, z),
        centre=replace(state.centre, x=z),
        memory=replace(memory, objective=memory.objective.forget(change), forces=forces),
        curvature=state.curvature.switched_off(change),
        fresh=state.fresh | change,  # This renews the scales, τ and the penalty with its bundle.
    )


def _has_lost_ground(state: State) -> Flag:
    """Whether rounding in the last basis has moved the centre to a clearly worse point."""
    before = jnp.maximum(state.review.merit, state.best.value)
    rise = state.centre.value - before
    return (rise > ACCURACY[rise.dtype.name] * jnp.abs(before)) & (rise > state.review.slack)


def review(parameters: Parameters, structure: Structure, state: State) -> State:
    """Let the run end or go on, survey first, or begin again in another basis."""
    last, z, evaluations = state.review, state.centre.x, state.stats.evaluations
    status = jnp.where(last.surveyed, last.status, state.status)
    ended = status != Status.running.value
    fitness = Fitness.of(parameters, structure, state, ended)

    gained = last.merit - state.merit > state.tolerances.slack
    fruitless = jnp.where(gained, 0, last.fruitless + 1)
    # Beside a pole every other direction is flat, and a basis to match would only hide it.
    regular = (state.pole_slope == 0) & (status != Status.domain_edge.value)
    blind = (fitness.blind | fitness.coarse) & regular
    # A basis that was chosen on the way may not suit the end; but among nearly collinear variables
    # a second stop in a full one is not to be believed. And after a long way, which a new beginning
    # forgets, a probe is too far out for curved pieces.
    rough = state.basis.changed & ~(last.strained & state.basis.is_full)
    stuck = (status == Status.stalled.value) & (rough | gained & state.memory.objective.knows_kinks)
    hopeful = (fruitless < MOST_FRUITLESS) | fitness.sheared
    unfit = (fitness.neglected | blind | stuck) & regular & hopeful
    allowed = last.changes < MOST_CHANGES + (0 if structure.box is None else 2 * len(z))
    # The slopes near a minimiser are too few to show which of many variables are collinear.
    survey = (unfit & allowed if state.basis.is_full else regular) & ~last.surveyed & ~last.blocked
    change = (unfit | last.blocked) & allowed & ~survey

    lost = blind | (unfit & ended) | last.blocked
    lost |= fitness.blind & (status == Status.stalled.value)  # It can fake a pole.
    lost |= is_success(status) & _has_lost_ground(state)
    t = state.tolerances  # One that rounding set may be finer in a new basis.
    # Next to a zero of f, a new beginning would find smaller scales each time, and never end.
    met = (is_success(status) & ~fitness.coarse) | (~ended & (jnp.abs(state.merit) <= t.slack))
    met &= t.value > 2 * t.rounding
    due = jnp.where(evaluations >= last.due, 2 * jnp.minimum(evaluations, 2**30 - 1), last.due)
    if not state.basis.is_full:  # It is mended one shear at a time.
        due = jnp.where(change, evaluations + AGAIN, due)
    anew = change & ~last.blocked
    kept = replace(
        last,
        wanted=jnp.array(False),
        blocked=jnp.array(False),
        due=due,
        left=count(survey) * fitness.points,
        surveyed=survey,
        status=status,
        changes=last.changes + count(change),
        fruitless=jnp.where(anew, fruitless, last.fruitless),
        merit=jnp.where(anew, state.merit, last.merit),
        slack=jnp.where(anew & gained, t.slack, last.slack),
        floor=jnp.where(change, jnp.where(met, t.value, 0), last.floor),
        strained=last.strained | (change & (fitness.spectrum.condition > epsilon(z) ** -0.25)),
        search=last.search and _new_search(state),
    )
    status = jnp.where(lost, Status.ill_conditioned.value, status)
    state = _asking(
        replace(state, review=kept, status=jnp.where(survey, Status.running.value, status))
    )
    return simplify_if_failed(_in_new_basis(state, fitness.spectrum, change), parameters.variables)
