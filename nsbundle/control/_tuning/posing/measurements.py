"""Refuses the goals and the uncertainty that a loop with measured parts cannot support."""

from collections.abc import Sequence

from ..._goals.classical import AtSignal
from ..._goals.controller_poles import ControllerLimit
from ..._goals.goal import Goal
from ..._goals.norms import H2, Hinf
from ..._measured.sweeps import Grid
from .family import Family


def check_measured(family: Family, goals: Sequence[Goal]) -> None:
    """`goals` are those that apply to this family."""
    diagram = family.nominal.diagram
    if not diagram.measured:
        return
    where = f"{diagram.named(diagram.measured[0][1].outputs[:1])} is Measured"
    if family.uncertain or diagram.doubts:
        raise ValueError(
            f"Uncertain and UncertainDynamics need a model, but {where}. Give a list of Loops, one "
            "for each measurement, or ask for Margins."
        )
    grid = Grid.of(diagram.channel([], [], []))
    if grid.measured.sum() < 4:
        raise ValueError("The Measured parts of a Loop must have a band of frequencies in common.")
    for goal in goals:
        if not isinstance(goal, Hinf | H2 | AtSignal | ControllerLimit):
            raise ValueError(
                f"{goal._label()} needs a model, but {where}. On a frequency response, use Hinf, "
                "LoopShape, Margins, H2 or StableController."
            )
        if isinstance(goal, Hinf):
            inside = grid.measured & (grid.w >= goal.band[0]) & (grid.w <= goal.band[1])
            if not inside.any():
                raise ValueError(f"The band of {goal._label()} has no measured frequency in it.")
