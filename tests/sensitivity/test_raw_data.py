"""Derivatives of fits on raw columns, against the vertex that HiGHS finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsbundle as nsb

from ..helpers import l1_fit

K = np.arange(61.0)


@jax.jit
def slope_and_gradient(X, y):
    def slope(y):
        solution = nsb.minimize(lambda b: jnp.abs(X @ b - y).sum(), jnp.zeros(2, y.dtype))
        return solution.x[1], solution

    return jax.grad(slope, has_aux=True)(y)


def expected(t, y):
    X = np.c_[np.ones(len(t)), t - t.mean()]
    on_line = np.argsort(np.abs(X @ l1_fit(X, y)[1] - y))[:2]
    gradient = np.zeros(len(t))
    gradient[on_line] = np.linalg.inv(X[on_line])[1]
    return gradient


@pytest.mark.parametrize("dtype, offset, least", [(np.float64, 1.7e9, 20), (np.float32, 1950, 18)])
@pytest.mark.slow
def test_right_or_nan_and_mostly_right(dtype, offset, least):
    given = 0
    for rng in map(np.random.default_rng, range(20)):
        t = (offset + K + rng.uniform(size=61)).astype(dtype)
        y = (0.3 * K + 3 * rng.laplace(size=61)).astype(dtype)
        gradient, solution = slope_and_gradient(np.c_[np.ones(61, dtype), t], y)
        exists = "were checked" in solution.derivative_message
        assert solution.success and exists == np.isfinite(gradient).all()
        if exists:
            right = expected(t.astype(float), y.astype(float))
            np.testing.assert_allclose(gradient, right, atol=1e-2 if dtype == np.float32 else 1e-6)
        given += exists
    assert given >= least


def test_a_nan_says_why():
    X, y = np.c_[np.ones(61), 1950 + K], 0.25 * K + np.where(K % 3 == 0, 0, (-1) ** K)
    for columns, values, reason in [
        (X, y, "tied"),
        (X[:, [1, 1]], np.sin(K), "not unique"),
        (X, np.nan * y, "did not succeed"),
    ]:
        gradient, solution = slope_and_gradient(columns, values)
        assert np.isnan(gradient).all() and reason in solution.derivative_message
    assert "not differentiated" in nsb.minimize(jnp.abs, 1.0).derivative_message
