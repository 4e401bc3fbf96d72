"""Transfer functions of other libraries, against mpmath and closed forms. Nothing is compiled."""

import sys

import control as ct
import mpmath
import numpy as np
import pytest
from scipy import signal

from nsbundle.control._systems.connect import response
from nsbundle.control._systems.conversion import rational
from nsbundle.control._systems.conversion.libraries import as_state_space

from ..helpers import random_system, s


def points(low, high, dt=0):
    w = np.geomspace(low, high, 23)
    return np.exp(1j * w * dt) if dt else 1j * w


def exact(G, z):
    with mpmath.workdps(60):
        z = np.array([mpmath.mpc(x) for x in z])
        above, below = (np.polyval(each[0][0].astype(object), z) for each in (G.num, G.den))
        return (above / below).astype(complex)


def poles(system):
    return np.sort_complex(np.linalg.eigvals(system.A))


SERVO = 200 / (10 * s + 1) / (0.05 * s + 1) ** 2


@pytest.mark.parametrize(
    "G, low, high",
    [
        (ct.tf(*signal.butter(8, 0.01, analog=True)), 1e-4, 1),
        (ct.tf(*signal.butter(12, 1e6, analog=True)), 1e4, 1e8),
        (ct.tf(*signal.ellip(7, 1, 60, 3, analog=True)), 0.1, 100),
        (1 / (1e5 * s + 1) ** 3, 1e-7, 1),
        (1 / (100 * s + 1) ** 8, 1e-4, 1),
        ((s + 1e-3) * (s + 1e4) / (s**2 * (s + 1e-6) * (s**2 + s + 1e6) * (s + 1e8)), 1e-8, 1e9),
        ((s**2 + 4) / ((s + 1) * (s - 3)), 0.1, 100),
        (ct.tf(*ct.pade(2.0, 10)), 0.01, 1000),
        (ct.c2d(SERVO, 1e-4, "tustin"), 1e-3, 1e3),
        (ct.tf(signal.firwin(61, 0.31), np.eye(61)[0], 1), 0.01, 0.9),
    ],
)
def test_a_transfer_function_keeps_its_response_and_its_order(G, low, high):
    system, z = as_state_space(G), points(low, high, G.dt)
    np.testing.assert_allclose(response(system, z)[:, 0, 0], exact(G, z), rtol=1e-8)
    assert len(system.A) == len(G.den[0][0]) - 1


@pytest.mark.parametrize(
    "zpk, dt",
    [
        (signal.butter(30, 2.0, analog=True, output="zpk"), 0),
        (signal.cheby1(10, 1, 0.002, output="zpk"), 1),
        (signal.ellip(6, 1, 60, [0.2, 0.202], "bandpass", output="zpk"), 0.5),
    ],
)
def test_zeros_and_poles_do_not_pass_through_polynomials(zpk, dt):
    system = as_state_space(signal.dlti(*zpk, dt=dt) if dt else signal.lti(*zpk))
    w = np.abs(np.angle(zpk[1]) if dt else zpk[1].imag)
    z = np.exp(1j * w) if dt else 1j * w
    expected = zpk[2] * np.prod(z[:, None] - zpk[0], 1) / np.prod(z[:, None] - zpk[1], 1)
    np.testing.assert_allclose(response(system, z)[:, 0, 0], expected, rtol=1e-9)


def test_fast_sampling_leaves_a_realisation_that_rounding_does_not_harm():
    system = as_state_space(ct.c2d(SERVO, 1e-4, "tustin"))
    rounded = type(system)(system.A * (1 + 1e-15), system.B, system.C, system.D, system.dt)
    z = points(1e-3, 10, 1e-4)
    np.testing.assert_allclose(response(rounded, z), response(system, z), rtol=1e-9)


@pytest.mark.parametrize("dt", [0.1, 1e-3])
def test_a_sampled_integrator_stays_at_one(dt):
    system = as_state_space(ct.c2d(3 / (s**2 * (s + 7)), dt, "tustin"))
    assert np.sum(poles(system) == 1) == 2


