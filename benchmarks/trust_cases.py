"""Seeded fits on badly conditioned data, with their optima by HiGHS or a closed form.

The optimum of a fit depends only on the span of its columns. So it is found in an orthonormal basis
of that span, which is computed in exact rational arithmetic from the data as the solver gets them.
"""

import dataclasses
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

DESIGNS = ("offset", "units", "rotated", "collinear", "powers", "dependent", "dummies")
LOSSES = ("quantile", "minimax", "squares")
SIDES = ("free", "bounds", "constraint")


def quantile(b, X, y, q, *_):
    r = y - X @ b
    return jnp.sum(jnp.maximum(q * r, (q - 1) * r))


def minimax(b, X, y, *_):
    return jnp.max(jnp.abs(y - X @ b))


def squares(b, X, y, *_):
    return jnp.sum((y - X @ b) ** 2)


def capped(b, X, y, q, cap):
    """The fit at the first rows may not exceed `cap`."""
    return X[: len(cap)] @ b - cap


def design(kind, rng, m, n, digits):
    """A matrix whose column-scaled condition number is about 10 ** digits, or that is singular."""
    X = np.c_[np.ones(m), rng.normal(size=(m, n - 1))]
    if kind == "offset":
        X[:, 1] = 10 ** rng.uniform(0, 2) * (X[:, 1] + 10**digits / 2)
    elif kind == "units":
        X *= 10 ** rng.uniform(-digits / 2 - 2, digits / 2 + 2, n)
    elif kind == "rotated":
        X = X * np.logspace(0, -digits, n) @ np.linalg.qr(rng.normal(size=(n, n)))[0]
    elif kind == "collinear":
        X[:, 2] = X[:, 1] + 2 * 10**-digits * X[:, 2]
    elif kind == "powers":
        t = rng.uniform(size=m) + 10 ** (digits / (n - 1)) / 6 - 1 / 6
        X = np.vander(10 ** rng.uniform(0, 3) * t, n, increasing=True)
    elif kind == "dependent":
        X[:, 1] = np.round(100 * X[:, 1] + 10 ** (digits / 2 + 2))
        X[:, 2] = np.round(100 * X[:, 2])
        X[:, -1] = X[:, 1] + X[:, 2]
    elif kind == "dummies":
        X[:, 1] = X[:, 1] > 0
        X[:, 2] = 1 - X[:, 1]
        X[:, -1] += 10**digits / 2
    return X


def orthonormal(X):
    """Q and C with X C = Q, by Gram and Schmidt's method without rounding."""
    exact = np.vectorize(lambda v: Fraction(float(v)), otypes=[object])
    columns, done = np.r_[exact(X), exact(np.eye(X.shape[1]))].T, []
    for column in columns:
        for other, square in done:
            column = column - other * (column[: len(X)] @ other[: len(X)] / square)
        if square := column[: len(X)] @ column[: len(X)]:
            done.append((column, square))
    both = np.array([column.astype(float) / float(square) ** 0.5 for column, square in done]).T
    return both[: len(X)], both[len(X) :]


def linear_program(loss, Q, y, q, rows, limits):
    """The least loss of y - Q z with rows @ z <= limits, and that z."""
    (m, n), sizes = Q.shape, np.linalg.norm(rows, axis=1)
    slack = np.eye(m) if loss == "quantile" else np.ones((m, 1))
    above, below = (q, 1 - q) if loss == "quantile" else (1, 1)
    matrix = np.block(
        [
            [-above * Q, -slack],
            [below * Q, -slack],
            [rows / sizes[:, None], np.zeros((len(rows), slack.shape[1]))],
        ]
    )
    cost = np.r_[np.zeros(n), np.ones(slack.shape[1])]
    sides = np.r_[-above * y, below * y, limits / sizes]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(cost, matrix, sides, bounds=(None, None), options=tight)
    return result.fun, result.x[:n]


@dataclasses.dataclass(frozen=True)
class Case:
    """The arguments of `minimize`, and the optimum."""

    fn: object
    x0: np.ndarray
    args: tuple
    options: dict
    optimum: float
    condition: float

    def error(self, x):
        """The relative error of f at x, evaluated in extended precision."""
        X, y, q = (np.asarray(arg, np.longdouble) for arg in self.args[:3])
        r = y - X @ np.asarray(x, np.longdouble)
        values = {quantile: np.maximum(q * r, (q - 1) * r).sum(), minimax: abs(r).max()}
        return float(values.get(self.fn, r @ r) / self.optimum - 1)


def case(seed, loss, side, dtype, m=60, n=4):
    """One problem. Float64 goes up to a condition number of 1e8, and float32 as far as it can."""
    rng = np.random.default_rng([seed, LOSSES.index(loss), SIDES.index(side), n])
    kind, digits = DESIGNS[seed % len(DESIGNS)], rng.uniform(0, 7.7)
    X = design(kind, rng, m, n, digits if dtype == np.float64 or seed % 3 == 0 else digits / 2)
    X = X.astype(dtype)
    Q, C = orthonormal(X)
    y = Q @ rng.normal(size=Q.shape[1]) * m**0.5 + rng.laplace(size=m) * 10 ** rng.uniform(
        -0.5, 0.5
    )
    y = (y * 10 ** rng.uniform(-3, 3)).astype(dtype)
    q, unit = dtype(rng.uniform(0.1, 0.9)), float(np.abs(y).mean())
    scaled = y.astype(float) / unit
    x0, cap, options = np.zeros(n, dtype), np.zeros(2, dtype), {}
    rows, limits = Q[:0], np.zeros(0)
    if side == "constraint":
        cap = (Q[:2] @ (Q.T @ scaled) * unit - unit * rng.uniform(-0.5, 1, 2)).astype(dtype)
        rows, limits, options = Q[:2], cap / unit, {"constraints": capped}
    elif side == "bounds":  # All are bounded, and one so that it matters, if b is unique.
        b = C @ linear_program(loss, Q, scaled, float(q), rows, limits)[1] * unit
        unique = Q.shape[1] == n
        limit = 1e3 * np.abs(b) if unique else np.full(n, 1e3 * np.abs(b).max())
        limit[seed % n] *= 5e-4 if unique else 1
        limit = limit.astype(dtype)
        if unique:
            rows, limits = np.r_[C, -C], np.r_[limit, limit] / unit
        options = {"bounds": (-limit, limit)}
    if loss == "squares":
        optimum = np.sum((scaled - Q @ (Q.T @ scaled)) ** 2) * unit**2
    else:
        optimum = linear_program(loss, Q, scaled, float(q), rows, limits)[0] * unit
    values = np.linalg.svd(X / np.linalg.norm(X.astype(float), axis=0), compute_uv=False)
    condition = values[0] / values[Q.shape[1] - 1]
    return Case(globals()[loss], x0, (X, y, q, cap), options, optimum, condition)
