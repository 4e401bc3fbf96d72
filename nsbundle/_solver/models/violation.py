"""The violation's model at one centre: cutting planes, and perhaps one constraint's atoms."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._atoms.interface import Block, Blocks, across
from ..._atoms.nested import MaximumWithSum, joined
from ..._runtime.arrays import Scalar, Vector, ratio, replace, scalar
from ..tangent.cuts import Cuts
from ..tangent.program import Aggregate
from ..tangent.terms import Group, Terms


@dataclasses.dataclass(frozen=True)
class HeldConstraint:
    """A constraint as a sum of atoms, as `factor * terms - gap` beside the planes of v."""

    terms: Terms
    factor: Scalar
    gap: Scalar  # How far it is below v at the centre.
    share: Scalar  # Its multiplier to start from.
    offset: Scalar  # From the centre to where it was linearised.
    separate: tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class Violation:
    """v(x + step) - v(x). Its multipliers are those of the planes, and of what is `held`."""

    cuts: Cuts
    held: HeldConstraint | None = None

    def times(self, weight: Scalar) -> "Violation":
        """The model of a positive multiple."""
        held = self.held and replace(
            self.held, factor=weight * self.held.factor, gap=weight * self.held.gap
        )
        return Violation(self.cuts.times(weight), held)

    def decrease(self, step: Vector) -> Scalar:
        """The decrease that it predicts."""
        decrease, held = self.cuts.decrease(step), self.held
        if held is None:
            return decrease
        own = held.terms.decrease_at(step, held.terms.apply(step))
        return jnp.minimum(decrease, held.gap + held.factor * own)

    def aggregate(self, planes: Array, share: Scalar, blocks: Blocks) -> Aggregate:
        """The aggregate plane, in which the atoms with multipliers `blocks` have this `share`."""
        aggregate, held = self.cuts.aggregate(planes), self.held
        if held is None:
            return aggregate
        slope = share * held.factor * (held.terms.slope + held.terms.combined(blocks))
        error = share * (held.gap + held.factor * jnp.maximum(held.terms.error(blocks), 0))
        return aggregate.plus(Aggregate(slope=slope, error=error, misfit=error, radius=held.offset))

    def _atom(self, held: HeldConstraint) -> MaximumWithSum:
        groups = held.terms.groups
        shapes = tuple(group.arguments.shape for group in groups)
        return MaximumWithSum(len(self.cuts.errors), tuple(g.atom for g in groups), shapes)

    def added_to(self, terms: Terms) -> Terms:
        """`terms`, with this as one more."""
        if (held := self.held) is None:
            return terms.plus(self.cuts)
        own, atom = held.terms, self._atom(held)
        slopes = self.cuts.usable_slopes

        def scaled(blocks: Any) -> list[Block]:
            return [held.factor * g.weighted(b) for g, b in zip(own.groups, blocks, strict=True)]

        def apply(step: Vector) -> Block:
            return joined([slopes @ step, held.factor * own.slope @ step, *scaled(own.apply(step))])

        def transpose(block: Block) -> Vector:
            planes, share, blocks = atom.split(block)
            atoms = own.transpose(scaled(blocks))
            return planes[:, 0] @ slopes + held.factor * share[0, 0] * own.slope + atoms

        offset = -held.gap - held.factor * sum(g.weights @ g.values for g in own.groups)
        start = [held.share * group.start for group in own.groups]
        pairs = zip(own.groups, held.separate, strict=True)
        banded = [
            np.zeros(atom.planes + 1, bool),
            *(np.full(g.arguments.size, s) for g, s in pairs),
        ]
        group = Group.of(
            atom,
            joined([-self.cuts.errors, offset, *scaled(g.arguments for g in own.groups)]),
            weights=jnp.ones(1, slopes.dtype),
            start=joined([(1 - held.share) * self.cuts.weights, held.share, *start]),
            banded=np.concatenate(banded)[:, None],
            jacobian=None,
        )
        return terms.with_group(group, apply, transpose)

    def multipliers(self, block: Block) -> tuple[Array, Scalar, Blocks]:
        """From those of the term that `added_to` adds: the planes', the share, and the atoms'."""
        if (held := self.held) is None:
            return block[:, 0], scalar(0, block), ()
        planes, share, blocks = self._atom(held).split(block)
        share, pairs = share[0, 0], zip(held.terms.groups, blocks, strict=True)
        own = (
            jnp.where(across(g.weights > 0, b), ratio(b, share, g.start), g.start) for g, b in pairs
        )
        return planes[:, 0], share, tuple(own)

    def of_planes(self, weights: Array) -> tuple[Array, Scalar, Blocks]:
        """Multipliers that are all on the planes."""
        groups = () if self.held is None else self.held.terms.groups
        return weights, scalar(0, weights), tuple(group.start for group in groups)
