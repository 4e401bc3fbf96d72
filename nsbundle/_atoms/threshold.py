"""Clipping, and the search for the threshold θ at which clipped entries have a given sum.

Projections onto a simplex and its relatives come down to that search.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._runtime.arrays import change_of, count, epsilon, ratio
from .._runtime.reductions import summed
from .interface import Block, PerTerm

MOST_ROUNDS = 150
"""Newton's steps end in a few rounds. Bisection, their safeguard, takes one for each bit."""


def with_sum(
    shares: Callable[[Block], tuple[Block, Block]],
    wanted: float | Array,
    low: PerTerm,
    high: PerTerm,
    guess: float,
) -> tuple[Block, Block]:
    """`shares(θ)`, for the θ between `low` and `high` at which they sum to `wanted` along axis 0.

    `shares` returns the values and the rates at which they fall with θ. Both are taken from inside
    the loop: if they were computed again, a large operand might be rounded differently, and the sum
    would be off. The results carry no derivatives; `keeping_sum` adds those.
    """

    def iterate(carry: tuple) -> tuple:
        _, theta, low, high, _, rounds = carry
        values, rates = lax.stop_gradient(shares(theta[None]))
        excess, rate = jnp.sum(values, axis=0) - wanted, jnp.sum(rates, axis=0)
        low, high = jnp.where(excess > 0, theta, low), jnp.where(excess < 0, theta, high)
        newton = theta + ratio(excess, rate, jnp.nan)
        new = jnp.where((low < newton) & (newton < high), newton, low / 2 + high / 2)
        rounding = 4 * epsilon(theta) * (wanted + rate * jnp.abs(theta))
        going = (jnp.abs(excess) > rounding) & (low < new) & (new < high)
        return (values, rates), jnp.where(going, new, theta), low, high, jnp.any(going), rounds + 1

    low, high = lax.stop_gradient((low, high))
    first = (
        jax.tree.map(jnp.zeros_like, shares(low[None])),
        jnp.clip(guess, low, high),
        low,
        high,
        jnp.array(True),
        count(),
    )
    return lax.while_loop(lambda c: c[4] & (c[5] < MOST_ROUNDS), iterate, first)[0]


def keeping_sum(shares: Block, rates: Block, levels: Block) -> Block:
    """The `shares` from `with_sum`, with their derivatives as a function of `levels - θ`."""
    return shares + rates * less_mean(change_of(levels), rates)


def less_mean(v: Block, rates: Block) -> Block:
    """`v` minus its mean along the first axis, weighted by `rates`. It is 0 where `rates` is 0."""
    v = jnp.where(rates > 0, v, 0)
    mean = ratio(*(summed(part, 0) for part in (rates * v, rates)))
    return jnp.where(rates > 0, v - mean, 0)


def positive_part(z: Block) -> tuple[Block, Block]:
    """max(z, 0), and its slope."""
    return jnp.maximum(z, 0), (z > 0).astype(z.dtype)


def soft_hinge(z: Block) -> tuple[Block, Block, Block]:
    """How far the soft hinge h = (z + √(z² + 1)) / 2 exceeds max(z, 0); and h′ and h″."""
    root = jnp.sqrt(jnp.clip(z, -1e100, 1e100) ** 2 + 1)
    excess = 0.5 / (root + jnp.abs(z))
    return excess, jnp.where(z > 0, 1 - excess / root, excess / root), 0.5 / root**3


def clipped(z: Block, lower: float) -> tuple[Block, Block]:
    """`z` clipped between `lower` and 1, and its slope."""
    return jnp.clip(z, lower, 1), ((lower < z) & (z <= 1)).astype(z.dtype)
