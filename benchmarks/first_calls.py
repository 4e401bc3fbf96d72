"""What a notebook pays: first calls, each group in a fresh process, with no persistent cache.

python -m benchmarks.first_calls [cold] [derivative] [warm] [memory]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import nsbundle as nsb
from nsbundle import control as nc

from .common import header, in_own_process, peak_megabytes, row, timed


def problems(group):
    if group == "Haarala, n = 50":
        return list(nsb.problems.haarala(50).values())
    return list(nsb.problems.luksan_vlcek().values())[:10]


def seconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def ten_problems(group, ours):
    jax.config.update("jax_enable_x64", True)

    def solve(problem):
        if ours:
            return nsb.minimize(problem.fn, problem.x0).value
        solver, fn = optimistix.BFGS(1e-8, 1e-8), lambda x, _: problem.fn(x)
        return optimistix.minimise(fn, solver, jnp.asarray(problem.x0), throw=False).value

    return [seconds(lambda problem=problem: solve(problem)) for problem in problems(group)]


def warm(under_jit):
    jax.config.update("jax_enable_x64", True)
    total = 0
    for problem in problems("Haarala, n = 50"):

        def solve(x0, fn=problem.fn):
            return nsb.minimize(fn, x0).value

        solve = jax.jit(solve) if under_jit else solve
        total += timed(lambda solve=solve, x0=problem.x0: solve(x0))[2]
    return total


def first_jit(with_grad, find_pieces):
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    A, b, solver = (
        rng.normal(size=(60, 5)),
        rng.normal(size=60),
        nsb.ProximityControl(find_pieces=find_pieces),
    )

    def loss(weight):
        fit = nsb.minimize(
            lambda x: jnp.abs(A @ x - b).sum() + weight * x @ x, np.zeros(5), solver=solver
        )
        return fit.x[0]

    return seconds(lambda: jax.jit(jax.grad(loss) if with_grad else loss)(1.0))


def many_problems(count=1000):
    """The peak after each quarter. Each has its own code, and a megabyte of data."""
    peaks = []
    for index in range(count):
        data = np.full(2**18, index / count, np.float32)
        nsb.minimize(
            lambda x, k=index, data=data: jnp.abs(x - jnp.mean(data[k:])).sum(), np.ones(2)
        )
        peaks += [round(peak_megabytes())] * ((index + 1) % (count // 4) == 0)
    return peaks


def many_plants(count=1000):
    """Likewise for `tune`, on plants of four sizes."""
    rng, peaks = np.random.default_rng(0), []
    for index in range(count):
        n = 1 + index % 4
        system = nc.StateSpace(
            -np.diag(rng.uniform(1, 2, n)), rng.normal(size=(n, 2)), rng.normal(size=(2, n))
        )
        nc.tune(nc.Plant(system, 1, 1), nc.Gain(), starts=1)
        peaks += [round(peak_megabytes())] * ((index + 1) % (count // 4) == 0)
    return peaks


def cold():
    header(
        "Ten problems",
        "Problems",
        "First, s",
        "Median of the rest, s",
        "In all, s",
        "optimistix, s",
        "Ratio",
    )
    for group in ("The first ten of Lukšan and Vlček", "Haarala, n = 50"):
        ours, theirs = (in_own_process(ten_problems, group, side) for side in (True, False))
        times = ours[0], np.median(ours[1:]), sum(ours), sum(theirs), sum(ours) / sum(theirs)
        row(group, *(f"{t:.2f}" for t in times))


def derivative():
    header("The first call under jit", "Model", "Solve, s", "With grad, s", "Ratio")
    for model, find_pieces in (("Pieces", True), ("Planes", False)):
        plain, both = (in_own_process(first_jit, grad, find_pieces) for grad in (False, True))
        row(model, f"{plain:.1f}", f"{both:.1f}", f"{both / plain:.2f}")


def repeated():
    header("Haarala, n = 50, warm", "Call", "In all, s")
    for name, under_jit in (("`minimize`", False), ("The same under `jit`", True)):
        row(name, f"{in_own_process(warm, under_jit):.3f}")


def memory():
    print("\nPeak MB after each 250 of 1,000 problems:", *in_own_process(many_problems))
    print("The same for `tune`:", *in_own_process(many_plants))


PARTS = {"cold": cold, "derivative": derivative, "warm": repeated, "memory": memory}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
