"""Driving the solver: stabilise, then descend, and end each run when it is no longer worth it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ... import ProximityControl, QuasiNewton, SolverState, Status, multistart
from .assessment import FEASIBLE, INFEASIBLE, UNSTABLE, Assessment, Rank, assess, rank_of
from .criterion import MARGIN, Phase
from .posing.task import Point, Task
from .verifying.examiner import with_fitted_scalings


class Accuracy(NamedTuple):
    tolerance: float  # the solver's
    stall: float  # the relative progress over a window that counts as none
    # The same for a bound by dynamic scalings. Those are of low order, which costs more than this,
    # and a run would creep on for thousands of evaluations.
    bound_stall: float

    def stall_for(self, task: Task) -> float:
        return self.bound_stall if task.has_dynamic_scalings else self.stall


# For comparing starts and making the best milder, and for refining it.
ROUGH, FINE = Accuracy(1e-6, 1e-4, 1e-2), Accuracy(1e-8, 1e-6, 1e-3)
# Runs only screen their H-infinity norms, so long as the end, once certified, was off by less than
# this share of a stall. Accepted values thus tighten with the search, as in section 26.9.
SCREENING_ERROR = 0.3
# The window, in evaluations: so many, and so many more per parameter, up to a limit.
WINDOW, WINDOW_PER_PARAMETER, MAX_WINDOW = 50, 3, 200
# The most windows in a run.
MAX_WINDOWS = 20
# A run is given up if, at its present pace, it would need more windows than this to lead.
PATIENCE = 10
# Evaluations between two returns to Python, fewer for large plants so that Ctrl-C is heard.
EVERY, EVERY_IF_LARGE, LARGE = 50, 10, 50


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Where one run of the solver ended."""

    rank: Rank
    x: Point
    start: Point
    stop: str
    evaluations: int
    eigensolves: int = 0
    assessment: Assessment | None = None  # None if never stabilised

    @property
    def gamma(self) -> float:
        return np.inf if self.assessment is None else self.assessment.gamma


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

    def from_points(
        self,
        points: list[Point],
        *,
        barely: bool = False,
        penalty: float = 0.0,
        origin: Outcome | None = None,
    ) -> int:
        """Stabilise and tune, and return how many could be stabilised.

        Points that derive from the end of an earlier run, their `origin`, share its start.
        """
        known, outcomes = len(self.outcomes), self._stabilise(points, barely)
        stable = [
            dataclasses.replace(outcome, x=with_fitted_scalings(self.task, outcome.x))
            for outcome in outcomes
            if outcome.stop == "stable"
        ]
        failed = [outcome for outcome in outcomes if outcome.stop != "stable"]
        self.outcomes += [dataclasses.replace(o, stop="not stabilised") for o in failed]
        if stable:
            self.descend(stable, ROUGH, penalty)
        if origin is not None:
            new = self.outcomes[known:]
            self.outcomes[known:] = [dataclasses.replace(o, start=origin.start) for o in new]
        return len(stable)

    def _stabilise(self, starts: list[Point], barely: bool) -> list[Outcome]:
        """Lower the spectral abscissa. A run that succeeds has the stop "stable"."""
        phase = self.task.phase(stabilising=True, barely=barely)
        # At the very edge, only the criterion's own test can tell.
        abscissae = [np.inf if barely else self.task.abscissa(x) for x in starts]
        if max(abscissae) <= phase.floor:
            pairs = zip(abscissae, starts, strict=True)
            return [Outcome((UNSTABLE, abscissa), x, x, "stable", 1) for abscissa, x in pairs]
        return [
            dataclasses.replace(o, stop="stable") if o.rank[1] < -self.task.min_decay else o
            for o in self._solve(starts, phase, ROUGH)
        ]

    def descend(self, starts: list[Outcome], accuracy: Accuracy, penalty: float = 0.0) -> None:
        """Tune from where earlier runs ended, adding the evaluations of those that stabilised."""
        phase = dataclasses.replace(self.task.phase(stabilising=False), penalty=penalty)
        first = starts[0].assessment
        known = first and self._seen(first, starts[0].x, phase)
        outcomes = self._solve([o.x for o in starts], phase, accuracy, known)
        for start, outcome in zip(starts, outcomes, strict=False):
            outcome = self._certified(outcome, phase, accuracy)
            if start.stop == "stable":
                outcome = dataclasses.replace(
                    outcome, evaluations=outcome.evaluations + start.evaluations
                )
            else:
                outcome = dataclasses.replace(outcome, start=start.start)
            self.outcomes.append(outcome)

    def _seen(self, found: Assessment, x: Point, phase: Phase) -> Rank:
        """The rank as the solver sees it, with the penalty."""
        if not phase.penalty or found.rank[0] != FEASIBLE:
            return found.rank
        return FEASIBLE, found.rank[1] + phase.penalty * self.task.harshness(x, found.abscissa)

    def _certified(self, outcome: Outcome, phase: Phase, accuracy: Accuracy) -> Outcome:
        """With its certified values. A run that screening has misled goes on without it."""
        found = assess(self.task, outcome.x)
        seen = self._seen(found, outcome.x, phase)
        error = 0.0 if outcome.stop == "target" else SCREENING_ERROR * accuracy.stall_for(self.task)
        allowed = outcome.rank[0], outcome.rank[1] + error
        if phase.certify or self.interrupted or seen <= allowed:
            return dataclasses.replace(outcome, rank=found.rank, assessment=found)
        phase = dataclasses.replace(phase, certify=True)
        x = outcome.x if found.rank[1] < np.inf else outcome.start
        (again,) = self._solve([x], phase, accuracy, seen if x is outcome.x else None)
        evaluations = outcome.evaluations + again.evaluations
        again = dataclasses.replace(again, start=outcome.start, evaluations=evaluations)
        return self._certified(again, phase, accuracy)

    def _solve(
        self, starts: list[Point], phase: Phase, accuracy: Accuracy, known: Rank | None = None
    ) -> list[Outcome]:
        """`known` is the rank of the first start, from which its progress then counts."""
        task, tolerance, stall = self.task, accuracy.tolerance, accuracy.stall_for(self.task)
        stabilising = bool(phase.stabilising)
        # Under constraints, the best feasible point improves only now and then.
        window = min(WINDOW + WINDOW_PER_PARAMETER * len(starts[0]), MAX_WINDOW)
        window *= 1 if stabilising or task.constraint is None else 3
        large = max(len(plant.system.A) for plant in task.plants) > LARGE
        every = EVERY_IF_LARGE if large else EVERY
        leader = self.best.rank if self.outcomes and not (stabilising or phase.penalty) else None
        history: list[list[Rank]] = [[] for _ in range(self.width)]
        history[0] += [] if known is None else [known]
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
        rows = runs.x, runs.value, runs.violation, runs.status, runs.stats
        rows, outcomes = jax.tree.map(np.asarray, rows), []
        for index, start in enumerate(starts[: len(runs.status)]):
            x, value, violation, status, stats = jax.tree.map(lambda a, i=index: a[i], rows)
            rank = _rank(float(value), float(violation), stabilising)
            stop = stops.get(index) or _STOPS.get(Status(int(status)), "stalled")
            work = int(stats.evaluations), int(stats.cost)
            outcomes.append(Outcome(rank, x, start, stop, *work))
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


def _rank(value: float, violation: float, stabilising: bool) -> Rank:
    if stabilising:
        return UNSTABLE, value if value < np.inf else np.inf
    return rank_of(value, violation)


def _verdict(before: Rank, now: Rank, leader: Rank | None, stall: float) -> str | None:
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
    if leader is not None and leader[0] < now[0] and PATIENCE * progress < now[1]:
        return "outrun"  # It would not even meet the hard goals, as the leader does.
    return None
