"""Loops with true delays, against closed forms and dense grids. Nothing is compiled."""

import math

import control as ct
import numpy as np
import pytest
from scipy.special import lambertw

from nsbundle import control as nc

from ..helpers import examined, pi, s, single_loop


def integrator(gain, time=1.0):
    """y' = gain (r - y(t - time)), delayed."""
    return single_loop(gain, nc.Delay(time, 1 / s))


@pytest.mark.parametrize("gain", [0.1, 0.5, 1.55, 1.59, 5.0, 300.0])
def test_the_slowest_pole_is_lambert_s(gain):
    loop, found = examined(integrator(gain), nc.Poles(min_decay=0))
    assert found.value == pytest.approx(lambertw(-gain).real, rel=1e-5)
    assert loop.decays_at(0) == (gain < np.pi / 2)


def test_a_resonance_beyond_the_approximant_s_reach_is_judged_by_the_true_phase():
    """A small gain moves the mode to the left if sin(ω time) is negative."""
    frequencies, verdicts = np.arange(30, 42.0), []
    for w in frequencies:
        loop = examined(single_loop(1e-3, nc.Delay(1, w**2 / (s**2 + 1e-5 * s + w**2))), nc.Hinf())[
            0
        ]
        verdicts.append((loop.decays_at(0), loop.rational.poles.real.max() < 0))
    true, approximate = np.transpose(verdicts)
    assert np.all(true == (np.sin(frequencies) < 0)) and np.any(true != approximate)


@pytest.mark.parametrize("kp, stable", [(0.9, True), (1.01, False)])
def test_a_loop_that_does_not_roll_off(kp, stable):
    loop, found = examined(single_loop(pi(kp, 0.01), nc.Delay(1)), nc.Hinf("r", "e"))
    z = 1j * np.linspace(3, 3.3, 100_000)
    peak = abs(1 / (1 + (kp + 0.01 / z) * np.exp(-z))).max()
    assert loop.decays_at(0) == stable and found.value == pytest.approx(peak if stable else np.inf)


def test_a_peak_at_infinite_frequency_is_the_envelope_s():
    loop = single_loop(
        (0.8 * s + 1) / (s + 1e4),
        nc.Delay(1),
        y="a + b",
        a=(nc.Delay(1, 0.5), "u"),
        b=(nc.Delay(2**0.5, 0.4), "u"),
    )
    assert examined(loop, nc.Hinf("r", "e"))[1].value == pytest.approx(1 / (1 - 0.72), rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_peak_of_a_random_loop_is_that_of_a_dense_grid(seed):
    rng = np.random.default_rng(seed)
    first, second, w = rng.uniform([0.5, 0.01, 5], [3, 1, 60])
    slow, fast = 1 / (5 * s + 1), 0.02 * w**2 / (s**2 + 0.02 * w * s + w**2)
    parts = {
        "y": "a + b",
        "a": (nc.Delay(first, slow), "u"),
        "b": (nc.Delay(first + second, fast), "u"),
    }
    weight = (s + 0.1) / s
    _, found = examined(single_loop(pi(0.7, 0.1), 1, **parts), nc.Hinf("r", "e", weight=weight))
    z = 1j * np.r_[np.geomspace(1e-5, 1, 5000), np.linspace(1, 100, 400_000)]
    L = (0.7 + 0.1 / z) * np.exp(-first * z) * (slow(z) + fast(z) * np.exp(-second * z))
    assert found.value == pytest.approx(abs(weight(z) / (1 + L)).max(), rel=1e-6)


@pytest.mark.parametrize("gain", [0.3, 1.4])
def test_the_h2_norm(gain):
    """Küchler and Mensch's variance of x' = -a x(t - 1) + noise."""
    exact = np.sqrt((1 + np.sin(gain)) / (2 * gain * np.cos(gain)))
    assert examined(integrator(gain), nc.H2("u", "y"))[1].value == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("time", [1.0, 0.003])
def test_the_step_is_that_of_the_method_of_steps(time):
    gain = 0.8 / time
    loop, found = examined(integrator(gain, time), nc.StepResponse("r", "y", overshoot=1))
    times, outputs, *_ = loop.step()
    t = times[times < 12 * time] / time
    exact = -sum((-0.8 * np.maximum(t - k, 0)) ** k / math.factorial(k) for k in range(1, 13))
    np.testing.assert_allclose(outputs[: len(t), 0, 0], exact, atol=1e-5)
    assert found.value == pytest.approx(exact.max() - 1, abs=1e-5)


def test_jumps_stay_sharp_and_settling_is_timed():
    """y steps through 0.5, 0.25, 0.375, ... towards 1/3, so it errs by 1/2, 1/4, and so on."""
    loop = single_loop(0.5, nc.Delay(2))
    assert examined(loop, nc.StepResponse("r", "y", overshoot=1))[1].value == pytest.approx(0.5)
    found = examined(loop, nc.StepResponse("r", "y", settling_time=7))[1]
    assert found.value == pytest.approx(1 / 8) and found.shown == pytest.approx(12, abs=0.01)


def test_a_smith_predictor_takes_the_delay_out_of_the_loop():
    G = 1 / (s + 1)
    model = {"m": (G, "u"), "late": (nc.Delay(5), "m"), "e": "r - y + late - m"}
    loop = single_loop(pi(9.0, 20.0), nc.Delay(5, G), **model)
    T = ct.feedback((9 + 20 / s) * G)
    closed, found = examined(loop, nc.Hinf("r", "y"))
    assert found.value == pytest.approx(ct.norm(T, "inf", tol=1e-10), rel=1e-7)
    assert closed.abscissa() == pytest.approx(-1, rel=1e-5)
