"""The model of code that can be read: free of units, and not deceived by saddles or plateaus."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu
from scipy.optimize import least_squares
from scipy.special import logsumexp

import nsbundle as nsb
from benchmarks import nist

from ..helpers import l1_fit, status

T = np.linspace(0, 4, 20)
Y = 2 * np.exp(-0.7 * T) + 0.02 * np.random.default_rng(0).normal(size=20)


def decay(z, units, offset):
    a, k = z * units[1:]
    return jnp.sum((units[0] * (a * jnp.exp(-k * (T + offset)) - Y)) ** 2)


def test_the_run_does_not_depend_on_any_units():
    expected = least_squares(lambda p: p[0] * np.exp(-p[1] * T) - Y, [1, 2], xtol=1e-14).x
    counts = []
    for units in 10 ** np.random.default_rng(1).uniform(-12, 12, (8, 3)):
        sol = nsb.minimize(decay, np.array([1, 2]) / units[1:], (units, np.float64(0)))
        assert sol.success and "20 squares" in str(sol)
        np.testing.assert_allclose(sol.x * units[1:], expected, rtol=1e-5)
        counts.append(int(sol.stats.evaluations))
    assert max(counts) <= min(counts) + 1 < 20


def test_planes_need_no_unit_of_f_or_x():
    best = 2 * least_squares(lambda p: p[0] * np.exp(-p[1] * T) - Y, [1, 2], xtol=1e-14).cost
    solver = nsb.ProximityControl(find_pieces=False)
    for units in 10 ** np.random.default_rng(2).uniform(-8, 8, (8, 3)):
        start = np.array([1, 2]) / units[1:]
        sol = nsb.minimize(decay, start, (units, np.float64(0)), solver=solver)
        assert sol.success and sol.value / units[0] ** 2 == pytest.approx(best, rel=1e-8)


def test_an_exponential_against_the_year():
    expected = 2 * least_squares(lambda p: p[0] * np.exp(-p[1] * T) - Y, [1, 2]).cost
    sol = nsb.minimize(decay, np.array([1.0, 0.01]), (np.ones(3), np.float64(30)))
    assert sol.success and sol.value == pytest.approx(expected, rel=1e-6)


WAYS_DOWN = {  # From a start at zeros, where every slope vanishes: function, optimum.
    "saddle": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, 0),
    "maximum": (lambda x: (x @ x - 1) ** 2, 0),
    "saddle along a kink": (lambda x: abs(x[0] - x[1]) + (x[0] * x[1] - 1) ** 2, 0),
    "product": (lambda x: 1 - x[0] * x[1] + (x**4).sum(), 7 / 8),
    "product in a kink": (lambda x: abs(x[0] * x[1] - 1), 0),
    "product in units": (lambda x: x[0] * (x[0] - x[1] / 1e9) + (x[1] / 1e9) ** 4, -1 / 64),
    "product beside its saddle": (lambda x: abs((x[0] + 1e-8) * (x[1] - 1e-8) - 1), 0),
    "concave kink": (lambda x: x @ x - abs(x[0]), -0.25),
    "edge of a plateau": (lambda x: x @ x - relu(-x[1]), -0.25),
}


@pytest.mark.parametrize("name", WAYS_DOWN)
def test_a_critical_start_with_a_way_down_is_left(name):
    fn, optimum = WAYS_DOWN[name]
    sol = nsb.minimize(fn, np.zeros(2))
    assert sol.success and sol.value == pytest.approx(optimum, abs=1e-10)


@pytest.mark.parametrize("start", [(0, 1e-12), (1e-12, 0), (0, 1e-6), (1e-30, 1e-8)])
def test_a_saddle_is_left_when_one_factor_has_hardly_any_curvature(start):
    """The minimiser lies on x y = 1, where f = 0.1 / y² + y⁴."""
    sol = nsb.minimize(lambda x: abs(x[0] * x[1] - 1) + x[0] ** 2 / 10 + x[1] ** 4, np.array(start))
    assert sol.success and sol.value == pytest.approx(3 * 0.05 ** (2 / 3), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits, optimum",
    [
        ({"constraints": lambda x: 1 - abs(x).sum()}, 2 / 3),
        ({"constraints": lambda x: 1 - x[0] * x[1]}, 8**0.5),
        ({"equalities": lambda x: x @ x - 1}, 1),
    ],
)
def test_a_start_at_a_peak_of_the_violation_is_left(limits, optimum):
    for scale in (1, 1e6):
        sol = nsb.minimize(lambda x, c=scale: c * (x @ x + x[1] ** 2), np.zeros(2), **limits)
        assert sol.success and sol.value == pytest.approx(scale * optimum, rel=1e-7)


@pytest.mark.slow
def test_a_slope_behind_a_wall_of_curvature_is_followed():
    sol = nsb.minimize(lambda x: x @ jnp.log(x), np.array([1e-30, 1.0]), bounds=(1e-30, None))
    assert sol.success
    np.testing.assert_allclose(sol.x, 1 / np.e, rtol=1e-5)


@pytest.mark.slow
def test_no_share_of_a_softmax_is_left_behind_its_wall_in_float32():
    rewards = np.random.default_rng(1).normal(size=(600, 4)).astype(np.float32)

    def solve(r):
        def fn(x):
            return x @ jnp.log(x) / 4 - r @ x

        start = jnp.full_like(r, 0.25)
        return nsb.minimize(fn, start, bounds=(0, 1), equalities=lambda x: x.sum() - 1)

    sol = jax.jit(jax.vmap(solve))(rewards)
    assert sol.success.all()
    np.testing.assert_allclose(sol.value, -logsumexp(4 * rewards, axis=1) / 4, atol=1e-4)


def test_exactly_flat_directions_are_no_failure_and_are_not_followed():
    target = np.array([[2.0, 0.3], [0.3, 1.0]])

    def fn(K):
        K = (K + K.T) / 2
        return jnp.sum(target * K) - jnp.log(K[0, 0] * K[1, 1] - K[0, 1] ** 2)

    sol = nsb.minimize(fn, np.eye(2))
    assert sol.success
    np.testing.assert_allclose(sol.x, np.linalg.inv(target), atol=1e-6)


def test_a_factorisation_reaches_the_truncated_svd():
    rng = np.random.default_rng(0)
    M, start = rng.normal(size=(4, 4)), rng.normal(size=(2, 4, 2))
    sol = nsb.minimize(lambda p: jnp.sum((p[0] @ p[1].T - M) ** 2), start)
    assert sol.success
    assert sol.value == pytest.approx(np.sum(np.linalg.svd(M)[1][2:] ** 2), rel=1e-9)


@pytest.mark.parametrize("find_pieces", [True, False])
@pytest.mark.slow
def test_a_contradiction_in_small_units_is_infeasible(find_pieces):
    sol = nsb.minimize(
        lambda x: abs(x[0] - 3),
        np.zeros(1),
        constraints=lambda x: jnp.array([1e-9 * (x[0] - 1), 2 - x[0]]),
        solver=nsb.ProximityControl(find_pieces=find_pieces),
    )
    assert status(sol) == nsb.Status.infeasible


@pytest.mark.slow
def test_a_device_without_float64_gets_planes(monkeypatch):
    monkeypatch.setattr("nsbundle._objectives.staging.has_float64", lambda _: False)
    sol = nsb.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(2, np.float32))
    assert sol.success and "cutting planes" in str(sol)
    assert sol.value == pytest.approx(2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name, most", [("MAXQ", 70), ("Brown2", 25), ("ActiveFaces", 20)])
def test_curved_pieces_among_many_variables_take_few_evaluations(name, most):
    """The inactive pieces of the first curve upwards, and the others have indefinite Hessians."""
    problem = nsb.problems.haarala(3000)[name]
    sol = nsb.minimize(problem.fn, problem.x0)
    assert sol.success and sol.value < 1e-9 and sol.stats.evaluations <= most


def alkylation_limits(x):
    olefin, _, _, alkylate, _, strength, octane, ratio, dilution, number = x
    a, b = 0.99, 0.9
    fits = jnp.array(
        [
            35.82 - 0.222 * number,
            3 * octane - 133,
            olefin * (1.12 + 0.13167 * ratio - 0.00667 * ratio**2),
            57.425 + 1.098 * ratio - 0.038 * ratio**2 + 0.325 * strength,
        ]
    )
    values, shares = jnp.array([dilution, number, alkylate, octane]), np.array([b, a, a, a])
    return jnp.concatenate([shares * values - fits, fits - values / shares])


def alkylation_balances(x):
    olefin, recycle, acid, alkylate, makeup, strength, _, ratio, dilution, _ = x
    return jnp.array(
        [
            1.22 * alkylate - olefin - makeup,
            98000 * acid / (alkylate * dilution + 1000 * acid) - strength,
            (recycle + makeup) / olefin - ratio,
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("find_pieces", [True, False])
def test_hock_and_schittkowskis_problem_114(find_pieces):
    lower = np.array([*[1e-5] * 5, 85, 90, 3, 1.2, 145])
    upper = np.array([2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162.0])
    sol = nsb.minimize(
        lambda x: 5.04 * x[0] + 0.035 * x[1] + 10 * x[2] + 3.36 * x[4] - 0.063 * x[3] * x[6],
        np.array([1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145]),
        bounds=(lower, upper),
        constraints=alkylation_limits,
        equalities=alkylation_balances,
        solver=nsb.ProximityControl(find_pieces=find_pieces),
    )
    assert sol.success and sol.value == pytest.approx(-1768.80696, abs=1e-5)


@pytest.mark.slow
def test_a_float32_fit_on_raw_years_under_every_transformation():
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(31), np.arange(1990, 2021)].astype(np.float32)
    ys = (rng.laplace(size=(2, 31)) + np.arange(31) / 4).astype(np.float32)

    def fit(y):
        sol = nsb.minimize(lambda p: abs(A @ p - y).sum(), jnp.zeros(2))
        return sol.x, sol.success

    with jax.enable_x64(False):
        results = [fit(ys[0]), *zip(*jax.vmap(jax.jit(fit))(ys), strict=True)]
    for (x, success), y in zip(results, ys[[0, 0, 1]].astype(float), strict=True):
        assert success and x.dtype == np.float32
        optimum = l1_fit(A.astype(float), y)[0]
        assert abs(A @ np.asarray(x, float) - y).sum() == pytest.approx(optimum, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BoxBOD", "Lanczos1", "MGH09", "Misra1a", "Thurber"])
def test_nists_fits_in_random_units(data, name):
    [fit] = (fit for fit in nist.fits(data) if fit.name == name)
    for start in fit.starts:
        solution, point = nist.solve(fit, start, np.random.default_rng(0))
        assert solution.success and fit.is_certified(point)
