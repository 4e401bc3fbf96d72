"""Designs against uncertainty from a cold start, checked by python-control, SLICOT and NumPy.

    python -m benchmarks.robust [--dkpy PYTHON]

PYTHON is that of an environment with dkpy and slycot. The exit status is 1 if a design fails, if a
point of a dense grid is more than 0.1% above its worst case, or if μ is above 1.
"""

import argparse
import itertools
import json
import subprocess
import sys
import time
from pathlib import Path

import control as ct
import numpy as np
import slycot

from benchmarks.common import header, in_own_process, row
from benchmarks.designs import norm
from nsbundle import control as nc

s = ct.tf("s")
COLUMN = np.array([[87.8, -86.4], [108.2, -109.6]])


def two_masses(k):
    """Wie and Bernstein's benchmark, from the forces on both masses to the second's position."""
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]]
    return ct.ss(A, np.eye(4, 2, -2), [[0, 1, 0, 0]], 0)


def two_mass_spring():
    def build(k):
        plant = (two_masses(k), ("u", "w"))
        return nc.Loop({"y": plant, "m": "y + 0.1*n", "u": (nc.FixedOrder(3), "m")})

    def gain(K, k):
        G = two_masses(k)
        D = [[0, 0, 0], [0, 0, 1], [0, 0.1, 0]]
        P = ct.ss(G.A, G.B @ [[0, 0, 1], [1, 0, 0]], [[1], [0], [1]] @ G.C, D)
        return norm(P.lft(K))

    return nc.Uncertain(build, k=(0.5, 2)), [nc.Hinf(["w", "n"], ["y", "u"])], gain, 1501


def passing_resonance():
    """A mode's frequency sweeps past that of a disturbance, so the worst case is inside the box."""

    def parts(w, gain):
        return gain * w**2 / (s**2 + 0.2 * w * s + w**2), 0.4 * s / (s**2 + 0.4 * s + 4)

    def build(w, gain):
        G, F = parts(w, gain)
        return nc.Loop({"f": (F, "d"), "v": "u + f", "y": (G, "v"), "u": (nc.Gain(), "y")})

    def gain(K, w, gain):
        G, F = parts(w, gain)
        return np.hypot(1, 4 * K.D.item()) * norm(ct.feedback(ct.ss(G), K, 1) * ct.ss(F))

    return (
        nc.Uncertain(build, w=(1, 4), gain=(0.8, 1.2)),
        [nc.Hinf("d", ["y", "u"], weight=np.diag([1, 4]))],
        gain,
        61,
    )


def on_grid(case, design=None):
    """The design, and the highest gain on a grid over its own worst case."""
    uncertain, goals, gain, points = case()
    design = design or nc.tune(uncertain, goals=goals)
    grids = (np.linspace(*ends, points) for ends in uncertain.ranges.values())
    K = design.system.to_control()
    return design, max(gain(K, *values) for values in itertools.product(*grids)) / design.gamma


def run_parametric(case):
    uncertain, goals, *_ = case()
    began = time.perf_counter()
    design = nc.tune(uncertain, goals=goals)
    seconds = time.perf_counter() - began
    return (
        design.success,
        design.gamma,
        design.goals[0].worst_case,
        on_grid(case, design)[1],
        seconds,
    )


def distillation():
    """Skogestad and Postlethwaite's column."""
    doubt = nc.UncertainDynamics((s + 0.2) / (0.5 * s + 1))
    loop = nc.Loop({
        "e": "r - y",
        ("u1", "u2"): (nc.FixedOrder(6), "e"),
        "d1": (doubt, "u1"), "v1": "u1 + d1",
        "d2": (doubt, "u2"), "v2": "u2 + d2",
        "y": (ct.ss(-np.eye(2) / 75, np.eye(2) / 75, COLUMN, 0), ("v1", "v2")),
    })  # fmt: skip
    return nc.tune(loop, goals=[nc.Hinf("r", "e", weight=(s / 2 + 0.05) / s)])


def column_mu(K, level=1.0):
    """By SLICOT, which is exact for three blocks, with the performance weight over `level`."""
    G = ct.ss(-np.eye(2) / 75, np.eye(2) / 75, COLUMN, 0)
    if ct.feedback(G * K, np.eye(2)).poles().real.max() >= 0:
        return np.inf
    values = []
    for z in 1j * np.geomspace(1e-4, 1e4, 800):
        S = np.linalg.inv(np.eye(2) + G(z) @ K(z))
        both = S @ np.hstack([G(z), np.eye(2)])
        M = np.vstack([-(z + 0.2) / (0.5 * z + 1) * K(z) @ both, (z / 2 + 0.05) / z / level * both])
        values.append(slycot.ab13md(M, np.array([1, 1, 2]), np.array([2, 2, 2]))[0])
    return max(values)


def run_distillation():
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        design = distillation()
        seconds.append(time.perf_counter() - began)
    K = design.system.to_control()
    return design.success, design.gamma, column_mu(K), column_mu(K, design.gamma), *seconds


def main(dkpy):
    passed = True
    header("Real parameters", "Design", "gamma", "Worst case", "Grid over gamma", "Cold, s")
    for case in (two_mass_spring, passing_resonance):
        success, gamma, worst, ratio, seconds = in_own_process(run_parametric, case)
        where = ", ".join(f"{name} = {value:.4g}" for name, value in worst.items())
        row(case.__name__, f"{gamma:.5g}", where, f"{ratio:.6f}", f"{seconds:.0f}")
        passed &= success and ratio <= 1.001

    header("The distillation column", "Method", "States", "μ", "Cold, s", "Again, s")
    success, gamma, mu, at_gamma, cold, warm = in_own_process(run_distillation)
    row("`tune`", 6, f"{mu:.4f}", f"{cold:.0f}", f"{warm:.0f}")
    if dkpy:
        script = Path(__file__).with_name("peer_dkpy.py")
        output = subprocess.run([dkpy, script], capture_output=True, text=True, check=True).stdout
        peer = json.loads(output.splitlines()[-1])
        K = ct.ss(*peer["controller"])
        row("dkpy", K.nstates, f"{column_mu(K):.4f}", f"{peer['seconds']:.0f}", "")
        ratios = (f"{seconds / peer['seconds']:.2f}" for seconds in (cold, warm))
        print("\nTime over dkpy's, cold and again:", *ratios)
    print(f"\nThe bound is {gamma:.4f}. With the weight over it, μ is {at_gamma:.5f}.")
    return int(not (passed and success and mu <= 1 and at_gamma <= 1 + 1e-6))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dkpy", metavar="PYTHON")
    sys.exit(main(parser.parse_args().dkpy))
