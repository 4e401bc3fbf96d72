"""Controller tuning on COMPleib, with default options. An independent norm judges every result.

    python -m benchmarks.tuning DATA_FOLDER [MODE] [--only NAME ...] [--results FILE]

quality     the 140 cases of compleib_tuning.csv, against the best known norms and HIFOO's
large       AC10, BDT2, HF1 and CM4
speed       three starts against the baseline's three, warm, and the time to compile
early-exit  what HinfObjective's early exit saves
screening   what tune saves by certifying only the ends of its runs
second-order  the second-order model on a grid of frequencies, beside planes on the norm

With --results, each row is appended to that file as it comes, and rows already there are kept.
"""

import argparse
import csv
import dataclasses
import itertools
import json
import time
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import nsbundle as nsb
from benchmarks import baseline
from benchmarks.reference import reference_norm
from nsbundle import control as nc
from nsbundle.control._tuning.posing.task import Task

# Published static-gain norms, as quoted in github.com/xi1ngang/Hinf-structured-output-Feedback.
HIFOO = {"AC15": 15.2919, "HE4": 22.8382, "DLR2": 4006.6, "HF2D11": 77237.0}
LARGE = ("AC10", "BDT2", "HF1", "CM4")
TIMED = ("AC6", "AC9", "HE4", "DIS1", "WEC2", "NN4", "JE3", "DLR2")
# Each side of a race is timed so often, by turns, and its least time counts.
ROUNDS = 2
# Norms closer than this, relatively, are the same: the accuracy claimed for the reference.
SAME = 1e-6
# The table of best known norms has seven digits; a new best must be clear of them.
NEW_BEST = 1e-4


def plant_of(p):
    D = np.block([[p["D11"], p["D12"]], [p["D21"], np.zeros((len(p["C2"]), p["B2"].shape[1]))]])
    system = nc.StateSpace(p["A"], np.hstack([p["B1"], p["B2"]]), np.vstack([p["C1"], p["C2"]]), D)
    return nc.Plant(system, len(p["C2"]), p["B2"].shape[1])


def judge(p, K):
    """The norm under a gain, by code that shares nothing with the library."""
    return np.inf if K is None else float(reference_norm(*baseline.close_loop(p, K)))


class Clock:
    """Seconds in all, and those that JAX reports for tracing, lowering and compiling."""

    spans = []

    def __enter__(self):
        self.spans.clear()
        self.began = time.perf_counter()
        return self

    def __exit__(self, *_):
        self.seconds, self.compiling, reached = time.perf_counter() - self.began, 0.0, 0.0
        for start, end in sorted(self.spans):  # Traces nest.
            self.compiling += max(end - max(start, reached), 0)
            reached = max(reached, end)

    @classmethod
    def listen(cls, event, start, end, **_):
        if event.startswith("/jax/core/compile"):
            cls.spans.append((start, end))


def rounded(K, digits):
    return np.vectorize(lambda entry: float(f"{entry:.{digits - 1}e}"))(K)


def tuned(data, name, order):
    plant = plant_of(baseline.load(data, name))
    with Clock() as clock:
        design = nc.tune(plant, nc.FixedOrder(order) if order else nc.Gain())
    c = design.system
    K, augmented = np.block([[c.D, c.C], [c.B, c.A]]), baseline.load(data, name, order)
    return {
        "states": len(plant.system.A),
        "success": design.success,
        "gamma": design.gamma,
        "norm": judge(augmented, K),
        "least found": min(run.gamma for run in design.runs),
        "digits": design.digits,
        "says so": "significant digits" in design.message,
        "norm at five digits": judge(augmented, rounded(K, 5)),
        "norm at its digits": judge(augmented, rounded(K, design.digits or 17)),
        "gain": float(np.abs(K).max()),
        "says high": "very high" in design.message,
        "evaluations": sum(run.evaluations for run in design.runs),
        "seconds": clock.seconds - clock.compiling,
        "compiling": clock.compiling,
        "controller": K.tolist(),
        "message": design.message,
    }


def raced(data, name, _):
    p = baseline.load(data, name)
    with Clock() as first:
        nc.tune(plant_of(p), nc.Gain(), starts=3)
    ours = theirs = np.inf
    for _ in range(ROUNDS):
        with Clock() as clock:
            design = nc.tune(plant_of(p), nc.Gain(), starts=3)
        ours = min(ours, clock.seconds)
        with Clock() as clock:
            K, evaluations = baseline.tune(p, starts=3)
        theirs = min(theirs, clock.seconds)
    return {
        "norm": judge(p, design.system.D),
        "baseline norm": judge(p, K),
        "evaluations": sum(run.evaluations for run in design.runs),
        "baseline evaluations": evaluations,
        "seconds": ours,
        "baseline seconds": theirs,
        "compiling": first.compiling,
    }


