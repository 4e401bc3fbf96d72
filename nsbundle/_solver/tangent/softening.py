"""Solves the tangent program over nested kinks by a smoothing method, with Newton's steps.

Every kink is *softened*: rounded off over some width. The model is then a smooth function of the
step, and the *path* of its minimiser is followed as the widths fall. The model need not be convex,
so each step is damped until it descends, and concave kinks add nothing to Newton's matrix.

The widths need never be very small. The path is nearly straight at its end, so extrapolating along
its tangent gives the step, and the multipliers bound the gain, both with an error of order width².

A *site* is one operation in the user's code, with all the kinks that it makes.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._atoms.interface import Block, Blocks, Face, PerTerm, across, pairing
from ..._atoms.nest import softened
from ..._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    epsilon,
    norm,
    ratio,
    replace,
    scalar,
    select,
)
from .equation import Stiffness, factorised
from .nesting import Nesting, Pull
from .program import Estimate, Program, better
from .shooting import by_shooting

MOST_STEPS, PATIENCE, MOST_TRIES = 400, 8, 30
"""Bounds on Newton's steps, on those in a row that bring no progress, and on the points of a line
search."""

NEAR, FALL = 0.002, 0.3
"""The widths are multiplied by `FALL` once Newton's step would gain at most the share `NEAR` of the
error that softening causes. A program that is to be solved only roughly uses a larger share."""

LOOSER = 100
"""The error may be this many times what a program asks for, because further digits cost far more
here than in the interior-point method."""

WIDER = 10
"""A constraint is softened this many times as widely, as it bears the errors of all kinks
inside."""

ARMIJO = 0.3
"""The share of the decrease predicted by its slope that a step must achieve. With a smaller share,
the steps bounce across kinks."""


@dataclasses.dataclass(frozen=True)
class _Kinks:
    """A group of softened kinks, evaluated at a step."""

    arguments: Block
    width: PerTerm
    values: PerTerm
    multipliers: Block
    face: Face

    def rates(self, share: PerTerm) -> Block:
        """The factor from `face` to the multipliers' derivative; 0 unless `share` is positive."""
        return across(jnp.where(share > 0, 1 / self.width, 0), self.arguments)


class _Iterate(eqx.Module):
    step: Vector
    level: Scalar  # By how much the softening of one site may change the model.
    best: Estimate
    steps: Count
    idle: Count


def _portions(program: Program, nesting: Nesting) -> list[PerTerm]:
    """For each term, its width as a share of the level.

    All sites get the same total. A kink that is narrower than the errors of the kinks inside it
    would make a curved valley, along which Newton's steps are short.
    """
    sites, portions = nesting.nest.sites, []
    for index, group in enumerate(program.terms.groups):
        g = group.arguments
        lengths = np.array(sites[index] if index < len(sites) else g.shape[-1:])
        terms = scalar(np.repeat(lengths, lengths).astype(np.int32), g)
        portion = (g.shape[-1] / g.size) ** 0.5 / terms
        # Off its corner, a softened kink acts as if narrower by the root of its multiplier. A
        # penalty's usual multiplier is small, so its width is divided by that root.
        is_penalty = nesting.expansion.kinks <= index < len(nesting.factors)
        portions.append(portion * (WIDER / jnp.ravel(group.usual) ** 0.5 if is_penalty else 1))
    return portions


def _gaps(program: Program, arguments: Blocks, multipliers: Blocks, pull: Pull) -> Scalar:
    """The gap from the `multipliers`' plane to the model. A violated bound counts negatively."""
    parts = zip(program.terms.groups, arguments, multipliers, pull.shares, strict=True)
    gaps = (jnp.abs(s) @ (group.atom.value(g) - pairing(m, g)) for group, g, m, s in parts)
    return sum(gaps, scalar(0, program.level))


