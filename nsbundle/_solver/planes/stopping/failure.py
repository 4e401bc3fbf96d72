"""What ends a run at once, and what is tried before it ends without success."""

import jax.numpy as jnp

from ...._runtime.arrays import Count, norm, replace
from ...oracle import Sample
from ...state import Phase
from ...status import Status, last_cause
from ..acceptance import Outcome
from ..curvature.quasi_newton import DENSE_LIMIT
from ..state import PlaneState
from .probe import MOST_PROBES

FARTHEST = 1e15
"""A centre this many times farther out than the start (or than 1) has run away."""

PATIENCE = 30
"""Where a bundle has room for every kink, a model gets so many evaluations for each variable."""


def failure(old: PlaneState, new: PlaneState, sample: Sample, outcome: Outcome) -> Count:
    """The status that names the cause, or `running`."""
    x = new.centre.x
    farthest = jnp.minimum(
        FARTHEST * jnp.maximum(new.scales.unit, 1), jnp.finfo(x.dtype).max ** 0.48
    )
    plunged = outcome.stepping & (sample.value == -jnp.inf)
    if sample.constraints is not None:
        plunged &= jnp.all(sample.constraints.violations <= 0)
    ran_away = outcome.serious & ((norm(x) > farthest) | (new.merit < -farthest * farthest))
    ran_away &= jnp.any(new.basis.may_run_away)
    causes = {
        Status.invalid_curvature: jnp.isnan(new.curvature.lowest),
        Status.nonfinite_subgradient: new.probes.lacks_slope & (old.probes.attempt >= MOST_PROBES),
        Status.unbounded: plunged | ran_away,
        Status.nonfinite_start: old.is_in(Phase.start) & ~outcome.finite,
    }
    return last_cause(causes)


def simplify_if_failed(state: PlaneState, n: Count) -> PlaneState:
    """Restart from the centre with a model that assumes less, if this one has failed."""
    failed = (state.status == Status.stalled.value) | (state.status == Status.domain_edge.value)
    failed |= state.running & (n <= DENSE_LIMIT) & (state.stats.evaluations >= PATIENCE * (n + 10))
    objective, again = state.memory.objective.simplified(failed | state.misread)
    if objective is state.memory.objective:
        return state
    return replace(
        state.restarted(again, state.z),
        memory=replace(state.memory, objective=objective),
        curvature=state.curvature.switched_off(again),
        fresh=state.fresh | again,
    )
