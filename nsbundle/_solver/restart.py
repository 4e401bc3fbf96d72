"""Beginning again in better units, rather than stopping with a variable neglected."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arrays import count, epsilon, replace, select
from .bundle import Bundle
from .parameters import Parameters
from .reductions import some
from .state import State
from .status import Status
from .stopping import Check
from .tangent import Memory
from .units import Units, balancing


def neglected(parameters: Parameters, state: State) -> Array:
    """Variables whose slope is not small by their own standard. Declared errors could be that."""
    x, slope = state.centre.x, state.trial.aggregate.slope
    tolerance = jnp.sqrt(parameters.relative_tolerance(x) * epsilon(x) ** 0.125)
    # Beside a pole every other slope is weak, and units to match would only hide it.
    telling = (parameters.subgradient_error == 0) & (state.pole_slope == 0)
    return state.units.neglected(slope, 2 * tolerance) & telling


def restart_if_unbalanced(parameters: Parameters, state: State) -> State:
    """Rather than stop with a variable neglected, begin again from the centre in better units."""
    endings = (Status.converged, Status.converged_to_noise, Status.stalled)
    again = jnp.any(state.status == jnp.array(endings, jnp.int32)) & some(
        neglected(parameters, state)
    )
    units, memory, matrix = state.units, state.memory, state.curvature.matrix
    factors = lax.cond(again, balancing, jnp.ones_like, units.slopes)
    objective, penalty, z = memory.objective, memory.penalty, state.centre.x / factors
    return replace(
        state,
        units=Units(units.sizes * factors, units.slopes * factors, units.restarts + count(again)),
        point=jnp.where(again, z, state.point),
        centre=replace(state.centre, x=z),
        best=replace(state.best, x=state.best.x / factors),
        # A fresh start renews the scales, τ and the penalty with its bundle.
        memory=Memory(
            objective.forget(again) if isinstance(objective, Bundle) else objective,
            penalty,
            memory.forces * factors,
        ),
        curvature=replace(state.curvature, matrix=replace(matrix, on=matrix.on & ~again)),
        check=select(again, Check.idle(z), state.check),
        starting=again,
        fresh=state.fresh | again,
        status=jnp.where(again, Status.running.value, state.status),
    )
