"""The certified values of one controller. Whatever a design claims comes from here."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._objectives.lifting import as_it_is_now
from ..._runtime.arrays import on_device
from .._blocks.parameters import Coordinates
from .._goals.norms import H2, Hinf
from .criterion import MARGIN, Criterion, Phase, examined
from .posing.batches import Key
from .posing.task import Task

# Designs are ranked by this first, and then by the quantity named.
FEASIBLE, INFEASIBLE, UNSTABLE = 0, 1, 2  # the objective; the violation; the abscissa

Rank = tuple[int, float]


class Finding(NamedTuple):
    value: float  # inf unless certified
    upper: float
    frequencies: Float[np.ndarray, " peaks"]
    gains: Float[np.ndarray, " peaks"]
    estimate: float  # the value, certified or not


@dataclasses.dataclass(frozen=True)
class Assessment:
    rank: Rank
    gamma: float
    abscissa: float
    findings: dict[Key, Finding]


def rank_of(value: float, violation: float) -> Rank:
    if not (value < np.inf and violation < np.inf):
        return INFEASIBLE, np.inf
    return (FEASIBLE, value) if violation <= MARGIN / 2 else (INFEASIBLE, violation)


def _examine(criteria: list[Criterion], x: Any, coordinates: Coordinates, phase: Phase) -> list:
    level: Any = np.float64(np.inf)
    results = [examined(each, x, coordinates, phase, level) for each in criteria]
    return [(evaluation.value, findings, abscissa) for evaluation, findings, abscissa in results]


def assess(
    task: Task, x: Float[np.ndarray, " n"], coordinates: Coordinates | None = None
) -> Assessment:
    """`coordinates` may differ from the task's in the values of the fixed entries."""
    criteria = [each for each in (task.objective, task.constraint) if each is not None]
    phase = Phase(False, True, -np.inf, task.min_decay, np.inf, 0.0)
    inputs = criteria, x, coordinates or task.coordinates, phase
    if task.call is None:
        results = jax.device_get(_examine(*inputs))
    else:
        results = jax.device_get(as_it_is_now(lambda: _examine(*on_device(inputs)))())
    findings = {
        key: Finding(
            float(value) if upper < np.inf else np.inf, float(upper), w, gains, float(value)
        )
        for criterion, (_, f, _) in zip(criteria, results, strict=True)
        for key, value, upper, w, gains in zip(
            criterion.keys, f.values, f.upper, f.frequencies, f.gains, strict=True
        )
        if key in task.views
    }
    value, _, abscissa = results[0]
    rank = rank_of(float(value), -1.0 if task.constraint is None else float(results[1][0]))
    if not all(finding.upper < np.inf for finding in findings.values()):
        rank = INFEASIBLE, np.inf  # Any design that is certified comes first.
    values = [
        findings[key].value
        for key in task.objective.keys
        if key in findings and (task.has_soft_goals or isinstance(task.goals[key[0]], Hinf | H2))
    ]
    return Assessment(rank, max(values, default=np.nan), float(abscissa), findings)
