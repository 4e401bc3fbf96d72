"""What to tune for next, where a design is worse or better than the solver saw it."""

import dataclasses

import numpy as np

from ..._goals.scalings import NONE, POWER
from ..._goals.steps.measures import Excursion
from ..criterion import FEASIBLE
from ..posing.task import MARGIN, Key, Task
from ..runs import Outcome
from .examiner import Examiner
from .verdict import NEGLIGIBLE, Verdict, limit_of, unit_of

# Approximants are made to serve this many times as far, so long as that stays below this phase lag.
FURTHER, MAX_LAG = 2.4, 40.0
# That compiles anew. It is not worth it for a soft goal that they misjudge by less than this, nor
# for a hard one that a lower bound can make up for.
SOFT_ERROR, HARD_ERROR = 1e-2, 0.25
# A bound is lowered by this multiple of what it was missed by, since the miss moves with it.
OVERSHOOT = 1.3
# The penalty of a worst-case gain is raised by this factor, up to this.
STRONGER, MAX_POWER = 4.0, 16 * POWER


def revised(task: Task, outcome: Outcome, verdict: Verdict) -> Task | None:
    """None if the design is as the solver saw it, or if nothing more can be done about it."""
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
    """With less of the earlier corrections, if they hold this design back for no true reason."""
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
    if value > result.held:
        task = task.with_models([(key[1], model)])
    far = result.held > limit(_tolerated(task, key))
    coarse, measure = far and model.diagram.times.any(), task.measure(key[0], model)
    if key in task.scalings and task.scalings[key].level != NONE:
        if result.held > allowed and verdict.task.power < MAX_POWER:
            return dataclasses.replace(task, power=STRONGER * verdict.task.power), False
    elif isinstance(measure, Excursion) and limit(NEGLIGIBLE) < value < np.inf:
        loop = Examiner.of(task, outcome.x).loop(key, model, exact=True)
        corrected = task.corrected | {(key[0], model): measure.corrected(loop)}
        return dataclasses.replace(task, corrected=corrected), False
    # A new model is tuned for, unless the worst case has come to move but little.
    missed = value if value <= limit(NEGLIGIBLE) else result.held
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
