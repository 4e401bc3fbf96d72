"""Which runs are made on one task, and in what order."""

from typing import Any

import numpy as np

from .._systems.precision import GOLDEN
from .assessment import FEASIBLE
from .buildable.mildest import seek_milder
from .posing.task import MAX_GAIN, Point
from .runs import FINE, ROUGH, Runner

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


def search(
    runner: Runner, starts: int, rng: np.random.Generator, bar: Any, known: Point | None = None
) -> None:
    """From so many random starts, and from a `known` design."""
    if known is not None:
        bar.update(runner.from_points([known], barely=True))
    _run_starts(runner, starts, rng, bar)
    if starts > 1 and not _bound_is_settled(runner, starts):
        _restart_near_best(runner, starts, rng)
    _finish(runner)


def _run_starts(runner: Runner, starts: int, rng: np.random.Generator, bar: Any) -> None:
    task, span = runner.task, MOST_DECADE - LEAST_DECADE
    drawn = tuned = 0
    while tuned < starts and drawn < DRAWS_PER_START * starts and not runner.finished:
        # Whoever gives a start and asks for one run wants that start alone.
        if starts == drawn == 1 and task.has_start:
            break
        given = drawn == 0 and task.has_start
        batch = range(drawn, drawn + (1 if given else min(runner.width, starts - tuned)))
        decades = [
            LEAST_DECADE + (FIRST_DECADE - LEAST_DECADE + span * GOLDEN * k) % span for k in batch
        ]
        points = [task.start(rng, 10**d, k == 0) for k, d in zip(batch, decades, strict=True)]
        stable = runner.from_points(points, barely=given)
        drawn, tuned = batch.stop, tuned + stable
        bar.update(stable)
        if _bound_is_settled(runner, starts):
            break


def _bound_is_settled(runner: Runner, starts: int) -> bool:
    """With dynamic scalings a run is long, so it is enough that a third of the starts agree."""
    values = [o.rank[1] for o in runner.outcomes if o.rank[0] == FEASIBLE]
    close = sum(value <= min(values) + ROUGH.bound_stall for value in values)
    return runner.task.has_dynamic_scalings and close >= max(QUORUM, starts // 3)


def _restart_near_best(runner: Runner, starts: int, rng: np.random.Generator) -> None:
    """Look for lower minima from the best one."""
    values = [o.rank[1] for o in runner.outcomes if o.rank[0] == FEASIBLE]
    spread = max(values, default=0.0) - min(values, default=0.0)
    if len(values) >= QUORUM and spread < AGREEMENT:
        return
    perturbations = min(PERTURBATIONS, starts // 2) if spread > DISAGREEMENT else 0
    for index in range(perturbations + 1):
        origin = runner.best
        if runner.finished or origin.assessment is None:
            return
        factor = 1 + rng.standard_normal(origin.x.shape) if index < perturbations else BOOST
        point = runner.task.coordinates.times(origin.x, factor)
        if np.abs(point).max() < MAX_GAIN:
            runner.from_points([point], origin=origin)


def _finish(runner: Runner) -> None:
    """Make the best design milder or, if that is not worth it, refine it."""
    for _ in range(MAX_REFINEMENTS):
        before = runner.best
        if runner.finished or before.assessment is None:
            return
        if not seek_milder(runner) and not runner.finished:
            runner.descend([runner.best], FINE)
        if runner.best.rank > (before.rank[0], before.rank[1] - WORTH_REFINING):
            return
