"""Step 4: the working model of the merit function, and the tangent program (26.7) on it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .arrays import Flag, Scalar, Vector, count, epsilon, norm, ratio, replace, scalar
from .bundle import Bundle, Model, View
from .explicit import solve_explicit
from .implicit import solve_implicit
from .linearisation import Linearisation, Terms
from .matrices import Matrix
from .oracle import Box, Structure
from .penalty import Penalty
from .reductions import dot, every, largest, total

STEERING_ROUNDS = 4
"""How often μ may rise, and the tangent program be solved again, before a trial is made."""


class Memory(eqx.Module):
    """What the working model is built from, with the multipliers for a warm start."""

    objective: Bundle | Linearisation
    penalty: Penalty | None
    forces: Vector  # Multipliers of the bounds, positive on upper ones.


class Aggregate(eqx.Module):
    """The aggregate plane of 26.3.3, computed from the multipliers alone.

    It is a convex combination of tangents however well the tangent program was solved.
    """

    slope: Vector
    error: Scalar  # In the model: downshifted, or reduced by the slack.
    misfit: Scalar  # Of the tangents themselves.
    radius: Scalar

    def plus(self, other: "Aggregate") -> "Aggregate":
        """The aggregate of a sum."""
        return Aggregate(
            self.slope + other.slope,
            self.error + other.error,
            self.misfit + other.misfit,
            jnp.maximum(self.radius, other.radius),
        )


class Trial(eqx.Module):
    """The solution of a tangent program."""

    full_step: Vector
    step: Vector  # Cut to the length allowed.
    predicted: Scalar  # f(x) - Φ(x + step)
    full_predicted: Scalar  # The same for the full step...
    full_quadratic: Scalar  # ...what Q adds to the model there...
    full_objective: Scalar  # ...and the decrease of the objective's own first-order model.
    promise: Scalar  # The most that the first-order model can have fallen, by duality.
    aggregate: Aggregate
    objective_slope: Vector  # The objective's part of the aggregate.
    resolved: Flag  # Whether the program was solved to any accuracy.
    roomy: Flag  # Whether it would be with a smaller τ.


def _aggregate(model: Model) -> Aggregate:
    active = model.weights > 0
    return Aggregate(
        model.weights @ model.slopes,
        total(jnp.where(active, model.weights * model.errors, 0)),
        total(jnp.where(active, model.weights * model.misfits, 0)),
        largest(jnp.where(active, model.distances, 0)),
    )


def _with_bounds(aggregate: Aggregate, box: Box, forces: Vector) -> Aggregate:
    room = jnp.where(forces > 0, box.upper, box.lower)
    slack = total(jnp.where(forces == 0, 0, forces * room))
    return aggregate.plus(Aggregate(forces, slack, slack, scalar(0, forces)))


@dataclasses.dataclass(frozen=True)
class WorkingModel:
    """φ at one centre: a model of the objective, one of the violation, and bounds on the step."""

    memory: Memory
    objective: Model | Terms
    violation: Model | None  # Not yet multiplied by μ.
    box: Box | None
    offset: Scalar  # From the centre to where the pieces were linearised.

    @classmethod
    def build(cls, structure: Structure, memory: Memory, x: Vector, view: View) -> "WorkingModel":
        """The model at the centre `x`."""
        kept, penalty, violation, offset = memory.objective, memory.penalty, None, scalar(0, x)
        if isinstance(kept, Bundle):
            kept, objective = kept.model(x, view)
        else:
            assert structure.pieces is not None
            objective, offset = kept.terms(structure.pieces, x), norm(kept.anchor - x)
        if penalty is not None:
            bundle, violation = penalty.bundle.model(
                x, view.of_violation(penalty.weight), penalty.gaps
            )
            penalty = replace(penalty, bundle=bundle)
        box = None if structure.box is None else structure.box.around(x)
        return cls(Memory(kept, penalty, memory.forces), objective, violation, box, offset)

    def _objective_decrease(self, step: Vector) -> Scalar:
        if isinstance(self.objective, Model):
            return self.objective.decrease(step)
        return self.objective.decrease_at(self.objective.apply(step))

    def _penalty_decrease(self, penalty: Penalty | None, step: Vector) -> Scalar:
        if penalty is None or self.violation is None:
            return scalar(0, step)
        return penalty.weight * self.violation.decrease(step)

    def predicted_again(self, trial: Trial) -> Scalar:
        """f(x) - Φ at the full step of an earlier trial: the numerator of ρ̃ in (26.10)."""
        decrease = trial.full_objective
        if isinstance(self.objective, Model):
            decrease = self.objective.decrease(trial.full_step)
        decrease += self._penalty_decrease(self.memory.penalty, trial.full_step)
        return decrease - trial.full_quadratic

    def _solve(
        self, memory: Memory, matrix: Matrix, tau: Scalar, negligible: Scalar
    ) -> tuple[Memory, Vector, Scalar | None]:
        """The multipliers, the step, and a bound on its gain if it is only approximate."""
        penalty, bound, extra = memory.penalty, None, ()
        if penalty is not None and self.violation is not None:
            extra = (self.violation.times(penalty.weight),)
        if isinstance(self.objective, Model):
            models = (self.objective, *extra)
            step, weights, forces = solve_explicit(models, matrix, tau, self.box, memory.forces)
            own, last = weights[0], weights[-1]
        else:
            terms = self.objective.plus(*extra) if extra else self.objective
            step, weights, forces, bound = solve_implicit(
                terms, matrix, tau, self.box, memory.forces, negligible
            )
            own, last = weights[: len(self.objective.errors)], weights[-1][0]
        if penalty is not None:
            penalty = replace(penalty, bundle=replace(penalty.bundle, weights=last))
        return Memory(replace(memory.objective, weights=own), penalty, forces), step, bound

    def _steer(
        self, matrix: Matrix, tau: Scalar, negligible: Scalar, allowed: Flag
    ) -> tuple[Memory, Vector, Scalar | None]:
        """Solve, raising μ for as long as the step does too little for feasibility."""
        if self.memory.penalty is None:
            return self._solve(self.memory, matrix, tau, negligible)

        def attempt(carry: tuple) -> tuple:
            (memory, *_), rounds, _ = carry
            memory = replace(memory, penalty=memory.penalty.raised(rounds > 0))
            memory, step, bound = self._solve(memory, matrix, tau, negligible)
            assert memory.penalty is not None
            gain = self._penalty_decrease(memory.penalty, step)
            decrease = gain + self._objective_decrease(step)
            zero_weight = memory.penalty.bundle.weights[0]
            again = memory.penalty.needs_raising(zero_weight, gain, decrease, 16 * negligible)
            return (memory, step, bound), rounds + 1, again & allowed & (rounds < STEERING_ROUNDS)

        bound = None if isinstance(self.objective, Model) else tau
        first = ((self.memory, jnp.zeros_like(self.memory.forces), bound), count(), jnp.array(True))
        return lax.while_loop(lambda carry: carry[2], attempt, first)[0]

    def trial(
        self, matrix: Matrix, tau: Scalar, reach: Scalar, negligible: Scalar, checking: Flag
    ) -> tuple[Memory, Trial]:
        """Solve the tangent program, and cut its step to the length `reach`."""
        memory, full, bound = self._steer(matrix, tau, negligible, ~checking)
        penalty, weights = memory.penalty, memory.objective.weights
        if isinstance(self.objective, Model):
            model = replace(self.objective, weights=weights)
            own = _aggregate(model)
            steepness = dot(model.weights, total(self.objective.slopes**2))
        else:
            error = self.objective.error(tuple(weights))
            own = Aggregate(self.objective.transpose(tuple(weights)), error, error, self.offset)
            steepness = scalar(0, tau)
        aggregate = own
        if penalty is not None and self.violation is not None:
            violation = replace(self.violation, weights=penalty.bundle.weights)
            aggregate = own.plus(_aggregate(violation.times(penalty.weight)))
        if self.box is not None:
            # With Q = 0 the best multipliers of the bounds have a closed form.
            free = -aggregate.slope / tau
            best = tau * (free - self.box.clip(free))
            aggregate = _with_bounds(aggregate, self.box, jnp.where(checking, best, memory.forces))

        sound = every(jnp.isfinite(full))
        full = jnp.where(sound, full, 0)
        share = jnp.minimum(ratio(reach, norm(full), 1), 1)
        quadratic = dot(full, matrix.times(full)) / 2
        objective = self._objective_decrease(full)
        decrease = objective + self._penalty_decrease(penalty, full)
        shortened = self._objective_decrease(share * full)
        shortened += self._penalty_decrease(penalty, share * full)
        promise = aggregate.error - dot(aggregate.slope, full) if bound is None else 2 * bound
        return memory, Trial(
            full_step=full,
            step=share * full,
            predicted=shortened - share**2 * quadratic,
            full_predicted=decrease - quadratic,
            full_quadratic=quadratic,
            full_objective=objective,
            promise=jnp.where(sound, jnp.maximum(promise, decrease), jnp.inf),
            aggregate=aggregate,
            objective_slope=own.slope,
            resolved=sound & (decrease >= promise / 8),
            roomy=matrix.on | (tau * promise > 1e3 * epsilon(tau) * steepness),
        )
