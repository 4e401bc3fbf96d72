"""Beginning again in better units, rather than stopping with a variable neglected."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._runtime.arrays import epsilon, replace
from ..._runtime.reductions import some
from ..parameters import Parameters
from ..state import State
from ..status import Status, is_success
from .units import balancing


def _neglected(parameters: Parameters, state: State) -> Array:
    """Variables whose slope is not small by their own standard. Declared errors could be that."""
    x, slope = state.centre.x, state.trial.aggregate.slope
    tolerance = jnp.sqrt(parameters.relative_tolerance(x) * epsilon(x) ** 0.125)
    # Beside a pole every other slope is weak, and units to match would only hide it.
    telling = (parameters.subgradient_error == 0) & (state.pole_slope == 0)
    return state.units.neglected(slope, 2 * tolerance) & telling


def rescale_if_unbalanced(parameters: Parameters, state: State) -> State:
    """Restart from the centre in better units, if the run would end with a variable neglected."""
    ending = is_success(state.status) | (state.status == Status.stalled.value)
    again = ending & some(_neglected(parameters, state))
    factors = lax.cond(again, balancing, jnp.ones_like, state.units.slopes)
    memory, centre = state.memory, state.centre.x / factors
    return replace(
        state.restarted(again, centre),
        units=state.units.times(factors, again),
        centre=replace(state.centre, x=centre),
        best=replace(state.best, x=state.best.x / factors),
        memory=replace(
            memory, objective=memory.objective.forget(again), forces=memory.forces * factors
        ),
        curvature=state.curvature.switched_off(again),
        # This renews the scales, τ and the penalty with its bundle.
        fresh=state.fresh | again,
    )
