"""The model of atoms at one centre, as the tangent program and the stopping test use it."""

import dataclasses

import jax.numpy as jnp

from ..._atoms.interface import Blocks
from ..._runtime.arrays import Scalar, Vector
from ..tangent.implicit import solve_implicit
from ..tangent.program import Aggregate, Multipliers, Program, Trial
from ..tangent.terms import Terms
from .correction import Correction
from .interface import AbstractLocalModel
from .violation import Violation


@dataclasses.dataclass(frozen=True)
class LocalPieces(AbstractLocalModel):
    """The atoms, with arguments linearised at the distance `offset` from the centre."""

    terms: Terms
    offset: Scalar
    correction: Correction | None = None

    @property
    def _posed(self) -> Terms:
        return self.terms if self.correction is None else self.correction.terms

    def decrease(self, step: Vector) -> Scalar:
        return self._posed.decrease_at(step, self.terms.apply(step))

    def decrease_again(self, trial: Trial) -> Scalar:
        if self.correction is None:
            return trial.full_objective
        return trial.full_objective - self.correction.rise

    def solve(
        self, program: Program, violation: Violation | None, forces: Vector
    ) -> tuple[Vector, Multipliers, Scalar]:
        terms = self._posed if violation is None else violation.added_to(self._posed)
        step, blocks, forces, bound = solve_implicit(terms, program, forces)
        multipliers = Multipliers(
            objective=blocks[: len(self.terms.groups)],
            violation=None if violation is None else violation.multipliers(blocks[-1]),
            forces=forces,
        )
        # A corrected model may gain little where the true one does not, so it shows no stop.
        least = 0 if self.correction is None else self.correction.rise
        return step, multipliers, jnp.maximum(2 * bound, least)

    def aggregate(self, weights: Blocks) -> Aggregate:
        slope = self.terms.slope + self.terms.combined(weights)
        error = jnp.maximum(self.terms.error(weights), 0)
        return Aggregate(slope=slope, error=error, misfit=error, radius=self.offset)
