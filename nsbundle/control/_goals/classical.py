"""Goals of classical design in the frequency domain: stability margins and the loop's shape."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from .._diagrams.channel import Channel
from .._diagrams.diagram import Diagram, Link
from .._diagrams.names import listed, signals
from .._diagrams.parts import is_number
from .._systems.connect import zeros_and_gain
from .._systems.conversion.libraries import fractions_of, system_or_gain
from .._systems.state_space import StateSpace, Timebase
from .._systems.weighting.weight import Weight, side_by_side, weight_of_fractions
from .goal import Goal, Measure, flag, number
from .norms import WHOLE_AXIS, Peak

# A root is beyond the axis if it is this far over it, relatively.
UNSTABLE = 1e-7


class AtSignal(Goal):
    """A goal on the sensitivity S of the loop, broken at some signals."""

    at: tuple[str, ...] = eqx.field(static=True)

    _robust: ClassVar[bool] = True

    def _set_at(self, at: Any) -> None:
        self.at = signals("at", at, numbered=False) or ()  # pyright: ignore
        if not self.at:
            raise ValueError("at must name a signal.")

    def _ends(self, diagram: Diagram) -> Link:
        who, loop = self._label(), diagram.controlled
        sides = {"input": loop.outputs, "output": loop.inputs}
        if len(self.at) == 1 and self.at[0] in sides and self.at[0] not in diagram.points:
            if not diagram.is_plant and not diagram.blocks:
                raise ValueError(f"{who}: this loop has no block, so name a signal with at=.")
            points = list(dict.fromkeys(sides[self.at[0]]))
            return Link(points, points)
        points = list(dict.fromkeys(diagram.numbers(who, "points", self.at)))
        if not diagram.is_plant and not set(points) & set(diagram.on_loops(self._cut(diagram))):
            raise ValueError(f"{who}: no closed loop runs through {diagram.named(points)}.")
        return Link(points, points)

    def _measure(self) -> Measure:
        return Peak(WHOLE_AXIS)


class Margins(AtSignal):
    """Disk-based gain and phase margins: a hard goal, unless `soft`.

    The value shown is the disk margin α = 1 / |S - I/2|∞. The loop stays stable if its gain
    changes by a factor up to (2 + α) / (2 - α), either way, or its phase by 2 atan(α / 2). At
    several signals that holds for independent changes in all at once: S is then scaled by the
    constant diagonal matrix that gives the largest α.

    Args:
        gain_db: the gain margin wanted, in decibels.
        phase_deg: the phase margin wanted, in degrees.
        at: the signal at which the loop is broken, or a list. "input" stands for all controls,
            and "output" for all measurements.
        soft: make it a soft goal. Its value is then the disk margin wanted over that reached.
        plants, name, opened: as for `Hinf`.
    """

    _scale: Any  # of S - I/2

    _diagonal: ClassVar[bool] = True

    def __init__(
        self,
        *,
        gain_db: float | None = None,
        phase_deg: float | None = None,
        at: Any = "input",
        soft: bool = False,
        plants: Any = None,
        name: str | None = None,
        opened: Any = (),
    ) -> None:
        if gain_db is None and phase_deg is None:
            raise ValueError("Margins needs gain_db, phase_deg or both.")
        gain = np.tanh((number("gain_db", gain_db, 0) or 0) * np.log(10) / 40)
        phase = np.tan(np.radians(number("phase_deg", phase_deg, 0, 180) or 0) / 2)
        disk, soft = np.float64(2 * max(gain, phase)), flag("soft", soft)
        self._set(None if soft else np.asarray(1 / disk), plants, name, opened)
        self._set_at(at)
        self._scale = disk if soft else np.float64(1)

    @property
    def _relation(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return "<=" if self.bound is None else ">="

    def _shaped(self, channel: Channel) -> Channel:
        identity = self._scale * np.eye(channel.sizes[0])
        return channel.mixed(identity, -identity / 2)

    def _description(self) -> str:
        return f"Margins: disk at {listed(self.at)}"

    def _shown(self, value: float) -> float:
        return value if self.bound is None else 1 / value if value else np.inf

    def _aside(self, shown: float) -> str:
        if not 0 < shown < np.inf:
            return ""
        disk = float(self._scale) / shown if self.bound is None else shown
        gain = 20 * np.log10((2 + disk) / (2 - disk)) if disk < 2 else np.inf
        return f" ({np.degrees(2 * np.arctan(disk / 2)):.1f}°, {gain:.1f} dB)"


class LoopShape(AtSignal):
    """How far the open loop at a signal is from a target W: the norm |[W S; T / W]|∞.

    The loop's gain is then above about |W| / value where W is large, and below value |W| where it
    is small. A perfect fit to ω / s gives 1.

    Args:
        at: the signal, or a list, as for `Margins`.
        target: a scalar system, of which only the gain matters; or a number ω, for ω / s.
        opened, bound, plants, name: as for `Hinf`.
    """

    target: Weight
    _inverse: Weight = eqx.field(repr=False)
    # For a target without a timebase, the two as they are beside a sampled plant.
    _in_z: tuple[Weight, Weight] | None = eqx.field(repr=False)

    def __init__(
        self,
        at: Any,
        target: Any,
        *,
        opened: Any = (),
        bound: float | None = None,
        plants: Any = None,
        name: str | None = None,
    ) -> None:
        self._set(number("bound", bound, 0), plants, name, opened)
        self._set_at(at)
        above, below, dt = _fraction(target)
        self.target, self._inverse = _with_inverse(above, below, dt)
        self._in_z = _with_inverse(above, below, True) if dt is None else None

    def _timebase(self) -> Timebase:
        return self.target.proper._timebase

    def _weights(self, dt: float) -> tuple[Weight, Weight]:
        """The target and its inverse, for a plant with this period."""
        return self._in_z if dt and self._in_z else (self.target, self._inverse)

    def _shaped(self, channel: Channel) -> Channel:
        size, dt = channel.sizes[0], channel.dt
        weights = [w.fitted("target", size, dt) for w in self._weights(dt)]
        both = channel.mixed(np.kron([[1], [-1]], np.eye(size)), np.eye(2 * size, size, -size))
        return both.weighted(side_by_side(weights))

    def _description(self) -> str:
        return f"LoopShape at {listed(self.at)}"


def _fraction(target: Any) -> tuple[Any, Any, Timebase]:
    """The target's numerator, denominator and timebase."""
    if is_number(target):
        return np.array([float(number("target", target, 0))]), np.array([1.0, 0.0]), 0
    if (found := fractions_of(target)) is None:
        system: StateSpace = system_or_gain("target", target)
        rows, dt = [[(0, 0)] * system.D.shape[1]] * len(system.D), system._timebase
        if system.D.size == 1:
            zeros, gain = zeros_and_gain(system)
            rows = [
                [(gain * np.real(np.poly(zeros)), np.real(np.poly(np.linalg.eigvals(system.A))))]
            ]
    else:
        rows, dt = found
    if len(rows) > 1 or len(rows[0]) > 1 or not np.any(rows[0][0][0]):
        raise ValueError(
            "target must be a crossover frequency, or a scalar system that is not zero."
        )
    above, below = rows[0][0]
    return above, below, dt


def _with_inverse(above: Any, below: Any, dt: Timebase) -> tuple[Weight, Weight]:
    """A weight with the gain of this fraction and no root beyond the axis, and its inverse."""

    def mirrored(coefficients: Any) -> np.ndarray:
        coefficients = np.trim_zeros(np.atleast_1d(coefficients).astype(float), "f")
        roots = np.roots(coefficients).astype(complex)
        beyond = np.abs(roots) > 1 + UNSTABLE if dt else np.real(roots) > UNSTABLE * np.abs(roots)
        if not beyond.any():
            return coefficients
        gain = coefficients[0] * (np.abs(roots[beyond]).prod() if dt else 1)
        roots[beyond] = 1 / roots[beyond] if dt else -roots[beyond]
        return gain * np.real(np.poly(roots))

    above, below = mirrored(above), mirrored(below)
    return weight_of_fractions([[(above, below)]], dt), weight_of_fractions([[(below, above)]], dt)
