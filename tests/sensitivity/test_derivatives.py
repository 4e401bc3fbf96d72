"""Derivatives of solutions, against closed forms and the conditions of optimality."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve

import nsbundle as nsb
from nsbundle import control as nc

from ..helpers import Family, l1_fit, minimax_fit

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
A, B, SHIFT = RNG.normal(size=(41, 4)), RNG.normal(size=41), RNG.normal(size=41)
T, COLUMNS = 0.25, np.array([1, 1e3, 1, 1e-2])


def cb2_pieces(x, t):
    return jnp.array(
        [x[0] ** 2 + x[1] ** 4, (2 + t - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * jnp.exp(x[1] - x[0])]
    )


def quadratics(x, t, data):
    hessians, slopes = data
    return (
        jnp.einsum("kij,i,j->k", hessians, x, x) / 2 + slopes @ (x - t) + t * np.arange(4.0) * x[0]
    )


def random_quadratics(seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(4, 4, 4))
    return roots @ roots.transpose(0, 2, 1) + np.eye(4), 3 * rng.normal(size=(4, 4))


def rest(x, used):
    return jnp.sum(x[used:] ** 2)


FAMILY = Family(
    kink=lambda x, t, _: abs(x[0] - t) + (x[0] + t) ** 2 / 2 + rest(x, 1),
    median=lambda x, t, _: jnp.sum(abs(x[0] - B - t * SHIFT)) + rest(x, 1),
    smooth=lambda x, t, _: jnp.sum(jnp.exp(x) - (1 + t) * np.arange(1.0, 5) * x),
    symmetric=lambda x, t, _: jnp.sum(abs(x - t)),
    cone=lambda x, t, _: (
        jnp.linalg.norm(x[:2] - jnp.array([t, t * t])) + jnp.sum((x - 1) ** 2) / 10
    ),
    lasso=lambda x, t, _: jnp.sum((A @ x - B) ** 2) / 2 + 12 * t * jnp.sum(abs(x)),
    l1=lambda x, t, _: jnp.sum(abs(A @ x - B - t * SHIFT)),
    scaled=lambda x, t, _: jnp.sum(abs((A * COLUMNS[None]) @ x - 1e4 * A[:, 0] - B - t * SHIFT)),
    minimax=lambda x, t, _: jnp.max(abs(A @ x - B - t * SHIFT)),
    cb2=lambda x, t, _: jnp.max(cb2_pieces(x, t)) + rest(x, 2),
    quadratics=lambda x, t, data: jnp.max(quadratics(x, t, data)),
    segment=lambda x, t, _: abs(x[0] - t) + abs(x[0] - t - 0.1) + rest(x, 1),
    ring=lambda x, t, _: (x @ x - 1 - t) ** 2,
    sharp_ring=lambda x, t, _: abs(x @ x - 1 - t),
    verge=lambda x, t, _: T * abs(x[0]) + (x[0] - t) ** 2 / 2 + rest(x, 1),
    crowded=lambda x, t, _: jnp.sum(abs(x[0] - np.array([0.0, 1, 3]) * (t - T))) + rest(x, 1),
    unbounded=lambda x, t, _: t * x[0],
)


@jax.jit
def _forward(t, index, data):
    def solve(t):
        solution = nsb.minimize(FAMILY, jnp.full(4, 0.7), (index, t, data))
        return solution.x, solution.value

    return jax.jvp(solve, (t,), (jnp.ones_like(t),))


def forward(name, t=T, seed=0):
    """The minimiser, its derivative, and that of the value."""
    (x, _), (dx, dvalue) = jax.device_get(
        _forward(np.array(t), FAMILY.index(name), random_quadratics(seed))
    )
    return x, dx, dvalue


MIDDLE = np.argsort(B + T * SHIFT)[20]
CLOSED_FORMS = {
    "kink": ([1, 0, 0, 0], 1),
    "median": ([SHIFT[MIDDLE], 0, 0, 0], np.sign(B + T * SHIFT - (B + T * SHIFT)[MIDDLE]) @ SHIFT),
    "smooth": ([1 / (1 + T)] * 4, -np.arange(1, 5) @ np.log((1 + T) * np.arange(1, 5))),
    "symmetric": ([1] * 4, 0),
    "cone": ([1, 2 * T, 0, 0], (T - 1 + (T * T - 1) * 2 * T) / 5),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    _, dx, dvalue = forward(name)
    np.testing.assert_allclose(dx, CLOSED_FORMS[name][0], atol=1e-4)
    assert dvalue == pytest.approx(CLOSED_FORMS[name][1], abs=1e-4)


def lasso_path(A, x):
    active = np.abs(x) > 1e-6
    slope = np.zeros(len(x))
    slope[active] = -np.linalg.solve(A[:, active].T @ A[:, active], np.sign(x[active]))
    return slope


def test_lasso_path():
    sizes = set()
    for t in (0.05, 0.25, 0.4, 0.6, 5.0):
        x, dx, dvalue = forward("lasso", t)
        sizes.add(np.sum(np.abs(x) > 1e-6))
        np.testing.assert_allclose(dx, 12 * lasso_path(A, x), atol=1e-4)
        assert dvalue == pytest.approx(12 * np.abs(x).sum(), abs=1e-4)
    assert len(sizes) >= 3


def fit_derivatives(fit):
    """The fit is piecewise linear in t, so a short difference of HiGHS's solutions is exact."""
    (low, x_low), (high, x_high) = (fit(A, B + t * SHIFT) for t in (T - 1e-6, T + 1e-6))
    return (x_high - x_low) / 2e-6, (high - low) / 2e-6


