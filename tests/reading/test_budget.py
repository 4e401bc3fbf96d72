"""Reading and the model that it makes stay in proportion to the program."""

import math
import sys
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest

from nsbundle._reading import known
from nsbundle._reading.reader import read_pieces

from .helpers import assert_same_function

pytestmark = pytest.mark.slow

PLANES = "; cutting planes for the rest"


def critical_path(x, stages=100):
    finish = jnp.zeros(4)
    for stage in range(stages):
        finish = jnp.maximum(finish, jnp.roll(finish, 1)) + jnp.exp(-x / (1 + stage))
    return finish.max()


def root_of_a_mean(x):
    squares = (np.linspace(-1, 1, 20_000) - x[0]) ** 2
    return jnp.sqrt(squares + squares.mean()).mean()


def doubled_squares(x):
    total = x @ x
    for _ in range(100):
        total = total + total
    return jnp.sqrt(total)


@pytest.mark.parametrize("term", [critical_path, root_of_a_mean, doubled_squares])
def test_a_kink_too_large_to_hold_leaves_the_others_held(term):
    pieces = read_pieces(lambda x: abs(x[:2]).sum() + term(x) + abs(x[2:]).sum(), jnp.zeros(4))
    assert str(pieces) == "4 absolute values" + PLANES


def test_a_short_path_is_held():
    """It has 4 ends, and 2 choices at each stage after the first."""
    assert read_pieces(lambda x: critical_path(x, 3), jnp.zeros(4)).shapes == ((16, 1),)


def test_many_kinks_share_one_budget():
    """All running maxima together have 100 times as many pieces as the program has entries."""

    def running(x):
        top, total = x, 0.0
        for step in range(200):
            top = jnp.maximum(top, x + step)
            total += top.sum()
        return total

    pieces = read_pieces(running, jnp.zeros(2000))
    assert pieces is None or sum(map(math.prod, pieces.shapes)) < 200 * 200 * 2000 / 4


@pytest.mark.parametrize(
    "fn, found",
    [
        (lambda x, chain: chain(abs(x)).max(), "1 maximum"),
        (lambda x, chain: jnp.sqrt(chain(x**2).sum()), "1 Euclidean norm"),
        (lambda x, chain: jnp.sort(chain(abs(x)))[-2:].sum(), "1 sum of largest entries"),
    ],
)
def test_a_chain_longer_than_the_stack(fn, found):
    def chain(v):
        for _ in range(sys.getrecursionlimit() + 1):
            v = v[::-1]
        return v

    assert str(read_pieces(lambda x: fn(x, chain), jnp.zeros(3))) == found


def test_high_powers_of_a_switch():
    def fn(x):
        power = jnp.where(x > 0, x + x**2 + jnp.sin(x) + jnp.cos(x) + jnp.tanh(x), x) / 9
        for _ in range(10):
            power = power * power
        return power.sum() + abs(x).sum()

    pieces = read_pieces(fn, jnp.zeros(3))
    assert str(pieces) == "3 absolute values" + PLANES
    assert_same_function(pieces, fn, [np.array([0.5, -1, 2])])


def test_each_index_is_computed_once(monkeypatch):
    def fn(x):
        index, total = jnp.arange(3), 0.0
        for _ in range(30):
            index = (index + 1) % 3
            total += abs(x[index]).sum()
        return total

    seen, found = [], known._found
    monkeypatch.setattr(known, "_found", lambda node: seen.append(node) or found(node))
    read_pieces(fn, jnp.zeros(3))
    assert len(set(seen)) == len(seen) > 30


def test_a_dense_pattern_is_not_formed():
    """Each of the rows depends on all the variables, which would take 500 MB to write down."""
    rows = np.ones((10_000, 2))
    tracemalloc.start()
    read_pieces(lambda x: abs(rows @ jnp.stack([x.sum(), x[0]])).sum(), jnp.zeros(10_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
