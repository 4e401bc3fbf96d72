"""Piecewise linear atoms: absolute values, maxima, and sums of the largest entries."""

import dataclasses
import functools
import itertools
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._runtime.arrays import scalar
from .._runtime.reductions import place_of_largest, summed
from .interface import Atom, Block, Face, PerTerm, across, far_below, missing_as_lowest, per_term
from .threshold import clipped, less_mean, positive_part, soft_hinge, with_sum

FEW_PIECES = 4
"""Up to so many pieces, the projection on a simplex tries every face, in one kernel."""

FAINT = 1e-7
"""The barrier of a smoothed bound fades once its force, or multiplier, falls to this share of a
typical one. A barrier suits a force of any size, but an inactive bound must exert almost none."""

SECULAR_STEPS = 7
"""Newton steps on the secular equation 1 / |√μ| = 1 in `Maximum.rounded`. That form of it is nearly
linear in θ (Moré and Sorensen)."""


@dataclasses.dataclass(frozen=True)
class Interval(Atom):
    """|g| for `lower` = -1, and max(g, 0) for `lower` = 0. Blocks are `[terms]`."""

    lower: int

    @property
    def name(self) -> str:
        return "absolute value/absolute values" if self.lower else "hinge/hinges"

    def value(self, g: Block) -> PerTerm:
        return jnp.abs(g) if self.lower else jnp.maximum(g, 0)

    def without_missing(self, g: Block) -> Block:
        return jnp.where(jnp.isfinite(g), g, -1 - self.lower)  # A hinge is put off its kink.

    def project(self, z: Block) -> tuple[Block, Face]:
        shares, rates = clipped(z, self.lower)
        return shares, Face(lambda v, fn: jnp.where(rates > 0, fn(rates) * v, 0), rates)

    def rounded(self, z: Block) -> tuple[PerTerm, Block, Face]:
        excess, share, rates = ((1 - self.lower) * part for part in soft_hinge(z))
        return self.value(z) + excess, share + self.lower, Face(lambda v, fn: fn(rates) * v, rates)

    def middle(self, like: Block) -> Block:
        return jnp.full_like(like, (1 + self.lower) / 2)

    def active(self, g: Block) -> Block:
        return jnp.where(g > 0, jnp.ones_like(g), self.lower)


@dataclasses.dataclass(frozen=True)
class Nonpositive(Atom):
    """The constraint g ≤ 0, with unbounded multipliers. Its value is 0, even if g > 0."""

    @property
    def name(self) -> str:
        return "bound/bounds"

    def value(self, g: Block) -> PerTerm:
        return jnp.zeros(g.shape[-1], g.dtype)

    def project(self, z: Block) -> tuple[Block, Face]:
        shares, rates = positive_part(z)
        return shares, Face(lambda v, fn: jnp.where(rates > 0, fn(rates) * v, 0), rates)

    def rounded(self, z: Block) -> tuple[PerTerm, Block, Face]:
        """A quadratic penalty outside, and inside a logarithmic barrier that fades far from 0.

        Its slope is h² / (h + `FAINT`), for the soft hinge h.
        """
        excess, slope, _ = soft_hinge(z)
        h = jnp.where(z > far_below(z) / 2, jnp.maximum(z, 0) + excess, 0)
        value = h * (h / 2 - FAINT) + (FAINT**2 + 0.25) * jnp.log1p(h / FAINT)
        force = h * h / (h + FAINT)
        rates = slope * h * (h + 2 * FAINT) / (h + FAINT) ** 2
        return per_term(jnp.sum, value), force, Face(lambda v, fn: fn(rates) * v, rates)


def _level_face(rates: Block) -> Face:
    shared = summed((rates > 0).astype(rates.dtype), 0) > 1
    return Face(lambda v, fn: fn(rates) * less_mean(v, rates), jnp.where(shared, rates, 0))


