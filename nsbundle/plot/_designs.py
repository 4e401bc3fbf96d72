"""Pictures of systems, and of designs before and after tuning."""

from typing import Any

import numpy as np
from scipy.linalg import expm

from ..control import Design, GoalResult, StateSpace
from ..control._systems.conversion.libraries import as_state_space
from ._axes import given_or_new, legend

BEFORE = {"color": "0.6", "linestyle": "--", "label": "start"}
AFTER = {"color": "C0", "label": "tuned"}
SAMPLES = 600


def _goal(design: Design, index: int | None) -> GoalResult:
    """The goal asked for, or else the first with a peak, or else the first."""
    if index is None:
        index = next((i for i, goal in enumerate(design.goals) if len(goal.frequencies)), 0)
    if design.goals[index].system is None:
        raise ValueError(f"The design has no loop to draw. {design.message}")
    return design.goals[index]


def _matrices(system: StateSpace) -> list[np.ndarray]:
    return [np.asarray(matrix, float) for matrix in (system.A, system.B, system.C, system.D)]


def _poles(system: StateSpace) -> np.ndarray:
    """Those that are neither 0 nor infinitely fast, in continuous time."""
    poles = np.linalg.eigvals(_matrices(system)[0]).astype(complex)
    if system.dt:
        poles = np.log(poles[poles != 0]) / system.dt
    return poles[poles != 0]


def _frequencies(systems: list[StateSpace], peaks: np.ndarray) -> np.ndarray:
    poles = np.concatenate([_poles(system) for system in systems])
    marks = np.r_[np.abs(poles), peaks[(peaks > 0) & np.isfinite(peaks)]]
    low, high = (marks.min() / 10, marks.max() * 10) if len(marks) else (0.1, 10)
    if dt := systems[0].dt:
        low, high = min(low, 0.01 / dt), np.pi / dt
    # Resonances are narrower than any grid, so it includes them.
    grid = np.r_[np.geomspace(low, high, SAMPLES), marks, np.abs(np.imag(poles))]
    return np.unique(grid[(grid >= low) & (grid <= high)])


def _gains(system: StateSpace, frequencies: np.ndarray) -> np.ndarray:
    A, B, C, D = _matrices(system)
    gains = np.full((len(frequencies), min(D.shape)), np.nan)
    for index, w in enumerate(frequencies):
        point = np.exp(1j * w * system.dt) if system.dt else 1j * w
        try:
            response = C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D
        except np.linalg.LinAlgError:  # Exactly at an undamped pole.
            continue
        gains[index] = np.linalg.svd(response, compute_uv=False)
    return gains


def singular_values(
    subject: Any, *, goal: int | None = None, frequencies: Any = None, ax: Any = None
) -> Any:
    """Singular values against frequency; for a design, before and after, with peaks and bound.

    Args:
        subject: A system, or a `Design`.
        goal: The row of the design's table to draw; by default its first `Hinf` or `Margins`.
        frequencies: In radians per unit of time; by default, around the poles.
    """
    row = _goal(subject, goal) if isinstance(subject, Design) else None
    curves = [
        (as_state_space(subject if row is None else row.system), AFTER if row else {"color": "C0"})
    ]
    if row is not None and row.start_system is not None:
        curves.insert(0, (row.start_system, BEFORE))
    peaks = np.zeros(0) if row is None else np.asarray(row.frequencies)
    if frequencies is None:
        frequencies = _frequencies([system for system, _ in curves], peaks)
    frequencies, ax = np.asarray(frequencies, float), given_or_new(ax)
    for system, style in curves:
        gains = _gains(system, frequencies)
        ax.loglog(frequencies, gains[:, 0], **style)
        if gains.shape[1] > 1:
            ax.loglog(frequencies, gains[:, 1:], **style | {"linewidth": 0.6, "label": None})
    if row is not None and len(peaks):
        peaks = np.clip(peaks, frequencies.min(), frequencies.max())
        heights = _gains(curves[-1][0], peaks)[:, 0]
        ax.plot(peaks, heights, "C3o", markersize=5, clip_on=False, label="active peaks")
        if row.bound is not None:  # A margin is the reciprocal of a norm.
            level = row.bound if row.relation == "<=" else 1 / row.bound
            ax.axhline(level, color="C3", linewidth=1, linestyle=":", label="bound")
    ax.set(
        xlabel="frequency (rad per unit of time)", ylabel="singular values", title=row and row.name
    )
    ax.margins(x=0)
    legend(ax)
    return ax


def _duration(system: StateSpace) -> float:
    """Six time constants of the slowest mode that shows in the step response."""
    A, B, C, _ = _matrices(system)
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
    subject: Any, *, goal: int | None = None, duration: float | None = None, ax: Any = None
) -> Any:
    """The response of each output to a unit step at each input.

    Args:
        subject: A system, or a `Design`, which stands for its closed loop from w to z.
        goal: For a design, draw the system of this row of its table instead.
        duration: By default, until the response has settled.
    """
    if isinstance(subject, Design):
        row = _goal(subject, goal)
        subject = subject.closed_loops[0] if goal is None else row.system
    system, ax = as_state_space(subject), given_or_new(ax)
    A, B, C, D = _matrices(system)
    duration = _duration(system) if duration is None else duration
    n, inputs = B.shape
    held = np.block([[A, B], [np.zeros((inputs, n)), np.eye(inputs) * bool(system.dt)]])
    if system.dt:
        stride = max(1, round(duration / system.dt / SAMPLES))
        period, transition = stride * system.dt, np.linalg.matrix_power(held, stride)
    else:
        period, transition = duration / SAMPLES, expm(held * duration / SAMPLES)
    times = period * np.arange(round(duration / period) + 1)
    state, outputs = np.eye(n + inputs)[:, n:], []
    for _ in times:
        outputs.append(np.c_[C, D] @ state)
        state = transition @ state
    for i, j in np.ndindex(D.shape):
        label = f"input {j} to output {i}" if 1 < D.size <= 8 else None
        style = "steps-post" if system.dt else "default"
        ax.plot(times, np.array(outputs)[:, i, j], drawstyle=style, label=label)
    ax.set(xlabel="time", ylabel="step response")
    ax.margins(x=0)
    legend(ax)
    return ax


def pole_map(subject: Any, *, ax: Any = None) -> Any:
    """The poles of a system, or of every closed loop of a `Design`, and the edge of stability."""
    if isinstance(subject, Design):
        _goal(subject, None)
    systems = list(
        subject.closed_loops if isinstance(subject, Design) else [as_state_space(subject)]
    )
    ax = given_or_new(ax)
    for index, system in enumerate(systems):
        poles = np.linalg.eigvals(_matrices(system)[0])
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
