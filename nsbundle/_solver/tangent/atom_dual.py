"""The dual of the tangent program for a sum of atoms: its projected steps, and its bounds."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._atoms.interface import Blocks, across, per_term
from ..._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    count,
    ratio,
    replace,
    scalar,
    scatter,
    select,
)
from ..curvature.matrices import Root
from .newton import Faces, may_soften
from .program import Program
from .terms import Terms

SHARE = 0.7
"""The share of the dual bound that a step must gain."""


def _rates(terms: Terms) -> tuple[Scalar, ...]:
    """1 over the mean square slope in each group, padding apart, from two random directions."""
    directions = jnp.sign(scatter(count(), 2 * len(terms.slope), terms.slope).reshape(2, -1))
    images = jax.vmap(terms.apply)(directions)
    return tuple(
        ratio(jnp.sum(image != 0).astype(image.dtype), jnp.sum(image**2), 1) for image in images
    )


class DualPoint(eqx.Module):
    blocks: Blocks
    forces: Vector  # Of the bounds; positive on upper ones.

    def towards(self, other: "DualPoint", share: Scalar) -> "DualPoint":
        return jax.tree.map(lambda a, b: jnp.where(share < 1, a + share * (b - a), b), self, other)


class Best(eqx.Module):
    """The best step and the best multipliers so far; they need not come from one iterate."""

    step: Vector
    gain: Scalar
    multipliers: DualPoint
    bound: Scalar


@dataclasses.dataclass(frozen=True)
class AtomDual:
    terms: Terms
    program: Program
    root: Root
    rates: tuple[Scalar, ...]  # For each group, 1 over the mean square slope of its arguments.

    @classmethod
    def of(cls, terms: Terms, program: Program) -> "AtomDual":
        return cls(terms, program, program.matrix.root(program.tau), _rates(terms))

    def slope(self, at: DualPoint) -> Vector:
        return self.terms.slope + self.terms.combined(at.blocks) + at.forces

    def project(
        self, at: DualPoint, step: Vector, images: Blocks, length: Scalar, gap: Scalar | None = None
    ) -> tuple[DualPoint, Faces, Scalar]:
        """A projected step along the dual gradient at `step`, its face, and its squared size.

        The projections are softened so that they leave a duality gap of about `gap`.
        """
        entries = sum(group.arguments.size for group in self.terms.groups)
        blocks, faces, size = [], [], scalar(0, step)
        for group, last, image, rate, softens in zip(
            self.terms.groups, at.blocks, images, self.rates, may_soften(self.terms), strict=True
        ):
            factors = across(ratio(length * rate, group.weights), last)
            softness = None
            if gap is not None and softens:
                softness = jnp.minimum(
                    ratio(ratio(length * rate * gap / entries, group.weights), group.weights), 1e12
                )
            block, face = group.atom.project(last + factors * (group.arguments + image), softness)
            blocks.append(block)
            faces.append(face)
            size += jnp.sum(group.weights**2 * per_term(jnp.sum, (block - last) ** 2)) / rate
        forces = held = jnp.zeros_like(step)
        if (box := self.program.box) is not None:
            inside = step + at.forces / length
            outside = (inside < box.lower) | (inside > box.upper)
            forces = jnp.where(outside, at.forces + length * (step - box.clip(inside)), 0)
            held = jnp.where(outside, length, 0)
            size += jnp.sum((forces - at.forces) ** 2)
        stiffnesses = tuple(length * rate for rate in self.rates)
        return DualPoint(tuple(blocks), forces), Faces(tuple(faces), stiffnesses, held), size

    def record(
        self, best: Best, step: Vector, images: Blocks, at: DualPoint, slope: Vector
    ) -> Best:
        bound = self.terms.error(at.blocks) + jnp.sum(self.root.whiten(slope[None]) ** 2) / 2
        if (box := self.program.box) is not None:
            step = box.clip(step)
            images = self.terms.apply(step)
            room = jnp.where(at.forces > 0, box.upper, box.lower)
            bound += jnp.sum(jnp.where(at.forces == 0, 0, at.forces * room))
        gain = self.terms.decrease_at(step, images) - step @ self.program.stiffness(step) / 2
        best = select(gain > best.gain, replace(best, step=step, gain=gain), best)
        return select(bound < best.bound, replace(best, multipliers=at, bound=bound), best)

    def is_open(self, best: Best, share: float = SHARE) -> Flag:
        return (best.gain < share * best.bound) & (best.bound > self.program.negligible)