def _estimate(
    program: Program,
    nesting: Nesting,
    near: Vector,
    tangent: Vector,
    multipliers: Blocks,
    last: Blocks,
) -> tuple[Estimate, Scalar]:
    """An estimate from a step `near` the path, and a bound on what the path can gain.

    The step is the better of `near`, which has the `multipliers`, and the path's end
    `near + tangent`, which has the `last` ones.
    """
    terms, pull = program.terms, nesting.pull(multipliers)
    end = near + tangent
    if (bounds := nesting.bounds) is not None:  # Stop at the first bound that is crossed.
        slack, [rise] = -bounds.groups[0].arguments - bounds.apply(near)[0], bounds.apply(tangent)
        end = near + jnp.clip(jnp.min(ratio(slack, rise, 1)), 0, 1) * tangent

    def judged(step: Vector) -> tuple[Scalar, Scalar]:
        images = nesting.images(step)
        arguments = tuple(
            group.arguments + a for group, a in zip(terms.groups, images, strict=True)
        )
        gain = program.decrease(step, images) - step @ program.quadratic.times(step) / 2
        bound = gain + _gaps(program, arguments, multipliers, pull)
        if nesting.bounds is not None:
            gain -= jnp.sum((1 + multipliers[-1]) * jnp.maximum(arguments[-1], 0))
        return gain, bound

    gains, most = lax.map(judged, jnp.stack([near, end]))
    step, gain = jnp.where(gains[1] > gains[0], end, near), jnp.fmax(*gains)
    slope = terms.slope + program.quadratic.times(near) + pull.slope
    # A local minimiser of the model that is above the centre says nothing about the centre.
    gap = jnp.maximum(jnp.abs(most[0] - gain), -gain)
    error = gap + program.worth(slope, near)
    multipliers = select(gains[1] > gains[0], last, multipliers)
    return Estimate(step, multipliers, gain, gap, slope, error, tuple(pull.shares)), most[0]


