"""The quantities that goals measure on a step response.

Each has two forms. `read` is differentiable JAX code for the solver, and sees Padé approximants in
place of delays. `estimate` is NumPy code that checks a design, with the true delays. A *pair* is
one input and one output, and an *error* is a response less its final value.
"""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._exact.closed_loop import ClosedLoop
from ..._exact.steps import Step, rational_step
from ..._norms.objective import PEAKS, Reading
from ..._norms.transient import Samples, highest_peaks, sampled_step, step_pairs
from ..._systems.connect import matrices, namespace
from ..._systems.state_space import StateSpace
from ..goal import Estimate, Measure

# The rise time is measured between these shares of the final value.
RISE = 0.1, 0.9
# An `Excursion` keeps up to MARKS corrections. Times within SAME_TIME, relatively, count as one.
MARKS, SAME_TIME = 4, 0.02
# A final value this small beside the terms that make it up, or beside the peak, is zero.
VANISHES = 1e-10
# The powers of time and of the error in each kind of integral.
INTEGRALS = {"iae": (0, 1), "itae": (1, 1), "ise": (0, 2)}


def final_values(system: StateSpace) -> Any:
    """The final values of a stable system's step responses, for the pairs of `step_pairs`."""
    A, B, C, D = matrices(system, xp := namespace(system))
    X = xp.linalg.solve(A - np.eye(len(A)) * bool(system.dt), B)
    final = D - C @ X
    if xp is np:
        terms = np.abs(D) + np.outer(np.abs(C).sum(1), np.abs(X).max(0, initial=0))
        final = np.where(np.abs(final) <= VANISHES * terms, 0.0, final)
    return final[step_pairs(*D.shape)]


def _number(default: float) -> Any:
    return eqx.field(converter=np.float64, default=default, kw_only=True)


class OfStep(Measure):
    scale: Any = _number(1.0)  # the quantity is in units of this

    of_response: ClassVar[bool] = True
    is_sampled: ClassVar[bool] = True

    def _reading(self, pieces: Float[Array, " k"], settled: Any) -> Reading:
        return Reading.of(jnp.where(settled, pieces / self.scale, jnp.inf))


class Excursion(OfStep):
    """The most that a step response exceeds its final value, from the time `start` on.

    With its options, this measures overshoot, settling and peak value. A Padé approximant rounds
    off the corners that a delay puts in a response. So the measure keeps *marks*: corrections that
    make the approximant's response equal the true one at a few times.
    """

    start: Any = _number(0.0)
    both: Any = _number(0.0)  # 1 if falling below it counts too
    relative: Any = _number(0.0)  # 1 to measure in shares of the final value
    whole: Any = _number(0.0)  # 1 to measure from zero instead
    band: Any = _number(0.0)  # if not 0, the table shows the settling time for this band
    # Each row is a time (-1 if unused), the index of a pair, and the correction to add there.
    marks: Float[np.ndarray, "k 3"] = eqx.field(
        default_factory=lambda: np.tile([-1.0, 0, 0], (MARKS, 1)), kw_only=True
    )
    every: bool = eqx.field(static=True, default=False, kw_only=True)  # as for `step_pairs`

    def units(self, errors: Any, final: Any) -> Any:
        """What each pair's errors are divided by. One that dies away settles against its peak."""
        xp = namespace(errors)
        peak = xp.abs(errors).max(1)
        dies_away = (self.both > 0) & (xp.abs(final) <= VANISHES * peak)
        return xp.where(self.relative > 0, xp.where(dies_away, peak, final), 1.0)

    def _signed(self, errors: Any, final: Any) -> Any:
        return (errors + self.whole * final[:, None]) / self.units(errors, final)[:, None]

    def _counted(self, signed: Any) -> Any:
        return namespace(signed).where((self.both > 0) & (signed < 0), -signed, signed)

    def _first(self, dt: float) -> Any:
        return dt * namespace(self).floor(self.start / dt + 1e-9) if dt else self.start

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        pairs, first = step_pairs(*system.D.shape, every=self.every), self._first(system.dt)
        times, errors, final, settled = sampled_step(system, pairs, self.start)
        signed = self._signed(errors, final)
        peaks = highest_peaks(times, self._counted(signed), first, system.dt, PEAKS)
        # The largest value need not be a local maximum, so the values at `start`, at the marks and
        # at the end are pieces too.
        at = jnp.concatenate([jnp.full(len(final), first), self.marks[:, 0]])
        rows = jnp.concatenate([jnp.arange(len(final)), self.marks[:, 1].astype(int)])
        values = jax.vmap(lambda t, row: jnp.interp(t, times, row))(at, signed[rows])
        values += jnp.pad(self.marks[:, 2], (len(final), 0))
        values = jnp.where(at >= 0, self._counted(values), -jnp.inf)
        end = self._counted(signed[:, -1]).max(keepdims=True)
        return self._reading(jnp.concatenate([peaks, values, end]), settled)

    def _of(self, step: Step) -> Float[np.ndarray, "pairs k"]:
        with np.errstate(all="ignore"):
            signed = self._signed(*step.errors(step_pairs(*step.final.shape, every=self.every)))
        return np.where(np.isfinite(signed), signed, np.inf)

    def estimate(self, loop: ClosedLoop) -> Estimate:
        step, dt = loop.step(2 * self.start), loop.system.dt
        times, sizes, first = step.times, self._counted(self._of(step)).max(0), self._first(dt)
        value = sizes[times >= first].max(initial=max(np.interp(first, times, sizes), 0.0))
        value, last = float(value / self.scale), np.flatnonzero(sizes > self.band).max(initial=-1)
        if not self.band:
            return Estimate(value)
        if last < 0 or last + 1 == len(times):
            return Estimate(value, shown=0.0 if last < 0 else np.inf)
        time = np.interp(self.band, sizes[[last + 1, last]], times[[last + 1, last]])
        return Estimate(value, shown=float(dt * np.ceil(time / dt - 1e-9) if dt else time))

    def corrected(self, loop: ClosedLoop) -> "Excursion":
        """With a new mark, at the time at which this loop's true response is worst."""
        true, rough = loop.step(2 * self.start), rational_step(loop.system)
        signed, times = self._of(true), true.times
        counted = np.where(times >= self._first(loop.system.dt), self._counted(signed), -np.inf)
        pair, k = np.unravel_index(counted.argmax(), counted.shape)
        gap = signed[pair, k] - np.interp(times[k], rough.times, self._of(rough)[pair])
        # The new mark replaces one of the same pair at about that time, or else the oldest.
        same = np.abs(self.marks[:, 0] - times[k]) <= SAME_TIME * times[k]
        others = np.delete(self.marks, (same & (self.marks[:, 1] == pair)).argmax(), axis=0)
        return dataclasses.replace(self, marks=np.vstack([others, [times[k], pair, gap]]))

    def eased(self, loop: ClosedLoop, bound: float, slack: float) -> "Excursion | None":
        """With the marks weakened that hold this loop back by more than `slack`. None if none does.

        A mark was exact for an earlier design. It moves only halfway to the correction that is
        exact for this loop, because the solver would otherwise return to that earlier design.
        """
        steps, marks = (rational_step(loop.system), loop.step(2 * self.start)), self.marks.copy()
        for mark in marks:
            time, pair, gap = mark
            rough, true = (np.interp(time, s.times, self._of(s)[int(pair)]) for s in steps)
            seen, real = self._counted(np.array([rough + gap, true])) / self.scale
            if time >= 0 and seen > max(bound - slack, real + slack):
                mark[2] = (gap + true - rough) / 2
        return None if np.all(marks == self.marks) else dataclasses.replace(self, marks=marks)