@pytest.mark.parametrize("library", [ct.tf, signal.lti])
@pytest.mark.parametrize("common", [[1], [0], [0.1, 0.1], [-0.7] * 3, [0.3 + 1j, 0.3 - 1j], [1e4]])
def test_common_factors_cancel_alike_in_every_library(library, common):
    system = as_state_space(library(np.poly([*common, -5]), np.poly([*common, -1.3, -2])))
    np.testing.assert_allclose(poles(system), [-2, -1.3], rtol=1e-7)
    assert response(system, np.zeros(1)).item() == pytest.approx(5 / 2.6, rel=1e-9)


def test_an_unstable_pole_that_is_only_nearly_cancelled_stays():
    assert poles(as_state_space((s - 1 - 1e-8) / (s**2 - 1))).real.max() == pytest.approx(1)


def test_a_loop_closed_by_arithmetic_has_only_its_own_poles():
    L = (2 * s + 1) / s * 3 / (s - 0.3) ** 2 * (s + 1.1)
    np.testing.assert_allclose(
        poles(as_state_space(L / (1 + L))), np.sort_complex(ct.feedback(L).poles()), rtol=1e-8
    )


def matrix(*rows):
    rows = [[0 * s + entry for entry in row] for row in rows]
    return ct.tf(
        *([[getattr(g, part)[0][0] for g in row] for row in rows] for part in ("num", "den"))
    )


@pytest.mark.parametrize(
    "G, states",
    [
        (matrix([2 / (s + 1), 1 / (s + 1)], [1 / (s + 1), 1 / (s + 1)]), 2),
        (matrix([1 / s, 2 / s], [3 / s, 6 / s]), 1),
        (matrix([1 / s**2, 1e-9 / s], [1e6 / s**2, 0]), 3),
        (matrix([1 / (s - 1), (s + 3) / (s - 1) / (s + 2), 4]), 2),
        (matrix([1 / (0.3 * s + 1) ** 3], [s / (0.3 * s + 1) ** 2]), 3),
        (matrix([1 / (s**2 + 4), s / (s**2 + 4)], [1 / (s + 1e-5), 1e5 / (s + 1e5)]), 4),
        (matrix([SERVO, -SERVO], [SERVO / s, 0]), 7),
        (matrix([0, 0], [0, 0]), 0),
    ],
)
def test_a_transfer_matrix_gets_its_mcmillan_degree_without_slycot(G, states, monkeypatch):
    monkeypatch.setitem(sys.modules, "slycot", None)
    system, z = as_state_space(G), points(1e-2, 1e2)
    assert len(system.A) == states
    expected = G(z).transpose(2, 0, 1)
    np.testing.assert_allclose(response(system, z), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_state_space_survives_the_way_through_polynomials(dt):
    for seed in range(12):
        source = random_system(seed, 2 + seed // 2, 2 + seed % 2, 2 + seed % 3 // 2, dt)
        system, z = as_state_space(ct.tf(source)), points(0.1, 10, dt)
        assert len(system.A) == source.nstates
        np.testing.assert_allclose(response(system, z), source(z).transpose(2, 0, 1), rtol=1e-7)


def test_scipy_s_discrete_systems_are_discrete_without_a_period():
    for system in (signal.dlti([1], [1, -0.5], dt=None), signal.dlti(0.5, 1, 1, 0, dt=None)):
        assert as_state_space(system).dt == 1


@pytest.mark.parametrize(
    "system, words",
    [
        (s**2 / (s + 1), "improper"),
        (signal.lti([-1, -2], [-3], 1), "improper"),
        (signal.lti([], [-1 + 1j], 1), "conjugate pairs"),
        (ct.tf([np.nan], [1, 1]), "numerator has a NaN"),
        (ct.tf(*signal.butter(10, 0.002), 1), "ill-conditioned.*zeros and poles"),
        (ct.c2d(1 / (s + 1) ** 5, 1e-4, "tustin"), "ill-conditioned.*before sampling"),
    ],
)
def test_what_cannot_be_converted_raises(system, words):
    with pytest.raises(ValueError, match=words):
        as_state_space(system)


def test_a_realisation_with_another_response_raises(monkeypatch):
    found = rational.roots_of
    monkeypatch.setattr(rational, "roots_of", lambda c: found(c) * (1 + 1e-5))
    with pytest.raises(ValueError, match="changing its frequency response"):
        as_state_space(SERVO)
