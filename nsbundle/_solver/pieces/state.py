"""The paper's loop over a model that is second order, and is built afresh at every centre."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._atoms.expansion import Expansion
from ..._atoms.interface import Blocks
from ..._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    magnitudes,
    norm,
    ratio,
    replace,
    scalar,
    scatter,
    select,
)
from ..certificate import Certificate, slope_bound
from ..oracle import Box, Question, Sample, Structure, off_guards
from ..parameters import Parameters
from ..planes.curvature.quasi_newton import QuasiNewton
from ..state import Findings, Phase, State
from ..status import Status, is_success
from ..tangent.atoms import concave_slope, convex_factors
from .accuracy import Accuracy, Beginning
from .audit import POINTS, Audit
from .derivatives import Derivatives
from .ending import failure_of, verdict
from .finish import off_the_wall, settled
from .geometry import Geometry, objective_units, variation_of
from .penalty import Penalty
from .proposal import Centre, Search, propose
from .proximity import Trial, correction, first_tau, searching_on
from .scaled import scaled_frame
from .whitened import whitened_frame

MOST_PROBES = 3
"""How often a stop may be put off to move variables away from a wall of curvature."""

HOPELESS = 100
"""A trial that is worse by so many times the variation of f is not worth a correction."""


class _Counts(eqx.Module):
    nudges: Count
    probes: Count
    hit_edge: Flag  # Whether a trial from this centre was outside the domain.


class Notes(eqx.Module):
    """What one run can pass to the next on the same problem, in a form that depends on x alone.

    A new run knows no multipliers, so its first Hessian is that of one piece. The `trial` that the
    last run would have made next is a better one than it could find.
    """

    tau: Scalar
    is_exact: Flag
    units: Vector
    beginning: Beginning
    request: Vector
    trial: Trial

    @classmethod
    def none(cls, x: Vector) -> "Notes":
        """For a first run."""
        zeros, unknown = jnp.zeros_like(x), scalar(jnp.nan, x)
        return cls(unknown, jnp.array(False), zeros, Beginning(x, unknown, zeros), x, Trial.none(x))


class PieceState(State):
    """All that the model of pieces keeps. Only τ, the multipliers and the units outlast a centre.

    Attributes:
        multipliers: Of the blocks of the `expansion`; NaN where none are known.
        forces: Those of the bounds, positive on upper ones.
        planned: The first trial, if `Notes` have given one.
    """

    expansion: Expansion
    multipliers: Blocks
    forces: Vector
    variation: Scalar
    units: Vector
    search: Search
    trial: Trial
    planned: Vector | None
    beginning: Beginning
    subgradient: Vector
    counts: _Counts
    audit: Audit

    @classmethod
    def initial(
        cls, parameters: Parameters, structure: Structure, box: Box | None, x: Vector, like: Sample
    ) -> "PieceState":
        """The state that asks for the start to be evaluated. `like` is a sample of zeros."""
        assert like.expansion is not None
        common, no = State.common(box, x, like), jnp.array(False)
        zeros, zero, unknown = jnp.zeros_like(x), scalar(0, x), scalar(jnp.nan, x)
        penalty = like.constraints and Penalty.empty(like.constraints)
        return cls(
            **common,
            expansion=like.expansion,
            multipliers=tuple(g + jnp.nan for g in like.expansion.arguments),
            forces=zeros,
            variation=zero + 1,
            units=zeros,
            search=Search(unknown, no, zero + jnp.inf, count(), count(), penalty),
            trial=Trial.none(x),
            planned=None,
            beginning=Beginning(common["request"], unknown, zeros),
            subgradient=zeros,
            counts=_Counts(count(), count(), no),
            audit=Audit.none(zeros),
        )

    @property
    def notes(self) -> Notes:
        """For a run that begins at this centre."""
        trial = select(
            self.is_in(Phase.trial) & (self.search.side == 0), self.trial, Trial.none(self.request)
        )
        return Notes(
            self.search.tau, self.search.is_exact, self.units, self.beginning, self.request, trial
        )

    def with_notes(self, notes: Notes) -> "PieceState":
        """This initial state, with those of an earlier run."""
        search = replace(self.search, tau=notes.tau, is_exact=notes.is_exact)
        return replace(
            self,
            search=search,
            units=notes.units,
            beginning=notes.beginning,
            trial=notes.trial,
            planned=notes.request,
        )

    def resumed(
        self,
        parameters: Parameters,
        new: "PieceState",
        same: Flag,
        sample: Callable[["PieceState"], Sample],
    ) -> "PieceState":
        # The model is built afresh from the start, so nothing that is kept can certify a stop.
        search = replace(self.search, side=count(), refutations=count())
        names = ("multipliers", "forces", "units", "beginning")
        kept = replace(new, search=search, **{name: getattr(self, name) for name in names})
        return select(same, kept, new)

    @property
    def findings(self) -> Findings:
        penalty = self.search.penalty
        return Findings(
            tau=self.search.tau,
            promise=self.trial.promise,
            subgradient=self.subgradient,
            multipliers=self.forces[..., :0] if penalty is None else penalty.multipliers,
            forces=self.forces,
        )

    def _factors(self) -> list[Array]:
        penalty = self.search.penalty
        return [] if penalty is None else penalty.factors(self.expansion)

    def _for_hessian(self) -> Blocks:
        """The multipliers, with those of the constraints in the units of f."""
        kinks = self.expansion.kinks
        return *self.multipliers[:kinks], *map(
            jnp.multiply, self._factors(), self.multipliers[kinks:]
        )

    def question(self, parameters: Parameters) -> Question:
        x = self.request
        return Question(
            x,
            off_guards(x, self.box),
            scalar(jnp.inf, x),
            x[:0],
            jnp.nan_to_num(jnp.abs(self.beginning.value)),
            self._for_hessian(),
        )

    def local(self) -> tuple[Derivatives, Geometry]:
        """The derivatives and the scales at a centre whose matrices are formed."""
        derivatives = Derivatives.of(self.expansion, None, ())
        variation = variation_of(self.expansion, self.centre.value, self.variation)
        own = objective_units(self.expansion, derivatives, variation, self.units)
        return derivatives, self._geometry(derivatives, variation, own)

    def _geometry(self, derivatives: Derivatives, variation: Scalar, own: Vector) -> Geometry:
        expansion, penalty = self.expansion, self.search.penalty
        natural = [] if penalty is None else penalty.factors(expansion, natural=True)
        return Geometry.of(
            expansion, derivatives, variation, own, self.units, natural, self.multipliers
        )

    def _merit(self, value: Scalar, expansion: Expansion) -> Scalar:
        penalty = self.search.penalty
        return value if penalty is None else value + penalty.term(expansion)

    def stepped(self, parameters: Parameters, structure: Structure, sample: Sample) -> "PieceState":
        there = sample.expansion
        assert there is not None
        starting, trying = self.is_in(Phase.start), self.is_in(Phase.trial)
        finishing, penalty = self.is_in(Phase.finish), self.search.penalty
        finite = jnp.isfinite(sample.value) & jnp.all(jnp.isfinite(self.request))
        feasible = jnp.array(True)
        if penalty is not None and sample.constraints is not None:
            finite &= jnp.all(sample.constraints.violations < jnp.inf)
            feasible = penalty.is_feasible(parameters, sample.constraints.violations)
        usable = finite & there.is_finite

        # Step 5. A probe and the last point need only be no worse, by their own standards.
        rise = self._merit(sample.value, there) - self._merit(self.centre.value, self.expansion)
        serious = (rise <= -parameters.accept_ratio * self.trial.predicted) & (rise < 0) & usable
        no_worse = jnp.where(
            finishing,
            (rise <= self.slack) & feasible & finite,
            (rise <= 1e4 * self.slack) & usable,
        )
        auditing = self.is_in(Phase.audit)
        moved = jnp.where(trying, serious, no_worse & ~auditing) | starting
        expansion = select(moved & (there.is_finite | starting), there, self.expansion)
        new = replace(self, expansion=expansion)
        derivatives = Derivatives.of(expansion, structure.pieces, new._for_hessian())

        # The scales at the centre, by which a start's constraints are judged too.
        value = jnp.where(moved, sample.value, self.centre.value)
        variation = variation_of(expansion, value, self.variation)
        own = objective_units(expansion, derivatives, variation, self.units)
        lengths = ratio(jnp.sqrt(variation), jnp.sqrt(own))
        if penalty is not None and sample.constraints is not None:
            violations = sample.constraints.violations
            renewed = penalty.at_centre(
                parameters, expansion, derivatives.terms, violations, lengths, variation
            )
            penalty = select(moved & usable & ~finishing, renewed, penalty)
            feasible = jnp.where(moved, penalty.is_feasible(parameters, violations), feasible)
        new = new.recorded(sample, finite, feasible, moved)

        # Steps 6 and 8, and the correction that a curved kink may need.
        shifts, corrects = correction(
            self.expansion,
            there,
            derivatives.terms,
            convex_factors(expansion) + self._factors(),
            self.multipliers,
            self.request - self.centre.x,
            rise + self.trial.predicted,
        )
        corrects &= (
            trying & ~moved & usable & ~self.trial.is_corrected & (rise < HOPELESS * variation)
        )
        search = searching_on(
            parameters,
            self.search,
            self.trial,
            rise,
            moved,
            usable,
            self.slack,
            self.expansion,
        )
        search = select(trying & ~corrects, search, self.search)
        search = replace(search, penalty=penalty, side=jnp.where(moved, 0, search.side))
        is_first = jnp.isnan(search.tau)
        search = replace(
            search,
            tau=jnp.where(is_first, first_tau(parameters, expansion), search.tau),
            is_exact=jnp.where(
                is_first, expansion.is_exact | jnp.all(expansion.residuals == 0), search.is_exact
            )
            & (isinstance(parameters.curvature, QuasiNewton) | (search.side > 0)),
        )
        probing = self.is_in(Phase.probe)
        counts = _Counts(
            nudges=self.counts.nudges + count(starting & ~usable),
            probes=jnp.where(probing & ~moved, MOST_PROBES, self.counts.probes + count(probing)),
            hit_edge=(self.counts.hit_edge | ~finite) & ~(moved & ~(rise > -10 * self.slack)),
        )
        new = replace(new, search=search, counts=counts)

        given = _given_curvature(parameters, structure, new.centre.x)
        failure = failure_of(self, new, sample, finite, given)
        proceeds = (failure == Status.running.value) & expansion.is_finite
        proceeds &= ~finishing & ~auditing

        def proposed() -> PieceState:
            shifted = tuple(jnp.where(corrects, shift, 0) for shift in shifts)
            return new._proposed(parameters, derivatives, variation, own, given, shifted, corrects)

        def halted() -> PieceState:
            status = jnp.where(finishing & ~new.misread, new.status, failure)
            phase = count(jnp.where(finishing, Phase.trial.value, Phase.start.value))
            audit = replace(new.audit, left=new.audit.left - count(auditing))
            return replace(
                new,
                status=status,
                phase=jnp.where(auditing, Phase.audit.value, phase),
                request=new._nudged(parameters),
                audit=audit,
            )

        new = lax.cond(proceeds, proposed, halted)._audited(parameters)
        return new._certified(parameters, derivatives)

    def _audited(self, parameters: Parameters) -> "PieceState":
        """In an audit: with its next point, or with the success that it has held back."""
        audit, under_way = self.audit, self.is_in(Phase.audit) & self.running
        point = audit.point(self.centre.x, self.beginning.lengths)
        point = _rounded(parameters, point if self.box is None else self.box.clip(point))
        passed = under_way & (audit.left == 0)
        request = jnp.where(passed, audit.last, jnp.where(under_way, point, self.request))
        new = replace(self, request=request, status=jnp.where(passed, audit.status, self.status))
        return new.entering(Phase.trial, passed).entering(Phase.finish, passed & audit.finishes)

    def _nudged(self, parameters: Parameters) -> Vector:
        """A point next to a start whose slopes are not finite, as those of √x are at 0."""
        x = self.centre.x
        share = parameters.resolution**0.75 * 10 ** scalar(self.counts.nudges, x)
        offset = share * magnitudes(x) * (2 + scatter(self.counts.nudges, len(x), x))
        offset = jnp.where(jnp.arange(len(x), dtype=jnp.int32) < parameters.variables, offset, 0)
        return _rounded(parameters, x + offset if self.box is None else self.box.inwards(x, offset))

    def _proposed(
        self,
        parameters: Parameters,
        derivatives: Derivatives,
        variation: Scalar,
        own: Vector,
        given: Array | None,
        shifts: Blocks,
        corrects: Flag,
    ) -> "PieceState":
        """Steps 2 and 4: with the next point to evaluate, or with the status that ends the run."""
        expansion, x, penalty = self.expansion, self.centre.x, self.search.penalty
        geometry = self._geometry(derivatives, variation, own)
        room = self.box and self.box.around(x)
        if expansion.matrices is None:
            frame = scaled_frame(derivatives, geometry, given)
        else:
            frame = whitened_frame(derivatives, geometry, room, self.forces, given)
        lengths = ratio(geometry.length, geometry.units)
        fresh = Beginning(x, self.centre.value, lengths)
        beginning = select(jnp.isnan(self.beginning.value), fresh, self.beginning)
        beginning = replace(
            beginning, lengths=jnp.where(beginning.lengths > 0, beginning.lengths, lengths)
        )
        accuracy = Accuracy.of(
            parameters,
            expansion,
            self.centre.value,
            penalty and penalty.parts,
            variation,
            geometry.units,
            beginning,
        )
        centre = Centre(
            parameters,
            expansion,
            derivatives.terms,
            geometry,
            frame,
            accuracy,
            room,
            self.forces,
            self.centre.feasible,
            shifts,
            corrects,
        )
        search, proposal = propose(centre, self.search)
        multipliers, forces, last = settled(centre, proposal, search.penalty, self.box, x)
        status = verdict(self, parameters, centre, proposal)
        if search.penalty is not None:
            search = replace(
                search, penalty=search.penalty.with_multipliers(expansion, multipliers)
            )

        # After a success, a probe may put it off. Or the last step is taken, with exact zeros.
        succeeded, probe = is_success(status), jnp.zeros_like(x)
        if derivatives.hessian is not None:
            slope = replace(self, search=search)._slope(derivatives, proposal.multipliers)[0]
            probe = off_the_wall(
                centre,
                proposal.step,
                slope,
                derivatives.curvatures(geometry.scales),
                beginning.reach,
            )
        probes = succeeded & jnp.any(probe != 0) & (self.counts.probes < MOST_PROBES)
        point = jnp.where(succeeded & ~probes, last, x + jnp.where(probes, probe, proposal.step))
        point = _rounded(parameters, point if self.box is None else self.box.clip(point))
        exact = (point == 0) | (forces != 0)
        worthwhile = exact | ~expansion.is_exact | (proposal.predicted > accuracy.rounding)
        finishes = jnp.any((point != x) & worthwhile)
        # A smooth function without constraints is its own model.
        weights = (jnp.any(w != 0) for w in expansion.weights)
        is_read = jnp.any(jnp.array([penalty is not None, *weights]))
        new = replace(
            self,
            phase=count(Phase.trial.value),
            request=point,
            status=jnp.where(succeeded, Status.running.value, status),
            audit=Audit(POINTS * count(is_read), status, point, finishes),
            multipliers=multipliers,
            forces=forces,
            variation=variation,
            units=geometry.units,
            search=search,
            trial=select(corrects, replace(self.trial, is_corrected=corrects), Trial.of(proposal)),
            beginning=beginning,
            slack=accuracy.tolerance,
            collinear=frame.collinear,
        )
        if self.planned is not None:
            planned = (
                self.is_in(Phase.start)
                & (self.trial.predicted > accuracy.tolerance)
                & ~proposal.ends
            )
            new = replace(
                new,
                request=jnp.where(planned, self.planned, point),
                trial=select(planned, self.trial, new.trial),
            )
        return new.entering(Phase.audit, succeeded).entering(Phase.probe, probes)

    def _slope(self, derivatives: Derivatives, multipliers: Blocks) -> tuple[Vector, Scalar]:
        """The Lagrangian's slope at the centre, without the bounds; and its linearisation error."""
        expansion, terms = self.expansion, derivatives.terms
        blocks = tuple(map(jnp.nan_to_num, multipliers))
        convex = terms.weighted(convex_factors(expansion) + self._factors(), blocks)
        slope = derivatives.smooth_slope + convex.transpose(blocks)
        return slope + concave_slope(expansion, terms, jnp.zeros_like(slope)), convex.error(blocks)

    def _certified(self, parameters: Parameters, derivatives: Derivatives) -> "PieceState":
        """With the certificate, which follows from the multipliers alone."""
        (slope, error), x = self._slope(derivatives, self.multipliers), self.centre.x
        if self.box is not None:
            room = jnp.where(self.forces > 0, self.box.upper, self.box.lower) - x
            slope, error = (
                slope + self.forces,
                error + jnp.sum(jnp.where(self.forces == 0, 0, self.forces * room)),
            )
        size = jnp.where(self.expansion.is_finite, norm(slope), jnp.nan)
        hidden = jnp.sqrt(2 * parameters.value_error) * norm(self.units)
        certificate = Certificate(
            size, norm(x - self.expansion.x), error, slope_bound(parameters, size, hidden)
        )
        return replace(self, subgradient=slope, certificate=certificate)


def _given_curvature(parameters: Parameters, structure: Structure, x: Vector) -> Array | None:
    """The Q that the user has chosen, as a matrix or its diagonal; None for the Hessian."""
    if structure.curvature is None:
        return None if isinstance(parameters.curvature, QuasiNewton) else jnp.zeros_like(x)
    given = structure.curvature(x.astype(parameters.dtype)).astype(x.dtype)
    bound = parameters.max_curvature
    given = given if given.ndim else jnp.broadcast_to(given, x.shape)
    size = jnp.linalg.norm(given, jnp.inf)  # No eigenvalue is larger.
    return given if bound is None else given * jnp.minimum(ratio(bound, size, 1), 1)


def _rounded(parameters: Parameters, x: Vector) -> Vector:
    """To the user's dtype. XLA would drop a conversion there and back."""
    info = jnp.finfo(parameters.dtype)
    return x if x.dtype == parameters.dtype else lax.reduce_precision(x, info.nexp, info.nmant)
