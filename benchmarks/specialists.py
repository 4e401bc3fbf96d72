"""Beside the solvers that are made for one kind of problem, and that a user would try first.

python -m benchmarks.specialists
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog
from sklearn.linear_model import Lasso, QuantileRegressor

import nsbundle as nsb

from . import plain_problems as problems
from .common import error, header, row, timed

jax.config.update("jax_enable_x64", True)


def coordinate_descent(A, b):
    model = Lasso(0.1 / len(b), fit_intercept=False, tol=1e-8, max_iter=100_000)
    return model.fit(A, b).coef_


def quantile_regressor(A, b):
    return QuantileRegressor(quantile=0.8, alpha=0, fit_intercept=False).fit(A, b).coef_


def quantile_dual(A, b):
    """The dual program has a row for each variable, and is much the faster form."""
    return -linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-0.2, 0.8)).eqlin.marginals


def basis_pursuit(A, b):
    parts = linprog(np.ones(2 * A.shape[1]), A_eq=np.c_[A, -A], b_eq=b).x
    return np.subtract(*np.split(parts, 2))


def cvar(returns):
    (m, n), tail = returns.shape, len(returns) // 20
    dual = linprog(
        np.r_[np.zeros(m), -1],
        np.c_[returns.T, np.ones(n)],
        np.zeros(n),
        [np.r_[np.ones(m), 0]],
        [1],
        bounds=[(0, 1 / tail)] * m + [(None, None)],
    )
    return -dual.ineqlin.marginals


PEERS = {
    "Lasso, 300 × 1,500": {"scikit-learn's `Lasso`": coordinate_descent},
    "Quantile fit, 4,000 × 80": {
        "scikit-learn's `QuantileRegressor`": quantile_regressor,
        "HiGHS, on the dual": quantile_dual,
    },
    "Basis pursuit, 150 × 600": {"HiGHS": basis_pursuit},
    "CVaR on a simplex, 2,000 × 100": {"HiGHS, on the dual": cvar},
}

if __name__ == "__main__":
    columns = "Error", "Compiling, s", "Warm, s", "Peer, s", "Speed-up"
    header("Beside specialists", "Problem", "Peer", *columns)
    for name, peers in PEERS.items():
        case = problems.CASES[name](np.random.default_rng(0))
        args = jax.tree.map(jnp.asarray, case.args)
        solution, compiling, warm = timed(
            lambda c=case, args=args: nsb.minimize(c.fn, c.x0, args, **c.options)
        )
        assert solution.success
        for peer, solve in peers.items():
            x, _, theirs = timed(lambda solve=solve, case=case: solve(*case.args))
            distance = f"{error(solution.value, float(case.fn(x, *args))):.0e}"
            times = f"{compiling:.1f}", f"{warm:.2g}", f"{theirs:.2g}", f"{theirs / warm:.2g}"
            row(name, peer, distance, *times)
