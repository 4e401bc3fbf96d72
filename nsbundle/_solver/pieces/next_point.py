"""Which point the model of pieces asks for next, or with which status it ends the run.

Most points are trials. A *nudge* moves a start whose slopes are not finite. A *probe* tests a stop
at which steep curvature may hide a slope (`finish.py`). For the rest see `audit.py` and `pole.py`.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._atoms.interface import Blocks
from ..._atoms.polyhedral import Interval
from ..._runtime.arrays import (
    Flag,
    Vector,
    count,
    magnitudes,
    ratio,
    replace,
    scalar,
    scatter,
    select,
)
from ..parameters import Parameters
from ..state import Phase
from ..status import Status, is_success
from .accuracy import Accuracy, Beginning
from .audit import POINTS, Audit
from .derivatives import Derivatives
from .ending import verdict
from .finish import off_the_wall, settled
from .geometry import Geometry
from .proposal import Centre, propose
from .scaled import scaled_frame
from .state import PieceState
from .whitened import whitened_frame

MOST_PROBES = 3
"""How many probes may put off a stop (see `off_the_wall`). After these, or as soon as one fails, up
to as many of the shorter, `wary` probes follow."""


def _admissible(state: PieceState, parameters: Parameters, x: Vector) -> Vector:
    """x within the bounds and rounded to the user's dtype. XLA would drop a cast there and back."""
    x, info = x if state.box is None else state.box.clip(x), jnp.finfo(parameters.dtype)
    return x if x.dtype == parameters.dtype else lax.reduce_precision(x, info.nexp, info.nmant)


def nudged(state: PieceState, parameters: Parameters) -> Vector:
    """A point next to a start whose slopes are not finite, as those of √x are at 0."""
    x, nudges = state.centre.x, state.counts.nudges
    share = parameters.resolution**0.75 * 10 ** scalar(nudges, x)
    offset = share * magnitudes(x) * (2 + scatter(nudges, len(x), x))
    offset = jnp.where(jnp.arange(len(x), dtype=jnp.int32) < parameters.variables, offset, 0)
    point = x + offset if state.box is None else state.box.inwards(x, offset)
    return _admissible(state, parameters, point)


def leap(state: PieceState, parameters: Parameters, trial: Vector) -> Vector:
    """The mirror image of the centre in the point `trial`."""
    return _admissible(state, parameters, 2 * trial - state.centre.x)


def moved_inside(state: PieceState, parameters: Parameters) -> tuple[Vector, Flag]:
    """A start at which f is not finite, moved inside its bounds; and whether it moved."""
    point, moves = state.off_the_bounds()
    return _admissible(state, parameters, point), moves


def audited(state: PieceState, parameters: Parameters) -> PieceState:
    """During an audit, requests its next point, or grants the success once no point is left."""
    audit, under_way = state.audit, state.is_in(Phase.audit) & state.running
    point = _admissible(state, parameters, audit.point(state.centre.x, state.beginning.lengths))
    passed = under_way & (audit.left == 0)
    request = jnp.where(passed, audit.last, jnp.where(under_way, point, state.request))
    new = replace(state, request=request, status=jnp.where(passed, audit.status, state.status))
    return new.entering(Phase.trial, passed).entering(Phase.finish, passed & audit.finishes)


def _begun(state: PieceState, geometry: Geometry) -> Beginning:
    """The run's `Beginning`. Each variable's length comes from the first centre that gives one."""
    lengths = ratio(geometry.length, geometry.units)
    fresh = Beginning(state.centre.x, state.centre.value, lengths)
    known = select(jnp.isnan(state.beginning.value), fresh, state.beginning)
    return replace(known, lengths=jnp.where(known.lengths > 0, known.lengths, lengths))


