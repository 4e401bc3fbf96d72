"""Telling a pole, such as that of log|x - a|, from a minimiser.

Towards a pole the slope grows until one rounding of x changes f visibly. The tolerances then widen
to that rounding error, and the slopes on either side cancel as they do at a kink, so the stopping
test passes although f is still falling. A steep kink is met in one jump of the slope, not in many.
"""

import equinox as eqx
import jax.numpy as jnp

from .arrays import Count, Flag, Scalar, count, epsilon, scalar

LEAST_DOUBLINGS = 5

VISIBLE = 3e-3
"""A rounding error beyond this share of the run's whole decrease, or beyond eps^¼, is visible."""


class Steepening(eqx.Module):
    """How the rounding error of f has grown from one centre to the next."""

    first_value: Scalar
    rounding: Scalar  # The last that was more than twice all before it.
    doublings: Count

    @classmethod
    def blank(cls, like: Scalar) -> "Steepening":
        """Before any centre."""
        return cls(scalar(0, like), scalar(0, like), count())

    def observe(self, moved: Flag, value: Scalar, rounding: Scalar) -> "Steepening":
        """Take note of the centre, if it has `moved`."""
        # Exactly on a cusp, autodiff can give a slope out of all proportion to the decrease.
        credible = (self.doublings == 0) | (rounding < 100 * jnp.abs(self.first_value - value))
        doubled = moved & credible & (rounding > 2 * self.rounding)
        return Steepening(
            jnp.where(self.doublings == 0, value, self.first_value),
            jnp.where(doubled, rounding, self.rounding),
            self.doublings + count(doubled),
        )

    def is_pole(self, value: Scalar) -> Flag:
        """Whether the run has come to `value` by way of a pole."""
        visible = min(epsilon(value) ** 0.25, VISIBLE) * jnp.abs(self.first_value - value)
        return (self.doublings > LEAST_DOUBLINGS) & (self.rounding > visible)
