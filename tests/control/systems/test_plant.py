"""Plants, and closing the loop around them."""

import control as ct
import jax
import numpy as np
import pytest
from scipy import signal

from nsbundle import control as nc

from ..helpers import POINTS, assert_same_response, random_system


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("order", [0, 2])
def test_closing_the_loop_with_d22(dt, order):
    P, K = random_system(1, 3, 4, 5, dt), random_system(2, order, 3, 2, dt)
    assert_same_response(nc.Plant(P, 2, 3).close(K if order else K.D), P.lft(K, 3, 2))


def test_an_ill_posed_loop_raises_or_is_nan():
    plant = nc.Plant(nc.StateSpace(-1, [1, 1], [1, 1], [[0, 1], [1, 0.1]]), 1, 1)
    with pytest.raises(ValueError, match="ill-posed"):
        plant.close(10.0)
    close = jax.jit(lambda k: plant.close(k).A)
    assert np.isnan(close(10.0)) and np.isnan(close(10.0 + 1e-13))
    np.testing.assert_allclose(close(5.0), -1 + 5 / (1 - 0.5))


@pytest.mark.filterwarnings("ignore:connect")
@pytest.mark.parametrize("used", ["123", "1", "2", "13", "23"])
def test_mixed_sensitivity_is_augw(used):
    G = random_system(3, 3, 2, 2)
    weights = {f"w{k}": random_system(int(k), 1, 2, 2) for k in used}
    plant = nc.mixed_sensitivity(G, **weights)
    assert len(plant.system.A) == 3 + len(used)
    assert_same_response(plant.system, ct.augw(G, **weights))


def test_mixed_sensitivity_repeats_scalar_weights_and_takes_scipy_systems():
    G, K = random_system(4, 2, 2, 1), random_system(5, 1, 1, 2)
    loop = nc.mixed_sensitivity(G, signal.lti([1], [1, 2]), 3.0).close(K).to_control()
    for z in POINTS:
        S = np.linalg.inv(np.eye(2) + G(z) @ K(z))
        np.testing.assert_allclose(loop(z), np.vstack([S / (z + 2), 3 * K(z) @ S]))


def test_blocks_in_series_are_well_posed_at_any_gain():
    """The second block reads the first one's output, and z is its own."""
    plant = nc.Plant(nc.StateSpace([], [], [], [[0, 0, 1], [1, 0, 0], [0, 1, 0]]), 2, 2)
    controller = nc.StateSpace([], [], [], np.diag([1e15, 3e9]))
    for close in (plant.close, jax.jit(lambda controller: plant.close(controller))):
        assert float(close(controller).D[0, 0]) == pytest.approx(3e24, rel=1e-12)
