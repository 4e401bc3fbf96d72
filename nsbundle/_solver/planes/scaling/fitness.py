"""Whether the basis and the precision let the stopping test see every direction."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._runtime.arrays import Count, Flag, Scalar, Vector, count, epsilon, norm, ratio, select
from ...parameters import CANCELLING, Parameters
from ..models.interface import Setting
from ..state import PlaneState
from .collinearity import Collinearity, Judge
from .dependence import is_doubtful
from .scales import ACCURACY, RESOLVABLE, rounding_error
from .slopes import FEW
from .survey import offset
from .whitening import IMBALANCE, Spectrum


def capped(state: PlaneState, rows: Float[Array, "rows n"], met: Scalar) -> Float[Array, "rows n"]:
    """Slopes cut to the typical length, or to one `met` near the centre if that is larger.

    A start or a wild trial may be steeper by any factor. But a slope that hardly changes f is no
    standard: it may be what rounding has left of steep terms that cancel.
    """
    t, sizes = state.tolerances, norm(state.basis.inner_slopes(rows))
    most = jnp.maximum(jnp.maximum(t.slope, met), RESOLVABLE * t.rounding / t.length)
    rows *= jnp.minimum(ratio(most, sizes, 1), 1)[:, None]
    return jnp.where(jnp.isfinite(sizes)[:, None], rows, 0)


def _known_slopes(setting: Setting, state: PlaneState) -> tuple[Float[Array, "rows n"], Vector]:
    """Along the user's variables: those seen and the models'; and those known of each alone."""
    basis, z, steepest = state.basis, state.z, state.tolerances.slope
    number = len(z) + 16 if basis.is_full else FEW
    # Most are far, for distant kinks. The near ones cross only those that are active.
    lengths = 0.1 ** jnp.maximum(jnp.linspace(-8, 3, number, dtype=z.dtype), 0)
    indices = jnp.arange(number, dtype=jnp.int32)
    steps = jax.vmap(offset, (0, None, 0))(indices, z, state.tolerances.length * lengths)
    near = state.memory.objective.slopes_after(setting, z, steps)
    rows = [near, state.slope[None], state.trial.aggregate.slope[None]]
    if (penalty := state.memory.penalty) is not None:
        tangents = penalty.bundle.tangents
        active = tangents.used & (penalty.bundle.weights > 0)
        rows.append(jnp.where(active[:, None], tangents.slopes, 0) * steepest)
    known = jnp.concatenate([state.slopes.latest, basis.outer_slopes(jnp.concatenate(rows))])
    # On its way through the basis, a slope of exactly zero picks up rounding errors. Taken for a
    # slope, they would stretch a variable that nothing depends on, until it ran away.
    known = jnp.where((basis.changed & (state.slopes.steepest == 0))[None], 0, known)
    walls = jnp.abs(basis.outer_slopes(jnp.minimum(10 * jnp.abs(state.memory.forces), steepest)))
    walls = jnp.where(basis.on_axis & (state.memory.forces != 0), walls, 0)
    return capped(state, known, state.check.steepest), jnp.maximum(walls, state.slopes.alone)


def _small_slope(parameters: Parameters, z: Vector) -> Scalar:
    """The share of a direction's steepness that may be left."""
    return 2 * jnp.sqrt(parameters.relative_tolerance * epsilon(z) ** 0.125)


def _collinearity(
    parameters: Parameters, state: PlaneState, rows: Array, too_flat: Scalar
) -> Collinearity:
    basis, z, left = state.basis, state.z, state.trial.aggregate.slope
    rows, free = basis.inner_slopes(rows), state.memory.forces == 0
    assert state.review.search is not None
    judge = Judge(basis, z, rows, left, free, too_flat, _small_slope(parameters, z))
    return judge.collinearity(state.review.search.found)


def _is_neglected(
    parameters: Parameters, state: PlaneState, spectrum: Spectrum
) -> Bool[Array, " n"]:
    """The directions by whose own standard the slope that is left is not small."""
    errors = 2 * parameters.subgradient_error * spectrum.lengths(inner=False)
    left = spectrum.along(state.basis.outer_slopes(state.trial.aggregate.slope))
    return left > _small_slope(parameters, state.z) * spectrum.steepness + errors


def _is_blind(state: PlaneState, spectrum: Spectrum) -> Flag:
    """Whether rounding may hide the slope in some direction."""

    def is_level(move: Vector) -> Flag:
        # Of slopes, only those of two equal columns can be expected to agree to the last bit.
        twins = (jnp.count_nonzero(move) == 2) & (jnp.sum(move) == 0)
        return ~twins | jnp.all(state.slopes.latest @ move == 0)

    return jnp.any(spectrum.blurred) | is_doubtful(spectrum, is_level)


def _is_zero(state: PlaneState, rows: Float[Array, "rows n"], collinear: Flag) -> Flag:
    """Whether f is as near to zero as it can be brought, so that no share of it means anything."""
    t, size, x = state.tolerances, jnp.abs(state.centre.value), state.centre.x
    fall = state.scales.highest - state.centre.value
    # Far out along a flat direction, slope · x is large however little f varies.
    terms = jnp.maximum(fall, jnp.where(collinear, 0, jnp.max(jnp.abs(rows @ x))))
    return size <= jnp.minimum(t.slack, ACCURACY[size.dtype.name] * terms)


