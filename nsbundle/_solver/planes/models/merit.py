"""The merit function's model, f plus μ times the violation, and step 4 on it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ...._runtime.arrays import Flag, Scalar, Vector, count, norm, ratio, replace, scalar
from ...._runtime.reductions import dot, every
from ...oracle import Sample
from ...parameters import Parameters
from ..tangent.cuts import Cuts
from ..tangent.program import Program, Trial
from .interface import AbstractLocalModel, AbstractModel, Setting, View
from .mixed import MixedModel
from .penalty import Penalty
from .planes import PlaneModel

STEERING_ROUNDS = 4
"""How often μ may rise, and the tangent program be solved again, before a trial is made."""


class Memory(eqx.Module):
    """What the working model is built from, with the multipliers for a warm start."""

    objective: AbstractModel
    penalty: Penalty | None
    forces: Vector  # Multipliers of the bounds, positive on upper ones.

    @classmethod
    def empty(cls, parameters: Parameters, x: Vector, like: Sample) -> "Memory":
        """The state before any evaluation."""
        objective = (PlaneModel if like.expansion is None else MixedModel).empty(parameters, like)
        penalty = like.constraints and Penalty.empty(parameters, like.constraints)
        return cls(objective=objective, penalty=penalty, forces=jnp.zeros_like(x))

    def at(self, setting: Setting, x: Vector, view: View) -> "WorkingModel":
        """The working model at the centre `x`."""
        kept, objective = self.objective.at(setting, x, view)
        penalty, violation = self.penalty, None
        if penalty is not None:
            penalty, violation = penalty.at(x, view)
        return WorkingModel(replace(self, objective=kept, penalty=penalty), objective, violation)


@dataclasses.dataclass(frozen=True)
class WorkingModel:
    """φ at one centre: a model of the objective, and one of the violation."""

    memory: Memory
    objective: AbstractLocalModel
    violation: Cuts | None  # Not yet multiplied by μ.

    def _penalty_decrease(self, penalty: Penalty | None, step: Vector) -> Scalar:
        if penalty is None or self.violation is None:
            return scalar(0, step)
        return penalty.weight * self.violation.decrease(step)

    def _penalised(self, penalty: Penalty | None) -> Cuts | None:
        if penalty is None or self.violation is None:
            return None
        return self.violation.times(penalty.weight)

    def predicted_again(self, trial: Trial) -> Scalar:
        """f(x) - Φ at the full step of an earlier trial: the numerator of ρ̃ in (26.10)."""
        decrease = self.objective.decrease(trial.full_step)
        decrease += self._penalty_decrease(self.memory.penalty, trial.full_step)
        return decrease - trial.full_quadratic

    def _solve(self, memory: Memory, program: Program) -> tuple[Memory, Vector, Scalar]:
        penalty = memory.penalty
        step, found, promise = self.objective.solve(
            program, self._penalised(penalty), memory.forces
        )
        if penalty is not None:
            penalty = penalty.with_weights(found.violation)
        objective = memory.objective.with_weights(found.objective)
        forces = jnp.nan_to_num(found.forces)  # Or one failed program would spoil all that follow.
        return Memory(objective=objective, penalty=penalty, forces=forces), step, promise

    def _steer(self, program: Program, allowed: Flag) -> tuple[Memory, Vector, Scalar]:
        """Solve, raising μ for as long as the step does too little for feasibility."""
        if self.memory.penalty is None:
            return self._solve(self.memory, program)

        def attempt(carry: tuple) -> tuple:
            (memory, *_), rounds, _ = carry
            memory = replace(memory, penalty=memory.penalty.raised(rounds > 0))
            memory, step, promise = self._solve(memory, program)
            assert memory.penalty is not None
            gain = self._penalty_decrease(memory.penalty, step)
            decrease = gain + self.objective.decrease(step)
            again = memory.penalty.needs_raising(gain, decrease, 16 * program.negligible)
            again &= allowed & (rounds < STEERING_ROUNDS)
            return (memory, step, promise), rounds + 1, again

        unsolved = self.memory, jnp.zeros_like(self.memory.forces), program.tau
        first = unsolved, count(), jnp.array(True)
        return lax.while_loop(lambda carry: carry[2], attempt, first)[0]

    def trial(self, program: Program, reach: Scalar, checking: Flag) -> tuple[Memory, Trial]:
        """Solve the tangent program, and cut its step to the length `reach`."""
        memory, full, promise = self._steer(program, ~checking)
        penalty, tau = memory.penalty, program.tau
        aggregate = own = self.objective.aggregate(memory.objective.weights)
        if penalty is not None and (violation := self._penalised(penalty)) is not None:
            aggregate = own.plus(violation.aggregate(penalty.bundle.weights))
        if (box := program.box) is not None:
            # With Q = 0 the best multipliers of the bounds have a closed form.
            free = -aggregate.slope / tau
            best = tau * (free - box.clip(free))
            aggregate = aggregate.with_bounds(box, jnp.where(checking, best, memory.forces))

        sound = every(jnp.isfinite(full))
        full = jnp.where(sound, full, 0)
        share = jnp.minimum(ratio(reach, norm(full), 1), 1)
        quadratic = dot(full, program.matrix.times(full)) / 2
        decrease = self.objective.decrease(full) + self._penalty_decrease(penalty, full)
        shortened = self.objective.decrease(share * full)
        shortened += self._penalty_decrease(penalty, share * full)
        return memory, Trial(
            full_step=full,
            step=share * full,
            predicted=shortened - share**2 * quadratic,
            full_predicted=decrease - quadratic,
            full_quadratic=quadratic,
            promise=jnp.where(sound, jnp.maximum(promise, decrease), jnp.inf),
            aggregate=aggregate,
            objective_slope=own.slope,
            resolved=sound & (decrease >= promise / 8),
        )
