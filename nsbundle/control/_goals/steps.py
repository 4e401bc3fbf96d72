"""Goals on the step response."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._diagrams.channel import Channel
from .._diagrams.diagram import Diagram
from .._exact.closed_loop import ClosedLoop
from .._exact.frequency import energy
from .._exact.steps import Step, rational_step
from .._norms.objective import Reading
from .._norms.transient import read_transient, step_pairs
from .._systems.axis import in_s
from .._systems.connect import beside, diagonal, held, matrices, response, series, static_gain
from .._systems.conversion.libraries import system_or_gain
from .._systems.periods import at_period
from .._systems.state_space import StateSpace, Timebase
from .._systems.weighting.weight import Weight
from .goal import Estimate, Goal, Limits, Measure, OnChannel, number
from .norms import Energy

# The step of `StepTracking` fades at this share of the reference's slowest decay rate.
FADING = 1e-3
# A response has settled within this share of its final value.
SETTLED = 0.02
# Every response tends to no overshoot, so a bound of exactly 0 could never be met with a margin.
LEAST_OVERSHOOT = 1e-5
# A final value this small beside the terms that make it up is zero.
VANISHES = 1e-10
# An approximant's step is corrected at so many times. Two this close, relatively, are one.
MARKS, SAME_TIME = 4, 0.02


class StepTracking(OnChannel):
    """The gap between the step responses of the closed loop and of a reference model.

    The value is `|y - y_ref| / |y_ref(inf) - y_ref|` in the 2-norm over time, so 0.1 is a gap of
    10% of the reference's transient. To keep it finite under a steady error, the step fades a
    thousand times more slowly than the reference settles.

    Args:
        reference: a stable system; a scalar one applies to each input and its output. A continuous
            one is sampled to suit a sampled plant.
        inputs, outputs, bound, plants, name, opened: as for `Hinf`.
    """

    reference: StateSpace

    def __init__(
        self,
        reference: Any,
        inputs: Any = None,
        outputs: Any = None,
        *,
        bound: float | None = None,
        plants: Any = None,
        name: str | None = None,
        opened: Any = (),
    ) -> None:
        self._set(number("bound", bound, 0), plants, name, opened)
        self._set_ends(inputs, outputs)
        self.reference = system_or_gain("reference", reference)
        # Without a timebase, the plant decides what stable means.
        if self._timebase() is not None or not len(self.reference.A):
            _fading_step(self.reference)

    def _timebase(self) -> Timebase:
        return self.reference._timebase

    def _displayed(self, channel: Channel) -> Channel:
        return channel

    def _shaped(self, channel: Channel) -> Channel:
        (outputs, inputs), dt, given = channel.sizes, channel.dt, self.reference
        given = held(given, dt) if dt and self._timebase() == 0 else given
        given = at_period("reference", given, dt)
        reference = Weight.of(given).fitted("reference", inputs, dt).proper
        if reference.D.shape != channel.sizes:
            raise ValueError(
                f"The reference has {reference.D.shape} outputs and inputs, but the closed loop "
                f"has {channel.sizes}. Choose StepTracking's inputs and outputs."
            )
        minus = static_gain(np.kron([1, -1], np.eye(outputs)), dt)
        gap = Weight.of(series(beside(reference, before=outputs), minus))
        step = _fading_step(given, inputs / given.D.shape[1])
        return (
            channel.with_inputs_as_outputs().weighted(gap).driven_by(diagonal([step] * inputs, dt))
        )

    def _measure(self) -> Measure:
        return Energy()


def _fading_step(reference: StateSpace, copies: float = 1) -> StateSpace:
    """Its impulse response is the step, over the norm of so many of the reference's transients."""
    (A, B, C, _), dt = matrices(reference, np), reference.dt
    if np.any((poles := in_s(np.linalg.eigvals(A), dt)).real >= 0):
        raise ValueError("reference must be stable.")
    # The transient is the impulse response of this, a step earlier in discrete time.
    B = np.linalg.solve(A - np.eye(len(A)) * bool(dt), B)
    if not (transient := energy(StateSpace(A, B, C, dt=dt))) > 0:
        raise ValueError("reference must have a transient, as 1 / (tau s + 1) has.")
    rate = FADING * poles.real.max()
    return StateSpace(np.exp(rate * dt) if dt else rate, (copies * transient) ** -0.5, 1.0, dt=dt)


