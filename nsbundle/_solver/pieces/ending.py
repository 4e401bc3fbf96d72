"""The status with which a run on the model of pieces ends."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._runtime.arrays import Count, Flag, count
from ..oracle import Sample
from ..parameters import Parameters
from ..state import Phase
from ..status import Status, last_cause
from .proposal import Centre, Proposal
from .state import PieceState

MOST_NUDGES = 8
"""How often a start whose slopes are not finite is moved a little, each time ten times as far."""

FARTHEST = 1e20
"""A variable that has gone this many times as far as the start suggested has run away."""


def failure_of(
    old: PieceState, new: PieceState, sample: Sample, finite: Flag, given: Array | None
) -> Count:
    """The status that names what ends the run at once, or `running`."""
    x, reach = new.centre.x, new.beginning.reach
    plunged = old.is_in(Phase.trial) & (sample.value == -jnp.inf)
    if sample.constraints is not None:
        plunged &= jnp.all(sample.constraints.violations <= 0)
    far = (jnp.abs(x) > FARTHEST * reach) & (reach > 0)
    if new.box is not None:
        far &= jnp.isinf(jnp.where(x > 0, new.box.upper, new.box.lower))
    lacks_slope = (new.counts.nudges > MOST_NUDGES) | ((old.counts.nudges > 0) & ~finite)
    causes = {
        Status.invalid_curvature: given is not None and ~jnp.all(jnp.isfinite(given)),
        Status.nonfinite_start: old.is_in(Phase.start) & ~finite,
        Status.nonfinite_subgradient: old.is_in(Phase.start) & lacks_slope,
        Status.unbounded: plunged | jnp.any(far),
        Status.stalled: new.misread,
    }
    return last_cause(causes)


def verdict(state: PieceState, parameters: Parameters, centre: Centre, last: Proposal) -> Count:
    """The status, which is `running` unless the programs found no trial worth making."""
    accuracy, feasible, penalty = centre.accuracy, state.centre.feasible, state.search.penalty
    feasible &= penalty is None or penalty.allowance == 0
    short = ~(last.trial.promise <= accuracy.enough)
    blurred = accuracy.is_blurred | (short & (last.trial.promise <= 10 * accuracy.rounding))
    causes = {
        Status.converged: True,
        Status.converged_to_noise: parameters.has_errors,
        Status.stalled: short,
        Status.ill_conditioned: blurred | (centre.frame.doubtful & centre.expansion.is_exact),
        Status.domain_edge: short & state.counts.hit_edge,
    }
    lost = jnp.where(state.best.feasible, Status.stalled.value, Status.infeasible.value)
    status = jnp.where(feasible, last_cause(causes), count(lost))
    return jnp.where(last.ends, status, Status.running.value)
