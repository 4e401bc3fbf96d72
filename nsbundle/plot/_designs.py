"""Pictures of systems, and of designs before and after tuning."""

from typing import Any

import numpy as np

from ..control import Design, Hinf, StateSpace, StepIntegral, StepPeak, StepTracking
from ..control._goals.steps.goals import StepLimit
from ..control._goals.steps.measures import Excursion, FinalError, final_values
from ..control._norms.transient import step_pairs
from ..control._systems.connect import matrices
from ..control._systems.conversion.libraries import as_state_space
from ._axes import given_or_new, legend
from ._curves import (
    LIMIT,
    Curve,
    between,
    curves_of,
    curves_of_row,
    draw_gains,
    frequencies_for,
    gains_of,
    needs_model,
    row_of,
    rows_about,
    study_of,
    titled,
    with_worst,
)

# Up to so many responses are told apart in the legend.
MAX_LABELS = 8
# The goals that draw limits beside a step, and all that are about one.
LIMITED = StepLimit, StepPeak
STEPS = (*LIMITED, StepIntegral)


def _of_system(subject: Any, *choices: Any) -> list[Curve]:
    if any(choice is not None for choice in choices):
        raise TypeError("Signals and goals can be chosen of a Design, but not of a system.")
    return [Curve(as_state_space(subject), {"color": "C0"})]


def singular_values(
    subject: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    opened: Any = (),
    plant: int = 0,
    goal: int | str | None = None,
    frequencies: Any = None,
    ax: Any = None,
) -> Any:
    """Singular values against frequency; for a design, before and after, with peaks and bound.

    With uncertainty, it shows the nominal, some sampled and the worst responses instead.

    Args:
        subject: A system, or a `Design`.
        inputs, outputs, opened, plant: Draw the design's loop between these, as for its `transfer`.
        goal: Otherwise, the row of its table, by number or name; by default the `plant`'s first
            with a peak.
        frequencies: In radians per unit of time; by default, around the poles.
    """
    row, guaranteed, title = None, False, ""
    if not isinstance(subject, Design):
        curves = _of_system(subject, inputs, outputs)
    elif inputs is not None or outputs is not None:
        drawn = between(subject, inputs, outputs, opened, plant, Hinf)
        curves, title = curves_of(study_of(subject), drawn, True), titled(subject, plant)
    else:
        index = row_of(subject, goal, plant=plant)
        row, curves = subject.goals[index], curves_of_row(subject, index)
        title = titled(subject, row.plant, row.name)
        scaling = subject._study and subject._study.rows[index].scaling
        guaranteed = bool(scaling and scaling.doubted[0])
    peaks = np.zeros(0) if row is None else np.asarray(row.frequencies)
    w = frequencies_for(curves, peaks) if frequencies is None else np.asarray(frequencies, float)
    ax = given_or_new(ax)
    for curve in curves:
        draw_gains(ax, w, gains_of(curve.response(w)), curve.style)
    if row is not None and len(peaks):
        power = 1 if row.relation == "<=" else -1  # A margin is the reciprocal of a norm.
        if guaranteed:
            ax.axhline(row.value**power, color="C1", linewidth=1, label="guaranteed")
        else:
            peaks = np.clip(peaks, w.min(), w.max())
            heights = gains_of(curves[-1].response(peaks))[:, 0]
            ax.plot(peaks, heights, "C3o", markersize=5, clip_on=False, label="active peaks")
        if row.bound is not None:
            ax.axhline(row.bound**power, **LIMIT, label="bound")
    ax.set(xlabel="frequency (rad per unit of time)", ylabel="singular values", title=title)
    ax.margins(x=0)
    legend(ax)
    return ax


def _duration(system: StateSpace) -> float:
    """Six time constants of the slowest mode that shows in the step response."""
    A, B, C, _ = matrices(system, np)
    poles, vectors = np.linalg.eig(A)
    rates = -np.log(np.maximum(np.abs(poles), 1e-9)) / system.dt if system.dt else -np.real(poles)
    sizes = np.linalg.norm(C @ vectors, axis=0) * np.linalg.norm(
        np.linalg.pinv(vectors) @ B, axis=1
    )
    sizes = sizes / np.maximum(np.abs(poles - bool(system.dt)), 1e-12)
    rates = np.abs(rates[sizes >= 0.02 * np.max(sizes, initial=0)])
    rates = rates[rates > 1e-9]
    return max(6 / rates.min() if len(rates) else 10.0, 10 * system.dt)


