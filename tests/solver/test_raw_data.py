"""Badly conditioned variables, rounding, and what may be called noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsbundle as nsb
from benchmarks import trust
from benchmarks.trust_cases import case
from nsbundle import Status

from ..helpers import l1_fit, minimax_fit, slowly, status

K = np.arange(100.0)
READINGS = 20 + 0.05 * K + 0.3 * np.random.default_rng(0).laplace(size=100)
BEST = l1_fit(np.c_[np.ones(100), K], READINGS)[0]
PLANES = nsb.ProximityControl(find_pieces=False)


def misfit(p, t, y):
    return jnp.sum(jnp.abs(p[0] + p[1] * t - y))


def foreign(p, t, y):
    signs = np.sign(r := p[0] + p[1] * t - y)
    return np.abs(r).sum(), np.array([signs.sum(), signs @ t])


@pytest.mark.parametrize("model", trust.MODELS)
@pytest.mark.parametrize(
    "loss, side, dtype",
    [
        ("quantile", "free", np.float64),
        *slowly(
            ("minimax", "bounds", np.float64),
            ("squares", "free", np.float64),
            ("quantile", "free", np.float32),
        ),
    ],
)
def test_no_false_success_and_in_float64_no_failure(loss, side, dtype, model):
    verdicts = [
        trust.outcome(case(i, loss, side, dtype), trust.MODELS[model])[0] for i in range(21)
    ]
    assert "false" not in verdicts and verdicts.count("right") >= (
        21 if dtype == np.float64 else 15
    )


@pytest.mark.parametrize(
    "fn", [misfit, nsb.BlackBox(foreign), nsb.l1_norm(lambda p, t, y: p[0] + p[1] * t - y)]
)
def test_a_median_line_against_unix_seconds(fn):
    solution = nsb.minimize(fn, np.zeros(2), (1.7e9 + K, READINGS))
    assert status(solution) == Status.converged
    assert solution.value == pytest.approx(BEST, rel=1e-6) and solution.stats.evaluations < 200


def test_a_declared_error_does_not_excuse_a_flat_direction():
    solver = nsb.ProximityControl(find_pieces=False, subgradient_error=1e-12)
    solution = nsb.minimize(misfit, np.zeros(2), (1.7e9 + K, READINGS), solver=solver)
    assert solution.success and solution.value == pytest.approx(BEST, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, PLANES])
def test_float32_solves_years_and_owns_up_to_seconds(solver):
    def fit(offset):
        data = np.float32(offset + K), np.float32(READINGS)
        return nsb.minimize(misfit, np.zeros(2, np.float32), data, solver=solver)

    years, seconds = fit(1920), fit(1.7e9)
    assert years.success and years.x.dtype == np.float32
    assert years.value == pytest.approx(BEST, rel=1e-3)
    assert status(seconds) == Status.ill_conditioned and not seconds.success
    assert all(word in seconds.message for word in ("collinear", "Centre", "x64"))


@pytest.mark.parametrize(
    "solver, dtype, offset",
    [(None, np.float32, 1.7e8), (None, np.float64, 1.7e17), (PLANES, np.float64, 1.7e15)],
)
def test_slopes_that_cancel_between_the_middle_readings_are_no_standard(solver, dtype, offset):
    # With half of the readings on each side of the line, only rounding and the trend are left.
    for seed in (2, 3):
        noise = 0.3 * np.random.default_rng(seed).laplace(size=100)
        t = dtype(offset + K * (1 + 2 * (seed % 2)))
        y = dtype(20 + 0.05 * K + noise + (seed % 3) ** 2 * (K >= 50))
        solution = nsb.minimize(misfit, np.zeros(2, dtype), (t, y), solver=solver)
        assert not solution.success and "collinear" in solution.message


@pytest.mark.parametrize("degree, top", [(4, 1e3), (6, 1e2), (6, 1e4)])
def test_a_minimax_polynomial_in_raw_powers(degree, top):
    t = np.linspace(0, 1, 60)
    y = np.sqrt(t + 0.1)
    best = minimax_fit(np.polynomial.chebyshev.chebvander(2 * t - 1, degree), 1e3 * y)[0] / 1e3
    for dtype, accuracy in trust.ACCURACY.items():
        data = np.vander(top * t, degree + 1).astype(dtype), y.astype(dtype)
        solution = nsb.minimize(
            lambda c, V, y: jnp.abs(V @ c - y).max(), np.zeros(degree + 1, dtype), data
        )
        assert solution.success or dtype == np.float32
        assert not solution.success or solution.value == pytest.approx(best, rel=accuracy)


def test_a_stop_far_out_along_a_flat_direction_is_reviewed():
    problem = case(5008, "quantile", "free", np.float64)
    assert trust.outcome(problem, PLANES)[0] == "right"


def test_a_slow_run_says_that_variables_are_collinear():
    args = 1.7e9 + K, READINGS
    whole = nsb.minimize(misfit, np.zeros(2), args, solver=PLANES)
    part = nsb.minimize(
        misfit, np.zeros(2), args, solver=PLANES, max_steps=whole.stats.evaluations - 3
    )
    assert status(part) == Status.max_steps and "collinear" in part.message


def test_the_guarantee_holds_beside_a_large_constant():
    """docs/method.md: the slope left is at most 5 √(t V) / L, for a tolerance t on f."""
    for shift in (0.0, 1e7, 1e13):
        solution = nsb.minimize(
            lambda x, c: jnp.sum((x - 1) ** 2) + c, np.zeros(2), np.array(shift)
        )
        length, variation = 2**0.5, 4
        tolerance = max(4e-11 * variation, 1e-15 * shift)
        assert status(solution) == Status.converged
        assert np.sum((solution.x - 1) ** 2) <= 100 * tolerance
        assert solution.certificate.subgradient_norm <= 5 * (tolerance * variation) ** 0.5 / length


def stepped(x, jumps, rounding):
    smooth = jnp.sum(jnp.abs(x[1:] - 1)) + jnp.sum(jnp.where(x[:1] > 0, x[:1], 1e-3 * x[:1]))
    value = smooth + jumps @ (x <= jnp.array([0, 1.0, 1])).astype(x.dtype)
    error = jnp.where(rounding > 0, jnp.round(value / rounding) * rounding - value, 0)
    return value + jax.lax.stop_gradient(error)


@pytest.mark.slow
@pytest.mark.parametrize("jumps", [[1e-2, 0, 0], [1e-5, 0, 0], [1e-2, 2e-2, 3e-2]])
def test_a_jump_is_not_noise(jumps):
    for start in np.random.default_rng(0).uniform(1, 3, (12, 3)):
        solution = nsb.minimize(stepped, start, (np.array(jumps), np.array(0.0)), solver=PLANES)
        assert status(solution) != Status.converged_to_noise and not solution.success


def test_values_that_were_rounded_are_noise():
    def fn(x):
        value = jnp.sum(jnp.abs(x - 1)) + jnp.sum((x - 3) ** 2)
        return value + jax.lax.stop_gradient(jnp.round(value, 4) - value)

    for start in np.random.default_rng(0).normal(size=(12, 3)):
        solution = nsb.minimize(fn, start, solver=PLANES)
        assert solution.success and solution.value <= 5.25 + 5e-4


@pytest.mark.parametrize("solver", [None, PLANES])
def test_an_exact_function_is_never_noisy(solver):
    for start in np.random.default_rng(0).normal(size=(8, 2)):
        solution = nsb.minimize(
            lambda x: 1e9 * (3 * abs(x[1] - x[0] ** 2) + (x[0] - 1) ** 2), start, solver=solver
        )
        assert status(solution) == Status.converged
        np.testing.assert_allclose(solution.x, 1, atol=1e-4)


def test_an_arrhenius_fit_whose_factor_grows_by_eight_decades():
    T = np.linspace(300, 400, 30)
    rates = 3e8 * np.exp(-7200 / T) * (1 + 0.02 * np.random.default_rng(1).normal(size=30))

    def loss(p, xp=jnp):
        return xp.abs(p[0] * xp.exp(-p[1] / 8.314 / T) / rates - 1).sum()

    def through(i, j):
        energy = np.log(rates[i] / rates[j]) / (1 / T[j] - 1 / T[i])
        return rates[i] * np.exp(energy / T[i]), 8.314 * energy

    solution = nsb.minimize(loss, [1, 1e4])
    best = min(loss(through(i, j), np) for i in range(30) for j in range(i))
    assert solution.success and solution.value == pytest.approx(best, rel=1e-8)


@pytest.mark.slow
def test_constraints_at_the_level_of_rounding():
    def verdict(seed, loss, dtype):
        return trust.outcome(case(seed, loss, "constraint", dtype, n=5), trust.MODELS["pieces"])[0]

    assert verdict(7098, "quantile", np.float32) != "false"
    assert verdict(8493, "quantile", np.float32) != "false"
    assert verdict(7028, "minimax", np.float64) == verdict(8063, "minimax", np.float64) == "right"


@pytest.mark.slow
@pytest.mark.parametrize(
    "model, side, seed, n",
    [
        ("pieces", "constraint", 3014, 8),
        ("planes", "constraint", 2050, 4),
        ("planes", "free", 3126, 4),
    ],
)
def test_minimax_fits_that_float32_can_barely_do_are_no_false_success(model, side, seed, n):
    problem = case(seed, "minimax", side, np.float32, n=n)
    assert trust.outcome(problem, trust.MODELS[model])[0] != "false"
