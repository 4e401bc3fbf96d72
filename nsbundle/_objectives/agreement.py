"""The guard against a wrong reading: at every point, the atoms must agree with the function.

The `Expansion` holds the values and derivatives of the atoms that were read. The value and the
directional derivative that it predicts are compared with those of the user's own code.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.expansion import Expansion
from .._atoms.interface import per_term
from .._runtime.arrays import Flag, Scalar, Vector, count, magnitudes, scatter

STEP = 1e-3
"""Slopes are compared along a step of this share of x. A kink on it widens the tolerance."""


def _margin(eps: float) -> float:
    """How far two ways of computing f may differ, as a share of the size of f's terms."""
    return eps**0.55


def objective_agrees(
    fn: Callable[[Vector], Scalar],
    expansion: Expansion,
    along: Callable[[Vector], tuple[Scalar, Scalar, Scalar]],
    size: Scalar,
    eps: float,
    forward: bool,
) -> Flag:
    """Whether `fn` has the value of its `expansion`, and a slope in the range that this allows.

    Args:
        along: For a step, gives the expansion's value, and the middle and the half-width of the
            range of its slopes along the step.
        size: A size that f has been seen to have. It allows for terms that cancel where f vanishes.
        eps: The rounding unit of the least precise part of `fn`.
        forward: Whether `fn` is sure to have a forward-mode derivative. That mode is preferred,
            since a branch that is masked out cannot spoil it.
    """
    x, sizes = expansion.x, expansion.sizes
    step = STEP * magnitudes(x) * scatter(count(3), len(x), x)
    value, slope = jax.jvp(fn, (x,), (step,)) if forward else jax.value_and_grad(fn)(x)
    slope, (own, middle, width) = slope if forward else slope @ step, along(step)
    terms = jnp.abs(value) + sizes.atoms + sizes.terms + jnp.nan_to_num(width) + eps**0.25 * size
    allowed = _margin(eps) * (terms + jnp.nan_to_num(jnp.abs(slope)))
    differs = ~(jnp.abs(value - own) <= allowed) | (jnp.abs(slope - middle) > width + allowed)
    return ~(differs & jnp.isfinite(value) & jnp.isfinite(sizes.atoms))


def constraints_agree(
    expansion: Expansion, values: Array, reaches: list[Array], eps: float
) -> Flag:
    """Whether the atoms give the constraints' `values`. `reaches`, |J| |x|, scale the tolerance."""
    differs = []
    parts = zip(expansion.owners, expansion.arguments[expansion.kinks :], reaches, strict=True)
    for owners, g, reach in parts:
        own = jnp.where(owners.signs[None] > 0, values[owners.numbers], -values[owners.numbers])
        sizes = per_term(jnp.sum, reach + jnp.where(jnp.isfinite(g), jnp.abs(g), 0))[None]
        wrong = jnp.abs(own - owners.values(g)) > _margin(eps) * (sizes + jnp.abs(own))
        differs.append(jnp.any(jnp.isfinite(own) & wrong))
    return ~jnp.any(jnp.array(differs))
