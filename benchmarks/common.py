"""Timing, errors and tables, for all benchmarks."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import nnls


def error(value, optimum):
    return (float(value) - optimum) / (1 + abs(optimum))


def criticality(problem, x):
    """The distance from 0 to the subdifferential at x, relative to the steepest active piece.

    Pieces within 1e-6 of the largest count as active. The problem must have `pieces`.
    """
    slopes, terms = [], []
    blocks = zip(
        jax.tree.leaves(problem.pieces(x)),
        jax.tree.leaves(jax.jacobian(problem.pieces)(x)),
        strict=True,
    )
    for values, jacobian in blocks:
        for row, gradients in zip(np.asarray(values), np.asarray(jacobian), strict=True):
            active = row > row.max() - 1e-6
            slopes.append(gradients[active])
            terms.append(np.full(active.sum(), len(terms)))
    slopes, terms = np.concatenate(slopes), np.concatenate(terms)
    slopes = slopes / np.linalg.norm(slopes, axis=1).max()
    sums = 1e4 * (terms == np.unique(terms)[:, None])  # Each term's multipliers sum to 1.
    return nnls(np.r_[slopes.T, sums], np.r_[np.zeros(len(x)), np.full(len(sums), 1e4)])[1]


def timed(call, budget=1.0):
    """The result, the seconds that compiling added to the first call, and the warm seconds.

    The warm time is the least of as many calls as fit in `budget` seconds, and at least one.
    """
    times = []
    while len(times) < 2 or (sum(times[1:]) < budget and len(times) < 8):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return result, max(times[0] - min(times[1:]), 0), min(times[1:])


def peak_megabytes():
    """The most memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():  # Linux counts the parent's in ru_maxrss.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def in_own_process(fn, *args):
    """`fn(*args)`, where it has its own peak of memory and nothing is compiled yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))
