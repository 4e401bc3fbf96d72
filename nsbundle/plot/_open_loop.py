"""The open loop at a signal, against its target and with its margins."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..control import Design, LoopShape, Margins
from ..control._diagrams.names import listed
from ..control._exact.frequency import Response
from ..control._goals.classical import AtSignal
from ..control._tuning.study import Subject
from ._axes import given_or_new, legend, panels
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


# A Nyquist plot shows gains up to this. Its curve turns by at most this between points, in radians.
FARTHEST, TURN = 3.0, 0.1
FREQUENCY = "frequency (rad per unit of time)"


def _gain(curve: Curve, w: Any) -> np.ndarray:
    """Of the open loop, for negative feedback, from its sensitivity."""
    S = curve.response(np.atleast_1d(w))
    return np.linalg.inv(S) - np.eye(S.shape[1])


class _OpenLoop(NamedTuple):
    goal: AtSignal
    curves: list[Curve]
    w: np.ndarray
    title: str

    @classmethod
    def of(cls, design: Design, at: Any, opened: Any, plant: int, goal: Any, w: Any) -> "_OpenLoop":
        study = study_of(design)
        rows = [row for row in study.rows if isinstance(row.goal, AtSignal) and row.family == plant]
        rows.sort(key=lambda row: not isinstance(row.goal, LoopShape))
        if goal is not None:
            rows = [study.rows[row_of(design, goal, plant=plant)]]
        if at is None and goal is None and not rows:
            at = "input"
        if at is not None:
            own = Margins(gain_db=1, at=at, opened=opened or ())
            rows = [r for r in rows if getattr(r.goal, "at", None) == own.at]
            rows = [r for r in rows if opened is None or r.goal.opened == own.opened]
            nominal = study.family(plant).nominal
            rows.append(with_worst(design, Subject(own, plant, nominal), AtSignal))
        if not isinstance(shown := rows[0].goal, AtSignal):
            raise ValueError("Name the signal to break the loop at: this goal gives none.")
        curves = curves_of(study, rows[0], with_start=False, shaped=False)

        if w is None:
            w = frequencies_for(curves, np.zeros(0))
            above = gains_of(_gain(curves[-1], w)) > 1
            if len(crossovers := w[1:][(above[1:] != above[:-1]).any(1)]):
                w = w[(w >= crossovers.min() / BEYOND) & (w <= crossovers.max() * BEYOND)]
        title = f"open loop at {listed(shown.at)}"
        title += f", {listed(shown.opened)} open" * bool(shown.opened)
        return cls(shown, curves, np.asarray(w, float), titled(design, rows[0].family, title))

    def scalar(self) -> "_OpenLoop":
        """With frequencies added where its phase turns quickly, as a delay's does."""
        if self.curves[-1].system.D.shape != (1, 1):
            raise ValueError(f'The {self.title} has several signals. Name one, as in at="u[0]".')
        w = self.w
        for _ in range(6):
            L = _gain(self.curves[-1], w)[:, 0, 0]
            wide = np.abs(np.angle(L[1:] * L[:-1].conj())) > TURN
            w = np.union1d(w, (w[1:] + w[:-1])[wide] / 2)
        return self._replace(w=w)

    def margins(self) -> list[tuple[float, complex, dict[str, Any]]]:
        """The least phase margin and gain margin: where each is, the loop there, and a style."""
        w, found = self.w, []

        def L(w: Any) -> np.ndarray:
            return _gain(self.curves[-1], w)[:, 0, 0]

        def roots(fn: Any) -> np.ndarray:
            changes = np.flatnonzero(np.diff(fn(L(w)) > 0))
            return np.array([brentq(lambda x: fn(L(x))[0], w[i], w[i + 1]) for i in changes])

        if len(at := roots(lambda values: np.abs(values) - 1)):
            i = (margins := np.degrees(np.abs(np.angle(-L(at))))).argmin()
            found.append((at[i], {"color": "C2", "label": f"phase margin {margins[i]:.1f}°"}))
        at = roots(np.imag)
        if (dt := self.curves[-1].system.dt) and w[-1] >= np.pi / dt:  # The loop is real there.
            at = np.append(at, np.pi / dt)
        if len(at) and len(at := at[np.real(L(at)) < 0]):
            i = (margins := np.abs(20 * np.log10(np.abs(L(at))))).argmin()
            found.append((at[i], {"color": "C4", "label": f"gain margin {margins[i]:.1f} dB"}))
        return [(at, L(at)[0], style) for at, style in found]

    def draw_gain(self, ax: Any) -> None:
        w = self.w
        ax.axhline(1, color="0.5", linewidth=0.8)
        for curve in self.curves:
            draw_gains(ax, w, gains_of(_gain(curve, w)), curve.style)
        if isinstance(self.goal, LoopShape):
            weight = self.goal._weights(dt := self.curves[-1].system.dt)[0]
            weight = weight if weight.is_continuous else weight.fitted("target", 1, dt)
            target = Response(weight.proper)(1j * w)[:, 0, 0]
            target += np.polyval([*weight.polynomial[::-1, 0, 0], 0], 1j * w)
            ax.loglog(w, np.abs(target), **LIMIT, label="target")
        for at, value, style in self.margins() if self.curves[-1].system.D.size == 1 else ():
            ax.plot([at] * 2, [abs(value), 1], marker="o", markersize=4, linewidth=2, **style)
        ax.set(ylabel="gain", title=self.title)
        ax.margins(x=0)
        legend(ax)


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
        at: The signal, or a list; by default that of the first `LoopShape`, or else `Margins`,
            or else the controls.
        opened: Other signals to cut; by default those of the first such goal at that signal.
        plant: Its index in a list.
        goal: Instead of these, a row of the design's table, by number or name.
        frequencies: In radians per unit of time; by default, around the crossover.
    """
    loop = _OpenLoop.of(design, at, opened, plant, goal, frequencies)
    loop.draw_gain(ax := given_or_new(ax))
    ax.set(xlabel=FREQUENCY)
    return ax


def bode(
    design: Design,
    at: Any = None,
    *,
    opened: Any = None,
    plant: int = 0,
    goal: int | str | None = None,
    frequencies: Any = None,
    ax: Any = None,
) -> Any:
    """The gain and the phase of the open loop at one signal, with its margins, on two axes.

    The arguments are those of `loop_shape`.
    """
    loop = _OpenLoop.of(design, at, opened, plant, goal, frequencies).scalar()
    (upper, lower), w, margins = (axes := panels(ax, 2, columns=1)), loop.w, loop.margins()
    loop.draw_gain(upper)
    # Whole turns are taken off so that the phase lies between -360° and 0° at the crossover.
    middle = np.searchsorted(w, margins[0][0]) if margins else 0
    phase = w
    for curve in loop.curves:
        phase = np.degrees(np.unwrap(np.angle(_gain(curve, w)[:, 0, 0])))
        phase -= 360 * np.ceil(phase[min(middle, len(w) - 1)] / 360 - 1e-3)
        lower.semilogx(w, phase, **curve.style)
    lower.axhline(-180, color="0.5", linewidth=0.8)
    for at, _, style in margins:
        here = np.interp(at, w, phase)
        lower.plot([at] * 2, [here, here // 360 * 360 + 180], marker="o", markersize=4, **style)
    lower.sharex(upper)
    lower.set(xlabel=FREQUENCY, ylabel="phase (degrees)")
    lower.set_ylim(max(phase.min(), -450) - 20, max(phase.max(), -180) + 20)
    return axes


def nyquist(
    design: Design,
    at: Any = None,
    *,
    opened: Any = None,
    plant: int = 0,
    goal: int | str | None = None,
    frequencies: Any = None,
    ax: Any = None,
) -> Any:
    """The open loop at one signal around the critical point -1, with its margins.

    A circle shows the least distance from that point. The arguments are those of `loop_shape`.
    """
    loop = _OpenLoop.of(design, at, opened, plant, goal, frequencies).scalar()
    ax, angles = given_or_new(ax), np.linspace(0, 2 * np.pi, 200)
    circle = np.array([np.cos(angles), np.sin(angles)])
    ax.plot(*circle, color="0.8", linewidth=0.8)
    gains = [_gain(curve, loop.w)[:, 0, 0] for curve in loop.curves]
    for curve, L in zip(loop.curves, gains, strict=True):
        ax.plot(np.real(L), np.imag(L), **curve.style)
    mirrored = loop.curves[-1].style | {"linewidth": 0.6, "label": None}
    ax.plot(np.real(gains[-1]), -np.imag(gains[-1]), **mirrored)
    nearest = np.abs(1 + gains[-1]).min()
    label = f"peak sensitivity {1 / nearest:.3g}"
    ax.plot(nearest * circle[0] - 1, nearest * circle[1], **LIMIT, label=label)
    ax.plot(-1, 0, "C3+")
    for _, value, style in loop.margins():
        ax.plot(np.real(value), np.imag(value), "o", markersize=5, **style)
    ax.set(xlim=(-FARTHEST, FARTHEST / 2), ylim=(-FARTHEST * 2 / 3, FARTHEST * 2 / 3))
    ax.set(xlabel="real part", ylabel="imaginary part", title=loop.title, aspect="equal")
    legend(ax)
    return ax
