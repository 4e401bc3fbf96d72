"""A solution, and the pieces that are active at it."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._runtime.arrays import Flag, Scalar, Vector, epsilon
from ..._solver.planes.scaling.basis import Basis
from ..parameters import Theta


class Optimum(eqx.Module):
    """What the solver found. Nothing here carries a derivative."""

    basis: Basis  # x here, with its slopes, is in this.
    origin: Vector  # The same x in the user's variables.
    x: Vector
    value: Scalar
    success: Flag
    length: Scalar  # The problem's scales of length...
    slope: Scalar  # ...and of slope.
    noise: Scalar
    error: Scalar  # How far the value may be above the minimum.
    multipliers: Float[Array, " constraints"]  # Of the constraints,
    forces: Vector  # and of the bounds, in the user's variables.
    penalties: Float[Array, " constraints"]  # Weights that make a penalty on each one exact.

    def outer(self, x: Vector) -> Vector:
        """A point close by, in the user's variables."""
        return self.origin + self.basis.move(x - self.x)

    def distance(self, errors: float, noises: float) -> Scalar:
        """Over which f changes by so many times its error and its noise; at most 1e-6 lengths."""
        change = jnp.maximum(errors * self.error, noises * self.noise)
        least = 30 * epsilon(self.x) * jnp.max(self.basis.grain(self.origin))
        return (
            jnp.maximum(
                jnp.minimum(change / self.slope, epsilon(self.x) ** 0.38 * self.length), least
            )
            + epsilon(self.x) ** 0.75 * self.length
        )


@dataclasses.dataclass(frozen=True)
class Manifold:
    """The smooth problem that a nonsmooth one is, near its solution.

    As θ moves, the solution keeps `gaps` at zero and is stationary for `lagrangian` along them.

    Attributes:
        merit: The nonsmooth function itself, with constraints as exact penalties.
        lagrangian: The active pieces, weighted by their multipliers.
        gaps: Differences between the pieces with positive multipliers. Rows may be dependent.
        gap_slope: The slope beside which that of a gap may be negligible.
        residual: The norm of the Lagrangian's gradient.
        stationary: Whether the multipliers are sound, so that the value has a derivative.
        regular: Whether the pieces that are active are sure to stay so.
    """

    merit: Callable[[Vector, Theta], Scalar]
    lagrangian: Callable[[Vector, Theta], Scalar]
    gaps: Callable[[Vector, Theta], Float[Array, " gaps"]]
    gap_slope: Scalar
    residual: Scalar
    stationary: Flag
    regular: Flag
