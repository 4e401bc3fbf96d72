"""Atoms that are held, beside cutting planes for the kinks that cannot be.

The planes are tangents to the outer function, with the atoms' values kept at the centre's. Should
that model fail, it lets go of the atoms, and its planes are tangents to f itself.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._atoms.interface import Blocks, PerTerm
from ..._runtime.arrays import Flag, Scalar, Vector, norm, replace, select
from ..flatness import FlatSearch
from ..oracle import Planes, Sample, Structure
from ..parameters import Parameters
from ..tangent.conjugate import PerPlane
from ..tangent.program import Aggregate, Multipliers, Program, Trial
from .interface import AbstractLocalModel, AbstractModel, CheckPlan, Event, Rows, View
from .local_pieces import LocalPieces
from .pieces import PieceModel, known_pieces
from .planes import LocalPlanes, PlaneModel
from .violation import Violation

Weights = tuple[Blocks, PerPlane]


@dataclasses.dataclass(frozen=True)
class LocalMixture(AbstractLocalModel):
    """The sum of both models at one centre."""

    pieces: LocalPieces
    planes: LocalPlanes
    holding: Flag

    def decrease(self, step: Vector) -> Scalar:
        return jnp.where(self.holding, self.pieces.decrease(step), 0) + self.planes.decrease(step)

    def decrease_again(self, trial: Trial) -> Scalar:
        return self.decrease(trial.full_step)

    def solve(
        self, program: Program, violation: Violation | None, forces: Vector
    ) -> tuple[Vector, Multipliers, Scalar]:
        terms = self.pieces.terms

        def together() -> tuple[Vector, Multipliers, Scalar]:
            both = dataclasses.replace(self.pieces, terms=terms.plus(self.planes.cuts))
            step, found, promise = both.solve(program, violation, forces)
            weights = found.objective[:-1], found.objective[-1][:, 0]
            return step, replace(found, objective=weights), promise

        def planes_alone() -> tuple[Vector, Multipliers, Scalar]:
            step, found, promise = self.planes.solve(program, violation, forces)
            weights = tuple(group.start for group in terms.groups), found.objective
            return step, replace(found, objective=weights), promise

        return lax.cond(self.holding, together, planes_alone)

    def aggregate(self, weights: Weights) -> Aggregate:
        rest = self.planes.aggregate(weights[1])
        return select(self.holding, rest.plus(self.pieces.aggregate(weights[0])), rest)


class MixedModel(AbstractModel):
    """Both models, and the atoms' values at the centre."""

    pieces: PieceModel
    planes: PlaneModel
    values: tuple[PerTerm, ...]
    holding: Flag

    knows_kinks: ClassVar[bool] = False

    @classmethod
    def empty(
        cls, parameters: Parameters, structure: Structure, x: Vector, like: Sample
    ) -> "MixedModel":
        """The state before any evaluation."""
        return cls(
            pieces=PieceModel.empty(structure, x),
            planes=PlaneModel.empty(parameters, like),
            values=known_pieces(structure).blank_values(x),
            holding=jnp.array(True),
        )

    @property
    def weights(self) -> Weights:
        return self.pieces.weights, self.planes.weights

    def with_weights(self, weights: Weights) -> "MixedModel":
        pieces, planes = self.pieces.with_weights(weights[0]), self.planes.with_weights(weights[1])
        return replace(self, pieces=pieces, planes=planes)

    def absorb(self, structure: Structure, sample: Sample, event: Event) -> "MixedModel":
        known = known_pieces(structure)
        values = known.values(known.arguments(event.point))
        slope, weights = known.adjoints(event.point, values)
        parts = zip(weights, values, self.values, strict=True)
        rise = sum(jnp.sum(w * (new - old)) for w, new, old in parts)
        rise = jnp.where(event.moved & ~jnp.isfinite(rise), 0, rise)
        rest = Planes((sample.value - rise)[None], slope[None], sample.objective.labels)
        bundle = self.planes.bundle.absorb(select(self.holding, rest, sample.objective), event)
        bundle = replace(bundle, value=jnp.where(event.moved, sample.value, bundle.value))
        return replace(
            self,
            pieces=self.pieces.absorb(structure, sample, event),
            planes=PlaneModel(bundle),
            values=select(event.moved, values, self.values),
        )

    def forget(self, condition: Flag) -> "MixedModel":
        return replace(self, planes=self.planes.forget(condition))

    def simplified(self, condition: Flag) -> tuple["MixedModel", Flag]:
        changes = condition & self.holding
        return replace(self.forget(changes), holding=self.holding & ~changes), changes

    def at(self, structure: Structure, x: Vector, view: View) -> tuple["MixedModel", LocalMixture]:
        planes, local = self.planes.at(structure, x, view)
        pieces = LocalPieces(self.pieces.terms(structure, x)[0], norm(self.pieces.anchor - x))
        return replace(self, planes=planes), LocalMixture(pieces, local, self.holding)

    def gradient_change(
        self, structure: Structure, point: Vector, sample: Sample, slope: Vector, trial: Trial
    ) -> Vector:
        # The planes' part of the last aggregate gives way to the exactness plane.
        slopes = self.planes.bundle.tangents.slopes
        before = trial.objective_slope - self.planes.weights @ slopes + slopes[0]
        after = jnp.add(*self.pieces.lagrangian_slopes(structure, point))
        return jnp.where(self.holding, after - before, sample.slope - slope)

    def slopes_after(self, structure: Structure, x: Vector, steps: Rows) -> Rows:
        parts = (model.slopes_after(structure, x, steps) for model in (self.pieces, self.planes))
        return jnp.concatenate(list(parts))

    def searched(
        self, structure: Structure, x: Vector, search: FlatSearch, length: Scalar
    ) -> FlatSearch:
        return self.pieces.searched(structure, x, search, length)

    def check_plan(self, structure: Structure, constrained: bool) -> CheckPlan:
        return dataclasses.replace(self.planes.check_plan(structure, constrained), probes=2)

    def zeros(self, structure: Structure, x: Vector) -> Bool[Array, " n"] | None:
        zeros = self.pieces.zeros(structure, x)
        return None if zeros is None else zeros & self.holding

    @property
    def active_planes(self) -> Array:
        return self.planes.active_planes
