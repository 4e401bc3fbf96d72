"""The coordinates in which the tangent programs of one centre are posed, with Q in them."""

import dataclasses
from collections.abc import Callable

from ..._runtime.arrays import Flag, Matrix, Scalar, Vector, times
from ..tangent.program import Quadratic
from ..tangent.terms import Terms


@dataclasses.dataclass(frozen=True)
class Frame:
    """Coordinates z for the step. A step of length √V in them changes f by about V.

    Attributes:
        basis: The matrix that takes z to the step.
        terms: The blocks with no weights, and the slope of all but the kinks.
        quadratic: Q + τI, from τ and whether Q is to be the Hessian made convex. Otherwise it is
            Gauss and Newton's, or the user's.
        proximal: The product with the part of that which is not curvature, from τ and z.
        bends: The quadratic forms of the true Hessian and of the other Q.
        least: The least curvature along the active kinks if it is negative, else 0...
        way_down: ...and its direction.
        shift: The multiple of I that makes the Hessian convex, or 0 if that is done otherwise.
        noise: The rounding error of a slope along each coordinate.
        least_tau: Below which τ no longer changes a step.
        doubtful: Whether a direction was left out that rounding alone may have made flat.
        collinear: Whether the variables are nearly so.
    """

    basis: Matrix
    terms: Terms
    quadratic: Callable[[Scalar, Flag], Quadratic]
    proximal: Callable[[Scalar, Vector], Vector]
    bends: Callable[[Vector], tuple[Scalar, Scalar]]
    least: Scalar
    way_down: Vector
    shift: Scalar
    noise: Vector | float
    least_tau: float
    doubtful: Flag
    collinear: Flag

    def step(self, z: Vector) -> Vector:
        """In the user's variables."""
        return times(z, self.basis.T)

    def lowered(self, slope: Vector) -> Vector:
        """A slope along the user's variables, as one along z."""
        return times(slope, self.basis)
