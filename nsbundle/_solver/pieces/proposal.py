"""Steps 2 and 4: solve tangent programs at a centre until one gives a trial or a reason to stop.

A program's *gain* is the decrease that its step achieves. Its *promise* is a bound, by weak
duality, on how far the model can fall without the proximity term. A small gain does not end the
run, since a large τ may be the cause. Instead τ is lowered until its term no longer matters. If
there is still nothing to gain, the centre is critical. To tell a minimum from a saddle, its two
*sides* are then tried: both ways along a direction of negative curvature, and across the concave
kinks.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._atoms.expansion import Expansion
from ..._atoms.interface import Block, Blocks, PerTerm, across, per_term
from ..._atoms.pieces import Pieces
from ..._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    norm,
    ratio,
    replace,
    scalar,
    scatter,
    select,
)
from ..oracle import Box
from ..parameters import Parameters
from ..tangent.atoms import concave_slope, convex_factors, natural_level
from ..tangent.nesting import Nesting
from ..tangent.program import Estimate, Program
from ..tangent.solve import bounds_as_terms, solve
from ..tangent.terms import Terms
from .accuracy import Accuracy
from .frame import Frame
from .geometry import Geometry
from .penalty import Penalty, merit_factors, relaxed, usual_shares
from .relaxation import with_relaxation

MOST_ROUNDS, MOST_RAISES = 40, 4
"""The most programs at one evaluation, and how many of the first of them may raise the penalty
because their step does too little for feasibility."""

SIDES = 2
"""How many sides of a critical point are tried. One more program, with no side, then follows."""

EXACTLY, ROUGHLY = 1e-13, 1e-4
"""The error allowed in a program, as a share of its gain: if the model is exact, and otherwise."""

CLOSER = 100.0
"""With nested kinks, a correction adds a proximity term around the trial, of this many times τ."""

TIED = 1e-2
"""A nested kink counts as *tied* (x lies on it) if a step of this length reaches it. The unit is
the step that changes f by the tolerance along a parabola. `softening.py` ends no closer to a
kink."""


class Search(eqx.Module):
    """What the programs at a centre pass on to each other, and to the next centre."""

    tau: Scalar
    is_exact: Flag  # Whether Q is the Hessian. Otherwise it is Gauss and Newton's, or the user's.
    level: Scalar  # The gain to expect, or inf to solve the next program from scratch.
    side: Count  # Which side of a critical centre is being tried, or 0.
    refutations: Count  # How often a lower τ has shown a decrease that no step then achieved.
    penalty: Penalty | None
    shares: tuple[PerTerm, ...]  # Nested kinks' weights in the last program; negative if concave.


class Trial(eqx.Module):
    """What the model expects of a step."""

    predicted: Scalar  # f(x) - Φ(x + step)
    by_hessian: Scalar  # The predicted decrease with the true Hessian as Q.
    by_other: Scalar  # The same with the other Q: Gauss and Newton's, or the user's.
    shift: Scalar  # The multiple of I that made the Hessian convex, as in `Frame`.
    squared_length: Scalar  # In the variables' units.
    promise: Scalar  # The most that the model can fall, with no proximity term.
    is_corrected: Flag

    @classmethod
    def none(cls, like: Vector) -> "Trial":
        """Before the first tangent program."""
        zero = scalar(0, like)
        return cls(zero, zero, zero, zero, zero, zero, jnp.array(False))


class Proposal(eqx.Module):
    """The outcome of the last program."""

    step: Vector
    multipliers: Blocks
    forces: Vector
    trial: Trial
    ends: Flag  # Whether no trial is worth making.


@dataclasses.dataclass(frozen=True)
class Centre:
    """All that the programs are posed with.

    Attributes:
        terms: The blocks with no weights, in the user's variables.
        shortfall: What the violations add to the merit, or 0 if the centre is feasible.
        correction: Shifts of the blocks' arguments, by what their linearisation missed at the last
            trial.
        corrects: Whether the shifts apply. The program is then a second-order correction, which
            only bends that trial back to the kinks.
        corrected: The step of that trial.
    """

    parameters: Parameters
    expansion: Expansion
    terms: Terms
    nested: Pieces | None
    geometry: Geometry
    frame: Frame
    accuracy: Accuracy
    room: Box | None
    forces: Vector
    feasible: Flag
    shortfall: Scalar | float
    correction: Blocks
    corrects: Flag
    corrected: Vector

    def concave_slopes(self) -> tuple[Vector, Vector]:
        """The concave kinks' slope at two points just off x, on opposite sides of any tied kink."""
        geometry, n = self.geometry, len(self.forces)
        if self.nested is not None:  # Nested concave kinks are part of the program itself.
            return jnp.zeros_like(self.forces), jnp.zeros_like(self.forces)
        reach = self.accuracy.tolerance / geometry.length
        offset = (2 + scatter(count(), n, reach)) * reach / geometry.scales
        both = lax.map(
            lambda v: concave_slope(self.expansion, self.terms, v), jnp.stack([offset, -offset])
        )
        return self.frame.lowered(both[0]), self.frame.lowered(both[1])

    def untying(self, shares: Sequence[PerTerm], sign: Scalar) -> tuple[list[Block], Flag]:
        """Shifts of the arguments that move each tied nested concave kink off x, to one side.

        Softening gives a tied kink a slope between those of its pieces, which is not a valid slope
        for a concave kink. The flag tells whether any kink was shifted.
        """
        geometry, tolerance, n = self.geometry, self.accuracy.tolerance, len(self.forces)
        offset = (
            sign * (2 + scatter(count(), n, sign)) * TIED * jnp.sqrt(tolerance) / geometry.scales
        )
        shifts, factors = (
            [jnp.zeros_like(g) for g in self.correction],
            convex_factors(self.expansion),
        )
        parts = zip(shares, factors, self.terms.groups, self.terms.apply(offset), strict=False)
        for index, (share, factor, group, image) in enumerate(parts):
            atom, g = group.atom, group.arguments
            ahead, behind = atom.active(g + image), atom.active(g - image)
            tied = per_term(jnp.max, jnp.abs(ahead - behind)) > 0.5
            tied &= share * geometry.variation < -tolerance
            away = ratio(natural_level(group, factor, geometry.variation), factor)
            shifts[index] = jnp.where(across(tied, g), away * (ahead - behind), 0)
        return shifts, jnp.any(jnp.array([False, *(jnp.any(shift != 0) for shift in shifts)]))

    def solved(
        self, search: Search, tilt: Vector, shifts: Sequence[Block], last: Proposal
    ) -> tuple[Program, Estimate, Proposal]:
        """Step 4, with `tilt` added to the slope and `shifts` to the arguments, from `last`."""
        frame, geometry, expansion = self.frame, self.geometry, self.expansion
        penalty, variation = search.penalty, geometry.variation
        factors, tau, accuracy = merit_factors(expansion, penalty), search.tau, ROUGHLY
        typical = geometry.scales * jnp.sqrt(variation / len(tilt))  # Of the bounds' forces.
        if self.nested is not None:
            # This model has many local minimisers, so a correction is kept close to its trial.
            closer = jnp.where(self.corrects, CLOSER, 0)
            tilt -= closer * tau * frame.lowered(geometry.scales**2 * self.corrected)
            tau, accuracy = (1 + closer) * tau, accuracy / (1 + closer)
            # A barrier suits forces (the bounds' multipliers) of any size, but a softened bound
            # suits only one size. So `typical` is scaled to match the last forces.
            typical *= ratio(norm(last.forces / typical), norm(jnp.sign(last.forces)), 1)
        pairs = zip(frame.terms.groups, shifts, strict=True)
        groups = tuple(replace(g, arguments=g.arguments + shift) for g, shift in pairs)
        terms = replace(frame.terms, groups=groups, slope=frame.terms.slope + tilt)
        terms, forces_of = (
            terms.weighted(factors, last.multipliers, usual_shares(expansion, penalty)),
            None,
        )
        blocks, bounds = len(terms.groups), None
        if self.room is not None:
            bounds, forces_of = bounds_as_terms(self.room, typical, last.forces, frame.basis)
            terms = terms.plus(bounds)
        # The error of the old multipliers suggests how much there is to gain. The constraints are
        # left out, since their error counts at the full weight of the penalty and so says little.
        own = replace(terms, groups=terms.groups[: expansion.kinks] + terms.groups[blocks:])
        stale = own.error(tuple(group.start for group in own.groups))
        level = jnp.maximum(jnp.minimum(search.level, variation), self.accuracy.tolerance)
        program = Program(
            terms=terms,
            quadratic=frame.quadratic(tau, search.is_exact),
            level=jnp.maximum(level, stale),
            length=geometry.length,
            variation=variation,
            accuracy=jnp.where(expansion.is_exact, EXACTLY, accuracy),
            negligible=self.accuracy.negligible,
            nesting=self.nested
            and Nesting(self.nested, expansion, factors, shifts, frame.basis, bounds),
        )
        if penalty is not None:
            weighted = [factor * g.arguments for factor, g in zip(factors, groups, strict=True)]
            program = with_relaxation(program, expansion, weighted)
        found = solve(program)
        z, step = found.step, frame.step(found.step)
        pull = frame.proximal(tau, z)
        linear = found.gain + z @ program.quadratic.times(z) / 2
        noise = self.parameters.subgradient_error * (
            norm(step) + norm(frame.step(ratio(z, norm(z)))) * geometry.length
        )
        true, other = frame.bends(z)
        left = jnp.maximum(jnp.abs(found.slope - pull) - frame.noise, 0)
        forces = last.forces if forces_of is None else forces_of(found.multipliers[-1])
        trial = Trial(
            predicted=found.gain + z @ pull / 2,
            by_hessian=linear - true / 2,
            by_other=linear - other / 2,
            shift=frame.shift,
            squared_length=jnp.sum((geometry.scales * step) ** 2),
            promise=found.gain + found.gap + program.worth(left, z) - noise,
            is_corrected=jnp.array(False),
        )
        return program, found, Proposal(step, found.multipliers[:blocks], forces, trial, last.ends)


