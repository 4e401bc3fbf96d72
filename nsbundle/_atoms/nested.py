"""A maximum, one of whose pieces is a sum of atoms. It is the penalty on such a constraint."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._runtime.arrays import epsilon
from .interface import Atom, Block, Face, OfEigenvalues, PerTerm
from .polyhedral import Maximum
from .threshold import less_mean, positive_part, with_sum


def joined(blocks: Sequence[Array]) -> Block:
    """Some blocks as the entries of one term."""
    return jnp.concatenate([block.ravel() for block in blocks])[:, None]


@dataclasses.dataclass(frozen=True)
class MaximumWithSum(Atom):
    """max(p₁, ..., p_k, a + Σ atoms(g)). A block is one term: the `planes` p, then a, then each g.

    Its multipliers are (s, t, t μ), with (s, t) in the unit simplex and μ those of the atoms. Its
    face can multiply by the derivative, but by no other function of it.
    """

    planes: int
    atoms: tuple[Atom, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def name(self) -> str:
        return "penalty/penalties"

    def split(self, g: Block) -> tuple[Block, Block, list[Block]]:
        """The planes, the number a, and the atoms' blocks."""
        ends = np.cumsum([self.planes, 1, *map(math.prod, self.shapes)])[:-1]
        planes, offset, *parts = jnp.split(g, ends)
        return planes, offset, [p.reshape(s) for p, s in zip(parts, self.shapes, strict=True)]

    def value(self, g: Block) -> PerTerm:
        planes, offset, blocks = self.split(g)
        values = (jnp.sum(atom.value(b)) for atom, b in zip(self.atoms, blocks, strict=True))
        return jnp.maximum(jnp.max(planes, axis=0), sum(values, offset[0]))

    def project(self, z: Block) -> tuple[Block, Face]:
        planes, offset, blocks = self.split(z)
        least = epsilon(z) ** 1.25

        def inner(t: Array) -> tuple[Block, list[Face], Block, Array, Array]:
            """For a share t: μ, its faces, its part across them, the threshold and its rate."""
            pairs = [a.project(b / t) for a, b in zip(self.atoms, blocks, strict=True)]
            mu = joined([m for m, _ in pairs])
            normal = mu - joined([face.times(m, lambda d: d) for m, face in pairs])
            rest = jnp.where(mu == 0, 0, joined(blocks) - t * mu)
            theta = offset - t + jnp.sum(mu * rest)
            return mu, [face for _, face in pairs], normal, theta, 1 + jnp.sum(mu * normal)

        def shares(negated: Block) -> tuple[Block, Block]:
            *_, theta, rate = inner(-negated[0, 0])
            values, rates = positive_part(planes - theta)
            return jnp.concatenate([values, -negated]), jnp.concatenate(
                [rate * rates, 1 + 0 * theta]
            )

        ones = jnp.ones(1, z.dtype)
        unused = jnp.sum(shares(-least * ones[None])[0]) > 1
        # The planes take what the sum leaves. So the sum is 1, however roughly t is known.
        t = with_sum(shares, 1, -ones, jnp.where(unused, -1, -least) * ones, guess=-0.5)[0][-1, 0]
        t = jnp.where(unused, least, jnp.where(t > 1 - 16 * epsilon(z), 1, t))
        own = (1 - t) * Maximum().project(planes / jnp.maximum(1 - t, least))[0]
        mu, faces, normal, _, rate = inner(t)
        rates = jnp.concatenate(
            [(own > 0).astype(z.dtype), jnp.where(unused, 0, 1 / rate)[None, None]]
        )

        def times(v: Block, fn: OfEigenvalues) -> Block:
            planes, offset, blocks = self.split(v)
            level = jnp.concatenate([planes, offset + jnp.sum(normal * joined(blocks))])
            level = rates * less_mean(level, rates)
            along = joined([f.times(b, lambda d: d) for f, b in zip(faces, blocks, strict=True)])
            return jnp.concatenate([level, jnp.where(unused, 0, along) + normal * level[-1:]])

        diagonal = jnp.where(unused, 0, joined([face.diagonal for face in faces]))
        multipliers = jnp.concatenate([own, t[None, None], t * mu])
        return multipliers, Face(times, jnp.concatenate([rates, diagonal]))
