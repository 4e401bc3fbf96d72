"""Plain code, solved through the atoms that are found in it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu

import nsbundle as nsb
from benchmarks import plain_problems as plain
from benchmarks.common import error

from ..helpers import hidden_abs, l1_fit, minimax_fit

pytestmark = pytest.mark.slow

SMALL = {  # Each takes another way through the tangent program.
    "dense rows, factorised": (plain.cvar, (400, 20)),
    "dense rows, by Woodbury": (plain.basis_pursuit, (60, 520)),
    "tridiagonal": (plain.total_variation, (600,)),
    "banded": (plain.isotropic_variation, (20,)),
    "diagonal": (plain.group_lasso, (60, 300)),
    "eigenvalue": (plain.max_cut_bound, (15,)),
    "singular values": (plain.completion, (12,)),
    "maximum of norms": (plain.minimax_filter, (150, 15)),
}


@pytest.mark.parametrize("name", SMALL)
def test_agrees_with_clarabel(name):
    build, sizes = SMALL[name]
    case = build(np.random.default_rng(1), *sizes)
    expected = cp.Problem(cp.Minimize(case.objective), list(case.constraints)).solve("CLARABEL")
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        solution = nsb.minimize(case.fn, case.x0, case.args, **case.options)
    assert solution.success and abs(error(solution.value, expected)) < 1e-6
    assert solution.stats.evaluations < 120
    if build in (plain.basis_pursuit, plain.group_lasso):
        sizes = np.abs(solution.x)
        assert np.all((sizes == 0) | (sizes > 1e-6)) and np.mean(sizes == 0) > 0.5


def lasso(x, basis, b, weight):
    return jnp.sum((basis @ x - b) ** 2) / 2 + weight * jnp.sum(jnp.abs(x))


@pytest.mark.parametrize("dtype, accuracy", [(np.float64, 2e-7), (np.float32, 1e-2)])
def test_lasso_has_exact_zeros_and_says_what_was_found(dtype, accuracy):
    """An error e in f allows √(2e) in x. That is 2e-14 of rounding, or 3e-6 of 25 in float32."""
    rng = np.random.default_rng(0)
    basis, b = np.linalg.qr(rng.normal(size=(60, 40)))[0], rng.normal(size=60)
    expected = np.sign(basis.T @ b) * np.maximum(np.abs(basis.T @ b) - 0.7, 0)
    for start in (np.ones(40), expected):
        solution = nsb.minimize(lasso, dtype(start), (dtype(basis), dtype(b), dtype(0.7)))
        assert solution.success and "40 absolute values" in str(solution)
        np.testing.assert_array_equal(solution.x == 0, expected == 0)
        np.testing.assert_allclose(solution.x, expected, atol=accuracy)
        assert solution.value == pytest.approx(lasso(np.float64(solution.x), basis, b, 0.7))


def test_missing_data_that_the_code_masks_out():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(80, 5)), np.where(rng.random(80) < 0.2, np.nan, rng.normal(size=80))

    def fn(x):
        r = A @ x - b
        return jnp.nansum(abs(r)) + jnp.where(r > 0, r, 0).sum() + jnp.where(r < 0, -r, 0).sum()

    solution, known = nsb.minimize(fn, np.zeros(5)), ~np.isnan(b)
    assert solution.success and "planes" not in str(solution)
    assert abs(error(solution.value, 2 * l1_fit(A[known], b[known])[0])) < 1e-9


def test_boundary_value_problem():
    """Moré, Garbow and Hillstrom's problem 28, whose residuals vanish at the solution."""
    h = 1 / 1001
    t = h * np.arange(1, 1001)

    def fn(x):
        return jnp.max(abs(-jnp.diff(jnp.pad(x, 1), 2) / h**2 + (x + t + 1) ** 3 / 2))

    solution = nsb.minimize(fn, t * (t - 1))
    assert solution.success and solution.value < 1e-8 and solution.stats.evaluations < 40


