"""The flow of a design, from a task to the `Design` that is returned.

Each round searches from several starts, picks the design that is easiest to build, and checks it
against what the solver did not see. Where it falls short, the next round tunes for that too.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._systems.precision import GOLDEN
from .buildable.mildest import chosen, seek_milder
from .criterion import FEASIBLE
from .design import Design, Run
from .draws import stable_draw
from .posing.faults import fault_of
from .posing.task import MAX_GAIN, Point, Task
from .report import Candidate, design_of
from .runs import FINE, ROUGH, Outcome, Runner
from .verifying.revision import revised
from .verifying.verdict import verified

# Each round adds a model for each goal that needs one. Five rounds are usual.
MAX_ROUNDS = 25
# The first models of an uncertain plant only show where to look, and get so many starts at most.
FIRST_STARTS = 3
# The loop gains of the starts cover these decades evenly, beginning with the second number.
LEAST_DECADE, FIRST_DECADE, MOST_DECADE = -2.0, 0.0, 3.0
# For each start, so many points are drawn at most, until one can be stabilised.
DRAWS_PER_START = 4
# A lower minimum often lies at much higher gain than the best found, in about the same direction.
BOOST = 30.0
# Where the starts end this far apart, relatively, there are several minima. So many more runs, and
# at most half as many as starts, then begin around the best, whose size a start can only guess.
DISAGREEMENT, PERTURBATIONS = 1e-2, 2
# Where so many starts or more all end this close, relatively, there is one minimum, at finite gain.
QUORUM, AGREEMENT = 3, 1e-5
# The best design is refined by fresh runs, so long as each gains this much, relatively.
MAX_REFINEMENTS, WORTH_REFINING = 3, 1e-3


@dataclasses.dataclass
class Flow:
    starts: int
    rng: np.random.Generator
    devices: Sequence[Any]
    bar: Any
    runs: list[Run] = dataclasses.field(default_factory=list)
    candidates: list[Candidate] = dataclasses.field(default_factory=list)
    interrupted: bool = False
    runner: Runner | None = None  # until its outcomes have become a candidate

    def design(self, task: Task) -> Design:
        """The best design of all rounds. Only a second Ctrl-C loses it."""
        if fault := fault_of(task, failed=False):
            return design_of(Candidate.untuned(task, self.rng), fault=fault)
        try:
            self._rounds(task)
            return self._best()
        except KeyboardInterrupt:
            if self.interrupted:
                raise
            self.interrupted = True
            if self.runner is not None and self.runner.outcomes:
                self._conclude(self.runner, hurry=False)
            if not self.candidates:
                raise
            return self._best()

    def _rounds(self, task: Task) -> None:
        known, explored = None, not task.setting.is_uncertain  # by all the starts
        starts = self.starts if explored else min(self.starts, FIRST_STARTS)
        for _ in range(MAX_ROUNDS):
            runner = self.runner = Runner(task, self.devices, self._show)
            self._search(runner, starts, known)
            met = (FEASIBLE, np.inf if task.has_soft_goals else 0.0)
            if not starts and self.starts > 1 and runner.best.rank > met:
                self._search(runner, self.starts)
            self.interrupted = runner.interrupted
            candidate = self._conclude(runner, hurry=not (task.is_analysis or self.interrupted))
            if self.interrupted:
                return
            following = revised(task, candidate.outcome, candidate.verdict)
            # Easing can bring back what was corrected, so it goes on only while that pays.
            if following is None and candidate is self._leader():
                following = candidate.eased
            if following is not None:
                # A design that has exploited an approximant is no place to go on from.
                starts = self.starts * (following.setting is not task.setting and self.starts > 1)
            elif explored or task.is_analysis or self.starts == 1 or runner.finished:
                return
            else:
                following, starts, explored = task, self.starts, True
            task = following
            known = candidate.verdict.x if candidate.outcome.assessment else None

    def _search(self, runner: Runner, starts: int, known: Point | None = None) -> None:
        """From a `known` design, from so many random starts, and then around the best."""
        if (task := runner.task).is_analysis:
            x = task.start(self.rng, 1.0, as_given=True)
            runner.outcomes = [Outcome((FEASIBLE, 0.0), x, x, "converged", 1).moved(task, x)]
            return
        self.bar.total += starts + (known is not None)
        if known is not None:
            self.bar.update(runner.from_points([known], barely=True))
        self._from_random_starts(runner, starts)
        # A soft goal that falls for ever as the gain grows can draw every run out of the hard ones.
        for origin in [o for o in runner.outcomes if o.assessment and task.is_constrained]:
            if runner.best.rank[0] != FEASIBLE and not runner.finished:
                runner.hard_goals_first(origin)
        if starts > 1 and not _bound_is_settled(runner, starts):
            self._around_the_best(runner, starts)
        for _ in range(MAX_REFINEMENTS):
            if runner.finished or (before := runner.best).assessment is None:
                return
            if not seek_milder(runner) and not runner.finished:
                runner.descend(runner.best, FINE)
            if runner.best.rank > (before.rank[0], before.rank[1] - WORTH_REFINING):
                return

    def _from_random_starts(self, runner: Runner, starts: int) -> None:
        task, span, drawn, tuned = runner.task, MOST_DECADE - LEAST_DECADE, 0, 0
        # Whoever gives a start and asks for one run wants that start alone.
        draws = 1 if starts == 1 and task.has_start else DRAWS_PER_START * starts
        while tuned < starts and drawn < draws and not runner.finished:
            given = drawn == 0 and task.has_start
            batch = drawn + np.arange(1 if given else min(len(self.devices), starts - tuned))
            decades = LEAST_DECADE + (FIRST_DECADE - LEAST_DECADE + span * GOLDEN * batch) % span
            pairs = zip(batch.tolist(), decades, strict=True)
            points = [task.start(self.rng, 10**decade, k == 0) for k, decade in pairs]
            if task.is_measured and not given:
                points = [stable_draw(task, self.rng) for _ in points]
            stable = runner.from_points(points, barely=given)
            drawn, tuned = drawn + len(batch), tuned + stable
            self.bar.update(stable)
            if _bound_is_settled(runner, starts):
                break

    def _around_the_best(self, runner: Runner, starts: int) -> None:
        values = _feasible_values(runner)
        spread = max(values, default=0.0) - min(values, default=0.0)
        if len(values) >= QUORUM and spread < AGREEMENT:
            return
        perturbations = min(PERTURBATIONS, starts // 2) if spread > DISAGREEMENT else 0
        for index in range(perturbations + 1):
            if runner.finished or (origin := runner.best).assessment is None:
                return
            factor = 1 + self.rng.normal(size=len(origin.x)) if index < perturbations else BOOST
            point = runner.task.coordinates.times(origin.x, factor)
            if np.abs(point).max() < MAX_GAIN:
                runner.from_points([point], origin=origin)

    def _conclude(self, runner: Runner, hurry: bool) -> Candidate:
        """Pick this round's design, and find what is true of it."""
        task, outcomes = runner.task, runner.outcomes
        best, digits, searched = (runner.best, None, False) if task.is_analysis else chosen(runner)
        verdict = verified(task, best, hurry, lambda: self._show("seeking the worst case"))
        self.candidates.append(
            Candidate(task, best, runner.best, len(outcomes), digits, searched, verdict)
        )
        # Without soft goals, the objective is the excess of the hard ones.
        met = (FEASIBLE, np.inf if task.has_soft_goals else 0.0)
        for end in () if task.is_analysis else outcomes:
            work = end.evaluations, end.eigensolves
            self.runs.append(Run(end.gamma, end.rank <= met, end.stop, *work))
        self.runner = None
        return self.candidates[-1]

    def _leader(self) -> Candidate:
        return min(reversed(self.candidates), key=lambda candidate: candidate.verdict.rank)

    def _best(self) -> Design:
        best, last = self._leader(), self.candidates[-1]
        if best is not last or not best.verdict.complete:
            # It has yet to meet the models that later rounds found, or a whole search.
            task = dataclasses.replace(best.task, scenarios=last.verdict.task.scenarios)
            outcome = best.outcome
            outcome = outcome.moved(task, outcome.x) if outcome.assessment else outcome
            again = dataclasses.replace(best, verdict=verified(task, outcome, False, self._show))
            others = [last] * (best is not last and last.verdict.complete)
            best = min([again, *others], key=lambda candidate: candidate.verdict.rank)
        self._show(f"gamma = {best.verdict.gamma:.6g}")
        fault = "" if best.outcome.assessment else fault_of(best.task, failed=True)
        return design_of(best, self.runs, fault=fault, interrupted=self.interrupted)

    def _show(self, text: str = "") -> None:
        if self.bar.disable:
            return
        evaluations, gamma, models = sum(run.evaluations for run in self.runs), np.inf, ""
        if (runner := self.runner) is not None:
            evaluations += runner.evaluations
            gamma = runner.best.gamma if runner.outcomes else gamma
            models = f", {len(runner.task.models)} models" * runner.task.setting.is_uncertain
        text = f"{text or f'gamma = {gamma:.6g}'}{models}, {evaluations} evaluations"
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(0)  # It redraws only so often.


def _feasible_values(runner: Runner) -> list[float]:
    return [outcome.rank[1] for outcome in runner.outcomes if outcome.rank[0] == FEASIBLE]


def _bound_is_settled(runner: Runner, starts: int) -> bool:
    """With dynamic scalings a run is long, so it is enough that a third of the starts agree."""
    values = _feasible_values(runner)
    close = sum(value <= min(values) + ROUGH.bound_stall for value in values)
    return runner.task.has_dynamic_scalings and close >= max(QUORUM, starts // 3)
