"""Nested kinks and loops, against CVXPY and closed forms. Each compiles a solver of its own."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import eigvalsh, norm
from scipy import sparse

import nsbundle as nsb

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(60, 12)), RNG.normal(size=60)
slow = pytest.mark.slow


def optimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve("CLARABEL")


def worst_group(x, b, weight):
    return abs(A.astype(x.dtype) @ x - b).reshape(4, 15).sum(1).max() + weight * abs(x).sum()


def by_cvxpy(b, weight, lower=-9, upper=9):
    x = cp.Variable(12)
    worst = cp.maximum(*(cp.norm1(A[i : i + 15] @ x - b[i : i + 15]) for i in range(0, 60, 15)))
    return optimum(worst + weight * cp.norm1(x), x >= lower, x <= upper), x.value


def queue_cost(service, arrivals):
    waiting = lax.scan(lambda q, a: (jnp.maximum(q + a, 0),) * 2, 0.0, arrivals - service)[1]
    return waiting.sum() + jnp.sum(service**2)


def queue_by_cvxpy(arrivals):
    u, q = cp.Variable(len(arrivals)), cp.Variable(len(arrivals) + 1, nonneg=True)
    return optimum(cp.sum(q) + cp.sum_squares(u), q[1:] >= q[:-1] + arrivals - u), u.value


@slow
def test_bounds_exact_zeros_and_the_certificate():
    sol = nsb.minimize(worst_group, np.zeros(12), (B, 2.0), bounds=(-0.05, 0.1))
    value, x = by_cvxpy(B, 2, -0.05, 0.1)
    assert sol.success and sol.stats.evaluations < 15 and "planes" not in str(sol)
    assert sol.value == pytest.approx(value, rel=1e-8)
    assert list(sol.x == 0) == list(abs(x) < 1e-6) and np.any(sol.x == 0)
    assert list(sol.x == 0.1) == list(x > 0.1 - 1e-6)
    assert sol.certificate.subgradient_norm < 1e-6 and sol.certificate.linearisation_error < 1e-6


@slow
def test_a_batch_of_derivatives_under_jit_in_float32():
    arrivals, push = RNG.gamma(2, 1, (2, 15)), RNG.normal(size=15)
    with jax.enable_x64(False):

        def solve(arrivals):
            sol = nsb.minimize(queue_cost, jnp.zeros(15), (arrivals,))
            return sol.x, sol.value

        both = jax.jit(jax.vmap(lambda a: jax.jvp(solve, (a,), (jnp.asarray(push, a.dtype),))))
        (_, values), (slopes, _) = jax.device_get(both(arrivals.astype(np.float32)))
    for own, value, slope in zip(arrivals, values, slopes, strict=True):
        assert value == pytest.approx(queue_by_cvxpy(own)[0], rel=1e-5)
        ahead, behind = (queue_by_cvxpy(own + t * push)[1] for t in (1e-3, -1e-3))
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-3, atol=2e-3)


@slow
def test_kinked_constraints_and_their_derivative():
    def solve(limit):
        sol = nsb.minimize(
            lambda x: jnp.sum((A @ x - B) ** 2),
            np.zeros(12),
            constraints=lambda x: abs(x).reshape(3, 4).sum(1) - limit,
            equalities=lambda x: x.sum() - 0.1,
        )
        return sol.x, sol.value

    def theirs(limit):
        x = cp.Variable(12)
        limits = [cp.norm1(x[i : i + 4]) <= limit for i in (0, 4, 8)]
        return optimum(cp.sum_squares(A @ x - B), cp.sum(x) == 0.1, *limits), x.value

    (_, value), slopes = jax.jvp(solve, (0.15,), (1.0,))
    assert value == pytest.approx(theirs(0.15)[0], rel=1e-8)
    for slope, ahead, behind in zip(slopes[::-1], theirs(0.151), theirs(0.149), strict=True):
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-3, atol=2e-3)


@slow
def test_both_sides_of_a_concave_kink_are_tried():
    def fn(x, slope):  # At 0 the kinks cancel, and their softened slopes can hide the third.
        return jnp.maximum(abs(x[0]) - abs(2 * x[0]) / 2 + slope * x[0] + abs(x[1:]).sum(), -3)

    for slope in (0.5, -0.5):
        sol = nsb.minimize(fn, np.zeros(4), (np.array(slope),))
        assert sol.success and sol.value == pytest.approx(-3, abs=1e-9)


@slow
def test_an_eigenvalue_inside_a_maximum():
    M = RNG.normal(size=(13, 5, 5))
    M, x = M + M.mT, cp.Variable(12)

    def fn(x):
        return jnp.maximum(eigvalsh(M[0] + jnp.tensordot(x, M[1:], 1))[-1], abs(A @ x - B).mean())

    largest = cp.lambda_max(M[0] + sum(x[i] * M[i + 1] for i in range(12)))
    sol = nsb.minimize(fn, np.zeros(12))
    assert sol.success
    assert sol.value == pytest.approx(optimum(cp.maximum(largest, cp.norm1(A @ x - B) / 60)), 1e-7)


@slow
def test_a_long_recursion():
    arrivals = RNG.gamma(2, 1, 2000)
    sol = nsb.minimize(queue_cost, np.ones(2000), (arrivals,))
    assert sol.success and "2,000 states" in str(sol) and sol.stats.evaluations < 15
    assert sol.value == pytest.approx(queue_by_cvxpy(arrivals)[0], rel=1e-8)


@slow
def test_it_lowers_for_cuda():
    solve = jax.jit(lambda a: nsb.minimize(queue_cost, jnp.zeros(600), (a,)).x)
    text = solve.trace(jnp.ones(600)).lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in text and "callback" not in text


@slow
def test_phase_retrieval_with_outliers():
    E, z, noise = (RNG.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(80, 8), (8,), (8,)])
    sizes = abs(E @ z) * np.where(np.arange(80) < 4, 2, 1)
    sol = nsb.minimize(lambda x: abs(abs(E @ x) - sizes).sum(), z + noise / 2)
    assert sol.success and sol.x.dtype == np.complex128
    np.testing.assert_allclose(np.outer(sol.x, sol.x.conj()), np.outer(z, z.conj()), atol=1e-7)


@slow
def test_a_complex_subgradient_is_that_of_jax():
    target = np.array([1 + 2j, -3j])

    def foreign(z):
        return np.sum(abs(z - target) ** 2), 2 * np.conj(z - target)

    start = np.ones(2, complex)
    np.testing.assert_allclose(foreign(start)[1], jax.grad(nsb.BlackBox(foreign))(start))
    np.testing.assert_allclose(nsb.minimize(nsb.BlackBox(foreign), start).x, target, atol=1e-5)
    with pytest.raises(ValueError, match="complex variable has no order"):
        nsb.minimize(nsb.BlackBox(foreign), start, bounds=(0, 1))


@slow
def test_sorted_weights_give_exact_zeros():
    weights, x = np.linspace(12, 3, 12), cp.Variable(12)
    value = optimum(cp.sum_squares(A @ x - B) / 2 + cp.dotsort(cp.abs(x), weights))
    sol = nsb.minimize(
        lambda x: jnp.sum((A @ x - B) ** 2) / 2 + jnp.sort(abs(x))[::-1] @ weights, np.ones(12)
    )
    assert sol.success and sol.value == pytest.approx(value, rel=1e-8)
    assert list(sol.x == 0) == list(abs(x.value) < 1e-6) and np.any(sol.x == 0)


@slow
def test_points_that_coincide_are_spread_by_the_full_matrix_of_distances():
    def crowding(p):
        return -(norm(p[:, None] - p[None], axis=-1) + 9 * jnp.eye(4)).min()

    sol = nsb.minimize(crowding, np.full((4, 2), 0.5), bounds=(0, 1))
    assert sol.success and sol.value == pytest.approx(-1, abs=1e-9)


@slow
def test_a_sparse_matrix_that_has_no_band():
    M = sparse.random(4000, 600, 0.006, "csr", random_state=0)
    y, x = M @ RNG.normal(size=600) + RNG.laplace(size=4000), cp.Variable(600)
    sol = nsb.minimize(lambda x, M: abs(M @ x - y).sum(), np.zeros(600), (M,))
    assert sol.success and sol.value == pytest.approx(optimum(cp.norm1(M @ x - y)), rel=1e-8)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix])
def test_scipys_matrices_in_args(kind):
    def fn(x, data):
        M = 2 * data["matrix"][:3, :3]
        return abs(M.dot(x) - 2).sum() + abs(x @ M.T - 2).sum() + abs(M @ x - 2).sum()

    matrix = np.array([[1.0, 2, 0, 9], [0, 1, 0, 9], [3, 0, 1, 9]])
    sol = nsb.minimize(fn, np.zeros(3), ({"matrix": kind(matrix)},))
    np.testing.assert_allclose(sol.x, np.linalg.solve(matrix[:, :3], np.ones(3)), atol=1e-9)


def test_what_is_left_to_planes_is_named_with_its_own_line():
    def first(x):
        return jnp.sum(x**2 + jnp.where(x > 5, 1, 0))

    def second(x):
        return jnp.sum(x**2 + jnp.where(x > 5, 1, 0))

    for fn in (first, second):
        place = f"`>` at {__file__}:{fn.__code__.co_firstlineno + 1}"
        assert place in str(nsb.minimize(fn, np.ones(2)))
        message = nsb.minimize(fn, np.ones(2), max_steps=1).message
        assert place in message and "abs, maximum or minimum" in message


def network(x, W, b, V, c, y, w, xp=jnp):
    return abs(xp.maximum(x @ W + b, 0) @ V + x @ c - y) @ w + xp.sum(x * x, axis=-1) / 20


@slow
def test_a_success_among_tied_kinks_of_both_signs_is_a_local_minimum():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        shapes = (3, 6), 6, (6, 4), (3, 4), 4, 4, 3
        *data, start = (rng.integers(-1, 2, shape).astype(float) for shape in shapes)
        data[-1] += 0.5
        sol = nsb.minimize(network, start, tuple(data))
        around = network(np.array(sol.x) + 1e-6 * rng.normal(size=(5000, 3)), *data, xp=np)
        assert sol.success and sol.value <= network(start, *data, xp=np) + 1e-12, seed
        assert around.min() > sol.value - 1e-9, seed
