"""The tolerances of the stopping test: how much of a decrease may be overlooked at a centre.

All of them are relative to the problem's own sizes, but for an error that the user has declared.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._atoms.expansion import Expansion, Sizes
from ..._runtime.arrays import Flag, Scalar, Vector, epsilon
from ..parameters import CANCELLING, ROUNDING, Parameters
from .geometry import Geometry

ENOUGH = {"float32": 5e-4, "float64": 5e-7}
"""Where rounding keeps the tolerance out of reach, a success is still right to this share of f."""

LEAST_DIGITS = 1e-3
"""On top of `ENOUGH`, a success may be off by the rounding that no choice of variables avoids, but
by at most this share of |f| plus its fall. The cap matters next to a pole, where no digit is
left."""


class Beginning(eqx.Module):
    """The start of a run, which is the only scale of a function that vanishes at its minimiser."""

    x: Vector
    value: Scalar
    lengths: Vector  # For each variable, the distance over which f varied by V there.

    @property
    def reach(self) -> Vector:
        """How large the start suggested each variable to be."""
        return jnp.abs(self.x) + self.lengths


class Accuracy(eqx.Module):
    """The levels that a predicted decrease is compared with.

    Attributes:
        tolerance: A decrease that is not worth having.
        enough: A decrease that may be left at a success, if no step achieves it.
        rounding: By how much f changes when x is rounded.
        negligible: An error of the tangent program that is not worth more work.
        is_blurred: Whether the rounding errors in f itself are above `enough`.
    """

    tolerance: Scalar
    enough: Scalar
    rounding: Scalar
    negligible: Scalar
    is_blurred: Flag

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        expansion: Expansion,
        value: Scalar,
        penalty: Sizes | None,
        shortfall: Scalar | float,
        geometry: Geometry,
        beginning: Beginning,
    ) -> "Accuracy":
        """The levels at a centre where f has this `value`. `penalty` adds to the objective's sizes.

        The `shortfall` is what the violations add to the merit, if the centre is infeasible.
        """
        eps, sizes, size = epsilon(value), expansion.sizes, jnp.abs(value)
        variation, units = geometry.variation, geometry.units
        sizes = sizes if penalty is None else jax.tree.map(jnp.add, sizes, penalty)
        resolution, share = parameters.resolution, ENOUGH[parameters.dtype.name]
        computed = ROUNDING * eps * (size + sizes.atoms + sizes.terms)
        rounding = computed + ROUNDING * (resolution - eps) * sizes.terms

        # If f and its terms fall to zero as x does, a relative tolerance is never met. The run then
        # ends once they are below the rounding of their fall from the start, and x has shrunk by
        # half its digits.
        fall = jnp.abs(beginning.value - value)
        travel = jnp.linalg.norm(units * (expansion.x - beginning.x))
        vanished = jnp.minimum(resolution**1.25 * fall, jnp.sqrt(resolution * variation) * travel)
        sought = jnp.where(size + sizes.terms <= vanished, 2 * vanished, 0)
        vanished = jnp.where(size <= vanished, 2 * vanished, 0)
        is_zero = size <= jnp.minimum(rounding, share * jnp.maximum(sizes.sums, fall + size))
        is_zero |= size <= resolution * fall
        unavoidable = CANCELLING * ROUNDING * resolution * (sizes.sums + sizes.atoms)
        unavoidable = jnp.minimum(unavoidable, LEAST_DIGITS * (size + fall))
        enough = share * size + jnp.where(is_zero, rounding, unavoidable)

        asked = parameters.relative_tolerance * size + 2 * parameters.value_error
        # When constraints conflict, their weights grow until a tangent program cannot resolve f.
        asked += CANCELLING * eps**0.5 * shortfall
        floor, least = sought + eps**2 * variation, vanished + eps**2 * variation
        return cls(
            tolerance=asked + jnp.minimum(rounding, enough / 2) + floor,
            enough=asked + enough + least,
            rounding=rounding,
            negligible=1e-3 * jnp.minimum(asked, eps**0.66 * size) + computed / 8 + floor / 8,
            is_blurred=jnp.minimum(computed, size) > asked + enough + least,
        )