@pytest.mark.parametrize("name, fit", [("l1", l1_fit), ("minimax", minimax_fit)])
def test_fits(name, fit):
    np.testing.assert_allclose(np.r_[forward(name)[1:]], np.r_[fit_derivatives(fit)], atol=1e-4)


def test_fit_with_unequal_columns_and_a_large_coefficient():
    np.testing.assert_allclose(
        forward("scaled")[1] * COLUMNS, fit_derivatives(l1_fit)[0], atol=1e-4
    )


def by_optimality(pieces, x):
    """Derivatives of minimiser and value, by differences of SciPy's roots of the KKT system."""
    values, n = np.asarray(pieces(x, T)), len(x)
    active = np.flatnonzero(values > values.max() - 1e-6)

    def conditions(z, t):
        # The pieces are at most quartic or exponential, so a five-point stencil is accurate.
        stencil = [(-2, 1), (-1, -8), (1, 8), (2, -1)]
        rows = [
            sum(w * np.asarray(pieces(z[:n] + 1e-3 * k * e, t)) for k, w in stencil)
            for e in np.eye(n)
        ]
        level = np.asarray(pieces(z[:n], t))[active] - z[n]
        return np.r_[np.array(rows)[:, active] @ z[n + 1 :] / 12e-3, level, z[n + 1 :].sum() - 1]

    guess = np.r_[x, values.max(), np.full(len(active), 1 / len(active))]
    low, high = (fsolve(conditions, guess, (t,), xtol=1e-10)[: n + 1] for t in (T - 1e-4, T + 1e-4))
    return (high - low) / 2e-4


