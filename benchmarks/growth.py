"""Time and memory at the usual size and at ten times that, in variables and in states.

python -m benchmarks.growth
"""

import jax
import numpy as np

import nsbundle as nsb
from nsbundle import control as nc

from .common import error, header, in_own_process, peak_megabytes, row, timed

jax.config.update("jax_enable_x64", True)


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


def tuning(states):
    plant = nc.Plant(random_system(states), 2, 2)
    design, compiling, warm = timed(lambda: nc.tune(plant, nc.Gain(), starts=3))
    assert design.success
    return (
        "`tune(starts=3)`, 2 × 2 gain",
        f"{states} states",
        sum(r.evaluations for r in design.runs),
        warm,
        compiling,
    )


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
    for work, size in [(variables, 50), (norm, 30), (tuning, 10)]:
        for factor in (1, 10):
            row(*in_own_process(measure, work, factor * size))
