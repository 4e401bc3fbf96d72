"""The result of `tune`."""

import dataclasses
import itertools
import textwrap
from typing import Any

import numpy as np
from jaxtyping import Float

from .._blocks.block import system_of
from .._blocks.describe import describe
from .._systems.periods import retimed
from .._systems.precision import in_float64
from .._systems.state_space import StateSpace
from .posing.family import shown
from .study import Study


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
        frequencies: for `Hinf`, `LoopShape` and `Margins`, those of the peaks within 0.1% of the
            highest; at most three.
        system: what the goal is about: the weighted channel for a norm, the scaled S - I/2 for
            `Margins`, the channel for a step, the controller for `StableController`, and
            otherwise the closed loop. It is at `worst_case`, with any `UncertainDynamics` zero and
            with Padé approximants for continuous delays. If the loop has `Measured` parts, this
            is a `Measured`.
        start_system: the same system, with `Design.start` as the controller.
        quantity: for a goal with several limits, the one that this row is about.
        worst_case: for an `Uncertain` plant, the values that gave `value`; otherwise None.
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
    quantity: str = ""
    worst_case: dict[str, float] | None = None
    _finals: tuple[float, ...] = dataclasses.field(default=(), repr=False)  # of a step
    _aside: str = dataclasses.field(default="", repr=False)  # printed after the value

    @property
    def _title(self) -> str:
        return self.name + f": {self.quantity}" * (self.quantity not in self.name)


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
        controller: the tuned block, with its parameters as NumPy arrays; for a `Loop`, a dict of
            them under their keys. Given to `tune` again, it keeps its fixed entries and bounds.
            Without `success`, the closest that was found. Where the blocks of several loops have
            different constants, it has the first loop's, at the nominal values if that is
            `Uncertain`.
        system: the controller as a `StateSpace`, for u = K y; a `Loop`'s blocks side by side.
            It has the constants of `controller`.
        gamma: the worst soft goal; by default the H-infinity norm of the closed loop, certified
            as by `peak_gain`. Without soft goals it is the worst `Hinf`, `H2` or `LoopShape`, or
            NaN if there is none. It is inf if a loop is unstable or a norm could not be certified.
        success: whether every loop is stable, every H-infinity norm certified, and every hard
            goal met. It does not say that no better controller exists.
        message: how the search ended, and what to try.
        goals: a `GoalResult` for each goal and plant. `Poles` and `StepResponse` give one for each
            limit.
        closed_loops: `transfer()` of each plant. Empty if a loop is ill-posed.
        start: the block, once stabilised, from which the best run began.
        runs: every `Run`, in order.
        digits: the significant digits that the parameters need: rounded to so many, they keep
            every loop stable and no goal gets more than 1% worse, beyond a hard goal's slack.
            None if no stabilising controller was found, or if there was nothing to tune.
        stable_share: the share of the stated uncertainty under which the loop stays stable. The
            share scales every range about its middle, and the gain of all `UncertainDynamics`. With
            an `Uncertain` plant it is at most 1, and found by search. None without uncertainty.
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
    stable_share: float | None = None
    _study: Study | None = None

    def transfer(
        self,
        inputs: Any = None,
        outputs: Any = None,
        opened: Any = (),
        *,
        plant: int = 0,
        parameters: dict[str, float] | None = None,
    ) -> StateSpace:
        """The closed loop between any signals, as for `Hinf`.

        A continuous `Delay` is replaced by its Padé approximant, and any `UncertainDynamics` are
        zero. If the loop has `Measured` parts, the result is a `Measured`.

        Args:
            opened: signals to cut. Unstable modes that the result then hides are left out.
            plant: the index of the plant, if a list was tuned.
            parameters: values for an `Uncertain` plant, such as a goal's `worst_case`. By default
                the middle of each range.
        """
        if self._study is None:
            raise ValueError("This design did not come from tune, and has no loop.")
        return self._study.system(self._study.between(inputs, outputs, opened, plant, parameters))

    def _names(self, key: Any) -> tuple[str, str]:
        """The names of a block's output and input if each is one signal, or else "u" and "e"."""
        if self._study is not None:
            diagram = self._study.family(0).nominal.diagram
            sides = [{diagram.labels[i].split("[")[0] for i in side} for side in diagram.links[key]]
            if len(sides[0]) == len(sides[1]) == 1:
                return sides[1].pop(), sides[0].pop()
        return "u", "e"

    def __repr__(self) -> str:
        table = [["goal", "plant", "value", "bound", "met", "active", "final value", "worst case"]]
        for goal in self.goals:
            bound = "soft" if goal.bound is None else f"{goal.relation} {goal.bound:.6g}"
            met = "NO" if not goal.met else "" if goal.bound is None else "yes"
            active, worst = "yes" if goal.active else "", shown(goal.worst_case or {})
            finals = ", ".join(f"{final:.4g}" for final in goal._finals)
            value = f"{goal.value:.6g}{goal._aside}"
            table.append([goal._title, str(goal.plant), value, bound, met, active, finals, worst])
        filled = [any(row[i] for row in table[1:]) for i in (-2, -1)]
        wanted = True, any(goal.plant for goal in self.goals), *[True] * 4, *filled
        table = [list(itertools.compress(row, wanted)) for row in table]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        blocks = self.controller if isinstance(self.controller, dict) else {None: self.controller}
        kinds = ", ".join(type(block).__name__ for block in blocks.values()) or "no block"
        evaluations = sum(run.evaluations for run in self.runs)
        title = f"Design: {kinds}, success {self.success}"
        title += f", gamma {self.gamma:.8g}" * (not np.isnan(self.gamma))
        title += f" ({len(self.runs)} runs, {evaluations} evaluations)" * bool(self.runs)
        for key, block in blocks.items() if self.digits else ():
            if key is None:
                rows += describe(block, self.system, self.digits or 0, ("u", "y"))
            else:
                system = retimed(in_float64("Design", system_of, block), self.system.dt)
                lines = describe(block, system, self.digits or 0, self._names(key))
                rows += [f"{key!r}: {type(block).__name__}", *(f"  {line}" for line in lines)]
        return "\n  ".join([title, *rows, *textwrap.wrap(self.message, 96)])
