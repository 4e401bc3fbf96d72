"""Small problems padded to a few sizes, so that one compiled solver serves many of them.

The objective's atoms all become maxima, in one block of narrow ones and one of wide ones.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._runtime.arrays import padded, replace
from .expansion import Expansion, Matrices
from .interface import Block, Blocks
from .pieces import Pieces
from .polyhedral import FEW_PIECES, Interval, Maximum

ROOMS = (16, 64)
"""The numbers of variables that are padded to."""

SIZES = (
    ((FEW_PIECES, 128), (128, 1)),
    ((FEW_PIECES, 512), (512, 1)),
    ((FEW_PIECES, 128), (32, 16)),
)
"""The choices for the shapes `[pieces, terms]` of the narrow block and the wide block."""


def room_for(n: int) -> int | None:
    """The number of variables that `n` are padded to, if they are few enough."""
    return next((room for room in ROOMS if n <= room), None)


@dataclasses.dataclass(frozen=True)
class Padding:
    """Where the kinks of some `Pieces` lie in the two padded blocks.

    Attributes:
        kinks: For each original block: its atom, its number of pieces, and its number of terms.
    """

    room: int
    shapes: tuple[tuple[int, int], ...]
    kinks: tuple[tuple[Any, int, int], ...]

    @classmethod
    def of(cls, pieces: Pieces, room: int) -> "Padding | None":
        """The smallest padding that has room for `pieces`, or None."""
        pairs = list(zip(pieces.atoms, pieces.shapes, strict=True))[: pieces.kink_blocks]
        if pieces.nest or not all(type(atom) in (Interval, Maximum) for atom, _ in pairs):
            return None
        kinks = tuple((a, 2 if isinstance(a, Interval) else s[0], s[-1]) for a, s in pairs)
        narrow = sum(terms for _, height, terms in kinks if height <= FEW_PIECES)
        wide = sum(terms for *_, terms in kinks) - narrow
        height = max((height for _, height, _ in kinks), default=0)
        for shapes in SIZES:
            if narrow <= shapes[0][1] and height <= shapes[1][0] and wide <= shapes[1][1]:
                return cls(room, shapes, kinks)
        return None

    def _members(self, block: int) -> list[int]:
        return [i for i, (_, height, _) in enumerate(self.kinks) if (height > FEW_PIECES) == block]

    def unpadded(self, multipliers: Blocks) -> Blocks:
        """The multipliers of the pieces' own blocks, from those of the padded ones."""
        found = {}
        for block in (0, 1):
            start = 0
            for i in self._members(block):
                atom, height, terms = self.kinks[i]
                part, start = multipliers[block][:height, start : start + terms], start + terms
                found[i] = part[0] + atom.lower * part[1] if isinstance(atom, Interval) else part
        return *(found[i] for i in range(len(self.kinks))), *multipliers[2:]

    def _maxima(self, parts: Blocks, like: Block, fill: float) -> list[Block]:
        """The two blocks of arguments, or of their Jacobians, whose further axes are `like`'s."""
        blocks = []
        for block, (height, terms) in enumerate(self.shapes):
            stacks = []
            for i in self._members(block):
                atom, g = self.kinks[i][0], parts[i]
                g = jnp.stack([g, atom.lower * g]) if isinstance(atom, Interval) else g
                stacks.append(padded(g, (height, *g.shape[1:]), fill))
            spare = terms - sum(g.shape[1] for g in stacks)
            # A spare term has one piece, and no weight.
            first = (np.arange(height) == 0).reshape(-1, *[1] * (1 + like.ndim))
            filler = jnp.where(first, 0, jnp.full((), fill, like.dtype))
            stacks.append(jnp.broadcast_to(filler, (height, spare, *like.shape)))
            blocks.append(jnp.concatenate(stacks, axis=1))
        return blocks

    def _per_term(self, parts: tuple, dtype: Any) -> tuple:
        def row(block: int) -> Block:
            rows = [jnp.zeros(0, dtype), *(parts[i] for i in self._members(block))]
            return padded(jnp.concatenate(rows), self.shapes[block][1:])

        return row(0), row(1)

    def expansion(self, own: Expansion, twice: bool) -> Expansion:
        """The padded form of `own`, whose matrices must be formed. It has a Hessian if `twice`."""
        assert own.matrices is not None
        x, room, kinks = own.x, self.room, own.kinks
        jacobians, rows, hessian = own.matrices.jacobians, own.matrices.rows, own.matrices.hessian
        residuals = own.residuals
        if len(rows) > room:  # A rotation of the residuals changes no sum of their squares.
            triangle = jnp.linalg.qr(jnp.concatenate([rows, residuals[:, None]], axis=1), mode="r")
            rows, residuals = triangle[: len(x), :-1], triangle[: len(x), -1]
        if twice:
            hessian = jnp.zeros((room, room), x.dtype) if hessian is None else hessian
            rows, residuals = padded(rows, (room, room)), padded(residuals, (room,))
        jacobians = *self._maxima(jacobians, x, 0), *jacobians[kinks:]
        return replace(
            own,
            atoms=(Maximum(), Maximum(), *own.atoms[kinks:]),
            x=padded(x, (room,)),
            arguments=(*self._maxima(own.arguments, x[0], -np.inf), *own.arguments[kinks:]),
            weights=self._per_term(own.weights, x.dtype),
            slope=padded(own.slope, (room,)),
            residuals=residuals,
            is_quadratic=False,
            said_quadratic=own.is_exact,
            separate=self._per_term(own.separate, bool),
            matrices=Matrices(
                tuple(padded(jacobian, (room,)) for jacobian in jacobians),
                padded(rows, (room,)),
                None if hessian is None else padded(hessian, (room, room)),
            ),
        )
