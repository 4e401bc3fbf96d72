"""Choosing the mildest of the designs that are about as good as the best.

Harshness, defined in `harshness.py`, is a sum of logarithms: of the controller's gain, the speed of
its poles, and the loop's nearness to instability.
"""

from typing import Any

import jax
import numpy as np
import scipy.linalg

from ..._blocks.scheduled import Scheduled
from ..._blocks.structures import FixedOrder
from ..._systems.connect import matrices
from ..._systems.modal import modal_form
from ..._systems.state_space import StateSpace
from ..criterion import FEASIBLE
from ..posing.task import MARGIN, Task
from ..runs import ROUGH, Outcome, Runner
from .digits import FEW_DIGITS, digits_needed, roundable_points

# Designs within this of the best value, relatively, are as good.
AS_GOOD = 1e-3
# The best design is passed over only for one whose harshness is lower by this much.
WORTHWHILE = np.log(2)
# A milder design is sought only if the best is harsher than this.
HARSH = np.log(10)
# If the mildest is still harsher than this, one more run begins at modest gains.
VERY_HARSH = np.log(1e3)
# If the goal falls as 1 / gain, a penalty on log(gain) raises it by a fraction equal to the
# penalty's weight. So the first weight is FIRST_PENALTY times the loss allowed. If that costs too
# much, the next is chosen to lose AIM times the loss allowed.
FIRST_PENALTY, AIM = 0.7, 0.8
MAX_PENALISED_RUNS = 3
# The best design is tried at gains lower by these factors, as a start for those runs.
RETREATS = 10.0 ** -np.arange(0.5, 8, 0.5)
# Up to this many of the mildest designs are checked for one that needs few digits.
MAX_CANDIDATES = 3
# A change of realisation may cost this much, relatively, in rounding errors.
SAME_VALUE = 1e-5


def harshness_of(task: Task, outcome: Outcome) -> float:
    assert outcome.assessment is not None
    return task.harshness(outcome.x, outcome.assessment.abscissa)


def in_modal_form(task: Task, outcome: Outcome) -> Outcome:
    """With each `FixedOrder` whose realisation is free made modal, unless that changes a goal."""

    def modal(template: Any, block: Any) -> Any:
        if not (isinstance(template, FixedOrder) and template.order):
            return block
        if any(slot.limits and slot.is_restricted for slot in (template.A, template.B, template.C)):
            return block
        # The states of an internal model come first, and stay as they are.
        k, (A, B, C, D) = template.A.fixed.all(1).sum(), matrices(block(), np)
        if k == len(A):
            return block
        form = modal_form(StateSpace(A[k:, k:], B[k:], C[:, k:], D, block.dt), task.units.speeds)
        A = scipy.linalg.block_diag(A[:k, :k], form.A)
        return block._with(A=A, B=np.vstack([B[:k], form.B]), C=np.hstack([C[:, :k], form.C]))

    if outcome.assessment is None:
        return outcome
    block = task.coordinates.block(outcome.x)
    # The blocks of a schedule are interpolated, so they have to keep one realisation.
    whole = FixedOrder, Scheduled
    new = jax.tree.map(modal, task.template, block, is_leaf=lambda t: isinstance(t, whole))
    values = task.coordinates.values_of(new, outcome.x)
    if np.array_equal(values, task.coordinates.values_of(block, outcome.x)):
        return outcome
    found = outcome.moved(task, task.coordinates.point(values))
    worse = found.rank > (outcome.rank[0], outcome.rank[1] + SAME_VALUE) or found.rank[1] == np.inf
    return outcome if worse or _misses_target(task, outcome, found.gamma) else found


def _misses_target(task: Task, best: Outcome, gamma: float) -> bool:
    return task.target is not None and best.gamma <= task.target < gamma


def _is_as_good(task: Task, other: Outcome, best: Outcome) -> bool:
    if other.rank[0] != FEASIBLE or best.rank[0] != FEASIBLE:
        return False
    if not task.has_soft_goals:  # The objective is then the excess of the hard ones.
        return other.rank[1] <= MARGIN / 2
    ceiling = best.gamma + AS_GOOD * abs(best.gamma)
    return other.gamma <= ceiling and not _misses_target(task, best, other.gamma)


