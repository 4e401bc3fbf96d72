"""Piecewise linear atoms: absolute values, maxima, and sums of the largest entries."""

import dataclasses
import functools
import itertools

import jax.numpy as jnp
from jax import lax

from .._runtime.reductions import place_of_largest, summed
from .interface import Atom, Block, Face, PerTerm, across, missing_as_lowest
from .threshold import clipped, less_mean, positive_part, with_sum

FEW_PIECES = 4
"""Up to so many pieces, the projection on a simplex tries every face, in one kernel."""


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

    def active(self, g: Block) -> Block:
        return jnp.where(g > 0, jnp.ones_like(g), self.lower)


@dataclasses.dataclass(frozen=True)
class Nonpositive(Atom):
    """The constraint g ≤ 0, whose multipliers have no upper limit. Its value leaves out the inf."""

    @property
    def name(self) -> str:
        return "bound/bounds"

    def value(self, g: Block) -> PerTerm:
        return jnp.zeros(g.shape[-1], g.dtype)

    def project(self, z: Block) -> tuple[Block, Face]:
        shares, rates = positive_part(z)
        return shares, Face(lambda v, fn: jnp.where(rates > 0, fn(rates) * v, 0), rates)


def _level_face(rates: Block) -> Face:
    shared = summed((rates > 0).astype(rates.dtype), 0) > 1
    return Face(lambda v, fn: fn(rates) * less_mean(v, rates), jnp.where(shared, rates, 0))


@dataclasses.dataclass(frozen=True)
class Maximum(Atom):
    """The largest entry, over the unit simplex. Blocks are `[pieces, terms]`; -inf pads."""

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

    def active(self, g: Block) -> Block:
        places = lax.broadcasted_iota(jnp.int32, g.shape, 0)
        return (places == place_of_largest(g, 0)[None]).astype(g.dtype)


def capped(z: Block, count: int) -> tuple[Block, Block]:
    """`z - θ`, clipped between 0 and 1, with the sum `count` along axis 0; and its slopes.

    It is fastest if the `count`-th largest entry is near 0.
    """
    top = jnp.max(z, axis=0)
    low = top if count == 1 else jnp.min(jnp.where(jnp.isfinite(z), z, top[None]), axis=0)
    return with_sum(lambda t: clipped(z - t, 0), count, low - 1, top, guess=-0.5)


def largest_entries(g: Block, count: int) -> Block:
    """The `count` largest along the first axis, in descending order."""
    return lax.top_k(g.T, count)[0].T


@dataclasses.dataclass(frozen=True)
class SumOfLargest(Atom):
    """The sum of the `count` largest entries. Blocks are `[entries, terms]`."""

    count: int

    @property
    def name(self) -> str:
        return "sum of largest entries/sums of largest entries"

    def value(self, g: Block) -> PerTerm:
        return jnp.sum(largest_entries(g, self.count), axis=0)

    def without_missing(self, g: Block) -> Block:
        return missing_as_lowest(g, self.count)

    def centred(self, g: Block) -> Block:
        return g - largest_entries(g, self.count)[-1:]

    def project(self, z: Block) -> tuple[Block, Face]:
        shares, rates = capped(z, self.count)
        return shares, _level_face(jnp.where(shares < 1, rates, 0))
