"""Which of the user's constraints a block of atoms stands for: the *owners* of its terms.

Each term of such a block is 0 while its constraint holds, and rises with the violation:

    Interval(0)            a smooth inequality, or one side of an equality
    Maximum                an inequality that is a maximum, with a first piece of 0 added
    MaximumOfNorms         the same, for norms
    PositiveEigenvalues    a bound on the eigenvalues of a matrix
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.cache import ComparedByValue
from .interface import Atom, Block, PerTerm, across, per_term
from .polyhedral import Interval
from .spectral import PositiveEigenvalues, descending_eigenvalues

PerMember = Float[Array, "members terms"]


@dataclasses.dataclass(frozen=True, eq=False)
class Owners(ComparedByValue):
    """The constraints of one block.

    Attributes:
        numbers: The indices of each term's constraints, called its *members*. A term has several
            only if they bound the eigenvalues of one matrix. The first then implies the others.
        signs: -1 for the term that is the lower side of an equality, and otherwise 1.
        ranks: Which eigenvalue each member is, from 0 for the largest.
    """

    atom: Atom
    numbers: Int[np.ndarray, "members terms"]
    signs: Int[np.ndarray, " terms"]
    ranks: tuple[int, ...] = (0,)

    @property
    def _has_floor(self) -> bool:
        return not isinstance(self.atom, Interval | PositiveEigenvalues)

    def rising(self, like: Block) -> Float[np.ndarray, "*entries 1"]:
        """The change of the arguments that raises each constraint by 1."""
        change = np.ones((*like.shape[:-1], 1), like.dtype)
        if isinstance(self.atom, PositiveEigenvalues):
            return change * np.eye(like.shape[1], dtype=like.dtype)[None, :, :, None]
        if self._has_floor:
            change[0] = change[:, 1:] = 0
        return change

    def values(self, g: Block) -> PerMember:
        """The values of the constraints at the arguments `g`, times their `signs`."""
        if isinstance(self.atom, PositiveEigenvalues):
            return descending_eigenvalues(g)[np.array(self.ranks, np.int32)]
        return (self.atom.value(g[1:]) if self._has_floor else g)[None]

    def shares(self, multipliers: Block) -> PerMember:
        """Each constraint's Lagrange multiplier divided by its penalty weight."""
        if len(self.ranks) == 1:
            whole = per_term(jnp.sum, multipliers * self.rising(multipliers))
            return (whole * self.signs.astype(whole.dtype))[None]
        # Each member sums the multiplier's eigenvalues from its own rank up to the next member's.
        values = jnp.maximum(descending_eigenvalues(multipliers), 0)
        return jnp.stack([part.sum(axis=0) for part in jnp.split(values, self.ranks[1:])])

    def rescaled(self, multipliers: Block, factors: PerTerm) -> Block:
        """The `multipliers`, changed so that their `shares` are multiplied by `factors`."""
        idle = np.zeros((*multipliers.shape[:-1], 1), multipliers.dtype)
        idle.flat[0] = self._has_floor
        return across(factors, multipliers) * (multipliers - idle) + idle
