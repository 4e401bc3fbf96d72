"""The result of `tune`."""

import dataclasses
import textwrap
from typing import Any

import numpy as np
from jaxtyping import Float

from .._blocks.describe import describe
from .._systems.state_space import StateSpace


@dataclasses.dataclass(frozen=True)
class GoalResult:
    """One goal on one plant: a row of a `Design`'s table.

    Attributes:
        name: the goal, as the table shows it.
        plant: the index of the plant.
        value: what the controller achieves. NaN if no stabilising controller was found.
        bound: what was asked, or None for a soft goal.
        relation: "<=" or ">=": how the value has to compare with the bound.
        met: whether the value is finite, certified if an H-infinity norm, and, for a hard goal,
            within the bound.
        active: whether the goal limits the design: within 0.1% of the worst soft goal or of its
            bound, or beyond its bound.
        frequencies: for `Hinf` and `Margins`, those of the peaks within 0.1% of the highest;
            at most three.
        system: what the goal is about: the weighted channel for a norm, S - I/2 for `Margins`,
            the channel for `StepTracking`, the controller for `StableController`, and otherwise
            the closed loop.
        start_system: the same under `Design.start`.
    """

    name: str
    plant: int
    value: float
    bound: float | None
    relation: str
    met: bool
    active: bool
    frequencies: Float[np.ndarray, " peaks"]
    system: StateSpace | None = dataclasses.field(repr=False)
    start_system: StateSpace | None = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True)
class Run:
    """One run of the solver: from a start, or from the best design to make it better or milder.

    Attributes:
        gamma: the worst soft goal at its end; inf if it was not stabilised.
        feasible: whether it ended stable and with the hard goals met.
        stop: "converged", "stalled", "outrun" (by an earlier run), "target", "step limit",
            "interrupted", "infeasible", "unbounded", "not finite" or "not stabilised".
        evaluations: of the goals, those for stabilising included.
        eigensolves: of Hamiltonians, while tuning.
    """

    gamma: float
    feasible: bool
    stop: str
    evaluations: int
    eigensolves: int


@dataclasses.dataclass(frozen=True, repr=False)
class Design:
    """What `tune` found. It prints as a table of the goals, and the controller.

    Attributes:
        controller: the tuned block, with its parameters as NumPy arrays. Given to `tune` again,
            it keeps its fixed entries and bounds. Without `success`, the closest that was found.
        system: the controller as a `StateSpace`, for u = K y.
        gamma: the worst soft goal; by default the H-infinity norm of the closed loop, certified
            as by `peak_gain`. Without soft goals it is the worst `Hinf` or `H2` goal, or NaN if
            there is none. It is inf if a loop is unstable or the norm could not be certified.
        success: whether every loop is stable, every H-infinity norm certified, and every hard
            goal met. It does not say that no better controller exists.
        message: how the search ended, and what to try.
        goals: a `GoalResult` for each goal and plant. `Poles` gives one for each limit.
        closed_loops: from w to z, for each plant. Empty if the loop is ill-posed.
        start: the block, once stabilised, from which the best run began.
        runs: every `Run`, in order.
        digits: the significant digits that the parameters need: rounded to so many, they keep
            every loop stable and no goal gets more than 1% worse, beyond a hard goal's slack.
            None if no stabilising controller was found.
    """

    controller: Any
    system: StateSpace
    gamma: float
    success: bool
    message: str
    goals: tuple[GoalResult, ...]
    closed_loops: tuple[StateSpace, ...]
    start: Any
    runs: tuple[Run, ...]
    digits: int | None = None

    def __repr__(self) -> str:
        several = any(goal.plant for goal in self.goals)
        table = [["goal", "plant", "value", "bound", "met", "active"]]
        for goal in self.goals:
            bound = "soft" if goal.bound is None else f"{goal.relation} {goal.bound:.6g}"
            met = "NO" if not goal.met else "" if goal.bound is None else "yes"
            active = "yes" if goal.active else ""
            table.append([goal.name, str(goal.plant), f"{goal.value:.6g}", bound, met, active])
        table = [row if several else row[:1] + row[2:] for row in table]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        evaluations = sum(run.evaluations for run in self.runs)
        title = (
            f"Design: {type(self.controller).__name__}, success {self.success}, "
            f"gamma {self.gamma:.8g} ({len(self.runs)} runs, {evaluations} evaluations)"
        )
        controller = describe(self.controller, self.system, self.digits) if self.digits else []
        return "\n  ".join([title, *rows, *controller, *textwrap.wrap(self.message, 96)])