def _is_coarse(parameters: Parameters, state: PlaneState) -> Flag:
    """Whether rounding, and not the tolerance, has set the accuracy, and has set it too low."""
    t, size, x = state.tolerances, jnp.abs(state.centre.value), state.centre.x
    error = jnp.maximum(t.value, jnp.where(state.noise.confirmed, 0, state.noise.level))
    slopes = state.slope[None]
    if (bundle := state.memory.objective.cutting_planes) is not None:
        active = bundle.tangents.used & (bundle.weights > 0)
        slopes = jnp.where(active[:, None], bundle.tangents.slopes, 0)
    # Each active piece has its own rounding, and the centre's may have the least.
    rows = state.basis.outer_slopes(slopes)
    error = jnp.maximum(error, rounding_error(size, jnp.max(jnp.abs(rows) @ jnp.abs(x))))
    # In any basis, f has the error of terms that cancel a little and are as large as its fall.
    fall = jnp.minimum(jnp.max(norm(slopes)) * t.length, state.scales.highest - state.centre.value)
    unavoidable = CANCELLING * rounding_error(size, jnp.maximum(jnp.max(jnp.abs(rows @ x)), fall))
    share = jnp.maximum(2 * parameters.relative_tolerance, ACCURACY[size.dtype.name])
    return error > jnp.maximum(share * size, parameters.value_error) + unavoidable


@dataclasses.dataclass(frozen=True)
class Fitness:
    """What the slopes that are known show of the basis.

    Attributes:
        spectrum: From which a better basis follows.
        neglected: Whether the stopping test overlooks a flat direction.
        coarse: Whether the tolerance on f is too wide, because of rounding.
        blind: Whether rounding may hide the slope in some direction. Neither of these two counts
            before the run has ended, nor where f is zero.
        sheared: Whether `spectrum` is of a basis with one more shear, which is known to be due.
        collinear: Whether the slopes show the variables to be nearly collinear.
        points: How many a survey would take.
    """

    spectrum: Spectrum
    neglected: Flag
    coarse: Flag
    blind: Flag
    sheared: Flag
    collinear: Flag
    points: Count

    @classmethod
    def of(
        cls, parameters: Parameters, setting: Setting, state: PlaneState, ended: Flag
    ) -> "Fitness":
        """For a run that has `ended`, or that is still going."""
        z, basis, (rows, axes) = state.z, state.basis, _known_slopes(setting, state)
        spectrum, no = Spectrum.of(basis, rows, axes), jnp.array(False)
        # For a stop, 400 in float64, and 14 in float32, where the stopping test has less to spare.
        too_flat = jnp.where(ended, epsilon(z) ** (-1 / 6), epsilon(z) ** (-1 / 5))
        # A Q of low rank is slowed by far less than would deceive the stopping test.
        enough = too_flat if basis.is_full else jnp.where(ended, too_flat, IMBALANCE)
        too_flat, flatness = jnp.where(basis.changed, enough, too_flat), spectrum.flatness(rows)
        flat = flatness > too_flat
        # Where x lies far out along a flat direction, the radius of a check is vast for the others.
        effects = spectrum.coordinates(state.centre.x) * spectrum.steepness
        far_out = norm(flatness * effects) > too_flat * norm(effects)
        far_out &= ended & (2 * norm(z) >= state.tolerances.length)
        neglected = jnp.any(flat & _is_neglected(parameters, state, spectrum)) | far_out
        found = nothing = Collinearity(0 * z, 0 * z, jnp.ones_like(z), no, no)
        if not basis.is_full:
            found = lax.cond(  # It is dear, and counts only after the survey that is to come.
                state.review.surveyed,
                lambda: _collinearity(parameters, state, rows, enough),
                lambda: nothing,
            )
        # Among many variables the spectrum is of the axes alone, and cannot show collinearity.
        needs_shear = found.wanted | found.hopeless
        collinear = needs_shear | (spectrum.condition > epsilon(z) ** -0.25)
        zero = _is_zero(state, rows, state.collinear | needs_shear)
        judged = ended & ~zero
        blind = lax.cond(judged, lambda: _is_blind(state, spectrum), lambda: no)
        # In float32, a new basis that gains nothing is no evidence that the slope leads nowhere.
        blind |= judged & neglected & (z.dtype == jnp.float32)
        unexplored = jnp.minimum(count(jnp.sum(flat | spectrum.is_null)), parameters.variables)
        points, now = 2 + unexplored if basis.is_full else count(FEW), no
        if not basis.is_full:
            neglected, blind = neglected | (found.wanted & ~zero), blind | (found.hopeless & judged)
            # Until each variable has its scale, the steepest makes all slopes look alike.
            now = found.wanted & ~zero & (basis.changed | ~jnp.any(flat))
            sheared = select(now, found.sheared(basis), basis)
            spectrum = Spectrum.of(sheared, rows, axes)
        coarse = _is_coarse(parameters, state) & judged
        return cls(spectrum, neglected, coarse, blind, now, collinear, points)
