"""A sum of atoms of affine functions of the step, known through products with their slopes."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._atoms.interface import Atom, Block, Blocks, PerTerm, across, pairing
from ..._atoms.pieces import Band
from ..._atoms.polyhedral import Maximum
from ..._runtime.arrays import Scalar, Vector
from ..._runtime.sheared import Sheared
from .cuts import Cuts

Jacobian = Float[Array, "*block n"]


@dataclasses.dataclass(frozen=True)
class Group:
    """Atoms of one kind, each with a weight that is not negative.

    Attributes:
        arguments: At the centre. They are finite: a piece that takes no part is far below.
        values: The atoms' values there.
        start: Multipliers from which to start.
        banded: Which entries the band of Newton's equation accounts for; None if it is dense.
        jacobian: Forms that of the arguments, if they are dense.
    """

    atom: Atom
    arguments: Block
    values: PerTerm
    weights: PerTerm
    start: Block
    banded: Bool[np.ndarray, "..."] | None
    jacobian: Callable[[], Jacobian]

    @classmethod
    def of(cls, atom: Atom, arguments: Block, **fields: object) -> "Group":
        """From arguments in which -inf marks a piece that takes no part."""
        arguments = jnp.maximum(atom.centred(arguments), -jnp.finfo(arguments.dtype).max / 16)
        return cls(atom=atom, arguments=arguments, values=atom.value(arguments), **fields)  # pyright: ignore

    def active_at(self, image: Block) -> Block:
        """The multipliers at which the atoms attain their values after a step."""
        active = self.atom.active(self.arguments + image)
        return jnp.where(across(self.weights > 0, image), active, self.start)

    def weighted(self, multipliers: Block) -> Block:
        """The multipliers of the arguments in the sum."""
        return across(self.weights, multipliers) * multipliers


@dataclasses.dataclass(frozen=True)
class Terms:
    """The function `step ↦ slope @ step + Σ weight · (atom(arguments + apply(step)) - value)`."""

    groups: tuple[Group, ...]
    slope: Vector
    apply: Callable[[Vector], Blocks]
    transpose: Callable[[Sequence[Block | None]], Vector]  # None stands for zeros.
    band: Band
    banding: Sheared | None = None  # The band holds for the columns of this matrix.

    def decrease_at(self, step: Vector, images: Blocks) -> Scalar:
        """The decrease predicted for a step whose image under `apply` is given."""
        decrease = -self.slope @ step
        for group, image in zip(self.groups, images, strict=True):
            decrease += jnp.sum(
                group.weights * (group.values - group.atom.value(group.arguments + image))
            )
        return decrease

    def combined(self, multipliers: Blocks) -> Vector:
        """The atoms' part of the aggregate's slope. It is linear in the multipliers."""
        return self.transpose(tuple(map(Group.weighted, self.groups, multipliers)))

    def error(self, multipliers: Blocks) -> Scalar:
        """The linearisation error of the aggregate."""
        error = jnp.zeros((), self.slope.dtype)
        for group, block in zip(self.groups, multipliers, strict=True):
            error += jnp.sum(group.weights * (group.values - pairing(block, group.arguments)))
        return error

    def plus(self, cuts: Cuts) -> "Terms":
        """With the maximum of explicit planes as one more term."""
        slopes = cuts.usable_slopes
        group = Group.of(
            Maximum(),
            -cuts.errors[:, None],
            weights=jnp.ones(1, slopes.dtype),
            start=cuts.weights[:, None],
            banded=None,
            jacobian=lambda: slopes[:, None],
        )
        return self.with_group(group, lambda d: (slopes @ d)[:, None], lambda w: w[:, 0] @ slopes)

    def with_group(
        self, group: Group, apply: Callable[[Vector], Block], transpose: Callable[[Block], Vector]
    ) -> "Terms":
        """With one more group, and the products with its Jacobian."""

        def together(blocks: Sequence[Block | None]) -> Vector:
            own = self.transpose(blocks[:-1])
            return own if blocks[-1] is None else own + transpose(blocks[-1])

        return dataclasses.replace(
            self,
            groups=(*self.groups, group),
            apply=lambda step: (*self.apply(step), apply(step)),
            transpose=together,
        )
