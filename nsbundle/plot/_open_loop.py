"""The open loop at a signal, against its target and with its margins."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..control import Design, LoopShape, Margins
from ..control._diagrams.names import listed
from ..control._exact.frequency import Response
from ..control._goals.classical import AtSignal
from ..control._tuning.study import Subject
from ._axes import given_or_new, legend
from ._curves import (
    LIMIT,
    Curve,
    curves_of,
    draw_gains,
    frequencies_for,
    gains_of,
    row_of,
    study_of,
    titled,
    with_worst,
)

# By default, the picture reaches this factor beyond the crossovers.
BEYOND = 100.0


def loop_shape(
    design: Design,
    at: Any = None,
    *,
    opened: Any = None,
    plant: int = 0,
    goal: int | str | None = None,
    frequencies: Any = None,
    ax: Any = None,
) -> Any:
    """The gain of the open loop at a signal, with any `LoopShape`'s target.

    For a single loop, the least gain and phase margins are marked where they occur.

    Args:
        at: The signal, or a list; by default that of the first `LoopShape`, or else `Margins`.
        opened: Other signals to cut; by default those of the first such goal at that signal.
        plant: Its index in a list.
        goal: Instead of these, a row of the design's table, by number or name.
        frequencies: In radians per unit of time; by default, around the crossover.
    """
    study = study_of(design)
    rows = [row for row in study.rows if isinstance(row.goal, AtSignal) and row.family == plant]
    rows.sort(key=lambda row: not isinstance(row.goal, LoopShape))
    if goal is not None:
        rows = [study.rows[row_of(design, goal, plant=plant)]]
    if at is not None:
        own = Margins(gain_db=1, at=at, opened=opened or ())
        rows = [r for r in rows if getattr(r.goal, "at", None) == own.at]
        rows = [r for r in rows if opened is None or r.goal.opened == own.opened]
        nominal = study.family(plant).nominal
        rows.append(with_worst(design, Subject(own, plant, nominal), AtSignal))
    if not rows or not isinstance(shown := rows[0].goal, AtSignal):
        raise ValueError("Name the signal to break the loop at: no LoopShape or Margins gives one.")
    curves = curves_of(study, rows[0], with_start=False, shaped=False)

    def open_loop(curve: Curve, w: np.ndarray) -> np.ndarray:
        S = curve.response(w)
        return np.linalg.inv(S) - np.eye(S.shape[1])

    w = np.asarray(
        frequencies_for(curves, np.zeros(0)) if frequencies is None else frequencies, float
    )
    above = gains_of(open_loop(curves[-1], w)) > 1
    if frequencies is None and len(crossovers := w[1:][(above[1:] != above[:-1]).any(1)]):
        w = w[(w >= crossovers.min() / BEYOND) & (w <= crossovers.max() * BEYOND)]
    ax = given_or_new(ax)
    ax.axhline(1, color="0.5", linewidth=0.8)
    for curve in curves:
        draw_gains(ax, w, gains_of(open_loop(curve, w)), curve.style)
    if isinstance(shown, LoopShape):
        weight = shown._weights(dt := curves[-1].system.dt)[0]
        weight = weight if weight.is_continuous else weight.fitted("target", 1, dt)
        target = Response(weight.proper)(1j * w)[:, 0, 0]
        target += np.polyval([*weight.polynomial[::-1, 0, 0], 0], 1j * w)
        ax.loglog(w, np.abs(target), **LIMIT, label="target")
    if above.shape[1] == 1:
        _mark_margins(ax, lambda w: open_loop(curves[-1], np.atleast_1d(w))[:, 0, 0], w)
    title = f"open loop at {listed(shown.at)}" + f", {listed(shown.opened)} open" * bool(
        shown.opened
    )
    title = titled(design, rows[0].family, title)
    ax.set(xlabel="frequency (rad per unit of time)", ylabel="gain", title=title)
    ax.margins(x=0)
    legend(ax)
    return ax


def _mark_margins(ax: Any, L: Callable[[Any], np.ndarray], w: np.ndarray) -> None:
    def roots(fn: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        changes = np.flatnonzero(np.diff(fn(L(w)) > 0))
        return np.array([brentq(lambda x: fn(L(x))[0], w[i], w[i + 1]) for i in changes])

    if len(found := roots(lambda values: np.abs(values) - 1)):
        margins = np.degrees(np.abs(np.angle(-L(found))))
        label = f"phase margin {margins.min():.1f}°"
        ax.plot(found[margins.argmin()], 1, "C2o", markersize=5, label=label)
    found = roots(np.imag)
    if len(found) and len(found := found[np.real(L(found)) < 0]):
        gains = np.abs(L(found))
        i = np.abs(np.log(gains)).argmin()
        label = f"gain margin {abs(20 * np.log10(gains[i])):.1f} dB"
        ax.plot([found[i]] * 2, [gains[i], 1], "C4", linewidth=2, label=label)