def with_and_without_screening(data, name, _):
    """Three starts, for each of three seeds."""
    plant, row = plant_of(baseline.load(data, name)), {}
    nc.tune(plant, nc.Gain(), starts=1)
    screening = Task.phase

    def certifying(task, stabilising, barely=False):
        return dataclasses.replace(screening(task, stabilising, barely), certify=not stabilising)

    for seed, label in itertools.product(range(3), ("with", "without")):
        chosen = screening if label == "with" else certifying
        with mock.patch.object(Task, "phase", chosen), Clock() as clock:
            design = nc.tune(plant, nc.Gain(), starts=3, seed=seed)
        measured = {
            "seconds": clock.seconds,
            "norm": design.gamma,
            "evaluations": sum(run.evaluations for run in design.runs),
            "eigensolves": sum(run.eigensolves for run in design.runs),
        }
        for key, value in measured.items():
            row[f"{key} {label}"] = row.get(f"{key} {label}", 0) + value / 3
    return row


def _close(K, plant):
    return plant.close(K)


def stabilised(p):
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        gains = (baseline.stabilise(p, rng)[0] for _ in range(20))
        return next(K for K in gains if np.isfinite(judge(p, K)))


def _on_grid(K, p, w):
    """The largest singular value at these frequencies, as plain code in real numbers."""
    A, B, C, D = baseline.close_loop(p, K)
    turn = np.kron([[0.0, -1.0], [1.0, 0.0]], np.eye(len(A)))
    A, B, C, D = (jnp.kron(np.eye(2), M) for M in (A, B, C, D))
    responses = jax.vmap(lambda w: C @ jnp.linalg.solve(w * turn - A, B) + D)(w)
    return jnp.linalg.svd(responses, compute_uv=False).max()


def by_both_models(data, name, _):
    """From a gain that 30 evaluations have improved, since a grid does not keep a loop stable."""
    p, solver = baseline.load(data, name), nsb.ProximityControl(curvature=nsb.QuasiNewton(delay=0))
    norm, row = (nc.HinfObjective(_close), (plant_of(p),)), {}
    start = np.asarray(nsb.minimize(norm[0], stabilised(p), norm[1], solver=solver, max_steps=30).x)
    speeds = np.abs(np.linalg.eigvals(baseline.close_loop(p, start)[0]))
    w = np.r_[0, np.geomspace(speeds.min() / 10, speeds.max() * 10, 60)]
    for label, (fn, args) in {"planes": norm, "pieces": (_on_grid, (p, w))}.items():
        for _ in range(2):
            with Clock() as clock:
                found = nsb.minimize(fn, start, args, solver=solver, max_steps=200)
        row[f"norm {label}"], row[f"seconds {label}"] = judge(p, np.asarray(found.x)), clock.seconds
        row[f"evaluations {label}"] = int(found.stats.evaluations)
    return row


def with_and_without_exit(data, name, _):
    """From one stabilising gain, for at most 500 evaluations."""
    start = stabilised(p := baseline.load(data, name))
    solver, row = nsb.ProximityControl(curvature=nsb.QuasiNewton(delay=0), tolerance=1e-7), {}
    # The first pass compiles the program, which serves both.
    for label, early_exit in (("with", True), ("with", True), ("without", False)):
        objective = nc.HinfObjective(_close, early_exit=early_exit)
        with Clock() as clock:
            found = nsb.minimize(objective, start, (plant_of(p),), solver=solver, max_steps=500)
            K = np.asarray(found.x)
        row[f"norm {label}"], row[f"seconds {label}"] = judge(p, K), clock.seconds
        row[f"evaluations {label}"] = int(found.stats.evaluations)
        row[f"eigensolves {label}"] = int(found.stats.cost)
    return row


def summarise_quality(rows, best_known):
    ratios = {case: row["norm"] / best_known[case] for case, row in rows.items()}
    for order in (0, 2):
        mine = {name: ratio for (name, k), ratio in ratios.items() if k == order}
        missed = [f"{name} ({r - 1:+.1%})" for name, r in mine.items() if not r <= 1.01]
        print(
            f"Order {order}: {len(mine) - len(missed)} of {len(mine)} within 1%. Missed:", *missed
        )
    print("New best values (plant, order, norm, best known, largest entry of the controller):")
    for case, row in rows.items():
        if ratios[case] < 1 - NEW_BEST:
            print(" ", *case, f"{row['norm']:.7g} {best_known[case]:.7g} {row['gain']:.0e}")
    for name, published in HIFOO.items():
        if row := rows.get((name, 0)):
            print(
                f"{name}: {row['norm']:.7g}, HIFOO {published} ({row['norm'] / published - 1:+.4%})"
            )
    summarise_building(rows)
    summarise_honesty(rows)


