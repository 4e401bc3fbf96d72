"""Revising the problem for another round, when a design is not what the solver took it for.

The solver sees Padé approximants and a few of the uncertain models. A revision can add a model,
tighten a bound, correct a step response, or raise the order of the approximants.
"""

import dataclasses

import numpy as np

from ..._goals.scalings import NONE, POWER
from ..._goals.steps.measures import Excursion
from ..criterion import FEASIBLE
from ..posing.task import MARGIN, Key, Task
from ..runs import Outcome
from .examiner import Examiner
from .verdict import NEGLIGIBLE, Verdict, limit_of, unit_of

# Finer approximants are accurate up to FURTHER times the phase lag, and to MAX_LAG radians at most.
FURTHER, MAX_LAG = 2.4, 40.0
# They must be compiled again. So they are used only if a soft goal is off by more than SOFT_ERROR,
# or a hard one by more than HARD_ERROR. A smaller miss of a hard goal just tightens its bound.
SOFT_ERROR, HARD_ERROR = 1e-2, 0.25
# A bound is tightened by this multiple of its miss, since the next design will miss differently.
OVERSHOOT = 1.3
# If a worst-case gain is exceeded, the power in its penalty grows STRONGER-fold, up to MAX_POWER.
STRONGER, MAX_POWER = 4.0, 16 * POWER


def revised(task: Task, outcome: Outcome, verdict: Verdict) -> Task | None:
    """The task for the next round, or None if no revision is needed or possible."""
    if outcome.assessment is None:
        return None
    following, finer = task, verdict.misjudged
    # With hard goals alone, a design counts as feasible however far it is from them.
    feasible = outcome.rank <= (FEASIBLE, np.inf if task.has_soft_goals else MARGIN)
    if feasible and not task.is_analysis:
        wide = verdict.task
        following = task.with_models([(wide.family(i), wide.models[i]) for i in verdict.unstable])
        for key in verdict.results if verdict.stable else ():
            following, coarse = _for_goal(following, key, outcome, verdict)
            finer |= coarse
    if finer:
        following = _with_finer_approximants(following) or following
    return None if following is task else following


def eased(task: Task, outcome: Outcome, verdict: Verdict) -> Task | None:
    """The task with smaller step corrections, if they limit this design but the truth does not."""
    if not verdict.stable or (verdict.rank[0] == FEASIBLE and not task.has_soft_goals):
        return None
    corrected = {}
    for (k, model), measure in task.corrected.items():
        key = k, next(f for f, own in enumerate(task.scenarios) if model in own)
        loop = Examiner.of(task, outcome.x).loop(key, model, exact=True)
        bound = limit_of(task, key, outcome.gamma, 0.0)
        slack = limit_of(task, key, outcome.gamma, _tolerated(task, key)) - bound
        if isinstance(measure, Excursion) and (less := measure.eased(loop, bound, slack)):
            corrected[k, model] = less
    return dataclasses.replace(task, corrected=task.corrected | corrected) if corrected else None


def _tolerated(task: Task, key: Key) -> float:
    return SOFT_ERROR if task.goals[key[0]].bound is None else HARD_ERROR


def _for_goal(task: Task, key: Key, outcome: Outcome, verdict: Verdict) -> tuple[Task, bool]:
    """The task revised for one goal and family, and whether the approximants are too coarse."""
    result, bound = verdict.results[key], task.goals[key[0]].bound
    value, model = result.estimate.value, result.model

    def limit(share: float) -> float:
        return limit_of(task, key, outcome.gamma, share)

    allowed = limit(NEGLIGIBLE if bound is None else 0.0)
    if value <= allowed:
        return task, False
    if value > result.seen:
        task = task.with_models([(key[1], model)])
    far = result.seen > limit(_tolerated(task, key))
    coarse, measure = far and model.diagram.times.any(), task.measure(key[0], model)
    if key in task.scalings and task.scalings[key].level != NONE:
        if result.seen > allowed and verdict.task.power < MAX_POWER:
            return dataclasses.replace(task, power=STRONGER * verdict.task.power), False
    elif isinstance(measure, Excursion) and limit(NEGLIGIBLE) < value < np.inf:
        loop = Examiner.of(task, outcome.x).loop(key, model, exact=True)
        corrected = task.corrected | {(key[0], model): measure.corrected(loop)}
        return dataclasses.replace(task, corrected=corrected), False
    # A miss on a new model is mended by tuning for that model. If the miss is tiny, though, the
    # worst case has nearly stopped moving, and tightening the bound ends the rounds sooner.
    missed = value if value <= limit(NEGLIGIBLE) else result.seen
    if bound is not None and not far and missed > bound:
        more = OVERSHOOT * (missed - float(bound)) + MARGIN * unit_of(task, key)
        task = dataclasses.replace(
            task, tightened=task.tightened | {key: task.tightened.get(key, 0) + more}
        )
    return task, bool(coarse)


def _with_finer_approximants(task: Task) -> Task | None:
    if (lag := FURTHER * task.setting.lag) > MAX_LAG:
        return None
    return dataclasses.replace(task, setting=task.setting.with_lag(lag), tightened={}, corrected={})
