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


def rational_step(system: StateSpace) -> Step:
    """Of a stable system, until it has settled.

    If a mode rings for too long, the last two samples are at the edges of its envelope.
    """
    (A, B, C, D), dt = matrices(balanced(system), np), system.dt
    if not len(A):
        return Step(np.zeros(1), D[None], D)
    X = np.linalg.solve(A - np.eye(len(A)) * bool(dt), B)
    final, (poles, V) = D - C @ X, np.linalg.eig(A)
    poles, scale = in_s(poles, dt), max(np.abs(final).max(), np.abs(D).max())
    sizes = np.abs(C @ V).max(0) * np.abs(np.linalg.pinv(V, rcond=1e-20) @ X).max(1)
    lives = np.log(np.maximum(sizes / (DEAD * (scale or sizes.max()) + TINY), 1))
    lives = lives / np.maximum(-poles.real, TINY**0.5) + len(A) * dt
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
        times.append(np.full(2, lives.max()))
        left = sizes @ np.exp(poles.real * times[-2][-1])
        outputs.append(np.stack([final - left, final + left]))
    return Step(np.concatenate(times), np.concatenate(outputs), final)


def delayed_step(
    system: StateSpace, delays: Float[np.ndarray, " d"], duration: float
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k p m"]]:
    """Of a system whose last outputs return to its last inputs after these delays.

    Each signal is carried as its mean over a step, which keeps the area of a derivative's kick
    however short that is.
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
    for k in range(first, first + count):
        known[-d:] = (1 - share) * past[k - lag, each] + share * past[k - lag - 1, each]
        result = advance @ known
        known[:n], means[k] = result[:n], result[n:]
    times = np.append(0, h * (np.arange(count) + 0.5))
    return times, np.concatenate([D[None, :-d, :m], means[first:, :-d]])
