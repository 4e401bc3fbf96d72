"""After a success, variables that a kink holds at zero are made exactly zero."""

import functools

import jax.numpy as jnp

from ..._runtime.arrays import Vector, norm, replace, select
from ..oracle import Sample, Structure
from ..parameters import Parameters
from ..state import State


def zeroed_centre(structure: Structure, state: State) -> Vector | None:
    """The user's x with those variables at zero, or None if the model cannot hold any there."""
    x = state.centre.outer
    masks = state.memory.zeros(structure, x)
    if not masks:
        return None
    held = functools.reduce(jnp.logical_or, masks)
    point = jnp.where(held & (jnp.abs(x) <= state.tolerances.radius * state.basis.widths), 0, x)
    return (
        point if structure.box is None else jnp.where(structure.box.clip(point) == point, point, x)
    )


def move_if_no_worse(parameters: Parameters, state: State, x: Vector, sample: Sample) -> State:
    """End at `x` rather than the centre, unless that costs more than the certificate overlooks."""
    centre, shown, sample = state.centre, state.certificate, state.basis.of_sample(sample)
    point = replace(centre, outer=x, value=sample.value, aux=sample.aux)
    rise = sample.value - centre.value
    accepted = rise <= state.tolerances.slack
    if (penalty := state.memory.penalty) is not None and sample.constraints is not None:
        accepted &= penalty.is_feasible(
            parameters, sample.constraints, state.basis, x, state.tolerances.length
        )
        point = replace(point, violation=jnp.maximum(jnp.max(sample.constraints.violations), 0))
    distance = norm(x - centre.outer)
    error = jnp.maximum(shown.linearisation_error + rise + shown.subgradient_norm * distance, 0)
    certificate = replace(shown, radius=shown.radius + distance, linearisation_error=error)
    return replace(
        state,
        centre=select(accepted, point, centre),
        certificate=select(accepted, certificate, shown),
        stats=replace(state.stats, evaluations=state.stats.evaluations + 1),
    )
