"""Finding a stable start for a loop with measured parts, by random search.

The Nyquist criterion counts unstable poles, but the count has no gradient. So the solver cannot
stabilise such a loop. Trying a controller is quick, though, so we draw many.
"""

import numpy as np

from .criterion import Criterion
from .posing.task import Point, Task

# Drawing ends after MAX_DRAWS controllers, or once ENOUGH of them are stable.
MAX_DRAWS, ENOUGH = 150, 4
# The loop gains are drawn from these powers of ten. Each parameter is then multiplied by a
# log-normal factor, whose standard deviation is SPREAD decades on average.
DECADES, SPREAD = (-3.0, 1.0), 0.5


def stable_draw(task: Task, rng: np.random.Generator) -> Point:
    """The best of a few draws that are shown to be stable. If none is, the closest to stable."""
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