def test_cb2():
    x, dx, dvalue = forward("cb2")
    np.testing.assert_allclose(np.r_[dx[:2], dvalue], by_optimality(cb2_pieces, x[:2]), atol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_random_maxima_of_quadratics(seed):
    x, dx, dvalue = forward("quadratics", seed=seed)
    expected = by_optimality(lambda x, t: quadratics(x, t, random_quadratics(seed)), x)
    np.testing.assert_allclose(np.r_[dx, dvalue], expected, atol=1e-4)


@pytest.mark.parametrize("name", ["segment", "ring", "sharp_ring", "verge"])
def test_minimiser_without_a_derivative_gives_nan(name):
    _, dx, dvalue = forward(name)
    assert np.all(np.isnan(dx)) and dvalue == pytest.approx(T if name == "verge" else 0, abs=1e-4)


def test_kinks_that_part_give_nan_or_the_true_derivative():
    dx = forward("crowded")[1]
    assert np.isnan(dx[0]) or dx[0] == pytest.approx(1)


def test_failed_solve_gives_nan():
    assert np.all(np.isnan(np.r_[forward("unbounded")[1:]]))


def test_reverse_mode_under_vmap_with_constraints_bounds_and_a_closure():
    """The point nearest to (3, 4, 5, t) in a disc of radius r, with x₂ <= top and x₃ = t²."""

    def solve(r, top, t):
        solution = nsb.minimize(
            lambda x: (jnp.sum((x - jnp.array([3, 4, 5, t])) ** 2), x[0]),
            jnp.zeros(4),
            bounds=(None, jnp.array([jnp.inf, jnp.inf, top, jnp.inf])),
            constraints=lambda x, *_: jnp.linalg.norm(x[:2]) - r,
            equalities=lambda x: x[3] - t**2,
            has_aux=True,
        )
        return jnp.append(solution.x, jnp.array([solution.value, solution.aux]))

    jacobians = jax.jit(jax.vmap(jax.jacrev(lambda p: solve(*p))))(
        np.array([[2.0, 1, 2], [7, 6, 2], [-1, 1, 1]])
    )
    active = [[0.6, 0, 0], [0.8, 0, 0], [0, 1, 0], [0, 0, 4], [-6, -8, 12]]
    slack = [[0, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0, 4], [0, 0, 12]]
    np.testing.assert_allclose(jacobians[:2, :5], [active, slack], atol=1e-4)
    assert np.all(np.isnan(jacobians[2, :5, 0]))  # It is infeasible.
    np.testing.assert_allclose(jacobians[:2, 5], [active[0], slack[0]], atol=1e-4)


def test_known_pieces():
    def solve(t, weights):
        fit = lambda x: A @ x - B - t * SHIFT  # noqa: E731
        fn = weights[0] * nsb.l1_norm(fit) + weights[1] * nsb.max_norm(fit)
        solution = nsb.minimize(fn, jnp.zeros(4))
        return jnp.append(solution.x, solution.value)

    derivative = jax.jit(jax.jacrev(solve))
    for weights, fit in [([1.0, 0], l1_fit), ([0.0, 1], minimax_fit)]:
        np.testing.assert_allclose(
            derivative(T, np.array(weights)), np.r_[fit_derivatives(fit)], atol=1e-4
        )


def test_known_pieces_in_many_variables_with_bounds():
    n = 2000
    target, stiffness = np.random.default_rng(1).normal(size=n), np.linspace(1, 3, n)

    def loss(weight, top):
        fn = weight * nsb.l1_norm() + (lambda x: stiffness @ (x - target) ** 2 / 2)
        return jnp.sum(nsb.minimize(fn, jnp.zeros(n), bounds=(None, top)).x ** 2)

    def exact(weight, top):
        shrunk = np.sign(target) * jnp.maximum(np.abs(target) - weight / stiffness, 0)
        return jnp.sum(jnp.minimum(shrunk, top) ** 2)

    found, expected = (jax.grad(fn, (0, 1))(0.8, 1.2) for fn in (loss, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def kink(t):
    return nsb.minimize(lambda x: abs(x - t) + (x + t) ** 2 / 2, 0.0)


def test_derivatives_that_cannot_be_had_raise():
    def by_planes(t):
        solver = nsb.ProximityControl(find_pieces=False)
        return nsb.minimize(lambda x: abs(x - t) + (x + t) ** 2 / 2, 0.0, solver=solver).value

    for transform in (jax.hessian, lambda fn: jax.grad(jax.grad(fn))):
        with pytest.raises(TypeError, match="first derivatives only"):
            jax.eval_shape(transform(by_planes), T)
    with pytest.raises(TypeError, match="first and second derivatives only"):
        jax.eval_shape(jax.grad(jax.hessian(lambda t: kink(t).x)), T)
    box = nsb.BlackBox(lambda x, t: (abs(x - t), np.sign(x - t)))
    with pytest.raises(TypeError, match="BlackBox"):
        jax.eval_shape(jax.grad(lambda t: nsb.minimize(box, 0.0, (t,)).x), T)


def test_objective_with_a_custom_vjp_can_be_differentiated():
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))
    slope = jax.grad(lambda t: nsb.minimize(lambda x: abs(x) + square(x - t), 0.0).x)
    assert slope(2.0) == pytest.approx(1, abs=1e-4)


def test_plain_solve_has_none_of_the_machinery():
    plain, derived = (
        jax.jit(fn).lower(T).as_text()
        for fn in (lambda t: kink(t).x, jax.grad(lambda t: kink(t).x))
    )
    assert derived.count("syevd") > plain.count("syevd")


def test_optimal_norm_for_designing_a_plant_with_its_controller():
    """For x' = -ax + w + u and z = (x, u), the best gain u = -x/a has the norm 1/sqrt(1 + a²)."""

    def loop(k, a):
        return nc.StateSpace(-a - k, 1.0, jnp.stack([jnp.ones_like(k), -k])[:, None])

    def solve(a):
        solution = nsb.minimize(nc.HinfObjective(loop), 2.0, (a,))
        return solution.x, solution.value

    _, (dk, dvalue) = jax.jvp(solve, (1.5,), (1.0,))
    assert dvalue == pytest.approx(-1.5 / 3.25**1.5, abs=1e-4) and np.isnan(dk)
