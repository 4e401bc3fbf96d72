"""Squares, which have no kink, but whose curvature is best kept as a Jacobian."""

import dataclasses

from .interface import Atom, Block, Face, PerTerm


@dataclasses.dataclass(frozen=True)
class Square(Atom):
    """g², as in a sum of squares, whose Hessian would square the condition number of g's Jacobian.

    Blocks are `[terms]`. The tangent program takes them into Q, so they are never projected.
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