def follow_softened_path(program: Program, nesting: Nesting) -> Estimate:
    """The best estimate of the solution."""
    terms, portions = program.terms, _portions(program, nesting)
    near_enough = jnp.maximum(jnp.sqrt(LOOSER * program.accuracy), NEAR)

    def target(estimate: Estimate) -> Scalar:
        return LOOSER * program.target(estimate)

    def model(level: Scalar, step: Vector) -> tuple[Scalar, list[_Kinks]]:
        """The softened model's rise from the centre, and its kinks."""
        widths, kinks = [level * portion for portion in portions], []
        rise = terms.slope @ step + step @ program.quadratic.times(step) / 2
        parts = zip(terms.groups, nesting.images(step, widths), widths, nesting.shares, strict=True)
        for group, image, width, share in parts:
            g = group.arguments + image
            kinks.append(_Kinks(g, width, *softened(group.atom, g, width)))
            rise += share @ (kinks[-1].values - group.atom.value(group.arguments))
        return rise, kinks

    def damping(level: Scalar, step: Vector, direction: Vector, fall: Scalar) -> Scalar:
        """The step length by Armijo's rule, where a full step must lower the model by `fall`."""
        noise = 100 * epsilon(level) * program.variation

        # The first round takes the value at the step itself.
        def shorten(carry: tuple) -> tuple:
            t, first, tries, _ = carry
            value = model(level, step + t * direction)[0]
            done = (tries > 0) & (value <= first + noise - t * fall)
            t = jnp.where(tries == 0, 1, jnp.where(done, t, t / 2))
            return t, jnp.where(tries == 0, value, first), tries + 1, ~done & (tries < MOST_TRIES)

        start = scalar(0, level), scalar(0, level), count(), jnp.isfinite(fall)
        return lax.while_loop(lambda carry: carry[-1], shorten, start)[0]

    def iterate(at: _Iterate) -> _Iterate:
        kinks = model(at.level, at.step)[1]
        multipliers = tuple(k.multipliers for k in kinks)
        pull = nesting.pull(multipliers)
        slope = terms.slope + program.quadratic.times(at.step) + pull.slope
        pairs = list(zip(kinks, pull.shares, strict=True))
        stiffnesses = [Stiffness.of(k.face, k.rates(s) * across(s, k.arguments)) for k, s in pairs]
        # Far from every kink there may be no curvature at all, so the shift bounds the direction.
        shift = norm(slope) / (10 * program.length + norm(at.step))
        linear = replace(program, terms=pull.terms)
        if nesting.pieces.states is None:
            solve = factorised(linear, stiffnesses, shift)
        else:
            widths = [k.width for k in kinks]
            solve = by_shooting(linear, stiffnesses, shift, multipliers, pull.shares, widths)
        # For the path's tangent: as the widths go to 0, so do the arguments at the kinks and the
        # errors of the softened values. `drifts` is how the latter changes the arguments further
        # out.
        drifts = pull.drift([pairing(k.multipliers, k.arguments) - k.values for k in kinks])

        def solved(side: Vector, _: None) -> tuple[Vector, tuple[Vector, Blocks]]:
            images = pull.terms.apply(answer := -solve(side))
            parts = zip(terms.groups, kinks, images, drifts, stiffnesses, strict=True)
            pushes = [s.times(jnp.where(g.live, k.arguments + a + d, 0)) for g, k, a, d, s in parts]
            return pull.terms.transpose(pushes), (answer, images)

        (direction, tangent), images = lax.scan(solved, slope, length=2)[1]
        decrement, near = -slope @ direction, at.step + direction
        # `moved` are the multipliers after Newton's step, which leave almost no slope. `last` are
        # those at the path's end.
        moved, last = [], []
        for group, (k, share), (image, more), drift in zip(
            terms.groups, pairs, images, drifts, strict=True
        ):
            more += jnp.where(group.live, k.arguments + image + drift, 0)
            for found, change in ((moved, image), (last, image + more)):
                ahead = k.multipliers + k.rates(share) * k.face.times(change, lambda d: d)
                found.append(group.atom.project(jnp.where(group.live, ahead, group.arguments))[0])
        new, most = _estimate(program, nesting, near, tangent, tuple(moved), tuple(last))

        cost = jnp.abs(_gaps(program, tuple(k.arguments for k in kinks), multipliers, pull))
        narrows = (decrement <= near_enough * cost) & (new.gap > target(new) / 2)
        level = jnp.where(narrows, FALL, 1) * at.level
        direction += jnp.where(narrows, (1 - FALL) * tangent, 0)
        t = damping(level, at.step, direction, jnp.where(narrows, 0, ARMIJO * decrement))
        step = at.step + t * direction
        # Wide kinks may have led into a valley above the centre. The path then restarts at the
        # centre.
        step = jnp.where(narrows & (most < -cost - 2 * at.level), 0, step)
        progress = narrows | (new.error < 0.9 * at.best.error) | (t * decrement > 1e-3 * cost)
        idle = jnp.where(jnp.isfinite(decrement), jnp.where(progress, 0, at.idle + 1), PATIENCE)
        # If the first step shows far more to gain than expected, narrow kinks would slow it: widen.
        wider = jnp.minimum(decrement / (3 * (cost + at.level)) * level, FALL * program.variation)
        level = jnp.where(at.steps == 0, jnp.maximum(wider, level), level)
        return _Iterate(step, level, better(new, at.best), at.steps + 1, idle)

    def goes_on(at: _Iterate) -> Flag:
        bounded = (at.steps < MOST_STEPS) & (at.idle < PATIENCE)
        bounded &= at.level > epsilon(at.level) * program.variation
        return (at.best.error > target(at.best)) & bounded

    # The first level lies between the last gain and V, the variation of f. The kinks are then wide
    # enough to find new active ones, but not so wide that the path leaves a good centre.
    level = FALL * program.variation**0.25 * jnp.minimum(program.level, program.variation) ** 0.75
    none = replace(program.no_estimate(), shares=tuple(nesting.shares))
    return lax.while_loop(goes_on, iterate, _Iterate(none.step, level, none, count(), count())).best
