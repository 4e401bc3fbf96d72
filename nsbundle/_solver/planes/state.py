"""What the model of planes carries from one evaluation to the next."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..._runtime.arrays import Flag, Scalar, Vector, norm, replace, scalar
from ..oracle import Box, Question, Sample, Structure, off_guards
from ..parameters import Parameters
from ..state import Findings, Phase, State
from ..status import Status
from .curvature.given import GivenCurvature
from .curvature.interface import CurvatureState
from .models.merit import Memory
from .proximity import Proximity
from .scaling.basis import Basis
from .scaling.scales import Scales, Tolerances
from .scaling.slopes import Slopes
from .scaling.survey import Review
from .stopping.check import Check
from .stopping.noise import Noise
from .stopping.probe import Probes
from .tangent.program import Trial


class PlaneState(State):
    """The bundle, Q and τ, and the geometry that the slopes seen so far have shown."""

    slopes: Slopes
    review: Review
    basis: Basis  # Every vector below is in this.
    z: Vector  # The centre.
    point: Vector  # The request.
    probes: Probes
    trial: Trial
    slope: Vector  # The objective's subgradient at the centre.
    pole_slope: Scalar  # Positive if f has been seen to plunge towards the centre.
    memory: Memory
    curvature: CurvatureState
    proximity: Proximity
    scales: Scales
    noise: Noise
    tolerances: Tolerances
    check: Check
    fresh: Flag  # No trial has been made yet.

    @classmethod
    def initial(
        cls, parameters: Parameters, structure: Structure, box: Box | None, x: Vector, like: Sample
    ) -> "PlaneState":
        """The state that asks for the start to be evaluated. `like` is a sample of zeros."""
        common = State.common(box, x, like)
        x, zero, one = common["request"], scalar(0, x), scalar(1, x)
        basis = Basis.identity(box, x, like.expansion)
        return cls(
            **common,
            slopes=Slopes.none(x, basis.is_full),
            review=Review.first(x, parameters.variables, basis.is_full),
            basis=basis,
            z=x,
            point=x,
            probes=Probes.none(),
            trial=Trial.none(x),
            slope=jnp.zeros_like(x),
            pole_slope=zero,
            memory=Memory.empty(parameters, x, like),
            curvature=with_own_curvature(parameters, structure, x).curvature.init(x),
            proximity=Proximity.at_start(parameters, one),
            scales=Scales.at_start(x, zero, one, zero, highest=scalar(-jnp.inf, x)),
            noise=Noise.none(zero),
            tolerances=Tolerances.none(x),
            check=Check.idle(zero),
            fresh=jnp.array(True),
        )

    @property
    def findings(self) -> Findings:
        penalty = self.memory.penalty
        multipliers = self.z[:0] if penalty is None else penalty.multipliers
        return Findings(
            tau=self.proximity.tau,
            promise=self.trial.promise,
            subgradient=self.basis.outer_slopes(self.trial.aggregate.slope),
            multipliers=multipliers,
            forces=self.basis.outer_slopes(self.memory.forces),
            strains=multipliers if penalty is None else abs(multipliers) * penalty.sizes,
        )

    @property
    def merit(self) -> Scalar:
        """The value at the centre of the function that serious steps lower."""
        penalty = self.memory.penalty
        return self.centre.value if penalty is None else self.centre.value + penalty.term

    @property
    def pull(self) -> Scalar:
        """The slope that the penalty adds to the merit's at the centre."""
        if (penalty := self.memory.penalty) is None:
            return scalar(0, self.point)
        return jnp.where(self.centre.feasible, 0, penalty.weight)

    def reject_above(self, parameters: Parameters) -> Scalar:
        """The merit above which `point` is rejected, by step 5."""
        level = self.merit - parameters.accept_ratio * jnp.maximum(self.trial.predicted, 0)
        return jnp.where(self.is_in(Phase.trial), level, jnp.inf)

    def question(self, parameters: Parameters) -> Question:
        x, penalty = self.request, self.memory.penalty
        weights = x[:0] if penalty is None else penalty.weight / penalty.scales
        size = (
            jnp.nan_to_num(jnp.abs(self.centre.value)) + self.scales.first_slope * self.scales.unit
        )
        return Question(
            x, off_guards(x, self.box), self.reject_above(parameters), weights, size, ()
        )

    @property
    def may_pause(self) -> Flag:
        return ~self.check.active & ~self.is_in(Phase.survey)

    def resumed(
        self,
        parameters: Parameters,
        new: "PlaneState",
        same: Flag,
        sample: Callable[["PlaneState"], Sample],
    ) -> "PlaneState":
        # Planes of another function could certify a false stop, so the centre is evaluated again.
        same &= ~self.is_in(Phase.start)
        again = sample(
            replace(self.entering(Phase.start), request=jnp.where(same, self.centre.x, new.request))
        )
        same &= jnp.abs(again.value - self.centre.value) <= self.tolerances.noise
        # A slope that came from a probe need not agree, nor need noisy ones.
        allowed = 1e-3 * norm(self.slope) + 2 * parameters.subgradient_error
        same &= (
            norm(self.basis.inner_slopes(again.slope) - self.slope) <= allowed
        ) | self.probes.gave_slope
        if (penalty := self.memory.penalty) is not None and again.constraints is not None:
            gaps = jnp.abs(again.constraints.values - penalty.centre.values) / penalty.scales
            same &= jnp.all(penalty.weight * gaps <= self.tolerances.noise)
        kept = replace(
            self, memory=replace(self.memory, objective=self.memory.objective.renewed(again))
        )
        stats = replace(self.stats, evaluations=self.stats.evaluations + 1)
        return replace(lax.cond(same, lambda: kept, lambda: new), stats=stats)

    def asking(self, point: Vector, phase: Phase, condition: Flag) -> "PlaneState":
        """The state that asks for `point` in this `phase` instead, if `condition` holds."""
        return replace(
            self.entering(phase, condition),
            point=jnp.where(condition, point, self.point),
            request=jnp.where(condition, self.basis.outer(point), self.request),
            review=self.review.called_off(condition),
            probes=self.probes.called_off(condition),
        )

    def restarted(self, condition: Flag, point: Vector) -> "PlaneState":
        """The state that asks for `point` as its new centre, if `condition` holds."""
        return replace(
            self.asking(point, Phase.start, condition),
            check=self.check.ended(condition),
            status=jnp.where(condition, Status.running.value, self.status),
        )


def with_own_curvature(parameters: Parameters, structure: Structure, x: Vector) -> Parameters:
    """With the user's Q, if there is one, as the choice of curvature."""
    if structure.curvature is None:
        return parameters
    shape = jax.eval_shape(structure.curvature, x).shape
    return replace(parameters, curvature=GivenCurvature(structure.curvature, shape))
