"""Solves the tangent program by the semismooth Newton augmented Lagrangian method.

That is the proximal point method on the dual: projected-gradient steps that are taken *implicitly*,
and so may have any length. Each is a smooth convex problem in the variables, which Newton's method
solves on the face that the projection picks. The method needs only the projection of an atom, and
its equations stay well enough conditioned for conjugate gradients with a poor preconditioner.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._atoms.interface import Blocks, Face
from ..._runtime.arrays import Count, Flag, Scalar, Vector, count, norm, ratio, scalar, select
from .equation import Stiffness, factorised
from .program import Estimate, Program, better
from .terms import Group

MOST_STEPS, PATIENCE, MOST_TRIES = 300, 20, 30
"""Bounds on Newton's steps, on those in a row that leave the error as it was, and on the points
of a line search."""

GROWTH = 5.0
"""The factor from the length of one implicit step to that of the next."""


class _Iterate(eqx.Module):
    step: Vector
    anchor: Blocks  # The multipliers from which the implicit step is taken.
    level: Scalar  # 1 over the length of the implicit step.
    best: Estimate
    steps: Count
    idle: Count


def take_implicit_steps(program: Program) -> Estimate:
    """The best estimate of the solution."""
    terms = program.terms

    def target(estimate: Estimate) -> Scalar:
        # The target is looser than in the interior-point method, where further digits are cheap.
        return jnp.maximum(program.target(estimate), 100 * program.negligible)

    def projections(at: _Iterate, images: Blocks) -> tuple[Blocks, list[Face]]:
        parts = zip(terms.groups, at.anchor, images, program.levels(at.level), strict=True)
        pairs = [group.projected(*rest) for group, *rest in parts]
        return tuple(block for block, _ in pairs), [face for _, face in pairs]

    def line_search(at: _Iterate, images: Blocks, direction: Vector, first: Scalar) -> tuple:
        """A length near the minimiser along `direction`, and the multipliers there.

        It is found by regula falsi on the derivative, in the Illinois variant.
        """
        along, pull = terms.apply(direction), program.quadratic.times(direction)

        def narrow(carry: tuple) -> tuple:
            t, _, low, at_low, high, at_high, tries, _ = carry
            blocks = projections(at, tuple(a + t * b for a, b in zip(images, along, strict=True)))[
                0
            ]
            here = (at.step + t * direction) @ pull + terms.slope @ direction
            here += sum(map(jnp.vdot, blocks, along))
            done = (jnp.abs(here) <= -0.1 * first) | ((tries == 0) & (here <= 0))
            done |= tries >= MOST_TRIES
            low, at_low = jnp.where(here < 0, t, low), jnp.where(here < 0, here, at_low / 2)
            high, at_high = jnp.where(here < 0, high, t), jnp.where(here < 0, at_high / 2, here)
            guess = low + (high - low) * ratio(-at_low, at_high - at_low, 0.5)
            return jnp.where(done, t, guess), blocks, low, at_low, high, at_high, tries + 1, done

        zero, one = scalar(0, direction), scalar(1, direction)
        start = one, at.anchor, zero, 2 * first, one, zero, count(), jnp.array(False)
        t, blocks, *_ = lax.while_loop(lambda carry: ~carry[-1], narrow, start)
        return t, tuple(a + t * b for a, b in zip(images, along, strict=True)), blocks

    def iterate(at: _Iterate) -> _Iterate:
        images = terms.apply(at.step)
        paces = list(map(Group.pace, terms.groups, program.levels(at.level)))
        blocks, faces = projections(at, images)
        slope = terms.slope + program.quadratic.times(at.step) + terms.transpose(blocks)
        # If no kink is active there may be no curvature at all, so a shift bounds the direction.
        shift = norm(slope) / (10 * program.length + norm(at.step))
        stiffnesses = [Stiffness.of(face, pace) for face, pace in zip(faces, paces, strict=True)]
        direction = -factorised(program, stiffnesses, shift)(slope)
        t, images, blocks = line_search(at, images, direction, slope @ direction)
        new = program.estimate(at.step + t * direction, images, blocks)

        # Rockafellar's criterion: the implicit step is done once its error is small beside its
        # size.
        moves = zip(blocks, at.anchor, paces, strict=True)
        size = sum(jnp.sum((new - old) ** 2 / pace) for new, old, pace in moves)
        solved = (-slope @ direction <= size) & (t > 0.5)
        # A longer step closes the gap faster, but magnifies the rounding in the multipliers.
        noisy = (new.error > 10 * new.gap) & (-slope @ direction < new.error / 1e3)
        growth = jnp.where(
            noisy, 1 / GROWTH, jnp.where(solved & (new.gap > target(new) / 2), GROWTH, 1)
        )
        progress = (new.error < 0.9 * at.best.error) | (
            new.gain > 2 * jnp.abs(at.best.gain) + target(new)
        )
        idle = jnp.where(progress, 0, at.idle + 1)
        return _Iterate(
            step=new.step,
            anchor=select(solved, blocks, at.anchor),
            level=jnp.minimum(at.level / growth, program.variation),
            best=better(new, at.best),
            steps=at.steps + 1,
            idle=jnp.where(jnp.isnan(new.error), PATIENCE, idle),
        )

    def goes_on(at: _Iterate) -> Flag:
        bounded = (at.steps < MOST_STEPS) & (at.idle < PATIENCE)
        return (at.best.error > target(at.best)) & bounded

    none, level = (
        program.no_estimate(),
        program.variation * jnp.clip(ratio(program.level, program.variation), 1e-9, 1) ** (1 / 3),
    )
    first = _Iterate(none.step, none.multipliers, level, none, count(), count())
    out = lax.while_loop(goes_on, iterate, first)
    return out.best
