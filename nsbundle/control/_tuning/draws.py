"""A start for a loop with measured parts.

The Nyquist criterion counts unstable poles, but does not say which way they would move. So the
solver cannot stabilise such a loop. Trying a controller is quick, though, so we draw many.
"""

import numpy as np

from .criterion import Criterion
from .posing.task import Point, Task

# So many are drawn at most, until so many are stable.
MAX_DRAWS, ENOUGH = 150, 4
# Their loop gains cover these decades, and each parameter is spread by so many more.
DECADES, SPREAD = (-3.0, 1.0), 0.5


def stable_draw(task: Task, rng: np.random.Generator) -> Point:
    """The best of a few that are shown to be stable, or else the nearest to that."""
    criterion, coordinates, stable, others = Criterion.of(task), task.coordinates, [], []
    stabilising, tuning = task.phase(stabilising=True), task.phase(stabilising=False)
    for _ in range(MAX_DRAWS):
        x = task.start(rng, 10 ** rng.uniform(*DECADES))
        spread = 10 ** (rng.uniform(0, 2 * SPREAD) * rng.standard_normal(len(x)))
        x = coordinates.within_bounds(coordinates.times(x, spread))
        height = criterion.answer(stabilising, x, np.inf, 0.0).objective.heights[0]
        if not height <= stabilising.floor:
            others.append((height, x))
            continue
        objective, constraint, _ = criterion.answer(tuning, x, np.inf, 0.0)
        stable.append((objective.heights[0] + max(constraint.heights[0], 0), x))
        if len(stable) == ENOUGH:
            break
    return min(stable or others, key=lambda pair: pair[0])[1]
