"""Step 5: what a sample means."""

import equinox as eqx
import jax.numpy as jnp

from .arrays import Flag, Scalar, norm, ratio
from .bundle import Event
from .oracle import Sample
from .parameters import Parameters
from .reductions import every
from .state import State


class Outcome(eqx.Module):
    """What a sample means."""

    event: Event
    stepping: Flag  # The point was a trial.
    serious: Flag
    finite: Flag  # Its value is.
    has_slope: Flag
    rise: Scalar  # Of the merit, from the centre.
    rho: Scalar


def acceptance_test(parameters: Parameters, state: State, sample: Sample) -> Outcome:
    """Step 5."""
    merit, has_slope = sample.value, jnp.isfinite(norm(sample.slope))
    if state.memory.penalty is not None and sample.constraints is not None:
        merit += state.memory.penalty.term_at(sample.constraints)
        matters = sample.constraints.violations >= 0
        has_slope &= jnp.all(jnp.isfinite(norm(sample.constraints.gradients)) | ~matters)
    finite = jnp.isfinite(merit) & every(jnp.isfinite(state.point))
    probing = state.probes > 0
    stepping = ~state.starting & ~probing
    rise = merit - state.merit
    accepted = (merit <= state.reject_above(parameters)) & (rise < 0)
    serious = stepping & finite & sample.exact & accepted
    event = Event(
        point=state.point,
        step=state.point - state.centre.x,
        moved=serious | state.starting,
        rejected=stepping & ~serious & jnp.isfinite(sample.value),
        probed=probing & finite & has_slope,
    )
    rho = ratio(-rise, state.trial.predicted)
    return Outcome(event, stepping, serious, finite, has_slope, rise, rho)
