"""`HinfObjective`, against an independent norm."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsbundle as nsb
from benchmarks.reference import reference_norm
from nsbundle import control as nc

MASS = np.array(0.1)


def absorber(x, mass):
    """A mass on a spring, carrying a smaller one on a spring and damper x."""
    stretch = x[0] * np.array([1.0, -1, 0, 0]) + x[1] * np.array([0.0, 0, 1, -1])
    bare = np.array([[0.0, 0, 1, 0], [0, 0, 0, 1], [-1, 0, 0, 0], [0, 0, 0, 0]])
    forces = np.array([0.0, 0, -1, 0]) + np.array([0.0, 0, 0, 1]) / mass
    return nc.StateSpace(bare + forces[:, None] * stretch[None], [0, 0, 1, 0], [1, 0, 0, 0])


def reference(x, mass=MASS):
    system = absorber(np.asarray(x), mass)
    return reference_norm(system.A, system.B, system.C, system.D)


@eqx.filter_jit
def evaluate(objective, x, level):
    return objective.evaluate(x, MASS, reject_above=level)


OBJECTIVE, X, INF = nc.HinfObjective(absorber), np.array([0.09, 0.02]), np.array(np.inf)


def test_every_plane_is_a_tangent_below_the_norm():
    found = evaluate(OBJECTIVE, X, INF)
    assert found.exact and found.value == pytest.approx(reference(X), rel=1e-8)
    assert 0.3 * found.value < found.lower_values[0] < found.value  # the other resonance
    steps = 1e-6 * np.eye(2)
    slope = [(reference(X + h) - reference(X - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(found.subgradient, slope, rtol=1e-5)
    second = [[evaluate(OBJECTIVE, X + k * h, INF).lower_values[0] for k in (-1, 1)] for h in steps]
    np.testing.assert_allclose(found.lower_subgradients[0], np.diff(second)[:, 0] / 2e-6, rtol=1e-4)


def test_the_early_exit_gives_a_lower_bound_above_the_level():
    level = np.array(0.5 * reference(X))
    early = evaluate(OBJECTIVE, X, level)
    assert not early.exact and early.cost == 0
    assert level < early.value <= reference(X) * (1 + 1e-12)
    assert evaluate(nc.HinfObjective(absorber, early_exit=False), X, level).exact
    assert evaluate(OBJECTIVE, X, np.array(1.001 * reference(X))).exact


def test_a_loose_tolerance_errs_downwards_only():
    value = evaluate(nc.HinfObjective(absorber, rtol=0.05), X, INF).value
    assert reference(X) / 1.05 <= value <= reference(X) * (1 + 1e-12)


@pytest.mark.parametrize("x", [[0.09, -0.02], [0.09, 0.0], [np.nan, 0.02]])
def test_an_unstable_trial_is_infinite(x):
    assert evaluate(OBJECTIVE, np.array(x), np.array(10.0)).value == np.inf


def test_a_band_above_nyquist_is_refused():
    objective = nc.HinfObjective(lambda x: nc.StateSpace(x, 1, 1, dt=0.1), band=(40, 50))
    for call in (objective, lambda x: nsb.minimize(objective, x)):
        with pytest.raises(ValueError, match="Nyquist"):
            call(0.5)


def test_the_call_is_differentiable_in_its_arguments():
    slope = jax.grad(lambda mass: OBJECTIVE(jnp.asarray(X), mass))(MASS)
    expected = (reference(X, MASS + 1e-6) - reference(X, MASS - 1e-6)) / 2e-6
    assert slope == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_minimize_finds_the_optimal_vibration_absorber():
    solution = nsb.minimize(OBJECTIVE, np.array([0.3, 0.1]), (MASS,))
    # Den Hartog: for any damping, the response passes through two points, at best this high.
    fixed_points = np.sqrt(1 + 2 / MASS)
    assert solution.success
    assert fixed_points < solution.value < 1.002 * fixed_points
    assert solution.value == pytest.approx(reference(solution.x), rel=1e-8)
    np.testing.assert_allclose(solution.x[0], MASS / (1 + MASS) ** 2, rtol=1e-3)
