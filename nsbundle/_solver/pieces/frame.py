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
        quadratic: Gives Q + τI from τ and a flag. If the flag is set, Q is the Hessian made convex.
            Otherwise it is the *other* Q: Gauss and Newton's, or the user's.
        proximal: Gives, from τ and z, the product of z with the part of `quadratic` that is not Q.
        bends: Gives zᵀHz for the true Hessian H, and the same for the other Q.
        least: The least curvature along the active kinks if it is negative, else 0.
        way_down: The direction of that curvature.
        shift: The multiple of I that makes the Hessian convex, or 0 if that is done otherwise.
        noise: The rounding error of a slope along each coordinate.
        least_tau: The value below which τ no longer changes a step.
        doubtful: Whether a direction was left out that rounding alone may have made flat.
        collinear: Whether the variables are nearly collinear.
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
        """The step z in the user's variables."""
        return times(z, self.basis.T)

    def lowered(self, slope: Vector) -> Vector:
        """A slope in the user's variables, converted to the coordinates z."""
        return times(slope, self.basis)
