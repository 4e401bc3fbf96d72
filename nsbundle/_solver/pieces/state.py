"""What the model of pieces carries from one evaluation to the next."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from ..._atoms.expansion import Expansion
from ..._atoms.interface import Block, Blocks
from ..._runtime.arrays import Count, Flag, Scalar, Vector, count, replace, scalar, select
from ..oracle import Box, Question, Sample, Structure, off_guards
from ..parameters import Parameters
from ..state import Findings, Phase, State
from ..tangent.atoms import concave_slope, softened
from ..tangent.nesting import Nesting
from .accuracy import Beginning
from .audit import Audit
from .derivatives import Derivatives
from .geometry import Geometry
from .penalty import Penalty, merit_factors
from .proposal import Search, Trial


class Counts(eqx.Module):
    """Counts that limit the evaluations other than trials. See `next_point.py` for each kind."""

    nudges: Count
    probes: Count
    leaps: Count
    hit_edge: Flag  # Whether a trial from this centre was outside the domain.


class Notes(eqx.Module):
    """What one run can pass to the next on the same problem, in a form that depends on x alone.

    A new run knows no multipliers, so its first Hessian is that of a single piece. The `request`
    and `trial` that the last run would have tried next are therefore better than its own first
    trial.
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
    """The state of the model of pieces. The model itself is built afresh at each centre.

    Attributes:
        multipliers: Of the blocks of the `expansion`; NaN where none are known.
        forces: The multipliers of the bounds, positive on upper ones.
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
    counts: Counts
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
            search=Search(
                unknown, no, zero + jnp.inf, count(), count(), penalty, like.expansion.scales or ()
            ),
            trial=Trial.none(x),
            planned=None,
            beginning=Beginning(common["request"], unknown, zeros),
            subgradient=zeros,
            counts=Counts(count(), count(), count(), no),
            audit=Audit.none(zeros),
        )

    @property
    def notes(self) -> Notes:
        """The notes for a later run that begins at this centre."""
        trial = select(
            self.is_in(Phase.trial) & (self.search.side == 0), self.trial, Trial.none(self.request)
        )
        return Notes(
            self.search.tau, self.search.is_exact, self.units, self.beginning, self.request, trial
        )

    def with_notes(self, notes: Notes) -> "PieceState":
        """This initial state, with the notes of an earlier run."""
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
        penalty, none = self.search.penalty, self.forces[..., :0]
        return Findings(
            tau=self.search.tau,
            promise=self.trial.promise,
            subgradient=self.subgradient,
            multipliers=none if penalty is None else penalty.multipliers,
            forces=self.forces,
            strains=none if penalty is None else abs(penalty.multipliers) * penalty.sizes,
        )

    @property
    def factors(self) -> list[Block]:
        """The weights in the merit of the convex kinks and of the constraints."""
        return merit_factors(self.expansion, self.search.penalty)

    @property
    def for_hessian(self) -> Blocks:
        """The multipliers at which the Hessian of the Lagrangian is taken.

        Those of flat kinks are `softened`, and those of constraints are put in the units of f.
        Those of nested kinks stay as they are: in a recursion, softening would damp the effect of
        earlier steps, and so hide the curvature.
        """
        expansion, kinks = self.expansion, self.expansion.kinks
        parts = zip(
            expansion.atoms, expansion.arguments, self.multipliers, self.factors, strict=True
        )
        return tuple(
            softened(atom, g, block, factor, self.search.tau, self.variation)
            if index < kinks and not expansion.scales
            else block
            if index < kinks
            else factor * block
            for index, (atom, g, block, factor) in enumerate(parts)
        )

    def question(self, parameters: Parameters) -> Question:
        x = self.request
        return Question(
            x,
            off_guards(x, self.box),
            scalar(jnp.inf, x),
            x[:0],
            jnp.nan_to_num(jnp.abs(self.beginning.value)),
            self.for_hessian,
        )

    def merit(self, value: Scalar, expansion: Expansion) -> Scalar:
        """f plus the penalty, at a point where f has this `value` and this `expansion`."""
        penalty = self.search.penalty
        return value if penalty is None else value + penalty.term(expansion)

    def geometry(self, derivatives: Derivatives, variation: Scalar, own: Vector) -> Geometry:
        """The geometry at the centre. `own` are the squared units from `objective_units`."""
        expansion, penalty = self.expansion, self.search.penalty
        natural = [] if penalty is None else penalty.factors(expansion, natural=True)
        geometry = Geometry.of(
            expansion, derivatives, variation, own, self.units, natural, self.multipliers
        )
        own_starts = [] if penalty is None else penalty.starts(expansion, self.multipliers)
        return replace(geometry, starts=(*geometry.starts[: expansion.kinks], *own_starts))

    def slope(self, derivatives: Derivatives, multipliers: Blocks) -> tuple[Vector, Scalar]:
        """The Lagrangian's slope at the centre, without the bounds; and its linearisation error."""
        expansion, terms = self.expansion, derivatives.terms
        blocks = tuple(map(jnp.nan_to_num, multipliers))
        convex = terms.weighted(self.factors, blocks)
        if (pieces := derivatives.nested) is not None:
            pull = Nesting(pieces, expansion, self.factors, (), jnp.ones_like(expansion.x)).pull(
                blocks
            )
            return derivatives.smooth_slope + pull.slope, convex.error(blocks, None, pull.shares)
        slope = derivatives.smooth_slope + convex.transpose(blocks)
        return slope + concave_slope(expansion, terms, jnp.zeros_like(slope)), convex.error(blocks)
