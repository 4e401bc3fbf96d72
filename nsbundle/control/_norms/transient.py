"""How far a step response strays from its final value, as a differentiable quantity.

The response is sampled over one octave of time after another, by squaring the transition matrix.
Its highest peaks are then evaluated, and differentiated, at their own times. Matrices near the
identity are kept as their difference from it, so that slow modes keep their digits.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._systems.modes import balancing, variation
from .._systems.state_space import StateSpace
from .objective import PEAKS, Reading

# Samples in each octave. They resolve the first twenty cycles or so of an oscillation.
SAMPLES = 128
# Time is counted in ticks of at most this over the norm of A, where so many terms of the
# exponential's series reach rounding level.
TICK, TERMS = 1 / 256, 6
# A count of ticks stays a whole number in floating point for so many octaves.
MAX_OCTAVES = 58
# The response has settled once the transition matrix is this small, and has diverged at this.
SETTLED, DIVERGED = 1e-7, 1e50


def step_pairs(outputs: int, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Each input with its own output if there are as many, and otherwise with all."""
    return np.nonzero(np.eye(inputs) if outputs == inputs else np.ones((outputs, inputs)))  # pyright: ignore


def read_transient(
    system: StateSpace,
    start: Float[Array, ""],
    both: Bool[Array, ""],
    marks: Float[Any, "k 3"] = np.zeros((0, 3)),  # noqa: B008
) -> Reading:
    """The peaks of y / y(∞) - 1 from the time `start` on, or of its size if `both`.

    Each of `marks` is a further time to look at, or -1; a pair's number; and what to add there.
    """
    A, B, C, D = (jnp.asarray(M) for M in (system.A, system.B, system.C, system.D))
    n, dt, (outputs, inputs) = len(A), system.dt, step_pairs(*D.shape)
    if n == 0:
        return Reading.of(jnp.zeros(1))
    d = balancing(*jax.lax.stop_gradient((A, B, C)))
    rate, B, C = A * d[None] / d[:, None] - np.eye(n) * bool(dt), B / d[:, None], C * d[None]
    X = jnp.linalg.solve(rate, B)
    # The error of a pair at time t is c Φ(t) x.
    x, c = X.T[inputs], C[outputs] / (D - C @ X)[outputs, inputs][:, None]
    fixed, x0, c0 = jax.lax.stop_gradient((rate, x, c))
    if dt:
        tick, first = 1.0, jnp.floor(start / dt + 1e-9)
    else:
        tick = TICK / jnp.abs(fixed).sum(1).max()
        first = jnp.ceil(start / tick)
        tick = jnp.where(first > 0, start / jnp.maximum(first, 1), tick)
    ticks, pairs, settled = _peaks(_over_tick(fixed, tick, dt), x0, c0, first, both)
    # The start is a candidate too, since the error need not peak there.
    ticks = jnp.concatenate([ticks, jnp.full(len(x), first), jnp.round(marks[:, 0] / (dt or tick))])
    pairs = jnp.concatenate([pairs, jnp.arange(len(x)), marks[:, 1].astype(int)])
    ticks = jnp.where(jnp.pad(marks[:, 0], (PEAKS + len(x), 0)) < 0, -1.0, ticks)

    # The corner of this matrix's exponential is the error's gradient in A, transposed.
    corners = x0[pairs, :, None] * c0[pairs, None, :]
    both_diagonals = jnp.broadcast_to(fixed, corners.shape)
    joint = jnp.block([[both_diagonals, corners], [0 * corners, both_diagonals]])
    power = _power(_over_tick(joint, tick, dt), jnp.maximum(ticks, 0))
    transition, slopes = power[:, :n, :n] + jnp.eye(n)[None], power[:, :n, n:]
    errors = jnp.einsum("ki,kij,kj->k", c[pairs], transition, x[pairs])
    errors += jnp.einsum("kji,ij->k", slopes, variation(rate))
    errors += jnp.pad(marks[:, 2], (PEAKS + len(x), 0))
    errors = jnp.where(ticks >= 0, jnp.where(both & (errors < 0), -errors, errors), -jnp.inf)
    # In the end the error is zero.
    return Reading.of(jnp.append(errors, jnp.where(settled, 0.0, jnp.inf)))


