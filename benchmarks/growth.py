"""Time and memory at the usual size and at ten times that, in variables, rows and states.

python -m benchmarks.growth [WORK ...]
"""

import itertools
import sys

import control as ct
import jax
import numpy as np

import nsbundle as nsb
from nsbundle import control as nc

from .common import error, header, in_own_process, peak_megabytes, row, timed
from .diagrams import pid
from .plain_problems import quantile_fit, total_variation

jax.config.update("jax_enable_x64", True)
s = ct.tf("s")


def variables(n):
    problem = nsb.problems.haarala(n)["MAXQ"]
    solver = nsb.ProximityControl(find_pieces=False)
    solution, compiling, warm = timed(lambda: nsb.minimize(problem.fn, problem.x0, solver=solver))
    assert error(solution.value, problem.optimum) < 1e-6
    return (
        "MAXQ, by planes alone",
        f"{n} variables",
        int(solution.stats.evaluations),
        warm,
        compiling,
    )


def _solved(name, size, fn, x0, *args):
    solution, compiling, warm = timed(lambda: nsb.minimize(fn, x0, args))
    assert solution.success
    return name, size, int(solution.stats.evaluations), warm, compiling


def rows(m):
    case = quantile_fit(np.random.default_rng(0), m)
    return _solved("Quantile fit, 80 variables", f"{m:,} rows", case.fn, case.x0, *case.args)


def samples(n):
    case = total_variation(np.random.default_rng(0), n)
    return _solved("Total variation", f"{n:,} samples", case.fn, case.x0, *case.args)


def groups(n):
    rng = np.random.default_rng(0)
    group, year = np.arange(5 * n) % n, rng.uniform(2000, 2020, 5 * n)
    y = rng.normal(size=n)[group] + year / 4 + rng.laplace(size=5 * n)

    def loss(x):
        return abs(x[group] + x[-1] * year - y).sum()

    return _solved("Median fit on dummies and a raw year", f"{n:,} groups", loss, np.zeros(n + 1))


def random_system(states):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(states, states)) / states**0.5
    A -= (np.linalg.eigvals(A).real.max() + 0.1) * np.eye(states)
    return nc.StateSpace(
        A, rng.normal(size=(states, 4)), rng.normal(size=(4, states)), rng.normal(size=(4, 4))
    )


def norm(states):
    system = random_system(states)
    peak, compiling, warm = timed(lambda: nc.peak_gain(system))
    assert peak.success
    return "`hinf_norm`, 4 × 4", f"{states} states", 1, warm, compiling


def _tuned(name, size, *arguments, check=lambda design: True, **options):
    design, compiling, warm = timed(lambda: nc.tune(*arguments, **options))
    assert design.success and check(design)
    return name, size, sum(run.evaluations for run in design.runs), warm, compiling


def tuning(states):
    plant = nc.Plant(random_system(states), 2, 2)
    return _tuned("`tune(starts=3)`, 2 × 2 gain", f"{states} states", plant, nc.Gain(), starts=3)


def parameters(n):
    """Seven lags and two zeros, which with the gain are uncertain by 15%."""
    nominal = np.array([1, -0.3, 0.2, 4, 2, 1, 0.5, 0.25, 0.1, 0.05])

    def plant(factors):
        p = nominal * np.append(factors, np.ones(10 - n))
        above, below = (np.poly(-1 / times) * times.prod() for times in (p[1:3], p[3:]))
        return p[0] * above, below

    def build(**factors):
        G = ct.tf(*plant(list(factors.values())))
        return nc.Loop({"e": "r - y", "u": (nc.PID(), "e"), "y": (G, "u")})

    def is_worst(design):
        """By NumPy, at every corner and at 1,000 points inside."""
        jw = 1j * np.geomspace(1e-4, 1e3, 3000)
        K = pid(design.controller["u"], jw)
        inside = np.random.default_rng(0).uniform(0.85, 1.15, (1000, n))
        models = map(plant, [*itertools.product((0.85, 1.15), repeat=n), *inside])
        loops = (K * np.polyval(above, jw) / np.polyval(below, jw) for above, below in models)
        worst = max(np.abs((jw / 2 + 0.1) / jw / (1 + L)).max() for L in loops)
        return abs(worst / design.gamma - 1) < 1e-3

    family = nc.Uncertain(build, **{f"p{k}": (0.85, 1.15) for k in range(n)})
    goals = [nc.Hinf("r", "e", weight=(s / 2 + 0.1) / s), nc.Hinf("r", "u", bound=20)]
    return _tuned("`tune`, a worst-case PID", f"{n} uncertain", family, goals, check=is_worst)


USUAL = {
    variables: 50,
    rows: 4000,
    samples: 3000,
    groups: 1000,
    norm: 30,
    tuning: 10,
    parameters: 1,
}


def measure(work, size):
    *labels, count, warm, compiling = work(size)
    return (
        *labels,
        count,
        f"{warm:.3g}",
        f"{1e3 * warm / count:.3g}",
        f"{compiling:.1f}",
        round(peak_megabytes()),
    )


if __name__ == "__main__":
    header("Growth", "Work", "Size", "Evaluations", "Warm, s", "ms each", "Compiling, s", "Peak MB")
    for work, size in USUAL.items():
        for factor in (1, 10) if work.__name__ in sys.argv or not sys.argv[1:] else ():
            row(*in_own_process(measure, work, factor * size))
