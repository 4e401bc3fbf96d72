"""Plain H-infinity tuning. Most plants here have one size, so that they share a program."""

import json
import logging
from fractions import Fraction

import control as ct
import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from benchmarks.measured import stage
from benchmarks.reference import padded, reference_norm
from nsbundle import control as nc
from nsbundle.control._tuning import runs
from nsbundle.control._tuning.criterion import Criterion
from nsbundle.control._tuning.posing.task import Task

from ...helpers import compiling
from ..helpers import assert_rows_stay_on_a_gpu, pi, rounded, s, single_loop

SHAPE = (3, 3, 2)  # states, outputs, inputs


def plant_of(A, B, C, D):
    """Padded with idle states and performance outputs."""
    A, B, C, D = (np.array(M, float) for M in (A, B, C, D))
    A, B, C, D = padded(SHAPE, A, B, C[::-1], D[::-1])
    return nc.Plant(nc.StateSpace(A, B, C[::-1], D[::-1]), 1, 1)


def norm(plant, K):
    loop = plant.system.to_control().lft(ct.ss([], [], [], K), 1, 1)
    return reference_norm(loop.A, loop.B, loop.C, loop.D)


def least(design):
    return min(run.gamma for run in design.runs)


def oscillator(d22=0.0, gain=1.0):
    """Unstable, with its velocity measured in noise; z is its position and the control."""
    A, B = [[0, 1], [-1, 0.2]], [[0, 0], [1, gain]]
    return plant_of(A, B, [[1, 0], [0, 0], [0, 1]], [[0, 0], [0, gain], [0.5, d22]])


BEST = minimize_scalar(
    lambda k: norm(oscillator(), k), bounds=(-20, -0.21), options={"xatol": 1e-9}
)


@pytest.mark.parametrize("d22, gain", [(0, 1), (0.3, 1), (0, 1e-7), (0, 1e6)])
def test_the_optimum_of_a_scalar_search(d22, gain):
    """Neither D22 nor the control's unit changes the loops that can be had."""
    plant = oscillator(d22, gain)
    design = nc.tune(plant, nc.Gain())
    assert design.success and design.gamma == pytest.approx(BEST.fun, rel=1e-7)
    assert design.gamma == pytest.approx(norm(plant, design.controller.K), rel=1e-8)
    assert design.gamma == least(design)


def test_the_design_has_what_a_picture_needs():
    plant = oscillator()
    design = nc.tune(plant, nc.Gain(), starts=2)
    (goal,), (loop,) = design.goals, design.closed_loops
    gains = [np.linalg.norm(loop.to_control()(1j * min(w, 1e9))) for w in goal.frequencies]
    assert gains and np.allclose(gains, design.gamma, rtol=1e-3)
    assert goal.met and goal.active and goal.value == design.gamma
    assert design.gamma < norm(plant, design.start.K) < np.inf
    np.testing.assert_array_equal(goal.start_system.A, plant.close(design.start()).A)
    assert "Hinf" in repr(design) and "success True" in repr(design)


def test_a_second_plant_and_new_options_compile_nothing(caplog):
    nc.tune(oscillator(), nc.Gain(), starts=1)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        nc.tune(oscillator(0.1, 3.0), nc.Gain(-1.0), starts=4, seed=1, target=0.1, min_decay=1e-3)
    assert "Finished tracing" in caplog.text and "XLA compilation" not in caplog.text


def test_a_weight_of_another_order_and_one_more_goal_compile_nothing():
    loop, lag = single_loop(pi(), nc.Delay(1, 1 / (4 * s + 1))), (s + 1) / (s + 0.1)
    margins = nc.Margins(at="u", phase_deg=45)
    nc.tune(loop, goals=[nc.Hinf("r", "e", weight=lag), margins], starts=1)
    with compiling():
        goals = [nc.Hinf("r", "e", weight=lag * lag), margins, nc.Hinf("r", "u", bound=9)]
        assert nc.tune(loop, goals=goals, starts=1).success


@pytest.mark.slow
def test_starts_on_several_devices_find_the_same_design():
    design = nc.tune(oscillator(), nc.Gain(), starts=4, devices=jax.devices()[:1] * 2)
    assert len(design.runs) >= 4 and design.gamma == pytest.approx(BEST.fun, rel=1e-7)


