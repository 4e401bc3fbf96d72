"""Before a run ends, and now and then on the way: is the basis fit to judge by?

The stopping test compares the slope that is left with the steepest. One that is negligible beside
that can yet lead far down, as in a regression on years or timestamps. So a stop stands only if the
slope is small by the standard of each direction. If not, the run begins again from there in a
basis that makes all directions alike. This is costly, and is kept out of the loop.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._atoms.interface import per_term
from ..._runtime.arrays import Flag, Vector, count, epsilon, norm, ratio, replace
from ..acceptance import Outcome
from ..oracle import Sample, Structure
from ..parameters import Parameters
from ..state import State
from ..status import Status, is_success
from ..stopping.failure import simplify_if_failed
from .dependence import is_doubtful
from .survey import offset, survey_point
from .whitening import Spectrum

MOST_CHANGES = 12
"""Bases that are tried, beside two for each variable that may meet a bound."""

MOST_FRUITLESS = 2
"""After so many changes of basis in a row that gain nothing, a stop is believed."""

ACCURACY = {"float32": 2e-4, "float64": 4e-6}
"""No success is claimed where rounding hides more than this share of f. In float32 the error
has been up to five times as large."""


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
        basis, centre.x, centre.outer, state.tolerances.length, state.stats.evaluations
    )
    trial = centre.x + state.trial.step
    point = jnp.where(state.review.surveying, far, trial if box is None else box.clip(trial))
    return replace(state, point=point, request=basis.outer(point))


def survey_on(state: State) -> State:
    """After a point of a survey."""
    left = state.review.left - 1
    return _asking(replace(state, review=replace(state.review, left=left, wanted=left == 0)))


def capped(state: State, rows: Float[Array, "rows n"]) -> Float[Array, "rows n"]:
    """Slopes cut to the typical length: a start or a wild trial may be steeper by any factor."""
    sizes = norm(state.basis.inner_slopes(rows))
    if state.basis.is_full:
        typical = jnp.maximum(state.tolerances.slope, state.check.steepest)
        rows *= jnp.minimum(ratio(typical, sizes, 1), 1)[:, None]
    return jnp.where(jnp.isfinite(sizes)[:, None], rows, 0)


def _known_slopes(structure: Structure, state: State) -> Float[Array, "rows n"]:
    """Slopes along the user's variables: those seen, the models' around the centre, the bounds'."""
    basis, z, steepest = state.basis, state.centre.x, state.tolerances.slope
    number = len(z) + 16 if basis.is_full else 4
    # Most are far, for distant kinks. The near ones cross only those that are active.
    lengths = 0.1 ** jnp.maximum(jnp.linspace(-8, 3, number, dtype=z.dtype), 0)
    indices = jnp.arange(number, dtype=jnp.int32)
    steps = jax.vmap(offset, (0, None, 0))(indices, z, state.tolerances.length * lengths)
    near = state.memory.objective.slopes_after(basis.of_structure(structure), z, steps)
    rows = [near, state.slope[None], state.trial.aggregate.slope[None]]
    if (penalty := state.memory.penalty) is not None:
        tangents = penalty.bundle.tangents
        active = tangents.used & (penalty.bundle.weights > 0)
        rows.append(jnp.where(active[:, None], tangents.slopes, 0) * steepest)
    if basis.box is not None:
        walls = jnp.minimum(10 * jnp.abs(state.memory.forces), steepest)
        rows.append(jnp.diag(walls) if basis.is_full else walls[None])
    return capped(
        state, jnp.concatenate([state.slopes.rows, basis.outer_slopes(jnp.concatenate(rows))])
    )


def _is_neglected(parameters: Parameters, state: State, spectrum: Spectrum) -> Bool[Array, " n"]:
    """The directions by whose own standard the slope that is left is not small."""
    z = state.centre.x
    tolerance = 2 * jnp.sqrt(parameters.relative_tolerance(z) * epsilon(z) ** 0.125)
    # In float32 a slope the size of a rounding error can still matter.
    errors = spectrum.null if z.dtype == jnp.float64 else 0
    errors += 2 * parameters.subgradient_error * spectrum.lengths(inner=False)
    left = spectrum.along(state.basis.outer_slopes(state.trial.aggregate.slope))
    return left > tolerance * spectrum.steepness + errors


def _is_blind(structure: Structure, state: State, spectrum: Spectrum) -> Flag:
    """Whether rounding may hide the slope in some direction."""

    def is_level(move: Vector) -> Flag:
        if (pieces := structure.pieces) is None:
            # Of slopes, only those of two equal columns can be expected to agree to the last bit.
            twins = (jnp.count_nonzero(move) == 2) & (jnp.sum(move) == 0)
            return ~twins | jnp.all(state.slopes.latest @ move == 0)
        changes = jax.jvp(pieces.arguments, (state.centre.outer,), (move,))[1]
        pairs = zip(pieces.affine, changes, strict=True)
        return ~jnp.any(
            jnp.array([False, *(jnp.any(per_term(jnp.any, c != 0) & a) for a, c in pairs)])
        )

    return (spectrum.is_blurred & state.basis.is_full) | is_doubtful(spectrum, is_level)


