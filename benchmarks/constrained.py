"""Many constraints, and kinked or semidefinite ones, from plain code on the defaults.

python -m benchmarks.constrained [convex] [large] [trajectory] [standard]
"""

import sys
import time

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize, stats

import nsbundle as nsb

from . import constrained_problems as problems
from .common import error, header, in_own_process, peak_megabytes, row, timed
from .hock_schittkowski import PROBLEMS

jax.config.update("jax_enable_x64", True)

COLUMNS = "Problem", "Variables", "Constraints", "Evaluations", "Compiling, s", "Warm, s", "Peak MB"


def ours(build, *size):
    """The value, the warm seconds, and the cells of `COLUMNS`."""
    case = build(*size)
    sol, compiling, warm = timed(lambda: nsb.minimize(case.fn, case.x0, **case.options))
    counts = ravel_pytree(case.x0)[0].size, sol.multipliers.constraints.size
    counts = counts[0], counts[1] + sol.multipliers.equalities.size
    evaluations = f"{sol.stats.evaluations}{'' if sol.success else ' (no success)'}"
    cells = build.__name__, *counts, evaluations, f"{compiling:.1f}", f"{warm:.2g}"
    return float(sol.value), warm, (*cells, round(peak_megabytes()))


def clarabel(case):
    """The optimum, to tight tolerances. On its defaults, its own seconds and those with CVXPY's."""
    import cvxpy as cp

    def on_defaults():
        program, began = case.peer(cp), time.perf_counter()
        program.solve("CLARABEL")
        return program.solver_stats.solve_time, time.perf_counter() - began

    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    return case.peer(cp).solve("CLARABEL", **tight), *np.min([on_defaults() for _ in range(3)], 0)


def beside_clarabel(title, builds):
    header(title, *COLUMNS, "Error", "Clarabel, s", "With CVXPY, s")
    speeds = []
    for build, *size in builds:
        value, warm, cells = in_own_process(ours, build, *size)
        optimum, *seconds = clarabel(build(*size))
        speeds.append(np.divide(seconds, warm))
        row(*cells, f"{error(value, optimum):.0e}", *(f"{s:.2g}" for s in seconds))
    alone, whole = stats.gmean(speeds)
    print(f"\nSpeed in the geometric mean: {alone:.2g} of Clarabel's, {whole:.2g} of CVXPY's.")


def convex():
    beside_clarabel("Beside Clarabel", [(build,) for build in problems.CONVEX])


def large():
    builds = [(problems.monotone_fit, 100_000), (problems.landing, 3000)]
    beside_clarabel("At many times the size", builds)


def trajectory():
    import casadi as ca

    header("Beside IPOPT", *COLUMNS, "Value", "IPOPT's", "Iterations", "Setting up, s", "Warm, s")
    for steps in (100, 200):
        value, _, cells = in_own_process(ours, problems.obstacles, steps)
        began, (program, arguments) = time.perf_counter(), problems.obstacles(steps).peer(ca)
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        solver = ca.nlpsol("peer", "ipopt", program, quiet)
        setting_up = time.perf_counter() - began
        result, _, warm = timed(lambda solver=solver, arguments=arguments: solver(**arguments))
        steps = f"{solver.stats()['iter_count']}{'' if solver.stats()['success'] else ' (failed)'}"
        theirs = f"{float(result['f']):.7g}", steps, f"{setting_up:.2g}", f"{warm:.2g}"
        row(*cells, f"{value:.7g}", *theirs)


def slsqp(problem, start):
    """With exact derivatives, and a tolerance near ours."""
    options, sides = problem.options, {"constraints": ("ineq", -1), "equalities": ("eq", 1)}
    constraints = []
    for name, (kind, sign) in sides.items():
        if options[name]:
            fn = jax.jit(lambda x, own=options[name], sign=sign: sign * own(x))
            constraints.append({"type": kind, "fun": fn, "jac": jax.jit(jax.jacobian(fn))})
    both = jax.jit(jax.value_and_grad(problem.fn))
    result = optimize.minimize(
        lambda x: tuple(map(np.array, both(x))),
        start,
        method="SLSQP",
        jac=True,
        bounds=options["bounds"] and optimize.Bounds(*options["bounds"]),
        constraints=constraints,
        options={"ftol": 1e-10, "maxiter": 500},
    )
    return result.x, result.success, result.nfev


def nsbundle(problem, start):
    sol = nsb.minimize(problem.fn, start, **problem.options)
    return np.array(sol.x), bool(sol.success), int(sol.stats.evaluations)


def violation(problem, x):
    below, level = (problem.options[name] for name in ("constraints", "equalities"))
    return max([0, *(below(x) if below else ()), *(abs(level(x)) if level else ())])


def outcome(problem, x, success):
    """A success is false if it is infeasible, or SLSQP finds a lower point close to it."""
    if not success:
        return "failed"
    if violation(problem, x) > 1e-6:
        return "false"
    if abs(error(problem.fn(x), problem.optimum)) <= 1e-6:
        return "solved"
    lower, upper = problem.bounds or (-np.inf, np.inf)
    radius, rng = 1e-2 * (1 + abs(x)), np.random.default_rng(0)
    near = np.maximum(lower, x - radius), np.minimum(upper, x + radius)
    other = slsqp(problem._replace(bounds=near), rng.uniform(*near))[0]
    better = violation(problem, other) < 1e-8 and error(problem.fn(other), problem.fn(x)) < -1e-6
    return "false" if better else "local"


def standard():
    kinds = "solved", "local", "failed", "false"
    titles = "Solved", "At another local minimiser", "Failed", "False successes"
    header(f"{len(PROBLEMS)} of Hock and Schittkowski's", "Solver", *titles, "Median evaluations")
    for solver in (nsbundle, slsqp):
        numbers, counts = {kind: [] for kind in kinds}, []
        for number, problem in PROBLEMS.items():
            x, success, evaluations = solver(problem, np.array(problem.start, float))
            numbers[outcome(problem, x, success)].append(str(number))
            counts.append(evaluations)
        others = (", ".join(numbers[kind]) or "none" for kind in kinds[1:])
        row(solver.__name__, len(numbers["solved"]), *others, np.median(counts))


PARTS = {"convex": convex, "large": large, "trajectory": trajectory, "standard": standard}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
