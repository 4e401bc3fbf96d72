"""The points that are evaluated once the model shows no decrease: a probe, and the last point."""

import jax.numpy as jnp

from ..._atoms.interface import Blocks
from ..._runtime.arrays import Flag, Vector, epsilon, ratio
from ..oracle import Box
from ..tangent.atoms import held_at_zero, marked, natural_level
from ..tangent.nesting import Nesting
from .penalty import Penalty, merit_factors, usual_shares
from .proposal import Centre, Proposal

SHORT = 1e-2
"""The last step is taken only if it is at most this share of the length over which f varies. A
longer one gains nothing, and only drifts along a flat face."""


def settled(
    centre: Centre, proposal: Proposal, penalty: Penalty | None, box: Box | None, x: Vector
) -> tuple[Blocks, Vector, Vector]:
    """The multipliers, the bounds' multipliers (forces) and the point at the end of a step.

    The barrier leaves every multiplier a little inside its set. One more projected-gradient step
    puts those of the inactive pieces on the set's edge, and so shows which kinks and bounds are
    active. The point is then put exactly on those bounds, and on the zeros that those kinks cause.
    """
    geometry, expansion, terms = centre.geometry, centre.expansion, centre.terms
    short = proposal.trial.squared_length <= SHORT**2 * geometry.variation
    step = jnp.where(proposal.ends & ~short, 0, proposal.step)
    factors = merit_factors(expansion, penalty)
    multipliers, faces = [], []
    images = terms.apply(step)
    if centre.nested is not None:
        ones = [jnp.ones_like(factor) for factor in factors]
        images = Nesting(centre.nested, expansion, ones, (), jnp.ones_like(x)).images(step)
    images, usual = map(jnp.add, images, centre.correction), usual_shares(expansion, penalty)
    parts = zip(terms.groups, factors, proposal.multipliers, images, usual, strict=True)
    for group, factor, block, image, share in parts:
        level = natural_level(group, factor, geometry.variation)
        block, face = group.weighted(factor, block, share).projected(block, factor * image, level)
        multipliers.append(marked(block, factor))
        faces.append(face)

    point, forces = x + step, proposal.forces
    near = epsilon(x) ** 0.25 * geometry.length / geometry.scales
    zeros = held_at_zero(expansion, terms, faces, jnp.abs(point) <= near)
    point = jnp.where(zeros, 0, point)
    if box is not None:
        bounds = jnp.where(forces > 0, box.upper, box.lower)
        held = jnp.abs(forces) > jnp.abs(bounds - point) * geometry.scales**2 / len(x)
        forces = jnp.where(held, forces, 0)
        point = box.clip(jnp.where(held & (jnp.abs(bounds - point) <= near), bounds, point))
    return tuple(multipliers), forces, point


def off_the_wall(
    centre: Centre, step: Vector, slope: Vector, curvatures: Vector, lengths: Vector, wary: Flag
) -> Vector:
    """A probe: a step for the variables whose slope is hidden by a wall, and 0 for the others.

    A *wall* is curvature that is huge at x but fades quickly. Next to 0, x log x curves so much
    that Newton's step gains nothing, although it multiplies x. Such a variable is moved as far as
    its slope needs to show a gain. `lengths` are the variables' sizes as the start suggested them.

    A variable with hardly any slope then moves far, and may spoil the probe for all. So a `wary`
    probe is short beside `lengths`, and ends where the slope of x log x would vanish. Wary probes
    alone would not do: a start at a wall has tiny `lengths`, and other walls reach further.
    """
    geometry, expansion, x = centre.geometry, centre.expansion, centre.expansion.x
    behind = jnp.where(step * x >= 0, jnp.abs(x), jnp.inf)
    if (room := centre.room) is not None:
        behind = jnp.minimum(behind, jnp.where(step > 0, -room.lower, room.upper))
    stuck = (2 * jnp.abs(step) > behind) & (slope * step < 0) & ~expansion.is_exact
    stuck &= jnp.abs(slope) < 2 * curvatures * jnp.abs(step)
    # Rounding leaves a slope too, but one that is small by any standard.
    eps, variation = epsilon(x), geometry.variation
    stuck &= (jnp.abs(slope) * lengths > eps**0.25 * variation) | (
        -slope * step > eps**1.5 * variation
    )
    needed = ratio(100 * centre.accuracy.tolerance, jnp.abs(slope))
    most = jnp.fmin(SHORT**1.5 * lengths, behind * jnp.expm1(jnp.abs(step) / behind))
    most = jnp.where(wary, most, jnp.inf)
    return jnp.where(stuck, jnp.sign(step) * jnp.minimum(needed, most), 0)
