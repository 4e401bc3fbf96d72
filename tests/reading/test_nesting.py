"""Kinks inside kinks, loops and branches: what is found, and that it adds up to the function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.experimental import sparse
from jax.numpy.linalg import eigvalsh, norm
from scipy import sparse as scipy_sparse

from nsbundle._objectives.sparse import SparseMatrix
from nsbundle._reading.faults import Unheld

from .helpers import assert_same_function, read_whole

N = 6
RNG = np.random.default_rng(0)
A, B, W = RNG.normal(size=(8, N)), RNG.normal(size=8), RNG.normal(size=8)
KNOTS, HEIGHTS = np.array([-2.0, -0.5, 0, 1.5]), np.array([1.0, -1, 2, 0.5])


def r(x):
    return A @ jnp.sin(x) - B


def queue(changes, **options):
    return lax.scan(lambda q, a: (jnp.maximum(q + a, 0),) * 2, 0.0, changes, **options)[1]


def total_of(fn, x):
    return lax.fori_loop(0, 8, lambda i, total: total + fn(i, r(x)[i]), 0.0)


def huber(t):
    return jnp.piecewise(
        t,
        [t < -1, (t >= -1) & (t < 1)],
        [lambda t: -2 * t - 1, lambda t: t * t, lambda t: 2 * t - 1],
    )


def unit(v):
    return v / norm(v, axis=-1, keepdims=True)


# fmt: off
NESTED = [
    lambda x: abs(abs(r(x)) - 1).sum(), lambda x: abs(r(x)).reshape(2, 4).sum(1).min(),
    lambda x: abs(nn.relu(r(x)) @ W - 1), lambda x: norm(jnp.clip(r(x), -1, 1) - 2),
    lambda x: jnp.maximum(eigvalsh(jnp.outer(x, x) + jnp.diag(x))[-1], abs(x).sum()),
    lambda x: queue(r(x)) @ W, lambda x: queue(r(x), reverse=True) @ W,
    lambda x: lax.scan(lambda s, row: (queue(row + s)[-1], s), x[0], r(x).reshape(2, 4))[1].sum(),
    lambda x: lax.cummax(r(x)) @ W, lambda x: jnp.median(abs(r(x))),
    lambda x: lax.cummin(r(x).reshape(2, 4), axis=1, reverse=True).ravel() @ W,
]
FLAT = [
    lambda x: lax.map(jnp.abs, r(x)) @ W, lambda x: total_of(lambda _, t: abs(t), x),
    lambda x: total_of(lambda i, t: lax.cond(i % 2 == 0, jnp.abs, nn.relu, t), x),
    lambda x: lax.scan(lambda s, t: (jnp.tanh(s + t), abs(s)), x[0], r(x))[1].sum(),
    lambda x: lax.cond(x[0] > 0, lambda t: 2 * t, lambda t: -t, x[0]),
    lambda x: jax.vmap(lambda t: lax.cond(t > 0, lambda t: 2 * t, lambda t: -t, t))(x).sum(),
    lambda x: jnp.sort(r(x)) @ W, lambda x: jnp.sort(abs(r(x)))[::-1] @ W,
    lambda x: jnp.sort(r(x).reshape(2, 4), axis=0).ravel() @ W, lambda x: jnp.median(r(x)),
    lambda x: jnp.quantile(r(x), np.array([0.2, 0.9])).prod(), lambda x: jnp.sign(x) @ x,
    lambda x: jnp.interp(r(x), KNOTS, HEIGHTS).sum(), lambda x: huber(r(x)).sum(),
    lambda x: jnp.interp(r(x), KNOTS, x[:4], left="extrapolate").sum(),
    lambda x: jnp.select([r(x) < -1, r(x) < 1], [-r(x) - 1, 0 * r(x)], 2 * r(x) - 2).sum(),
    lambda x: jnp.where(x < 0, -x, jnp.where(x < 1, x, 3 * x - 2)).sum(),
    lambda x: abs(unit(r(x).reshape(2, 4)) - 0.1).sum(),
    lambda x: abs(x * lax.rsqrt(x @ x) - 0.1).sum(),
    lambda x: -norm(r(x).reshape(4, 2), axis=1).min(),
    lambda x: abs(sparse.BCOO.fromdense(A, nse=48) @ x - B).sum(),
]
UNHELD = [
    lambda x: queue(jnp.floor(x)).sum(), lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.exp, x[0]),
    lambda x: jnp.interp(x, KNOTS, HEIGHTS, left=9.0).sum(),
    lambda x: jnp.select([x < -1, x < 1], [-x, x], 2 * x).sum(),
    lambda x: lax.scan(lambda s, t: (jnp.where(s == 0, 1, nn.relu(s + t)), s), 0.0, x)[1].sum(),
]
# fmt: on


@pytest.mark.parametrize("index", range(len(NESTED + FLAT)))
def test_spelling(index):
    fn = (NESTED + FLAT)[index]
    pieces = read_whole(fn, jnp.zeros(N))
    assert (pieces.nest is not None) == (fn in NESTED)
    assert_same_function(pieces, fn, np.random.default_rng(index).normal(size=(6, N)))


@pytest.mark.parametrize("fn", UNHELD)
def test_a_jump_is_not_held(fn):
    with pytest.raises(Unheld):
        read_whole(fn, jnp.zeros(N))


def test_the_piecewise_linearisation_of_a_piecewise_linear_function_is_itself():
    nest = read_whole(lambda x: abs(queue(A @ x - B) - 1).max(), jnp.zeros(N)).nest
    x, step = RNG.normal(size=(2, N))
    changes, before, after = jax.jit(lambda: (nest.changes(x, step, ()), nest(x), nest(x + step)))()
    for change, old, new in zip(changes, before, after, strict=True):
        np.testing.assert_allclose(old + change, new, atol=1e-13)


def test_code_does_not_grow_with_the_length_of_a_loop():
    def lines(length):
        nest = read_whole(lambda x: queue(x).sum(), x := jnp.zeros(length)).nest
        return str(jax.make_jaxpr(nest)(x)).count("=")

    assert lines(400) == lines(4)


def by_index(u):
    return lax.fori_loop(0, 600, lambda t, s: jnp.clip(s + u[t], 0, 1), 0.0)


CHAIN = scipy_sparse.diags([1.0, -1.0], [0, 1], shape=(599, 600)).tocsr()
ENTRIES = CHAIN.data, np.stack(CHAIN.nonzero(), axis=1)
EDGES = np.c_[np.arange(599), np.arange(1, 600)]


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: queue(x).sum(),
        lambda x: abs(jnp.diff(queue(x, reverse=True))).sum(),
        by_index,
        lambda x: abs(SparseMatrix(CHAIN) @ x).sum(),
        lambda x: abs(sparse.BCOO(ENTRIES, shape=CHAIN.shape) @ x).sum(),
        lambda x: abs(x[1:] @ sparse.BCOO(ENTRIES, shape=CHAIN.shape)).sum(),
        lambda x: abs(
            sparse.BCSR((CHAIN.data, CHAIN.indices, CHAIN.indptr), shape=CHAIN.shape) @ x
        ).sum(),
        lambda x: abs(jax.ops.segment_sum(x[EDGES].ravel(), EDGES[:, ::-1].ravel(), 600)).sum(),
    ],
)
def test_a_chain_is_banded(fn):
    band = read_whole(fn, jnp.zeros(600)).band
    assert 0 < band.offsets[-1] <= 4 and all(members.all() for members in band.members)
