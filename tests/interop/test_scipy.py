"""The solver as a method of scipy.optimize.minimize."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import nsbundle as nsb

from ..helpers import CB2_OPTIMUM, cb2

minimize = functools.partial(optimize.minimize, method=nsb.scipy_method)
TARGET = np.array([1 / 3, -2.0])


def distance(x, target=TARGET):
    return np.abs(x - target).sum(), np.sign(x - target)


def test_result_is_in_float64_without_x64():
    calls = []
    with jax.enable_x64(False):
        result = minimize(
            lambda x, t: calls.append(x) or distance(x, t), [0, 0], args=(TARGET,), jac=True
        )
    assert (
        isinstance(result, optimize.OptimizeResult)
        and result.success is True
        and result.status == 0
    )
    np.testing.assert_allclose(result.x, TARGET, atol=1e-11)
    assert (
        result.nfev == len(calls) and 0 < result.nit < result.nfev and "Converged" in result.message
    )


def test_jax_function_needs_no_jac_and_tol_is_honoured():
    tight, loose = minimize(cb2, [1, -0.1]), minimize(cb2, [1, -0.1], tol=1e-3)
    assert tight.fun == pytest.approx(CB2_OPTIMUM, abs=1e-7)
    assert loose.success and loose.nfev < tight.nfev and loose.fun < CB2_OPTIMUM + 1e-2


def test_callbacks_and_limits():
    points = []
    result = minimize(cb2, [1, -0.1], callback=points.append, options={"maxiter": 4})
    assert (result.success, result.status, result.nit, len(points)) == (False, 1, 4, 4)
    assert "maxiter" in result.message and minimize(cb2, [1, -0.1], options={"maxfev": 3}).nfev == 3

    def stop(intermediate_result):
        if intermediate_result.fun < 2:
            raise StopIteration

    result = minimize(cb2, [1, -0.1], callback=stop)
    assert (result.success, result.status) == (False, 99) and result.fun < 2


CIRCLE = {"fun": lambda x: x @ x, "jac": lambda x: 2 * x}


@pytest.mark.slow
@pytest.mark.parametrize(
    "bounds, constraints",
    [
        (
            [(0.6, None), (None, None)],
            [
                optimize.NonlinearConstraint(lb=1, ub=1, **CIRCLE),
                optimize.LinearConstraint([[1, 1]], ub=5),
            ],
        ),
        (
            optimize.Bounds([0.6, -9], 9),
            [
                {"type": "eq", "fun": lambda x, r: jnp.sum(x**2) - r, "args": (1,)},
                {"type": "ineq", "fun": lambda x: 5 - x[0]},
            ],
        ),
    ],
)
def test_bounds_and_constraints(bounds, constraints):
    result = minimize(distance, [3, -1], jac=True, bounds=bounds, constraints=constraints)
    assert result.success and result.maxcv < 1e-8
    np.testing.assert_allclose(result.x, [0.6, -0.8], atol=1e-7)


@pytest.mark.parametrize(
    "options, name",
    [
        ({"hess": lambda x: np.eye(2)}, "hess"),
        ({"options": {"gtol": 1e-3}}, "gtol"),
        (
            {"constraints": optimize.LinearConstraint([[1, 1]], ub=5, keep_feasible=True)},
            "keep_feasible",
        ),
        ({"constraints": {"type": "less", "fun": np.sum}}, "constraints"),
        ({"bounds": [(1, 0), (0, 1)]}, "bounds"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=name):
        minimize(lambda x: np.abs(x).sum(), [1.0, 2.0], **({"jac": np.sign} | options))


def test_the_kinks_of_a_jax_function_are_read():
    b = np.repeat([0.0, 3.0], 200)  # Total variation draws the two levels together by 2 / 200.
    result = minimize(lambda x: ((x - b) ** 2).sum() / 2 + 2 * abs(x[1:] - x[:-1]).sum(), 0 * b)
    assert result.success and result.nfev < 50
    np.testing.assert_allclose(result.x, np.repeat([0.01, 2.99], 200), atol=1e-6)


@pytest.mark.slow
def test_numpy_functions_need_no_jac_and_the_result_says_so():
    def fun(x):
        calls.append(x)
        return np.abs(np.asarray(x) - [1 / 3, -2]).sum()

    calls, constraint = [], {"type": "ineq", "fun": lambda x: np.sinh(x[0] + x[1])}
    free = minimize(fun, [0, 0], options={"maxiter": np.inf})
    assert free.success and free.fun < 1e-6 and "finite differences" in free.message
    assert free.nfev == len(calls) - 1  # One is JAX's attempt to trace it.
    held = minimize(fun, [0, 0], constraints=constraint)
    assert held.success and held.fun == pytest.approx(5 / 3, abs=1e-6)
    assert "differences" not in minimize(distance, [0, 0], jac=True).message


@pytest.mark.slow
def test_after_a_float32_solve_of_the_same_function():
    A = np.random.default_rng(0).normal(size=(5, 2))

    def fn(x):
        return jnp.abs(A @ x - A @ [1.0, 2]).sum()

    with jax.enable_x64(False):
        assert nsb.minimize(fn, [0, 0]).x.dtype == np.float32
        np.testing.assert_allclose(minimize(fn, [0, 0]).x, [1, 2], atol=1e-10)


def catching(fn, fallback):
    def guarded(x):
        try:
            return fn(np.asarray(x))
        except Exception:
            return fallback

    return guarded


def l1(x):
    return abs(x - TARGET).sum()


def insisting(x):
    if not isinstance(x, np.ndarray):
        raise RuntimeError("x must be an array.")
    return l1(x)


@pytest.mark.parametrize(
    "fun",
    [
        catching(l1, 1e6),
        catching(l1, l1(np.zeros(2))),
        catching(lambda x: jnp.asarray(l1(x)), l1(np.zeros(2))),
        insisting,
        lambda x: l1(x) if isinstance(x, np.ndarray) else l1(-x),
        lambda x: jnp.asarray(l1(x) if isinstance(x, np.ndarray) else l1(-x)),
    ],
    ids=["penalty", "true at x0", "true at x0, JAX", "insists", "branch", "branch, JAX"],
)
def test_a_trace_that_is_not_the_function_is_not_used(fun):
    result = minimize(fun, [0, 0])
    assert result.success and "finite differences" in result.message
    np.testing.assert_allclose(result.x, TARGET, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("fallback", [1.0, 0.0, [0.0, 0.0]])
@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_a_constraint_that_catches_its_errors_is_kept(kind, fallback):
    result = minimize(l1, [0, 0], constraints={"type": kind, "fun": catching(np.sum, fallback)})
    assert result.success and result.x.sum() == pytest.approx(0, abs=1e-7)
    assert result.fun == pytest.approx(5 / 3, abs=1e-6)


def test_state_that_changes_after_the_trace_is_followed():
    calls = []

    def fun(x):
        calls.append(x)
        return l1(x - 5 * (len(calls) > 2))

    np.testing.assert_allclose(minimize(fun, [0, 0]).x, TARGET + 5, atol=1e-6)


def test_a_traced_numpy_function_is_still_called_at_every_point():
    calls, points = [], []
    result = minimize(lambda x: calls.append(x) or l1(x), [0, 0], callback=points.append)
    assert result.success and "differences" not in result.message
    assert result.nfev == len(calls) - 1 and points
    assert all(any(np.array_equal(x, point) for x in calls[1:]) for point in points)


def test_a_run_that_is_cut_short_reports_the_real_value():
    def fun(x):
        return jnp.asarray(l1(x) if isinstance(x, np.ndarray) else l1(-x))

    result = minimize(fun, [0, 0], options={"maxiter": 1})
    assert result.status == 1 and result.x.any() and result.fun == pytest.approx(l1(result.x))


@pytest.mark.parametrize(
    "fun",
    [lambda x: l1(x.at[0].add(0)), lambda x: jnp.abs(jnp.float32(x - TARGET) / 3).sum()],
    ids=["needs JAX's arrays", "float32"],
)
def test_a_true_trace_is_kept(fun):
    result = minimize(fun, [0, 0])
    assert "differences" not in result.message
    np.testing.assert_allclose(result.x, TARGET, atol=1e-6)


def test_an_error_of_the_function_itself_reaches_the_caller():
    with pytest.raises(KeyError, match="missing"):
        minimize(lambda x: {}["missing"], [0, 0])
