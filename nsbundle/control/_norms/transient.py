"""A step response over all time, as differentiable samples.

It is sampled over one octave of time after another, by squaring the transition matrix, until every
mode has died away. Matrices near the identity are kept as their difference from it, so that slow
modes keep their digits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._systems.modes import balancing
from .._systems.state_space import StateSpace

# Samples in each octave. They resolve the first twenty cycles or so of an oscillation.
SAMPLES = 128
# Time is counted in ticks of at most this over the norm of A, where so many terms of the
# exponential's series reach rounding level.
TICK, TERMS = 1 / 256, 6
# A count of ticks stays a whole number in floating point for so many octaves.
OCTAVES = 57
# The response has settled once the transition matrix is this small, and has diverged at this.
SETTLED, DIVERGED = 1e-7, 1e50

# Octave k is sampled from 2^k ticks on. The first have fewer ticks than samples, and repeat them.
_TICKS, _DISTINCT = np.unique(
    np.floor(np.outer(2.0 ** np.arange(OCTAVES), 1 + np.arange(SAMPLES) / SAMPLES)),
    return_index=True,
)

Pairs = tuple[np.ndarray, np.ndarray]  # the output and the input of each response


def step_pairs(outputs: int, inputs: int, *, every: bool = False) -> Pairs:
    """Each input with its own output if there are as many, and otherwise with `every` output."""
    square = outputs == inputs and not every
    return np.nonzero(np.eye(inputs) if square else np.ones((outputs, inputs)))  # pyright: ignore


class Samples(NamedTuple):
    times: Float[Array, " k"]
    errors: Float[Array, "pairs k"]  # the distance from the final value
    final: Float[Array, " pairs"]
    settled: Bool[Array, ""]  # False if a mode does not decay


def sampled_step(
    system: StateSpace, pairs: Pairs, start: Any = 0.0, integrated: bool = False
) -> Samples:
    """In continuous time, `start` is among the times.

    If `integrated`, the errors give way to their integral, less that over all time.
    """
    A, B, C, D = (jnp.asarray(M) for M in (system.A, system.B, system.C, system.D))
    dt, (outputs, inputs) = system.dt, pairs
    d = balancing(*jax.lax.stop_gradient((A, B, C)))
    rate = A * d[None] / d[:, None] - np.eye(len(A)) * bool(dt)
    X, C = jnp.linalg.solve(rate, B / d[:, None]), C * d[None]
    final = (D - C @ X)[outputs, inputs]
    X = jnp.linalg.solve(rate, X) * (dt or 1) if integrated else X
    tick, E = dt, rate
    if not dt:
        # Halving the tick then leaves the later times as they are, so the values do not jump.
        unit = jnp.where(start > 0, start, 1.0)
        most = TICK / jnp.abs(jax.lax.stop_gradient(rate)).sum(1).max(initial=0.0)
        tick = unit * 2.0 ** jnp.minimum(jnp.floor(jnp.log2(most / unit)), 0)
        E = 0 * (step := rate * tick)
        for k in range(TERMS, 0, -1):
            E = (step + step @ E) / k
    x, c = X.T[inputs], C[outputs]
    errors, settled = _octaves(E, x, c)
    errors = jnp.concatenate([(c * x).sum(1, keepdims=True), errors[:, _DISTINCT]], axis=1)
    return Samples(tick * jnp.append(0.0, _TICKS), errors, final, settled)


def _octaves(
    E: Float[Array, "n n"], x: Float[Array, "pairs n"], c: Float[Array, "pairs n"]
) -> tuple[Float[Array, "pairs k"], Bool[Array, ""]]:
    """c Φ(t) x in each octave, for the transition I + E over one tick."""

    def size(E: Array) -> Array:
        return jnp.abs(jax.lax.stop_gradient(E) + jnp.eye(len(E))).max(initial=0.0)

    def doubled(states: Array, E: Array) -> tuple[tuple[Array, Array], Array]:
        # `states` are spread evenly over the time so far, and E spans that time.
        later = states + states @ E.T
        both = jnp.concatenate([states[:, ::2], later[:, ::2]], axis=1)
        return (both, 2 * E + E @ E), (later * c[:, None]).sum(2)

    def octave(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        going = (size(carry[1]) > SETTLED) & (size(carry[1]) < DIVERGED)
        return jax.lax.cond(going, doubled, lambda *same: (same, 0 * same[0].sum(2)), *carry)

    states = jnp.broadcast_to(x[:, None], (len(x), SAMPLES, x.shape[1]))
    (_, E), errors = jax.lax.scan(octave, (states, E), length=OCTAVES)
    return errors.swapaxes(0, 1).reshape(len(x), -1), size(E) <= SETTLED


def highest_peaks(
    times: Float[Array, " k"], values: Float[Array, "pairs k"], start: Any, dt: float, count: int
) -> Float[Array, " count"]:
    """The highest local maxima after `start`, each the top of a parabola; -inf for none."""
    fixed, gaps = jax.lax.stop_gradient(values), jnp.diff(times)
    summit = (fixed[:, 1:-1] > fixed[:, :-2]) & (fixed[:, 1:-1] >= fixed[:, 2:])
    summit &= times[None, 1:-1] > start

    def tops(around: list[Array], before: Array, after: Array) -> Array:
        rise, fall = (around[1] - around[0]) / before, (around[1] - around[2]) / after
        slope = (rise * after - fall * before) / (before + after)
        bend = (rise + fall) / (before + after)
        shift = jax.lax.stop_gradient(slope / jnp.where(bend > 0, 2 * bend, jnp.inf))
        shift = dt * jnp.round(shift / dt) if dt else shift
        return around[1] + shift * (slope - bend * shift)

    heights = tops([fixed[:, :-2], fixed[:, 1:-1], fixed[:, 2:]], gaps[None, :-1], gaps[None, 1:])
    heights, places, found = jnp.where(summit, heights, -jnp.inf).ravel(), [], []
    for _ in range(count):  # Sorting them all would take longer than the samples did.
        places.append(jnp.argmax(heights))
        found.append(heights[places[-1]] > -jnp.inf)
        heights = heights.at[places[-1]].set(-jnp.inf)
    pair, k = jnp.divmod(jnp.stack(places), summit.shape[1])
    peaks = tops([values[pair, k + i] for i in range(3)], gaps[k], gaps[k + 1])
    return jnp.where(jnp.stack(found), peaks, -jnp.inf)
