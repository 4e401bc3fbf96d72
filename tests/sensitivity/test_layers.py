"""Solves as layers: batches, float32, second derivatives, multipliers, and ties."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nsbundle as nsb
from benchmarks.derivative_cases import CASES, nearest

from ..helpers import slowly

slow = pytest.mark.slow
LENIENT = nsb.ProximityControl(strict_derivatives=False)


def draws(case, count, dtype=np.float64):
    return np.random.default_rng(1).normal(size=(count, *case.shape)).astype(dtype)


@pytest.mark.parametrize(
    "name", ["portfolio", *slowly("softmax", "ball of the 1-norm", "semidefinite")]
)
def test_a_batch_of_gradients_in_float32(name):
    case = CASES[name]
    thetas = draws(case, 60, np.float32)
    with jax.enable_x64(False):
        gradients, _ = jax.jit(jax.vmap(jax.grad(case.solved, has_aux=True)))(thetas)
    expected = jax.jit(jax.vmap(case.gradient))(thetas.astype(float))
    np.testing.assert_allclose(gradients, expected, atol=2e-5)


@pytest.mark.parametrize("name", ["in a loop", *slowly("balls", "largest eigenvalue", "concave")])
def test_hessians(name):
    case = CASES[name]
    hessian = jax.jit(jax.hessian(lambda theta: case.solved(theta)[0]))
    exact = jax.jit(jax.jacfwd(case.gradient))
    for theta in draws(case, 10):
        np.testing.assert_allclose(hessian(theta), exact(theta), atol=1e-6)


@slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_every_order(outer, inner):
    """Of exp(x) - t x + |x - 1| + |y - t²|, with x = log(t + 1) on the left of its kink."""

    def solve(t):
        def fn(z):
            return jnp.exp(z[0]) - t * z[0] + abs(z[0] - 1) + abs(z[1] - t * t), z[0] * t

        sol = nsb.minimize(fn, jnp.zeros(2), has_aux=True)
        return jnp.append(sol.x, jnp.array([sol.value, sol.aux]))

    expected = [-1 / 2.25, 2, -1 / 1.5, 2 / 1.5 - 0.5 / 2.25]
    np.testing.assert_allclose(jax.jit(outer(inner(solve)))(0.5), expected, atol=1e-7)


@slow
def test_a_repeated_eigenvalue_gives_a_first_derivative_and_no_wrong_second():
    case = CASES["semidefinite"]
    theta, push = np.diag([1.0, -1, -1]), np.random.default_rng(0).normal(size=(3, 3))

    def first(solve):
        return lambda t: jax.jvp(lambda t: solve(theta + t * push), (t,), (1.0,))[1]

    ours = first(lambda matrix: nsb.minimize(**case.problem(matrix)).x)
    slope, bend = jax.jit(lambda: jax.jvp(ours, (0.0,), (1.0,)))()
    behind, here, ahead = (case.exact(theta + t * push) for t in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-4, atol=1e-6)
    assert np.all(np.isnan(bend) | (abs(bend - (ahead + behind - 2 * here) / 1e-8) < 1e-4))


@slow
def test_multipliers_have_derivatives_where_they_are_unique():
    """The point nearest to θ with x₀ ≤ 0, x₁ = 0, x₂ ≥ 0 as a bound, and x₃ ≤ 0 stated twice."""

    def solve(theta):
        lower = np.array([-9, -9, 0, -9.0])
        options = {"constraints": lambda x: x[np.array([0, 3, 3])], "equalities": lambda x: x[1]}
        sol = nsb.minimize(**nearest(theta, bounds=(lower, None), **options))
        own = sol.multipliers
        return jnp.concatenate([sol.x, own.constraints, own.equalities, own.bounds]), sol

    jacobian, sol = jax.jit(jax.jacrev(solve, has_aux=True))(np.array([1.0, -2, -3, 4]))
    expected = np.zeros((12, 4))
    expected[[4, 7, 10], [0, 1, 2]], expected[5:7] = 1, np.nan
    np.testing.assert_allclose(jacobian, expected, atol=1e-7)
    assert "not unique" in sol.derivative_message and "were checked" in sol.derivative_message


@slow
@pytest.mark.parametrize("n", [2, 600])
def test_lenient_derivatives_are_finite_at_ties_and_right_elsewhere(n):
    """x₀ is θ₀ shrunk by 1, x₁ is a median of θ₁, 0, 1 and 2 θ₂, and the rest follow θ₀."""

    def solve(theta, solver):
        def fn(x):
            data = jnp.array([theta[1], 0, 1, 1])
            median = jnp.array([1, 1, 1, theta[2]]) @ abs(x[1] - data)
            return abs(x[0]) + jnp.sum((x.at[1].set(theta[0]) - theta[0]) ** 2) / 2 + median

        sol = nsb.minimize(fn, jnp.zeros(n), solver=solver)
        return sol.x[:2], sol

    thetas = np.array([[2, 0.5, 0.5], [1, 0.5, 0.5], [2, 0.5, 1], [np.nan, 0.5, 0.5]])
    (strict, why), (lenient, excuse) = (
        jax.jit(jax.vmap(jax.jacrev(lambda t, s=s: solve(t, s), has_aux=True)))(thetas)
        for s in (None, LENIENT)
    )
    np.testing.assert_allclose([strict[0], lenient[0]], [np.eye(2, 3)] * 2, atol=1e-7)
    assert np.isnan(strict[1:]).all() and np.isnan(lenient[3]).all()
    assert "tied" in why.derivative_message[1] and "not unique" in why.derivative_message[2]
    assert "NaN" not in excuse.derivative_message[1]
    assert min(abs(lenient[1, 0, 0] - side) for side in (0, 1)) < 1e-7
    np.testing.assert_allclose(lenient[2, 0], [1, 0, 0], atol=1e-6)
    assert np.all(abs(lenient[2, 1]) <= 1 + 1e-6)


@slow
def test_lenient_derivatives_with_planes():
    solver = nsb.ProximityControl(strict_derivatives=False, find_pieces=False)
    median = jax.jit(
        jax.grad(lambda y: nsb.minimize(lambda x: abs(x - y).sum(), 0.0, solver=solver).x)
    )
    assert np.isfinite(median(np.arange(4.0))).all()


@slow
def test_aux_that_has_no_derivative_spoils_nothing():
    def rough(x):
        return lax.while_loop(lambda v: v > 1, lambda v: v / 2, x)

    def solve(t, aux):
        sol = nsb.minimize(lambda x: (abs(x - t), aux(x)), 0.0, has_aux=True)
        return sol.x, sol.aux

    for aux in (rough, lambda x: jnp.sqrt(0 * x)):
        assert jax.grad(lambda t, aux=aux: solve(t, aux)[0])(3.0) == pytest.approx(1)
    assert np.isnan(jax.jvp(lambda t: solve(t, rough)[1], (3.0,), (1.0,))[1])


@slow
def test_complex_variables():
    def size(t):
        sol = nsb.minimize(lambda z: abs(z - 2 * t) ** 2 / 2 + abs(z), 0j)
        return abs(sol.x) + sol.value

    points = np.array([3 + 4j, 0.1j])
    expected = jax.vmap(jax.grad(lambda t: jnp.where(abs(t) > 0.5, 4 * abs(t), 2 * abs(t) ** 2)))
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(size)))(points), expected(points), atol=1e-7
    )


@slow
def test_raw_columns_with_bounds_inside_a_scan_in_float32():
    years = np.arange(1950, 2011, dtype=np.float32)
    X = np.c_[np.ones_like(years), years, (years - 1980) ** 2]
    ys = (np.random.default_rng(0).normal(size=(3, 61)) + X[:, 2] / 100).astype(np.float32)

    def total(ys):
        def slope(carry, y):
            upper = jnp.array([jnp.inf, jnp.inf, 0])
            sol = nsb.minimize(
                lambda b: jnp.sum((X @ b - y) ** 2), jnp.zeros(3), bounds=(None, upper)
            )
            return carry + sol.x[1], None

        return lax.scan(slope, 0.0, ys)[0]

    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(total))(ys)
    expected = np.linalg.pinv(X[:, :2].astype(float))[1]
    np.testing.assert_allclose(gradient, [expected] * 3, atol=1e-8)


@slow
def test_a_kink_inside_a_declared_piece_gives_nan_or_the_true_derivative():
    def solve(t):
        fn = nsb.SumOfMax(lambda x: jnp.stack([jnp.maximum(x - t, t - x) + x * x / 2, x - 9])[None])
        return nsb.minimize(fn, 0.0).x

    slope = jax.grad(solve)(0.0)
    assert np.isnan(slope) or slope == pytest.approx(1)


@slow
def test_second_derivatives_lower_for_cuda_in_float32():
    case = CASES["portfolio"]
    with jax.enable_x64(False):
        hessians = jax.jit(jax.vmap(jax.hessian(lambda theta: case.solved(theta)[0])))
        text = hessians.trace(draws(case, 2, np.float32)).lower(lowering_platforms=("cuda",))
    assert "cusolver" in text.as_text() and "callback" not in text.as_text()


@slow
@pytest.mark.parametrize("n", [4, 600])
def test_a_cost_that_vanishes_far_from_its_kinks_and_constraints(n):
    """The nearest point to θ is θ itself. Only half of the variables have a kink."""

    def first(theta):
        options = {"constraints": lambda x: x[1:] - 1, "bounds": (-9, None)}
        return nsb.minimize(**nearest(theta, lambda x: jax.nn.relu(x[::2]).sum(), **options)).x[0]

    gradient = jax.jit(jax.grad(first))(-np.linspace(0.1, 2, n))
    np.testing.assert_allclose(gradient, np.eye(n)[0], atol=1e-8)
