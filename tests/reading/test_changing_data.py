"""Random formulas with masks, infinities, weights and gathers: read once, then given other data.

`NSBUNDLE_SEEDS=1000` runs more of them.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import norm

import nsbundle as nsb
from nsbundle._reading.faults import Unheld
from nsbundle._reading.reader import read_pieces

from .helpers import modelled, read_whole

N, M = 3, 6
INF, NAN = np.inf, np.nan


def data_of(rng):
    """Weights of one sign or of both, and limits that are infinite in none of the rows or some."""

    def some(share=0.3):
        return rng.random(M) < share * rng.integers(2)

    def weights():
        signs = np.where(some(0.5), -1, 1) * rng.choice([1, 1, -1])
        return np.where(some(0.2), 0, signs * rng.uniform(0.5, 2, M))

    return {
        "w": weights(),
        "u": weights(),
        "scale": rng.choice([-1.5, 0.7]),
        "low": np.where(some(), -INF, rng.normal(size=M) - 1),
        "high": np.where(some(), INF, rng.normal(size=M) + 1),
        "known": ~some(),
        "holes": np.where(some(), rng.choice([NAN, -NAN, INF, -INF]), 0.0),
        "index": np.where(some(), 9, rng.integers(M, size=M)),
        "order": np.where(some(), 9, rng.permutation(M)),
        "start": rng.integers(5),
    }


def taken(fill):
    return lambda v, d: jnp.take(v, d["index"], mode="fill", fill_value=fill)


def masked(fill):
    return lambda v, d: jnp.where(d["known"], v, fill)


def padded(fill):
    return lambda v, d: jnp.pad(v[1:], (0, 1), constant_values=fill)


# fmt: off
KINKS = [
    lambda v, d: abs(v), lambda v, d: jax.nn.relu(v), lambda v, d: jnp.maximum(v, v[::-1]),
    lambda v, d: jnp.minimum(v, 1 - v), lambda v, d: jnp.hypot(v, jnp.roll(v, 1)),
    lambda v, d: jnp.maximum(v - d["high"], 0), lambda v, d: jnp.minimum(v - d["low"], 1.5),
    lambda v, d: jnp.clip(v, d["low"], d["high"]), lambda v, d: jnp.minimum(v, d["high"]),
    lambda v, d: jnp.maximum(v, d["low"]), lambda v, d: jnp.where(v > d["low"], v, d["low"]),
    lambda v, d: jnp.where(v > 0, v, 0), lambda v, d: jnp.where(v > 0, d["w"] * v, 0),
    lambda v, d: jnp.where(v < d["high"], 0, d["w"] * (v - d["high"])),
    lambda v, d: jnp.sqrt(9 + d["u"] * jnp.sin(v) ** 2), lambda v, d: v * jnp.sign(v),
    lambda v, d: jnp.sqrt(jnp.maximum(d["u"] * v**2, 0.1)),
]
MAPS = [
    lambda v, d: d["w"] * v, lambda v, d: d["u"] * v, lambda v, d: v / d["scale"],
    lambda v, d: -v, lambda v, d: 1 - 2 * v, lambda v, d: v + d["w"], lambda v, d: v**2,
    lambda v, d: jnp.tanh(v), lambda v, d: jnp.exp(-v / 4), lambda v, d: jnp.cos(v),
]
MOVES = [
    *(move(fill) for move in (taken, masked, padded) for fill in (0.5, -1.0, INF, -INF, NAN)),
    lambda v, d: v + d["holes"], lambda v, d: jnp.take(v, d["index"]),
    lambda v, d: jnp.take(v, d["index"], mode="clip"),
    lambda v, d: jnp.take(v, np.array([5, 0, 9, 1, 1, 2]), mode="fill", fill_value=-0.7),
    lambda v, d: jnp.asarray(d["w"]).at[d["order"]].set(v, mode="drop"),
    lambda v, d: jnp.zeros(M).at[d["index"]].add(v, mode="drop"),
    lambda v, d: jnp.tile(lax.dynamic_slice(v, (d["start"],), (3,)), 2),
    lambda v, d: lax.dynamic_update_slice(v, d["low"][:2], (d["start"],)),
]
REDUCTIONS = [
    lambda v, d: v.sum(), lambda v, d: v.max(), lambda v, d: v.min(), lambda v, d: norm(v),
    lambda v, d: jnp.nansum(v), lambda v, d: jnp.nanmax(v), lambda v, d: jnp.nanmin(v),
    lambda v, d: jnp.sum(v, where=d["known"]), lambda v, d: jnp.sum(v, where=jnp.isfinite(v)),
    lambda v, d: jnp.max(v, where=d["known"], initial=-INF),
    lambda v, d: jnp.exp(v.reshape(3, 2).max(1) / 4).sum(),
    lambda v, d: jnp.sort(v)[:2].sum(), lambda v, d: jnp.sort(v)[-2:].sum(),
    lambda v, d: jnp.sort(v)[0], lambda v, d: jnp.sort(v, descending=True)[-3:].mean(),
    lambda v, d: lax.top_k(v, 2)[0].sum(), lambda v, d: -lax.top_k(-v, 2)[0].sum(),
    lambda v, d: jnp.nansum(jnp.sort(v.reshape(2, 3))[:, :2].sum(1)),
    lambda v, d: jnp.sqrt(20 + jnp.sum(d["w"] * v**2)), lambda v, d: jnp.sqrt(v.sum()),
]
# fmt: on


def formula(rng):
    def pick(choices):
        return choices[rng.integers(len(choices))]

    def term():
        A, b = rng.normal(size=(M, N)), rng.normal(size=M)
        kinds = [KINKS, MOVES, *(pick([KINKS, MAPS, MAPS, MOVES]) for _ in range(rng.integers(3)))]
        steps = [*(pick(kinds[i]) for i in rng.permutation(len(kinds))), pick(REDUCTIONS)]

        def value(x, data):
            v = A @ x - b
            for step in steps:
                v = step(v, data)
            return v

        return value

    inner, last = term(), pick([lambda v, d: v, lambda v, d: -v, lambda v, d: d["scale"] * v])
    return lambda x, data: last(inner(x, data), data) + abs(x[0])


def samples(fn, rng, read):
    """Rows of a value and a slope, the model's and the function's, where the latter are finite."""

    @jax.jit
    def both(x, data):
        pieces = read(lambda x: fn(x, data), x)
        pairs = modelled(pieces, x), jax.value_and_grad(nsb.pin_kinks(fn))(x, data)
        return jnp.stack([jnp.hstack(pair) for pair in pairs])

    results = np.array([both(rng.normal(size=N), data_of(rng)) for _ in range(40)])
    return results[np.isfinite(results[:, 1]).all(axis=1)]


def nested(fn, x):
    """Under a further kink, which nothing can be merged with."""
    try:
        return read_whole(lambda x: abs(fn(x) + 1e3) - 1e3, x)
    except Unheld:
        pytest.skip("the formula has a jump")


SEEDS = range(int(os.environ.get("NSBUNDLE_SEEDS", 30)))


@pytest.mark.slow
@pytest.mark.parametrize("read", [read_pieces, pytest.param(nested, marks=pytest.mark.slow)])
@pytest.mark.parametrize("seed", SEEDS)
def test_value_and_slope(seed, read):
    rng, results = np.random.default_rng(seed), []
    while not len(results):  # A formula may be infinite for all data.
        results = samples(formula(rng), rng, read)
    np.testing.assert_allclose(results[:, 0], results[:, 1], rtol=1e-8, atol=1e-9)
