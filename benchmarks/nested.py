"""Nested kinks and loops from plain code, on the defaults, beside other solvers.

python -m benchmarks.nested [sizes] [recursions] [peers]

`peers` needs an environment that has PyGRANSO and unopy too.
"""

import contextlib
import io
import multiprocessing
import sys
import time

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import nsbundle as nsb

from . import nested_problems as problems
from .common import error, header, in_own_process, peak_megabytes, row

jax.config.update("jax_enable_x64", True)

LIMIT = 15
"""The seconds that a peer is given."""


TIGHT = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
"""On its defaults, Clarabel is off by 2e-6 on the larger groups."""


def ours(build, scale):
    """The value, the evaluations, the cold and the warm seconds, and the peak of memory.

    A run of a minute is not repeated, since compiling is little of it.
    """
    case, times = build(scale), []
    while len(times) < 2 and sum(times) < 60:
        began = time.perf_counter()
        sol = jax.block_until_ready(nsb.minimize(case.fn, case.x0, bounds=case.bounds))
        times.append(time.perf_counter() - began)
    evaluations = f"{sol.stats.evaluations}{'' if sol.success else ' (no success)'}"
    size = len(ravel_pytree(case.x0)[0])
    return float(sol.value), size, evaluations, times[0], times[-1], round(peak_megabytes())


def clarabel(case):
    """The optimum, and the seconds with CVXPY's own."""
    import cvxpy as cp

    program, began = case.convex(cp), time.perf_counter()
    return program.solve("CLARABEL", **TIGHT), time.perf_counter() - began


def table(title, builds):
    columns = "Variables", "Value", "Error", "Evaluations", "Cold, s", "Warm, s", "Peak MB"
    header(title, "Problem", *columns, "Clarabel, s")
    for build, scale in builds:
        value, size, evaluations, cold, warm, memory = in_own_process(ours, build, scale)
        distance = theirs = ""
        if (case := build(scale)).convex:
            optimum, seconds = clarabel(case)
            distance, theirs = f"{error(value, optimum):.0e}", f"{seconds:.2g}"
        cells = f"{value:.7g}", distance, evaluations, f"{cold:.0f}", f"{warm:.2g}", memory
        row(build.__name__, size, *cells, theirs)


def sizes():
    builds = [(build, scale) for scale in (1, 2.5) for build in problems.SIX]
    table("Nested kinks", builds + [(build, 1) for build in problems.FURTHER])


def recursions():
    table("Recursions of 10,000 steps", [(build, 50) for build in problems.RECURSIONS])


def pygranso(case):
    """It gets the compiled value and gradient, which is faster than torch would be."""
    import numpy.core.numeric
    import torch

    np.Inf = numpy.core.numeric.Inf = np.inf  # PyGRANSO 1.2 was written for NumPy 1.
    from pygranso.pygranso import pygranso
    from pygranso.pygransoStruct import pygransoStruct

    start, unravel = ravel_pytree(case.x0)
    both = jax.jit(jax.value_and_grad(nsb.pin_kinks(lambda x: case.fn(unravel(x)))))

    def oracle(variables):
        value, slope = both(variables.x.detach().numpy().ravel())
        return [float(value), torch.tensor(np.array(slope)).reshape(-1, 1), None, None, None, None]

    options = pygransoStruct()
    options.torch_device, options.print_level, options.globalAD = torch.device("cpu"), 0, False
    options.quadprog_info_msg, options.opt_tol, options.maxit = False, 1e-8, 100_000
    options.x0, options.maxclocktime = torch.tensor(np.array(start)).reshape(-1, 1), LIMIT
    began = time.perf_counter()
    result = pygranso(var_spec={"x": [len(start), 1]}, combined_fn=oracle, user_opts=options)
    mark = "" if result.termination_code == 0 else " (no success)"
    return f"{result.best.f:.7g}{mark}", result.fn_evals, f"{time.perf_counter() - began:.2g}"


def by_nlp(build):
    import cvxpy as cp

    case = build()
    program, began = (case.smooth or case.convex)(cp), time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        program.solve(nlp=True, solver="UNO", preset="ipopt", logger="SILENT")
    mark = "" if program.status == "optimal" else f" ({program.status})"
    return f"{program.value:.7g}{mark}", f"{time.perf_counter() - began:.2g}"


def nlp(build):
    """By CVXPY's `nlp=True`, whose rules admit no kink under a map that may fall."""
    if not (build().smooth or build().convex):
        return "cannot state it", ""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(by_nlp, (build,)).get(LIMIT + 5)
        except multiprocessing.TimeoutError:
            return "no answer", f"> {LIMIT}"
        except Exception as refusal:
            return type(refusal).__name__, ""


def peers():
    columns = "PyGRANSO's value", "Evaluations", "s", "CVXPY's value, with nlp=True", "s"
    header("Other solvers, which compile next to nothing", "Problem", *columns)
    for build in problems.SIX + problems.FURTHER:
        row(build.__name__, *pygranso(build()), *nlp(build))


PARTS = {"sizes": sizes, "recursions": recursions, "peers": peers}

if __name__ == "__main__":
    for part in sys.argv[1:] or ["sizes", "recursions"]:
        PARTS[part]()
