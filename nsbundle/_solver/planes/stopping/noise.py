"""Noise in the values or slopes, and telling it from a jump.

Over a short step, the change in f is between what the slopes at the two ends predict. If it is
not, there is noise, or the step crossed a jump. So the next trial is an *echo*, a little short of
that one. Noise shows again between the two, and a jump does not.
"""

import equinox as eqx
import jax.numpy as jnp

from ...._runtime.arrays import Flag, Scalar, Vector, replace, scalar, select
from ..scaling.scales import Tolerances
from ..tangent.program import Trial

SLOPE_MARGIN = 3
"""A change in f beyond this many times what the slopes at both ends explain is noise."""

MOST_NOISE = 0.1
"""Noise is believed up to this share of the variation of f."""

ECHO = 2.0**-9
"""The share by which an echo is shorter: the chance that another jump lies in between."""


class Step(eqx.Module):
    """The change in the merit over a step, and what the slopes at its ends make of it."""

    rise: Scalar
    first: Scalar  # The objective's slope at the centre, times the step...
    last: Scalar  # ...and its slope at the end.
    doubt: Scalar  # The most that the constraints may add to either.

    def is_unexplained(self, rounding: Scalar) -> Flag:
        """Whether the rise is beyond what any mixture of the slopes gives."""
        spread = jnp.abs(self.first - self.last) + self.doubt
        return jnp.abs(self.rise - (self.first + self.last) / 2) > spread + rounding


class Noise(eqx.Module):
    """What has been seen of noise."""

    level: Scalar  # The largest change that no slope explains. Until confirmed, only rounding's.
    confirmed: Flag
    suspected: Flag  # Whether an echo is to be made...
    echoing: Flag  # ...or has been asked for.
    last: Step

    @classmethod
    def none(cls, like: Scalar) -> "Noise":
        """Before any evaluation."""
        zero, no = scalar(0, like), jnp.array(False)
        step = Step(rise=zero, first=zero, last=zero, doubt=zero)
        return cls(level=zero, confirmed=no, suspected=no, echoing=no, last=step)

    def observe(
        self, step: Step, most_explained: Scalar, short: Flag, null: Flag, tolerances: Tolerances
    ) -> "Noise":
        """Take note of a step, if it was `short`."""
        before, rounding = self.last, tolerances.most_rounding
        between = Step(
            rise=before.rise - step.rise,
            first=ECHO / (1 - ECHO) * step.last,
            last=ECHO * before.last,
            doubt=ECHO * (before.doubt + step.doubt),
        )
        unexplained = short & step.is_unexplained(rounding)
        confirmed = self.confirmed | (self.echoing & short & between.is_unexplained(rounding))

        def excess(step: Step) -> Scalar:
            excess = jnp.abs(step.rise) - SLOPE_MARGIN * most_explained
            # Values that were rounded do not change at all, where both slopes say that they do.
            frozen = (step.rise == 0) & (step.first * step.last > 0)
            excess = jnp.where(frozen, jnp.minimum(jnp.abs(step.first), jnp.abs(step.last)), excess)
            return jnp.minimum(excess, MOST_NOISE * tolerances.variation)

        seen = jnp.fmax(excess(step), jnp.where(self.echoing, excess(before), 0))
        seen = jnp.where(short & (confirmed | (seen <= rounding)), seen, 0)
        return Noise(
            level=jnp.fmax(self.level, seen),
            confirmed=confirmed,
            suspected=unexplained & null & ~confirmed & ~self.echoing,
            echoing=jnp.array(False),
            last=step,
        )

    def echo(self, allowed: Flag, trial: Trial, step: Vector) -> tuple["Noise", Trial]:
        """The trial to make after `step`: an echo of that, if one is wanted and `allowed`."""
        echoing = self.suspected & allowed
        again = replace(trial, step=(1 - ECHO) * step)
        return replace(self, echoing=echoing), select(echoing, again, trial)