def _over_tick(rate: Float[Array, "*b n n"], tick: Any, dt: float) -> Float[Array, "*b n n"]:
    """The transition over one tick, less the identity."""
    if dt:
        return rate
    step = rate * tick
    return jax.lax.fori_loop(
        0, TERMS, lambda k, E: (step + step @ E) / (TERMS - k).astype(float), 0 * step
    )


def _power(E: Float[Array, "k n n"], ticks: Float[Array, " k"]) -> Float[Array, "k n n"]:
    """(I + E)^ticks - I, by the bits of `ticks`."""

    def bit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, E, left = state
        total = jnp.where(left[:, None, None] % 2 == 1, total + E + total @ E, total)
        return total, 2 * E + E @ E, jnp.floor(left / 2)

    ticks = jnp.where(ticks < 2.0**MAX_OCTAVES, ticks, 0.0)
    return jax.lax.while_loop(lambda state: (state[2] > 0).any(), bit, (0 * E, E, ticks))[0]


def _peaks(
    E: Float[Array, "n n"],
    x: Float[Array, "pairs n"],
    c: Float[Array, "pairs n"],
    first: Float[Array, ""],
    both: Bool[Array, ""],
) -> tuple[Float[Array, " peaks"], Int[Array, " peaks"], Bool[Array, ""]]:
    """The tick (-1 for none) and the pair of the highest peaks, and whether all has settled."""
    index = np.arange(2.0 * SAMPLES)[None, 1:-1]
    owners = np.repeat(np.arange(len(x)), index.size)

    def size(E: Array) -> Array:
        return jnp.abs(E + jnp.eye(len(E))).max()

    def octave(state: tuple) -> tuple:
        # Sample i is at tick floor(i spacing), so the first rounds only fill the samples in.
        states, E, spacing, best = state
        states = jnp.concatenate([states, states + states @ E.T], axis=1)
        errors = (states * c[:, None]).sum(2)
        errors = jnp.where(both, jnp.abs(errors), errors)
        rise, fall = errors[:, 1:-1] - errors[:, :-2], errors[:, 1:-1] - errors[:, 2:]
        new = (spacing == 1) | ((spacing > 1) & (index >= SAMPLES))
        summit = (rise > 0) & (fall >= 0)
        shift = (rise - fall) / (2 * jnp.where(summit, rise + fall, 1.0))  # to a parabola's top
        ticks = jnp.round((index + shift) * spacing)
        heights = errors[:, 1:-1] + (rise - fall) * shift / 4
        heights = jnp.where(new & summit & (ticks > first), heights, -jnp.inf)
        heights, order = jax.lax.top_k(jnp.append(best[0], heights), PEAKS)
        best = heights, jnp.append(best[1], ticks)[order], jnp.append(best[2], owners)[order]
        return states[:, ::2], 2 * E + E @ E, 2 * spacing, best

    def unfinished(state: tuple) -> Array:
        _, E, spacing, _ = state
        going = (size(E) > SETTLED) | (spacing <= 1)
        return going & (size(E) < DIVERGED) & (spacing * SAMPLES < 2.0 ** (MAX_OCTAVES - 1))

    states = jnp.broadcast_to(x[:, None], (len(x), SAMPLES, x.shape[1]))
    none = jnp.full(PEAKS, -jnp.inf), jnp.zeros(PEAKS), jnp.zeros(PEAKS, int)
    start = states, E, jnp.asarray(1 / SAMPLES, float), none
    _, E, _, (heights, ticks, pairs) = jax.lax.while_loop(unfinished, octave, start)
    return jnp.where(heights > -jnp.inf, ticks, -1.0), pairs, size(E) <= SETTLED
