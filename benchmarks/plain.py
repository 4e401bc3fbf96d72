"""Plain jax.numpy code with many kinks, on the defaults.

python -m benchmarks.plain [clarabel] [haarala] [large] [chain]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import hilbert

import nsbundle as nsb

from .common import error, header, in_own_process, peak_megabytes, row, timed

jax.config.update("jax_enable_x64", True)


def cells(solution, optimum, compiling, warm):
    distance = "" if optimum is None else f"{error(solution.value, optimum):.0e}"
    mark = "" if solution.success else " (no success)"
    return distance + mark, int(solution.stats.evaluations), f"{compiling:.1f}", f"{warm:.2g}"


COLUMNS = "Error", "Evaluations", "Compiling, s", "Warm, s"


def beside_clarabel():
    """Clarabel's time is its own report, without the time that CVXPY takes to pose the problem."""
    from .plain_problems import CASES, cp

    header("Beside CVXPY with Clarabel", "Problem", *COLUMNS, "Clarabel, s", "Speed-up")
    ratios = []
    for name, build in CASES.items():
        case = build(np.random.default_rng(0))
        program = cp.Problem(cp.Minimize(case.objective), list(case.constraints))
        optimum, theirs = program.solve("CLARABEL"), program.solver_stats.solve_time
        args = jax.tree.map(jnp.asarray, case.args)
        solution, compiling, warm = timed(
            lambda c=case, args=args: nsb.minimize(c.fn, c.x0, args, **c.options)
        )
        ratios.append(theirs / warm)
        row(name, *cells(solution, optimum, compiling, warm), f"{theirs:.2g}", f"{ratios[-1]:.2g}")
    print(f"\nGeometric mean of the speed-ups: {np.exp(np.mean(np.log(ratios))):.2g}")


def measure(name, n):
    problem = nsb.problems.haarala(n)[name]
    solution, compiling, warm = timed(lambda: nsb.minimize(problem.fn, problem.x0))
    return cells(solution, problem.optimum, compiling, warm)


def haarala():
    header("Haarala, n = 1000", "Problem", *COLUMNS)
    for name in nsb.problems.haarala(2):
        row(name, *measure(name, 1000))
    H = hilbert(1000)
    solution, compiling, warm = timed(
        lambda: nsb.minimize(lambda x: jnp.max(jnp.abs(H @ x)), np.ones(1000))
    )
    row("MXHILB, as `max(abs(H @ x))`", *cells(solution, 0, compiling, warm))


def with_memory(name):
    return *measure(name, 100_000), round(peak_megabytes())


def large():
    header("Haarala, n = 100,000", "Problem", *COLUMNS, "Peak MB")
    for name in nsb.problems.haarala(2):
        if name != "MXHILB":
            row(name, *in_own_process(with_memory, name))


def chain(n=1000):
    """Moré, Garbow and Hillstrom's discrete boundary value problem, with residuals over h²."""
    h = 1 / (n + 1)
    t = h * np.arange(1, n + 1)

    def fn(x):
        return jnp.max(abs(-jnp.diff(jnp.pad(x, 1), 2) / h**2 + (x + t + 1) ** 3 / 2))

    solution, compiling, warm = timed(lambda: nsb.minimize(fn, t * (t - 1)))
    header("Largest residual of a boundary value problem", "n", *COLUMNS)
    row(n, *cells(solution, 0, compiling, warm))


PARTS = {"clarabel": beside_clarabel, "haarala": haarala, "large": large, "chain": chain}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
