"""The paper's loop over a model that is second order, and is built afresh at every centre."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._runtime.arrays import Flag, Scalar, Vector, count, norm, ratio, replace, select
from ..._runtime.branching import when
from ..certificate import Certificate, slope_bound
from ..oracle import Sample, Structure
from ..parameters import Parameters
from ..planes.curvature.quasi_newton import QuasiNewton
from ..state import Phase
from ..status import Status
from . import pole
from .derivatives import Derivatives
from .ending import failure_of
from .geometry import lengths_of, objective_units, variation_of
from .next_point import MOST_PROBES, audited, leap, moved_inside, nudged, proposed
from .penalty import Penalty, relaxed
from .proximity import correction, first_tau, nested_correction, searching_on
from .state import Counts, PieceState


def _judged(
    old: PieceState, parameters: Parameters, sample: Sample, feasible: Flag
) -> tuple[Scalar, Flag, Flag]:
    """Step 5: the merit's rise, whether the point is finite, and whether it becomes the centre."""
    there = sample.expansion
    assert there is not None
    finite = jnp.isfinite(sample.value) & jnp.all(jnp.isfinite(old.request))
    if sample.constraints is not None:
        finite &= jnp.all(sample.constraints.violations < jnp.inf) & ~pole.is_beyond(old, sample)
    rise = old.merit(sample.value, there) - old.merit(old.centre.value, old.expansion)
    serious = (rise <= -parameters.accept_ratio * old.trial.predicted) & (rise < 0)
    # Only a trial must pass this test. A probe or the final point may even be slightly higher.
    moved = old.is_in(Phase.trial) & serious
    # An audit may find a way down that the model cannot show, as from the tip of a concave norm.
    moved |= old.is_in(Phase.audit) & (rise < -100 * old.slack) & feasible
    moved |= sample.constraints is not None and pole.has_landed(old, sample)
    moved = (moved | (old.is_in(Phase.probe) & (rise <= 1e4 * old.slack))) & there.is_finite
    moved |= old.is_in(Phase.finish) & (rise <= old.slack) & feasible
    return rise, finite, (moved & finite) | old.is_in(Phase.start)


