"""Designs whose answers are known, or can be checked, by python-control and SciPy.

    python -m benchmarks.designs [NAME ...]

Each compiles its own program, which makes them too slow for the tests. The exit status is 1 if a
check fails.
"""

import sys
import time

import control as ct
import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.reference import reference_norm
from nsbundle import control as nc

s = ct.tf("s")


def norm(system):
    system = ct.ss(system)
    return reference_norm(system.A, system.B, system.C, system.D, system.dt)


def regular_plant(seed, states=3):
    """A random plant with one control and one measurement that meets the rank conditions."""
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((states,) * 2, (states, 3), (3, states)))
    B[:, 1], C[1] = 0, 0
    return ct.ss(A, B, C, [[0, 0, 0], [0, 0, 1], [0, 1, 0]])


def step_gap(loop, reference, horizon):
    """`StepTracking`'s value, from simulated responses."""
    t = np.arange(0, horizon, loop.dt or horizon / 20_000)
    y, wanted = (ct.step_response(system, t).outputs for system in (loop, reference))
    return np.linalg.norm(y - wanted) / np.linalg.norm(ct.dcgain(reference) - wanted)


# Each design yields (what, value, limit), and passes if value <= limit.


def full_order_hinf():
    for seed in range(5):
        P = regular_plant(seed)
        design = nc.tune(nc.Plant(P, 1, 1), nc.FixedOrder(3))
        ratio = norm(P.lft(design.system.to_control())) / ct.hinfsyn(P, 1, 1)[2]
        yield f"plant {seed}: norm over hinfsyn's", ratio, 1.01


def full_order_discrete():
    """Tustin's map keeps every norm, and so the optimum. It also makes D22 nonzero."""
    for seed in range(3):
        P = regular_plant(seed)
        sampled = ct.c2d(P, 1e-3, "tustin")
        design = nc.tune(nc.Plant(sampled, 1, 1), nc.FixedOrder(3))
        ratio = norm(sampled.lft(design.system.to_control())) / ct.hinfsyn(P, 1, 1)[2]
        yield f"plant {seed}: norm over hinfsyn's", ratio, 1.01


def full_order_h2():
    for seed in range(5):
        P = regular_plant(seed)
        design = nc.tune(nc.Plant(P, 1, 1), nc.FixedOrder(3), [nc.H2()])
        ours, best = (ct.norm(P.lft(K), 2) for K in (design.system.to_control(), ct.h2syn(P, 1, 1)))
        yield f"plant {seed}: distance from h2syn's norm", abs(ours / best - 1), 1e-5


def mixed_sensitivity():
    G, w1, w2 = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2), (s / 1.5 + 10) / (s + 1e-3), ct.tf(1, 1)
    design = nc.tune(nc.mixed_sensitivity(G, w1, w2), nc.FixedOrder(4))
    P = ct.augw(G, w1, w2)
    ratio = norm(P.lft(design.system.to_control())) / ct.hinfsyn(P, 1, 1)[2]
    yield "norm over hinfsyn's", ratio, 1.01


def pid_with_hard_goals():
    G, reference = 1 / (s + 1) ** 3, 1 / (0.6 * s + 1) ** 2
    goals = [
        nc.StepTracking(reference),
        nc.Margins(gain_db=10, phase_deg=60),
        nc.Poles(min_decay=0.3, min_damping=0.6, max_frequency=20),
    ]
    design = nc.tune(nc.mixed_sensitivity(G, w3=1), nc.PID(), goals)
    c = design.controller
    L = G * (float(c.kp) + float(c.ki) / s + float(c.kd) * s / (float(c.tf) * s + 1))
    gain, phase = ct.margin(L)[:2]
    poles = ct.feedback(L).poles()
    yield "failed", not design.success, 0
    yield "10 dB over the gain margin", 10 ** (10 / 20) / gain, 1
    yield "60 degrees over the phase margin", 60 / phase, 1
    yield "largest real part", poles.real.max(), -0.3
    yield "0.6 over the least damping", 0.6 / (-poles.real / abs(poles)).min(), 1
    yield "fastest pole", abs(poles).max(), 20
    gap = step_gap(ct.feedback(L), reference, 40)
    yield "distance of gamma from the simulated gap", abs(design.gamma / gap - 1), 0.01


