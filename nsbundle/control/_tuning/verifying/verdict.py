"""The final values of a design: with the true delays, and at the worst of its uncertainty."""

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

# A new worst case earns another round only if it is worse than the known ones by this fraction.
NEGLIGIBLE = 1e-3
# Fitting the μ scalings alternates with searching for the worst model, at most this often.
MAX_FITS = 4
# If a bound on a worst-case gain fails its certificate, it is raised to the value found, plus the
# fraction RAISE. After MAX_RAISES failures it is inf.
RAISE, MAX_RAISES = 1e-5, 4


class Result(NamedTuple):
    """A goal's worst value over a family of models."""

    estimate: Estimate
    upper: float  # inf unless the value is certified
    model: Model
    seen: float  # the worst over the models that were tuned for


@dataclasses.dataclass(frozen=True)
class Verdict:
    task: Task  # with the worst models found
    x: Point  # with the best scalings found
    results: dict[Key, Result]  # by goal and family; empty if no start could be stabilised
    unstable: list[int]  # indices of the models on which the loop is unstable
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
    """What the design claims for a goal, which is `gamma` or its bound, relaxed by `share`."""
    bound = task.goals[key[0]].bound
    return (
        gamma + share * abs(gamma) if bound is None else float(bound) + share * unit_of(task, key)
    )


def verified(task: Task, outcome: Outcome, hurry: bool, tick: Callable[[], None]) -> Verdict:
    """Check a design. In a `hurry`, a search for the worst case stops at any clearly bad one."""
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
    """The worst of the cases. For a worst-case gain, the value is its certified `bound`."""
    # The model that settles last need not be the one that is furthest off at the time asked.
    estimate, _, model = max(
        cases, key=lambda case: (case.estimate.shown or 0, case.estimate.value)
    )
    upper = max(-np.inf if bound is None else bound, *(case.upper for case in cases))
    value = max(case.estimate.value for case in cases)
    if upper == np.inf:
        estimate, _, model = max(cases, key=lambda case: (case.estimate.value, case.upper))
    value = value if bound is None and upper < np.inf else upper
    seen = max(case.estimate.value for case in cases if case.model in tuned_for)
    return Result(estimate._replace(value=value), upper, model, seen)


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
    """The worst models of family f, and whether the search was complete. Also fits the scalings."""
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
    # If a goal already needs another round, leave the search for instability to that round.
    for fn in (examiner.abscissa, examiner.least_damping) if family.uncertain and complete else ():
        # Half the starts suffice: these searches mostly reach the same maxima as those above.
        search(functools.partial(fn, f), np.inf if gamma is None else 0.0, STARTS // 2)
        if not examiner.is_stable(f, found[-1]):
            break
    return found, complete


def _certified(
    examiner: Examiner, outcome: Outcome, same_models: bool
) -> tuple[dict[Key, float], Assessment]:
    """A bound on each worst-case gain, confirmed by the scaled system's H∞ norm, or else inf."""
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
