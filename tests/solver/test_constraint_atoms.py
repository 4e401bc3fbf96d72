"""Constraints whose code is read: many, kinked or semidefinite. Against CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import eigvalsh, norm
from scipy.optimize import isotonic_regression

import nsbundle as nsb
from benchmarks import constrained_problems as problems
from benchmarks.hock_schittkowski import PROBLEMS
from nsbundle import Status

from ..helpers import hidden_abs, status

RNG = np.random.default_rng(0)
slow = pytest.mark.slow


def solved(*arguments, most=30, **options):
    sol = nsb.minimize(*arguments, **options)
    assert sol.success and sol.stats.evaluations <= most and "planes" not in str(sol), str(sol)
    return sol


@slow
@pytest.mark.parametrize(
    ("build", "size"),
    [
        (problems.correlation, (6,)),
        (problems.monotone_fit, (600,)),
        (problems.portfolio, (4, 6)),
        (problems.landing, (40,)),
        (problems.battery, (24,)),
    ],
)
def test_agrees_with_clarabel(build, size):
    case = build(*size)
    sol = solved(case.fn, case.x0, **case.options)
    assert sol.value == pytest.approx(case.peer(cp).solve("CLARABEL"), rel=1e-7)


@slow
def test_a_long_chain_has_the_multipliers_of_pooled_violators():
    y = np.linspace(0, 3, 20_000) + RNG.normal(size=20_000)
    sol = solved(lambda u: jnp.sum((u - y) ** 2) / 2, 0 * y, constraints=lambda u: -jnp.diff(u))
    x = isotonic_regression(y).x
    np.testing.assert_allclose(sol.x, x, atol=1e-5)
    np.testing.assert_allclose(sol.multipliers.constraints, np.cumsum(y - x)[:-1], atol=1e-3)


@slow
def test_kinks_inside_a_scan():
    arrivals = RNG.gamma(2, 1, 20)

    def overflow(service):
        return lax.scan(lambda q, a: (jnp.maximum(q + a, 0),) * 2, 0.0, arrivals - service)[1] - 2

    sol = solved(lambda u: jnp.sum((u - 1) ** 2), np.zeros(20), constraints=overflow)
    u, q = cp.Variable(20), cp.Variable(21, nonneg=True)
    limits = [q[1:] <= 2, q[1:] >= q[:-1] + arrivals - u]
    cp.Problem(cp.Minimize(cp.sum_squares(u - 1)), limits).solve("CLARABEL")
    np.testing.assert_allclose(sol.x, u.value, atol=1e-5)
    np.testing.assert_allclose(sol.multipliers.constraints, limits[0].dual_value, atol=1e-4)


G = RNG.normal(size=(4, 4))
SPECTRUM, VECTORS = np.linalg.eigh(G + G.T)


@slow
@pytest.mark.parametrize(
    ("limit", "lower", "upper"),
    [
        (lambda w: -w, 0, None),
        pytest.param(lambda w: 0.5 - w.min(), 0.5, None, marks=slow),
        pytest.param(lambda w: 2 * w[-1] - 1, None, 0.5, marks=slow),
        pytest.param(lambda w: [w - 1, -w / 3], 0, 1, marks=slow),
        pytest.param(lambda w: abs(w).max() - 1, -1, 1, marks=slow),
    ],
)
def test_bounds_on_eigenvalues_clip_them(limit, lower, upper):
    sol = solved(
        lambda X: jnp.sum((X - G - G.T) ** 2), np.eye(4), constraints=lambda X: limit(eigvalsh(X))
    )
    np.testing.assert_allclose(sol.x, VECTORS * SPECTRUM.clip(lower, upper) @ VECTORS.T, atol=1e-6)
    if sol.multipliers.constraints.shape == (4,) and upper is None:
        np.testing.assert_allclose(
            sol.multipliers.constraints, -2 * SPECTRUM.clip(None, 0), atol=1e-5
        )


@slow
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_a_bound_on_singular_values_clips_them(imaginary):
    target = RNG.normal(size=(3, 4)) + imaginary * RNG.normal(size=(3, 4))
    sol = solved(
        lambda X: jnp.sum(abs(X - target) ** 2), 0 * target, constraints=lambda X: norm(X, 2) - 1
    )
    left, values, right = np.linalg.svd(target, full_matrices=False)
    np.testing.assert_allclose(sol.x, left * values.clip(None, 1) @ right, atol=1e-6)


def box_and_line(x, limits, units):
    """Three lower limits, with two of them stated again, and three upper ones."""
    return units * jnp.concatenate([limits[:3] - x, limits[:2] - x[:2], x - limits[3:]])


def on_a_plane(x, limits, units):
    return units[:2] * (x.sum() - 3)


def nearest(limits, units):
    return nsb.minimize(
        lambda x, *_: jnp.sum((x - np.array([-2.0, 1, 5])) ** 2),
        jnp.zeros(3),
        (limits, units),
        constraints=box_and_line,
        equalities=on_a_plane,
    )


@slow
def test_redundant_constraints_in_any_units():
    for spread in (0, 2, 5):
        units = 10 ** RNG.uniform(-spread, spread, 8)
        sol = nearest(np.array([0.0, 0, 0, 9, 9, 2]), units)
        assert sol.success and sol.stats.evaluations < 15
        np.testing.assert_allclose(sol.x, [0, 1, 2], atol=1e-7)
        forces = units * sol.multipliers.constraints
        assert (forces[0] + forces[3], forces[7]) == pytest.approx((4, 6), abs=1e-5)


@slow
def test_infeasible_names_the_constraints_that_conflict():
    for least in np.linspace(2.5, 3.5, 41):
        sol = nearest(np.array([-9.0, -9, least, 9, 9, 2]), np.ones(8))
        assert status(sol) == Status.infeasible and sol.stats.evaluations < 20
        assert sol.violation == pytest.approx(least / 2 - 1, abs=1e-6)
        assert sol.message.endswith("constraints 2, 7.")
    sol = nearest(np.array([-9.0, -9, -9, 0, 0, 0]), np.ones(8))
    assert sol.message.endswith("constraints 5, 6, 7 with equalities 0, 1.")


@slow
def test_each_member_of_a_batch_has_its_own_conflict():
    limits = np.array([[0.0, 0, 0, 9, 9, 2], [-9, -9, 3, 9, 9, 2]])
    batch = jax.jit(jax.vmap(lambda limits: nearest(limits, jnp.ones(8))))(limits)
    assert list(batch.status) == [Status.converged, Status.infeasible]
    assert "conflict" not in batch.message[0] and batch.message[1].endswith("constraints 2, 7.")


ARRIVALS, PRICE, BUDGET = np.array([8, 15, 8, 3, 10]) / 60, np.arange(1, 6) / 100, 200.0
SHARES = np.sqrt(ARRIVALS / PRICE) / np.sum(np.sqrt(ARRIVALS * PRICE))
CAPACITIES = ARRIVALS + (BUDGET - PRICE @ ARRIVALS) * SHARES  # Kleinrock's square-root rule


def delay(u):
    return jnp.sum(ARRIVALS / (u - ARRIVALS))


def spending(u):
    return PRICE @ u - BUDGET


@slow
def test_a_pole_on_the_edge_of_the_feasible_set_is_passed():
    sol = solved(delay, np.zeros(5), constraints=[lambda u: ARRIVALS - u, spending], most=100)
    np.testing.assert_allclose(sol.x, CAPACITIES, rtol=1e-5)


@slow
@pytest.mark.parametrize("find_pieces", [True, False])
def test_a_start_on_a_bound_where_f_is_infinite_is_moved_inside(find_pieces):
    solver = nsb.ProximityControl(find_pieces=find_pieces)
    weights = np.array([1.0, 4, 9])
    sol = nsb.minimize(
        lambda u: jnp.sum(weights / u + u), -np.ones(3), bounds=(0, None), solver=solver
    )
    assert sol.success
    np.testing.assert_allclose(sol.x, [1, 2, 3], rtol=1e-4)


def test_what_cannot_fit_is_refused_with_its_size():
    start = np.zeros(1_000_000)
    with pytest.raises(ValueError, match="1,000,000,000,000 constraints in 1,000,000 variables"):
        nsb.minimize(jnp.sum, start, constraints=lambda x: x[:, None] - x[None] - 1)
    with pytest.raises(ValueError, match="dense Jacobian of 999,999 constraints in 1,000,000"):
        nsb.minimize(jnp.sum, start, constraints=lambda x: hidden_abs(jnp.diff(x)) - 1)


@slow
def test_derivative_through_kinked_constraints_in_float32_and_lowering_for_cuda():
    target = np.array([[3.0, -2, 0.5], [0.1, 0.2, -0.3]], np.float32)

    def projected(radius):
        def ball(x):
            return abs(x).sum(1) - radius

        return nsb.minimize(lambda x: jnp.sum((x - target) ** 2), 0 * target, constraints=ball).x

    with jax.enable_x64(False):
        both = jax.jit(lambda radius: jax.jvp(projected, (radius,), (jnp.ones(()),)))
        x, change = both(2.0)
        assert jax.export.export(both, platforms=["cuda"])(2.0).platforms == ("cuda",)
    np.testing.assert_allclose(x, [[1.5, -0.5, 0], target[1]], atol=1e-5)
    np.testing.assert_allclose(change, [[0.5, -0.5, 0], [0, 0, 0]], atol=1e-4)


@slow
def test_a_variable_that_rests_on_a_flat_spot_does_not_free_its_constraints():
    """In Hock and Schittkowski's problem 100, 10 x⁶ has neither slope nor curvature at 0."""
    problem = PROBLEMS[100]
    sol = nsb.minimize(problem.fn, np.array(problem.start, float), **problem.options)
    assert sol.success and sol.value == pytest.approx(problem.optimum, abs=1e-6)
