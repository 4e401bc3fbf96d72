"""Random compositions of atoms, smooth maps and kinks that cannot be read."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import eigvalsh, norm

import nsbundle as nsb
from nsbundle._reading.reader import read_pieces

from .helpers import assert_same_function

N, M = 4, 6


def symmetric(v):
    return v[np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])]


# All of these take M numbers to M numbers, or to one. The first lists keep a function convex.
ENTRYWISE = [
    abs,
    jax.nn.relu,
    lambda v: jnp.maximum(v, v[::-1]),
    lambda v: jnp.where(v > 0, 0.7 * v, -0.3 * v),
    lambda v: jnp.hypot(v, jnp.roll(v, 1)),
    lambda v: lax.map(jnp.abs, v),
]
REDUCTIONS = [
    lambda v: abs(v).sum(),
    lambda v: abs(v).max(),
    norm,
    lambda v: norm(v.reshape(3, 2), axis=1).max(),
    lambda v: jnp.sort(v)[-3:].mean(),
    lambda v: eigvalsh(symmetric(v))[-1],
    lambda v: norm(v.reshape(3, 2), 2),
    lambda v: norm(v.reshape(2, 3), "nuc"),
    lambda v: lax.scan(lambda top, entry: (jnp.maximum(top, entry), None), v[0], v)[0],
]
RISING = [lambda v: v, lambda v: 2 * v - 1, jax.nn.softplus, lambda v: jnp.exp(v / 4)]
OTHERS = [
    jnp.sin,
    jnp.negative,
    jnp.square,
    lambda v: jnp.clip(v, -1, 1),
    lambda v: jnp.minimum(v, 1),
]


def composition(seed, convex):
    rng = np.random.default_rng(seed)

    def pick(*lists):
        choices = [item for items in lists for item in items]
        return choices[rng.integers(len(choices))]

    def term():
        A, b = rng.normal(size=(M, N)), rng.normal(size=M)
        if not convex:
            steps = [pick(ENTRYWISE, RISING, OTHERS) for _ in range(rng.integers(4))]
            steps += [pick(REDUCTIONS, [jnp.sum, jnp.max, jnp.min]), pick(RISING, OTHERS)]
        elif rng.random() < 0.5:
            steps = [pick(REDUCTIONS), pick(RISING)]
        else:
            steps = [pick(ENTRYWISE), pick(RISING), pick([jnp.sum, jnp.max])]

        def value(x):
            v = A @ x - b
            for step in steps:
                v = step(v)
            return v

        return value

    terms = [term() for _ in range(3)]
    return lambda x: sum(value(x) for value in terms) + abs(x[0]) / 2 + x @ x / 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_value_and_slope(seed):
    fn = composition(seed, convex=False)
    points = np.random.default_rng(seed).normal(size=(10, N))
    assert_same_function(read_pieces(fn, jnp.zeros(N)), fn, points)


@pytest.mark.slow
@pytest.mark.parametrize("seed, convex", [(0, True), (1, True), (2, False)])
def test_solution_agrees_with_planes_alone(seed, convex):
    """Without convexity the two may part ways, so planes have to confirm the point found."""
    fn = composition(seed, convex)
    found = nsb.minimize(fn, np.ones(N))
    start = np.ones(N) if convex else np.asarray(found.x)
    expected = nsb.minimize(fn, start, solver=nsb.ProximityControl(find_pieces=False))
    assert found.success and expected.success
    assert found.value == pytest.approx(float(expected.value), abs=1e-7)