def _mildest_first(runner: Runner) -> list[Outcome]:
    """The designs that are as good as the best, by harshness. The best gets `WORTHWHILE` off."""
    task, outcomes, best = runner.task, runner.outcomes, runner.best
    others = [o for o in outcomes if o is not best and _is_as_good(task, o, best)]
    best, *others = (in_modal_form(task, outcome) for outcome in (best, *others))
    if not others:
        return [best]
    return sorted([best, *others], key=lambda o: harshness_of(task, o) - WORTHWHILE * (o is best))


def chosen(runner: Runner) -> tuple[Outcome, int | None, bool]:
    """The design to return, the digits that it needs, and whether it was adjusted for rounding.

    It is the mildest of those that need few digits, or else the mildest of all.
    """
    task, best, candidates = runner.task, runner.best, _mildest_first(runner)[:MAX_CANDIDATES]
    first = candidates[0].assessment
    if first is None or not first.abscissa < -task.min_decay:
        return candidates[0], None, False
    needs = []
    for candidate in candidates:
        assert candidate.assessment is not None
        needs.append(digits_needed(task, candidate.x, candidate.assessment))
        if needs[-1] <= FEW_DIGITS or not _is_as_good(task, candidate, best):
            return candidate, needs[-1], False
        for x in roundable_points(task, candidate.x):
            near = candidate.moved(task, x)
            if near.assessment and _is_as_good(task, near, best):
                digits = digits_needed(task, x, near.assessment)
                if digits <= FEW_DIGITS:
                    return near, digits, True
    return candidates[0], needs[0], False


def seek_milder(runner: Runner) -> bool:
    """Run on from a harsh best design, with a penalty that costs a little less than `AS_GOOD`.

    Returns whether a milder design is now preferred to the best.
    """
    task = runner.task
    if runner.best.rank[0] != FEASIBLE or not task.has_soft_goals:
        return False
    best = in_modal_form(task, runner.best)
    spare = task.level(best.gamma + AS_GOOD * abs(best.gamma)) - task.level(best.gamma)
    if harshness_of(task, best) < HARSH or not spare > 0:
        return False
    penalty = FIRST_PENALTY * spare
    start = _mild_start(runner, best, penalty)
    for _ in range(MAX_PENALISED_RUNS):
        runner.descend(start, ROUGH, penalty)
        end = in_modal_form(task, runner.outcomes[-1])
        loss = end.rank[1] - runner.best.rank[1]
        if runner.finished or end.rank[0] != FEASIBLE or loss <= spare:
            break
        penalty, start = penalty * AIM * spare / loss, end
    mildest = _mildest_first(runner)[0]
    if not runner.finished and (excess := harshness_of(task, mildest)) > VERY_HARSH:
        # The solver raises gains that are too low far sooner than it lowers ones too high.
        low = task.coordinates.within_bounds(task.coordinates.times(mildest.x, np.exp(-excess)))
        runner.from_points([low], penalty=penalty, origin=best)
        mildest = _mildest_first(runner)[0]
    return mildest.rank[1] > runner.best.rank[1] + SAME_VALUE


def _mild_start(runner: Runner, best: Outcome, penalty: float) -> Outcome:
    """The start for a penalised run: the best design under the penalty, with its gain lowered.

    We lower the gain here because the penalty's slope is so slight that the solver would be slow.
    """
    task = runner.task

    def merit(outcome: Outcome) -> float:
        feasible = outcome.rank[0] == FEASIBLE
        return outcome.rank[1] + penalty * harshness_of(task, outcome) if feasible else np.inf

    start = min([best, *runner.outcomes], key=merit)
    origin = start.x
    for factor in RETREATS:
        x = task.coordinates.within_bounds(task.coordinates.times(origin, factor))
        lower = best.moved(task, x)
        if not merit(lower) < merit(start):
            break
        start = lower
    return start
