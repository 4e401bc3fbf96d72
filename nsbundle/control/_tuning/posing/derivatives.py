"""Checks that the loop and the goals stay proper when a PID has an ideal derivative (tf = 0).

A state-space system cannot differentiate, so a very fast filter stands in for the missing one. A
response counts as improper if its gain is still rising a little below that filter's corner.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..._blocks.pid import PID
from ..._blocks.structures import NamedBlocks
from ..._goals.poles import PoleLimit
from ..._systems.connect import response
from ..._systems.plant import controlled_part
from .template import Structure, Subject

# Gains are compared at these two fractions of the stand-in filter's corner frequency.
SHARES = np.array([1e-3, 1e-2])


def ideal_derivatives(template: PyTree) -> dict[Any, float]:
    """The stand-in filter's time constant, by the block's key. For a `Plant`, the key is None."""
    blocks = template.as_dict() if isinstance(template, NamedBlocks) else {None: template}
    return {
        key: own._lag
        for key, block in blocks.items()
        for own in jax.tree.leaves(block, is_leaf=lambda part: isinstance(part, PID))
        if isinstance(own, PID) and own._lag and "kd" in own._names()
    }


def check_proper(structure: Structure, subjects: Sequence[Subject], idle: float) -> None:
    if not (lags := ideal_derivatives(structure.template)):
        return
    points = 1j * SHARES / max(lags.values())
    where = "".join(f" of {key!r}" for key in list(lags)[:1] if key is not None)

    def rises(gains: np.ndarray) -> bool:
        return bool(gains[1] > np.sqrt(SHARES[1] / SHARES[0]) * gains[0])

    for goal, model, orders in subjects:
        K = structure.example(model)
        plant = controlled_part(model.diagram.channel([], [], []).view(orders).plant)
        loop = goal._shaped(goal._channel(model.diagram, K, idle)).view(orders).close(K)
        if rises(np.abs(np.linalg.eigvals(response(K, points) @ response(plant, points))).max(1)):
            fault = "the loop is improper, since the plant does not roll off"
        elif isinstance(goal, PoleLimit) and goal.measure == "frequency":
            fault = f"{goal._label()} cannot be judged"
        elif not isinstance(goal, PoleLimit) and rises(np.abs(response(loop, points)).max((1, 2))):
            fault = f"{goal._label()} is infinite, since its closed loop is improper"
        else:
            continue
        raise ValueError(
            f"With the ideal derivative{where}, {fault}. Give the PID a filter: leave tf free, or "
            "fix it above zero."
        )