def stepped(
    old: PieceState, parameters: Parameters, structure: Structure, sample: Sample
) -> PieceState:
    """The state after a sample: steps 5 to 8 judge it, and steps 2 to 4 choose the next point."""
    there, penalty, feasible = sample.expansion, old.search.penalty, jnp.array(True)
    assert there is not None
    if penalty is not None and sample.constraints is not None:
        feasible = penalty.is_feasible(parameters, sample.constraints.violations)
        allowance = jnp.full_like(penalty.weights, penalty.restored(feasible).allowance)
        sample = replace(sample, expansion=(there := relaxed(there, allowance)))
    starting, trying, probing = map(old.is_in, (Phase.start, Phase.trial, Phase.probe))
    rise, finite, moved = _judged(old, parameters, sample, feasible)
    auditing, finishing = old.is_in(Phase.audit) & ~moved, old.is_in(Phase.finish)
    usable = finite & there.is_finite
    expansion = select(moved & (there.is_finite | starting), there, old.expansion)
    new = replace(old, expansion=expansion)
    derivatives = Derivatives.of(expansion, structure.pieces, new.for_hessian)

    # The scales are computed first, because the constraints at a start are judged by them too.
    value = jnp.where(moved, sample.value, old.centre.value)
    variation = variation_of(expansion, value, old.variation)
    mendable, leaps = 0.0, jnp.array(False)
    if penalty is not None and sample.constraints is not None:
        mendable = penalty.term(there) - penalty.multipliers @ sample.constraints.values
        leaps = pole.calls_for_a_leap(old, sample) & ~moved
        priced = penalty.with_price(expansion, value, variation, old.variation)
        variation = jnp.where(moved, priced, old.variation)
    own, direct = objective_units(expansion, derivatives, variation, old.units)
    if penalty is not None and sample.constraints is not None:
        violations, terms, hopeful = (
            sample.constraints.violations,
            derivatives.terms,
            penalty.restored(feasible),
        )

        def renewed() -> Penalty:
            lengths = lengths_of(expansion, terms, variation, own, direct)
            scales = lengths, variation, variation / old.variation
            return hopeful.at_centre(parameters, expansion, terms, violations, *scales)

        penalty = when(moved & usable & ~finishing, renewed, penalty)
        if derivatives.nested is not None:
            scales = penalty.scales(expansion, derivatives.nested)
            new = replace(new, expansion=replace(expansion, scales=scales))
        feasible = jnp.where(moved, penalty.is_feasible(parameters, violations), feasible)
    new = new.recorded(sample, finite, feasible, moved)

    # A trial that was rejected because a kink is curved gets one second-order correction, unless
    # the merit rose by more than V.
    step, shortfall = old.request - old.centre.x, rise + old.trial.predicted
    if (nested := derivatives.nested) is None:
        shifts, corrects = correction(
            old.expansion, there, derivatives.terms, old.factors, old.multipliers, step, shortfall
        )
    else:
        shifts = nested_correction(old.expansion, there, nested, step)
        corrects = jnp.any(jnp.array([jnp.any(shift != 0) for shift in shifts]))
    corrects &= trying & ~moved & usable & ~old.trial.is_corrected
    corrects &= (rise < variation) & ~expansion.is_exact
    shifts = tuple(jnp.where(corrects, shift, 0) for shift in shifts)

    # Update τ and the choice of Q (steps 6 and 8), or at the start initialise them (step 1).
    search = searching_on(
        parameters, old.search, old.trial, rise, mendable, moved, usable, old.slack, old.expansion
    )
    search = select(trying & ~corrects, search, old.search)
    is_first, side = jnp.isnan(search.tau), jnp.where(moved, 0, search.side)
    exact = expansion.is_exact | jnp.all(expansion.residuals == 0)
    exact = jnp.where(is_first, exact, search.is_exact)
    search = replace(
        search,
        tau=jnp.where(is_first, first_tau(parameters, expansion), search.tau),
        is_exact=exact & (isinstance(parameters.curvature, QuasiNewton) | (side > 0)),
        side=side,
        penalty=penalty,
    )
    next_kind = (old.counts.probes // MOST_PROBES + 1) * MOST_PROBES
    counts = Counts(
        nudges=old.counts.nudges + count(starting & finite & ~usable),
        leaps=old.counts.leaps + count(old.is_in(Phase.leap) & ~moved),
        probes=jnp.where(probing & ~moved, next_kind, old.counts.probes + count(probing)),
        hit_edge=(old.counts.hit_edge | ~finite) & ~(moved & ~(rise > -10 * old.slack)),
    )
    new = replace(new, search=search, counts=counts)

    given = _given_curvature(parameters, structure, new.centre.x)
    failure = failure_of(old, new, sample, finite, given)

    inside, retries = moved_inside(old, parameters)
    retries &= starting & ~finite
    failure = jnp.where(retries, Status.running.value, failure)

    def halted() -> PieceState:
        request = jnp.where(leaps, leap(new, parameters, old.request), nudged(new, parameters))
        return replace(
            new.entering(Phase.trial, finishing).entering(Phase.leap, leaps),
            status=jnp.where(finishing & ~new.misread, new.status, failure),
            request=jnp.where(retries, inside, request),
            audit=replace(new.audit, left=new.audit.left - count(auditing)),
        )

    def proceeding() -> PieceState:
        geometry = new.geometry(derivatives, variation, own)
        return proposed(new, parameters, derivatives, geometry, given, shifts, corrects)

    proceeds = (failure == Status.running.value) & expansion.is_finite & ~finishing & ~auditing
    awaited = old.running  # In a batch, a member that has stopped is stepped with the others.
    after = when(proceeds & ~leaps & ~retries & awaited, proceeding, halted())
    return _certified(audited(after, parameters), parameters, derivatives)


def _certified(state: PieceState, parameters: Parameters, derivatives: Derivatives) -> PieceState:
    """The state with its certificate, which follows from the multipliers alone."""
    (slope, error), x = state.slope(derivatives, state.multipliers), state.centre.x
    if (box := state.box) is not None:
        room, slope = jnp.where(state.forces > 0, box.upper, box.lower) - x, slope + state.forces
        error += jnp.sum(jnp.where(state.forces == 0, 0, state.forces * room))
    size = jnp.where(state.expansion.is_finite, norm(slope), jnp.nan)
    hidden = jnp.sqrt(2 * parameters.value_error) * norm(state.units)
    certificate = Certificate(
        size, norm(x - state.expansion.x), error, slope_bound(parameters, size, hidden)
    )
    return replace(state, subgradient=slope, certificate=certificate)


def _given_curvature(parameters: Parameters, structure: Structure, x: Vector) -> Array | None:
    """The Q that the user has chosen, as a matrix or its diagonal; None for the Hessian."""
    if structure.curvature is None:
        return None if isinstance(parameters.curvature, QuasiNewton) else jnp.zeros_like(x)
    given = structure.curvature(x.astype(parameters.dtype)).astype(x.dtype)
    bound = parameters.max_curvature
    given = given if given.ndim else jnp.broadcast_to(given, x.shape)
    size = jnp.linalg.norm(given, jnp.inf)  # No eigenvalue is larger.
    return given if bound is None else given * jnp.minimum(ratio(bound, size, 1), 1)