def decentralised():
    """Two PI loops on a plant whose channels interact."""
    G = ct.ss(np.diag([-1, -0.5]), np.eye(2), [[1, 0.3], [-0.4, 0.5]], 0)
    w1, w2, one = (0.5 * s + 1) / (s + 0.01), 0.2, ct.ss([], [], [], np.eye(2))
    pi = nc.PID(kd=nc.Parameter(fixed=True))
    goals = [nc.Hinf(), nc.Margins(phase_deg=60, at="output")]
    design = nc.tune(nc.mixed_sensitivity(G, w1, w2), nc.BlockDiagonal(pi, pi), goals)
    P = ct.augw(G, ct.append(ct.ss(w1), ct.ss(w1)), w2 * one)

    def controller(k):
        return ct.ss(np.zeros((2, 2)), np.eye(2), np.diag(k[2:]), np.diag(k[:2]))

    K, frequencies = design.system.to_control(), np.geomspace(1e-3, 1e3, 300)
    response = P(1j * frequencies).transpose(2, 0, 1)

    def swept(k):
        gains = controller(k)(1j * frequencies).transpose(2, 0, 1)
        S = np.linalg.inv(np.eye(2) - response[:, 4:, 2:] @ gains)
        loop = response[:, :4, :2] + response[:, :4, 2:] @ gains @ S
        return np.linalg.norm(loop, 2, axis=(1, 2)).max()

    rival = differential_evolution(swept, [(0.01, 10)] * 4, seed=0, tol=1e-4).x
    yield "failed", not design.success, 0
    yield "norm over a global search's", norm(P.lft(K)) / norm(P.lft(controller(rival))), 1.001
    yield "coupling between the loops", abs(K(1j)[0, 1]) + abs(K(1j)[1, 0]), 0
    disk = 1 / norm(ct.feedback(one, G * K) - 0.5 * one)
    yield "disk margin asked, over that reached", 2 * np.tan(np.pi / 6) / disk, 1


def several_plants():
    """Unstable plants of two sizes, a weighted band on one, and a stable controller."""
    models = [1 / (s - 1), 2 / (s - 0.5), 20 / ((s - 1) * (s + 20))]
    weight = 1 / (s + 1)
    goals = [
        nc.Hinf(outputs=1),
        nc.Hinf(outputs=0, weight=weight, band=(0, 0.5), bound=0.2, plants=0),
        nc.StableController(min_decay=0.1),
    ]
    plants = [nc.mixed_sensitivity(G, w1=1, w2=1) for G in models]
    design = nc.tune(plants, nc.FixedOrder(1), goals)
    K = design.system.to_control()
    worst = max(norm(ct.feedback(K, ct.ss(G))) for G in models)
    low = abs((weight * ct.feedback(1, models[0] * K))(1j * np.linspace(0, 0.5, 2000))).max()
    yield "failed", not design.success, 0
    yield "distance of gamma from the worst norm", abs(design.gamma / worst - 1), 1e-6
    yield "weighted gain in the band", low, 0.2
    yield "the controller's pole", K.poles().real.max(), -0.1


def discrete_h2():
    A, B = np.array([[1.1, 0.3], [0.0, 0.9]]), np.array([[0.0], [1.0]])
    C, D = np.vstack([np.eye(3, 2), np.eye(2)]), np.zeros((5, 3))
    D[2, 2] = 1
    plant = nc.Plant(nc.StateSpace(A, np.hstack([np.eye(2), B]), C, D, dt=0.1), 2, 1)
    K = nc.tune(plant, nc.Gain(), [nc.H2()]).controller.K
    yield "distance from dlqr's gain", abs(K + ct.dlqr(A, B, np.eye(2), 1)[0]).max(), 1e-4


DESIGNS = (
    full_order_hinf,
    full_order_discrete,
    full_order_h2,
    mixed_sensitivity,
    pid_with_hard_goals,
    decentralised,
    several_plants,
    discrete_h2,
)


def main(names):
    known, passed = {design.__name__: design for design in DESIGNS}, True
    if not set(names) <= set(known):
        sys.exit(f"The designs are: {', '.join(known)}")
    for name in names or known:
        began = time.perf_counter()
        checks = list(known[name]())
        print(f"{name} ({time.perf_counter() - began:.0f} s)")
        for what, value, limit in checks:
            passed &= bool(value <= limit)
            verdict = "ok" if value <= limit else "FAILED"
            print(f"  {verdict:7}{what}: {value:.7g} (at most {limit:g})", flush=True)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
