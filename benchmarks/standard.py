"""The standard problems as plain functions, on the defaults.

python -m benchmarks.standard [haarala] [luksan] [perturbed] [variants]
"""

import collections
import functools
import sys

import jax
import numpy as np

import nsbundle as nsb

from .common import criticality, error, header, row

jax.config.update("jax_enable_x64", True)


@functools.cache
def small_problems():
    haarala = {f"Haarala {name}": problem for name, problem in nsb.problems.haarala(50).items()}
    return nsb.problems.luksan_vlcek() | haarala


@functools.cache
def family(problems):
    """Problems of one size as one function, so that they compile once. It hides their kinks."""
    return lambda x, index, rotation: jax.lax.switch(index, [p.fn for p in problems], rotation @ x)


@functools.cache
def rotated(problem):
    return lambda x, rotation: problem.fn(rotation @ x)


def solve(problem, among, start=None, rotation=None, solver=None):
    start = problem.x0 if start is None else start
    rotation = np.eye(len(start)) if rotation is None else rotation
    if solver is None or solver.find_pieces:
        return nsb.minimize(rotated(problem), rotation.T @ start, (rotation,), solver=solver)
    peers = tuple(other for other in among.values() if len(other.x0) == len(problem.x0))
    args = (np.int32(peers.index(problem)), rotation)
    return nsb.minimize(family(peers), rotation.T @ start, args, solver=solver)


def table(title, problems):
    header(title, "Problem", "Error", "Evaluations", "Status")
    errors, counts = [], []
    for name, problem in problems.items():
        solution = solve(problem, problems)
        errors.append(error(solution.value, problem.optimum))
        counts.append(int(solution.stats.evaluations))
        row(name, f"{errors[-1]:.0e}", counts[-1], nsb.Status(int(solution.status)).name)
    solved = {level: np.sum(np.array(errors) <= level) for level in (1e-6, 1e-4)}
    print(f"\n{solved[1e-6]} to 1e-6, {solved[1e-4]} to 1e-4, median count {np.median(counts):g}")


def perturbed(repeats=10):
    """Half of the runs are also rotated. A success above the optimum is checked by SciPy."""
    rng, tally, worst = np.random.default_rng(0), collections.Counter(), 0
    for name, problem in small_problems().items():
        n = len(problem.x0)
        for repeat in range(repeats):
            rotation = np.linalg.qr(rng.normal(size=(n, n)))[0] if repeat % 2 else np.eye(n)
            start = problem.x0 + 0.3 * (1 + np.abs(problem.x0)) * rng.normal(size=n)
            solution = solve(problem, small_problems(), start, rotation)
            outcome = nsb.Status(int(solution.status)).name
            if solution.success and error(solution.value, problem.optimum) > 1e-6:
                distance = criticality(problem, rotation @ np.asarray(solution.x))
                worst = max(worst, distance)
                outcome = (
                    f"{'another critical point' if distance < 1e-3 else 'FALSE SUCCESS'} of {name}"
                )
            tally[outcome if solution.success else f"{outcome} on {name}"] += 1
    header("Perturbed starts and rotated variables", "Outcome", "Runs")
    for outcome, runs in tally.most_common():
        row(outcome, runs)
    print(f"\nLargest relative distance from 0 to the subdifferential: {worst:.0e}")


def variants():
    planes = functools.partial(nsb.ProximityControl, find_pieces=False)
    solvers = {
        "Default": nsb.ProximityControl(),
        "`find_pieces=False`": planes(),
        "The same with `NoCurvature()`": planes(curvature=nsb.NoCurvature()),
        "The same with `QuasiNewton(delay=0)`": planes(curvature=nsb.QuasiNewton(delay=0)),
        "`plain=True`": nsb.ProximityControl(plain=True),
    }
    header("Variants, on both sets", "Variant", "Solved of 35", "Median evaluations", "In all")
    for name, solver in solvers.items():
        runs = [(solve(p, small_problems(), solver=solver), p) for p in small_problems().values()]
        counts = [int(solution.stats.evaluations) for solution, _ in runs]
        solved = sum(error(solution.value, p.optimum) <= 1e-6 for solution, p in runs)
        row(name, solved, f"{np.median(counts):g}", sum(counts))


PARTS = {
    "haarala": lambda: table("Haarala, n = 50", nsb.problems.haarala(50)),
    "luksan": lambda: table("Lukšan and Vlček", nsb.problems.luksan_vlcek()),
    "perturbed": perturbed,
    "variants": variants,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