def summarise_building(rows):
    def beyond(key):
        return {case: row for case, row in rows.items() if not row[key] <= 1.01 * row["norm"]}

    delicate = beyond("norm at five digits")
    print(f"{len(rows) - len(delicate)} of {len(rows)} keep their norm within 1% at five digits.")
    for case, row in delicate.items():
        print(" ", *case, f"needs {row['digits']}", "and says so" if row["says so"] else "SILENTLY")
    print("Not within 1% at the digits that they name:", *beyond("norm at its digits"))
    print(f"{sum(row['says so'] for row in rows.values())} ask for more than five digits.")
    losses = [row["gamma"] / row["least found"] - 1 for row in rows.values()]
    print(f"{sum(loss > 1e-5 for loss in losses)} gave up at most {max(losses):.3%} to be milder.")
    for case, row in rows.items():
        if row["gain"] > 1e6:
            print(" ", *case, f"has an entry of {row['gain']:.0e}", "(noted)" * row["says high"])


def summarise_honesty(rows):
    errors = [row["norm"] / row["gamma"] - 1 for row in rows.values() if row["success"]]
    print(
        f"{len(errors)} of {len(rows)} succeeded. The reference is at most "
        f"{max(errors, default=0):.1e} above gamma, and {-min(errors, default=0):.1e} below."
    )
    for key in ("seconds", "compiling", "evaluations"):
        values = [row[key] for row in rows.values()]
        print(f"{key}: median {np.median(values):.4g}, most {max(values):.4g}")


def mean_ratio(rows, above, below):
    return np.exp(np.mean([np.log(row[above] / row[below]) for row in rows.values()]))


def summarise_speed(rows):
    worse = [n for (n, _), r in rows.items() if not r["norm"] <= r["baseline norm"] * (1 + SAME)]
    print(f"{mean_ratio(rows, 'baseline seconds', 'seconds'):.2f} times the baseline's speed.")
    print(f"A worse norm on {len(worse)} of {len(rows)}:", *worse)
    print(f"Compiling took at most {max(row['compiling'] for row in rows.values()):.1f} s.")


def summarise_saving(rows):
    # In total, because a bound on the modal form spares some plants every eigensolve.
    totals = (
        sum(r[f"eigensolves {label}"] for r in rows.values()) for label in ("with", "without")
    )
    print("eigensolves in all: {} with, {} without".format(*totals))
    for key in ("seconds", "evaluations", "norm"):
        print(f"{key}, with over without: {mean_ratio(rows, f'{key} with', f'{key} without'):.4f}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    modes = ("quality", "large", "speed", "early-exit", "screening", "second-order")
    parser.add_argument("mode", nargs="?", default="quality", choices=modes)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--results", type=Path, metavar="FILE")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.monitoring.register_event_time_span_listener(Clock.listen)

    with open(options.data / "compleib_tuning.csv") as table:
        best = {
            (r["plant"], int(r["order"])): float(r["best_known"]) for r in csv.DictReader(table)
        }
    cases, measure, summarise = {
        "quality": (list(best), tuned, lambda rows: summarise_quality(rows, best)),
        "large": ([(name, 0) for name in LARGE], tuned, summarise_honesty),
        "speed": ([(name, 0) for name in TIMED], raced, summarise_speed),
        "early-exit": ([(name, 0) for name in TIMED], with_and_without_exit, summarise_saving),
        "screening": ([(name, 0) for name in TIMED], with_and_without_screening, summarise_saving),
        "second-order": ([(name, 0) for name in TIMED[:4]], by_both_models, len),
    }[options.mode]
    cases = [case for case in cases if not options.only or case[0] in options.only]
    if not cases:
        parser.error(f"--only names none of the plants of {options.mode}")
    kept = {}
    if options.results and options.results.exists():
        lines = map(json.loads, options.results.read_text().splitlines())
        kept = {(name, order): row for mode, name, order, row in lines if mode == options.mode}

    def sizes(case):
        return [case[1], *(M.shape for M in baseline.load(options.data, *case).values())]

    rows, last = {}, None
    for case in sorted(cases, key=sizes):
        # Plants of one size share a program; keeping a hundred would exhaust the memory maps.
        if sizes(case) != last:
            jax.clear_caches()
        row = rows[case] = kept.get(case) or measure(options.data, *case)
        last = sizes(case)
        numbers = {key: value for key, value in row.items() if isinstance(value, int | float)}
        print(*case, *(f"{key}={v:.7g}" for key, v in numbers.items()), sep="  ", flush=True)
        if options.results and case not in kept:
            with open(options.results, "a") as results:
                print(json.dumps([options.mode, *case, row]), file=results)
    summarise({case: rows[case] for case in cases})


if __name__ == "__main__":
    main()
