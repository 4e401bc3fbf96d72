"""Scalar blocks, the ideal PID, and what a tuned block prints and converts to."""

import re

import control as ct
import numpy as np
import pytest
from scipy import signal

from nsbundle import control as nc

from ..helpers import as_given, assert_same_response, s, single_loop

G, DT = 1 / (s + 1) ** 2, 0.1
DELTA = ct.tf([1, -1], DT, DT)
NOTCH = (s**2 + 2 * 0.1 * 0.5 * 7 * s + 49) / (s**2 + 2 * 0.5 * 7 * s + 49)
RATIO = nc.TransferFunction(1, 2, numerator=[3, 1], denominator=[2, 5, 4])


def given(block, dt=None, goal=None):
    loop = nc.Loop({"e": "r - y", "u": (block, "e"), "y": (G, "u")}, dt=dt)
    return as_given(loop, goal or nc.Hinf("r", "e")).controller["u"]


@pytest.mark.parametrize(
    "block, dt, expected",
    [
        (nc.LeadLag(2, 3, 5), None, 2 * (s + 3) / (s + 5)),
        (nc.LeadLag(2, 3, 5), DT, ct.c2d(2 * (s + 3) / (s + 5), DT, "tustin")),
        (nc.Notch(7, 0.5, 0.1), None, NOTCH),
        (nc.Notch(7, 0.5, 0.1), DT, ct.c2d(NOTCH, DT, "tustin", prewarp_frequency=7)),
        (RATIO, None, (3 * s + 1) / (2 * s**2 + 5 * s + 4)),
        (RATIO, DT, (3 * DELTA + 1) / (2 * DELTA**2 + 5 * DELTA + 4)),
        (nc.TransferFunction(0, 0, numerator=[4]), None, ct.tf(4, 1)),
    ],
)
def test_responses(block, dt, expected):
    assert_same_response(given(block, dt)(), expected)


@pytest.mark.parametrize("dt", [None, DT])
def test_a_weight_s_integrator_is_held_in_a_transfer_function(dt):
    block = given(nc.TransferFunction(2, 2), dt, nc.Hinf("r", "e", weight=1 / s))
    assert block.denominator[0] == 1 and block.denominator[1] != 0 and block.denominator[2] == 0


@pytest.mark.parametrize("block", [nc.PID(2, 3, 0.5, 0.2), RATIO, nc.Notch(7, 0.5, 0.1)])
def test_the_printed_difference_equation_is_the_block_and_so_is_scipy_s(block):
    block, e = given(block, DT), np.random.default_rng(0).standard_normal(20)
    text, u = " ".join(str(block).split()).split("u[k] = ")[1], np.zeros(20)
    terms = re.findall(r"([+-]?) ?([\d.e+-]+) ([ue])\[k(-\d)?\]", text)
    for k in range(20):
        for sign, factor, name, age in terms:
            if (then := k + int(age or 0)) >= 0:
                u[k] += float(sign + factor) * {"u": u, "e": e}[name][then]
    np.testing.assert_allclose(u, ct.forced_response(block().to_control(), U=e).outputs, atol=1e-11)
    assert block.to_scipy().dt == DT
    np.testing.assert_allclose(u, signal.dlsim(block.to_scipy(), e)[1][:, 0], atol=1e-11)


IDEAL = nc.PID(2, 1, 0.5, nc.Parameter(0, fixed=True))


def test_an_ideal_pid_is_judged_as_one():
    fixed = nc.PID(*(nc.Parameter(value, fixed=True) for value in (2, 1, 0.5, 0)))
    design = nc.tune(single_loop(fixed, nc.Delay(0.3, G)), goals=nc.Hinf("r", "e"))
    jw = 1j * np.linspace(0.01, 30, 300_000)
    peak = abs(1 / (1 + (2 + 1 / jw + jw / 2) * np.exp(-0.3 * jw) * G(jw))).max()
    assert design.success and design.gamma == pytest.approx(peak, rel=1e-6)
    assert "ideal derivative of 'u'" in design.message
    np.testing.assert_allclose(given(IDEAL).to_scipy().num, [0.5, 2, 1])
    assert_same_response(given(IDEAL, DT)(), 2 + 1 / DELTA + DELTA / ct.tf([2, 0], 1, DT))


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: given(IDEAL, goal=nc.Hinf("r", "u")), r"of 'u', Hinf\(r -> u\) is infinite"),
        (lambda: as_given(single_loop(IDEAL, s * G * (s + 3)), nc.Hinf("r", "e")), "improper"),
        (lambda: nc.TransferFunction(3, 2), "improper"),
        (lambda: given(nc.Notch(frequency=40), DT), "'u'.*Nyquist"),
        (lambda: given(nc.LeadLag(pole=-1)), "'u'.*pole must be positive"),
        (lambda: given(nc.TransferFunction(1, 1, denominator=[0, 1])), "first coefficient"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_tiny_gain_does_not_move_the_printed_zero():
    block = nc.LeadLag(1e-40, 0.25, 4.0)
    assert "zeros: -0.25" in str(block)
    assert block.to_control()(0) == pytest.approx(1e-40 / 16, rel=1e-9, abs=0)
