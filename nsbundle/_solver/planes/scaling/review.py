"""Before a run ends, and now and then on the way: is the basis fit to judge by?

The stopping test compares the slope that is left with the steepest. One that is negligible beside
that can yet lead far down, as in a regression on years or timestamps. So a stop stands only if the
slope is small by the standard of each direction. If not, the run begins again from there in a
basis that makes all directions alike. This is costly, and is kept out of the loop.
"""

import jax.numpy as jnp
from jax import lax

from ...._runtime.arrays import Flag, Vector, count, ratio, replace, select
from ...oracle import Sample, Structure
from ...parameters import Parameters
from ...state import Phase
from ...status import Status, is_success
from ..acceptance import Outcome
from ..models.interface import Setting
from ..state import PlaneState
from ..stopping.failure import simplify_if_failed
from ..stopping.zeros import asking_for_zeros
from .fitness import Fitness
from .scales import ACCURACY
from .search import FlatSearch
from .survey import survey_point
from .whitening import Spectrum

MOST_CHANGES = 12
"""Bases that are tried, beside two for each variable that may meet a bound."""

MOST_FRUITLESS = 2
"""After so many changes of basis in a row that gain nothing, a stop is believed, unless a shear
is due. Those are few."""

AGAIN = 30
"""The evaluations after which a new basis is reviewed, unless it is full."""


def ask_for_review(parameters: Parameters, state: PlaneState) -> PlaneState:
    """Mark a run that has come to an end that may not be the last word, or whose time is up."""
    if parameters.plain:
        return state
    review, status = state.review, state.status
    ended = is_success(status) | (status == Status.stalled.value)
    ended |= status == Status.domain_edge.value
    due = state.is_in(Phase.trial) & (state.stats.evaluations >= review.due)
    wanted = due | review.blocked | state.memory.objective.is_refuted(state.misread)
    return state.entering(Phase.review, ended | (state.running & wanted))


def slope_to_keep(state: PlaneState, given: Sample) -> Vector:
    """The Lagrangian's slope along the user's variables."""
    if state.memory.penalty is None or given.constraints is None:
        return given.slope
    multipliers = state.memory.penalty.multipliers
    gradients = jnp.where(multipliers[:, None] == 0, 0, given.constraints.gradients)
    return given.slope + multipliers @ gradients


def _asking(state: PlaneState) -> PlaneState:
    """For the next point of a survey if one is under way, and otherwise for the trial."""
    basis, box = state.basis, state.basis.inner_box
    far = survey_point(
        state.review,
        basis,
        state.z,
        state.centre.x,
        state.tolerances.length,
        state.stats.evaluations,
    )
    trial = state.z + state.trial.step
    surveying = state.review.left > 0
    point = jnp.where(surveying, far, trial if box is None else box.clip(trial))
    state = state.entering(Phase.trial).entering(Phase.survey, surveying)
    return replace(state, point=point, request=basis.outer(point))


def survey_on(state: PlaneState, outcome: Outcome) -> PlaneState:
    """After a point of a survey."""
    last, search = state.review, state.review.search
    left = last.left - count(~last.searching)
    if search is not None:
        search = select(last.searching, search.after(outcome.gradient_change), search)
    state = _asking(replace(state, review=replace(last, left=left, search=search)))
    return state.entering(Phase.review, left == 0)


def _new_search(state: PlaneState) -> FlatSearch:
    slope = state.trial.aggregate.slope
    unit = ratio(len(slope) ** 0.5, state.tolerances.slope)
    return FlatSearch.of(slope, jnp.where(state.memory.forces == 0, unit, 0))


def _in_new_basis(state: PlaneState, spectrum: Spectrum, change: Flag) -> PlaneState:
    """The state that asks for the centre again, if the basis is to `change`."""
    x, memory = state.centre.x, state.memory
    held = state.basis.is_near_bound(x, 2 * state.tolerances.radius)
    basis = lax.cond(change, lambda: spectrum.whitened(held), lambda: state.basis)
    z = jnp.where(change, basis.inner(x), state.z)
    forces = jnp.where(change, 0, memory.forces)
    return replace(
        replace(state, basis=basis).restarted(change, z),
        z=z,
        memory=replace(memory, objective=memory.objective.forget(change), forces=forces),
        curvature=state.curvature.switched_off(change),
        fresh=state.fresh | change,  # This renews the scales, τ and the penalty with its bundle.
    )


def _has_lost_ground(state: PlaneState) -> Flag:
    """Whether rounding in the last basis has moved the centre to a clearly worse point."""
    before = jnp.maximum(state.review.merit, state.best.value)
    rise = state.centre.value - before
    return (rise > ACCURACY[rise.dtype.name] * jnp.abs(before)) & (rise > state.review.slack)


def reviewed(state: PlaneState, parameters: Parameters, structure: Structure) -> PlaneState:
    """Let the run end or go on, survey first, or begin again in another basis."""
    last, z, evaluations = state.review, state.z, state.stats.evaluations
    status = jnp.where(last.surveyed, last.status, state.status)
    ended = status != Status.running.value
    fitness = Fitness.of(parameters, Setting.of(structure, state.basis), state, ended)

    gained = last.merit - state.merit > state.tolerances.slack
    fruitless = jnp.where(gained, 0, last.fruitless + 1)
    # Beside a pole every other direction is flat, and a basis to match would only hide it.
    regular = (state.pole_slope == 0) & (status != Status.domain_edge.value)
    blind = (fitness.blind | fitness.coarse) & regular
    # A basis that was chosen on the way may not suit the end; but among nearly collinear variables
    # a second stop in a full one is not to be believed.
    rough = state.basis.changed & ~(state.collinear & state.basis.is_full)
    stuck = (status == Status.stalled.value) & rough
    # A stall leaves nothing to believe, so it is worth one more basis than a stop is.
    hopeful = (fruitless < MOST_FRUITLESS + count(~is_success(status) & ended)) | fitness.sheared
    unfit = (fitness.neglected | blind | stuck) & regular & hopeful
    allowed = last.changes < MOST_CHANGES + (0 if state.box is None else 2 * len(z))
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
        search=last.search and _new_search(state),
    )
    status = jnp.where(lost, Status.ill_conditioned.value, status)
    collinear = state.collinear | (change & fitness.collinear)
    state = _asking(
        replace(
            state,
            review=kept,
            collinear=collinear,
            status=jnp.where(survey, Status.running.value, status),
        )
    )
    state = simplify_if_failed(_in_new_basis(state, fitness.spectrum, change), parameters.variables)
    return asking_for_zeros(Setting.of(structure, state.basis), state)
