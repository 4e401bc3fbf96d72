"""What can be measured of one closed loop."""

import functools

import numpy as np
from jaxtyping import Float, Int

from .._diagrams.channel import Channel
from .._systems.state_space import StateSpace
from .delays import PHASES, Delayed
from .frequency import Frequencies, Gain, Response, Responses, energy, largest_gain, summits
from .steps import Step, delayed_step, rational_step

# The abscissa is found to this, relatively, in so many bisections at most.
ABSCISSA_RTOL, BISECTIONS = 1e-6, 80
# It is sought no further than where a delay's gain, e to this power, would leave no digits.
MAX_GROWTH = 30.0
# After so many times the longest delay, what an approximant gets wrong has died away.
SIMULATED_DELAYS = 50


class ClosedLoop:
    """A channel under a concrete controller. Unless `exact`, approximants stand for its delays."""

    def __init__(
        self, of: Channel, orders: Int[np.ndarray, " d"], controller: StateSpace, exact: bool = True
    ) -> None:
        self.system = of.view(orders).close(controller)  # with the approximants
        self.delayed = Delayed(of, orders, controller) if exact and of.times.any() else None

    @functools.cached_property
    def rational(self) -> Response:
        return Response(self.system)

    def response(self, w: Frequencies) -> Responses:
        if self.delayed is None:
            return self.rational(1j * w)
        # At low frequencies, only the approximant has cancelled a weight's integrators exactly.
        high = w > self.delayed.exact_below
        responses = np.zeros((len(w), *self.system.D.shape), complex)
        responses[~high] = self.rational(1j * w[~high])
        responses[high] = self.delayed.response(w[high])
        return responses

    def grid(self, band: Float[np.ndarray, " 2"], marks: Frequencies | None = None) -> Frequencies:
        """For the response with the approximants."""
        w = self.rational.grid()
        ends = band if marks is None else np.append(band, marks)
        w = np.concatenate([w, np.minimum(ends, w[-1])])
        return np.unique(np.clip(w[w > 0], *band))

    def peaks(
        self,
        band: Float[np.ndarray, " 2"],
        gain: Gain = largest_gain,
        marks: Frequencies | None = None,
    ) -> tuple[Frequencies, np.ndarray]:
        """The frequencies and gains of the highest, highest first. `marks` may be among them."""
        grid, delayed = self.grid(band, marks), self.delayed
        if delayed is not None:
            top = max(delayed.grid[-1], band[0])
            grid = np.union1d(grid[grid <= top], np.clip(delayed.grid, *band))
        w, gains = summits(lambda w: gain(self.response(w), w), grid)
        if delayed is not None and gains[0] < np.inf:
            at, value = delayed.envelope(gain, band[1], gains[0])
            if value > gains[0]:
                return np.append(at, w), np.append(value, gains)
        return w, gains

    def h2_norm(self) -> float:
        total, delayed = energy(self.system), self.delayed
        if delayed is None:
            return float(np.sqrt(max(total, 0)))

        def gap(responses: Responses, w: Frequencies) -> np.ndarray:
            squares = (np.abs(responses) ** 2).sum((1, 2)).reshape(len(w), -1).mean(1)
            return squares - (np.abs(self.rational(1j * w)) ** 2).sum((1, 2))

        # Simpson's rule over the ripples, and beyond them their mean.
        w, far = delayed.grid, delayed.beyond()
        ends, middles = (gap(delayed.response(w), w) for w in (w, (w[1:] + w[:-1]) / 2))
        total += np.diff(w) @ (ends[1:] + 4 * middles + ends[:-1]) / (6 * np.pi)
        tail = far * gap(delayed.with_phases(far, delayed.phases[-PHASES:]), far)
        if abs(tail[-1]) > total:  # The delays pass an impulse that their approximants cancel.
            return np.inf
        return float(np.sqrt(max(total + np.trapezoid(tail[:-1], np.log(far[:-1])) / np.pi, 0)))

    def decays_at(self, rate: float) -> bool:
        """Whether every pole decays faster than this."""
        if self.delayed is None:
            return bool(self.rational.poles.real.max(initial=-np.inf) < -rate)
        return self.delayed.roots_beyond(-rate, self.rational.poles) == 0

    def abscissa(self) -> float:
        guess = float(self.rational.poles.real.max(initial=-np.inf))
        if self.delayed is None:
            return guess
        # A bracket grows around the approximant's, and is then halved.
        pace = 1 / self.delayed.times.max()
        step = tolerance = ABSCISSA_RTOL * (abs(guess) or pace)
        low = high = None
        edge = guess + step
        for _ in range(BISECTIONS):
            low, high = (low, edge) if self.decays_at(-edge) else (edge, high)
            if low is None or high is None:
                edge, step = edge + (2 * step if high is None else -2 * step), min(8 * step, pace)
                if edge * (1 if high is None else -1) > MAX_GROWTH * pace:
                    break
            elif high - low <= 2.5 * max(tolerance, ABSCISSA_RTOL * abs(high)):
                return guess if low <= guess <= high else high
            else:
                edge = (low + high) / 2
        return np.inf if high is None else high

    def step(self, at_least: float = 0.0) -> Step:
        """Of a stable loop. With delays, the simulation lasts `at_least` so long."""
        step = rational_step(self.system)
        if self.delayed is None:
            return step
        longest = self.delayed.times.max()
        duration = min(max(SIMULATED_DELAYS * longest, at_least), step.times[-1] + 2 * longest)
        times, outputs, spans = delayed_step(self.delayed.system, self.delayed.times, duration)
        rest = step.after(spans.sum())
        outputs = np.concatenate([outputs, rest.outputs])
        return Step(np.append(times, rest.times), outputs, step.final, np.append(spans, rest.spans))
