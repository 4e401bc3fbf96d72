"""The certified values of one controller. Whatever a design claims comes from here."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._objectives.lifting import as_it_is_now
from ..._runtime.arrays import on_device
from ..._runtime.compile import program
from .._blocks.parameters import Coordinates
from .criterion import MARGIN, Criterion, Phase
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


def _findings(criterion: Criterion, x: Any, coordinates: Coordinates, phase: Phase) -> tuple:
    return criterion.examine(x, coordinates, phase, jnp.array(jnp.inf))[1:]


class Values(NamedTuple):
    """What an assessment may take in place of the task's own, as it does to try rounded ones."""

    first: Any  # of all the first model's parameters
    origin: Any  # of the coordinates
    scheduled: Any  # as in the `Schedule`, if there is one

    @classmethod
    def of(cls, task: Task) -> "Values":
        scheduled = task.schedule and task.schedule.values
        return cls(task.coordinates.values, task.coordinates.origin, scheduled)


def assess(task: Task, x: Float[np.ndarray, " n"], values: Values | None = None) -> Assessment:
    phase = Phase(False, True, -np.inf, task.min_decay, np.inf, 0.0)
    values = values or Values.of(task)

    def arguments(x: Any, values: Values) -> tuple:
        schedule = task.schedule and dataclasses.replace(task.schedule, values=values.scheduled)
        moved = dataclasses.replace(task.coordinates, values=values.first, origin=values.origin)
        return dataclasses.replace(task.everything, schedule=schedule), x, moved, phase

    if task.call is None:
        results = program(_findings, arguments(x, values), light=True)()
    else:
        # The user's code is traced once for a task, and compiled only if it is new.
        def of_arrays(x: Any, values: Values) -> tuple:
            return _findings(*on_device(arguments(x, values)))

        if not task.traced:
            task.traced.append(as_it_is_now(of_arrays, x, values))
        results = task.traced[0](x, values)
    found, abscissa = jax.device_get(results)
    columns = found.values.tolist(), found.upper.tolist(), found.frequencies, found.gains
    findings = {
        key: Finding(value if upper < np.inf else np.inf, upper, w, gains, value)
        for key, value, upper, w, gains in zip(task.everything.keys, *columns, strict=True)
        if key in task.rows
    }
    # As the solver sees them. Without soft goals, the hard ones are the objective.
    soft, hard = (
        [
            float(np.arcsinh((findings[key].value - row.offset) / row.unit))
            for key, row in task.rows.items()
            if row.soft == is_soft
        ]
        for is_soft in (True, False)
    )
    rank = rank_of(max(soft or hard), max(hard) if soft and hard else -1.0)
    if not (abscissa < -task.min_decay and all(f.upper < np.inf for f in findings.values())):
        rank = INFEASIBLE, np.inf  # Any design that is certified comes first.
    counted = [finding.value for (k, _), finding in findings.items() if task.counts_in_gamma(k)]
    return Assessment(rank, max(counted, default=np.nan), float(abscissa), findings)
