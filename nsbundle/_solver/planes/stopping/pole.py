"""Telling a pole, such as that of log|x - a|, from a minimiser.

Next to a pole the tolerances widen to the rounding of f, and the slopes on either side cancel as
they do at a kink. So the stopping test passes although f is still falling. The difference shows at
a point close by. At a kink, the slope there explains the rise of f from the centre. At the cusp of
|x|^p the rise is 1/p times as much, and at a pole the factor is at least the logarithm of how much
nearer the centre is.
"""

import jax.numpy as jnp

from ...._runtime.arrays import Scalar, norm, select
from ...._runtime.reductions import total
from ...oracle import Sample
from ...state import Phase
from ..acceptance import Outcome
from ..scaling.scales import rounding_error
from ..state import PlaneState
from .probe import DISTANCE

UNEXPLAINED = 6
"""The factor that marks a pole: the centre is then 400 times nearer than the point..."""

STEEPER = 100
"""...and so its slope is at least this much steeper."""

CLEARLY = 1e3
"""The margin by which a rise must differ from a rounding error."""


def pole_slope(state: PlaneState, sample: Sample, outcome: Outcome) -> Scalar:
    """The slope at a pole that has been shown at the centre or next to it, and otherwise 0."""
    event, zero = outcome.event, jnp.zeros_like(sample.value)
    old, new = (
        (state.z, state.centre.value, state.slope),
        (event.point, sample.value, sample.slope),
    )
    (centre, lowest, steep), (point, value, slope) = select(outcome.serious, (new, old), (old, new))
    rise, explained = value - lowest, total(jnp.abs(slope * (point - centre)))
    plunges = (norm(steep) > STEEPER * norm(slope)) & (explained > 0)
    plunges &= (rise > UNEXPLAINED * explained) & sample.exact & ~state.is_in(Phase.start)
    # A slope that came from a probe explains nothing of a step between two centres. The fall must
    # then dwarf what the probe's slope would give over the probe's own distance.
    beyond = rise > norm(slope) * DISTANCE * state.tolerances.radius
    plunges &= ~(outcome.serious & state.probes.gave_slope) | beyond
    # A bounded well plunges too. But it is wider than a probe's distance, and than a rounding of x.
    narrow = event.probed & (norm(slope) > STEEPER**0.5 * state.scales.slope)
    unresolved = (rise < CLEARLY * rounding_error(zero, total(jnp.abs(steep * centre)))) & (
        rise > CLEARLY * rounding_error(value, total(jnp.abs(slope * point)))
    )
    left = event.moved & (STEEPER * norm(sample.slope) < state.pole_slope)
    shown = plunges & (narrow | unresolved)
    return jnp.where(shown, norm(steep), jnp.where(left, 0, state.pole_slope))