def proposed(
    state: PieceState,
    parameters: Parameters,
    derivatives: Derivatives,
    geometry: Geometry,
    given: Array | None,
    shifts: Blocks,
    corrects: Flag,
) -> PieceState:
    """Steps 2 and 4, with the user's Q if that is `given`. The rest is as in `Centre`."""
    expansion, x, penalty = state.expansion, state.centre.x, state.search.penalty
    room, beginning = state.box and state.box.around(x), _begun(state, geometry)
    if expansion.matrices is None:
        frame = scaled_frame(derivatives, geometry, given, penalty is not None)
    else:
        frame = whitened_frame(derivatives, geometry, room, state.forces, given)
    shortfall = (
        0 if penalty is None else jnp.where(state.centre.feasible, 0, penalty.price(expansion))
    )
    sizes = state.centre.value, penalty and penalty.parts, shortfall
    accuracy = Accuracy.of(parameters, expansion, *sizes, geometry, beginning)
    centre = Centre(
        parameters=parameters,
        expansion=expansion,
        terms=derivatives.terms,
        nested=derivatives.nested,
        geometry=geometry,
        frame=frame,
        accuracy=accuracy,
        room=room,
        forces=state.forces,
        feasible=state.centre.feasible,
        shortfall=shortfall,
        correction=shifts,
        corrects=corrects,
        corrected=state.request - x,
    )
    search, proposal = propose(centre, state.search)
    multipliers, forces, last = settled(centre, proposal, search.penalty, state.box, x)
    status = verdict(state, parameters, centre, proposal)
    relaxes = jnp.array(False)
    if penalty is not None and search.penalty is not None:
        # On giving up, x is first evaluated again. Only the Hessian at the new weights can show
        # whether it is a saddle of the violation.
        infeasible = status == Status.infeasible.value
        again = infeasible & search.penalty.given_up & ~penalty.given_up
        penalty = search.penalty.with_multipliers(expansion, multipliers)
        error = jnp.clip(proposal.trial.promise, 0, accuracy.enough)
        penalty, relaxes = penalty.allowing_more(expansion, infeasible & ~again, error)
        search, relaxes = replace(search, penalty=penalty), relaxes | again

    # A probe may put off a success. Otherwise the last step is taken, with exact zeros and bounds.
    succeeded, probe = is_success(status), jnp.zeros_like(x)
    if derivatives.hessian is not None and not expansion.is_quadratic:
        slope = replace(state, search=search).slope(derivatives, proposal.multipliers)[0]
        curvatures = derivatives.curvatures(geometry.scales)
        wary = state.counts.probes >= MOST_PROBES
        probe = off_the_wall(centre, proposal.step, slope, curvatures, beginning.reach, wary)
    probes = succeeded & jnp.any(probe != 0) & (state.counts.probes < 2 * MOST_PROBES)
    point = jnp.where(succeeded & ~probes, last, x + jnp.where(probes, probe, proposal.step))
    point, trial = _admissible(state, parameters, point), proposal.trial
    exact = (point == 0) | (forces != 0)
    worthwhile = exact | ~expansion.is_exact | (trial.predicted > accuracy.rounding)
    # A smooth function is its own model, and needs no audit.
    kinked = any(owners.atom != Interval(0) for owners in expansion.owners)
    weights = (jnp.any(w != 0) for w in expansion.scales or expansion.weights)
    points = POINTS * count(jnp.any(jnp.array([kinked, *weights])))
    audit = Audit(points, status, point, jnp.any((point != x) & worthwhile))

    trial = select(corrects, replace(state.trial, is_corrected=corrects), trial)
    if state.planned is not None:
        planned = state.is_in(Phase.start) & ~proposal.ends
        planned &= state.trial.predicted > accuracy.tolerance
        point, trial = select(planned, (state.planned, state.trial), (point, trial))
    new = replace(
        state.entering(Phase.trial),
        request=jnp.where(relaxes, x, point),
        status=jnp.where(succeeded | relaxes, Status.running.value, status),
        audit=audit,
        multipliers=multipliers,
        forces=forces,
        variation=geometry.variation,
        units=geometry.units,
        search=search,
        trial=trial,
        beginning=beginning,
        slack=accuracy.tolerance,
        collinear=frame.collinear,
    )
    return new.entering(Phase.audit, succeeded).entering(Phase.probe, probes | relaxes)
