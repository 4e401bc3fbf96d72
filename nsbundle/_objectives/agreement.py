"""The guard against a wrong reading: at every point, the atoms must agree with the function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.expansion import Expansion
from .._atoms.interface import per_term
from .._runtime.arrays import Flag, Scalar, Vector, count, magnitudes, scatter

STEP = 1e-3
"""Slopes are compared along a step of this share of x. Kinks within it widen what is allowed."""


def _margin(eps: float) -> float:
    """The share of the terms of f by which two ways to compute it may differ."""
    return eps**0.55


def objective_agrees(
    fn: Callable[[Vector], Scalar],
    expansion: Expansion,
    along: Callable[[Vector], tuple[Scalar, Scalar, Scalar]],
    size: Scalar,
    eps: float,
    forward: bool,
) -> Flag:
    """Whether `fn` has the value of its `expansion`, and one of its slopes.

    Args:
        along: Gives the expansion's value, and the middle and half the width of its slopes.
        size: That f has had. It covers the terms that cancel where f vanishes.
        eps: The rounding unit of the coarsest part of `fn`.
        forward: Whether `fn` is sure to have a forward derivative, which masks do not spoil.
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
    """Whether the blocks of the constraints give these `values`, which vary by `reaches`."""
    differs = []
    parts = zip(expansion.owners, expansion.arguments[expansion.kinks :], reaches, strict=True)
    for owners, g, reach in parts:
        own = jnp.where(owners.signs[None] > 0, values[owners.numbers], -values[owners.numbers])
        sizes = per_term(jnp.sum, reach + jnp.where(jnp.isfinite(g), jnp.abs(g), 0))[None]
        wrong = jnp.abs(own - owners.values(g)) > _margin(eps) * (sizes + jnp.abs(own))
        differs.append(jnp.any(jnp.isfinite(own) & wrong))
    return ~jnp.any(jnp.array(differs))
