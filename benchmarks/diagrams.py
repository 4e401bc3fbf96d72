"""The designs of `examples/diagrams.py` from a cold start, checked by NumPy alone.

    python -m benchmarks.diagrams [NAME ...]

Each check closes the loop by its own formulas, on a dense grid and with the true delays. The exit
status is 1 if a design fails, is unstable, or reports a value that is off by more than 1e-5.
"""

import sys
import time

import numpy as np

from benchmarks.common import header, in_own_process, row
from examples.diagrams import DESIGNS

S = 1j * np.geomspace(1e-6, 1e6, 300_000)


def pid(block, s=S):
    return block.kp + block.ki / s + block.kd * s / (block.tf * s + 1)


def matrix(rows):
    return np.moveaxis(np.array([np.broadcast_arrays(*row, S)[:-1] for row in rows]), -1, 0)


def peak(*responses):
    return np.linalg.norm(np.concatenate(responses, axis=1), 2, axis=(1, 2)).max()


def sensitivity(L):
    return np.linalg.inv(np.eye(L.shape[1]) + L)


def shape(L, crossover):
    W = (crossover / S)[:, None, None]
    return peak(W * sensitivity(L), sensitivity(L) @ L / W)


def is_stable(L, integrators):
    """By Nyquist's criterion, for an open loop with no other poles that are unstable."""
    phase = np.unwrap(np.angle(np.linalg.det(np.eye(L.shape[1]) + L)))
    return abs(phase[-1] - phase[0] - integrators * np.pi / 2) < 0.1


def cascade(blocks):
    inner = matrix([[pid(blocks["u"]) * 3 / (S + 2)]])
    outer = matrix([[pid(blocks["r2"]) * 10 / (S + 1) ** 3]]) * inner / (1 + inner)
    return is_stable(inner, 1) and is_stable(outer, 1), [shape(outer, 0.2), shape(inner, 2)]


def wood_berry(blocks):
    entries = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
    G = matrix([[k * np.exp(-S * d) / (T * S + 1) for k, T, d in row] for row in entries])
    L = G @ matrix([[pid(blocks["u1"]), 0], [0, pid(blocks["u2"])]])
    return is_stable(L, 2), [peak(sensitivity(L) / S[:, None, None]), peak(sensitivity(L))]


def decoupler(blocks):
    G = np.array([[87.8, -86.4], [108.2, -109.6]]) / (75 * S + 1)[:, None, None]
    L = G @ blocks["u"].K @ matrix([[pid(blocks["v1"]), 0], [0, pid(blocks["v2"])]])
    return is_stable(L, 2), [shape(L, 0.1)]


def notch(blocks):
    w, depth = blocks["u"].frequency, blocks["u"].depth
    N = (S**2 + 2 * depth * w * S + w**2) / (S**2 + w * S + w**2)
    L = matrix([[pid(blocks["v"]) * N * 400 / (S * (S + 1) * (S**2 + 0.4 * S + 400))]])
    return is_stable(L, 2), [shape(L, 4)]


CHECKS = {check.__name__: check for check in (cascade, wood_berry, decoupler, notch)}


def checked(name, design):
    """Whether it is a stable success, and the largest relative error of its values."""
    stable, values = CHECKS[name](design.controller)
    errors = [abs(goal.value / value - 1) for goal, value in zip(design.goals, values, strict=True)]
    return design.success and stable, max(errors)


def run(name):
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        design = DESIGNS[name]()
        seconds.append(time.perf_counter() - began)
    return design.gamma, *checked(name, design), *seconds


if __name__ == "__main__":
    header("Block diagrams", "Design", "gamma", "Stable success", "Error", "Cold, s", "Again, s")
    passed = True
    for name in sys.argv[1:] or DESIGNS:
        gamma, good, error, cold, warm = in_own_process(run, name)
        row(name, f"{gamma:.5g}", good, f"{error:.0e}", f"{cold:.0f}", f"{warm:.1f}")
        passed &= good and error <= 1e-5
    sys.exit(not passed)
