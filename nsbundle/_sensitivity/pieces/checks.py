"""Tests of whether a polished solution has derivatives in the parameters θ.

The verdict must not depend on the user's tangent, so the tests use pseudo-random changes instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..._atoms.interface import Blocks, across
from ..._runtime.arrays import Flag, Scalar, Vector, count, epsilon, norm, scatter
from ..parameters import Theta, trial_change
from ..saddle import Rows, Saddle, pulled, solved
from .conditions import Penalised
from .polish import Polished
from .start import Start


def keeps_its_kinks(
    problem_at: Callable[[Theta], Penalised],
    theta: Theta,
    system: Saddle,
    start: Start,
    end: Polished,
    margin: Scalar,
) -> Flag:
    """Whether the solution stays on all its active kinks as θ moves.

    It does not if more kinks are active than x can stay on at once, or if a kink whose multiplier
    is on the edge of its range is left when θ moves in one of two opposite directions.
    """
    at, trial = end.at, trial_change(theta)
    (step, rows), scales = at.zeros, at.spread(at.scales)
    _, apply = jax.linearize(lambda t, *y: problem_at(t).slopes(at, *y), theta, step, rows)

    def following(carry: tuple[Vector, Rows], _: None) -> tuple:
        changes = apply(trial, carry[0], scales * carry[1])
        more = solved(system, end.factors, -changes.step, -scales * changes.rows)
        return (carry[0] + more[0], carry[1] + more[1]), (changes, carry[0])

    # Two passes: with x fixed, and with x following θ. As a loop, they are compiled only once.
    _, (changes, steps) = jax.lax.scan(following, (step, rows), length=2)
    scale, gaps = norm(steps[1]) + jnp.abs(changes.value[0]) / start.length, []
    parts = zip(problem_at(theta).atoms, end.blocks, end.multipliers, start.sizes, strict=True)
    for index, (atom, g, own, size) in enumerate(parts):
        pushed, moved = jnp.where(jnp.isfinite(g)[None], changes.blocks[index], 0)
        outward, size = own - atom.middle(g), across(size, g)
        weak = atom.project(own - 2 * margin * outward + atom.centred(g) / (size * start.length))[1]
        counts = (end.adjoints[index] != 0) | (changes.weights[index][1] != 0)
        allowed = jnp.sqrt(margin) * (scale + jnp.abs(weak.flat(pushed)).max() / size)
        gaps.append(jnp.any(across(counts, g) & ~(jnp.abs(weak.flat(moved)) <= allowed * size)))
    return ~jnp.any(jnp.array(gaps))


def slack_of_multipliers(system: Saddle, end: Polished) -> tuple[Blocks, Blocks]:
    """A trial change of the multipliers along their faces, and its part that exerts no force on x.

    Where that part is not zero, the multipliers are not unique.
    """
    at, rows = end.at, system.like[1]
    change = system.level(1 + scatter(count(9), len(rows), rows) / 2)
    needed = solved(system, end.factors, pulled(system, end.factors, change), 0 * rows)[1]
    scales = at.spread(at.scales)
    return at.split(scales * change), at.split(scales * (change - needed))


def is_smooth(problem: Penalised, start: Start, end: Polished, resolution: float) -> Flag:
    """Whether pieces that were declared smooth are so at x. A kink would make the gradient jump."""
    at = end.at
    direction = scatter(count(1), len(at.x), at.x)
    offset = max(resolution, epsilon(at.x)) ** 0.45 * start.length * direction / norm(direction)
    offsets = jnp.array([0, 1, -2], offset.dtype)[:, None] * offset[None]
    here, ahead, behind = jax.vmap(lambda step: problem.slopes(at, step, at.zeros[1]).step)(offsets)
    return ~(norm(2 * ahead + behind - 3 * here) > resolution**0.3 * start.length)
