"""After a success, variables that a kink holds at zero are made exactly zero."""

import jax.numpy as jnp

from ...._runtime.arrays import norm, replace, select
from ...oracle import Sample, Structure
from ...parameters import Parameters
from ...state import Phase
from ...status import is_success
from ..models.interface import Setting
from ..state import PlaneState


def asking_for_zeros(setting: Setting, state: PlaneState) -> PlaneState:
    """A success that asks for the centre with those variables at zero, if that is another point."""
    x, t = state.centre.x, state.tolerances
    near = jnp.abs(x) <= t.radius * state.basis.widths
    if (held := state.memory.objective.zeros(setting, t.slope * t.length, near)) is None:
        return state
    point = jnp.where(held, 0, x)
    if state.box is not None:
        point = jnp.where(state.box.clip(point) == point, point, x)
    wanted = is_success(state.status) & jnp.any(point != x)
    return replace(
        state.entering(Phase.finish, wanted), request=jnp.where(wanted, point, state.request)
    )


def finished(
    state: PlaneState, parameters: Parameters, structure: Structure, sample: Sample
) -> PlaneState:
    """At that point, unless it costs more than the certificate overlooks."""
    x, shown, sample = state.request, state.certificate, state.basis.of_sample(sample)
    rise, feasible = sample.value - state.centre.value, jnp.array(True)
    if (penalty := state.memory.penalty) is not None and sample.constraints is not None:
        feasible = penalty.is_feasible(
            parameters, sample.constraints, state.basis, x, state.tolerances.length
        )
    accepted, distance = (rise <= state.tolerances.slack) & feasible, norm(x - state.centre.x)
    error = jnp.maximum(shown.linearisation_error + rise + shown.subgradient_norm * distance, 0)
    certificate = replace(shown, radius=shown.radius + distance, linearisation_error=error)
    new = state.recorded(replace(sample, agrees=jnp.array(True)), accepted, feasible, accepted)
    return replace(new.entering(Phase.trial), certificate=select(accepted, certificate, shown))
