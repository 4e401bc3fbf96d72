"""Raw columns among more variables than a full basis has room for."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import nsbundle as nsb
from nsbundle._runtime.arrays import norm
from nsbundle._runtime.compile import program
from nsbundle._runtime.sheared import Sheared

pytestmark = pytest.mark.slow


def panel(groups, rows, offset, span):
    rng = np.random.default_rng(groups)
    group, time = np.arange(rows) % groups, np.round(rng.uniform(0, span, rows))
    y = rng.normal(size=groups)[group] + 5 * time / span + rng.laplace(size=rows)
    dummies = sparse.csr_matrix((np.ones(rows), (np.arange(rows), group)))
    return group, time + offset, y, sparse.hstack([dummies, time[:, None] / span])


@pytest.mark.parametrize(
    ("dtype", "offset", "span"),
    [(np.float64, 1.7e9, 1e4), (np.float32, 2000, 20)],
)
def test_a_median_regression_with_fixed_effects_and_a_raw_time(dtype, offset, span):
    group, time, y, design = panel(1200, 6000, offset, span)
    optimum = -linprog(-y, A_eq=design.T, b_eq=np.zeros(1201), bounds=(-1, 1)).fun

    def loss(x, time, y):
        return abs(x[group] + x[-1] * time - y).sum()

    with jax.enable_x64(dtype == np.float64):
        sol = nsb.minimize(loss, np.zeros(1201, dtype), (time.astype(dtype), y.astype(dtype)))
    assert sol.success
    accuracy = 1e-6 if dtype == np.float64 else 1e-3
    assert loss(np.asarray(sol.x, float), time, y) == pytest.approx(optimum, rel=accuracy)


def columns(rows, n, seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(rows), rng.normal(size=(rows, n - 1))]
    return X, X[:, 1:6].sum(axis=1) + 0.3 * rng.normal(size=rows)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_black_box_is_right_or_says_why_not(dtype):
    X, y = columns(1200, 270, 0)
    optimum = np.linalg.lstsq(X, y)[1][0]
    X[:, 1] += 1e5 if dtype == np.float64 else 3e6
    X, y = X.astype(dtype), y.astype(dtype)
    box = nsb.BlackBox(lambda b: (np.sum((X @ b - y) ** 2), 2 * X.T @ (X @ b - y)))
    with jax.enable_x64(dtype == np.float64):
        sol = nsb.minimize(box, np.zeros(270, dtype))
        if dtype == np.float32:
            # A run that does not know this can take a large f for zero, and report success.
            cut_short = nsb.minimize(box, np.zeros(270, dtype), max_steps=300)
            assert "nearly collinear" in cut_short.message
    if dtype == np.float64:
        assert sol.success
        assert sol.value == pytest.approx(optimum, rel=1e-6)
    else:
        assert sol.status == nsb.Status.ill_conditioned


def lasso(b, X, y):
    return jnp.sum((X @ b - y) ** 2) / 2 + 10 * jnp.abs(b[1:]).sum()


def lasso_by_clarabel(X, y):
    b = cp.Variable(X.shape[1])
    objective = cp.sum_squares(X @ b - y) / 2 + 10 * cp.norm1(b[1:])
    return cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")


@pytest.mark.parametrize(
    ("n", "raw", "offset"),
    [(300, 1, 2000), (300, 1, 1e7), (300, 299, 10), (300, 299, 1e4), (240, 239, 100), (90, 89, 10)],
)
def test_a_lasso_on_columns_that_are_not_centred(n, raw, offset):
    X, y = columns(150, n, raw)
    optimum = lasso_by_clarabel(X, y)
    X[:, 1 : 1 + raw] += offset
    sol = nsb.minimize(lasso, np.zeros(n), (X, y))
    assert sol.success and sol.stats.evaluations < 400
    assert sol.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(("n", "seed"), [(90, 1), (300, 1), (300, 13), (300, 20)])
def test_a_lasso_on_columns_with_a_common_factor(n, seed):
    X, y = columns(150, n, 0)
    X[:, 1:] += 5 * np.random.default_rng(seed).normal(size=(150, 1))
    sol = nsb.minimize(lasso, np.zeros(n), (X, y))
    assert sol.success and sol.stats.evaluations < 400
    assert sol.value == pytest.approx(lasso_by_clarabel(X, y), rel=1e-6)


def test_a_raw_column_among_many_within_bounds_in_float32():
    X, y = columns(150, 300, 0)
    X[:, 1] += 2000
    with jax.enable_x64(False):
        args = X.astype(np.float32), y.astype(np.float32)
        sol = nsb.minimize(lasso, np.zeros(300, np.float32), args, bounds=(-1e5, 1e5))
    X, y = (np.asarray(a, float) for a in args)
    assert sol.success
    assert lasso(np.asarray(sol.x, float), X, y) == pytest.approx(lasso_by_clarabel(X, y), rel=5e-4)


def test_a_sheared_matrix_acts_as_its_entries_do():
    rng = np.random.default_rng(0)
    diagonal, left, right = rng.uniform(1, 2, 7), *rng.normal(size=(2, 3, 7))
    matrix, entries = Sheared(diagonal, left, right), np.diag(diagonal) + left.T @ right
    np.testing.assert_allclose(np.eye(7) @ matrix.T, entries.T)
    np.testing.assert_allclose(entries @ matrix.inverse(), np.eye(7), atol=1e-12)
    assert np.all(np.eye(7) @ abs(matrix) >= abs(entries) - 1e-15)


def test_least_squares_with_fixed_effects_and_a_raw_year_in_float32():
    group, year, y, design = panel(400, 2400, 2000, 20)
    optimum = np.linalg.lstsq(design.toarray(), y)[1][0]

    def loss(x, year, y):
        return ((x[group] + x[-1] * year - y) ** 2).sum()

    with jax.enable_x64(False):
        sol = nsb.minimize(loss, np.zeros(401), (year.astype(np.float32), y.astype(np.float32)))
    assert sol.success
    assert loss(np.asarray(sol.x, float), year, y) == pytest.approx(optimum, rel=1e-3)


def squares(b, X, y):
    return jnp.sum((X @ b - y) ** 2)


def partly_penalised(b, X, y):
    return squares(b, X, y) + 1e-12 * jnp.abs(b[-20:]).sum()


@pytest.mark.parametrize(
    ("loss", "dtype"),
    [(squares, np.float64), (partly_penalised, np.float64), (partly_penalised, np.float32)],
)
@pytest.mark.parametrize("parts", [3, 10, 100])
def test_a_column_that_is_nearly_the_sum_of_others(loss, dtype, parts):
    rng = np.random.default_rng(parts)
    X, hidden = rng.normal(size=(1200, 300)), rng.normal(size=1200)
    y = X[:, :5].sum(axis=1) + hidden + 0.3 * rng.normal(size=1200)
    gap = 1e-7 if dtype == np.float64 else 1e-3 / parts
    X[:, parts] = X[:, :parts].sum(axis=1) / parts**0.5 + gap * hidden
    X, y = X.astype(dtype), y.astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        sol = nsb.minimize(loss, np.zeros(300, dtype), (X, y))
    X, y = X.astype(float), y.astype(float)
    error = np.sum((X @ np.asarray(sol.x, float) - y) ** 2) / np.linalg.lstsq(X, y)[1][0] - 1
    if dtype == np.float64:
        assert sol.success and error < 1e-6
    else:
        assert error < 1e-3 if sol.success else sol.status == nsb.Status.ill_conditioned


def test_sums_after_products_are_compiled_correctly():
    """jaxlib 0.10.2 gets this wrong if it may fuse the two."""
    rows, moves = (np.random.default_rng(k).normal(size=(k, 1201)) for k in (26, 3))

    def lengths(rows, moves, length=np.linalg.norm):
        return length(rows[None] + (moves @ rows.T)[:, :, None] * moves[:, None], axis=1)

    def ours(rows, moves):
        return lengths(rows, moves, lambda v, axis: norm(v.swapaxes(1, 2)))

    def users(rows, moves):
        return lengths(rows, moves, jnp.linalg.norm)

    for compiled in (jax.jit(ours), program(users, ())):
        np.testing.assert_allclose(compiled(rows, moves), lengths(rows, moves))
