"""What the solver does in each phase. Both drivers read this table, and know no more of a model."""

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
"""The state after the sample that it asked for."""


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """The paper's loop over one model. Each function leaves the state in the phase that follows.

    Attributes:
        initial: The state that asks for the start, from the bounds, x, and a sample of zeros.
        answers: For each phase that the model can enter and that evaluates a point.
        review: For the phase of that name, if the model can enter it.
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
    """This is the one place where a model is chosen."""
    if second_order:
        return PIECES
    if like.expansion is not None:
        return MIXED
    return PLAIN if parameters.plain else PLANES
