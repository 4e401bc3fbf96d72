"""Euclidean norms, and maxima of them."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._runtime.arrays import ratio
from .._runtime.reductions import summed
from .interface import (
    Atom,
    Block,
    Face,
    OfEigenvalues,
    PerTerm,
    at_one,
    missing_as_lowest,
)
from .threshold import clipped, keeping_sum, with_sum


def _length(v: Array, axis: int) -> Array:
    """The norm along an axis, which is kept. Its derivative at 0 is 0."""
    size = lax.stop_gradient(jnp.max(jnp.abs(v), axis=axis, keepdims=True))
    usual = (size > 0) & (size < jnp.inf)
    squares = summed((jnp.where(usual, v, 0) / jnp.where(usual, size, 1)) ** 2, axis)
    return size * jnp.sqrt(jnp.where(usual, squares, 1))


@dataclasses.dataclass(frozen=True)
class Norm(Atom):
    """|g|₂, over the unit ball. Blocks are `[entries, terms]`."""

    @property
    def name(self) -> str:
        return "Euclidean norm/Euclidean norms"

    def value(self, g: Block) -> PerTerm:
        return _length(g, 0)[0]

    def project(self, z: Block) -> tuple[Block, Face]:
        length = _length(z, 0)
        rate, normal = clipped(length, -1)[1], ratio(z, jnp.where(length > 1, length, 0))
        shrink = 1 / jnp.maximum(length, 1)

        def times(v: Block, fn: OfEigenvalues) -> Block:
            radial = normal * summed(normal * v, 0)
            return fn(shrink) * v + (fn(rate) - fn(shrink)) * radial

        return shrink * z, Face(times, jnp.broadcast_to(shrink, z.shape))

    def rounded(self, z: Block) -> tuple[PerTerm, Block, Face]:
        length = _length(z, 0)
        root, normal = jnp.hypot(length, 1), ratio(z, length)

        def times(v: Block, fn: OfEigenvalues) -> Block:
            radial = normal * summed(normal * v, 0)
            return fn(1 / root) * (v - radial) + fn(root**-3) * radial

        return root[0], z / root, Face(times, jnp.broadcast_to(1 / root, z.shape))


@dataclasses.dataclass(frozen=True)
class MaximumOfNorms(Atom):
    """max_k (a_k + |v_k|₂). Blocks are `[pieces, 1 + entries, terms]`, with a_k before v_k.

    Its multipliers are (t_k, u_k), with t in the unit simplex and |u_k| ≤ t_k.
    """

    @property
    def name(self) -> str:
        return "maximum of norms/maxima of norms"

    def value(self, g: Block) -> PerTerm:
        return jnp.max(g[:, 0] + _length(g[:, 1:], 1)[:, 0], axis=0)

    def without_missing(self, g: Block) -> Block:
        heights = missing_as_lowest(g[:, :1], 1)
        return jnp.concatenate([heights, super().without_missing(g[:, 1:])], axis=1)

    def project(self, z: Block) -> tuple[Block, Face]:
        length = _length(z[:, 1:], 1)
        heights = z[:, :1] + length
        heights = heights - jnp.max(heights, axis=0, keepdims=True)

        def shares(theta: Block) -> tuple[Block, Block]:
            # Each (a_k - θ, v_k) is projected on the cone: to its tip, its surface, or itself.
            surface, inside = (heights[:, 0] - theta) / 2, heights[:, 0] - length[:, 0] - theta
            rates = jnp.where(inside > surface, 1, (surface > 0).astype(z.dtype) / 2)
            return jnp.maximum(jnp.maximum(surface, inside), 0), rates

        zeros = jnp.zeros(z.shape[-1], z.dtype)
        t, rates = with_sum(shares, 1, zeros - 2, zeros, guess=-2)
        t = keeping_sum(t, rates, heights[:, 0] - jnp.where(rates == 1, length[:, 0], 0))
        t, rates = t[:, None], rates[:, None]
        inside, on_surface = rates == 1, rates == 0.5
        radius = jnp.where(on_surface, length, 0)  # Elsewhere it may be too small to divide by.
        shrink, direction = jnp.where(inside, 1, ratio(t, radius)), ratio(z[:, 1:], radius)
        ray = jnp.where(on_surface, jnp.concatenate([jnp.ones_like(t), direction], axis=1), 0)
        first = (jnp.arange(z.shape[1]) == 0).astype(z.dtype)[None, :, None]

        def flat(v: Block) -> Block:
            return jnp.where(inside, v, ray * summed(ray * v, 1) / 2)

        def times(v: Block, fn: OfEigenvalues) -> Block:
            along = flat(v)
            mean = ratio(jnp.sum(along[:, :1], axis=0), jnp.sum(rates, axis=0))[None]
            around = v[:, 1:] - direction * summed(direction * v[:, 1:], 1)
            around = jnp.where(on_surface, fn(shrink) * around, 0)
            along -= flat(jnp.broadcast_to(first * mean, v.shape))
            return at_one(fn, v) * along + jnp.pad(around, ((0, 0), (1, 0), (0, 0)))

        face = Face(times, jnp.broadcast_to(t > 0, z.shape).astype(z.dtype))
        return jnp.concatenate([t, shrink * z[:, 1:]], axis=1), face
