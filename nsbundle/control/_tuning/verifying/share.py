"""The share of the stated uncertainty under which a design stays stable."""

import dataclasses
import functools
import itertools

import numpy as np

from ..._goals.norms import RobustStability
from ..._goals.scalings import Scaling
from ..._norms.hinf import peak_gain
from ..posing.arguments import implies_robust_stability
from ..posing.family import Model
from .examiner import Examiner
from .verdict import Verdict
from .worst_case import Search

# The box of uncertain values is shrunk by bisection to just inside each unstable point found. The
# smaller box is then searched again, up to MAX_SHRINKINGS times.
MAX_SHRINKINGS, BISECTIONS, INSIDE = 8, 16, 1 - 1e-3
KEY = 0  # of the only goal


def stable_share(verdict: Verdict) -> float | None:
    """The least share over the families, or None without uncertainty.

    With uncertain parameters it is at most 1, because we build no model outside their ranges.
    """
    task = verdict.task
    shares = [
        _of_family(verdict, f)
        for f, family in enumerate(task.setting.families)
        if verdict.results and (family.uncertain or family.nominal.diagram.doubts)
    ]
    return min(shares, default=None)


def _of_family(verdict: Verdict, f: int) -> float:
    task, goal = verdict.task, RobustStability(f)
    family, key = task.setting.families[f], (KEY, f)
    doubted = bool(family.nominal.diagram.doubts)
    guaranteed = not doubted or any(
        implies_robust_stability(task.goals[k]) and verdict.is_met((k, f))
        for k, g in verdict.results
        if g == f
    )
    if family.uncertain and verdict.stable and guaranteed:
        return 1.0
    indices, channel = itertools.count(), task.setting.channel(goal, family.nominal)
    scalings = {key: Scaling.of(channel, False, task.units, indices)} if doubted else {}
    alone = dataclasses.replace(task, goals=[goal], scalings=scalings)
    examiner = Examiner(alone, task.controllers(verdict.x), np.zeros(next(indices)))
    if not examiner.is_stable(f, family.nominal, exact=True):
        return 0.0

    def fit(models: list[Model]) -> None:
        if len(channel.doubts) > 1:  # A single scaling commutes with the whole loop.
            examiner.fit(key, [model for model in models if examiner.is_stable(f, model)])

    fit(task.scenarios[f])
    if not family.uncertain:
        scaled = scalings[key].applied(examiner.loop(key, family.nominal).system, examiner.theta)
        upper = max(
            float(peak_gain(scaled).upper), examiner.estimate(key, family.nominal, True).value
        )
        # The goals' own scalings may have shown more than these do.
        return max(1 / upper if upper else np.inf, float(guaranteed))

    def holds(model: Model, share: float) -> bool:
        assert model.place is not None
        model = family.at(np.clip(model.place, -share, share))
        if doubted:
            return share * examiner.estimate(key, model, exact=True).value < 1
        return examiner.is_stable(f, model, exact=True)

    share, suspects = 1.0, list(task.scenarios[f])
    measures = (
        [functools.partial(examiner.value, key)]
        if doubted
        else [functools.partial(m, f) for m in (examiner.abscissa, examiner.least_damping)]
    )
    for _ in range(MAX_SHRINKINGS):
        for model in suspects:
            if not holds(model, share):
                low, high = 0.0, share
                for _ in range(BISECTIONS):
                    middle = (low + high) / 2
                    low, high = (middle, high) if holds(model, middle) else (low, middle)
                share = low
        searches = [Search(family, measure, INSIDE * share) for measure in measures if share]
        for search in searches:
            search.run(suspects)
        suspects = [search.worst[0] for search in searches]
        if all(holds(model, INSIDE * share) for model in suspects):
            break
    return share