class Transient(Measure):
    """The most that y / y(∞) - 1 reaches from the time `start` on, or its size if `both`."""

    start: Any = eqx.field(converter=np.float64)
    both: Any = eqx.field(converter=np.bool_)
    marks: Float[np.ndarray, "k 3"] = eqx.field(
        default_factory=lambda: np.tile([-1.0, 0, 0], (MARKS, 1))
    )

    of_response: ClassVar[bool] = True
    is_sampled: ClassVar[bool] = True

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        return read_transient(system, self.start, self.both, self.marks)

    def corrected(self, loop: ClosedLoop) -> "Transient":
        """Exact at the time when this loop is worst. An approximant rounds a delay's corners."""
        true, rough = loop.step(2 * self.start), rational_step(loop.system)
        errors, times = _errors(true), true.times
        counted = np.where(
            times[:, None] >= self.start, np.abs(errors) if self.both else errors, -np.inf
        )
        k, pair = np.unravel_index(counted.argmax(), counted.shape)
        gap = errors[k, pair] - np.interp(times[k], rough.times, _errors(rough)[:, pair])
        # It takes the place of one at about that time, or else of the oldest.
        same = (np.abs(self.marks[:, 0] - times[k]) <= SAME_TIME * times[k]) & (
            self.marks[:, 1] == pair
        )
        marks = np.vstack([np.delete(self.marks, same.argmax(), axis=0), [times[k], pair, gap]])
        return Transient(self.start, self.both, marks)

    def eased(self, loop: ClosedLoop, bound: float, slack: float) -> "Transient | None":
        """If a correction holds this loop back by more than the `slack`, with half of that left.

        It was true of another design. Half, because that one would come back if none were left.
        """
        steps, marks = (rational_step(loop.system), loop.step(2 * self.start)), self.marks.copy()
        for mark in marks:
            time, pair, gap = mark
            rough, true = (np.interp(time, s.times, _errors(s)[:, int(pair)]) for s in steps)
            seen, real = np.abs([rough + gap, true]) if self.both else (rough + gap, true)
            if time >= 0 and seen > max(bound - slack, real + slack):
                mark[2] = (gap + true - rough) / 2
        return None if np.all(marks == self.marks) else Transient(self.start, self.both, marks)

    def estimate(self, loop: ClosedLoop) -> Estimate:
        step, dt = loop.step(2 * self.start), loop.system.dt
        times, errors = step.times, _errors(step)
        if not self.both:
            return Estimate(max(float(errors.max()), 0.0))
        errors = np.abs(errors).max(1)
        start = dt * np.floor(self.start / dt + 1e-9) if dt else self.start
        value = errors[times >= start].max(initial=np.interp(start, times, errors))
        last = np.flatnonzero(errors > SETTLED).max(initial=-1)
        if last < 0 or last + 1 == len(times):
            return Estimate(float(value), shown=0.0 if last < 0 else np.inf)
        time = np.interp(SETTLED, errors[[last + 1, last]], times[[last + 1, last]])
        return Estimate(float(value), shown=float(dt * np.ceil(time / dt - 1e-9) if dt else time))


def _errors(step: Step) -> Float[np.ndarray, "k pairs"]:
    pairs = step_pairs(*step.final.shape)
    with np.errstate(all="ignore"):
        errors = step.outputs[:, *pairs] / step.final[pairs] - 1
    return np.where(np.isfinite(errors), errors, np.inf)


def final_values(system: StateSpace) -> Float[np.ndarray, " pairs"]:
    """Of the steps that are judged, for a stable system."""
    gains = response(system, np.array([float(bool(system.dt))]))[0]
    return gains[step_pairs(*gains.shape)]


class StepLimit(OnChannel):
    time: Any  # the settling time asked for, or None for the overshoot

    def __init__(self, overshoot: Any, time: Any, ends: tuple, *common: Any) -> None:
        self._set(np.asarray(SETTLED) if time else np.maximum(overshoot, LEAST_OVERSHOOT), *common)
        self._set_ends(*ends)
        self.time = time

    def _measure(self) -> Measure:
        return Transient(self.time or 0.0, self.time is not None)

    def _check(self, diagram: Diagram, channel: Channel, system: StateSpace) -> None:
        super()._check(diagram, channel, system)
        if system.D.shape != channel.sizes:  # A weight with integrators is yet to come.
            return
        A, B, C, D = matrices(system, np)
        shifted = A - np.eye(len(A)) * bool(system.dt)
        if np.linalg.matrix_rank(shifted) < len(A):
            return  # An integrator that no controller moves is reported as such.
        X = np.linalg.solve(shifted, B)
        terms = np.abs(D) + np.outer(np.abs(C).sum(1), np.abs(X).max(0, initial=0))
        if np.any((np.abs(D - C @ X) <= VANISHES * terms)[step_pairs(*D.shape)]):
            raise ValueError(
                f"{self._label()}: the final value is zero, and overshoot and settling are "
                "measured against it. For a response that dies away, use Hinf or H2 with the "
                "weight 1/s."
            )

    def _quantity(self) -> str:
        return "overshoot" if self.time is None else "settling time"

    def _description(self) -> str:
        return f"{self._between('StepResponse')}: {self._quantity()}"

    def _unit(self, speed: float) -> float:
        return max(float(self.bound), SETTLED)

    def _shown_bound(self) -> float | None:
        return float(self.time or self.bound)


class StepResponse(Limits):
    """Limits on the step response, in the time domain: a hard goal, with a row for each limit.

    With as many outputs as inputs, each input is stepped and its own output judged. Otherwise
    every pair is.

    Args:
        inputs, outputs: as for `Hinf`.
        overshoot: the most, as a fraction of the final value. 0 is read as 1e-5.
        settling_time: from then on, the response is within 2% of its final value.
        plants, name, opened: as for `Hinf`.
    """

    def __init__(
        self,
        inputs: Any = None,
        outputs: Any = None,
        *,
        overshoot: float | None = None,
        settling_time: float | None = None,
        plants: Any = None,
        name: str | None = None,
        opened: Any = (),
    ) -> None:
        if overshoot is None and settling_time is None:
            raise ValueError("StepResponse needs overshoot, settling_time or both.")
        most, time = number("overshoot", overshoot), number("settling_time", settling_time, 0)
        if most is not None and not 0 <= most <= 1:
            raise ValueError(
                "overshoot is a fraction, as 0.05 for 5%. It must not be negative or above 1, "
                f"but is {overshoot}."
            )
        limits: list[Goal] = [
            StepLimit(*pair, (inputs, outputs), plants, name, opened)
            for pair in ((most, None), (None, time))
            if pair != (None, None)
        ]
        self._limits = limits
