"""`SumOfMax` on large problems, and on regression beside HiGHS.

python -m benchmarks.structured [haarala] [growth] [regression]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import nsbundle as nsb

from .common import error, header, in_own_process, peak_megabytes, row, timed

jax.config.update("jax_enable_x64", True)

COLUMNS = "Problem", "n", "Error", "Evaluations", "Warm, s", "ms a step", "Compiling, s", "Peak MB"


def measure(name, n):
    problem = nsb.problems.haarala(n)[name]
    objective = nsb.SumOfMax(problem.pieces)
    solution, compiling, warm = timed(lambda: nsb.minimize(objective, problem.x0))
    steps, mark = int(solution.stats.evaluations), "" if solution.success else " (no success)"
    times = f"{warm:.3g}", f"{1e3 * warm / steps:.3g}", f"{compiling:.1f}"
    return (
        name,
        n,
        f"{error(solution.value, problem.optimum):.0e}{mark}",
        steps,
        *times,
        round(peak_megabytes()),
    )


def table(title, cases):
    header(title, *COLUMNS)
    for case in cases:
        row(*in_own_process(measure, *case))


def residuals(x, A, b):
    return A @ x - b


def squares(x, A, b):
    return jnp.sum(residuals(x, A, b) ** 2) / 2


def regression(m=5000, n=100):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n))
    b = A @ rng.normal(size=n) + rng.standard_t(2, size=m)
    basis, weight = np.linalg.qr(A)[0], 30.0
    shrunk = np.sign(basis.T @ b) * np.maximum(np.abs(basis.T @ b) - weight, 0)
    lasso = weight * nsb.l1_norm() + squares

    def best_of_highs(**program):
        """HiGHS gets the dual, which is the smaller form, and the faster of its two methods."""
        times = []
        for method in ("highs-ds", "highs-ipm"):
            began = time.perf_counter()
            value = -linprog(method=method, **program).fun
            times.append(time.perf_counter() - began)
        return value, min(times)

    signed = np.r_[np.c_[A.T, -A.T], np.ones((1, 2 * m))]
    cases = {
        "L1": (
            nsb.l1_norm(residuals),
            A,
            best_of_highs(c=-b, A_eq=A.T, b_eq=np.zeros(n), bounds=(-1, 1)),
        ),
        "Minimax": (
            nsb.max_norm(residuals),
            A,
            best_of_highs(c=np.r_[-b, b], A_eq=signed, b_eq=np.r_[np.zeros(n), 1]),
        ),
        "Lasso, closed form": (lasso, basis, (float(lasso(shrunk, basis, b)), None)),
    }
    header(
        f"Regression, {m} × {n}", "Fit", "Error", "Warm, s", "Compiling, s", "HiGHS, s", "Speed-up"
    )
    for name, (objective, matrix, (optimum, theirs)) in cases.items():
        args = jnp.asarray(matrix), jnp.asarray(b)
        solution, compiling, warm = timed(
            lambda f=objective, args=args: nsb.minimize(f, np.zeros(n), args)
        )
        beside = ("", "") if theirs is None else (f"{theirs:.2f}", f"{theirs / warm:.1f}")
        row(
            name,
            f"{error(solution.value, optimum):.0e}",
            f"{warm:.2f}",
            f"{compiling:.1f}",
            *beside,
        )


PARTS = {
    "haarala": lambda: table(
        "Haarala", [(name, 1000) for name, p in nsb.problems.haarala(1000).items() if p.pieces]
    ),
    "growth": lambda: table(
        "Growth",
        [(name, n) for name in ("MAXQ", "ChainedCB3_I", "CrescentII") for n in (10_000, 100_000)],
    ),
    "regression": regression,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
