"""From the outcomes of the runs to a `Design`: every claim that it makes is decided here."""

from collections.abc import Sequence

import numpy as np

from .._blocks.tuned import remembering_limits
from .assessment import FEASIBLE, Assessment
from .buildable.mildest import best_of, chosen
from .buildable.notes import notes_on
from .design import Design, GoalResult, Run
from .runs import Outcome
from .task import Task

# A goal or a peak this close to the limit, relatively, is active.
ACTIVE = 1e-3
# A design this far above the best value found, relatively, says so.
VISIBLE_LOSS = 1e-5

_ENDINGS = {
    "converged": "The best run converged to a local minimum.",
    "target": "The target was reached.",
    "step limit": "The best run was still improving at its step limit. To go on, tune again with "
    "design.controller as the block.",
    "unbounded": "The goals seem to fall without limit as the parameters grow.",
    "not finite": "A goal or its gradient was NaN or infinite at a stabilising controller.",
    "interrupted": "",
}


def _table(task: Task, best: Outcome, well_posed: bool) -> list[GoalResult]:
    findings, gamma = {} if best.assessment is None else best.assessment.findings, best.gamma
    controllers = [task.controller(x) for x in (best.x, best.start)]
    rows = []
    for k, goal in enumerate(task.goals):
        for i in filter(goal._applies_to, range(len(task.plants))):
            value, met, active, peaks = np.nan, False, False, np.zeros(0)
            if (found := findings.get((k, i))) is not None:
                value, met = found.value, found.upper < np.inf
                peaks = found.frequencies[found.gains >= (1 - ACTIVE) * value]
                if goal.bound is None:
                    active = value == gamma or value >= gamma - ACTIVE * abs(gamma)
                else:
                    met = bool(found.upper <= goal.bound)
                    active = bool(value >= goal.bound - ACTIVE * goal._unit(task.units.speed))
            now, before = (
                goal._system(task.plants[i], controller) if wanted else None
                for controller, wanted in zip(controllers, (well_posed, findings), strict=True)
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
    best, digits, searched = chosen(task, outcomes)
    system, found = task.controller(best.x), best.assessment
    try:
        loops = tuple(plant.close(system) for plant in task.plants)
    except ValueError:  # Shapes were checked before tuning, so the start given is ill-posed.
        loops = ()
    rows = _table(task, best, bool(loops))
    stable = found is not None and found.abscissa < -task.min_decay

    if fault:
        sentences = [
            f"{fault}. No controller can make such a mode decay at min_decay = {task.min_decay:g}. "
            "If it belongs to a weight, move that pole slightly into the stable region."
        ]
    elif found is None:
        sentences = [_not_stabilised(task, best, len(outcomes), bool(loops))]
    else:
        sentences = _verdict(task, best_of(outcomes), found, rows)
        sentences += notes_on(task, best.x, found.abscissa, digits) if digits else []
        if searched:
            sentences.append(
                "The parameters' last digits were chosen to suit each other: use them as printed."
            )
    if interrupted:
        sentences.insert(0, "Interrupted: this is the best design so far.")
    return Design(
        controller=remembering_limits(task.template, task.coordinates.block(best.x)),
        system=system,
        gamma=best.gamma,
        success=stable and all(row.met for row in rows),
        message=" ".join(filter(None, sentences)),
        goals=tuple(rows),
        closed_loops=loops,
        start=remembering_limits(task.template, task.coordinates.block(best.start)),
        runs=tuple(_run(task, outcome) for outcome in outcomes if not fault),
        digits=digits,
    )


def _run(task: Task, outcome: Outcome) -> Run:
    # Without soft goals, the objective is the excess of the hard ones.
    feasible = outcome.rank <= (FEASIBLE, np.inf if task.has_soft_goals else 0.0)
    return Run(outcome.gamma, feasible, outcome.stop, outcome.evaluations, outcome.eigensolves)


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
    task: Task, leader: Outcome, found: Assessment, rows: Sequence[GoalResult]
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
        sentences = ["Every goal is met."]
    else:
        sentences = [_ENDINGS.get(leader.stop, "The best run was ended when its progress stalled.")]
        if task.target is not None and found.gamma > task.target:
            sentences.append(f"The target of {task.target:g} was not reached.")
        if (loss := found.gamma - leader.gamma) > VISIBLE_LOSS * abs(leader.gamma):
            sentences.append(
                f"This controller gives up {loss / abs(leader.gamma):.3%} against the best found, "
                f"{leader.gamma:.6g}, to be milder."
            )
    return sentences
