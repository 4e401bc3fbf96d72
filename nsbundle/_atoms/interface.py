"""The interface of an atom, which is all that the solver and the derivative rule need of it.

A *term* is one instance of an atom, such as one absolute value in a sum. A *block* is an array with
the arguments of many terms of one kind.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

Block: TypeAlias = Float[Array, "*entries terms"]
"""The arguments of many atoms of one kind, or their multipliers. The last axis counts the terms."""

Blocks: TypeAlias = tuple[Block, ...]
PerTerm: TypeAlias = Float[Array, " terms"]
OfEigenvalues: TypeAlias = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class Face:
    """The derivative D of the projection onto an atom's set of multipliers.

    D is symmetric, with eigenvalues between 0 and 1. They are 1 along the face of the set that the
    projected point lies on, and strictly between 0 and 1 where the set curves.

    Attributes:
        times: `times(v, fn)` is fn(D) v, for a function with fn(0) = 0 and fn(1) = 0 or 1.
        diagonal: A diagonal matrix that is at least D, and is zero in the rows in which D is.
    """

    times: Callable[[Block, OfEigenvalues], Block]
    diagonal: Block

    def flat(self, v: Block) -> Block:
        """The part of `v` along the face. Arguments stay on their kink while this part is 0."""
        return self.times(v, lambda d: (d == 1).astype(v.dtype))


@dataclasses.dataclass(frozen=True)
class Atom(abc.ABC):
    """The function `g ↦ max ⟨μ, g⟩` over the multipliers μ in a compact convex set."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """Its name for messages, as "singular/plural"."""

    @abc.abstractmethod
    def value(self, g: Block) -> PerTerm:
        """The value of each term."""

    @abc.abstractmethod
    def project(self, z: Block) -> tuple[Block, Face]:
        """The nearest multipliers, and their derivative in `z`."""

    def rounded(self, z: Block) -> tuple[PerTerm, Block, Face]:
        """The value with its kink smoothed over a width of about 1, and its first two derivatives.

        The default is Moreau's envelope. Some atoms override it with a smoother function.
        """
        multipliers, face = self.project(z)
        return pairing(multipliers, z - multipliers / 2), multipliers, face

    def without_missing(self, g: Block) -> Block:
        """`g` with NaN and inf made harmless. A term whose value is finite keeps that value."""
        return jnp.where(jnp.isfinite(g), g, 0)

    def centred(self, g: Block) -> Block:
        """`g` without a shift that leaves the multipliers unchanged and would only cost digits."""
        return g

    def is_degenerate(self, z: Block) -> Bool[Array, ""] | bool:
        """Whether autodiff fails on the face of `project`, as at a repeated eigenvalue."""
        return False

    def middle(self, like: Block) -> Block:
        """Multipliers in the relative interior of their set."""
        return self.project(jnp.zeros_like(like))[0]

    def active(self, g: Block) -> Block:
        """Multipliers that attain the value, found by projecting a large multiple of `g`."""
        g = self.centred(g)
        size = per_term(jnp.max, jnp.where(jnp.isfinite(g), jnp.abs(g), 0))
        size = jnp.where(size > 0, size, 1) * float(jnp.finfo(g.dtype).eps) ** 0.75
        return self.project(g / across(size, g))[0]


def missing_as_lowest(g: Block, count: ArrayLike) -> Block:
    """`g` with -inf for what is not finite, or with 0 where fewer than `count` entries are left."""
    enough = jnp.sum(jnp.isfinite(g), axis=0, dtype=jnp.int32, keepdims=True) >= count
    return jnp.where(jnp.isfinite(g), g, jnp.where(enough, -jnp.inf, jnp.zeros_like(g)))


def far_below(like: Array) -> float:
    """A very negative finite number, for use where -inf would make a NaN."""
    return -float(jnp.finfo(like.dtype).max) / 16


def per_term(reduction: Callable[..., Array], block: Block) -> PerTerm:
    """Reduce the entries of each term."""
    return reduction(block, axis=tuple(range(block.ndim - 1)))


def across(numbers: PerTerm, like: Block) -> Block:
    """A number for each term, shaped to multiply a block."""
    return numbers.reshape(*[1] * (like.ndim - 1), -1)


def pairing(multipliers: Block, g: Block) -> PerTerm:
    """⟨μ, g⟩ for each term. A piece that is -inf has no multiplier."""
    return per_term(jnp.sum, multipliers * jnp.where(multipliers == 0, 0, g))


def at_one(fn: OfEigenvalues, like: Array) -> Array:
    """fn(1), the factor along a flat face."""
    return fn(jnp.ones((), like.dtype))