def _steered(
    centre: Centre, penalty: Penalty, program: Program, found: Estimate
) -> tuple[Flag, Flag]:
    """Whether a step does too little for the constraints, and whether the penalty is exact.

    A step that stays infeasible does too little if under half of its decrease comes from the
    penalty, as in Byrd, Nocedal and Waltz's steering rule. It also does too little if the merit is
    nearly minimal while the penalty term is not 0, as in Kiwiel's rule.
    """
    expansion, images = centre.expansion, program.images(found.step)
    now, left = penalty.term(expansion), penalty.term(expansion, images)
    decrease = program.decrease(found.step, images)
    met = left <= 1e-3 * decrease + 2 * found.error + centre.accuracy.tolerance
    lacking = ~met & ((now - left < decrease / 2) | (decrease < 1e-3 * now))
    return lacking, penalty.term(relaxed(expansion, penalty.unavoidable), images) <= 2 * found.error


class _Round(eqx.Module):
    search: Search
    proposal: Proposal
    promise: Scalar  # The least promise since the model last changed.
    lowered: Flag  # Whether τ has been lowered to see if it was hiding a decrease.
    number: Count
    again: Flag


def propose(centre: Centre, search: Search) -> tuple[Search, Proposal]:
    """The next trial, or the program that shows none to be worth making."""
    frame, tolerance, variation = centre.frame, centre.accuracy.tolerance, centre.geometry.variation
    concave = centre.concave_slopes()
    # To try a side, this slope is added along the negative curvature. It gives a step of a third of
    # the distance over which that curvature changes the merit by about its own size.
    size = variation + centre.shortfall
    down = jnp.sqrt(-0.1 * frame.least * size) * frame.way_down

    def next_round(at: _Round) -> _Round:
        search, judged = at.search, ~centre.corrects
        aside, sign = (search.side > 0) & (search.side <= SIDES), 3 - 2 * scalar(search.side, down)
        tilt = jnp.where(aside, sign * down, 0)
        slope = tilt + jnp.where(search.side == SIDES, concave[1], concave[0])
        shifts, tied = centre.correction, jnp.any(concave[0] != concave[1])
        if centre.nested is not None:
            shifts = select(aside, tuple(centre.untying(search.shares, sign)[0]), shifts)
        program, found, new = centre.solved(search, slope, shifts, at.proposal)
        shares = found.shares[: len(search.shares)]
        if centre.nested is not None:
            tied = centre.untying(shares, jnp.ones_like(sign))[1]
        true, promise = new.trial.by_hessian + tilt @ found.step, new.trial.promise
        # All these promises bound the same model, so the least counts. One that rounding has
        # inflated then does no harm.
        least = jnp.fmin(promise, at.promise)
        predicted = jnp.where(aside, true, new.trial.predicted)
        new = replace(new, trial=replace(new.trial, predicted=predicted, promise=least))

        # A program that was not solved is tried again from scratch (`cold`), and then with a larger
        # τ (`stiffen`), unless it has shown that there is little to gain.
        failed = ~(found.error <= jnp.maximum(found.gain / 2, tolerance / 2))
        cold = failed & (search.level < variation)
        uphill = failed & (found.gain < -tolerance) & ~at.lowered
        uphill &= least > centre.accuracy.enough
        stiffen = (uphill | ~jnp.isfinite(found.error)) & ~cold
        small = jnp.where(aside, true, found.gain) <= tolerance
        small &= judged & ~cold & ~stiffen
        # A lower τ refutes the stop if it shows a gain. But if an earlier refutation led to no real
        # decrease, refutations are `spent`, and this one does not prevent the stop.
        refuted = at.lowered & ~small & ~cold & ~aside
        spent = refuted & (search.refutations >= 1)
        # Before a stop, try a lower τ if τ may hide a decrease, and the true Hessian as Q.
        hidden = promise > jnp.where(spent, 2 * (found.gain + found.gap), tolerance)
        hidden &= (search.tau > frame.least_tau) & ~failed
        lower = ((small & ~aside) | spent) & (hidden | ~search.is_exact)
        ends = ((small & ~aside) | spent) & ~lower

        penalty, heavier = search.penalty, jnp.array(False)
        if penalty is not None:
            lacking, exact = _steered(centre, penalty, program, found)
            lacking &= (at.number < MOST_RAISES) & judged & ~aside & ~cold & ~stiffen
            stuck = ends & ~(centre.feasible & exact)
            heavier = (lacking | stuck) & penalty.may_rise
            levels = stuck & ~heavier & ~penalty.given_up & ~centre.feasible
            penalty = penalty.raised(heavier).levelled(levels)
            heavier |= levels
        ends, lower, refuted = ends & ~heavier, lower & ~heavier, refuted & ~heavier

        # Next to a valley of minimisers, the remaining slope explains some negative curvature. Only
        # curvature beyond that suggests a saddle.
        explained = 100 * jnp.sqrt(jnp.maximum(promise, 0) * size) + 10 * tolerance
        two_sided = (-frame.least * size > explained) | tied
        turn = (ends & two_sided & (search.side == 0)) | (aside & small)
        fall = jnp.minimum(ratio(tolerance, 10 * promise, 1), 1e-3)
        tau = jnp.where(lower & hidden, jnp.maximum(fall * search.tau, frame.least_tau), search.tau)
        tau = jnp.where(
            stiffen, jnp.maximum(100 * tau, 1e-8), jnp.where(turn, jnp.minimum(tau, 1e-8), tau)
        )
        search = Search(
            tau=tau,
            is_exact=search.is_exact | lower,
            level=jnp.where(cold | heavier | turn, jnp.inf, jnp.abs(found.gain)),
            side=search.side + count(turn),
            refutations=search.refutations + count(refuted),
            penalty=penalty,
            shares=select(aside, search.shares, shares),
        )
        again = cold | stiffen | lower | heavier | turn
        new = replace(select(jnp.isfinite(found.error), new, at.proposal), ends=ends | again)
        lowered = (at.lowered & ~turn) | (lower & hidden)
        least = jnp.where(heavier | turn | ~at.search.is_exact, jnp.inf, least)
        return _Round(search, new, least, lowered, at.number + 1, again & (at.number < MOST_ROUNDS))

    no, unknown = jnp.array(False), replace(Trial.none(down), promise=scalar(jnp.inf, down))
    none = Proposal(jnp.zeros_like(down), centre.geometry.starts, centre.forces, unknown, no)
    first = _Round(search, none, unknown.promise, no, count(), jnp.array(True))
    last = lax.while_loop(lambda at: at.again, next_round, first)
    return last.search, last.proposal
