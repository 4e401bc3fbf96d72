"""Single runs of the solver: stabilise a start, minimise the goals, and decide when to stop.

Besides the solver's own stopping test, a run is judged by its progress over a *window* of recent
evaluations. To save time, a run at first only *screens* its H-infinity norms: it takes the highest
peak that a frequency sweep finds, without the level-set test that certifies it. The point at which
the run ends is always certified.
"""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from ... import ProximityControl, QuasiNewton, Status
from ..._interop.told import Answer, Dialogue
from .criterion import FEASIBLE, PLANES, UNSTABLE, Assessment, Criterion, Rank, assess, rank_of
from .posing.task import MARGIN, Phase, Point, Task
from .verifying.examiner import with_fitted_scalings


class Accuracy(NamedTuple):
    stall: float  # a run has stalled if it gains less than this over a window, relatively
    # The same, for a goal that is bounded by means of dynamic D-scalings. Their low order costs
    # more accuracy than this anyway, and a run would creep on for thousands of evaluations.
    bound_stall: float

    def stall_for(self, task: Task) -> float:
        return self.bound_stall if task.has_dynamic_scalings else self.stall


# The solver's tolerance is relative to the objective, which for a norm is a logarithm of about 70.
# The tolerance is tight, and runs are ended by their progress instead: a looser one would only make
# the solver begin to check for convergence too soon.
SOLVER = ProximityControl(
    tolerance=1e-9, feasibility_tolerance=MARGIN / 2, curvature=QuasiNewton(delay=0)
)
# ROUGH is for comparing starts and for seeking a milder design. FINE is for refining the best.
ROUGH, FINE = Accuracy(1e-3, 1e-2), Accuracy(1e-5, 1e-3)
# If the certified value at a run's end exceeds the screened one by more than this share of `stall`,
# the run goes on with every accepted value certified. Values thus become more accurate as the
# search does, as in section 26.9 of Noll's chapter (see docs/method.md).
SCREENING_ERROR = 0.3
# A window has WINDOW evaluations, plus WINDOW_PER_PARAMETER for each parameter, up to MAX_WINDOW.
WINDOW, WINDOW_PER_PARAMETER, MAX_WINDOW = 30, 2, 200
# The most windows in a run.
MAX_WINDOWS = 32
# A run is given up if, at its present pace, it needs more windows than this to overtake the best.
PATIENCE = 10

# Above the logarithm of any float. As a `Phase.floor`, it makes the objective flat everywhere.
ANY_VALUE = 1e3

_STOPS = {
    Status.converged: "converged",
    Status.converged_to_noise: "converged",
    Status.infeasible: "infeasible",
    Status.unbounded: "unbounded",
    Status.nonfinite_start: "not finite",
    Status.nonfinite_subgradient: "not finite",
}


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

    def moved(self, task: Task, x: Point) -> "Outcome":
        """This outcome with its end point replaced by `x`, and with the certified values there."""
        found = assess(task, x)
        return dataclasses.replace(self, rank=found.rank, x=x, assessment=found)


