"""Diagnoses that explain why no controller of the given structure can succeed."""

import numpy as np

from ..._blocks.block import example_of, system_of
from ..._blocks.structures import NamedBlocks
from ..._diagrams.names import listed
from ..._measured.data import Measured
from .hidden_modes import fixed_modes, hidden_modes, owners_in
from .task import STABILITY, Task
from .template import random_controllers

# A pole that stays put under this many random controllers is a fixed mode of the structure.
CONTROLLERS = 4


def fault_of(task: Task, failed: bool) -> str:
    """The diagnosis, or "" if there is none. Until a search has `failed`, it has to be certain."""
    for i, model in task.models.items():
        for part, link in model.diagram.measured:
            if fault := _of_data(part, model.diagram.named(link.outputs[:1])):
                return f"The data cannot tell whether {task.named(i)} is stable. {fault}"
    if task.is_analysis and not task.infinite:
        return ""
    for i, model in task.models.items():
        if not task.is_analysis and (
            fault := hidden_modes(task.guards[STABILITY, i].plant, model.diagram, task.min_decay)
        ):
            hint = " If it belongs to a weight, give that to a goal instead."
            return (
                f"{task.named(i).capitalize()}{model.where} is {fault}. No controller can make "
                f"such a mode decay at min_decay = {task.min_decay:g}.{hint}"
            )
    if task.is_analysis or not (failed or task.infinite):
        return task.infinite
    return _of_structure(task) or task.infinite


def _of_data(part: Measured, name: str) -> str:
    """How a measurement contradicts the poles that are stated for it, or "" if it does not."""
    if fault := part._filling.fault:
        return (
            f"Of {name}, {fault}. Correct Measured(..., integrators=), or if that is right, "
            f"measure below {part.frequencies[0]:.3g}."
        )
    # Each unstable pole explains a lead of 180°. Half as much again is left for the errors.
    if (lead := np.degrees(part._filling.lead)) > 180 * (part.unstable_poles + 0.5):
        return (
            f"The phase of {name} leads that of any stable system with its gain by {lead:.0f}°, "
            f"which needs more than the {part.unstable_poles} unstable poles stated. Correct "
            "Measured(..., unstable_poles=), or check the sign of the phase: a delay makes it fall."
        )
    return ""


def _of_structure(task: Task) -> str:
    rng = np.random.default_rng(0)
    controllers = [random_controllers(task.blocks, rng) for _ in range(CONTROLLERS)]
    for (k, i), view in task.guards.items():
        model = task.models[i]
        loops = [view.unweighted(K(model)) for K in controllers]
        template = task.blocks.template_for(model)
        blocks = template.as_dict() if isinstance(template, NamedBlocks) else {}
        own = {
            f"the block of {key!r}": np.asarray(system_of(example_of(b)).A)
            for key, b in blocks.items()
        }
        if not (modes := fixed_modes(loops, owners_in(model.diagram) | own, task.min_decay)):
            continue
        if k == STABILITY:
            return (
                f"{task.named(i).capitalize()}{model.where} is not stabilisable by this "
                f"structure: no values of the parameters move {modes}. No feedback loop through a "
                "block holds such a mode, or a zero or a second integrator cancels it."
            )
        goal = task.goals[STABILITY - 1 - k]
        return (
            f"With {listed(goal.opened)} open, {goal._label()} sees and excites {modes}, which no "
            "values of the parameters move. Open another signal, or choose other inputs or outputs."
        )
    return ""