@pytest.mark.slow
def test_hard_goals_are_met_although_a_soft_one_pulls_every_start_out_of_them():
    blocks = nc.BlockDiagonal(nc.PID(), nc.PID())
    goals = [nc.Hinf("r", "e", weight=(100 / s) ** 2), nc.Hinf("r", "e", bound=2)]
    design = nc.tune(single_loop(blocks, stage()), goals=goals)
    w = 1j * np.geomspace(1, 1e6, 3000)
    L = np.moveaxis(stage()(w), -1, 0) @ np.moveaxis(design.system.to_control()(w), -1, 0)
    assert design.success and np.linalg.norm(np.linalg.inv(np.eye(2) + L), 2, (1, 2)).max() <= 2


def test_the_seed_decides_the_runs():
    first, again, other = (nc.tune(oscillator(), nc.Gain(), starts=3, seed=k) for k in (1, 1, 2))
    assert first.runs == again.runs != other.runs


def test_the_target_ends_the_search():
    design = nc.tune(oscillator(), nc.Gain(-50.0), target=2 * BEST.fun)
    assert design.success and design.gamma <= 2 * BEST.fun
    assert [run.stop for run in design.runs] == ["target"]
    assert pytest.approx(-50) == design.start.K
    assert "not reached" in nc.tune(oscillator(), nc.Gain(), starts=1, target=0.1).message


def test_tuning_again_from_a_design_loses_nothing():
    first = nc.tune(oscillator(), nc.Gain())
    again = nc.tune(oscillator(), first.controller, starts=1)
    assert pytest.approx(first.controller.K, rel=1e-14) == again.start.K
    assert again.gamma <= first.gamma * (1 + 1e-12)


@pytest.mark.parametrize("min_decay", [1e-8, 0.5])
def test_an_optimum_at_the_edge_of_stability(min_decay):
    """The integrator is not in z, so the least gain that moves it is best."""
    plant = plant_of(np.diag([0, -1]), [[0, 1], [0, 0]], [[0, 0], [1, 0]], [[0, 1], [1, 0]])
    plant = eqx.tree_at(lambda p: p.system.D, plant, plant.system.D + [[1, 0], [0, 0], [0, 0]])
    design = nc.tune(plant, nc.Gain(), min_decay=min_decay)
    assert design.success and -min_decay > design.controller.K
    assert least(design) == pytest.approx(np.hypot(1, min_decay), rel=1e-5)
    assert design.gamma <= 1.001 * least(design)
    # The norm is hypot(1, k) and the pole is k, so up to k = -0.045 the margin is nearly free.
    assert design.controller.K < -0.01
    assert ("edge of stability" in design.message) == (min_decay == 0.5)


def test_an_infimum_at_infinite_gain_is_approached_only_to_a_thousandth():
    """z = (x, w) with x' = x + w + u, so the norm is hypot(1, 1 / (k + 1))."""
    plant = plant_of([[1]], [[1, 1]], [[1], [0], [1]], [[0, 0], [1, 0], [0, 0]])
    design = nc.tune(plant, nc.Gain())
    k = design.controller.K.item()
    assert design.success and least(design) == pytest.approx(1, abs=1e-5)
    assert design.gamma == pytest.approx(np.hypot(1, 1 / (k + 1)), rel=1e-8)
    assert design.gamma <= 1.001 * least(design) and k > -50
    assert "milder" in design.message and "very high" not in design.message
    # A target is not given up for it.
    assert nc.tune(plant, nc.Gain(), target=1.00001).gamma <= 1.00001


def test_an_infimum_at_infinite_gain_ends_and_says_so():
    plant = plant_of([[1]], [[1, 1]], [[1], [1]], np.zeros((2, 2)))
    design = nc.tune(plant, nc.Gain())
    k = design.controller.K.item()
    assert design.success and "infinity" in design.message and -1e10 < k < -1e6
    assert design.gamma == pytest.approx(1 / (-k - 1), rel=1e-8)


@pytest.mark.slow
def test_a_norm_that_cancellation_drives_to_zero_keeps_its_digits():
    """z = x + 0.3 u and y = 0.7 x, so the norm is |1 + 0.21 k| / (1 - 0.7 k)."""
    design = nc.tune(plant_of([[-1]], [[1, 1]], [[1], [0.7]], [[0, 0.3], [0, 0]]), nc.Gain())
    u = Fraction(design.controller.K.item()) * Fraction(0.7)
    exact = float(abs(1 + Fraction(0.3) * u) / (1 - u))
    assert design.success and exact < 1e-6
    assert design.gamma == pytest.approx(exact, rel=1e-6, abs=0)
    assert f"need {design.digits} significant digits" in design.message

    def loss(digits):
        u = Fraction(rounded(design.controller.K, digits).item()) * Fraction(0.7)
        return abs(1 + Fraction(0.3) * u) / (1 - u) / exact - 1

    assert design.digits > 5 and loss(design.digits) <= 0.01 < loss(design.digits - 1)


