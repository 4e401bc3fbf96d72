"""Solves the tangent program by Mehrotra's primal-dual interior-point method.

A logarithmic barrier smooths the projection onto the multipliers' sets. As the barrier falls, the
solutions trace the *central path*, which Newton's method follows in the step and the multipliers
together. It begins next to the multipliers of a projected-gradient step.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._atoms.interface import Blocks
from ..._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    epsilon,
    ratio,
    replace,
    scalar,
    select,
)
from .cones import Cone, Pairs
from .equation import factorised
from .program import Estimate, Program, better

MOST_STEPS, PATIENCE = 100, 6
"""Bounds on the steps, and on those in a row that bring no progress."""

TO_BOUNDARY = 0.99
"""The share of the way to the boundary of a cone that a step may go."""

SHIFT_STEP = 10
"""The factor by which the shift of an indefinite matrix changes."""

PREDICT, CORRECT, REFINE = range(3)
"""The solves that share one factorisation. The last is iterative refinement: it removes the error
of the other two, which grows as the barrier falls."""


class _Iterate(eqx.Module):
    step: Vector
    pairs: list[Pairs]
    relaxed: Scalar  # The share of `Group.relaxation` that is left.
    shift: Scalar  # The multiple of I that is added to an indefinite Q.
    best: Estimate
    steps: Count
    idle: Count


class _Direction(eqx.Module):
    solves: Count
    step: Vector
    changes: list[Pairs]
    share: Scalar  # The share of this direction that may be taken.
    product: Scalar  # The next solve's target for the product of a multiplier and its slack.
    fall: Scalar  # The share of the remaining relaxation that the next solve is to remove.
    tightening: Scalar  # The share of the original relaxation that this direction removes.


def _moved(pairs: list[Pairs], share: Scalar | float, changes: list[Pairs]) -> list[Pairs]:
    return jax.tree.map(lambda pair, change: pair + share * change, pairs, changes)


def follow_central_path(program: Program, cones: list[Cone]) -> Estimate:
    """The best estimate of the solution."""
    terms, zero = program.terms, scalar(0, program.level)
    degree = sum((cone.degree() for cone in cones), zero)

    # The barrier falls no lower than the target over `floor`. With a relaxation it must fall
    # further, since what is left of that counts in the error, at the full weight of the penalty.
    floor = 10 if all(group.relaxation is None for group in terms.groups) else 1000

    def gap_of(pairs: list[Pairs]) -> Scalar:
        return sum((cone.gap(pair) for cone, pair in zip(cones, pairs, strict=True)), zero)

    def multipliers(pairs: list[Pairs]) -> Blocks:
        return tuple(cone.multipliers(pair) for cone, pair in zip(cones, pairs, strict=True))

    def direction(at: _Iterate, gap: Scalar) -> _Direction:
        newtons = [cone.newton(pair) for cone, pair in zip(cones, at.pairs, strict=True)]
        solve = factorised(program, [n.stiffness for n in newtons], at.shift)

        def solved(last: _Direction) -> _Direction:
            kept = scalar(last.solves == REFINE, zero)
            aims = [n.aims(last.product, c) for n, c in zip(newtons, last.changes, strict=True)]
            aims = jax.tree.map(lambda aim: (1 - kept) * aim, aims)
            fall = (1 - kept) * last.fall * at.relaxed
            drifts = [0 if g.relaxation is None else fall * g.relaxation for g in terms.groups]
            parts = zip(newtons, aims, drifts, strict=True)
            pushes = [n.stiffness.times(n.push(aim) + drift) for n, aim, drift in parts]
            blocks = map(jnp.add, multipliers(_moved(at.pairs, kept, last.changes)), pushes)
            pull = program.quadratic.times(here := at.step + kept * last.step) + at.shift * here
            step = -solve(terms.slope + pull + terms.transpose(list(blocks)))
            parts = zip(newtons, map(jnp.add, terms.apply(step), drifts), aims, strict=True)
            changes = _moved([n.changes(image, aim) for n, image, aim in parts], kept, last.changes)
            reaches = [n.reach(change) for n, change in zip(newtons, changes, strict=True)]
            share = 1 / jnp.maximum(jnp.max(jnp.stack([zero, *reaches])) / TO_BOUNDARY, 1)
            # A barrier far below the error that is sought would only make the equation singular.
            aimed = ratio(gap_of(_moved(at.pairs, share, changes)), gap) ** 3 * gap
            aimed = jnp.maximum(aimed, jnp.minimum(program.target(at.best) / floor, gap))
            return _Direction(
                solves=last.solves + 1,
                step=step + kept * last.step,
                changes=changes,
                share=share,
                product=ratio(aimed, degree),
                fall=1 - jnp.minimum(ratio(aimed, gap), 1),
                tightening=fall + kept * last.tightening,
            )

        step, changes = jax.tree.map(jnp.zeros_like, (at.step, at.pairs))
        first = _Direction(count(PREDICT), step, changes, zero, zero, zero + 1, zero)
        if not cones:
            return solved(first)
        last = jnp.where(gap < epsilon(gap) ** 0.33 * program.variation, REFINE, CORRECT)
        return lax.while_loop(lambda found: found.solves <= count(last), solved, first)

    def iterate(at: _Iterate) -> _Iterate:
        found = direction(at, gap := gap_of(at.pairs))
        step, pairs = (
            at.step + found.share * found.step,
            _moved(at.pairs, found.share, found.changes),
        )
        new = program.estimate(step, terms.apply(step), multipliers(pairs), at.shift)
        # Once the barrier is negligible, only rounding can keep the error up.
        spent = gap < program.target(at.best)
        underway = (found.share > 0.05) | (new.gain > 2 * jnp.abs(at.best.gain))
        progress = (new.error < 0.9 * at.best.error) | (underway & ~spent)
        idle = jnp.where(progress, 0, at.idle + count(jnp.where(spent, PATIENCE // 2, 1)))
        idle = jnp.where(jnp.isnan(new.error), PATIENCE, idle)
        relaxed = at.relaxed - found.share * found.tightening
        after = _Iterate(step, pairs, relaxed, zero, better(new, at.best), at.steps + 1, idle)
        if (deficit := program.quadratic.deficit) is None:
            return after
        # As in IPOPT, the shift rises until Cholesky's method succeeds, and then tries to fall.
        least = deficit / SHIFT_STEP**3
        after = replace(after, shift=jnp.where(at.shift > 2 * least, at.shift / SHIFT_STEP, 0))
        again = replace(at, shift=jnp.maximum(SHIFT_STEP * at.shift, least), steps=at.steps + 1)
        return select(jnp.isnan(new.error) & (at.shift < deficit), again, after)

    def goes_on(at: _Iterate) -> Flag:
        bounded = (at.steps < MOST_STEPS) & (at.idle < PATIENCE)
        return (at.best.error > program.target(at.best)) & bounded

    inwards = jnp.sqrt(program.level / program.variation)
    pairs = [
        cone.start(t, inwards) for cone, t in zip(cones, program.levels(program.level), strict=True)
    ]
    none = program.no_estimate()
    first = _Iterate(none.step, pairs, zero + 1, zero, none, count(), count())
    return lax.while_loop(goes_on, iterate, first).best
