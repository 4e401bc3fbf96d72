"""The model of a sum of maxima: the sum of the maxima of the linearised pieces."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from ..._runtime.arrays import Flag, Scalar, Vector, count, norm, replace, scatter
from ..oracle import Blocks, Sample, Structure
from ..tangent.cuts import Cuts
from ..tangent.implicit import solve_implicit
from ..tangent.program import Aggregate, Multipliers, Program, Trial
from ..tangent.terms import Terms
from .interface import AbstractLocalModel, AbstractModel, Event, View


@dataclasses.dataclass(frozen=True)
class LocalPieces(AbstractLocalModel):
    """The pieces, linearised at the distance `offset` from the centre."""

    terms: Terms
    offset: Scalar

    def decrease(self, step: Vector) -> Scalar:
        return self.terms.decrease_at(self.terms.apply(step))

    def decrease_again(self, trial: Trial) -> Scalar:
        return trial.full_objective

    def solve(
        self, program: Program, violation: Cuts | None, forces: Vector
    ) -> tuple[Vector, Multipliers, Scalar]:
        terms = self.terms if violation is None else self.terms.plus(violation)
        step, weights, forces, bound = solve_implicit(
            terms, program.matrix, program.tau, program.box, forces, program.negligible
        )
        multipliers = Multipliers(
            objective=weights[: len(self.terms.errors)],
            violation=None if violation is None else weights[-1][0],
            forces=forces,
        )
        return step, multipliers, 2 * bound

    def aggregate(self, weights: Blocks) -> Aggregate:
        slope, error = self.terms.transpose(weights), self.terms.error(weights)
        return Aggregate(slope=slope, error=error, misfit=error, radius=self.offset)


class PieceModel(AbstractModel):
    """Where the pieces are linearised, and their last multipliers."""

    anchor: Vector  # The centre, or a probe next to it.
    multipliers: Blocks

    knows_kinks: ClassVar[bool] = True

    @classmethod
    def empty(cls, structure: Structure, x: Vector) -> "PieceModel":
        """The state before any evaluation."""
        assert structure.pieces is not None
        shapes = jax.eval_shape(structure.pieces, x)
        return cls(anchor=x, multipliers=tuple(jnp.zeros(b.shape, x.dtype) for b in shapes))

    @property
    def weights(self) -> Blocks:
        return self.multipliers

    def with_weights(self, weights: Blocks) -> "PieceModel":
        return replace(self, multipliers=weights)

    def absorb(self, structure: Structure, sample: Sample, event: Event) -> "PieceModel":
        return replace(self, anchor=jnp.where(event.moved | event.probed, event.point, self.anchor))

    def forget(self, condition: Flag) -> "PieceModel":
        return self

    def at(self, structure: Structure, x: Vector, view: View) -> tuple["PieceModel", LocalPieces]:
        assert structure.pieces is not None
        values, apply = jax.linearize(structure.pieces, self.anchor)
        transpose = jax.linear_transpose(apply, x)
        errors, weights = [], []
        for value, shift, last in zip(values, apply(x - self.anchor), self.weights, strict=True):
            heights = jnp.where(jnp.isfinite(shift), value + shift, value)
            error = jnp.max(heights, axis=1, keepdims=True) - heights
            start = jnp.where(jnp.isfinite(error), last, 0)
            lost = jnp.sum(start, axis=1, keepdims=True) < 0.5
            top = jax.nn.one_hot(jnp.argmax(heights, axis=1), heights.shape[1], dtype=x.dtype)
            start = jnp.where(lost, top, start)
            errors.append(error)
            weights.append(start / jnp.sum(start, axis=1, keepdims=True))
        terms = Terms(tuple(errors), tuple(weights), apply, lambda w: transpose(tuple(w))[0])
        return self, LocalPieces(terms, norm(self.anchor - x))

    def gradient_change(
        self, structure: Structure, point: Vector, sample: Sample, slope: Vector, trial: Trial
    ) -> Vector:
        assert structure.pieces is not None
        return jax.vjp(structure.pieces, point)[1](self.weights)[0] - trial.objective_slope

    def hidden_slopes(self, structure: Structure, x: Vector, wanted: Flag) -> Vector:
        def estimate(x: Vector) -> Vector:
            assert structure.pieces is not None
            values, pull_back = jax.vjp(structure.pieces, x)
            signs = [
                jnp.sign(scatter(count(i), v.size, x)).reshape(v.shape)
                for i, v in enumerate(values)
            ]
            return jnp.abs(pull_back(tuple(signs))[0])

        return lax.cond(wanted, estimate, jnp.zeros_like, x)

    def check_limits(self, constrained: bool) -> tuple[int, int]:
        # Known pieces need no planes, unless for the constraints.
        return (16, 500) if constrained else (1, 8)

    @property
    def piece_weights(self) -> Blocks:
        return self.weights
