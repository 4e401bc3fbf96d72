"""Builds the `Design` from the best candidate: its table of goals, and its message."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._blocks.structures import NamedBlocks
from .._blocks.tuned import remembering_limits
from .._diagrams.references import is_reference
from .._goals.custom import Custom
from .._goals.goal import OnChannel
from .._goals.scalings import NONE
from .._goals.steps.goals import SETTLED, StepIntegral, StepLimit
from .._goals.steps.measures import final_values
from .._measured.closed_loop import MeasuredLoop
from .._norms.transient import step_pairs
from .._systems.connect import static_gain
from .._systems.state_space import StateSpace
from .buildable.notes import notes_on
from .criterion import UNSTABLE
from .design import Design, GoalResult, Run
from .posing.derivatives import ideal_derivatives
from .posing.task import Key, Point, Task
from .posing.template import Controllers
from .runs import Outcome
from .study import Study, Subject
from .verifying.revision import eased
from .verifying.share import stable_share
from .verifying.verdict import Verdict, unit_of

# A goal or a peak this close to the limit, relatively, is active.
ACTIVE = 1e-3
# At most PEAKS frequencies are listed. Those within SAME_PEAK, relatively, count as one.
PEAKS, SAME_PEAK = 3, 1e-3
# The message mentions it if the design is this much worse, relatively, than the best found.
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


@dataclasses.dataclass(frozen=True)
class Candidate:
    """The design that a round would return."""

    task: Task
    outcome: Outcome
    leader: Outcome  # the round's best run; `outcome` may be a milder one
    tries: int
    digits: int | None
    searched: bool  # whether its last digits were chosen by lattice reduction
    verdict: Verdict

    @classmethod
    def untuned(cls, task: Task, rng: np.random.Generator) -> "Candidate":
        x = task.start(rng, 1.0, as_given=True)
        outcome = Outcome((UNSTABLE, np.inf), x, x, "not stabilised", 0)
        return cls(task, outcome, outcome, 0, None, False, Verdict(task, x, {}, [], False))

    @functools.cached_property
    def eased(self) -> Task | None:
        return eased(self.task, self.outcome, self.verdict)


def design_of(
    best: Candidate, runs: Sequence[Run] = (), *, fault: str = "", interrupted: bool = False
) -> Design:
    """The `Design` for a candidate. `fault` says why no controller can succeed, if known."""
    task, outcome, verdict = best.task, best.outcome, best.verdict
    controller, families = task.controllers(outcome.x), task.setting.families
    system = controller.first
    keys = [
        (k, f)
        for k, goal in enumerate(task.goals)
        for f in range(len(families))
        if goal._applies_to(f)
    ]
    subjects = [
        Subject(
            task.goals[key[0]],
            key[1],
            verdict.results[key].model if verdict.results else families[key[1]].nominal,
            task.scalings.get(key),
        )
        for key in keys
    ]
    start = task.controllers(outcome.start) if verdict.results and not task.is_analysis else None
    study = Study.of(
        task.setting, controller, start, task.coordinates.scalings(verdict.x), rows=subjects
    )
    rows = [_row(verdict, study, *pair) for pair in zip(keys, subjects, strict=True)]
    loops = [_system(study, study.between(None, None, (), f)) for f in range(len(families))]
    share = stable_share(verdict)

    wanted, doubted = ("", False) if fault else _on_the_data(task, controller)
    if fault:
        sentences = [fault]
    elif doubted:
        sentences = [wanted]
    elif outcome.assessment is None:
        sentences = [_not_stabilised(best, well_posed=None not in loops)]
    else:
        sentences = _ending(best, keys, rows) if verdict.stable else [_unstable(verdict)]
        sentences += _on_empty_goals(subjects) + _on_steady_errors(task, subjects, rows)[:1]
        if best.digits and verdict.stable:
            sentences += notes_on(task, outcome.x, outcome.assessment.abscissa, best.digits)
        if best.searched:
            sentences.append(
                "The parameters' last digits were chosen to suit each other: use them as printed."
            )
        sentences += [wanted, *_on_the_models(task, share)]
    sentences += _on_the_blocks(task)
    if interrupted:
        sentences.insert(0, "Interrupted: this is the best design so far.")
    diagram = families[0].nominal.diagram
    return Design(
        controller=_blocks(task, outcome.x),
        system=system
        if diagram.is_plant or diagram.blocks
        else static_gain(np.zeros((0, 0)), system.dt),
        gamma=verdict.gamma,
        success=verdict.stable and not doubted and all(row.met for row in rows),
        message=" ".join(filter(None, sentences)),
        goals=tuple(rows),
        closed_loops=tuple(loop for loop in loops if loop is not None and None not in loops),
        start=_blocks(task, outcome.start),
        runs=tuple(runs),
        digits=best.digits,
        stable_share=share,
        _study=study,
    )


def _blocks(task: Task, x: Point) -> Any:
    block = task.coordinates.block(x)
    if task.setting.families[0].nominal.diagram.is_plant:
        return remembering_limits(task.template, block)
    if not isinstance(block, NamedBlocks):
        return {}
    templates, differing = task.template.as_dict(), task.blocks.differing
    return {
        key: remembering_limits(templates[key], own, differing.get(key))
        for key, own in block.as_dict().items()
    }


def _system(study: Study, subject: Subject, at_start: bool = False) -> StateSpace | None:
    try:
        return None if at_start and study.start is None else study.system(subject, at_start)
    except ValueError:  # Shapes were checked before tuning, so the loop is ill-posed or infinite.
        return None


def _row(verdict: Verdict, study: Study, key: Key, subject: Subject) -> GoalResult:
    goal, gamma = subject.goal, verdict.gamma
    value, met, active, peaks = np.nan, False, False, np.zeros(0)
    if (result := verdict.results.get(key)) is not None:
        (value, w, gains, shown), met = result.estimate, verdict.is_met(key)
        peaks = w[(gains >= (1 - ACTIVE) * min(value, gains[0])) & ~np.isnan(w)] if len(w) else w
        peaks = np.sort(peaks[:PEAKS])
        peaks = peaks[np.append(True, peaks[1:] > peaks[:-1] * (1 + SAME_PEAK))[: len(peaks)]]
        if goal.bound is None:
            active = value == gamma or value >= gamma - ACTIVE * abs(gamma)
        else:
            slack = ACTIVE * unit_of(verdict.task, key) + verdict.task.tightened.get(key, 0.0)
            active = bool(value >= goal.bound - slack)
        value = goal._shown(value) if shown is None else shown
    nominal = subject.worst.diagram.doubts and not goal._robust and not goal.name
    rough = isinstance(goal, Custom) and subject.worst.diagram.times.any() and not goal.name
    system = _system(study, subject)
    settles = isinstance(goal, StepLimit | StepIntegral) and verdict.stable
    return GoalResult(
        name=goal._label() + " (nominal)" * bool(nominal) + " (approximant)" * bool(rough),
        plant=key[1],
        value=value,
        bound=goal._shown_bound(),
        relation=goal._relation,
        met=met,
        active=active,
        frequencies=peaks,
        system=system,
        start_system=_system(study, subject, at_start=True),
        quantity=goal._quantity(),
        worst_case=dict(subject.worst.values) if result and subject.worst.values else None,
        _aside=goal._aside(value),
        _finals=tuple(final_values(system).tolist()) if settles and system is not None else (),
    )


def _not_stabilised(best: Candidate, well_posed: bool) -> str:
    if not well_posed:
        return "The loop is ill-posed at the start given: I - D22 Dk is singular. Change the start."
    task, tries = best.task, best.tries
    if task.is_measured:
        return (
            "No controller was found that the Nyquist criterion shows to be stable, though one may "
            "exist. Check the integrators and unstable_poles that Measured states, and give the "
            "blocks starting values that are known to stabilise."
        )
    models = f" for all of {len(task.models)} sets of values" * task.setting.is_uncertain
    return (
        f"No stabilising controller was found{models} from {tries} start{'s' * (tries > 1)}, "
        f"though one may exist. The least spectral abscissa was {best.outcome.rank[1]:.3g}, and "
        f"must be below {-task.min_decay:g}. Try more starts, a higher order, fewer fixed entries "
        "and bounds, or a starting value that is known to stabilise. Where gains are bounded, "
        "check the sign of the feedback."
    )


def _on_the_data(task: Task, controller: Controllers) -> tuple[str, bool]:
    """What to measure, if the data limit the design; and whether its stability is in doubt."""
    sentence = ""
    for (_, i), channel in task.guarded.items():
        if not channel.measured:
            continue
        try:
            loop = MeasuredLoop(channel, controller(task.models[i]))
            # A random controller that is clearly unstable says nothing about the data.
            if not (task.is_analysis or loop.counts_as_stable):
                continue
        except ValueError:  # The loop is ill-posed.
            continue
        where, doubted = loop.wanted()
        if doubted:
            return (
                f"The data are too coarse or too narrow to tell whether {task.named(i)} is stable "
                f"under this design. Measure {where} (in rad per unit of time), or ask for less."
            ), True
        if where:
            sentence = f"The data of {task.named(i)} limit this design. For more, measure {where}."
    return sentence, False


def _unstable(verdict: Verdict) -> str:
    task = verdict.task
    if not verdict.unstable:
        return "A loop is within rounding error of being unstable."
    model = task.models[i := verdict.unstable[0]]
    text = f"{task.named(i).capitalize()} is unstable{model.where}"
    if model.diagram.measured:
        return text + ", by the Nyquist criterion with the poles that Measured states."
    text += ", with its true delays." if model.diagram.times.any() else "."
    return text + (not task.is_analysis) * (
        " No design was found that is stable throughout. Try a richer block, or add Margins(...)."
    )


def _ending(best: Candidate, keys: Sequence[Key], rows: Sequence[GoalResult]) -> list[str]:
    task, leader, gamma = best.task, best.leader, best.outcome.gamma

    def names(chosen: list[GoalResult]) -> str:
        several = len(task.scenarios) > 1
        return "; ".join(row._title + f" on plant {row.plant}" * several for row in chosen)

    robust = [key for key, scaling in task.scalings.items() if scaling.level != NONE]
    if fragile := [rows[keys.index(k)] for k in robust if best.verdict.results[k].upper == np.inf]:
        return [
            f"No worst-case gain could be guaranteed for: {names(fragile)}. The loop could not be "
            "shown to be stable for all of its UncertainDynamics."
        ]
    if unknown := [row for row in rows if not row.met and row.bound is None]:
        return [
            f"No finite value could be certified for: {names(unknown)}. The goal is NaN or "
            "infinite, or the loop is too ill-conditioned. Try a minimal, well-scaled plant."
        ]
    if missed := [row for row in rows if not row.met]:
        advice = (
            " This is the closest design found, though a better one may exist. Relax these goals, "
            "or try more starts or a richer block."
        )
        if len(missed) > 1:
            advice += " One impossible goal can drag the others down, so try each of them alone."
        if any(row.quantity == "settling time" for row in missed):
            advice += (
                " It is closest in the error left at the settling time asked for. A time far below "
                "the one shown may be within reach, so relax that a little at a time."
            )
        return [f"Hard goals not met: {names(missed)}." + advice * (not task.is_analysis)]
    if task.is_analysis:
        return ["There was nothing to tune. The loop is stable."]
    if not task.has_soft_goals:
        return ["Every goal is met."]
    sentences = [_ENDINGS.get(leader.stop, "The best run was ended when its progress stalled.")]
    if leader.stop != "target" and best.eased is not None:
        sentences = [
            "A better design may exist. This one is held back where the approximants of the delays "
            "misjudged the step of a faster one."
        ]
    if task.target is not None and best.verdict.gamma > task.target:
        missed = f"The target of {task.target:g} was not reached."
        sentences = [*sentences[: leader.stop != "target"], missed]
    if (loss := gamma - leader.gamma) > VISIBLE_LOSS * abs(leader.gamma):
        sentences.append(
            f"This controller gives up {loss / abs(leader.gamma):.3%} against the best found, "
            f"{leader.gamma:.6g}, to be milder."
        )
    return sentences


def _on_empty_goals(subjects: Sequence[Subject]) -> list[str]:
    """Warn of a goal whose outputs do not depend on its inputs, as when the two are swapped."""
    for subject in subjects:
        goal, diagram = subject.goal, subject.worst.diagram
        if isinstance(goal, OnChannel) and not diagram.is_plant:
            inputs, outputs = goal._ends(diagram)
            if not set(outputs) & set(diagram.downstream(inputs)):
                return [
                    f"But {goal._label()} asks for nothing, since no path leads from its inputs to "
                    "its outputs. A goal takes its inputs first."
                ]
    return []


def _on_steady_errors(
    task: Task, subjects: Sequence[Subject], rows: Sequence[GoalResult]
) -> list[str]:
    """Warn of steady errors, which a goal that is relative to the final value does not count."""
    sentences = []
    for subject, row in zip(subjects, rows, strict=True):
        diagram, aimed = subject.worst.diagram, getattr(subject.goal, "aimed", False)
        if not row._finals or diagram.is_plant or subject.goal.opened or aimed:
            continue
        inputs, outputs = map(np.array, subject.goal._ends(diagram))
        rows_of, columns = step_pairs(len(outputs), len(inputs))
        for source, output, final in zip(
            inputs[columns], outputs[rows_of], row._finals, strict=True
        ):
            tracks = is_reference(diagram, source, output, task.units.speeds.min())
            # An integral is usually meant for an error that dies away. A control need not do so.
            dies = (
                isinstance(subject.goal, StepIntegral) and output not in diagram.controlled.outputs
            )
            if abs(final - 1) > SETTLED if tracks else dies and final:
                where = f" on plant {row.plant}" * (len(task.scenarios) > 1)
                sentences.append(
                    f"But {diagram.named([output])} settles at {final:.3g}{where}, not at "
                    f"{tracks:d}, after a unit step in {diagram.named([source])}, and the step is "
                    "judged against that. To remove a steady error, ask for StepResponse(..., "
                    f"{'final_value=1' if tracks else 'final_value=0, within=...'})."
                )
    return sentences


def _on_the_blocks(task: Task) -> list[str]:
    blocks, sentences = task.blocks, []
    differing = [key for key, where in blocks.differing.items() if where and task.differ]
    if blocks.spans and not task.setting.is_uncertain:
        sentences.append("The schedule was judged at its design points, and not between them.")
    for key, lag in ideal_derivatives(task.template).items():
        sentences.append(
            f"The ideal derivative{f' of {key!r}' * (key is not None)} is evaluated with tf = "
            f"{lag:.1e}, as is every StateSpace that holds it."
        )
    if keys := [repr(key) for key in differing if key not in blocks.spans]:
        sentences.append(
            f"Each loop has its own constants in the block of {' and '.join(keys)}. Those of "
            f"design.controller are for {task.named(0)}{task.models[0].where}."
        )
    if names := [f"{name} of {key!r}" for key, own in blocks.unlike.items() for name in own]:
        sentences.append(
            f"The loops give different values for {', '.join(names)}, but what is free is shared. "
            "To keep each loop's own, give it as Parameter(value, fixed=True)."
        )
    return sentences


def _on_the_models(task: Task, share: float | None) -> list[str]:
    families, sentences = task.setting.families, []
    if share is not None:
        amount = "all" if share == 1 else f"{np.floor(1000 * share) / 10:.4g}%"
        sentences.append(f"It stays stable under {amount} of the stated uncertainty.")
    if task.setting.is_uncertain:
        tried = sum(len(family.models) for family in families)
        sentences.append(
            f"The worst cases come from a search of {tried} sets of values, which is not a proof."
        )
    diagrams = [model.diagram for model in task.models.values()]
    if task.is_measured:
        counts = {
            sum(part.unstable_poles for part, _ in d.measured) for d in diagrams if d.measured
        }
        poles = " or ".join(map(str, sorted(counts)))
        sentences.append(
            "The values are those at the measured frequencies. Stability is by the Nyquist "
            f"criterion. It holds if the plant has {poles} unstable poles, as stated, and if the "
            "response is as smooth as it looks between those frequencies and rises no further "
            "beyond them."
        )
    if any(diagram.times.any() and not diagram.measured for diagram in diagrams):
        sentences.append(
            "Stability and the values are for the true delays, but each StateSpace of a closed "
            "loop has Padé approximants."
        )
        if names := [goal._label() for goal in task.goals if isinstance(goal, Custom)]:
            sentences.append(f"So {' and '.join(names)} is judged on the approximant alone.")
    return sentences
