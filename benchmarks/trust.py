"""Whether `success` can be trusted on raw data: seeded fits whose optima are known independently.

python -m benchmarks.trust [SEEDS]
"""

import collections
import itertools
import sys

import jax
import numpy as np

import nsbundle as nsb

from .common import header, row
from .trust_cases import DESIGNS, LOSSES, SIDES, case

ACCURACY = {np.float64: 1e-6, np.float32: 1e-3}
MODELS = {"pieces": nsb.ProximityControl(), "planes": nsb.ProximityControl(find_pieces=False)}


def outcome(problem, solver):
    """One of "right", "failed" and "false"; and the evaluations."""
    solution = nsb.minimize(problem.fn, problem.x0, problem.args, solver=solver, **problem.options)
    right = problem.error(solution.x) <= ACCURACY[problem.x0.dtype.type]
    if "constraints" in problem.options:
        excess = problem.options["constraints"](np.asarray(solution.x, float), *problem.args)
        right &= excess.max() <= ACCURACY[problem.x0.dtype.type] * np.abs(problem.args[1]).max()
    verdict = "failed" if not solution.success else "right" if right else "false"
    return verdict, int(solution.stats.evaluations)


def main(seeds):
    jax.config.update("jax_enable_x64", True)
    columns = "Runs", "False successes", "Honest failures", "Median evaluations"
    header("Fits on raw data", "Precision", "Model", *columns)
    for dtype in ACCURACY:
        runs = collections.defaultdict(list)
        for loss, side, seed in itertools.product(LOSSES, SIDES, seeds):
            if loss == "squares" and side != "free":
                continue
            problem = case(seed, loss, side, dtype, n=(4, 4, 4, 5, 8)[seed % 5])
            for model in MODELS:
                runs[model].append(result := outcome(problem, MODELS[model]))
                if result[0] == "false" or (result[0] == "failed" and dtype == np.float64):
                    what = f"{dtype.__name__} {model} {loss} {side} {DESIGNS[seed % len(DESIGNS)]}"
                    print(result[0], what, seed, f"{problem.condition:.0e}", file=sys.stderr)
        for model, results in runs.items():
            tally = collections.Counter(verdict for verdict, _ in results)
            failed = f"{tally['failed']} ({tally['failed'] / len(results):.1%})"
            median = np.median([evaluations for _, evaluations in results])
            row(dtype.__name__, model, len(results), tally["false"], failed, f"{median:g}")


if __name__ == "__main__":
    main(range(20000, 20000 + (int(sys.argv[1]) if sys.argv[1:] else 200)))
