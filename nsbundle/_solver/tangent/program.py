"""What a tangent program is posed with, and how far an iterate is from solving it."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._atoms.interface import Blocks, PerTerm
from ..._runtime.arrays import Scalar, Vector, epsilon, norm, scalar, select
from .nesting import Nesting
from .terms import Terms

SLOPE_ROUNDING = 100
"""The error expected in a sum of many slopes that cancel, in rounding units."""


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """Q + τI: in full, or by products and an approximation.

    Attributes:
        matrix: The full matrix, if Newton's equation is to be factorised. Otherwise the next three
            fields add up to an approximation.
        diagonal: A diagonal that stands for whatever `banded` and `rows` leave out.
        banded: The product with the part that lies in the band.
        rows: A few dense rows, whose Gram matrix is a further part.
        is_banded: Whether the diagonal and the band are the whole matrix.
        with_states: The Hessian's weight in Q, if `shooting.py` is to add the Hessian to its band.
        deficit: If the matrix may be indefinite, about the multiple of I that makes it definite.
    """

    times: Callable[[Vector], Vector]
    matrix: Float[Array, "n n"] | None = None
    diagonal: Vector | None = None
    banded: Callable[[Vector], Vector] | None = None
    rows: Float[Array, "rows n"] | None = None
    is_banded: bool = False
    with_states: Scalar | None = None
    deficit: Scalar | None = None

    @classmethod
    def of(cls, matrix: Float[Array, "n n"]) -> "Quadratic":
        """From its entries."""
        return cls(lambda v: matrix @ v, matrix)


class Estimate(eqx.Module):
    """A step and multipliers, and what they show of the solution."""

    step: Vector
    multipliers: Blocks
    gain: Scalar  # The decrease that the step achieves.
    gap: Scalar  # The complementarity gap.
    slope: Vector  # Of the Lagrangian, at the step.
    error: Scalar  # A bound on how much more any other step may gain.
    shares: tuple[PerTerm, ...] = ()  # The weights of nested kinks, as in `Pull.shares`.


@dataclasses.dataclass(frozen=True)
class Program:
    """Minimise `terms` plus half the `quadratic` form of the step: (26.7).

    Attributes:
        level: A guess of how much there is to gain, at which the iterations begin.
        variation: By how much the function varies over a step of `length`.
        accuracy: The error allowed, as a share of the gain.
        negligible: An error that is not worth more work.
        nesting: The model of nested kinks, if any. It replaces the linear maps in `terms`.
    """

    terms: Terms
    quadratic: Quadratic
    level: Scalar
    length: Scalar
    variation: Scalar
    accuracy: Scalar | float
    negligible: Scalar
    nesting: Nesting | None = None

    def images(self, step: Vector) -> Blocks:
        """The changes of the arguments."""
        return self.terms.apply(step) if self.nesting is None else self.nesting.images(step)

    def decrease(self, step: Vector, images: Blocks) -> Scalar:
        """The decrease over a step, without the quadratic form."""
        return self.terms.decrease(step, images, self.nesting and self.nesting.shares)

    def levels(self, level: Scalar) -> list[Scalar]:
        """For each group, one term's part of a total `level`, in proportion to its entries."""
        arguments = [group.arguments for group in self.terms.groups]
        entries = sum(g.size for g in arguments)
        return [level * (g.size / g.shape[-1] / entries) for g in arguments]

    def worth(self, slope: Vector, step: Vector) -> Scalar:
        """The most that a slope at `step` gains within `length` of the centre, beyond rounding."""
        rounding = SLOPE_ROUNDING * epsilon(slope) * self.variation / self.length
        return jnp.maximum(norm(slope) - rounding, 0) * (self.length + norm(step))

    def estimate(
        self, step: Vector, images: Blocks, multipliers: Blocks, shift: Scalar | float = 0
    ) -> Estimate:
        """Bounds a step's error by weak duality, which holds however the multipliers were found.

        The error is that for Q plus `shift` times I. The gain and the slope are for Q itself.
        """
        terms, pull = self.terms, self.quadratic.times(step)
        slope = terms.slope + pull + terms.transpose(multipliers)
        gap = terms.error(multipliers, images)
        gain = terms.decrease(step, images) - step @ pull / 2
        return Estimate(
            step, multipliers, gain, gap, slope, gap + self.worth(slope + shift * step, step)
        )

    def no_estimate(self) -> Estimate:
        """A placeholder with an infinite error, so that any real estimate is better."""
        zeros, unknown = jnp.zeros_like(self.terms.slope), scalar(jnp.inf, self.level)
        starts = tuple(group.start for group in self.terms.groups)
        return Estimate(zeros, starts, scalar(0, unknown), unknown, zeros, unknown)

    def target(self, estimate: Estimate) -> Scalar:
        """The error at which to stop."""
        return jnp.maximum(self.accuracy * estimate.gain, self.negligible)


def better(new: Estimate, old: Estimate) -> Estimate:
    """The estimate with the smaller error, or `new` if its gain disproves the error of `old`.

    A `new` estimate whose error is NaN is never chosen.
    """
    refutes = (new.gain > 2 * (jnp.abs(old.gain) + old.error)) & jnp.isfinite(new.error)
    return select((new.error < old.error) | refutes, new, old)
