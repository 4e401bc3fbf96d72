"""Accuracy and speed of the H-infinity norm.

python -m benchmarks.norms DATA_FOLDER [--parts slicot random loops speed] [--count 200]
"""

import argparse
import csv
import time
from pathlib import Path

import jax
import numpy as np

from benchmarks import reference
from benchmarks.common import timed
from nsbundle import control as nc

SHAPES = ((4, 1, 1), (7, 2, 3), (12, 4, 3))  # states, outputs, inputs
# The tuned loops are padded to these, since their own sizes take minutes to compile.
LOOP_SHAPES = ((12, 12, 2), (6, 7, 6), (12, 12, 12), (30, 28, 30), (60, 42, 2))
ARBITRATE_ABOVE = 1e-8
MAX_TIMED_STATES = 348


def judge(matrices, dt, shape=None):
    """Our relative error, whether we certified, and whether a certified bound is wrong."""
    given = reference.padded(shape, *matrices, dt) if shape else matrices
    ours = jax.device_get(nc.peak_gain(nc.StateSpace(*given, dt)))
    truth, frequency = reference.reference_peak(*matrices, dt)
    if not abs(ours.value / truth - 1) < ARBITRATE_ABOVE or not ours.lower <= truth <= ours.upper:
        truth = max(reference.exact_gain(*matrices, dt, w) for w in (frequency, ours.frequency))
    wrong = ours.success and not ours.lower <= truth <= ours.upper
    return abs(ours.value / truth - 1), bool(ours.success), bool(wrong)


def report(name, verdicts):
    errors, certified, wrong = np.array(list(verdicts.values())).T
    print(
        f"{name:15} {len(errors):5} systems, worst error {errors.max():.1e}, "
        f"{int(certified.sum())} certified, {int(wrong.sum())} with wrong bounds"
    )
    for case, (error, certified, wrong) in verdicts.items():
        if wrong or not certified or not error < 1e-6:
            print(f"    {case}: error {error:.1e}, {certified=}, {wrong=}")


def slicot(data, _):
    ratios = []
    for row in csv.DictReader((data / "slicot_norms.csv").read_text().splitlines()):
        stored = np.load(data / "slicot" / f"{row['system']}.npz")
        matrices = [stored[name] for name in "ABCD"]
        system = nc.StateSpace(*matrices)
        began = time.perf_counter()
        ours = jax.device_get(nc.peak_gain(system))
        first = time.perf_counter() - began
        line = (
            f"{row['system']:10} {row['states']:>5} states, certified={ours.success}, "
            f"error {abs(ours.value / float(row['hinf']) - 1):.1e}, first call {first:.1f} s"
        )
        if int(row["states"]) <= MAX_TIMED_STATES:
            warm = timed(lambda system=system: nc.hinf_norm(system))[2]
            theirs = timed(lambda matrices=matrices: reference.slicot_norm(*matrices))[2]
            ratios.append(theirs / warm)
            line += f", warm {1e3 * warm:.1f} ms, ab13dd {1e3 * theirs:.1f} ms"
        print(line)
    print(f"Speed relative to ab13dd, geometric mean: {np.exp(np.log(ratios).mean()):.2f}")


def random(_, count):
    for kind in reference.KINDS:
        verdicts = {}
        for shape in SHAPES:
            for seed in range(count):
                *matrices, dt = reference.random_system(kind, seed, *shape)
                verdicts[shape, seed] = judge(matrices, dt)
        report(kind, verdicts)


def loops(data, _):
    verdicts = {}
    for name, matrices in reference.tuned_loops(data):
        size = (len(matrices[0]), *matrices[3].shape)
        shape = next(s for s in LOOP_SHAPES if np.all(np.less_equal(size, s)))
        verdicts[name] = judge(matrices, 0, shape)
    report("tuned loops", verdicts)


def speed(*_):
    for shape in ((10, 1, 1), (10, 2, 2), (10, 4, 4)):
        systems = [reference.random_system("plain", seed, *shape)[:4] for seed in range(1000)]
        stacked = [np.stack(matrices) for matrices in zip(*systems, strict=True)]
        batched = jax.jit(jax.vmap(lambda *M: nc.hinf_norm(nc.StateSpace(*M))))
        began = time.perf_counter()
        compiled = batched.lower(*stacked).compile()
        compiling = time.perf_counter() - began
        ours = timed(lambda f=compiled, stacked=stacked: f(*stacked))[2]
        theirs = timed(lambda systems=systems: [reference.slicot_norm(*M) for M in systems])[2]
        print(
            f"vmap over 1000 systems of shape {shape}: compile {compiling:.1f} s, warm "
            f"{ours:.3f} s, loop over ab13dd {theirs:.3f} s, relative speed {theirs / ours:.2f}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (slicot, random, loops, speed)}
    parser = argparse.ArgumentParser(description="Accuracy and speed of the H-infinity norm.")
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--count", type=int, default=200, help="systems per kind and shape")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.parts:
        parts[name](options.data, options.count)
