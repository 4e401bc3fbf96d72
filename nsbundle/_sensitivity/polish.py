"""Finding the very kinks that are active, where rounding in f has left a choice of several.

In float32 a sum of hundreds of terms cannot tell neighbouring vertices apart. The model can, since
it adds up changes rather than values. So a few more steps are taken on its word alone.
"""

import jax.numpy as jnp
from jax import lax

from .._driving.stepper import Stepper
from .._runtime.arrays import Count, norm, replace, scalar, select
from .._solver.state import State
from .._solver.tangent.program import Program
from .._solver.updates import working_model

STEPS = 8

REACH = 0.03
"""How far they may lead, relative to the problem's length."""


def polished(stepper: Stepper, state: State) -> State:
    """With the centre and the multipliers at the minimiser of a model that holds every kink."""
    basis, tolerances = state.basis, state.tolerances
    structure = basis.of_structure(stepper.structure(None))
    reach = REACH * tolerances.length

    def step(_: Count, last: State) -> State:
        z, zero = last.centre.x, scalar(0, last.point)
        model = replace(last.memory.objective, anchor=z, rejected=jnp.zeros_like(z))
        last = replace(last, memory=replace(last.memory, objective=model))
        box = None if structure.box is None else structure.box.around(z)
        program = Program(
            matrix=state.curvature.matrix,
            tau=tolerances.tau,
            box=box,
            negligible=zero,
            sufficient=zero,
        )
        model = working_model(stepper.parameters, structure, last)
        memory, trial = model.trial(program, reach, jnp.array(False))
        z = z + trial.step if structure.box is None else structure.box.clip(z + trial.step)
        centre = replace(last.centre, x=z, outer=basis.outer(z))
        return replace(last, memory=memory, centre=centre, trial=trial)

    last = lax.fori_loop(0, STEPS, step, state)
    settled = (last.trial.predicted <= tolerances.value) & (
        norm(last.centre.x - state.centre.x) < reach
    )
    return select(settled, last, state)