@dataclasses.dataclass(frozen=True)
class Maximum(Atom):
    """The largest entry, with multipliers in a simplex. Blocks are `[pieces, terms]`; -inf pads."""

    @property
    def name(self) -> str:
        return "maximum/maxima"

    def value(self, g: Block) -> PerTerm:
        return functools.reduce(jnp.maximum, g) if len(g) <= FEW_PIECES else jnp.max(g, axis=0)

    def without_missing(self, g: Block) -> Block:
        return missing_as_lowest(g, 1)

    def centred(self, g: Block) -> Block:
        return g - self.value(g)[None]

    def project(self, z: Block) -> tuple[Block, Face]:
        if len(z) == 2:
            share, rate = clipped((1 + z[0] - z[1]) / 2, 0)
            return jnp.stack([share, 1 - share]), _level_face(jnp.stack([rate, rate]))
        z = self.centred(z)
        if len(z) <= FEW_PIECES:
            faces = (c for k in range(len(z)) for c in itertools.combinations(list(z), k + 1))
            theta = functools.reduce(jnp.maximum, ((sum(c[1:], c[0]) - 1) / len(c) for c in faces))
            shares, rates = positive_part(z - across(jnp.asarray(theta), z))
        else:
            ones = jnp.ones_like(z[0])
            shares, rates = with_sum(lambda t: positive_part(z - t), 1, -ones, ones, guess=-1)
        return shares, _level_face(rates)

    def rounded(self, z: Block) -> tuple[PerTerm, Block, Face]:
        """Smoothing by Tsallis's entropy: max ⟨μ, z⟩ + Σ √μ - 1, at √μ = 1 / (2 (θ - z))."""
        if len(z) == 2:  # The soft hinge has a closed form, and nearly the same shape.
            excess, share, rate = soft_hinge((z[0] - z[1]) / 2)
            rates = jnp.stack([rate, rate])
            return self.value(z) + 2 * excess, jnp.stack([share, 1 - share]), _level_face(rates)
        depths = -self.centred(z)

        def closer(_: Array, theta: Block) -> Block:
            roots = 0.5 / (theta + depths)
            total = summed(roots**2, 0)
            return theta + (jnp.sqrt(total) - 1) * total / (2 * summed(roots**3, 0))

        theta = lax.fori_loop(0, SECULAR_STEPS, closer, jnp.full_like(z[:1], 0.5))
        roots = jnp.where(z > far_below(z) / 2, 0.5 / (theta + depths), 0)
        shares, excess = roots**2 / summed(roots**2, 0), theta + summed(roots, 0) / 2 - 1
        return self.value(z) + excess[0], shares, _level_face(4 * roots * shares)

    def active(self, g: Block) -> Block:
        places = lax.broadcasted_iota(jnp.int32, g.shape, 0)
        return (places == place_of_largest(g, 0)[None]).astype(g.dtype)


Counts: TypeAlias = int | tuple[int, ...]
"""How many entries are summed: one count for all terms, or one for each."""


def capped(z: Block, count: Counts) -> tuple[Block, Block]:
    """The projection onto the capped simplex, and its slopes.

    That is `z - θ` clipped between 0 and 1, with θ such that the sum along axis 0 is `count`. The
    search for θ is fastest if the `count`-th largest entry is near 0.
    """
    top = jnp.max(z, axis=0)
    low = top if count == 1 else jnp.min(jnp.where(jnp.isfinite(z), z, top[None]), axis=0)
    wanted = count if isinstance(count, int) else scalar(np.array(count, np.int32), z)
    return with_sum(lambda t: clipped(z - t, 0), wanted, low - 1, top, guess=-0.5)


def largest_entries(g: Block, count: int) -> Block:
    """The `count` largest along the first axis, in descending order."""
    return lax.top_k(g.T, count)[0].T


@dataclasses.dataclass(frozen=True)
class SumOfLargest(Atom):
    """The sum of the `count` largest entries. Blocks are `[entries, terms]`."""

    count: Counts

    @property
    def name(self) -> str:
        return "sum of largest entries/sums of largest entries"

    def _largest(self, g: Block) -> tuple[Block, Array]:
        """The largest entries, as many as any term needs, and a mask of those that each sums."""
        counts = np.reshape(self.count, (1, -1))
        most = int(counts.max())
        return largest_entries(g, most), jnp.arange(most, dtype=jnp.int32)[:, None] < counts.astype(
            np.int32
        )

    def value(self, g: Block) -> PerTerm:
        entries, taken = self._largest(g)
        return jnp.sum(jnp.where(taken, entries, 0), axis=0)

    def without_missing(self, g: Block) -> Block:
        return missing_as_lowest(g, np.array(self.count, np.int32).reshape(1, -1))

    def centred(self, g: Block) -> Block:
        entries, taken = self._largest(g)
        return g - jnp.min(jnp.where(taken, entries, jnp.inf), axis=0, keepdims=True)

    def project(self, z: Block) -> tuple[Block, Face]:
        shares, rates = capped(z, self.count)
        return shares, _level_face(jnp.where(shares < 1, rates, 0))
