"""What is true of a design: with its true delays, at its worst values, and for all dynamics."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._diagrams.channel import Channel
from ..._goals.goal import Estimate
from ..._goals.scalings import NONE
from ..._systems.precision import TINY
from ..criterion import FEASIBLE, INFEASIBLE, UNSTABLE, Assessment, Rank, assess
from ..posing.family import Model
from ..posing.task import Key, Point, Task
from ..runs import Outcome
from .examiner import Examiner
from .worst_case import STARTS, Search

# A model that is worse than those tuned for by less than this, relatively, is not worth a round.
NEGLIGIBLE = 1e-3
# Scalings are fitted anew to the worst model found, so many times at most.
MAX_FITS = 4
# A bound that fails its certificate is raised by this, beyond what that suggests, so many times.
RAISE, MAX_RAISES = 1e-5, 4


class Result(NamedTuple):
    """A goal's worst over a family."""

    estimate: Estimate
    upper: float  # inf unless the value is certified
    model: Model
    held: float  # the worst over the models that were tuned for


@dataclasses.dataclass(frozen=True)
class Verdict:
    task: Task  # with the worst models found
    x: Point  # with the best scalings found
    results: dict[Key, Result]  # by goal and family; empty if no start could be stabilised
    unstable: list[int]  # the models on which a loop is
    stable: bool
    misjudged: bool = False  # whether an approximant and its delay disagree on stability
    complete: bool = True  # whether every search ran to its end

    @property
    def gamma(self) -> float:
        values = [
            r.estimate.value for (k, _), r in self.results.items() if self.task.counts_in_gamma(k)
        ]
        return max(values, default=np.nan) if self.stable else np.inf

    def is_met(self, key: Key) -> bool:
        bound, upper = self.task.goals[key[0]].bound, self.results[key].upper
        return bool(upper < np.inf if bound is None else upper <= bound)

    @property
    def rank(self) -> Rank:
        if not self.stable:
            return UNSTABLE, 0.0 if self.results else np.inf
        excesses = [
            np.inf if goal.bound is None else (result.upper - goal.bound) / unit_of(self.task, key)
            for key, result in self.results.items()
            if not self.is_met(key) and (goal := self.task.goals[key[0]])
        ]
        if excesses:
            return INFEASIBLE, max(excesses)
        return FEASIBLE, self.gamma if self.task.has_soft_goals else 0.0


def unit_of(task: Task, key: Key) -> float:
    return task.goals[key[0]]._unit(task.units.speed)


def limit_of(task: Task, key: Key, gamma: float, share: float) -> float:
    """The value beyond which a goal is worse than the design claims, by this share."""
    bound = task.goals[key[0]].bound
    return (
        gamma + share * abs(gamma) if bound is None else float(bound) + share * unit_of(task, key)
    )


def verified(task: Task, outcome: Outcome, hurry: bool, tick: Callable[[], None]) -> Verdict:
    """In a `hurry`, the search for worst cases may end at a clearly bad one."""
    if outcome.assessment is None:
        return Verdict(task, outcome.x, {}, [], stable=False)
    examiner = Examiner.of(task, outcome.x)
    found, complete = [], True
    for f in range(len(task.scenarios)):
        models, whole = _worst_models(examiner, f, outcome.gamma if hurry else None, tick)
        found, complete = [*found, *((f, model) for model in models)], complete and whole
    wide = examiner.task = task.with_models(found)
    bounds, assessment = _certified(examiner, outcome, wide is task)

    unstable, misjudged = [], False
    for (_, i), channel in wide.guarded.items():
        if channel.times.any() or channel.measured or not assessment.abscissa < -task.min_decay:
            rough, true = (_decays(examiner, channel, i, exact) for exact in (False, True))
            unstable, misjudged = unstable + [i] * (not true), misjudged or rough != true
    stable = not unstable and assessment.abscissa < -task.min_decay

    each: dict[Key, list[_Case]] = {}
    for (k, i), finding in assessment.findings.items():
        key, model, upper = (k, wide.family(i)), wide.models[i], finding.upper
        estimate = Estimate(finding.value, finding.frequencies, finding.gains)
        inexact = model.diagram.times.any() or wide.goals[k]._delay or model.diagram.measured
        if key in bounds or inexact or wide.goals[k]._measure().is_sampled:
            estimate = examiner.estimate(key, model, True, finding.frequencies)
            upper = estimate.value if upper < np.inf or not stable else np.inf
        each.setdefault(key, []).append(_Case(estimate, upper, model))
    results = {
        key: _worst(cases, task.scenarios[key[1]], bounds.get(key)) for key, cases in each.items()
    }
    x = task.coordinates.with_scalings(outcome.x, examiner.theta)
    return Verdict(wide, x, results, unstable, stable, misjudged, complete)


