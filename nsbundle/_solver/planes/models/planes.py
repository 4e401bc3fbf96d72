"""The paper's model: the maximum of cutting planes, from values and subgradients alone."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from ...._runtime.arrays import Flag, Scalar, Vector
from ...._runtime.reductions import dot, total
from ...oracle import Sample
from ...parameters import Parameters
from ..tangent.conjugate import PerPlane
from ..tangent.cuts import Cuts
from ..tangent.explicit import solve_explicit
from ..tangent.program import Aggregate, Multipliers, Program, Trial
from .bundle import Bundle
from .interface import AbstractLocalModel, AbstractModel, CheckPlan, Event, Rows, Setting, View


@dataclasses.dataclass(frozen=True)
class LocalPlanes(AbstractLocalModel):
    """The downshifted planes at one centre."""

    cuts: Cuts

    def decrease(self, step: Vector) -> Scalar:
        return self.cuts.decrease(step)

    def solve(
        self, program: Program, violation: Cuts | None, forces: Vector
    ) -> tuple[Vector, Multipliers, Scalar]:
        models = (self.cuts,) if violation is None else (self.cuts, violation)
        step, weights, forces = solve_explicit(
            models, program.matrix, program.tau, program.box, forces
        )
        whole = self.cuts.aggregate(weights[0])
        if violation is not None:
            whole = whole.plus(violation.aggregate(weights[1]))
        if program.box is not None:
            whole = whole.with_bounds(program.box, forces)
        multipliers = Multipliers(
            objective=weights[0],
            violation=None if violation is None else weights[1],
            forces=forces,
        )
        return step, multipliers, whole.error - dot(whole.slope, step)

    def aggregate(self, weights: PerPlane) -> Aggregate:
        return self.cuts.aggregate(weights)


class PlaneModel(AbstractModel):
    """A bundle of tangents to f."""

    bundle: Bundle

    @classmethod
    def empty(cls, parameters: Parameters, like: Sample) -> "PlaneModel":
        """The state before any evaluation."""
        intake, n = like.objective.slopes.shape
        return cls(Bundle.empty(like.objective, parameters.cuts(n, intake), intake))

    @property
    def weights(self) -> PerPlane:
        return self.bundle.weights

    def with_weights(self, weights: PerPlane) -> "PlaneModel":
        return PlaneModel(dataclasses.replace(self.bundle, weights=weights))

    def absorb(self, setting: Setting, sample: Sample, event: Event) -> "PlaneModel":
        return PlaneModel(self.bundle.absorb(sample.objective, event))

    def forget(self, condition: Flag) -> "PlaneModel":
        return PlaneModel(self.bundle.forget(condition))

    def at(self, setting: Setting, x: Vector, view: View) -> tuple["PlaneModel", LocalPlanes]:
        bundle, cuts = self.bundle.cuts(x, view)
        return PlaneModel(bundle), LocalPlanes(cuts)

    def gradient_change(
        self, setting: Setting, sample: Sample, slope: Vector, trial: Trial
    ) -> Vector:
        return sample.slope - slope

    def slopes_after(self, setting: Setting, x: Vector, steps: Rows) -> Rows:
        tangents = self.bundle.tangents
        return jnp.where(tangents.used[:, None], tangents.slopes, 0)

    def check_plan(self) -> CheckPlan:
        # A check must have time to fill the bundle with local planes several times over.
        return CheckPlan(probes=1, steps=100 + 8 * len(self.weights))

    @property
    def active_planes(self) -> Array:
        return total(self.weights > 0)

    @property
    def cutting_planes(self) -> Bundle:
        return self.bundle
