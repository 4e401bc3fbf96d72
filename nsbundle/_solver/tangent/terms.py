"""A sum of atoms of affine functions of the step, whose Jacobians are applied as products."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._atoms.interface import Atom, Block, Blocks, PerTerm, far_below, pairing
from ..._atoms.pieces import NARROW, Band
from ..._runtime.arrays import Matrix, Scalar, Vector, replace, times

Jacobian = Float[Array, "*block n"]

Shares = Sequence[PerTerm] | None
"""Further weights of the terms of each group, of either sign."""


@dataclasses.dataclass(frozen=True)
class Group:
    """Atoms of one kind. In a program, their weights have been multiplied into their arguments.

    Attributes:
        arguments: At the centre. In a program they are finite, and an absent piece is far below.
        start: Multipliers from which to start.
        banded: Which entries the band of Newton's equation accounts for; None if they are dense.
        jacobian: That of the arguments, if it has been formed.
        usual: The expected size of the multipliers. It is small for a heavily weighted penalty.
        relaxation: What is subtracted from the arguments when the interior-point method starts.
    """

    atom: Atom
    arguments: Block
    start: Block
    banded: Bool[np.ndarray, "..."] | None = None
    jacobian: Jacobian | None = None
    usual: Block | float = 1.0
    relaxation: Block | None = None

    @classmethod
    def of(cls, atom: Atom, arguments: Block, *more: object) -> "Group":
        """From arguments in which -inf marks a piece that takes no part."""
        return cls(atom, jnp.maximum(atom.centred(arguments), far_below(arguments)), *more)  # pyright: ignore

    @property
    def is_narrow(self) -> bool:
        """Whether a band has room for the coupling of the entries within a term."""
        return self.arguments.size <= NARROW * self.arguments.shape[-1]

    @property
    def is_banded(self) -> bool:
        """Whether the band of Newton's equation holds all that these atoms add to it."""
        return self.banded is not None and self.is_narrow and bool(self.banded.all())

    @property
    def live(self) -> Bool[Array, "*block"]:
        """The entries that take part."""
        return self.arguments > far_below(self.arguments) / 2

    def weighted(self, factors: Block, start: Block, usual: Block | None = None) -> "Group":
        """This group with its arguments, which may hold -inf, centred and times `factors`."""
        arguments = jnp.where(self.arguments > -jnp.inf, factors * self.arguments, -jnp.inf)
        jacobian = None if self.jacobian is None else factors[..., None] * self.jacobian
        usual = self.usual if usual is None else usual  # pyright: ignore[reportAssignmentType]
        return Group.of(self.atom, arguments, start, self.banded, jacobian, usual)

    def pace(self, level: Scalar | float) -> Block | float:
        """The length of the dual step in which a gap of `level` moves a multiplier by its size."""
        return self.usual**2 / level

    def projected(self, multipliers: Block, image: Block | float, level: Scalar | float) -> tuple:
        """A projected-gradient step on the dual, at that `pace`, and the face that it ends on."""
        ascent = jnp.maximum((self.arguments + image) * self.pace(level), far_below(multipliers))
        return self.atom.project(multipliers + ascent)


@dataclasses.dataclass(frozen=True)
class Terms:
    """The function `step ↦ slope @ step + Σ atom(arguments + apply(step))`."""

    groups: tuple[Group, ...]
    slope: Vector
    apply: Callable[[Vector], Blocks]
    transpose: Callable[[Sequence[Block | None]], Vector]  # None stands for zeros.
    band: Band | None = None

    @classmethod
    def of_jacobians(cls, groups: Sequence[Group], slope: Vector) -> "Terms":
        """For groups whose Jacobians have all been formed."""
        jacobians = [group.jacobian for group in groups if group.jacobian is not None]

        def transpose(blocks: Sequence[Block | None]) -> Vector:
            pairs = zip(jacobians, blocks, strict=True)
            parts = (jnp.tensordot(b, j, b.ndim) for j, b in pairs if b is not None)
            return sum(parts, jnp.zeros_like(slope))

        return cls(tuple(groups), slope, lambda v: tuple(j @ v for j in jacobians), transpose)

    def plus(self, other: "Terms") -> "Terms":
        """The sum of these terms and the `other` ones."""
        own = len(self.groups)
        return replace(
            self,
            groups=self.groups + other.groups,
            slope=self.slope + other.slope,
            apply=lambda step: self.apply(step) + other.apply(step),
            transpose=lambda blocks: self.transpose(blocks[:own]) + other.transpose(blocks[own:]),
        )

    def weighted(
        self, factors: Sequence[Block], starts: Sequence[Block], *usual: Sequence[Block | None]
    ) -> "Terms":
        """With the arguments centred and multiplied by `factors`, and these `starts`."""

        def scaled(blocks: Sequence[Block | None]) -> list:
            return [None if b is None else f * b for f, b in zip(factors, blocks, strict=True)]

        groups = tuple(map(Group.weighted, self.groups, factors, starts, *usual))
        return replace(
            self,
            groups=groups,
            apply=lambda step: tuple(scaled(self.apply(step))),
            transpose=lambda blocks: self.transpose(scaled(blocks)),
        )

    def in_basis(self, basis: Matrix) -> "Terms":
        """As a function of z, where the step is `basis` times z."""
        groups = [
            g if g.jacobian is None else replace(g, jacobian=times(g.jacobian, basis))
            for g in self.groups
        ]
        if basis.ndim == 2:
            return Terms.of_jacobians(groups, self.slope @ basis)
        return Terms(
            tuple(groups),
            basis * self.slope,
            lambda z: self.apply(basis * z),
            lambda blocks: basis * self.transpose(blocks),
            self.band,
        )

    def decrease(self, step: Vector, images: Blocks | None = None, shares: Shares = None) -> Scalar:
        """The decrease over a step, whose `images` under `apply` may be given."""
        decrease = -self.slope @ step
        for index, image in enumerate(images or self.apply(step)):
            group = self.groups[index]
            before, after = map(group.atom.value, (group.arguments, group.arguments + image))
            decrease += jnp.sum(shares[index] * (before - after) if shares else before - after)
        return decrease

    def error(
        self, multipliers: Blocks, images: Blocks | None = None, shares: Shares = None
    ) -> Scalar:
        """The gap between the function and the plane of the `multipliers`, at 0 or after a step."""
        error = jnp.zeros((), self.slope.dtype)
        for index, (group, block) in enumerate(zip(self.groups, multipliers, strict=True)):
            g = group.arguments + images[index] if images else group.arguments
            gaps = group.atom.value(g) - pairing(block, g)
            error += jnp.sum(jnp.abs(shares[index] * gaps if shares else gaps))
        return error
