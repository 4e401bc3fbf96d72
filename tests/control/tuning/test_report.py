"""What a design says about a given controller, and how goals share code. Nothing is compiled."""

import control as ct
import numpy as np
import pytest

from nsbundle import control as nc
from nsbundle.control._blocks.describe import describe
from nsbundle.control._tuning.buildable.digits import roundable_points
from nsbundle.control._tuning.buildable.lattice import nearest_integers
from nsbundle.control._tuning.buildable.notes import notes_on
from nsbundle.control._tuning.criterion import Criterion
from nsbundle.control._tuning.posing.task import Task

from ..helpers import POINTS, assert_same_response, random_system, rounded, s, system_of

LAG = nc.mixed_sensitivity(1 / (s + 1) ** 3, 1, 1, 1)
TRACKING = [nc.StepTracking(1 / (s + 1), outputs=2), nc.Margins(phase_deg=45)]


def notes(plant, block, goals=None, abscissa=-1.0, digits=3):
    task = Task.of(plant, block, goals, 1e-8, None)
    x = task.start(np.random.default_rng(0), 1.0, as_given=True)
    return " ".join(notes_on(task, x, abscissa, digits))


def test_a_derivative_without_a_filter_is_noted_with_its_remedy():
    note = notes(LAG, nc.PID(2.0, 1.0, 3.0, 1e-6), TRACKING)
    assert "very high" in note and "3e+06" in note and "tf=Parameter(lower" in note
    assert notes(LAG, nc.PID(2.0, 1.0, 3.0, 1e-2), TRACKING) == ""


@pytest.mark.parametrize("gain, pole", [(11.2, 0.12), (1e3, 1e-2)])
def test_a_badly_scaled_realisation_of_a_modest_lead_is_not_noted(gain, pole):
    plant = nc.mixed_sensitivity(gain / (s * (s + pole)), (s / 1.5 + 20) / (s + 2e-7), 1)
    assert notes(plant, nc.FixedOrder(1, A=-11.0, B=-48e-6, C=1e6, D=4.4)) == ""


def test_high_gain_is_judged_in_the_plant_s_units_and_the_remedy_fits():
    def plant(unit, w2=None):
        return nc.mixed_sensitivity(unit / (s + 1), 1 / (s + 1), w2)

    assert "weight the controls in a goal" in notes(plant(1e6), nc.Gain(1.0))
    assert "weight the controls more" in notes(plant(1, w2=1e-9), nc.Gain(1e7))
    assert notes(plant(1e-7), nc.Gain(3e7)) == ""


def test_an_idle_fast_pole_the_edge_and_many_digits_are_noted():
    assert "far faster" in notes(LAG, nc.FixedOrder(1, A=-1e6, B=1e3, C=1e3, D=0.5))
    assert "edge of stability" in notes(LAG, nc.Gain(1.0), abscissa=-2e-8)
    assert "need 6 significant digits" in notes(LAG, nc.Gain(1.0), digits=6)
    assert notes(LAG, nc.Gain(1.0), digits=5) == ""
    sampled = nc.mixed_sensitivity(ct.c2d(1 / (s + 1), 1e-5), 1, 1)
    assert "sampling" in notes(sampled, nc.Gain(1.0), digits=8)


def test_a_single_loop_is_printed_by_name_and_by_zeros_poles_and_gain():
    pid = nc.PID(3.0, 2.0, 0.0, 0.25)  # (3 s + 2) / s, with the filter's pole cancelled
    assert describe(pid, pid(), 3) == [
        "kp = 3, ki = 2, kd = 0, tf = 0.25",
        "zeros: -0.66667, -4",
        "poles: 0, -4",
        "gain: 3",
    ]
    pi = nc.PID(1 / 3, 2.0, nc.Parameter(0.0, fixed=True), 1.0)
    assert describe(pi, pi(), 7)[0] == "kp = 0.3333333, ki = 2"
    K = ct.ss(7 * (s + 2) / (s**2 + 2 * s + 5) / (s + 9))
    block = nc.FixedOrder(3, A=K.A, B=K.B, C=K.C, D=K.D)
    assert describe(block, block(), 3)[-3:] == ["zeros: -2", "poles: -1 ± 2j, -9", "gain: 7"]


