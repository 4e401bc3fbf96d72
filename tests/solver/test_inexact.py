"""Noisy values and subgradients, on functions whose subdifferential is known."""

import jax.numpy as jnp
import numpy as np
import pytest

import nsbundle as nsb

N = 6
TARGET, STIFFNESS = np.linspace(-1, 2, N), np.linspace(1, 10, N)
NOISES = [1e-1, 1e-2, 1e-4, 1e-6, 1e-8]
KINKS = {"smooth": np.zeros(N), "sharp": np.ones(N), "mixed": np.array([1.0, 1, 1, 0, 0, 0])}


class Noisy(nsb.Objective):
    """Σ k_i |x_i - t_i| + Σ s_i (x_i - t_i)² / 2, with errors that are erratic or a fixed bias."""

    def __call__(self, x, kinks, *_):
        return jnp.sum(kinks * jnp.abs(x - TARGET) + STIFFNESS * (x - TARGET) ** 2 / 2)

    def evaluate(self, x, kinks, value_error, slope_error, erratic, *, reject_above):
        draw = jnp.sin((1 + erratic * 1e12 * (x @ STIFFNESS)) * np.arange(1.0, N + 2))
        slope = kinks * jnp.sign(x - TARGET) + STIFFNESS * (x - TARGET)
        slope += slope_error * draw[1:] / jnp.linalg.norm(draw[1:])
        return nsb.Evaluation(self(x, kinks) + value_error * draw[0], slope)


def distance(x, kinks, radius):
    """From 0 to the subgradients within `radius` of x, as the certificate promises."""
    smooth = STIFFNESS * (x - TARGET) * (1 - radius / max(np.linalg.norm(x - TARGET), radius))
    near = np.abs(x - TARGET) <= radius
    return np.linalg.norm(
        np.where(near, np.maximum(np.abs(smooth) - kinks, 0), np.abs(smooth) + kinks)
    )


def solve(kinks, value_error, slope_error, erratic, told, start=5.0):
    solver = nsb.ProximityControl(
        value_error=told * value_error, subgradient_error=told * slope_error
    )
    args = (kinks, *np.array([value_error, slope_error, erratic]))
    return nsb.minimize(Noisy(), np.full(N, start), args, solver=solver)


@pytest.mark.parametrize("kind", KINKS)
@pytest.mark.parametrize("values, slopes, erratic", [(0, 1, 1), (0, 1, 0), (1, 0, 1), (1, 1, 1)])
def test_distance_from_zero_is_within_the_reported_bound(kind, values, slopes, erratic):
    for noise in NOISES:
        solution = solve(KINKS[kind], values * noise, slopes * noise, erratic, told=1)
        shown = solution.certificate
        assert solution.status == nsb.Status.converged_to_noise
        assert distance(np.asarray(solution.x), KINKS[kind], shown.radius) <= shown.bound
        assert Noisy()(solution.x, KINKS[kind]) <= 5 * noise
        if not values and noise > 1e-7:  # Theorem 26.12, with γ̃ - γ = 0.49, and a little rounding.
            assert (1 + 1 / 0.49) * noise <= shown.bound * (1 + 1e-12) <= 3.5 * noise


@pytest.mark.parametrize("kind", KINKS)
@pytest.mark.parametrize("values, slopes", [(0, 1), (1, 0), (1, 1)])
def test_errors_need_not_be_known(kind, values, slopes):
    for noise in NOISES:
        solution = solve(KINKS[kind], values * noise, slopes * noise, 1, told=0)
        assert solution.success and solution.stats.evaluations < 400
        assert Noisy()(solution.x, KINKS[kind]) <= 5 * noise


@pytest.mark.parametrize("kind", KINKS)
@pytest.mark.parametrize("noise", [1e-1, 1e-4])
@pytest.mark.slow
def test_unknown_noise_is_heard_from_any_start(kind, noise):
    for start in 5 + np.random.default_rng(0).normal(size=(40, N)):
        solution = solve(KINKS[kind], noise, 0, 1, told=0, start=start)
        assert solution.status == nsb.Status.converged_to_noise
        assert Noisy()(solution.x, KINKS[kind]) <= 5 * noise


@pytest.mark.parametrize("least", [1e-12, 1e-10, 1e-9])
def test_a_small_minimum_after_a_long_fall_is_resolved(least):
    solution = nsb.minimize(
        lambda x, least: least + Noisy()(x, KINKS["smooth"]),
        np.full(N, 5.0),
        (np.array(least),),
        solver=nsb.ProximityControl(find_pieces=False),
    )
    assert solution.success and solution.value == pytest.approx(least, rel=4e-6, abs=0)


def test_large_unknown_bias_is_no_success():
    solution = solve(KINKS["smooth"], 0, 1.0, 0, told=0)
    assert solution.status == nsb.Status.stalled and "subgradient_error" in solution.message
