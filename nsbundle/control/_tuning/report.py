"""From the outcomes of the runs to a `Design`: every claim that it makes is decided here."""

from collections.abc import Sequence

import jax
import numpy as np

from ..._runtime.compile import compiled
from .._blocks.structures import system_of
from .._goals.norms import H2, Hinf
from .._norms.objective import Reading
from .criterion import Criterion, Findings
from .design import Design, GoalResult, Run
from .runs import FEASIBLE, Outcome
from .task import Task

# A goal or a peak this close to the limit, relatively, is active.
ACTIVE = 1e-3
# Parameters this many times their typical size are probably on their way to infinity.
HIGH_GAIN = 1e4
# A decay rate within this factor of `min_decay` is at the edge of stability.
AT_THE_EDGE = 10

Readings = dict[tuple[int, int], Reading]  # by goal and plant

_ENDINGS = {
    "converged": "The best run converged to a local minimum.",
    "target": "The target was reached.",
    "step limit": "The best run was still improving at its step limit. To go on, tune again with "
    "the values of design.controller as the start, and the same fixed entries and bounds.",
    "unbounded": "The goals seem to fall without limit as the parameters grow.",
    "not finite": "A goal or its gradient was NaN or infinite at a stabilising controller.",
    "interrupted": "",
}


def _readings(criterion: Criterion, findings: Sequence[Findings]) -> Readings:
    return {
        (goal, plant): jax.tree.map(lambda rows, row=row: np.asarray(rows)[row], reading)
        for group, found in zip(criterion.groups, findings, strict=True)
        for goal, reading in zip(group.goal_numbers, found.readings, strict=True)
        for row, plant in enumerate(group.plant_numbers)
    }


def _value(reading: Reading) -> float:
    return float(reading.pieces.max()) if reading.upper < np.inf else np.inf


def gamma_of(task: Task, outcome: Outcome) -> float:
    if outcome.findings is None:
        return np.inf
    values = [
        _value(reading)
        for (goal, _), reading in _readings(task.objective, outcome.findings).items()
        if task.has_soft_goals or isinstance(task.goals[goal], Hinf | H2)
    ]
    return max(values, default=np.nan)


@compiled
def _findings(criterion: Criterion, *arguments: object) -> Sequence[Findings]:
    # The solver keeps the `aux` of its objective, but not of its constraints.
    return criterion.evaluate(*arguments, reject_above=jax.numpy.array(np.inf)).aux


def _table(task: Task, best: Outcome, gamma: float, well_posed: bool) -> list[GoalResult]:
    readings: Readings = {}
    if best.findings is not None:
        readings = _readings(task.objective, best.findings)
        if task.constraint is not None:
            found = _findings(task.constraint, best.x, task.coordinates, task.phase(False))
            readings |= _readings(task.constraint, found)
    controllers = [system_of(task.coordinates.block(x)) for x in (best.x, best.start)]
    rows = []
    for k, goal in enumerate(task.goals):
        for i in filter(goal._applies_to, range(len(task.plants))):
            value, met, active, peaks = np.nan, False, False, np.zeros(0)
            if (reading := readings.get((k, i))) is not None:
                value, met = _value(reading), bool(reading.upper < np.inf)
                peaks = reading.frequencies[reading.gains >= (1 - ACTIVE) * value]
                if goal.bound is None:
                    active = value == gamma or value >= gamma - ACTIVE * abs(gamma)
                else:
                    met = bool(reading.upper <= goal.bound)
                    active = bool(value >= goal.bound - ACTIVE * goal._unit(task.units.speed))
            now, before = (
                goal._system(task.plants[i], controller) if wanted else None
                for controller, wanted in zip(controllers, (well_posed, readings), strict=True)
            )
            bound = None if goal.bound is None else goal._shown(float(goal.bound))
            shown, peaks = goal._shown(value), np.sort(peaks[~np.isnan(peaks)])
            rows.append(
                GoalResult(
                    goal._label(), i, shown, bound, goal._relation, met, active, peaks, now, before
                )
            )
    return rows