def step_response(
    subject: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    opened: Any = (),
    plant: int = 0,
    goal: int | str | None = None,
    duration: float | None = None,
    ax: Any = None,
) -> Any:
    """The response of each output to a unit step at each input, within the goals' limits.

    Delays are the true ones. With uncertainty, it shows nominal, sampled and worst responses.

    Args:
        subject: A system, or a `Design`. That stands for the channel of its first goal on a step,
            or else for its `transfer()`.
        inputs, outputs, opened, plant: Draw the design's loop between these, as for its `transfer`.
        goal: Or draw the system of this row of its table, by number or name.
        duration: By default, until the response has settled.
    """
    limits, names, title = [], None, ""
    if not isinstance(subject, Design):
        curves = _of_system(subject, inputs, outputs)
    elif subject._study is None:
        row = subject.goals[row_of(subject, goal)]
        curves = _of_system(subject.closed_loops[0] if goal is None else row.system)
    else:
        study = subject._study
        drawn = study.rows[row_of(subject, goal, STEPS, plant)]
        named = inputs is not None or outputs is not None
        if named or (goal is None and not isinstance(drawn.goal, STEPS)):
            drawn = between(subject, inputs, outputs, opened, plant, (*STEPS, StepTracking))
        elif goal is None:
            drawn = with_worst(subject, drawn, STEPS)
        curves, diagram = curves_of(study, drawn, with_start=False), drawn.worst.diagram
        ends, title = drawn.goal._ends(diagram), titled(subject, drawn.family)
        rows = [study.rows[i] for i in sorted(rows_about(subject, drawn, LIMITED))]
        limits = [row.goal for row in rows]
        for row in rows:  # Each limit is drawn beside the response that comes closest to it.
            if row.worst is not drawn.worst:
                style = {"color": "C2", "label": f"worst for {row.goal._quantity() or 'peak'}"}
                curves.insert(-2, Curve(curves_of(study, row, with_start=False)[-1].loop, style))
        if not diagram.is_plant and tuple(map(len, ends)) == curves[-1].system.D.shape[::-1]:
            names = [[diagram.labels[i] for i in side] for side in ends]
    system, ax = curves[-1].system, given_or_new(ax)
    if duration is None:
        asked = [1.5 * t for limit in limits if (t := getattr(limit._measure(), "start", 0))]
        duration = float(max(asked or [_duration(curve.system) for curve in curves[-2:]]))
    names = names or [
        [f"{n} {i}" for i in range(size)]
        for n, size in zip(("input", "output"), system.D.shape[::-1], strict=True)
    ]
    drawstyle = "steps-post" if system.dt else "default"
    steps = [curve.step(duration) for curve in curves]
    for curve, (times, responses) in zip(curves, steps, strict=True):
        for i, j in np.ndindex(system.D.shape):
            label = f"{names[0][j]} to {names[1][i]}" if 1 < system.D.size <= MAX_LABELS else None
            style = curve.style if len(curves) > 1 else {"label": label}
            ax.plot(times, responses[:, i, j], drawstyle=drawstyle, **style)
    _draw_limits(ax, system, steps[-1][1], limits, duration)
    ax.set(xlabel="time", ylabel="step response", title=title)
    ax.margins(x=0)
    legend(ax)
    return ax


def _draw_limits(
    ax: Any, system: StateSpace, responses: np.ndarray, limits: list[Any], duration: float
) -> None:
    sides, solid = np.array([1, 1, -1, -1]), LIMIT | {"linestyle": "-"}
    for limit in limits:
        measure = limit._measure()
        if isinstance(limit, StepPeak):
            for side in (1, -1) if limit.bound else ():
                ax.axhline(side * limit.bound, **LIMIT, label="peak limit")
        elif isinstance(measure, FinalError):
            ends = measure.target + limit.most * sides[1:3]
            ax.plot([duration] * 2, ends, **solid | {"linewidth": 4}, label="final value")
        elif isinstance(measure, Excursion):
            finals, start = final_values(system), measure.start
            errors = responses[:, *step_pairs(*system.D.shape)] - finals
            widths = limit.most * measure.units(errors.T, finals)
            for final, width in zip(finals, widths, strict=True):
                if measure.both:
                    times = [duration, start, start, duration]
                    ax.plot(times, final + width * sides, **solid, label="settled")
                else:
                    ax.plot([0, duration], [final + width] * 2, **LIMIT, label="overshoot limit")


def pole_map(subject: Any, *, ax: Any = None) -> Any:
    """The poles of a system, or of every closed loop of a `Design`, and the edge of stability."""
    if isinstance(subject, Design):
        row_of(subject, None)
    systems = list(
        subject.closed_loops if isinstance(subject, Design) else [as_state_space(subject)]
    )
    return draw_poles(given_or_new(ax), systems)


def draw_poles(ax: Any, systems: list[Any]) -> Any:
    for index, system in enumerate(systems):
        needs_model(system, "A map of poles")
        poles = np.linalg.eigvals(np.asarray(system.A, float))
        ax.plot(poles.real, poles.imag, "x", label=f"plant {index}" if len(systems) > 1 else None)
    edge = {"color": "0.5", "linewidth": 0.8}
    if systems[0].dt:
        angles = np.linspace(0, 2 * np.pi, 200)
        ax.plot(np.cos(angles), np.sin(angles), **edge)
        ax.set_aspect("equal")
    else:
        ax.axvline(0, **edge)
    ax.set(xlabel="real part", ylabel="imaginary part")
    legend(ax)
    return ax
