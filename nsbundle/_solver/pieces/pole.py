"""A pole of f on the edge of the feasible set, as 1 / (u - a) has where u ≥ a.

A step that ends on such an edge meets a vast value, whose sign depends on rounding. Just outside
the edge f falls without limit, so no penalty outweighs it, and such a point is never accepted. If
the centre is outside, the solver *leaps* instead: it tries the centre's mirror image across the
edge.
"""

import jax.numpy as jnp

from ..._runtime.arrays import Flag, Scalar
from ..oracle import Sample
from ..state import Phase
from .state import PieceState

VAST = 100
"""A change of f is vast if it exceeds this multiple of V plus the predicted decrease."""

MOST_LEAPS = 3
"""So many leaps across an edge may fail before no more are tried."""


def _is_vast(old: PieceState, change: Scalar) -> Flag:
    return ~(jnp.abs(change) <= VAST * (old.variation + jnp.abs(old.trial.predicted)))


def is_beyond(old: PieceState, sample: Sample) -> Flag:
    """Whether f has fallen vastly at a point that violates an inequality, however little."""
    assert sample.constraints is not None
    change, split = sample.value - old.centre.value, sample.constraints.inequalities
    outside = jnp.any(sample.constraints.values[:split] > 0) & ~old.is_in(Phase.start)
    return outside & (change < 0) & _is_vast(old, change)


def calls_for_a_leap(old: PieceState, sample: Sample) -> Flag:
    """Whether a trial has come from outside an inequality to its edge, and met a vast value."""
    assert sample.constraints is not None and sample.expansion is not None
    here, there, arrived = old.expansion, sample.expansion, jnp.array(False)
    for index, owners in enumerate(here.owners, here.kinks):
        before, after = (owners.values(at.arguments[index]) for at in (here, there))
        is_inequality = owners.numbers < sample.constraints.inequalities
        arrived |= jnp.any(is_inequality & (VAST * jnp.abs(after) < before))
    vast = _is_vast(old, sample.value - old.centre.value)
    return old.is_in(Phase.trial) & arrived & vast & (old.counts.leaps < MOST_LEAPS)


def has_landed(old: PieceState, sample: Sample) -> Flag:
    """Whether a leap has led to a moderate value again, which shows that a pole lies between."""
    assert sample.constraints is not None
    closer = jnp.max(sample.constraints.violations) < old.centre.violation
    return old.is_in(Phase.leap) & closer & ~_is_vast(old, sample.value - old.centre.value)
