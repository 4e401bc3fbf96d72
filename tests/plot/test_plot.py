"""The pictures show the right numbers. Their looks are judged in the notebooks."""

import control as ct
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import nsbundle as nsb
from nsbundle import control as nc
from nsbundle import plot

from ..control.helpers import as_given, pi, s, single_loop
from ..helpers import cb2


@pytest.fixture
def ax():
    return Figure().subplots()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def test_convergence_and_iterates(ax):
    solution = nsb.minimize(cb2, [1, -0.1], history=True)
    assert plot.convergence(solution, optimum=1.0, ax=ax) is ax
    serious = line(ax, "serious step")
    assert len(serious) == solution.stats.serious_steps + 1 and serious[0, 1] == pytest.approx(4.41)
    other = plot.iterates(cb2, solution, ax=Figure().subplots())
    np.testing.assert_allclose(line(other, "serious step")[[0, -1]], [[1, -0.1], solution.x])
    with pytest.raises(ValueError, match="1 variable"):
        plot.cutting_planes(cb2, solution.state)


def test_cutting_planes_of_a_convex_function_lie_below_it_and_touch_at_the_centre(ax):
    def fn(x):
        return jnp.abs(x) + (x - 0.3) ** 2

    solution = nsb.minimize(fn, 2.0, max_steps=4)
    plot.cutting_planes(fn, solution.state, interval=(-2, 3), ax=ax)
    gap = line(ax, "f")[:, 1] - line(ax, "model")[:, 1]
    assert -1e-12 < gap.min() < 1e-4
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(solution)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_first_order_lag(dt):
    pole = np.exp(-2 * dt) if dt else -2.0
    system = nc.StateSpace(pole, 1 - pole if dt else 2.0, 1.0, dt=dt)
    [step] = plot.step_response(system, ax=Figure().subplots()).lines
    times, response = step.get_data()
    np.testing.assert_allclose(response, 1 - np.exp(-2 * times), atol=1e-12)
    assert response[-1] > 0.99
    w, gains = plot.singular_values(system, ax=Figure().subplots()).lines[0].get_data()
    expected = (1 - pole) / (np.exp(1j * w * dt) - pole) if dt else 2 / (1j * w + 2)
    np.testing.assert_allclose(gains, np.abs(expected))
    np.testing.assert_allclose(
        plot.pole_map(system, ax=Figure().subplots()).lines[0].get_xydata(), [[pole, 0]]
    )


def test_design_shows_start_peak_and_bound(ax):
    def resonance(damping):
        return nc.StateSpace([[0, 1], [-1, -2 * damping]], [0, 1], [1, 0])

    peak, value = np.sqrt(1 - 2 * 0.1**2), 1 / (0.2 * np.sqrt(1 - 0.1**2))
    row = nc.GoalResult(
        "Hinf", 0, value, 6.0, "<=", True, True, np.array([peak]), resonance(0.1), resonance(1e-4)
    )
    design = nc.Design(None, resonance(1), value, True, "", (row,), (row.system,), None, ())
    plot.singular_values(design, ax=ax)
    np.testing.assert_allclose(line(ax, "active peaks"), [[peak, value]])
    assert line(ax, "bound")[0, 1] == 6 and line(ax, "start")[:, 1].max() == pytest.approx(5000)


def test_the_open_loop_has_its_target_and_python_control_s_margins(ax):
    G = 1 / (s + 1) ** 3
    design = as_given(single_loop(pi(1.0, 0.4), G), nc.LoopShape("u", 0.5))
    plot.loop_shape(design, ax=ax)
    (w, gains), L = line(ax, "tuned").T, G * (1 + 0.4 / s)
    np.testing.assert_allclose(gains, abs(L(1j * w)), rtol=1e-6)
    np.testing.assert_allclose(line(ax, "target")[:, 1], 0.5 / w)
    gain, phase, at_gain, at_phase = ct.margin(L)
    assert line(ax, f"phase margin {phase:.1f}°")[0, 0] == pytest.approx(at_phase)
    assert line(ax, f"gain margin {20 * np.log10(gain):.1f} dB")[0, 0] == pytest.approx(at_gain)


def test_pictures_take_names_and_show_true_delays_within_the_limits(ax):
    goal = nc.StepResponse("r", "y", overshoot=0.1, settling_time=6)
    design = as_given(single_loop(nc.Gain(0.5), nc.Delay(2, 1 / s)), goal)
    times, response = plot.step_response(design, ax=ax).lines[0].get_data()
    early = times < 4
    np.testing.assert_allclose(response[early], np.maximum(times[early] / 2 - 1, 0), atol=1e-6)
    np.testing.assert_allclose(line(ax, "overshoot limit")[:, 1], 1.1)
    np.testing.assert_allclose(line(ax, "settled")[1:3], [[6, 1.02], [6, 0.98]])
    other = plot.singular_values(design, "u", "u", ax=Figure().subplots())
    w, gains = line(other, "tuned").T
    np.testing.assert_allclose(gains, abs(1 / (1 + 0.5 * np.exp(-2j * w) / (1j * w))), rtol=1e-9)


def test_the_band_of_a_response_that_dies_away_is_a_share_of_its_peak(ax):
    """The error is exp(-t)."""
    design = as_given(single_loop(nc.Gain(1.0), 1 / s), nc.StepResponse("r", "e", settling_time=6))
    plot.step_response(design, ax=ax)
    np.testing.assert_allclose(line(ax, "settled")[1:3], [[6, 0.02], [6, -0.02]])


@pytest.mark.slow
def test_the_worst_step_is_that_of_the_goal_on_it():
    """The loop is k / (s (s + 1)). At k = 2 its damping is 1 / √8, and k = 0.5 tracks worst."""
    family = nc.Uncertain(lambda k: single_loop(1 + 1 / s, k / (s + 1) ** 2), k=(0.5, 2))
    goals = [nc.Hinf("r", "e", weight=1 / s, name="tracking")]
    design = nc.tune(family, goals=[*goals, nc.StepResponse("r", "y", overshoot=0.31)])
    for signals in (("r", "y"), ()):
        ax = plot.step_response(design, *signals, ax=Figure().subplots())
        peak = 1 + np.exp(-np.pi / 7**0.5)
        assert line(ax, "worst")[:, 1].max() == pytest.approx(peak, abs=1e-3)
    ax = plot.step_response(design, "r", "u", duration=60, ax=Figure().subplots())
    assert line(ax, "worst for tracking")[-1, 1] == pytest.approx(2)


def test_a_picture_of_one_of_several_plants_names_it():
    loops = [single_loop(nc.Gain(1.0), k / (s + 1)) for k in (1, 3)]
    design = as_given(
        loops, [nc.Margins(at="u", gain_db=3), nc.StepResponse("r", "y", overshoot=1)]
    )
    for plant, final in enumerate([1 / 2, 3 / 4]):
        pictures = plot.singular_values, plot.loop_shape, plot.step_response
        axes = [draw(design, plant=plant, ax=Figure().subplots()) for draw in pictures]
        assert all(ax.get_title().endswith(f"plant {plant}") for ax in axes)
        assert axes[-1].lines[0].get_ydata()[-1] == pytest.approx(final, abs=0.01)
    with pytest.raises(ValueError, match="numbered 0 to 1"):
        plot.step_response(design, plant=2)
