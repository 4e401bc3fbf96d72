"""Soft limits, weights by list and by profile, and the designs of examples/everyday.py."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

from examples import everyday
from nsbundle import control as nc
from nsbundle import plot

from ..helpers import as_given, assert_same_response, examined, pi, s, single_loop

G = 1 / (s + 1) ** 2
LOOP, S = single_loop(pi(2.0, 1.0), G), ct.feedback(1, (2 + 1 / s) * G)


def test_soft_limits_are_one_where_they_are_just_met():
    disk, poles = 1 / ct.norm(S - 0.5, "inf", tol=1e-10), S.poles()
    damping = (-poles.real / abs(poles)).min()
    for goal, value in [
        (nc.Margins(at="u", phase_deg=40, soft=True), 2 * np.tan(np.radians(20)) / disk),
        (nc.Poles(min_decay=0.1, soft=True), 0.1 / -poles.real.max()),
        (nc.Poles(min_damping=0.9, soft=True), 0.9 / damping),
        (nc.Poles(max_frequency=3, soft=True), abs(poles).max() / 3),
    ]:
        assert examined(LOOP, goal)[1].value == pytest.approx(value, rel=1e-6)


def test_a_list_has_a_weight_for_each_output_but_numbers_alone_are_a_matrix():
    def weighted(weight):
        return as_given(LOOP, nc.Hinf("r", ["e", "y"], weight=weight)).goals[0].system

    both = ct.ss(ct.combine_tf([[S / s], [2 * (1 - S)]]))
    assert_same_response(weighted([1 / s, 2]), both)
    assert_same_response(weighted([1, 2]), S + 2 * (1 - S))


@pytest.mark.parametrize(
    "gains, w",
    [
        ([100, 1, 1], [0.01, 1, 10]),
        ([1e3, 1e3, 1, 0.5], [1e2, 1e3, 3e4, 1e6]),
        ([0.1, 1, 30, 2], [1, 5, 20, 200]),
        ([3, 3], [1, 2]),
    ],
)
def test_a_gain_profile_goes_through_its_points(gains, w):
    loop = nc.Loop({"y": "r"})
    weight = as_given(loop, nc.Hinf(weight=ct.frd(gains, w))).goals[0].system.to_control()
    np.testing.assert_allclose(abs(weight(1j * np.array(w))), gains, rtol=0.011)
    between = np.geomspace(w[0], w[-1], 200)
    lines = np.interp(np.log(between), np.log(w), np.log(gains))
    np.testing.assert_allclose(np.log(abs(weight(1j * between))), lines, atol=0.13)
    assert np.all(weight.poles().real < 0)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: nc.StepIntegral(kind="iea"), "'itae'.*not 'iea'"),
        (lambda: nc.StepPeak(bound=-1), "bound must lie above 0"),
        (lambda: nc.StepResponse(overshoot=0.1, within=0.1), "within .* needs"),
        (lambda: nc.StepResponse(final_value=0), "needs a band"),
        (lambda: nc.Poles(min_decay=0, soft=True), "must not be 0"),
        (lambda: nc.Margins(gain_db=6, soft="yes"), "soft must be True or False"),
        (lambda: as_given(LOOP, nc.StepResponse("u", "y", rise_time=1)), "u -> y.*value is zero"),
        (lambda: as_given(LOOP, nc.Hinf("r", "e", weight=[1 / s, 1])), r"Hinf\(r -> e\).*has 2"),
        (lambda: nc.Hinf(weight=ct.frd([1, 0], [1, 2])), "weight.*must be positive"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.slow
def test_a_custom_goal_beside_a_delay_says_that_it_is_on_the_approximant():
    loop = single_loop(pi(), nc.Delay(1, G))
    design = nc.tune(loop, goals=nc.Custom(nc.h2_norm, "u", "y"), starts=2)
    assert design.success and design.goals[0].name.endswith("(approximant)")
    assert design.gamma == pytest.approx(ct.norm(design.transfer("u", "y").to_control()))


def load_error(kp, ki, steps=200):
    """The IAE for 1 / (4 s + 1) after a delay of 1, by the trapezoidal rule."""
    h, v, y, integral, total = 1 / steps, [0.0] * steps + [1.0], 0.0, 0.0, 0.0
    for k in range(60 * steps):
        arriving = (v[k] + v[k + 1]) / 2 * (k >= steps)
        new = arriving + (y - arriving) * np.exp(-h / 4)
        integral, total, y = integral + h * (y + new) / 2, total + h * abs(y + new) / 2, new
        v.append(1 - kp * y - ki * integral)
    return total


@pytest.mark.slow
def test_the_least_error_of_a_load_step_is_that_of_a_search():
    jw = 1j * np.geomspace(0.01, 30, 20_000)

    def peak(kp, ki):
        return abs(1 / (1 + (kp + ki / jw) * np.exp(-jw) / (4 * jw + 1))).max()

    def least_for(kp):
        most = brentq(lambda ki: peak(kp, ki) - 1.6, 0.05, 1.0)
        options = {"xatol": 1e-5}
        return minimize_scalar(
            lambda ki: load_error(kp, ki), bounds=(0.05, most), options=options
        ).fun

    best = minimize_scalar(least_for, bounds=(1, 2), options={"xatol": 1e-3}).fun
    design = everyday.load_step()
    block = design.controller["u"]
    assert design.success and peak(block.kp, block.ki) <= 1.6
    assert design.gamma == pytest.approx(load_error(block.kp, block.ki), rel=1e-4)
    assert design.gamma == pytest.approx(best, rel=5e-3)


@pytest.mark.slow
def test_a_buck_converter_with_half_a_period_of_delay():
    design, dt = everyday.buck_converter(), everyday.PERIOD
    # Over half periods, the old duty cycle acts and then the new.
    half = ct.c2d(ct.ss(everyday.CONVERTER), dt / 2)
    z = np.exp(1j * (w := np.geomspace(1e2, np.pi / dt, 20_000)) * dt)
    new, old = (ct.ss(half.A @ half.A, B, half.C, 0, dt) for B in (half.B, half.A @ half.B))
    K = design.system.to_control()
    L = K(z) * (new(z) + old(z) / z)
    assert design.success and "duty[k] =" in repr(design)
    assert abs(ct.feedback(K * (new + old * ct.tf(1, [1, 0], dt))).poles()).max() < 1
    weight = 1e5 * dt / 2 / np.tan(w * dt / 2)
    assert design.gamma == pytest.approx(abs(weight / (1 + L)).max(), rel=1e-4)
    gain, phase = ct.margin(ct.frd(L, w))[:2]
    assert gain >= 10 ** (8 / 20) and phase >= 50
    labels = [text.get_text() for text in plot.bode(design)[0].get_legend().get_texts()]
    assert f"phase margin {phase:.1f}°" in labels
    assert f"gain margin {20 * np.log10(gain):.1f} dB" in labels
    plt.close("all")


@pytest.mark.slow
def test_a_position_loop_keeps_its_actuator_s_limit():
    design, t = everyday.position_loop(), np.linspace(0, 3, 60_001)
    K = design.system.to_control()
    u = ct.step_response(ct.feedback(K, everyday.MOTOR), t).outputs
    y = ct.step_response(ct.feedback(K * everyday.MOTOR), t).outputs
    assert design.success and 4.99 < abs(u).max() <= 5 and y.max() <= 1.02
    assert design.gamma == pytest.approx(np.trapezoid(t * abs(1 - y), t), rel=2e-4)
    titles = [ax.get_title() for ax in plot.goals(design)]
    assert len(titles) == 4 and titles[1].startswith("StepPeak(r -> u)") and "<= 5" in titles[1]
    plt.close("all")


@pytest.mark.slow
def test_a_scheduled_reactor_is_stable_between_its_points():
    design, delay = everyday.scheduled_reactor(), ct.tf(*ct.pade(0.02, 8))
    block, open_loops = design.controller["u"], []
    for T in np.linspace(330, 370, 81):
        G = everyday.reactor(T).to_control()
        open_loops.append(G.poles().real.max())
        assert ct.feedback(block.at(T=T)().to_control() * G * delay).poles().real.max() < -0.1
    assert design.success and min(open_loops) < 0 < max(open_loops)
    kp, ki = plot.schedule(design)
    assert kp.get_ylabel() == "kp" and ki.lines[0].get_ydata()[-1] == block.at(T=370).ki
    assert "peak sensitivity" in str([line.get_label() for line in plot.nyquist(design).lines])
    plt.close("all")


@pytest.mark.slow
def test_a_load_step_needs_no_band_to_settle_in():
    process = 1 / (4 * s + 1)
    loop = single_loop(nc.PID(kd=nc.Parameter(fixed=True)), nc.Delay(1, process))
    design = nc.tune(loop, goals=[nc.Hinf("r", "e"), nc.StepResponse("u", "y", settling_time=14)])
    t, plant = np.linspace(0, 60, 30_001), ct.ss(process * ct.tf(*ct.pade(1, 10)))
    y = abs(ct.step_response(ct.feedback(plant, design.system.to_control()), t).outputs)
    assert design.success and t[y > 0.02 * y.max()][-1] == pytest.approx(14, abs=0.01)