class Rise(OfStep):
    """The rise time: from first reaching 10% of the final value to first reaching 90%."""

    @staticmethod
    def _of(times: Any, errors: Any, final: Any) -> Any:
        xp, shares, rows = namespace(errors), 1 + errors / final[:, None], np.arange(len(final))

        def reaching(share: float) -> Any:
            k = xp.argmax(shares >= share, axis=1)
            below, above = shares[rows, xp.maximum(k - 1, 0)], shares[rows, k]
            part = (above - share) / xp.where(k > 0, above - below, 1.0)
            return times[k] - part * (times[k] - times[xp.maximum(k - 1, 0)])

        return reaching(RISE[1]) - reaching(RISE[0]) + 0 * shares[:, -1]

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        *samples, settled = sampled_step(system, step_pairs(*system.D.shape))
        return self._reading(self._of(*samples), settled)

    def estimate(self, loop: ClosedLoop) -> Estimate:
        step = loop.step()
        with np.errstate(all="ignore"):
            times = self._of(step.times, *step.errors(step_pairs(*step.final.shape)))
        return Estimate(float(np.nan_to_num(times, nan=np.inf, posinf=np.inf).max() / self.scale))


class Integral(OfStep):
    """The integral of t^a |error|^b, summed over all pairs, where `powers` is (a, b)."""

    powers: Float[np.ndarray, " 2"] = eqx.field(kw_only=True)

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        pairs = step_pairs(*system.D.shape, every=True)
        samples: Samples = sampled_step(system, pairs, integrated=True)
        # The samples are of the error's integral. Their differences give the exact mean error over
        # each interval, however fast the error changes there.
        spans, middles = jnp.diff(samples.times), samples.times[1:] - system.dt / 2
        means = jnp.diff(samples.errors) / spans[None]
        sizes = jnp.where(self.powers[1] == 2, means**2, jnp.abs(means))
        total = sizes.sum(0) @ (spans * (middles - spans / 2) ** self.powers[0])
        return self._reading(total[None], samples.settled)

    def estimate(self, loop: ClosedLoop) -> Estimate:
        step = loop.step()
        errors = np.abs(step.outputs - step.final) ** self.powers[1]
        return Estimate(float(errors.sum((1, 2)) @ (step.spans * step.times ** self.powers[0])))


class FinalError(OfStep):
    """How far a step ends from a `target`."""

    target: Any = _number(1.0)

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        errors = final_values(system) - self.target
        return self._reading(jnp.concatenate([errors, -errors]), True)

    def estimate(self, loop: ClosedLoop) -> Estimate:
        return Estimate(float(np.abs(final_values(loop.system) - self.target).max() / self.scale))
