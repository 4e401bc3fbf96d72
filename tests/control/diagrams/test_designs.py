"""Diagrams, tuned. `benchmarks/diagrams.py` has the checks of more."""

import control as ct
import numpy as np
import pytest
from matplotlib.figure import Figure

from benchmarks.diagrams import checked, pid
from examples.diagrams import cascade
from nsbundle import control as nc
from nsbundle import plot
from nsbundle.control._tuning.posing.task import Task

from ..helpers import assert_rows_stay_on_a_gpu, pi, s, single_loop

pytestmark = pytest.mark.slow


def test_a_cascade_with_the_inner_loop_shaped_while_the_outer_is_open():
    design = cascade()
    good, error = checked("cascade", design)
    assert good and error < 1e-6 and design.gamma == pytest.approx(1.08, abs=0.005)
    assert "'r2': PID" in repr(design) and "y1 open" in design.goals[1].name


def test_margins_and_a_step_hold_for_the_true_delay():
    goals = [
        nc.Hinf("r", "e", weight=1 / s, name="tracking"),
        nc.Margins(at="u", phase_deg=45),
        nc.StepResponse("r", "y", overshoot=0.05, settling_time=8),
    ]
    loop = single_loop(nc.PID(tf=nc.Parameter(lower=0.05)), nc.Delay(1, 1 / (s + 1)))
    design = nc.tune(loop, goals=goals, starts=3)
    block, z = design.controller["u"], 1j * np.linspace(1e-5, 200, 400_000)
    S = 1 / (1 + pid(block, z) * np.exp(-z) / (z + 1))
    assert design.success and design.goals[0].name == "tracking"
    assert design.gamma == pytest.approx(abs(S / z).max(), rel=1e-6)
    assert design.goals[1].value == pytest.approx(1 / abs(S - 0.5).max(), rel=1e-6)

    # The controller and the lag, behind a hold, and the delay as a queue.
    h = 2e-4
    K = float(block.kp) + float(block.ki) / s + float(block.kd) * s / (float(block.tf) * s + 1)
    L, y = ct.c2d(ct.ss(K / (s + 1)), h), np.zeros(105_000)
    x = np.zeros(len(L.A))
    for k in range(100_000):
        y[k + 5000], x = L.C[0] @ x, L.A @ x + L.B[:, 0] * (1 - y[k])
    overshoot, settling = (goal.value for goal in design.goals[2:])
    assert overshoot <= 0.05 and overshoot == pytest.approx(max(y.max() - 1, 0), abs=3e-4)
    assert settling <= 8 and settling == pytest.approx(
        h * np.flatnonzero(abs(y - 1) > 0.02)[-1], abs=0.02
    )

    times, drawn = plot.step_response(design, ax=Figure().subplots()).lines[0].get_data()
    np.testing.assert_allclose(drawn, np.interp(times, h * np.arange(len(y)), y), atol=3e-3)
    again = nc.tune(loop, design.controller, goals, starts=1)
    assert again.controller["u"].tf >= 0.05 and again.gamma == pytest.approx(design.gamma, rel=2e-3)


def test_a_step_is_tuned_for_the_corners_of_a_pure_delay():
    """Until twice the delay y is kp + ki (t - 1), and then it jumps down."""
    goals = [nc.Hinf("r", "e", weight=1 / s), nc.StepResponse("r", "y", overshoot=0.02)]
    design = nc.tune(single_loop(pi(0.3, 0.7), nc.Delay(1)), goals=goals, starts=1)
    block = design.controller["u"]
    assert design.success and 0.95 < block.kp + block.ki <= 1.021


def test_the_program_lowers_for_cuda_and_stays_on_the_device():
    G = ct.ss(-np.eye(2), np.eye(2), [[1, 0.3], [0.2, 1]], 0)
    loop = single_loop(nc.PID(), G, d=(nc.UncertainDynamics(0.1), "y"), e="r - y - d")
    goals = [nc.LoopShape("u[1]", 1, opened="u[0]"), nc.StepResponse("r", "y", overshoot=0.1)]
    task = Task.of(nc.Uncertain(lambda k: loop, k=(0, 1)), None, goals, 1e-8, None)
    assert_rows_stay_on_a_gpu(task)


def test_a_correction_for_one_design_does_not_hold_a_smith_predictor_back():
    """With kp = 2 and ki = kp / 40.2 the step has no overshoot, and the soft goal is 117.49."""
    G = 5.6 / (40.2 * s + 1)
    loop = nc.Loop(
        {
            "e": "r - model - filtered",
            "u": (pi(), "e"),
            "y": (nc.Delay(93.9, G), "u"),
            "model": (G, "u"),
            "late": (nc.Delay(93.9), "model"),
            "gap": "y - late",
            "filtered": (1 / (20 * s + 1), "gap"),
        }
    )
    goals = [nc.Hinf("y", "y", weight=1 / s), nc.Hinf("y", "y", bound=2.0)]
    design = nc.tune(loop, goals=[*goals, nc.StepResponse("r", "y", overshoot=0.1)], starts=3)
    assert design.success and design.gamma < 117.49 and len(design.runs) < 25
    block = design.controller["u"]
    undelayed = ct.feedback(G * (float(block.kp) + float(block.ki) / s))
    assert ct.step_response(undelayed, np.linspace(0, 300, 30001)).outputs.max() < 1.1