def design_of(
    task: Task, outcomes: Sequence[Outcome], *, fault: str = "", interrupted: bool = False
) -> Design:
    """`fault` says why the plant cannot be stabilised, if that is known."""
    # The last of equals, because a refinement has the stricter reason for stopping.
    best = min(reversed(outcomes), key=lambda outcome: outcome.rank)
    controller = task.coordinates.block(best.x)
    system, gamma = system_of(controller), gamma_of(task, best)
    try:
        loops = tuple(plant.close(system) for plant in task.plants)
    except ValueError:  # Shapes were checked before tuning, so the start given is ill-posed.
        loops = ()
    rows = _table(task, best, gamma, bool(loops))
    abscissa = np.inf
    if best.findings is not None:
        abscissa = max(float(np.max(found.abscissa)) for found in best.findings)  # pyright: ignore
    success = abscissa < -task.min_decay and all(row.met for row in rows)

    if fault:
        sentences = [
            f"{fault}. No controller can make such a mode decay at min_decay = {task.min_decay:g}. "
            "If it belongs to a weight, move that pole slightly into the stable region."
        ]
    elif best.findings is None:
        sentences = [_not_stabilised(task, best, len(outcomes), bool(loops))]
    else:
        sentences = _verdict(task, best, rows, gamma, abscissa)
    if interrupted:
        sentences.insert(0, "Interrupted: this is the best design so far.")
    return Design(
        controller=controller,
        system=system,
        gamma=gamma,
        success=success,
        message=" ".join(filter(None, sentences)),
        goals=tuple(rows),
        closed_loops=loops,
        start=task.coordinates.block(best.start),
        runs=tuple(_run(task, outcome) for outcome in outcomes if not fault),
    )


def _run(task: Task, outcome: Outcome) -> Run:
    # Without soft goals, the objective is the excess of the hard ones.
    feasible = outcome.rank <= (FEASIBLE, np.inf if task.has_soft_goals else 0.0)
    gamma = gamma_of(task, outcome)
    return Run(gamma, feasible, outcome.stop, outcome.evaluations, outcome.eigensolves)


def _not_stabilised(task: Task, best: Outcome, tries: int, well_posed: bool) -> str:
    if not well_posed:
        return "The loop is ill-posed at the start given: I - D22 Dk is singular. Change the start."
    return (
        f"No stabilising controller was found from {tries} start{'s' * (tries > 1)}, though one "
        f"may exist. The least spectral abscissa was {best.rank[1]:.3g}, and must be below "
        f"{-task.min_decay:g}. Try more starts, a higher order, fewer fixed entries and bounds, "
        "or a starting value that is known to stabilise."
    )


def _verdict(
    task: Task, best: Outcome, rows: Sequence[GoalResult], gamma: float, abscissa: float
) -> list[str]:
    def names(chosen: list[GoalResult]) -> str:
        several = len(task.plants) > 1
        return "; ".join(row.name + f" on plant {row.plant}" * several for row in chosen)

    missed = [row for row in rows if not row.met and row.bound is not None]
    if unknown := [row for row in rows if not row.met and row.bound is None]:
        sentences = [
            f"No finite value could be certified for: {names(unknown)}. The goal is NaN or "
            "infinite, or the loop is too ill-conditioned. Try a minimal, well-scaled plant."
        ]
    elif missed:
        sentences = [
            f"Hard goals not met: {names(missed)}. This is the closest design found, though a "
            "better one may exist. Relax these goals, or try more starts or a richer block."
        ]
    elif not task.has_soft_goals:
        return ["Every goal is met."]
    else:
        sentences = [_ENDINGS.get(best.stop, "The best run was ended when its progress stalled.")]
        if task.target is not None and gamma > task.target:
            sentences.append(f"The target of {task.target:g} was not reached.")
    if abscissa > -AT_THE_EDGE * task.min_decay:
        sentences.append(
            f"A pole decays at only {-abscissa:.2g}, next to min_decay: the optimum lies at the "
            "edge of stability. Add Poles(min_decay=...) for a usable margin."
        )
    if np.abs(best.x).max() > HIGH_GAIN:
        sentences.append(
            "The gains are very high, and the optimum may lie at infinity. To keep them down, "
            "weight the controls, bound the parameters, or add Poles(max_frequency=...)."
        )
    return sentences
