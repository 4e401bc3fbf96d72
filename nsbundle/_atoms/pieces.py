"""A function as an outer function of atoms of smooth functions."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import Scalar, Vector, count, scatter
from .._runtime.sheared import Sheared
from .interface import Atom, Blocks, PerTerm

NARROW = 32
"""The band holds the coupling within a term of up to so many entries. Of a wider term it holds
the diagonal of the face."""


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """Where the sparse blocks couple the variables.

    Attributes:
        order: The variables in the order that makes the band narrow, or None for their own.
        offsets: The diagonals of the band that may hold an entry, from 0 upwards.
        members: For each block, which entries the band accounts for; None if the block is dense.
        border: The variables that meet too many others to be in the band, as an intercept does.
    """

    order: Int[np.ndarray, " n"] | None
    offsets: tuple[int, ...]
    members: tuple[Bool[np.ndarray, "..."] | None, ...]
    border: tuple[int, ...] = ()

    @functools.cached_property
    def _key(self) -> tuple:
        arrays = (self.order, *self.members)
        return (
            self.offsets,
            self.border,
            *(None if array is None else array.tobytes() for array in arrays),
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Band) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pieces:
    """f(x) = outer(x, values), where `values` are those of the atoms at `arguments(x)`.

    Attributes:
        outer: Smooth in the values, and in x too if the pieces are `complete`.
        declared: Whether the user gave them. Atoms that were found may enter with either sign.
        guarded: Whether the code treats some points apart, as `where(x == 0, ...)` does.
        affine: For each block, whether its arguments are affine in x.
        separate: For each block, whether each of its entries depends on one variable at most.
            Where the pieces come from a `Table`, both have an entry for each term.
        jacobians: For the blocks where it is known, x ↦ their Jacobian.
        banding: If a shear may have filled the band, x ↦ the matrix whose columns restore it.
    """

    atoms: tuple[Atom, ...]
    arguments: Callable[[Vector], Blocks]
    outer: Callable[[Vector, tuple[PerTerm, ...]], Scalar]
    shapes: tuple[tuple[int, ...], ...]
    complete: bool
    declared: bool
    guarded: bool
    affine: tuple[Any, ...]
    separate: tuple[Any, ...]
    band: Band
    jacobians: tuple[Callable[[Vector], Float[Array, "*block n"]] | None, ...] = ()
    banding: Callable[[Vector], Sheared] | None = None

    def values(self, arguments: Blocks) -> tuple[PerTerm, ...]:
        """The atoms' values."""
        return tuple(atom.value(g) for atom, g in zip(self.atoms, arguments, strict=True))

    def blank_values(self, like: Vector) -> tuple[PerTerm, ...]:
        """Zeros in the form of the atoms' values."""
        return tuple(jnp.zeros(shape[-1], like.dtype) for shape in self.shapes)

    def adjoints(
        self, x: Vector, values: tuple[PerTerm, ...]
    ) -> tuple[Vector, tuple[PerTerm, ...]]:
        """The gradient of the outer function: in x, and the weight of each atom."""
        return jax.grad(self.outer, argnums=(0, 1))(x, values)

    def involved(self, x: Vector, banded: bool = False) -> Bool[Array, " n"]:
        """The variables that some atom depends on, or some entry that is `banded`."""
        arguments, pull_back = jax.vjp(self.arguments, x)
        draws = [2 + scatter(count(), g.size, x).reshape(g.shape) for g in arguments]
        if banded:
            pairs = zip(self.band.members, draws, strict=True)
            draws = [jnp.where(False if m is None else m, draw, 0) for m, draw in pairs]
        return pull_back(type(arguments)(draws))[0] != 0

    @property
    def dense_rows(self) -> int:
        """The number of entries in the blocks that are not banded."""
        pairs = zip(self.shapes, self.band.members, strict=True)
        return sum(math.prod(shape) for shape, members in pairs if members is None)

    def __str__(self) -> str:
        counts: dict[str, int] = {}
        for atom, shape in zip(self.atoms, self.shapes, strict=True):
            counts[atom.name] = counts.get(atom.name, 0) + shape[-1]
        held = ", ".join(f"{k:,} {name.split('/')[k > 1]}" for name, k in counts.items())
        return (held or "no kinks") + ("" if self.complete else "; cutting planes for the rest")
