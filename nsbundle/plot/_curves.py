"""Which closed loops a picture of a design shows, and their responses."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..control import Design, GoalResult, Measured, StateSpace
from ..control._exact.closed_loop import ClosedLoop
from ..control._exact.frequency import Response
from ..control._exact.steps import delayed_step
from ..control._goals.goal import Goal
from ..control._measured.closed_loop import MeasuredLoop
from ..control._systems.connect import beside, series, static_gain, tustin
from ..control._tuning.study import Study, Subject

START = {"color": "0.6", "linestyle": "--", "label": "start"}
TUNED = {"color": "C0", "label": "tuned"}
SAMPLED = {"color": "0.75", "linewidth": 0.7, "label": "sampled"}
NOMINAL = {"color": "C0", "label": "nominal"}
WORST = {"color": "C1", "label": "worst"}
LIMIT = {"color": "C3", "linewidth": 1, "linestyle": ":"}
# The points of a curve, and the models that are drawn of an uncertain loop.
POINTS, SAMPLES = 600, 20


class Curve(NamedTuple):
    loop: Any  # a `ClosedLoop`, a `MeasuredLoop` or a `StateSpace`
    style: dict[str, Any]

    @property
    def system(self) -> StateSpace:
        return self.loop if isinstance(self.loop, StateSpace) else self.loop.system

    def response(self, w: np.ndarray) -> np.ndarray:
        if isinstance(self.loop, StateSpace):
            return Response(self.loop)(1j * w)
        return self.loop.response(w)

    def step(self, duration: float) -> tuple[np.ndarray, np.ndarray]:
        needs_model(self.loop, "A step response")
        if not isinstance(self.loop, StateSpace) and (delayed := self.loop.delayed) is not None:
            times, outputs, _ = delayed_step(delayed.system, delayed.times, duration)
            stride = len(times) // (5 * POINTS) + 1
            return times[::stride], outputs[::stride]
        system, (n, inputs) = self.system, self.system.B.shape
        held = np.block([[system.A, system.B], [np.eye(inputs, n + inputs, n) * bool(system.dt)]])
        if system.dt:
            stride = max(1, round(duration / system.dt / POINTS))
            period, transition = stride * system.dt, np.linalg.matrix_power(held, stride)
        else:
            period, transition = duration / POINTS, scipy.linalg.expm(held * duration / POINTS)
        times = period * np.arange(round(duration / period) + 1)
        state, outputs = np.eye(n + inputs)[:, n:], []
        for _ in times:
            outputs.append(np.hstack([system.C, system.D]) @ state)
            state = transition @ state
        return times, np.array(outputs)


def needs_model(subject: Any, picture: str) -> None:
    if isinstance(subject, Measured | MeasuredLoop):
        raise ValueError(f"{picture} needs a model, but this loop has a Measured part.")


def row_of(design: Design, goal: int | str | None, kinds: Any = (), plant: int = 0) -> int:
    """The row asked for; or else the first of these kinds, the first with a peak, or the first.

    Rows on the `plant` are preferred.
    """
    names = [row.name for row in design.goals]
    if isinstance(goal, str) and goal not in names:
        raise ValueError(f"The design has no goal {goal!r}, only {names}.")
    if design._study is not None:
        design._study.family(plant)  # This checks the number.

    def merits(i: int) -> tuple[bool, ...]:
        row, fits = design.goals[i], design._study and isinstance(design._study.rows[i].goal, kinds)
        return row.name == goal, row.plant == plant, bool(fits), len(row.frequencies) > 0

    index = max(range(len(names)), key=merits) if isinstance(goal, str | None) else goal
    if design.goals[index].system is None:
        raise ValueError(f"The design has no loop to draw. {design.message}")
    return index


def study_of(design: Design) -> Study:
    if design._study is None:
        raise ValueError("This design did not come from tune, and has no loop.")
    return design._study


def rows_about(design: Design, subject: Subject, kinds: Any) -> list[int]:
    """Those of these kinds on the subject's plant and signals, the most limiting first."""
    diagram, own = subject.worst.diagram, subject.goal

    def fits(goal: Goal) -> bool:
        same = isinstance(goal, kinds) and goal.opened == own.opened
        return same and goal._ends(diagram) == own._ends(diagram)

    rows = study_of(design).rows
    return [i for i in _limiting_first(design, subject.family) if fits(rows[i].goal)]


def _limiting_first(design: Design, plant: int) -> list[int]:
    rows = [i for i, row in enumerate(design.goals) if row.plant == plant]
    return sorted(rows, key=lambda i: (design.goals[i].met, not design.goals[i].active))


def with_worst(design: Design, subject: Subject, kinds: Any) -> Subject:
    """With the worst model of a goal of these kinds on it, or else of the one that limits most."""
    own = rows_about(design, subject, kinds)
    if not (rows := own or _limiting_first(design, subject.family)):
        return subject
    worst_for = "" if own else design.goals[rows[0]].name
    return Subject(
        subject.goal, subject.family, study_of(design).rows[rows[0]].worst, None, worst_for
    )