def test_a_run_that_screening_has_misled_goes_on_with_certified_values(monkeypatch):
    assert not any(run.eigensolves for run in nc.tune(oscillator(), nc.Gain(), starts=1).runs)
    monkeypatch.setattr(runs, "SCREENING_ERROR", -np.inf)
    design = nc.tune(oscillator(), nc.Gain(), starts=1)
    assert all(run.eigensolves for run in design.runs)
    assert design.gamma == pytest.approx(BEST.fun, rel=1e-7)


def test_no_static_gain_stabilises_a_double_integrator():
    plant = plant_of([[0, 1], [0, 0]], [[0, 0], [1, 1]], [[1, 0], [1, 0]], np.zeros((2, 2)))
    design = nc.tune(plant, nc.Gain(), starts=2)
    assert not design.success and design.gamma == np.inf and not design.goals[0].met
    assert "No stabilising controller was found" in design.message and "order" in design.message


def test_an_ill_posed_start():
    plant = oscillator(d22=0.5)
    alone = nc.tune(plant, nc.Gain(2.0), starts=1)
    assert not alone.success and "ill-posed" in alone.message
    assert least(nc.tune(plant, nc.Gain(2.0))) == pytest.approx(BEST.fun, rel=1e-7)


@pytest.mark.parametrize("when", [6, 10, 30, 60])
def test_ctrl_c_returns_the_best_so_far(monkeypatch, when):
    calls, answer = [], Criterion.answer

    def interrupting(*args):
        calls.append(args)
        if len(calls) == when:
            raise KeyboardInterrupt
        return answer(*args)

    monkeypatch.setattr(Criterion, "answer", interrupting)
    design = nc.tune(oscillator(), nc.Gain(-5.0))
    assert len(calls) <= when + 1 and design.message.startswith("Interrupted")
    assert design.gamma == pytest.approx(norm(oscillator(), design.controller.K), rel=1e-8)
    assert design.gamma < norm(oscillator(), -5.0)


def test_without_x64_and_with_a_progress_bar(capsys):
    with jax.enable_x64(False):
        design = nc.tune(oscillator(), nc.Gain(), starts=2, progress=True)
    assert type(design.controller.K) is np.ndarray and design.system.D.dtype == np.float64
    assert design.gamma == pytest.approx(BEST.fun, rel=1e-7)
    assert f"gamma = {design.gamma:.6g}" in capsys.readouterr().err


def test_singular_plants_from_bug_reports(data):
    cases = json.loads((data / "hard_systems.json").read_text())
    cases = [case for case in cases if case["kind"] == "tuning"]
    assert cases
    for case in cases:
        matrices, bound = [case[name] for name in "ABCD"], float(case["lower_bound"])
        if bound == np.inf:
            design = nc.tune(nc.Plant(nc.StateSpace(*matrices), 1, 1), nc.Gain())
            assert not design.success and "not stabilisable" in design.message
        else:
            design = nc.tune(plant_of(*matrices), nc.Gain())
            assert design.success
            assert bound * (1 - 1e-9) <= norm(plant_of(*matrices), design.system.D) <= 1.01 * bound


def test_only_starts_that_disagree_lead_to_a_search_around_the_best():
    assert len(nc.tune(oscillator(), nc.Gain(), starts=4).runs) <= 4 + 2
    # Here the loop's gain is K / (1 - K). For negative K, it comes closest at infinity.
    plant = oscillator(d22=1.0)
    design = nc.tune(plant, nc.Gain(), starts=4)
    ends = [run.gamma for run in design.runs if run.feasible]
    assert max(ends[:4]) > 1.01 * min(ends[:4]) and len(ends) > 4 + 2
    assert design.gamma == pytest.approx(BEST.fun, rel=1e-7)


@pytest.mark.slow
def test_the_program_lowers_for_cuda_and_stays_on_the_device():
    task = Task.of(oscillator(), nc.PID(), [nc.Hinf(), nc.Poles(min_damping=0.1)], 1e-8, None)
    assert_rows_stay_on_a_gpu(task)