def test_several_loops_are_printed_by_name():
    block = nc.BlockDiagonal(nc.Gain([[1.5, -2]]), nc.PID(1.0, 2.0, 3.0, 0.5))
    text = "\n".join(describe(block, block(), 3))
    assert "blocks[0].K = [[1.5, -2]]" in text and "blocks[1].kd = 3" in text
    assert "poles" not in text


@pytest.mark.parametrize("dt", [0, 0.1])
def test_goals_of_one_kind_share_a_size_and_keep_their_responses(dt):
    plants = [nc.Plant(random_system(n, n, 4, 3, dt), 1, 1) for n in (2, 3)]
    weight = ct.tf([1], [1, 0.5], dt)
    goals = [nc.Hinf(), nc.Hinf(0, [2, 1], weight=weight), nc.Hinf(1, 0, band=(1, 2), plants=1)]
    task, K = Task.of(plants, nc.Gain(), goals, 1e-8, None), 0.3
    rows = Criterion.of(task).rows
    assert len(rows) == 5 and {row.size for row in rows.values()} == {(8, 4, 2)}
    for (k, i), row in rows.items():
        M = np.asarray(row.closing(np.array([K])))
        ours = ct.ss(M[:8, :8], M[:8, 8:], M[8:, :8], M[8:, 8:], dt)
        theirs = plants[i].system.to_control().lft(ct.ss([], [], [], K, dt), 1, 1)
        theirs = [theirs, ct.append(*[ct.ss(weight)] * 2) * theirs[[2, 1], 0], theirs[0, 1]][k]
        for z in POINTS:
            gains = [np.linalg.norm(each(z, squeeze=False), 2) for each in (ours, theirs)]
            assert gains[0] == pytest.approx(gains[1])


def test_an_unweighted_norm_finds_the_poles_and_plants_far_apart_are_not_padded():
    plants = [nc.Plant(random_system(n, n, 3, 3), 1, 1) for n in (2, 40)]
    rows = Criterion.of(Task.of(plants, nc.Gain(), [nc.Hinf(0), nc.Hinf(1)], 1e-8, None)).rows
    sizes = {key: row.size.states for key, row in rows.items()}
    assert sizes == {(0, 0): 8, (0, 1): 40, (1, 0): 8, (1, 1): 40}


def test_the_plant_of_stable_controller_closes_to_the_controller():
    plant, K = nc.Plant(random_system(0, 2, 4, 5), 2, 3), random_system(1, 2, 3, 2)
    assert_same_response(system_of(nc.StableController(), plant, K), K)


def test_integer_least_squares_beats_rounding_each_entry():
    rng = np.random.default_rng(0)
    M, real = np.vstack([1e4 * rng.normal(size=4), np.eye(4)]), 100 * rng.normal(size=4)
    z = nearest_integers(M, M @ real)
    box = np.round(real) + np.stack(np.meshgrid(*[np.arange(-12, 13)] * 4), -1).reshape(-1, 4)
    least = np.linalg.norm((box - real) @ M.T, axis=1).min()
    assert np.all(z == np.round(z)) and np.linalg.norm(M @ (z - real)) <= 1.5 * least
    assert np.linalg.norm(M @ (np.round(real) - real)) > 30 * least


def test_last_digits_chosen_together_keep_a_loop_that_rounding_ruins():
    """The loop sees only a weighted sum of three gains, of which two are large and opposite."""
    system = nc.StateSpace(-1, [[1, 1]], [[1], [1], [np.sqrt(2)], [np.pi]])
    plant, K = nc.Plant(system, 3, 1), np.array([[54321.98765, -38411.56789, -0.987654321]])
    task = Task.of(plant, nc.Gain(K), None, 1e-8, None)

    def change(gain):
        return abs(plant.close(rounded(gain, 5)).A / plant.close(K).A - 1).item()

    points = roundable_points(task, task.coordinates.point(K.ravel()))
    assert change(K) > 0.1 and min(change(task.controllers(x).first.D) for x in points) < 1e-3
