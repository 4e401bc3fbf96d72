"""Objectives with known pieces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import nsbundle as nsb
from benchmarks.common import error

from ..helpers import l1_fit, minimax_fit

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
A = RNG.normal(size=(600, 20))
B = A @ RNG.normal(size=20) + RNG.standard_t(2, size=600)


def residuals(x, A, b):
    return A @ x - b


def squares(x, A, b):
    return jnp.sum(residuals(x, A, b) ** 2) / 2


def margins(x, A, b):
    return jnp.sign(b) * (A @ x)


def weighted_sum(l1=0.0, largest=0.0, hinge=0.0, lasso=0.0, fit=0.0):
    """One weighted sum serves for all, since new weights do not recompile."""
    return (
        l1 * nsb.l1_norm(residuals)
        + nsb.max_norm(residuals) * largest
        + hinge * nsb.hinge_loss(margins)
        + lasso * nsb.l1_norm()
        + fit * (0.0 * nsb.l1_norm() + squares)
    )


def solve(A=A, b=B, **weights):
    objective = weighted_sum(**weights)
    solution = nsb.minimize(objective, np.zeros(20), (A, b))
    assert solution.success and solution.value == pytest.approx(objective(solution.x, A, b))
    return solution


@pytest.mark.parametrize("weight, reference", [("l1", l1_fit), ("largest", minimax_fit)])
@pytest.mark.parametrize("columns", [1, np.logspace(-2, 2, 20)])
def test_regression_agrees_with_highs(weight, reference, columns):
    solution, (value, x) = solve(**{weight: 1.0}, A=A * columns), reference(A * columns, B)
    assert abs(error(solution.value, value)) < 1e-9 and solution.stats.evaluations < 80
    np.testing.assert_allclose(solution.x * columns, x * columns, atol=1e-6)


def test_lasso_agrees_with_soft_thresholding():
    basis = np.linalg.qr(A)[0]
    expected = np.sign(basis.T @ B) * np.maximum(np.abs(basis.T @ B) - 15, 0)
    assert 0 < np.count_nonzero(expected) < 20
    np.testing.assert_allclose(solve(lasso=15.0, fit=1.0, A=basis).x, expected, atol=1e-6)


def test_sparse_support_vector_machine_agrees_with_highs():
    signed = np.sign(B)[:, None] * A
    cost = np.r_[np.full(40, 3.0), np.ones(600)]
    expected = linprog(cost, A_ub=-np.c_[signed, -signed, np.eye(600)], b_ub=-np.ones(600)).fun
    assert abs(error(solve(hinge=1.0, lasso=3.0).value, expected)) < 1e-9


@pytest.mark.parametrize("name", ["MAXQ", "ChainedLQ", "ChainedMifflin2", "CrescentII"])
def test_haarala_problems_in_a_thousand_variables(name):
    problem = nsb.problems.haarala(1000)[name]
    solution = nsb.minimize(nsb.SumOfMax(problem.pieces), problem.x0)
    minima = [problem.optimum, 2] if name == "CrescentII" else [problem.optimum]  # Both are local.
    assert solution.success and min(abs(error(solution.value, least)) for least in minima) < 1e-8


def test_no_jacobian_is_formed_for_many_variables():
    problem = nsb.problems.haarala(100_000)["ChainedCB3_I"]
    compiled = (
        jax.jit(lambda x: nsb.minimize(nsb.SumOfMax(problem.pieces), x)).lower(problem.x0).compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 300 * 8 * 100_000
    solution = compiled(problem.x0)
    assert solution.success and abs(error(solution.value, problem.optimum)) < 1e-8


def test_padding_bounds_float32_and_vmap():
    def pieces(x, target):
        return jnp.stack([x - target, target - x, jnp.full_like(x, -jnp.inf)], axis=1)

    def solve(target):
        return nsb.minimize(
            nsb.SumOfMax(pieces), jnp.zeros(3, jnp.float32), (target,), bounds=(-1, 2)
        )

    targets = np.array([[0.5, -3, 7], [1, 1, 1], [np.nan, 0, 0]], np.float32)
    solutions = jax.vmap(solve)(targets)
    np.testing.assert_array_equal(solutions.success, [True, True, False])
    np.testing.assert_allclose(solutions.x[:2], np.clip(targets[:2], -1, 2), atol=1e-5)
    np.testing.assert_allclose(solutions.multipliers.bounds[0], [0, -1, 1], atol=1e-3)


def test_arithmetic():
    x = np.array([1.0, -3.0])
    assert sum([nsb.l1_norm(), np.float64(2) * nsb.max_norm()])(x) == 10
    assert (1 + nsb.hinge_loss(lambda x: x) + jnp.sum)(x) == 3
    assert nsb.l1_norm()({"a": x, "b": jnp.ones(3)}) == 7
    with pytest.raises(ValueError, match="weight >= 0"):
        -1 * nsb.l1_norm()
    assert np.isnan(jax.jit(lambda weight: (weight * nsb.l1_norm())(x))(-1.0))


def test_start_at_the_optimum():
    basis = np.linalg.qr(A)[0]
    objective = weighted_sum(lasso=15.0, fit=1.0)
    start = np.sign(basis.T @ B) * np.maximum(np.abs(basis.T @ B) - 15, 0)
    solution = nsb.minimize(objective, start, (basis, B))
    assert solution.success and solution.stats.evaluations < 10
    np.testing.assert_allclose(solution.x, start, atol=1e-9)


@pytest.mark.parametrize("x", [[1, -3, 1], np.array([1, -3, 1]), {"a": -3.0, "b": np.ones(2)}])
def test_norms_of_x_count_all_that_minimize_takes_as_variables(x):
    assert nsb.l1_norm()(x) == 5 and nsb.max_norm()(x) == 3
