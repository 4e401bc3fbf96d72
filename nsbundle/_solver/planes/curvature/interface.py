"""What the loop asks of the second-order term Q of 26.3.1."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...._runtime.arrays import Count, Flag, Scalar, Vector, replace, scalar
from ...._runtime.sheared import Sheared
from .matrices import Diagonal, Matrix


class Secant(eqx.Module):
    """What a step has shown about curvature."""

    x: Vector  # The centre after the step, in the user's variables.
    basis: Array | Sheared  # T. All that follows is in z, where x = T z.
    step: Vector
    change: Vector  # Of the gradient of the Lagrangian.
    moved: Flag
    usable: Flag  # Whether Q may learn from this step.
    too_stiff: Flag  # Whether the step was shorter than it could have been.
    due: Flag  # Whether the first-order model has had its chance.
    quadratic: Flag  # Whether the values and slopes at both ends fit a parabola.
    alone: Flag  # Whether few planes shaped the step.
    tau: Scalar
    bound: Scalar  # q


class CurvatureState(eqx.Module):
    """Q, and its least eigenvalue if that is negative."""

    matrix: Matrix
    lowest: Scalar
    guess: Array | None = None  # The part of a Q of low rank that no step has yet replaced.

    def switched_off(self, condition: Flag) -> "CurvatureState":
        """With Q = 0 until it is learnt anew, if `condition` holds."""
        return replace(self, matrix=replace(self.matrix, on=self.matrix.on & ~condition))


class AbstractCurvature(eqx.Module):
    """A choice of Q."""

    @abc.abstractmethod
    def init(self, x: Vector) -> CurvatureState:
        """The state before any step."""

    @abc.abstractmethod
    def update(self, state: CurvatureState, secant: Secant) -> CurvatureState:
        """The state after a step."""

    def is_awaited(self, evaluations: Count, n: Count) -> Flag:
        """Whether Q is still held back, for the first-order model to have its chance."""
        return jnp.array(False)


class NoCurvature(AbstractCurvature):
    """Q = 0: the cheapest steps, and the best choice for piecewise linear functions."""

    def init(self, x: Vector) -> CurvatureState:
        return CurvatureState(Diagonal(scalar(0, x), jnp.array(False)), scalar(0, x))

    def update(self, state: CurvatureState, secant: Secant) -> CurvatureState:
        return state
