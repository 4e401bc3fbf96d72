"""Tuning on measured responses, checked on the plants that they came from.

    python -m benchmarks.measured [gains] [trust] [speed] [--seeds FIRST COUNT]

gains   the largest integral gain under a peak sensitivity, against a direct search
trust   seeded plants that are known only through 2% noise
speed   a 2 × 2 stage, beside its model and at ten times the frequencies
"""

import argparse
import collections

import control as ct
import numpy as np
from scipy.optimize import brentq, minimize_scalar

from nsbundle import control as nc

from .common import header, row, timed

s = ct.tf("s")
PI = nc.PID(kd=nc.Parameter(fixed=True))
PEAK, NOISE = 1.4, 0.02

# Each with its band, and the range of kp that the search covers.
PROCESSES = {
    "exp(−√s)": (lambda s: np.exp(-np.sqrt(s)), (1e-3, 3e2), (1, 5)),
    "exp(−s) / (4 s + 1)": (lambda s: np.exp(-s) / (4 * s + 1), (1e-2, 1e2), (0.5, 1.7)),
}


def single_loop(block, G):
    return nc.Loop({"e": "r - y", "u": (block, "e"), "y": (G, "u")})


def largest_integral_gain(process):
    """By `tune` on 400 frequencies, and by a search on 20,000."""
    G, band, gains = PROCESSES[process]
    w, jw = np.geomspace(*band, 400), 1j * np.geomspace(*band, 20_000)
    goals = [nc.Hinf("r", "e", weight=1 / s, band=(0, w[0])), nc.Hinf("r", "e", bound=PEAK)]
    design = nc.tune(single_loop(PI, nc.Measured(w, G(1j * w))), goals=goals)
    assert design.success

    def most(kp):
        def excess(ki):
            return np.abs(1 / (1 + (kp + ki / jw) * G(jw))).max() - PEAK

        steps = np.geomspace(0.01, 100, 60)
        first = np.argmax([excess(ki) > 0 for ki in steps])
        return brentq(excess, steps[first - 1], steps[first]) if first else 0.0

    best = minimize_scalar(lambda kp: -most(kp), bounds=gains, options={"xatol": 1e-4})
    return float(design.controller["u"].ki), -best.fun


def random_plant(seed):
    """A lag, with up to two integrators, two resonances and a delay; and a noisy measurement."""
    rng = np.random.default_rng(seed)
    speed, integrators = 10 ** rng.uniform(-1, 3), int(rng.integers(3))
    G = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2) * (speed / s) ** integrators
    G = G / (s / speed / (10 if integrators == 2 else 1) / 10 ** rng.uniform(0, 0.7) + 1)
    for _ in range(rng.integers(3)):
        w, damping = speed * 10 ** rng.uniform(0.3, 1.3), 10 ** rng.uniform(-2, -1)
        G = G * w**2 / (s**2 + 2 * damping * w * s + w**2)
        if rng.random() < 0.5:
            w = w * rng.uniform(0.6, 0.9)
            G = G * (s**2 + 2 * damping * w * s + w**2) / w**2
    delay = 10 ** rng.uniform(-1.7, -0.5) / speed
    w = speed * np.geomspace(1e-2, 1e2, 600)
    noise = NOISE * (rng.standard_normal((600, 2)) @ [1, 1j]) / 2**0.5
    response = G(1j * w) * np.exp(-1j * w * delay) * (1 + noise)
    return G, delay, speed, nc.Measured(w, response, integrators=integrators)


def on_noisy_data(seed):
    """The design, and whether its loop around the true plant is stable."""
    G, delay, speed, data = random_plant(seed)
    goals = [nc.Hinf("r", "e", weight=speed / s), nc.Hinf("r", "e", bound=2)]
    design = nc.tune(single_loop(nc.PID(), data), goals=goals, starts=3)
    late = ct.ss(ct.tf(*ct.pade(1, 14)))
    late = ct.ss(late.A / delay, late.B / delay, late.C, late.D)
    loop = ct.feedback(design.system.to_control() * ct.ss(G) * late)
    return design, bool(loop.poles().real.max() < 0)


def stage():
    """Two free masses with a mode that couples them, in kg, N and m."""
    mode = 1 / (s**2 + 2 * 0.02 * 600 * s + 600**2)
    shape, lag = np.array([[1.0], [0.6]]), ct.ss(3000 / (s + 3000))
    masses = ct.append(ct.ss(1 / s**2 / 2), ct.ss(1 / s**2 / 5))
    return (masses + shape * ct.ss(-0.1 * mode) * shape.T) * ct.append(lag, lag)


def tuned_stage(frequencies):
    """On the model if there are none."""
    G = stage()
    if frequencies:
        w = np.geomspace(1, 2e4, frequencies)
        G = nc.Measured(w, G(1j * w), integrators=4)
    blocks = nc.BlockDiagonal(nc.PID(), nc.PID())
    goals = [nc.Hinf("r", "e", weight=(100 / s) ** 2), nc.Hinf("r", "e", bound=2)]
    goals.append(nc.Hinf("r", "u", bound=3e5))  # Noise must not saturate the motors.
    return nc.tune(single_loop(blocks, G), goals=goals)


def gains(_):
    header("The largest integral gain", "Process", "`tune`", "Search", "Ratio")
    for process in PROCESSES:
        ours, theirs = largest_integral_gain(process)
        row(process, f"{ours:.5g}", f"{theirs:.5g}", f"{ours / theirs:.4f}")


def trust(seeds):
    counts = collections.Counter()
    for seed in range(seeds[0], sum(seeds)):
        design, stable = on_noisy_data(seed)
        counts[design.success, stable] += 1
        if not (design.success and stable):
            print(seed, "stable" if stable else "unstable", design.message, flush=True)
    header("Noisy plants", "Successes, stable", "Successes, unstable", "Refused")
    row(counts[True, True], counts[True, False], counts[False, True] + counts[False, False])


def speed(_):
    header("A 2 × 2 stage", "Known by", "`gamma`", "Evaluations", "Warm, s", "Compiling, s")
    for frequencies in (0, 2000, 20_000):
        design, compiling, warm = timed(lambda count=frequencies: tuned_stage(count))
        assert design.success
        name = f"{frequencies:,} frequencies" if frequencies else "Its model"
        evaluations = sum(run.evaluations for run in design.runs)
        row(name, f"{design.gamma:.5g}", evaluations, f"{warm:.1f}", f"{compiling:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["gains", "trust", "speed"])
    parser.add_argument("--seeds", nargs=2, type=int, default=(1000, 200))
    options = parser.parse_args()
    for part in options.parts:
        {"gains": gains, "trust": trust, "speed": speed}[part](options.seeds)
