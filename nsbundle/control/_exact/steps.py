"""Step responses, sampled as finely as the modes that are still alive need."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._systems.axis import in_s
from .._systems.connect import balanced, matrices
from .._systems.precision import TINY
from .._systems.state_space import StateSpace

# A mode is sampled every so many radians, which misses 5e-5 of its peak, until it is this small.
ANGLE, DEAD = 0.02, 1e-8
# Samples come in so many chunks at most, each of 2 to this power.
MAX_CHUNKS, DOUBLINGS = 400, 9
# Steps in the longest delay, and in the shortest. The error falls with their square.
LONGEST_STEPS, SHORTEST_STEPS, MAX_SIMULATED = 400, 20, 60_000
# Delays in a ratio of whole numbers up to this are all given whole steps, so that jumps stay sharp.
COMMENSURATE = 100


class Step(NamedTuple):
    times: Float[np.ndarray, " k"]
    outputs: Float[np.ndarray, "k p m"]
    final: Float[np.ndarray, "p m"]
    spans: Float[np.ndarray, " k"]  # the time that each sample stands for in an integral

    def errors(self, pairs: tuple) -> tuple[Float[np.ndarray, "pairs k"], np.ndarray]:
        """The distances of these responses from their final values, and those values."""
        return (self.outputs - self.final)[:, *pairs].T, self.final[pairs]

    def after(self, time: float) -> "Step":
        """With the spans of its first samples cut to begin there."""
        later = self.times > time
        spans = np.diff(np.maximum(np.cumsum(self.spans), time), prepend=time)
        spans = np.append(spans[: np.argmax(later) + 1].sum(), spans[later][1:])[: later.sum()]
        return Step(self.times[later], self.outputs[later], self.final, spans)


def rational_step(system: StateSpace) -> Step:
    """Of a stable system, until it has settled.

    If a mode rings for too long, the last two samples are at the edges of its envelope.
    """
    (A, B, C, D), dt = matrices(balanced(system), np), system.dt
    if not len(A):
        return Step(np.zeros(1), D[None], D, np.zeros(1))
    X = np.linalg.solve(A - np.eye(len(A)) * bool(dt), B)
    final, (poles, V) = D - C @ X, np.linalg.eig(A)
    poles, scale = in_s(poles, dt), max(np.abs(final).max(), np.abs(D).max())
    sizes = np.abs(C @ V).max(0) * np.abs(np.linalg.pinv(V, rcond=1e-20) @ X).max(1)
    # A small mode that is slower than the largest can still count in an integral.
    rates = np.maximum(-poles.real, TINY**0.5)
    weighty = sizes * np.clip(rates[sizes.argmax()] / rates, 1, 1 / DEAD**0.5) ** 2
    lives = np.log(np.maximum(weighty / (DEAD * (scale or sizes.max()) + TINY), 1))
    lives = lives / rates + len(A) * dt
    times, outputs = [np.zeros(1)], [D[None]]
    for _ in range(MAX_CHUNKS):
        if (now := times[-1][-1]) >= lives.max():
            break
        h = ANGLE / np.abs(poles[lives > now]).max()
        h = dt * max(1, int(h / dt)) if dt else h
        power = np.linalg.matrix_power(A, round(h / dt)) if dt else scipy.linalg.expm(A * h)
        states = (power @ X)[None]
        for _ in range(DOUBLINGS):
            states, power = np.concatenate([states, power @ states]), power @ power
        X = states[-1]
        times.append(now + h * np.arange(1, len(states) + 1))
        outputs.append(final + C @ states)
    else:
        times.append(np.full(2, max(lives.max(), times[-1][-1])))
        left = sizes @ np.exp(poles.real * times[-2][-1])
        outputs.append(np.stack([final - left, final + left]))
    times = np.concatenate(times)
    # The trapezoidal rule. A sum over samples has half a period more of the first.
    edges = np.concatenate([[0.0], (times[1:] + times[:-1] + dt) / 2, times[-1:] + dt])
    return Step(times, np.concatenate(outputs), final, np.diff(edges))


def delayed_step(
    system: StateSpace, delays: Float[np.ndarray, " d"], duration: float
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k p m"], Float[np.ndarray, " k"]]:
    """Of a system whose last outputs return to its last inputs after these delays.

    Each signal is carried as its mean over a step, which keeps the area of a derivative's kick
    however short that is. The height of a kick shows in the values at the start of each step. These
    come by turns with the means, and stand for no span of time.
    """
    A, B, C, D = matrices(balanced(system), np)
    n, d, m = len(A), len(delays), B.shape[1] - len(delays)
    ratios = [Fraction(time / delays.max()).limit_denominator(COMMENSURATE) for time in delays]
    whole = min(int(np.lcm.reduce([ratio.denominator for ratio in ratios])), LONGEST_STEPS)
    wanted = max(LONGEST_STEPS, SHORTEST_STEPS * delays.max() / delays.min())
    steps = min(wanted, MAX_SIMULATED * delays.max() / duration)
    h = delays.max() / (steps // whole * whole or steps)

    # One step gives the next state, and the means of the outputs, from the state and the inputs.
    joint = np.zeros((2 * n + m + d,) * 2)
    joint[:n, : n + m + d], joint[-n or len(joint) :, :n] = np.hstack([A, B]) * h, np.eye(n)
    joint = scipy.linalg.expm(joint)[:, : n + m + d]
    advance = np.vstack([joint[:n], C @ joint[n + m + d :] + np.hstack([0 * C, D])])
    lag, share = np.divmod(np.round(delays / h, 6), 1)
    lag, share, each = lag.astype(int), share[:, None], np.arange(d)
    # A delay that is shorter than a step feeds part of that step's own mean back.
    own = np.where(lag[:, None] == 0, 1 - share, 0)
    advance[:, -d:] = advance[:, -d:] @ np.linalg.inv(np.eye(d) - own * advance[-d:, -d:])
    advance[:, :-d] += advance[:, -d:] @ (own * advance[-d:, :-d])

    count, first = int(duration / h) + 1, lag.max() + 1
    means = np.zeros((first + count, len(C), m))
    known, past = np.eye(n + m + d, m, -n), means[:, -d:]
    knowns = np.zeros((count, *known.shape))
    for k in range(first, first + count):
        known[-d:] = (1 - share) * past[k - lag, each] + share * past[k - lag - 1, each]
        knowns[k - first], result = known, advance @ known
        known[:n], means[k] = result[:n], result[n:]

    starts, rows = np.zeros_like(means), np.hstack([C, D])
    sharp = np.flatnonzero((lag > 0) & (share[:, 0] == 0))  # A jump stays one behind these delays.
    for block in np.array_split(np.arange(count), -(-count // lag[sharp].min(initial=count))):
        earlier = first + block[:, None] - lag[sharp]
        knowns[block[:, None], n + m + sharp] = starts[earlier, len(C) - d + sharp]
        starts[first + block] = rows @ knowns[block]
    # Within a delay that is shorter than a step, there is no telling the start from the mean.
    if not lag.all():
        starts[first + 1 :] = (means[first:-1] + means[first + 1 :]) / 2
    outputs = np.stack([starts[first:, :-d], means[first:, :-d]], axis=1)
    times = h / 2 * np.arange(2 * count)
    return times, outputs.reshape(2 * count, -1, m), np.tile([0.0, h], count)