def _is_zero(state: State, rows: Float[Array, "rows n"]) -> Flag:
    """Whether f is as near to zero as it can be brought, so that no share of it means anything."""
    t, size, x = state.tolerances, jnp.abs(state.centre.value), state.centre.outer
    accuracy = ACCURACY[size.dtype.name]
    uncancelled = 2 * epsilon(x) * norm(jnp.abs(rows) @ jnp.abs(x)) <= accuracy * norm(rows @ x)
    # A tolerance far above the rounding rests on the distance travelled, which restarts forget.
    tight = (t.slack <= accuracy) | (size <= 2 * t.rounding)
    tight |= (t.value > 2 * t.rounding) & (state.review.changes >= 3)
    return uncancelled & (size <= t.slack) & tight


def _is_coarse(parameters: Parameters, state: State) -> Flag:
    """Whether rounding, and not the tolerance, has set the accuracy, and has set it too low."""
    t, size = state.tolerances, jnp.abs(state.centre.value)
    error = jnp.maximum(t.value, jnp.where(state.noise.confirmed, 0, state.noise.level))
    asked = parameters.relative_tolerance(size) * jnp.minimum(t.slope * t.length, 1 + size)
    enough = jnp.maximum(ACCURACY[size.dtype.name] * size, parameters.value_error)
    return error > jnp.maximum(2 * asked, enough)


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


def review(parameters: Parameters, structure: Structure, state: State) -> State:
    """Let the run end or go on, survey first, or begin again in another basis."""
    last, z, evaluations = state.review, state.centre.x, state.stats.evaluations
    status = jnp.where(last.surveyed, last.status, state.status)
    ended, rows = status != Status.running.value, _known_slopes(structure, state)
    spectrum = Spectrum.of(state.basis, rows)

    gained = last.merit - state.merit > state.tolerances.slack
    fruitless = jnp.where(gained, 0, last.fruitless + 1)
    # For a stop, 400 in float64, and 14 in float32, where the stopping test has less to spare.
    too_flat = jnp.where(ended, epsilon(z) ** (-1 / 6), epsilon(z) ** (-1 / 5))
    flatness = spectrum.flatness(jnp.max(norm(state.basis.inner_slopes(rows).T)))
    flat, coarse = flatness > too_flat, _is_coarse(parameters, state)
    neglected = jnp.any(flat & _is_neglected(parameters, state, spectrum))
    # Where x lies far out along a flat direction, the radius of a check is vast for the others.
    effects = spectrum.coordinates(state.centre.outer) * spectrum.steepness
    far_out = norm(flatness * effects) > too_flat * norm(effects)
    neglected |= ended & far_out & (norm(z) >= state.tolerances.length)
    unexplored = jnp.minimum(count(jnp.sum(flat | spectrum.is_null)), parameters.variables)
    blind = _is_blind(structure, state, spectrum) | coarse
    # Beside a pole every other direction is flat, and a basis to match would only hide it.
    regular = (state.pole_slope == 0) & (status != Status.domain_edge.value)
    blind &= ended & regular & ~_is_zero(state, rows)
    unfit = (neglected | blind) & regular & (fruitless < MOST_FRUITLESS)
    allowed = last.changes < MOST_CHANGES + (0 if structure.box is None else 2 * len(z))
    survey = unfit & allowed & ~last.surveyed & ~last.blocked
    change = (unfit | last.blocked) & allowed & ~survey

    lost = blind | (unfit & ended) | last.blocked
    kept = replace(
        last,
        wanted=jnp.array(False),
        blocked=jnp.array(False),
        due=jnp.where(evaluations >= last.due, 2 * jnp.minimum(evaluations, 2**30 - 1), last.due),
        left=count(survey) * (2 + unexplored if state.basis.is_full else 2),
        surveyed=survey,
        status=status,
        changes=last.changes + count(change),
        fruitless=jnp.where(change & ~last.blocked, fruitless, last.fruitless),
        merit=jnp.where(change & ~last.blocked, state.merit, last.merit),
        floor=jnp.where(
            change, jnp.where(coarse | ~is_success(status), 0, state.tolerances.value), last.floor
        ),
        strained=last.strained | (change & (spectrum.condition > epsilon(z) ** -0.25)),
    )
    status = jnp.where(lost, Status.ill_conditioned.value, status)
    state = _asking(
        replace(state, review=kept, status=jnp.where(survey, Status.running.value, status))
    )
    return simplify_if_failed(_in_new_basis(state, spectrum, change), parameters.variables)
