"""What is found in plain code, and that the pieces add up to the function."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax, nn
from jax.numpy.linalg import eigvalsh, norm

from nsbundle._reading.reader import read_pieces

from ..helpers import hidden_abs
from .helpers import assert_same_function

N = 6
RNG = np.random.default_rng(0)
A, B, W = RNG.normal(size=(8, N)), RNG.normal(size=8), RNG.uniform(0.5, 2, 8)
E = A + 1j * RNG.normal(size=(8, N))
REST = "; cutting planes for the rest"


def r(x):
    return A @ jnp.sin(x) - B


def z(x):
    return E @ x.astype(complex)


def wide(x):
    return r(x).reshape(2, 4)


def symmetric(x):
    return wide(x).T @ wide(x) - jnp.diag(x[:4])


def hermitian(x):
    half = z(x)[:4].reshape(2, 2)
    return half + half.conj().T


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (jnp.cos(x) * g,))


def safe_norm(v):
    squares = jnp.sum(v * v)
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def simulated(x):
    return lax.scan(lambda s, u: (jnp.tanh(s + u),) * 2, x[0], x)[1]


# fmt: off
FOUND = {
    "8 absolute values": [
        lambda x: jnp.sum(abs(r(x))), lambda x: norm(r(x), 1), lambda x: jnp.mean(W * abs(r(x))),
        lambda x: jnp.log1p(abs(r(x))).sum(), lambda x: sum(abs(entry) for entry in r(x)),
        lambda x: jax.vmap(jax.jit(jnp.abs))(r(x)).sum(), lambda x: jnp.sqrt(r(x) ** 2).sum(),
        lambda x: jax.checkpoint(jnp.abs)(r(x)).sum() ** 2, lambda x: -abs(r(x)).sum(),
        lambda x: abs(r(x)).sum() + nn.softplus(x).sum() + nn.logsumexp(x) + nn.log_softmax(x)[0],
        lambda x: abs(r(x)).sum() + norm(x) ** 2 + jnp.sum(abs(x) ** 2) + jnp.sum(abs(z(x)) ** 2),
    ],
    "6 absolute values": [
        lambda x: abs(simulated(x)).sum(),
        lambda x: abs(jnp.linalg.solve(A[:6] + jnp.diag(x), x)).sum(),
    ],
    "8 hinges": [
        lambda x: nn.relu(r(x)).sum(), lambda x: jnp.maximum(0, 1 - r(x)).mean(),
        lambda x: jnp.clip(r(x), 0).sum(), lambda x: jnp.minimum(r(x), 2).sum(),
        lambda x: jnp.where(r(x) < 1, 1 - r(x), 0).sum(),
        lambda x: jnp.where(r(x) > 0, W * r(x), 0).sum(),
        lambda x: jnp.where(r(x) > 0, r(x) ** 2, 0).sum(),
        lambda x: jnp.sum(r(x) * jnp.where(r(x) < 0, W - 1, W)),
    ],
    "8 maxima": [
        lambda x: jnp.sum(r(x) * (W - (r(x) < 0).astype(float))),
        lambda x: jnp.maximum(abs(r(x)) - W, 0).sum(), lambda x: nn.leaky_relu(r(x)).sum(),
        lambda x: jnp.where(r(x) >= 0, 0.3 * r(x), (0.3 - 1) * r(x)).sum(),
        lambda x: jnp.where(r(x) > B, r(x), B).sum(), lambda x: jnp.sum(jnp.sign(r(x)) * r(x)),
        lambda x: jnp.where(abs(r(x)) > W, abs(r(x)) - W, 0).sum(),
    ],
    "8 hinges, 8 maxima": [
        lambda x: jnp.clip(r(x), -1, 1).sum(), lambda x: nn.relu6(4 * r(x)).sum(),
    ],
    "8 absolute values, 8 maxima": [
        lambda x: optax.huber_loss(r(x)).sum(), lambda x: jnp.minimum(abs(r(x)), W).sum(),
        lambda x: jnp.where(abs(r(x)) < 1, r(x) ** 2 / 2, abs(r(x)) - 0.5).sum(),
    ],
    "1 maximum": [
        lambda x: jnp.max(abs(r(x))), lambda x: norm(r(x), jnp.inf), lambda x: -jnp.min(r(x)),
        lambda x: jnp.max(W * abs(r(x)) + B), lambda x: jnp.max(B * abs(r(x))),
        lambda x: jnp.max(jnp.log1p(abs(r(x)))), lambda x: jnp.sort(r(x))[-1],
        lambda x: jnp.array([x @ x, abs(x[0]) + abs(x[1]), jnp.max(r(x))]).max(),
        lambda x: jnp.max(jnp.cos(abs(r(x)))), lambda x: jnp.max(abs(wide(x)).T[np.array([0, 2])]),
    ],
    "1 Euclidean norm": [
        lambda x: norm(r(x)), lambda x: jnp.sqrt(r(x) @ r(x)), lambda x: jnp.mean(r(x) ** 2) ** 0.5,
        lambda x: norm(z(x)), lambda x: norm(wide(x), "fro"), lambda x: jnp.std(r(x)),
        lambda x: jnp.sqrt(jnp.sum(W * r(x) * r(x))), lambda x: safe_norm(r(x)),
        lambda x: jnp.sqrt(9 + jnp.sum(-W / 999 * r(x) ** 2)),
    ],
    "8 Euclidean norms": [
        lambda x: abs(z(x)).sum(), lambda x: jnp.hypot(r(x), x[0]).sum(),
        lambda x: norm(A * x[None], axis=1).sum(), lambda x: jnp.sqrt(r(x) ** 2 + 1e-12).sum(),
    ],
    "1 maximum of norms": [
        lambda x: jnp.max(W * abs(z(x))), lambda x: jnp.max(norm(wide(x), axis=0) + x[:4]),
        lambda x: jnp.maximum(norm(r(x)) - 1, x[0]),
    ],
    "1 sum of largest entries": [
        lambda x: jnp.sort(r(x))[-3:].mean(), lambda x: lax.top_k(r(x), 3)[0].sum(),
        lambda x: jnp.sort(r(x))[::-1][:3].sum(), lambda x: (-jnp.sort(-r(x)))[:3].sum(),
        lambda x: lax.top_k(abs(r(x)), 3)[0].mean(), lambda x: jnp.sum(jnp.sort(r(x))[:3] / 3),
    ],
    "4 sums of largest entries": [
        lambda x: jnp.sort(A.reshape(-1, 4) * x[None, :4], axis=0)[-2:].sum(0).sum(),
        lambda x: jnp.sort(A.reshape(-1, 4) * x[None, :4], axis=0)[-2:].mean(),
    ],
    "1 largest eigenvalue": [
        lambda x: eigvalsh(symmetric(x))[-1], lambda x: jnp.linalg.eigh(symmetric(x))[0].max(),
        lambda x: -eigvalsh(symmetric(x))[0], lambda x: eigvalsh(hermitian(x))[-1],
        lambda x: eigvalsh(jnp.stack([symmetric(x), symmetric(-x)]))[:, -1].max(),
    ],
    "2 largest eigenvalues": [lambda x: jnp.ptp(eigvalsh(symmetric(x)))],
    "1 sum of eigenvalues": [lambda x: eigvalsh(symmetric(x))[-2:].sum()],
    "1 spectral norm": [
        lambda x: norm(wide(x), 2), lambda x: jnp.linalg.svd(wide(x), full_matrices=False)[1][0],
        lambda x: abs(eigvalsh(symmetric(x))).max(), lambda x: norm(z(x).reshape(4, 2), 2),
    ],
    "1 sum of singular values": [
        lambda x: norm(wide(x), "nuc"), lambda x: jnp.linalg.svdvals(z(x).reshape(2, 4)).sum(),
    ],
    "6 absolute values" + REST: [
        lambda x, rest=rest: abs(x).sum() + jnp.sum(rest(x)) for rest in (
            lambda x: hidden_abs(r(x)), lambda x: abs(abs(r(x)) - 1), reverse_only,
            lambda x: lax.map(jnp.abs, x), lambda x: jnp.where(r(x) > 0, r(x) + 1, r(x)),
            lambda x: jnp.median(r(x)), lambda x: eigvalsh(symmetric(x))[1],
            lambda x: jnp.sqrt(x @ (A.T @ A) @ x), lambda x: x * lax.stop_gradient(jnp.sign(x)),
            lambda x: r(x)[jnp.argmax(r(x))], lambda x: jnp.where(x > 5, 0, x),
            lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.negative, x[0]),
        )
    ],
}
NOTHING = [
    lambda x: x @ x, lambda x: hidden_abs(x).sum(), lambda x: abs(reverse_only(x)).sum(),
    lambda x: abs(abs(x).sum() - 1), lambda x: x @ x + abs(B).sum(), lambda x: abs(x[:0]).sum(),
]
# fmt: on


@pytest.mark.parametrize("found, index", [(k, i) for k in FOUND for i in range(len(FOUND[k]))])
def test_spelling(found, index):
    fn = FOUND[found][index]
    pieces = read_pieces(fn, jnp.zeros(N))
    assert sorted(str(pieces).split(", ")) == sorted(found.split(", "))
    assert_same_function(pieces, fn, np.random.default_rng(index).normal(size=(6, N)))


@pytest.mark.parametrize("fn", NOTHING)
def test_nothing_to_hold(fn):
    assert read_pieces(fn, jnp.zeros(N)) is None


def grid(x):
    u = x.reshape(30, 20)
    return jnp.hypot(u[1:, 1:] - u[:-1, 1:], u[1:, 1:] - u[1:, :-1]).sum()


@pytest.mark.parametrize(
    "fn, width",
    [
        (lambda x: abs(x).sum(), 0),
        (lambda x: abs(jnp.diff(x, 2)).max(), 2),
        (grid, 20),
        (lambda x: abs(x - jnp.roll(x, 1)).sum(), 2),
        (lambda x: abs(x[:300] - x[np.arange(300, 600)]).sum(), 1),
        (lambda x: abs(np.diff(np.eye(600), axis=0) @ x).sum(), 1),
    ],
)
def test_band(fn, width):
    band = read_pieces(fn, jnp.zeros(600)).band
    assert band.offsets[-1] == width and band.members[0].all()
