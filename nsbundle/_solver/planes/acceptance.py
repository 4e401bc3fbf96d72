"""Step 5: what a sample means, and where it leaves the centre."""

import equinox as eqx
import jax.numpy as jnp

from ..._runtime.arrays import Flag, Scalar, Vector, norm, ratio, replace
from ..._runtime.reductions import every
from ..oracle import Sample
from ..parameters import Parameters
from ..state import Phase
from .models.interface import Event, Setting
from .state import PlaneState

WILD = -1e3
"""Below this ρ a trial overshot so far that its plane is of little use, as on an exponential."""


class Outcome(eqx.Module):
    """What a sample means."""

    event: Event
    stepping: Flag  # The point was a trial.
    serious: Flag
    finite: Flag  # Its value is.
    has_slope: Flag
    rise: Scalar  # Of the merit, from the centre.
    rho: Scalar
    gradient_change: Vector  # Of the Lagrangian, from the centre.

    @property
    def null(self) -> Flag:
        """Whether it was a null step."""
        return self.stepping & ~self.serious

    @property
    def is_useless(self) -> Flag:
        """Whether it gave no finite plane."""
        return ~self.finite | ~self.has_slope

    @property
    def is_wild(self) -> Flag:
        """Whether it was far worse than predicted."""
        return self.rho < WILD


def acceptance_test(
    parameters: Parameters, setting: Setting, state: PlaneState, sample: Sample
) -> Outcome:
    """Judge the sample at `state.point` by ρ."""
    change = state.memory.objective.gradient_change(setting, sample, state.slope, state.trial)
    merit, has_slope = sample.value, jnp.isfinite(norm(sample.slope))
    if state.memory.penalty is not None and sample.constraints is not None:
        merit += state.memory.penalty.term_at(sample.constraints)
        change += state.memory.penalty.gradient_change(sample.constraints)
        matters = sample.constraints.violations >= 0
        has_slope &= jnp.all(jnp.isfinite(norm(sample.constraints.gradients)) | ~matters)
    finite = jnp.isfinite(merit) & every(jnp.isfinite(state.point))
    probing, stepping = state.is_in(Phase.probe), state.is_in(Phase.trial)
    rise = merit - state.merit
    accepted = (merit <= state.reject_above(parameters)) & (rise < 0)
    serious = stepping & finite & sample.exact & accepted
    event = Event(
        point=state.point,
        step=state.point - state.z,
        moved=serious | state.is_in(Phase.start),
        rejected=stepping & ~serious & jnp.isfinite(sample.value),
        probed=probing & finite & has_slope,
    )
    return Outcome(
        event=event,
        stepping=stepping,
        serious=serious,
        finite=finite,
        has_slope=has_slope,
        rise=rise,
        rho=ratio(-rise, state.trial.predicted),
        gradient_change=change,
    )


def is_first_sample(state: PlaneState, outcome: Outcome) -> Flag:
    """Whether the sample is that of a fresh start, or of a probe next to one."""
    return state.fresh & ~outcome.stepping & (outcome.event.moved | outcome.event.probed)


def length_at_point(state: PlaneState, outcome: Outcome) -> Scalar:
    """The problem's scale of length at the point evaluated."""
    first = is_first_sample(state, outcome)
    return jnp.where(first, state.scales.unit, state.scales.length(state.point))


def record_point(
    parameters: Parameters, state: PlaneState, sample: Sample, outcome: Outcome
) -> PlaneState:
    """Change the centre with its slope, the best point and the counts."""
    event, feasible = outcome.event, jnp.array(True)
    if (penalty := state.memory.penalty) is not None and sample.constraints is not None:
        length = length_at_point(state, outcome)
        feasible = penalty.is_feasible(
            parameters, sample.constraints, state.basis, state.request, length
        )
    slope = jnp.where(jnp.isfinite(norm(sample.slope)), sample.slope, 0)
    return replace(
        state.recorded(sample, outcome.finite & sample.exact, feasible, outcome.serious),
        z=jnp.where(event.moved, state.point, state.z),
        slope=jnp.where(event.moved | event.probed, slope, state.slope),
        fresh=state.fresh & ~outcome.stepping,
    )
