"""The ten Haarala problems at n = 50 beside other solvers, with a performance profile.

python -m benchmarks.peers [--pygranso PYTHON] [--picture FILE] [--rounds 3]
"""

import argparse
import copy
import json
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import nsbundle as nsb

from .common import error, header, row
from .peer_solvers import SOLVERS

PROBLEMS = nsb.problems.haarala(50)
SOLVED, WRONG = 1e-6, 1e-4


def run(command, text=None):
    output = subprocess.run(
        command, input=text, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    result = json.loads(output.splitlines()[-1])
    for name, entry in result["runs"].items():
        entry["error"] = error(entry["value"], PROBLEMS[name].optimum)
    return result


def run_pygranso(python):
    starts = json.dumps({name: problem.x0.tolist() for name, problem in PROBLEMS.items()})
    result = run([python, str(Path(__file__).with_name("peer_pygranso.py"))], starts)
    for name, problem in PROBLEMS.items():
        np.testing.assert_allclose(
            result["runs"][name]["at_start"], problem.fn(problem.x0), rtol=1e-12
        )
    return result


def one_round(pygranso):
    results = {
        name: run([sys.executable, "-m", "benchmarks.peer_solvers", name]) for name in SOLVERS
    }
    return results | ({"PyGRANSO": run_pygranso(pygranso)} if pygranso else {})


def fastest(results):
    """One solver's least times. A shared machine's speed drifts by half within minutes."""
    best, *others = copy.deepcopy(results)
    for other in others:
        for name, entry in best["runs"].items():
            for key in ("warm", "compiling"):
                entry[key] = min(entry[key], other["runs"][name][key])
    return best


def column(result, key):
    return np.array([entry[key] for entry in result["runs"].values()])


def draw_profile(results, path):
    """Dolan and Moré's profile: the share of problems solved within a factor of the best."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    for axes, key, label in zip(
        panels, ("evaluations", "warm"), ("evaluations", "warm time"), strict=True
    ):
        costs = np.array(
            [
                np.where(column(r, "error") <= SOLVED, column(r, key), np.inf)
                for r in results.values()
            ]
        )
        factors = costs / costs.min(axis=0)
        grid = np.geomspace(1, 2 * factors[np.isfinite(factors)].max(), 400)
        for name, own in zip(results, factors, strict=True):
            width = 3 if name == "nsbundle" else 1.3
            axes.step(
                grid, np.mean(own[:, None] <= grid, axis=0), where="post", label=name, lw=width
            )
        axes.set(xscale="log", xlabel=f"Factor over the least {label}", ylim=(-0.02, 1.02))
    panels[0].set_ylabel("Share solved to 1e-6")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pygranso", help="the Python of an environment that has PyGRANSO")
    parser.add_argument("--picture", help="where to save the performance profile")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    rounds = [one_round(options.pygranso) for _ in range(options.rounds)]
    results = {name: fastest([each[name] for each in rounds]) for name in rounds[0]}

    columns = "Solved", "False successes", "Median evaluations", "Cold, s", "Warm, s", "Peak MB"
    header("Haarala, n = 50", "Solver", *columns)
    for name, result in results.items():
        errors, warm = column(result, "error"), column(result, "warm").sum()
        row(
            name,
            np.sum(errors <= SOLVED),
            np.sum(column(result, "success") & ~(errors <= WRONG)),
            f"{np.median(column(result, 'evaluations')):g}",
            f"{warm + column(result, 'compiling').sum():.3g}",
            f"{warm:.2g}",
            round(result["megabytes"]),
        )
    if options.picture:
        draw_profile(results, options.picture)


if __name__ == "__main__":
    main()
