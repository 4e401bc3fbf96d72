"""For each model, the function that advances the solver in each phase.

The compiled loop and the loop in Python both follow this table, and know nothing else of a model.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from .._runtime.arrays import Vector
from .oracle import Box, Sample, Structure
from .parameters import Parameters
from .pieces import step as pieces
from .pieces.state import PieceState
from .planes.scaling.review import reviewed
from .planes.state import PlaneState
from .planes.step import stepped, surveyed
from .planes.stopping.zeros import finished
from .state import Phase, State

Answer = Callable[[Any, Parameters, Structure, Sample], State]
"""Takes a state and the sample that it asked for, and returns the next state."""


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """The paper's loop over one model. Each function leaves the state in the phase that follows.

    Attributes:
        initial: Builds the first state from the bounds, the start x, and a sample of zeros.
        answers: An `Answer` for each of the model's phases that evaluates a point.
        review: The function for `Phase.review`, if the model has that phase.
    """

    initial: Callable[[Parameters, Structure, Box | None, Vector, Sample], State]
    answers: Mapping[Phase, Answer]
    review: Callable[[Any, Parameters, Structure], State] | None = None


_STEPS = (Phase.start, Phase.trial, Phase.probe)

PIECES = Method(
    PieceState.initial,
    dict.fromkeys((*_STEPS, Phase.audit, Phase.finish, Phase.leap), pieces.stepped),
)
PLAIN = Method(PlaneState.initial, dict.fromkeys(_STEPS, stepped))
PLANES = Method(PlaneState.initial, {**PLAIN.answers, Phase.survey: surveyed}, reviewed)
MIXED = Method(PlaneState.initial, {**PLANES.answers, Phase.finish: finished}, reviewed)


def method_for(parameters: Parameters, like: Sample, second_order: bool) -> Method:
    """The `Method` for a problem. This is the one place where a model is chosen."""
    if second_order:
        return PIECES
    if like.expansion is not None:
        return MIXED
    return PLAIN if parameters.plain else PLANES
