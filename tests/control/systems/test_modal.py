"""The realisation in which controllers are returned. Nothing is compiled."""

import control as ct
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from nsbundle import control as nc
from nsbundle.control._systems.modal import modal_form

from ..helpers import rounded, s

SPEEDS, W = np.array([0.1, 10.0]), np.geomspace(0.1, 10, 30)


def scrambled(system, seed, dt=0):
    """In a dense, badly scaled basis, as a search leaves it."""
    rng, n = np.random.default_rng(seed), system.nstates
    T = rng.standard_normal((n, n)) * 10 ** rng.uniform(-3, 3, n)
    A, B, C = np.linalg.solve(T, system.A @ T), np.linalg.solve(T, system.B), system.C @ T
    return nc.StateSpace(expm(A * dt) if dt else A, B, C, system.D, dt)


def error(system, wanted):
    z = np.exp(1j * W * system.dt) if system.dt else 1j * W
    ours, theirs = (each.to_control()(z, squeeze=False) for each in (system, wanted))
    return (abs(ours - theirs).max((0, 1)) / abs(theirs).max((0, 1))).max()


@pytest.mark.parametrize("dt", [0, 0.2])
def test_distinct_poles_get_a_block_each_slowest_first(dt):
    A = block_diag(-1e-3, 0.5, [[-1, 3], [-3, -1]], -12)
    rng = np.random.default_rng(0)
    dense = scrambled(ct.ss(A, rng.normal(size=(5, 2)), rng.normal(size=(3, 5)), 0), 1, dt)
    form = modal_form(dense, SPEEDS)
    np.testing.assert_allclose(form.A, expm(A * dt) if dt else A, atol=1e-9)
    assert np.count_nonzero(form.A) == 7 and error(form, dense) < 1e-9
    for block in (slice(0, 1), slice(2, 4)):
        assert np.linalg.norm(form.B[block]) == pytest.approx(np.linalg.norm(form.C[:, block]))


@pytest.mark.parametrize(
    "K",
    [
        (s + 2) * (s + 9) / ((s + 1e-3) * (s + 30) * (s + 700)),
        1 / (s + 1) ** 3,
        (s + 3) / ((s + 1) * (s + 1.001) * (s + 20)),
        (s + 1) / ((s + 1e-6) * (s + 1e-4)) / (s + 5),
        1 / (s**2 + 2 * s + 1.000001),
        s / (s**2 + s + 4) ** 2,
        (s + 1) / s**2,
    ],
)
def test_four_digits_are_enough_even_for_close_poles(K):
    for seed in range(5):
        dense = scrambled(ct.ss(K, method="scipy"), seed)
        form = modal_form(dense, SPEEDS)
        assert error(form, dense) < 1e-5
        assert error(rounded(form, 4), dense) < 1e-2


def test_idle_states_do_no_harm():
    system = nc.StateSpace(np.diag([-1.0, -1, -2]), [1, 0, 0], [1, 1, 0])
    assert error(modal_form(system, SPEEDS), system) < 1e-12
