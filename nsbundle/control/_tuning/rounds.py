"""Tune, check the design against what the solver did not see, and tune again for that."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .assessment import FEASIBLE, UNSTABLE, assess
from .buildable.mildest import best_of, chosen
from .design import Design, Run
from .posing.task import Point, Task
from .runs import Outcome, Runner
from .starts import search
from .verifying.revision import eased, revised
from .verifying.verdict import Verdict, verified

# Each round adds a model for each goal that needs one. Five rounds are usual.
MAX_ROUNDS = 25
# The first models of an uncertain plant only show where to look, and get so many starts at most.
FIRST_STARTS = 3
# The progress bar is redrawn at most so often, in seconds.
REDRAW = 0.1


@dataclasses.dataclass(frozen=True)
class Candidate:
    """The design that a round would return."""

    task: Task
    outcome: Outcome
    leader: Outcome  # the round's best, to which a milder one may have been preferred
    tries: int
    digits: int | None
    searched: bool  # whether its last digits were
    verdict: Verdict


def untuned(task: Task, rng: np.random.Generator) -> Candidate:
    x = task.start(rng, 1.0, as_given=True)
    outcome = Outcome((UNSTABLE, np.inf), x, x, "not stabilised", 0)
    return Candidate(task, outcome, outcome, 0, None, False, Verdict(task, x, {}, [], False))


@dataclasses.dataclass
class Rounds:
    task: Task
    starts: int
    rng: np.random.Generator
    devices: Sequence[Any] | None
    bar: Any
    runs: list[Run] = dataclasses.field(default_factory=list)
    interrupted: bool = False
    _candidates: list[Candidate] = dataclasses.field(default_factory=list)
    _runner: Runner | None = None  # until its outcomes have become a candidate
    _drawn: float = 0.0

    def run(self, report: Callable[[Candidate], Design]) -> Design:
        """The best design of all rounds. Only a second Ctrl-C loses it."""
        try:
            self._alternate()
            return report(self._best())
        except KeyboardInterrupt:
            if self.interrupted:
                raise
            self.interrupted = True
            if self._runner is not None and self._runner.outcomes:
                self._conclude(self._runner, hurry=False)
            if not self._candidates:
                raise
            return report(self._best())

    def _leader(self) -> Candidate:
        return min(self._candidates[::-1], key=lambda candidate: candidate.verdict.rank)

    def _best(self) -> Candidate:
        best, last = self._leader(), self._candidates[-1]
        if best is not last or not best.verdict.complete:
            # It has yet to meet the models that later rounds found, or a whole search.
            task = dataclasses.replace(best.task, scenarios=last.verdict.task.scenarios)
            found = best.outcome.assessment and assess(task, best.outcome.x)
            outcome = dataclasses.replace(best.outcome, assessment=found)
            again = dataclasses.replace(best, verdict=verified(task, outcome, False, self._show))
            others = [last] * (best is not last and last.verdict.complete)
            best = min([again, *others], key=lambda candidate: candidate.verdict.rank)
        self._show(f"gamma = {best.verdict.gamma:.6g}", at_once=True)
        return best

    def _alternate(self) -> None:
        task, known = self.task, None
        # The models that all starts have been tried on.
        explored = None if task.setting.is_uncertain else task.scenarios
        starts = self.starts if explored else min(self.starts, FIRST_STARTS)
        for _ in range(MAX_ROUNDS):
            runner = self._runner = Runner(task, self.devices, self._show)
            self._tune(runner, starts, known)
            self.interrupted = runner.interrupted
            candidate = self._conclude(runner, hurry=not (task.is_analysis or self.interrupted))
            following = revised(task, candidate.outcome, candidate.verdict)
            if self.interrupted:
                return
            # Easing can bring back what was corrected, so it goes on only while that pays.
            if following is None and candidate is self._leader():
                following = eased(task, candidate.outcome, candidate.verdict)
            if following is None:
                if explored or task.is_analysis or self.starts == 1 or runner.finished:
                    return
                following, starts, explored = task, self.starts, task.scenarios
            else:
                # A design that has exploited an approximant is no place to go on from.
                starts = self.starts * (following.setting is not task.setting and self.starts > 1)
            task = following
            known = candidate.verdict.x if candidate.outcome.assessment else None

    def _tune(self, runner: Runner, starts: int, known: Point | None) -> None:
        task = runner.task
        if task.is_analysis:
            found = assess(task, x := task.start(self.rng, 1.0, as_given=True))
            runner.outcomes.append(Outcome(found.rank, x, x, "converged", 1, assessment=found))
            return
        self.bar.total += starts + (known is not None)
        search(runner, starts, self.rng, self.bar, known)
        met = (FEASIBLE, np.inf if task.has_soft_goals else 0.0)
        if not starts and self.starts > 1 and runner.best.rank > met and not runner.interrupted:
            self.bar.total += self.starts
            search(runner, self.starts, self.rng, self.bar)

    def _conclude(self, runner: Runner, hurry: bool) -> Candidate:
        task, outcomes = runner.task, runner.outcomes
        best, digits, searched = (
            (outcomes[0], None, False) if task.is_analysis else chosen(task, outcomes)
        )
        verdict = verified(task, best, hurry, lambda: self._show("seeking the worst case"))
        candidate = Candidate(
            task, best, best_of(outcomes), len(outcomes), digits, searched, verdict
        )
        self._candidates.append(candidate)
        self.runs += [_run(task, outcome) for outcome in outcomes if not task.is_analysis]
        self._runner = None
        return candidate

    def _show(self, text: str = "", at_once: bool = False) -> None:
        if self.bar.disable or (time.monotonic() < self._drawn + REDRAW and not at_once):
            return
        runner, self._drawn = self._runner, time.monotonic()
        evaluations = sum(run.evaluations for run in self.runs) + (
            runner.evaluations if runner else 0
        )
        text = text or f"gamma = {runner.best.gamma if runner and runner.outcomes else np.inf:.6g}"
        models = (
            f", {len(runner.task.models)} models"
            if runner and runner.task.setting.is_uncertain
            else ""
        )
        self.bar.set_postfix_str(f"{text}{models}, {evaluations} evaluations")


def _run(task: Task, outcome: Outcome) -> Run:
    # Without soft goals, the objective is the excess of the hard ones.
    feasible = outcome.rank <= (FEASIBLE, np.inf if task.has_soft_goals else 0.0)
    return Run(outcome.gamma, feasible, outcome.stop, outcome.evaluations, outcome.eigensolves)
