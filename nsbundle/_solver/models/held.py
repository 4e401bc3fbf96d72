"""What is kept of a constraint that is a sum of many atoms, such as a bound on a 1-norm."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._runtime.arrays import Scalar, Vector, norm, replace, scalar
from ..oracle import Structure
from .pieces import PieceModel, known_pieces
from .violation import HeldConstraint


def _as_objective(structure: Structure) -> Structure:
    assert structure.held is not None
    return Structure(box=structure.box, pieces=structure.held[1])


class HeldModel(eqx.Module):
    """The constraint's own model, and its share of the violation's multipliers."""

    model: PieceModel
    share: Scalar
    index: int = eqx.field(static=True)

    @classmethod
    def empty(cls, structure: Structure, x: Vector) -> "HeldModel | None":
        """The state before any evaluation, if there is such a constraint."""
        if structure.held is None:
            return None
        model = PieceModel.empty(_as_objective(structure), x)
        return cls(model=model, share=scalar(0, x), index=structure.held[0])

    def at(self, structure: Structure, x: Vector, factor: Scalar, gap: Scalar) -> HeldConstraint:
        """Its model at the centre `x`, times `factor` and `gap` below the violation."""
        structure = _as_objective(structure)
        terms, slope = self.model.terms(structure, x)
        return HeldConstraint(
            terms=replace(terms, slope=terms.slope + slope),
            factor=factor,
            gap=gap,
            share=self.share,
            offset=norm(self.model.anchor - x),
            separate=known_pieces(structure).separate,
        )

    def gradient_change(self, structure: Structure, point: Vector) -> Vector:
        """The change in its gradient with the last multipliers, from the centre to `point`."""
        before, after = (
            jnp.add(*self.model.lagrangian_slopes(_as_objective(structure), x))
            for x in (self.model.anchor, point)
        )
        return after - before

    def zeros(self, structure: Structure, x: Vector) -> Bool[Array, " n"] | None:
        """The variables that its kinks hold at zero."""
        return self.model.zeros(_as_objective(structure), x)
