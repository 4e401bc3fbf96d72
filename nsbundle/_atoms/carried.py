"""What a loop carries from step to step, as an atom with no kink."""

import dataclasses

import jax.numpy as jnp

from .interface import Atom, Block, Face, PerTerm


@dataclasses.dataclass(frozen=True)
class Carried(Atom):
    """The identity, g ↦ g. Blocks are `[terms]`.

    In a recursion each argument depends on all earlier variables, so Newton's equation is dense.
    With the carried states as further unknowns it is banded, as in multiple shooting.
    """

    @property
    def name(self) -> str:
        return "state/states"

    def value(self, g: Block) -> PerTerm:
        return g

    def centred(self, g: Block) -> Block:
        return jnp.zeros_like(g)

    def project(self, z: Block) -> tuple[Block, Face]:
        return jnp.ones_like(z), Face(lambda v, _: jnp.zeros_like(v), jnp.zeros_like(z))

    def rounded(self, z: Block) -> tuple[PerTerm, Block, Face]:
        return z, *self.project(z)