def between(
    design: Design, inputs: Any, outputs: Any, opened: Any, plant: int, kinds: Any
) -> Subject:
    """The loop between these signals, `with_worst` model for these kinds of goal."""
    return with_worst(design, study_of(design).between(inputs, outputs, opened, plant), kinds)


def titled(design: Design, plant: int, title: str = "") -> str:
    """Naming the plant, if there are several."""
    several = len(design.closed_loops) > 1
    return ", ".join(filter(None, [title, f"plant {plant}" * several]))


def curves_of_row(design: Design, index: int, with_start: bool = True) -> list[Curve]:
    row: GoalResult = design.goals[index]
    study = design._study
    if study is not None:
        return curves_of(study, study.rows[index], with_start)
    systems = (row.start_system if with_start else None, START), (row.system, TUNED)
    return [Curve(system, style) for system, style in systems if system is not None]


def curves_of(study: Study, subject: Subject, with_start: bool, shaped: bool = True) -> list[Curve]:
    """The main one comes last: the tuned loop or, with uncertainty, the worst."""
    family, doubts = study.setting.families[subject.family], subject.worst.diagram.doubts

    def loop(model: Any, dynamics: Any = None, at_start: bool = False) -> ClosedLoop:
        channel = study.channel(subject, model, dynamics)
        return study.closed(
            subject, model, study.displayed(subject, channel) if shaped else channel, at_start
        )

    nominal = loop(family.nominal)
    if not family.uncertain and not doubts:
        before = (
            [Curve(loop(family.nominal, at_start=True), START)]
            if with_start and study.start
            else []
        )
        return [*before, Curve(nominal, TUNED)]
    rng, sizes = np.random.default_rng(0), family.nominal.diagram.doubt_sizes
    speeds = study.setting.structure.units.speeds
    models = family.samples[:: len(family.samples) // SAMPLES + 1] or [family.nominal] * SAMPLES
    dynamics = [[_all_pass(size, speeds, nominal.system.dt, rng) for size in sizes] for _ in models]
    sampled = [loop(*pair) for pair in zip(models, dynamics, strict=True)]
    label = "worst" + f" for {subject.worst_for}" * bool(subject.worst_for)
    worst = Curve(loop(subject.worst), WORST | {"label": label})
    if doubts:  # No single system attains the bound, so this is the worst of those drawn.
        others = [loop(subject.worst, own) for own in dynamics] if family.uncertain else sampled
        whole = np.array([0, np.inf])
        highest = max(
            others, key=lambda each: each.peaks(whole)[1][0] if each.decays_at(0) else np.inf
        )
        worst = Curve(highest, WORST | {"label": "worst sampled"})
    return [*(Curve(each, SAMPLED) for each in sampled), Curve(nominal, NOMINAL), worst]


def _all_pass(shape: tuple[int, int], speeds: np.ndarray, dt: float, rng: Any) -> StateSpace:
    """A random system whose gain is 1 at all frequencies."""
    speed = np.exp(rng.uniform(np.log(speeds.min()) - 1, np.log(speeds.max()) + 2))
    lag = StateSpace(-speed, speed, 2.0, -1.0)
    U, _, Vh = np.linalg.svd(rng.standard_normal(shape), full_matrices=False)
    lag = tustin(lag, dt) if dt else lag
    return series(beside(lag, after=shape[1] - 1), static_gain(U @ Vh, dt))


def poles_of(system: StateSpace) -> np.ndarray:
    """Those that are neither 0 nor infinitely fast, in continuous time."""
    poles = np.linalg.eigvals(np.asarray(system.A, float)).astype(complex)
    if system.dt:
        poles = np.log(poles[poles != 0]) / system.dt
    return poles[poles != 0]


def frequencies_for(curves: list[Curve], peaks: np.ndarray) -> np.ndarray:
    if isinstance(curves[-1].loop, MeasuredLoop):
        return curves[-1].loop.frequencies
    poles = np.concatenate([poles_of(curve.system) for curve in curves[-2:]])
    marks = np.r_[np.abs(poles), peaks[(peaks > 0) & np.isfinite(peaks)]]
    low, high = (marks.min() / 10, marks.max() * 10) if len(marks) else (0.1, 10)
    if dt := curves[0].system.dt:
        low, high = min(low, 0.01 / dt), np.pi / dt
    # Resonances are narrower than any grid, so it includes them.
    grid = np.r_[np.geomspace(low, high, POINTS), marks, np.abs(np.imag(poles))]
    return np.unique(grid[(grid >= low) & (grid <= high)])


def gains_of(responses: np.ndarray) -> np.ndarray:
    """All singular values; NaN exactly at an undamped pole."""
    finite = np.asarray(np.isfinite(responses).all((1, 2)))
    gains = np.linalg.svd(np.where(finite[:, None, None], responses, 0), compute_uv=False)
    return np.where(finite[:, None], gains, np.nan)


def draw_gains(ax: Any, w: np.ndarray, gains: np.ndarray, style: dict[str, Any]) -> None:
    ax.loglog(w, gains[:, 0], **style)
    if gains.shape[1] > 1 and style is not SAMPLED:
        ax.loglog(w, gains[:, 1:], **style | {"linewidth": 0.6, "label": None})
