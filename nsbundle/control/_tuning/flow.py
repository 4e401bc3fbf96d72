"""The outer loop of `tune`: from a `Task`, the checked problem, to the `Design` that is returned.

Tuning goes in *rounds*. A round runs the solver from several starts, and picks a *candidate*: of
the best designs, the one that is easiest to build. The candidate is then checked against what the
solver did not see, such as true delays and other values of uncertain parameters. If the candidate
falls short, the task is revised for the next round.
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

# Each round adds a worst-case model for each goal that needs one. Five rounds are usual.
MAX_ROUNDS = 25
# An uncertain plant's first round only shows where to look, so it gets at most this many starts.
FIRST_STARTS = 3
# The starts' loop gains are spread evenly from 10^LEAST_DECADE to 10^MOST_DECADE, by a golden-ratio
# sequence that begins at 10^FIRST_DECADE.
LEAST_DECADE, FIRST_DECADE, MOST_DECADE = -2.0, 0.0, 3.0
# Not every random point can be stabilised, so up to this many are drawn for each start wanted.
DRAWS_PER_START = 4
# One more run begins at the best design times this factor, because a lower minimum often lies at
# much higher gain, in about the same direction.
BOOST = 30.0
# If the starts end more than DISAGREEMENT apart, relatively, there are several minima. Up to
# PERTURBATIONS more runs, and at most half as many as starts, then begin at random points around
# the best design. Its parameters have the right size, which a random start can only guess.
DISAGREEMENT, PERTURBATIONS = 1e-2, 2
# If there are at least QUORUM results and all lie within AGREEMENT, relatively, we assume a single
# minimum, at finite gain.
QUORUM, AGREEMENT = 3, 1e-5
# The best design is refined by fresh runs, as long as each gains WORTH_REFINING, relatively.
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
    runner: Runner | None = None  # the current round's, until a candidate has been picked

    def design(self, task: Task) -> Design:
        """The best design of all rounds. Ctrl-C returns the best so far, and a second raises."""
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
        known, explored = None, not task.setting.is_uncertain  # whether all starts were used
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
            # If corrections for the true delays hold the design back, ease them. That can bring
            # back the fault that they corrected, so ease only while each round gives a new best.
            if following is None and candidate is self._leader():
                following = candidate.eased
            if following is not None:
                # If the Padé orders were raised, use random starts again: the last design may have
                # exploited the errors of the old approximants.
                starts = self.starts * (following.setting is not task.setting and self.starts > 1)
            elif explored or task.is_analysis or self.starts == 1 or runner.finished:
                return
            else:
                following, starts, explored = task, self.starts, True
            task = following
            known = candidate.verdict.x if candidate.outcome.assessment else None

    def _search(self, runner: Runner, starts: int, known: Point | None = None) -> None:
        """Run from a `known` design, then from `starts` random points, then from near the best."""
        if (task := runner.task).is_analysis:
            x = task.start(self.rng, 1.0, as_given=True)
            runner.outcomes = [Outcome((FEASIBLE, 0.0), x, x, "converged", 1).moved(task, x)]
            return
        self.bar.total += starts + (known is not None)
        if known is not None:
            self.bar.update(runner.from_points([known], barely=True))
        self._from_random_starts(runner, starts)
        # A soft goal that keeps falling as the gain grows can draw every run away from the hard
        # goals. So if no run has met them, try the hard goals alone from each start.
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
        """Pick and verify this round's candidate. `hurry` may cut the worst-case search short."""
        task, outcomes = runner.task, runner.outcomes
        best, digits, searched = (runner.best, None, False) if task.is_analysis else chosen(runner)
        verdict = verified(task, best, hurry, lambda: self._show("seeking the worst case"))
        self.candidates.append(
            Candidate(task, best, runner.best, len(outcomes), digits, searched, verdict)
        )
        # Without soft goals, the objective is the amount by which the hard goals are missed.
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
            # Verify the leader again: it has not been checked on the models that later rounds
            # found, or its search for worst cases was cut short.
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
    """Whether enough starts agree. Runs with dynamic D-scalings are long, so a third will do."""
    values = _feasible_values(runner)
    close = sum(value <= min(values) + ROUGH.bound_stall for value in values)
    return runner.task.has_dynamic_scalings and close >= max(QUORUM, starts // 3)
