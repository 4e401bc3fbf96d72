"""Convex problems as users type them, each in jax.numpy and in CVXPY."""

import dataclasses
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass
class Case:
    """`minimize(fn, x0, args, **options)`, and the same problem for CVXPY."""

    fn: Callable
    x0: Any
    args: tuple
    objective: cp.Expression
    constraints: tuple = ()
    options: dict = dataclasses.field(default_factory=dict)


def quantile_fit(rng, m=4000, n=80):
    A = rng.normal(size=(m, n))
    b = A @ rng.normal(size=n) + rng.standard_t(2, size=m)

    def fn(x, A, b):
        r = b - A @ x
        return jnp.mean(jnp.where(r > 0, 0.8 * r, -0.2 * r))

    r = b - A @ cp.Variable(n)
    return Case(fn, np.zeros(n), (A, b), cp.sum(cp.maximum(0.8 * r, -0.2 * r)) / m)


def _sparse_regression(rng, m, n, support):
    A = rng.normal(size=(m, n)) / m**0.5
    return A, A[:, :support] @ rng.normal(size=support) + 0.05 * rng.normal(size=m)


def lasso(rng, m=300, n=1500):
    A, b = _sparse_regression(rng, m, n, m // 10)

    def fn(x, A, b):
        return jnp.sum((A @ x - b) ** 2) / 2 + 0.1 * jnp.sum(jnp.abs(x))

    x = cp.Variable(n)
    return Case(fn, np.zeros(n), (A, b), cp.sum_squares(A @ x - b) / 2 + 0.1 * cp.norm1(x))


def group_lasso(rng, m=300, n=1500):
    A, b = _sparse_regression(rng, m, n, m // 6)

    def fn(x, A, b):
        groups = jnp.linalg.norm(x.reshape(-1, 10), axis=1)
        return jnp.sum((A @ x - b) ** 2) / 2 + 0.3 * groups.sum()

    x = cp.Variable(n)
    groups = cp.norm(cp.reshape(x, (n // 10, 10), order="C"), axis=1)
    return Case(fn, np.zeros(n), (A, b), cp.sum_squares(A @ x - b) / 2 + 0.3 * cp.sum(groups))


def hinge_loss(rng, m=1500, n=400):
    A = rng.normal(size=(m, n))
    y = np.sign(A @ rng.normal(size=n) + 0.3 * n**0.5 * rng.normal(size=m))

    def fn(x, A, y):
        return jnp.mean(jnp.maximum(0, 1 - y * (A @ x))) + 0.01 * x @ x

    x = cp.Variable(n)
    loss = cp.sum(cp.pos(1 - cp.multiply(y, A @ x))) / m
    return Case(fn, np.zeros(n), (A, y), loss + 0.01 * cp.sum_squares(x))


def insensitive_loss(rng, m=2000, n=100):
    A = rng.normal(size=(m, n))
    b = A @ rng.normal(size=n) + rng.normal(size=m)

    def fn(x, A, b):
        return jnp.sum(jnp.maximum(jnp.abs(A @ x - b) - 0.5, 0)) + x @ x / 2

    x = cp.Variable(n)
    loss = cp.sum(cp.pos(cp.abs(A @ x - b) - 0.5))
    return Case(fn, np.zeros(n), (A, b), loss + cp.sum_squares(x) / 2)


def basis_pursuit(rng, m=150, n=600):
    A = rng.normal(size=(m, n))
    b = A[:, : m // 6] @ rng.normal(size=m // 6)
    x = cp.Variable(n)
    return Case(
        lambda x, A, b: jnp.linalg.norm(x, 1),
        np.zeros(n),
        (A, b),
        cp.norm1(x),
        (A @ x == b,),
        {"equalities": lambda x, A, b: A @ x - b},
    )


def total_variation(rng, n=3000):
    b = np.repeat(rng.normal(size=20), n // 20) + 0.3 * rng.normal(size=n)

    def fn(x, b):
        return jnp.sum((x - b) ** 2) / 2 + 2 * jnp.abs(jnp.diff(x)).sum()

    x = cp.Variable(n)
    return Case(fn, np.zeros(n), (b,), cp.sum_squares(x - b) / 2 + 2 * cp.tv(x))


def isotropic_variation(rng, n=64):
    i, j = np.mgrid[:n, :n] / n
    b = 1.0 * (np.hypot(i - 0.4, j - 0.4) < 0.25) + 0.5 * (j > 0.7) + 0.2 * rng.normal(size=(n, n))

    def fn(u, b):
        down, right = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        return jnp.sum((u - b) ** 2) / 2 + 0.2 * jnp.sum(jnp.sqrt(down**2 + right**2))

    u = cp.Variable((n, n))
    return Case(fn, b, (b,), cp.sum_squares(u - b) / 2 + 0.2 * cp.tv(u))


def cvar(rng, m=2000, n=100):
    factors = rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)) + rng.normal(size=(m, 1))
    returns, tail = 0.01 * (factors + rng.standard_t(4, size=(m, n))) + 1e-3, m // 20
    w = cp.Variable(n)
    return Case(
        lambda w, returns: jnp.mean(jnp.sort(-returns @ w)[-tail:]),
        np.full(n, 1 / n),
        (returns,),
        cp.sum_largest(-returns @ w, tail) / tail,
        (w >= 0, cp.sum(w) == 1),
        {"bounds": (0, None), "equalities": lambda w, returns: w.sum() - 1},
    )


def max_cut_bound(rng, n=60):
    edges = np.triu(rng.random((n, n)) < 0.3, 1) * 1.0
    laplacian = np.diag((edges + edges.T).sum(1)) - edges - edges.T

    def fn(u, laplacian):
        return n / 4 * jnp.linalg.eigvalsh(laplacian + jnp.diag(u - u.mean()))[-1]

    u = cp.Variable(n)
    bound = n / 4 * cp.lambda_max(laplacian + cp.diag(u - cp.sum(u) / n))
    return Case(fn, np.zeros(n), (laplacian,), bound)


def completion(rng, n=25):
    M, seen = rng.normal(size=(n, 3)) @ rng.normal(size=(3, n)), 1.0 * (rng.random((n, n)) < 0.5)

    def fn(X, M, seen):
        return jnp.sum((seen * (X - M)) ** 2) / 2 + 0.5 * jnp.linalg.norm(X, "nuc")

    X = cp.Variable((n, n))
    objective = cp.sum_squares(cp.multiply(seen, X - M)) / 2 + 0.5 * cp.normNuc(X)
    return Case(fn, np.zeros((n, n)), (M, seen), objective)


def minimax_filter(rng, m=600, n=50):
    w = np.pi * np.r_[np.linspace(0, 0.3, m // 3), np.linspace(0.38, 1, m - m // 3)]
    E, wanted = np.exp(-1j * np.outer(w, np.arange(n))), (w < 1) * np.exp(-1j * w * n / 3)
    error = cp.max(cp.abs(E @ cp.Variable(n) - wanted))
    return Case(lambda h, E, d: jnp.max(jnp.abs(E @ h - d)), np.zeros(n), (E, wanted), error)


CASES = {
    "Quantile fit, 4,000 × 80": quantile_fit,
    "Lasso, 300 × 1,500": lasso,
    "Group lasso, 300 × 1,500": group_lasso,
    "Hinge loss, 1,500 × 400": hinge_loss,
    "ε-insensitive loss, 2,000 × 100": insensitive_loss,
    "Basis pursuit, 150 × 600": basis_pursuit,
    "Total variation, 3,000": total_variation,
    "Isotropic total variation, 64 × 64": isotropic_variation,
    "CVaR on a simplex, 2,000 × 100": cvar,
    "Max-cut bound, order 60": max_cut_bound,
    "Nuclear-norm completion, 25 × 25": completion,
    "Complex minimax filter, 50 taps": minimax_filter,
}