def test_ill_conditioned_minimax_fits_take_tens_of_evaluations():
    def fn(x, A, b):
        return jnp.max(abs(A @ x - b))

    t = np.linspace(0, 1, 200)
    for A in (np.vander(t, 8), np.exp(-np.outer(t, np.arange(8.0)))):
        for b in (np.sqrt(t), np.abs(t - 0.3), np.sin(9 * t)):
            solution = nsb.minimize(fn, np.zeros(8), (A, b))
            expected = minimax_fit(np.linalg.qr(A)[0], b)[0]
            assert solution.success and abs(error(solution.value, expected)) < 1e-7
            assert solution.stats.evaluations < 100


@jax.custom_jvp
def unreadable_abs(x):
    return jnp.abs(x)


unreadable_abs.defjvps(lambda change, _, x: jnp.where(x >= 0, change, -change))


@pytest.mark.parametrize(
    "other", [lambda x: relu(x) + relu(-x), unreadable_abs], ids=["held", "not"]
)
def test_a_concave_kink_that_cancels_a_convex_one_is_no_stop(other):
    def fn(x, tilt):
        return jnp.sum(abs(x) - other(x) + tilt * x + x**2)

    for tilt in np.array([[0.5, 0.5], [-0.5, -0.5], [0.5, -0.5], [0, 0.1]]):
        solution = nsb.minimize(fn, np.zeros(2), (tilt,))
        assert solution.success
        np.testing.assert_allclose(solution.x, -tilt / 2, atol=1e-5)


def test_hidden_kinks_beside_many_that_are_held():
    target = np.random.default_rng(0).normal(size=300)

    def fn(x):
        nested = abs(x[0] - 1) / 4 + hidden_abs(
            x[1] - 2 * abs(x[0]) + 1
        )  # Nesterov's, least at (1, 1).
        return nested + jnp.sum((x[2:] - target) ** 2 / 2 + abs(x[2:]))

    solution = nsb.minimize(fn, np.r_[0.3, 2, np.ones(300)])
    assert solution.success and "cutting planes for the rest" in str(solution)
    shrunk = np.sign(target) * np.maximum(abs(target) - 1, 0)
    assert abs(error(solution.value, float(fn(np.r_[1, 1, shrunk])))) < 1e-8


def test_planes_take_over_from_atoms_that_hide_a_kink():
    def fn(x):
        return (
            abs(jnp.sqrt(x[:2] @ np.array([[2.0, 1], [1, 2]]) @ x[:2]) + 1) + abs(x[2] - 1) + x[0]
        )

    solution = nsb.minimize(fn, np.array([1.0, 2, 3]))
    assert solution.success and solution.value == pytest.approx(1, abs=1e-7)


def test_a_constraint_that_is_a_maximum_shows_all_its_pieces():
    rng = np.random.default_rng(0)
    A, c = rng.normal(size=(300, 40)), rng.normal(size=40)
    solution = nsb.minimize(
        lambda x: c @ x, np.zeros(40), constraints=lambda x: abs(A @ x).max() - 1
    )
    x = cp.Variable(40)
    expected = cp.Problem(cp.Minimize(c @ x), [cp.abs(A @ x) <= 1]).solve("HIGHS")
    assert solution.success and abs(error(solution.value, expected)) < 1e-8
    assert solution.stats.evaluations < 40


def test_a_bound_on_a_one_norm_is_held():
    """The projection on a ball of the 1-norm shrinks all entries by one amount."""
    target = np.random.default_rng(0).normal(size=300)

    def fn(x, radius):
        return jnp.sum((x - target) ** 2) / 2

    def inside(x, radius):
        return abs(x).sum() - radius

    def solve(radius):
        return nsb.minimize(fn, np.ones(300), (np.float64(radius),), constraints=inside)

    for shrinkage in (1.5, 0.2, 0):
        expected = np.sign(target) * np.maximum(abs(target) - shrinkage, 0)
        solution = solve(abs(expected).sum() + (shrinkage == 0))
        assert solution.success and solution.stats.evaluations < 50
        np.testing.assert_allclose(solution.x, expected, atol=1e-6)
        np.testing.assert_array_equal(solution.x == 0, expected == 0)
        assert solution.multipliers.constraints[0] == pytest.approx(shrinkage, abs=1e-6)
    impossible = solve(-1)
    assert impossible.status == nsb.Status.infeasible and impossible.violation == pytest.approx(1)
