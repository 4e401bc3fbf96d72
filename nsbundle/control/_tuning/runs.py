"""Driving the solver: stabilise, then descend, and end each run when it is no longer worth it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ... import ProximityControl, QuasiNewton, SolverState, Status, multistart
from .criterion import MARGIN, Findings, Phase
from .task import Task

# The solver's tolerance, and the relative progress over a window that counts as a stall: for
# comparing starts, and for refining the best.
ROUGH, FINE = (1e-6, 1e-4), (1e-9, 1e-6)
# The window, in evaluations: so many, and so many more per parameter, up to a limit.
WINDOW, WINDOW_PER_PARAMETER, MAX_WINDOW = 50, 3, 200
# The most windows in a run.
MAX_WINDOWS = 20
# A run is given up if, at its present pace, it would need more windows than this to lead.
PATIENCE = 10
# Evaluations between two returns to Python, fewer for large plants so that Ctrl-C is heard.
EVERY, EVERY_IF_LARGE, LARGE = 50, 10, 50

Point = Float[np.ndarray, " n"]
# Outcomes are ranked by this first, and then by the quantity named.
FEASIBLE, INFEASIBLE, UNSTABLE = 0, 1, 2  # the objective; the violation; the abscissa


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Where one run of the solver ended."""

    rank: tuple[int, float]
    x: Point
    start: Point
    stop: str
    evaluations: int
    eigensolves: int = 0
    findings: Sequence[Findings] | None = None  # of the objective; None if never stabilised


@dataclasses.dataclass
class Runner:
    """Runs starts in batches of one for each device, and keeps every outcome."""

    task: Task
    devices: Sequence[Any] | None
    report: Callable[[], None]  # called now and then, to show progress
    outcomes: list[Outcome] = dataclasses.field(default_factory=list)
    evaluations: int = 0
    interrupted: bool = False

    @property
    def width(self) -> int:
        return 1 if self.devices is None else len(self.devices)

    @property
    def best(self) -> Outcome:
        return min(self.outcomes, key=lambda outcome: outcome.rank)

    @property
    def finished(self) -> bool:
        """Whether no further run is wanted."""
        floor = (FEASIBLE, float(self.task.phase(stabilising=False).floor))
        return self.interrupted or any(outcome.rank <= floor for outcome in self.outcomes)

    def stabilise(self, starts: list[Point], barely: bool) -> list[Outcome]:
        """Lower the spectral abscissa. A run that succeeds has the stop "stable"."""
        outcomes = self._solve(starts, self.task.phase(stabilising=True, barely=barely), ROUGH)
        return [
            dataclasses.replace(o, stop="stable") if o.rank[1] < -self.task.min_decay else o
            for o in outcomes
        ]

    def descend(self, starts: list[Outcome], accuracy: tuple[float, float]) -> None:
        """Tune from where earlier runs ended, adding the evaluations of those that stabilised."""
        outcomes = self._solve([o.x for o in starts], self.task.phase(stabilising=False), accuracy)
        for start, outcome in zip(starts, outcomes, strict=False):
            if start.stop == "stable":
                outcome = dataclasses.replace(
                    outcome, evaluations=outcome.evaluations + start.evaluations
                )
            else:
                outcome = dataclasses.replace(outcome, start=start.start)
            self.outcomes.append(outcome)

    def _solve(
        self, starts: list[Point], phase: Phase, accuracy: tuple[float, float]
    ) -> list[Outcome]:
        task, (tolerance, stall) = self.task, accuracy
        stabilising = bool(phase.stabilising)
        # Under constraints, the best feasible point improves only now and then.
        window = min(WINDOW + WINDOW_PER_PARAMETER * len(starts[0]), MAX_WINDOW)
        window *= 1 if stabilising or task.constraint is None else 3
        large = max(len(plant.system.A) for plant in task.plants) > LARGE
        every = EVERY_IF_LARGE if large else EVERY
        leader = self.best.rank if self.outcomes and not stabilising else None
        history: list[list[tuple[int, float]]] = [[] for _ in range(self.width)]
        stops: dict[int, str] = {}

        def watch(index: int, state: SolverState) -> bool:
            value, violation = float(state.value), float(state.violation)
            rank = _rank(value, violation, stabilising)
            history[index].append(rank)
            self.report()
            if rank[0] != INFEASIBLE and value <= phase.floor:
                stops[index] = "target"
            elif stabilising and value < -task.min_decay:
                stops[index] = "stable"
            elif not bool(state.done) and (behind := -(-window // every)) < len(history[index]):
                stop = _verdict(history[index][-1 - behind], rank, leader, stall)
                stops.update({index: stop} if stop else {})
            return index in stops

        # Always a full batch, because each number of starts compiles a little anew.
        result = multistart(
            task.objective,
            starts + starts[-1:] * (self.width - len(starts)),
            (task.coordinates, phase),
            solver=ProximityControl(
                tolerance=tolerance,
                feasibility_tolerance=MARGIN / 2,
                curvature=QuasiNewton(delay=0),
            ),
            bounds=task.coordinates.bounds(),
            constraints=task.constraint,
            # After Ctrl-C, a start that has just been stabilised is still evaluated.
            max_steps=0 if self.interrupted else MAX_WINDOWS * window,
            devices=self.devices,
            callback=watch,
            every=every,
        )
        self.interrupted |= result.interrupted
        runs = result.runs
        rows = runs.x, runs.value, runs.violation, runs.status, runs.stats, runs.aux
        rows, outcomes = jax.tree.map(np.asarray, rows), []
        for index, start in enumerate(starts[: len(runs.status)]):
            x, value, violation, status, stats, aux = jax.tree.map(lambda a, i=index: a[i], rows)
            rank = _rank(float(value), float(violation), stabilising)
            if not stabilising and not all(
                np.all(r.upper < np.inf) for f in aux for r in f.readings
            ):
                rank = INFEASIBLE, np.inf  # Any design that is certified comes first.
            stop = stops.get(index) or _STOPS.get(Status(int(status)), "stalled")
            work = int(stats.evaluations), int(stats.cost)
            outcomes.append(Outcome(rank, x, start, stop, *work, None if stabilising else aux))
            self.evaluations += work[0]
        return outcomes


_STOPS = {
    Status.converged: "converged",
    Status.converged_to_noise: "converged",
    Status.max_steps: "step limit",
    Status.stopped: "interrupted",
    Status.infeasible: "infeasible",
    Status.unbounded: "unbounded",
    Status.nonfinite_start: "not finite",
    Status.nonfinite_subgradient: "not finite",
}


def _rank(value: float, violation: float, stabilising: bool) -> tuple[int, float]:
    if stabilising:
        return UNSTABLE, value if value < np.inf else np.inf
    if not (value < np.inf and violation < np.inf):
        return INFEASIBLE, np.inf
    return (FEASIBLE, value) if violation <= MARGIN / 2 else (INFEASIBLE, violation)


def _verdict(
    before: tuple[int, float],
    now: tuple[int, float],
    leader: tuple[int, float] | None,
    stall: float,
) -> str | None:
    """Why a run should end, given its rank now and a window ago."""
    if before[0] != now[0]:
        return None
    progress = before[1] - now[1]
    if now[0] == UNSTABLE:
        # The gap that has to close is the abscissa itself.
        return "stalled" if MAX_WINDOWS * progress < now[1] else None
    if progress < stall:
        return "stalled"
    if leader is not None and leader[0] == now[0] and PATIENCE * progress < now[1] - leader[1]:
        return "outrun"
    return None