@dataclasses.dataclass
class Runner:
    """Makes runs on one task, one at a time on each device, and keeps every outcome."""

    task: Task
    devices: Sequence[Any]  # None stands for JAX's default one
    report: Callable[[], None]  # called at each evaluation, to show progress
    outcomes: list[Outcome] = dataclasses.field(default_factory=list)
    evaluations: int = 0
    interrupted: bool = False
    _dialogues: dict[int, Dialogue] = dataclasses.field(default_factory=dict)

    @property
    def best(self) -> Outcome:
        """The best outcome. Of equals it is the last, as a refinement stops by a stricter test."""
        return min(reversed(self.outcomes), key=lambda outcome: (outcome.rank, outcome.gamma))

    @property
    def finished(self) -> bool:
        """Whether no further run is wanted."""
        floor = (FEASIBLE, self.task.phase(stabilising=False).floor)
        return self.interrupted or any(outcome.rank <= floor for outcome in self.outcomes)

    def from_points(
        self,
        points: list[Point],
        *,
        barely: bool = False,
        penalty: float = 0.0,
        origin: Outcome | None = None,
    ) -> int:
        """Stabilise and tune each point on a device of its own. Return how many were stabilised.

        If the points derive from an earlier run, `origin`, their outcomes record that run's start.
        """

        def run(x: Point, place: int) -> Outcome:
            first = self._run(place, x, self.task.phase(stabilising=True, barely=barely), ROUGH)
            if not first.rank[1] < -self.task.min_decay:
                return dataclasses.replace(first, stop="not stabilised")
            last = self._descent(place, with_fitted_scalings(self.task, first.x), ROUGH, penalty)
            return dataclasses.replace(last, evaluations=first.evaluations + last.evaluations)

        new = [run(points[0], 0)] if len(points) == 1 else self._side_by_side(run, points)
        self.outcomes += [dataclasses.replace(o, start=(origin or o).start) for o in new]
        return sum(outcome.assessment is not None for outcome in new)

    def descend(self, origin: Outcome, accuracy: Accuracy, penalty: float = 0.0) -> None:
        """Tune on from where an earlier run ended."""
        outcome = self._descent(0, origin.x, accuracy, penalty)
        self.outcomes.append(dataclasses.replace(outcome, start=origin.start))

    def hard_goals_first(self, origin: Outcome) -> None:
        """From the start of `origin`, first meet the hard goals alone, and then tune all goals."""
        phase = dataclasses.replace(self.task.phase(stabilising=False), floor=ANY_VALUE)
        first = self._run(0, origin.start, phase, ROUGH)
        self.outcomes.append(first.moved(self.task, first.x))
        if first.rank[0] == FEASIBLE:
            self.descend(first, ROUGH)

    def _side_by_side(self, run: Callable[..., Outcome], points: list[Point]) -> list[Outcome]:
        with ThreadPoolExecutor(len(points)) as pool:
            # JAX's settings are local to a thread, so each thread has to enable x64.
            runs = [pool.submit(jax.enable_x64(True)(run), x, i) for i, x in enumerate(points)]
            try:
                return [each.result() for each in runs]
            except KeyboardInterrupt:
                self.interrupted = True
                return [each.result() for each in runs]

    def _descent(self, place: int, start: Point, accuracy: Accuracy, penalty: float) -> Outcome:
        """Minimise the goals and certify the end. If screening misled the run, go on without it."""
        task, phase = self.task, dataclasses.replace(self.task.phase(False), penalty=penalty)
        screened = self._run(place, start, phase, accuracy)
        end = screened.moved(task, screened.x)
        (kind, value), found = end.rank, end.assessment
        if penalty and kind == FEASIBLE and found is not None:
            value += penalty * task.harshness(end.x, found.abscissa)
        error = 0.0 if end.stop == "target" else SCREENING_ERROR * accuracy.stall_for(task)
        if self.interrupted or (kind, value - error) <= screened.rank:
            return end
        phase = dataclasses.replace(phase, certify=True)
        again = self._run(place, end.x if value < np.inf else start, phase, accuracy)
        evaluations = end.evaluations + again.evaluations
        return dataclasses.replace(again, start=start, evaluations=evaluations).moved(task, again.x)

    def _run(self, place: int, start: Point, phase: Phase, accuracy: Accuracy) -> Outcome:
        """One run of the solver, on `devices[place]`."""
        task, stall = self.task, accuracy.stall_for(self.task)
        window = min(WINDOW + WINDOW_PER_PARAMETER * len(start), MAX_WINDOW)
        # Under constraints, the best feasible point improves only now and then.
        window *= 3 if task.is_constrained and not phase.stabilising else 1
        leader = None if phase.stabilising or phase.penalty or not self.outcomes else self.best.rank
        # The best rank so far after each evaluation, and its point.
        history: list[Rank] = []
        best, stop = start, None

        def answer(x: Point, level: float, weight: float) -> Answer:
            nonlocal best
            given = criterion.answer(phase, x, level, weight)
            value, violation = (float(planes.heights[0]) for planes in given[:2])
            rank = (UNSTABLE, value) if phase.stabilising else rank_of(value, violation)
            better = not history or (given.exact and rank < history[-1])
            best = x if better else best
            history.append(rank if better else history[-1])
            self.evaluations += 1
            self.report()
            return given

        with jax.default_device(self.devices[place]) if self.devices[place] else nullcontext():
            criterion, dialogue = Criterion.of(task), self._dialogue(place, start)
            eigensolves = criterion.eigensolves
            dialogue.begin(start)
            try:
                while stop is None:  # `_verdict` limits the length of the history.
                    dialogue.step(answer)
                    stop = _verdict(history, dialogue.status, phase, window, leader, stall)
                    stop = "interrupted" if self.interrupted and not stop else stop
            except KeyboardInterrupt:
                if self.interrupted or not history:
                    raise
                self.interrupted, stop = True, "interrupted"
        work = len(history), criterion.eigensolves - eigensolves
        return Outcome(history[-1], best, start, stop, *work)

    def _dialogue(self, place: int, like: Point) -> Dialogue:
        if place not in self._dialogues:
            bounds, constrained = self.task.coordinates.bounds(), self.task.is_constrained
            self._dialogues[place] = Dialogue(SOLVER, like, bounds, PLANES, constrained)
        return self._dialogues[place]


def _verdict(
    history: list[Rank],
    status: Status | None,
    phase: Phase,
    window: int,
    leader: Rank | None,
    stall: float,
) -> str | None:
    """Why a run should end, if it should. `leader` is the best rank of the earlier runs."""
    kind, value = history[-1]
    if value <= phase.floor and (kind == FEASIBLE or phase.stabilising):
        return "target"
    if status is not None:
        return _STOPS.get(status, "stalled")
    if len(history) > MAX_WINDOWS * window:
        return "step limit"
    if len(history) <= window or (before := history[-1 - window])[0] != kind:
        return None
    progress = before[1] - value
    if phase.stabilising:
        # The distance still to go is the abscissa itself. Once the loop is stable, a further margin
        # is sought only until the run is a window long.
        return "stalled" if value < -phase.min_decay or MAX_WINDOWS * progress < value else None
    # However slow a run is, it goes on while it may soon meet the hard goals, or the target.
    missing = value - (phase.floor if kind == FEASIBLE else 0.0)
    if not progress >= min(stall, missing / (PATIENCE * MAX_WINDOWS)):
        return "stalled"
    if leader is not None and leader[0] <= kind:
        # If only the leader meets the hard goals, this run's gap is its violation of them.
        gap = value - leader[1] if leader[0] == kind else value
        return "outrun" if PATIENCE * progress < gap else None
    return None
