"""Pieces as numbers rather than code, so that one compiled solver serves many small problems.

The solver looks at the pieces only at the point just evaluated and at the centre. A table holds
their values and slopes at one point, padded to one of a few sizes, with every atom as a maximum.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.arrays import Scalar, Vector, padded
from .interface import Atom, Block, Blocks, PerTerm
from .pieces import Band, Pieces
from .polyhedral import FEW_PIECES, Interval, Maximum

ROOMS = (16, 64)
"""The numbers of variables that are padded to."""

SIZES = (
    ((FEW_PIECES, 128), (128, 1)),
    ((FEW_PIECES, 512), (512, 1)),
    ((FEW_PIECES, 128), (32, 16)),
)
"""The shapes of the two blocks: for the narrow maxima, and for the wide ones."""


def room_for(n: int) -> int | None:
    """The number of variables that `n` are padded to, if they are few enough."""
    return next((room for room in ROOMS if n <= room), None)


class Table(eqx.Module):
    """The pieces at the point `x`, to first order."""

    x: Vector
    arguments: Blocks
    jacobians: tuple[Float[Array, "pieces terms n"], ...]
    slope: Vector  # Of the outer function...
    weights: tuple[PerTerm, ...]  # ...and its adjoints.
    affine: tuple[Bool[Array, " terms"], ...]
    separate: tuple[Bool[Array, " terms"], ...]


def _height(atom: Atom, shape: tuple[int, ...]) -> int:
    return 2 if isinstance(atom, Interval) else shape[0]


@dataclasses.dataclass(frozen=True)
class Tabulation:
    """All that the solver's program has to know of the pieces."""

    shapes: tuple[tuple[int, int], ...]
    complete: bool
    declared: ClassVar[bool] = False  # Found pieces ask for no less care.

    @classmethod
    def of(cls, pieces: Pieces) -> "Tabulation | None":
        """The smallest that holds `pieces`, if any does."""
        if not all(type(atom) in (Interval, Maximum) for atom in pieces.atoms):
            return None
        sizes = [
            (_height(*pair), pair[1][-1]) for pair in zip(pieces.atoms, pieces.shapes, strict=True)
        ]
        narrow = sum(terms for height, terms in sizes if height <= FEW_PIECES)
        wide = sum(terms for _, terms in sizes) - narrow
        height = max((height for height, _ in sizes), default=0)
        for shapes in SIZES:
            if narrow <= shapes[0][1] and height <= shapes[1][0] and wide <= shapes[1][1]:
                return cls(shapes, pieces.complete)
        return None

    def table(self, pieces: Pieces, x: Vector, room: int) -> Table:
        """`pieces` at `x`, which is padded to `room` variables."""
        wide = [
            _height(*pair) > FEW_PIECES for pair in zip(pieces.atoms, pieces.shapes, strict=True)
        ]
        arguments, apply = jax.linearize(pieces.arguments, x)
        slopes = jax.vmap(apply, out_axes=-1)(jnp.eye(len(x), dtype=x.dtype)) if wide else ()
        slope, weights = pieces.adjoints(x, pieces.values(arguments))

        def of(block: int, parts: Sequence[Any]) -> list[Any]:
            return [part for part, is_wide in zip(parts, wide, strict=True) if is_wide == block]

        def maxima(block: int, parts: Sequence[Block], tail: tuple[int, ...], fill: float) -> Array:
            height, terms = self.shapes[block]
            stacks = [
                jnp.stack([g, atom.lower * g]) if isinstance(atom, Interval) else g
                for atom, g in zip(of(block, pieces.atoms), of(block, parts), strict=True)
            ]
            if not stacks:
                return jnp.zeros((height, terms, *tail), x.dtype)
            stacks = [padded(g, (height, g.shape[1], *tail), fill) for g in stacks]
            return padded(jnp.concatenate(stacks, axis=1), (terms, *tail))

        def row(block: int, parts: Sequence[Any], dtype: Any) -> Array:
            terms = [shape[-1] for shape in pieces.shapes]
            spare = np.zeros(self.shapes[block][1] - sum(of(block, terms)), dtype)
            rows = (
                np.full(k, p) if type(p) is bool else p for p, k in zip(parts, terms, strict=True)
            )
            rows = [*of(block, list(rows)), spare]
            return (np if dtype is bool else jnp).concatenate(rows)  # pyright: ignore

        return Table(
            x=padded(x, (room,)),
            arguments=tuple(maxima(block, arguments, (), -np.inf) for block in (0, 1)),
            jacobians=tuple(maxima(block, slopes, (room,), 0) for block in (0, 1)),
            slope=padded(slope, (room,)),
            weights=tuple(row(block, weights, x.dtype) for block in (0, 1)),
            affine=tuple(row(block, pieces.affine, bool) for block in (0, 1)),
            separate=tuple(row(block, pieces.separate, bool) for block in (0, 1)),
        )

    def pieces(self, table: Table) -> Pieces:
        """Pieces that are right to first order at the point of `table`."""

        def arguments(x: Vector) -> Blocks:
            pairs = zip(table.arguments, table.jacobians, strict=True)
            return tuple(g + jacobian @ (x - table.x) for g, jacobian in pairs)

        def outer(x: Vector, values: tuple[PerTerm, ...]) -> Scalar:
            return sum(map(jnp.vdot, table.weights, values), table.slope @ x)

        return Pieces(
            atoms=(Maximum(), Maximum()),
            arguments=arguments,
            outer=outer,
            shapes=self.shapes,
            complete=self.complete,
            declared=self.declared,
            guarded=False,
            jacobians=tuple(lambda _, j=j: j for j in table.jacobians),
            affine=table.affine,
            separate=table.separate,
            band=Band(order=None, offsets=(0,), members=(None, None)),
        )
