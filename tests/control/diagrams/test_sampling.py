"""Digital loops, against a simulation in small steps. Nothing is compiled."""

import control as ct
import numpy as np
import pytest

from nsbundle import control as nc

from ..helpers import POINTS, as_given, assert_same_response, pi, s, single_loop

DT, PARTS, PERIODS = 0.1, 200, 30


def through(system, delay, inputs):
    """A continuous system after a delay, on a grid on which `inputs` are nearly constant."""
    h = DT / PARTS
    late = np.pad(inputs, (round(delay / h), 0))[: len(inputs)]
    return ct.forced_response(ct.c2d(ct.ss(system), h), U=late).outputs


def smooth(values):
    """The mean of a continuous signal over each small step."""
    return (values + np.append(values[1:], values[-1])) / 2


def sampled_response(diagram, source, output, held):
    design = as_given(nc.Loop(diagram, dt=DT), nc.Hinf(source, output))
    return ct.forced_response(design.transfer(source, output).to_control(), U=held).outputs


@pytest.mark.parametrize("first, second", [(0, 0), (0.05, 0), (0.25, 0.13), (0.3, 0.4), (0, 0.77)])
def test_continuous_parts_are_sampled_together_with_their_delays(first, second):
    F, G, H = (s + 3) / (s + 1), 2 / (s**2 + s + 4), 1 / s
    diagram = {
        "a": (nc.Delay(first, F), "u"),
        "b": (G, "a"),
        "v": "c + d",
        "c": (nc.Delay(second), "b"),
        "y": (H, "v"),
        "all": "a + b + y",
    }
    held = np.random.default_rng(0).standard_normal(PERIODS)
    u = np.repeat(held, PARTS)
    direct = np.pad(u, (round(first / DT * PARTS), 0))[: len(u)]
    a = direct + (lagging := through(F - 1, first, u))
    b = through(G, 0, direct + smooth(lagging))
    y = through(H, second, smooth(b))
    for output, expected in {"a": a, "y": y, "all": a + b + y}.items():
        ours = sampled_response(diagram, "u", output, held)
        np.testing.assert_allclose(ours, expected[::PARTS], atol=1e-6)
    load = sampled_response(diagram, "d", "all", held)
    np.testing.assert_allclose(load, through(H, 0, u)[::PARTS], atol=1e-9)


def test_a_loop_is_python_control_s_whichever_way_the_period_is_given():
    G, K = 1 / (s + 1) / (s + 2), 2 + 3 * DT / ct.tf([1, -1], 1, DT)
    expected = ct.feedback(K * ct.c2d(G, DT) / ct.tf([1, 0, 0], 1, DT))
    parts = {"e": "r - y", "v": (nc.Delay(0.2, 1 / (s + 1)), "u"), "y": (1 / (s + 2), "v")}
    for block, dt in (
        (pi(2, 3), DT),
        (nc.PID(2, 3, nc.Parameter(fixed=True), dt=DT), None),
        (K, DT),
    ):
        design = as_given(nc.Loop(parts | {"u": (block, "e")}, dt=dt), nc.Hinf("r", "y"))
        assert_same_response(design.transfer("r", "y"), expected)


def test_a_sampled_system_may_have_a_fraction_of_a_period():
    """The modified z-transform of 1 / (s + 1), a period and a half late."""
    a, half = np.exp(-DT), np.exp(-DT / 2)
    expected = ct.tf([1 - half, half - a], [1, -a, 0, 0], DT)
    loop = nc.Loop({"y": (nc.Delay(1.5 * DT, ct.c2d(1 / (s + 1), DT)), "u")})
    assert_same_response(as_given(loop, nc.Hinf("u", "y")).transfer("u", "y"), expected)


def test_an_integrator_that_is_read_at_two_delays_is_not_doubled():
    diagram = {"x": (1 / s, "u"), "y": (nc.Delay(0.25), "x"), "e": "r - y", "u": (1, "q")}
    design = as_given(nc.Loop(diagram | {"q": (nc.Gain(1.0), "e")}, dt=DT), nc.Hinf("r", "x"))
    both = design.transfer("r", ["x", "y"]).to_control()
    assert abs(both.poles()).max() < 1 and np.allclose(both.dcgain(), 1)
    assert not np.allclose(*both(POINTS))


G = 1 / (s + 1)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: nc.Loop({"e": "r - y", "y": (nc.Delay(1, G), "e")}, dt=DT), "Delay at 'y'"),
        (lambda: nc.Loop({"y": (G, "r")}, dt=-1), "dt of a Loop"),
        (lambda: nc.Loop({"y": (G, "r")}, dt=True), "dt of a Loop"),
        (lambda: nc.Loop({"y": (ct.c2d(G, 0.2), "r")}, dt=DT), "'y' has dt=0.2"),
        (lambda: nc.Loop({"y": (nc.PID(dt=0.2), "r")}, dt=DT), "'y' has dt=0.2"),
        (lambda: nc.Loop({"y": (nc.Delay(200, G), "r")}, dt=DT), "'y' is 2000 periods"),
        (lambda: single_loop(pi(), nc.Delay(0.25, ct.tf(1, [1, 0.5], DT))), "'y' is 2.5 periods"),
        (lambda: single_loop(ct.c2d(G, DT), G), r"Loop\(..., dt=\)"),
    ],
)
def test_mistakes_name_the_signal(call, words):
    with pytest.raises(ValueError, match=words):
        call()