class _Case(NamedTuple):
    estimate: Estimate
    upper: float
    model: Model


def _worst(cases: list[_Case], tuned_for: list[Model], bound: float | None) -> Result:
    """`bound` is that on a worst-case gain, which is then the value."""
    # The model that settles last need not be the one that is furthest off at the time asked.
    estimate, _, model = max(
        cases, key=lambda case: (case.estimate.shown or 0, case.estimate.value)
    )
    upper = max(-np.inf if bound is None else bound, *(case.upper for case in cases))
    value = max(case.estimate.value for case in cases)
    if upper == np.inf:
        estimate, _, model = max(cases, key=lambda case: (case.estimate.value, case.upper))
    value = value if bound is None and upper < np.inf else upper
    held = max(case.estimate.value for case in cases if case.model in tuned_for)
    return Result(estimate._replace(value=value), upper, model, held)


def _decays(examiner: Examiner, channel: Channel, i: int, exact: bool) -> bool:
    task = examiner.task
    controller = examiner.controller(task.models[i])
    try:
        loop = task.setting.closed(channel, task.family(i), controller, exact)
    except ValueError:  # It is ill-posed.
        return False
    return loop.decays_at(task.min_decay)


def _worst_models(
    examiner: Examiner, f: int, gamma: float | None, tick: Callable[[], None]
) -> tuple[list[Model], bool]:
    """Those found in a family, and whether the search was complete. It fits the scalings too."""
    task, found, complete = examiner.task, [], True
    family, models = task.setting.families[f], task.scenarios[f]

    def search(fn: Callable[[Model], float], enough: float, starts: int = STARTS) -> float:
        nonlocal complete
        each = Search(family, fn, tick=tick)
        complete &= each.run([*models, *found], enough, starts)
        found.append(each.worst[0])
        return each.worst[1]

    slowest = family.nominal
    if family.uncertain:
        slowest = max([*models, *family.samples], key=functools.partial(examiner.abscissa, f))
    stable = examiner.is_stable(f, slowest)
    for key in ((k, f) for k, goal in enumerate(task.goals) if stable and goal._applies_to(f)):
        value, own = functools.partial(examiner.value, key), models
        enough = np.inf if gamma is None else limit_of(task, key, gamma, NEGLIGIBLE)
        for _ in range(MAX_FITS if key in task.scalings else 1):
            if key in task.scalings and all(examiner.loop(key, m).decays_at(0) for m in own):
                examiner.fit(key, own)
            if not family.uncertain:
                break
            worst = search(value, enough)
            if worst > enough or not worst > (1 + NEGLIGIBLE) * max(map(value, own)):
                break
            own = [*own, found[-1]]
    # Where a goal has called for another round, instability can wait until then.
    for fn in (examiner.abscissa, examiner.least_damping) if family.uncertain and complete else ():
        # The two measures, and the norms before them, mostly climb the same hills.
        search(functools.partial(fn, f), np.inf if gamma is None else 0.0, STARTS // 2)
        if not examiner.is_stable(f, found[-1]):
            break
    return found, complete


def _certified(
    examiner: Examiner, outcome: Outcome, same_models: bool
) -> tuple[dict[Key, float], Assessment]:
    """Each worst-case gain's bound, which the norm of the scaled system confirms, or else inf."""
    task, assessment = examiner.task, outcome.assessment
    assert assessment is not None
    if same_models and not task.scalings:
        return {}, assessment
    levels = {key: int(s.level) for key, s in task.scalings.items() if s.level != NONE}
    bounds = {
        key: max(TINY**0.25, *(examiner.value(key, m) for m in task.scenarios[key[1]]))
        for key in levels
    }
    bare = dataclasses.replace(task, safety=0.0) if levels else task
    for attempt in range(MAX_RAISES + 1):
        for key, bound in bounds.items():
            if bound < np.inf:
                examiner.theta[levels[key]] = np.log(bound)
        assessment = assess(bare, task.coordinates.with_scalings(outcome.x, examiner.theta))
        failed = {}
        for (k, i), finding in assessment.findings.items():
            # The finding is the bound itself unless the norm exceeds 1.
            if finding.upper > bounds.get(key := (k, task.family(i)), np.inf) * (1 + 1e-12):
                again = examiner.estimate(key, task.models[i], marks=finding.frequencies).value
                failed[key] = max(failed.get(key, 0.0), finding.upper, again) * (1 + RAISE)
        bounds |= dict.fromkeys(failed, np.inf) if attempt == MAX_RAISES else failed
        if not failed:
            break
    return bounds, assessment
