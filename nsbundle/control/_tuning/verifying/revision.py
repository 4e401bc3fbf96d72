"""What to tune for next, where a design is worse than the solver saw it."""

import dataclasses

import numpy as np

from ..._goals.scalings import NONE, POWER
from ..assessment import FEASIBLE
from ..criterion import MARGIN
from ..posing.task import Task
from ..runs import Outcome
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
    finer = verdict.misjudged
    if outcome.rank[0] != FEASIBLE and not finer or task.is_analysis:
        return _with_finer_approximants(task) if finer else None
    wide, seen = verdict.task, {}
    for (k, i), finding in outcome.assessment.findings.items():
        seen[k, task.family(i)] = max(seen.get((k, task.family(i)), -np.inf), finding.value)
    new = [(wide.family(i), wide.models[i]) for i in verdict.unstable]
    tightened, power = dict(task.tightened), task.power
    for key, result in verdict.results.items() if verdict.stable else ():
        bound, value = task.goals[key[0]].bound, result.estimate.value
        limit = limit_of(task, key, outcome.gamma, NEGLIGIBLE if bound is None else 0.0)
        # With hard goals alone, a design counts as feasible however far it is from them.
        if value <= limit or (bound is not None and seen[key] > bound):
            continue
        if value > result.held:
            new.append((key[1], result.model))
        error = SOFT_ERROR if bound is None else HARD_ERROR
        is_far = result.held > limit_of(task, key, outcome.gamma, error)
        robust = key in task.scalings and task.scalings[key].level != NONE
        if robust and result.held > limit and task.power < MAX_POWER:
            power = STRONGER * task.power
        elif is_far and result.model.diagram.times.any() and not robust:
            finer = True
        if bound is not None and not is_far:
            # A new model is tuned for, and then the worst case moves but little.
            near = value <= limit_of(task, key, outcome.gamma, NEGLIGIBLE)
            if (miss := (value if near else result.held) - bound) > 0:
                tightened[key] = (
                    tightened.get(key, 0) + OVERSHOOT * miss + MARGIN * unit_of(task, key)
                )
    following = task.with_models(new)
    if (tightened, power) != (task.tightened, task.power):
        following = dataclasses.replace(following, tightened=tightened, power=power)
    if finer:
        following = _with_finer_approximants(following) or following
    return None if following is task else following


def _with_finer_approximants(task: Task) -> Task | None:
    if (lag := FURTHER * task.setting.lag) > MAX_LAG:
        return None
    return dataclasses.replace(task, setting=task.setting.with_lag(lag), tightened={})
