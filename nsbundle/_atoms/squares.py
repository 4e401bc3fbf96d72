"""Squares as atoms. They have no kink, but their curvature is best kept as a Jacobian."""

import dataclasses

from .interface import Atom, Block, Face, PerTerm


@dataclasses.dataclass(frozen=True)
class Square(Atom):
    """g², for a sum of squares. Its Hessian would square the condition number of g's Jacobian.

    Blocks are `[terms]`. The tangent program takes squares into Q, so they are never projected.
    """

    @property
    def name(self) -> str:
        return "square/squares"

    def value(self, g: Block) -> PerTerm:
        return g * g

    def project(self, z: Block) -> tuple[Block, Face]:
        raise TypeError("The multipliers of a square lie in no set to project on.")

    def active(self, g: Block) -> Block:
        return 2 * g
