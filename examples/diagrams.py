"""Four loops as an engineer draws them. It needs python-control.

python examples/diagrams.py [NAME ...]
"""

import sys

import control as ct
import equinox as eqx
import numpy as np

from nsbundle import control as nc

s = ct.tf("s")
PI = nc.PID(kd=nc.Parameter(fixed=True))


def cascade():
    """The inner loop is shaped while the outer one is open."""
    loop = nc.Loop({
        "e1": "r - y1",
        "r2": (nc.PID(), "e1"),
        "e2": "r2 - y2",
        "u": (PI, "e2"),
        "y2": (3 / (s + 2), "u"),
        "y1": (10 / (s + 1) ** 3, "y2"),
    })  # fmt: skip
    return nc.tune(loop, goals=[nc.LoopShape("y1", 0.2), nc.LoopShape("y2", 2, opened="y1")])


def wood_berry():
    """Wood and Berry's distillation column, under two PIs with a peak sensitivity of 1.4."""
    loop = nc.Loop({
        "e1": "r1 - y1", "u1": (PI, "e1"), "y1": "y11 + y12",
        "e2": "r2 - y2", "u2": (PI, "e2"), "y2": "y21 + y22",
        "y11": (nc.Delay(1, 12.8 / (16.7 * s + 1)), "u1"),
        "y12": (nc.Delay(3, -18.9 / (21 * s + 1)), "u2"),
        "y21": (nc.Delay(7, 6.6 / (10.9 * s + 1)), "u1"),
        "y22": (nc.Delay(3, -19.4 / (14.4 * s + 1)), "u2"),
    })  # fmt: skip
    r, e = ["r1", "r2"], ["e1", "e2"]
    goals = [nc.Hinf(r, e, weight=1 / s, name="tracking"), nc.Hinf(r, e, bound=1.4, name="peak")]
    return nc.tune(loop, goals=goals)


def decoupler():
    """A matrix with a unit diagonal, and two PIs, for a column whose channels interact."""
    G = ct.ss(-np.eye(2) / 75, np.eye(2) / 75, [[87.8, -86.4], [108.2, -109.6]], 0)
    loop = nc.Loop({
        ("e1", "e2"): "r - y",
        "v1": (PI, "e1"),
        "v2": (PI, "e2"),
        "u": (nc.Gain(nc.Parameter(np.eye(2), fixed=np.eye(2))), ("v1", "v2")),
        "y": (G, "u"),
    })  # fmt: skip
    return nc.tune(loop, goals=[nc.LoopShape("y", 0.1)])


class Notch(eqx.Module):
    """(s² + 2 depth ω s + ω²) / (s² + ω s + ω²)"""

    frequency: np.ndarray
    depth: np.ndarray

    def __call__(self):
        w = self.frequency
        return nc.StateSpace(w * np.array([[0, 1], [-1, -1]]), [0, w], [0, 2 * self.depth - 1], 1)


def notch():
    """A motor with a flexible mode at 20 rad/s, and a crossover at 4."""
    loop = nc.Loop({
        "e": "r - y",
        "v": (nc.PID(tf=nc.Parameter(0.01, fixed=True)), "e"),
        "u": (Notch(nc.Parameter(15.0, lower=5), nc.Parameter(0.2, lower=0, upper=0.5)), "v"),
        "y": (400 / (s * (s + 1) * (s**2 + 0.4 * s + 400)), "u"),
    })  # fmt: skip
    return nc.tune(loop, goals=[nc.LoopShape("u", 4)])


DESIGNS = {design.__name__: design for design in (cascade, wood_berry, decoupler, notch)}

if __name__ == "__main__":
    for name in sys.argv[1:] or DESIGNS:
        print(DESIGNS[name]())
