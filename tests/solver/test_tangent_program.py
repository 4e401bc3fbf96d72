"""The solvers of the tangent program alone, against SciPy and against duality."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from nsbundle._runtime import reductions
from nsbundle._solver.oracle import Box
from nsbundle._solver.planes.curvature.matrices import Dense, LowRank
from nsbundle._solver.planes.tangent.conjugate import Conjugate
from nsbundle._solver.planes.tangent.cuts import Cuts
from nsbundle._solver.planes.tangent.dual import solve_dual
from nsbundle._solver.planes.tangent.explicit import solve_explicit
from nsbundle._solver.planes.tangent.simplex import projected_step

PLANES, N = 14, 6
solve = jax.jit(solve_dual)


def planes(kind, seed):
    rng = np.random.default_rng(seed)
    slopes, errors = rng.normal(size=(PLANES, N)), rng.exponential(size=PLANES)
    if kind == "duplicate":
        slopes[7:], errors[7:10] = slopes[:7], errors[:3]
    elif kind == "dependent":
        slopes = rng.normal(size=(PLANES, 2)) @ rng.normal(size=(2, N))
    elif kind == "badly scaled":
        scales = 10.0 ** rng.uniform(-5, 5, PLANES)
        slopes, errors = slopes * scales[:, None], errors * scales
    elif kind == "nearly parallel":
        slopes, errors = 1 + 1e-5 * slopes, 1e-5 * errors
    elif kind == "at a kink":
        errors *= 1e-9
    elif kind == "zero slope":
        slopes[3] = 0
    errors[0] = 0
    return slopes, errors


def primal_by_slsqp(slopes, errors, matrix, bounds=(None, None)):
    """The step that SciPy finds for the epigraph form."""
    rows = np.c_[-slopes, np.ones(len(errors))]
    scales = np.linalg.norm(rows, axis=1)
    return minimize(
        lambda z: z[-1] + z[:-1] @ matrix @ z[:-1] / 2,
        np.zeros(N + 1),
        jac=lambda z: np.r_[matrix @ z[:-1], 1],
        constraints={
            "type": "ineq",
            "fun": lambda z: (rows @ z + errors) / scales,
            "jac": lambda z: rows / scales[:, None],
        },
        bounds=[*np.broadcast_to(np.array(bounds, object).T, (N, 2)), (None, None)],
        method="SLSQP",
        options={"ftol": 1e-16, "maxiter": 500},
    ).x[:-1]


KINDS = [
    "plain",
    "duplicate",
    "dependent",
    "badly scaled",
    "nearly parallel",
    "at a kink",
    "zero slope",
]


@pytest.mark.parametrize("kind", KINDS)
def test_dual_is_as_good_as_scipy_and_closes_the_gap(kind):
    for seed in range(25):
        slopes, errors = planes(kind, seed)
        start = np.eye(PLANES)[0] if seed % 2 else np.full(PLANES, 1 / PLANES)
        point = solve(slopes, errors, np.ones((1, PLANES), bool), start)
        weights, step = np.asarray(point.weights), -np.asarray(point.slope)
        ours, theirs = (
            np.max(slopes @ d - errors) + d @ d / 2
            for d in (step, primal_by_slsqp(slopes, errors, np.eye(N)))
        )
        dual = -weights @ errors - np.sum((weights @ slopes) ** 2) / 2
        rounding = 1e-13 * np.max(np.sum(slopes**2, axis=1) * np.maximum(weights, start) ** 2)
        assert weights.min() >= 0 and weights.sum() == pytest.approx(1, abs=1e-13)
        assert ours <= theirs + 2e-6 * abs(dual) + rounding
        assert ours - dual <= 2e-6 * abs(dual) + rounding


@pytest.mark.parametrize("active", [3, 17, 18, 33, 34, 50])
def test_a_face_of_any_size_in_a_large_bundle(active):
    """Errors are made to fit chosen multipliers, by the optimality conditions."""
    rng = np.random.default_rng(active)
    slopes, expected = rng.normal(size=(61, 50)), np.zeros(61)
    expected[rng.permutation(61)[:active]] = rng.dirichlet(np.full(active, 5.0))
    errors = -slopes @ (expected @ slopes) + (expected == 0) * rng.uniform(0.1, 1, 61)
    for start in (np.eye(61)[0], (expected > 0) / active, np.full(61, 1 / 61)):
        point = solve(slopes, errors - errors.min(), np.ones((1, 61), bool), start)
        np.testing.assert_allclose(point.weights, expected, atol=1e-9)


def test_the_factor_follows_its_face():
    rng = np.random.default_rng(0)
    slopes, gradient, ridges = rng.normal(size=(50, 50)), rng.normal(size=50), np.zeros(50)
    join, leave = jax.jit(Conjugate.joined), jax.jit(Conjugate.without)
    for size in (5, 25, 45):
        face = rng.permutation(50) < size
        factor = jax.jit(Conjugate.of)(slopes, face, np.full(50, np.argmax(face), np.int32), ridges)
        for plane in rng.integers(50, size=30, dtype=np.int32):
            k, on = face.sum(), slopes[face]
            kkt = np.block([[on @ on.T, np.ones((k, 1))], [np.ones(k), 0]])
            expected = np.zeros(50)
            expected[face] = np.linalg.solve(kkt, np.append(-gradient[face], 0))[:k]
            np.testing.assert_allclose(factor.newton(gradient), expected, atol=1e-9)
            move = np.eye(50)[plane] - np.eye(50)[np.argmax(face)]
            factor = (
                leave(factor, plane) if face[plane] else join(factor, plane, move, slopes, ridges)
            )
            face = face ^ (np.arange(50) == plane)


@pytest.mark.parametrize("length", [32, 33, 50, 95, 128, 129])
def test_reductions_miss_no_entry(length):
    marks = np.eye(length, dtype=bool)
    values = np.where(marks, 2.0, 1.0)
    names = ("total", "some", "every", "largest", "least")
    operands = (values, marks, ~marks, values, -values)
    for name, operand, expected in zip(names, operands, (length + 1, 1, 0, 2, -2), strict=True):
        np.testing.assert_array_equal(jax.jit(getattr(reductions, name))(operand), expected)


def test_a_plane_in_no_group_gets_no_weight_at_the_rounding_level():
    rng, usable = np.random.default_rng(0), np.arange(PLANES) > 3
    zeros, start = np.zeros(PLANES, np.float32), np.eye(PLANES, dtype=np.float32)[-1]
    for slopes in rng.normal(size=(3000, PLANES, 2)).astype(np.float32):
        assert not np.asarray(solve(slopes, zeros, usable[None], start).weights)[~usable].any()


def test_each_group_of_planes_sums_to_one():
    slopes, errors = planes("plain", 0)
    groups = np.repeat(np.eye(2, dtype=bool), 7, axis=1)
    point = solve(slopes, errors, groups, np.full(PLANES, 1 / 7))
    sums = (slopes[:7, None] + slopes[None, 7:]).reshape(-1, N)
    expected = primal_by_slsqp(sums, (errors[:7, None] + errors[None, 7:]).ravel(), np.eye(N))
    np.testing.assert_allclose(groups @ np.asarray(point.weights), 1, atol=1e-13)
    np.testing.assert_allclose(-point.slope, expected, atol=1e-6)


@pytest.mark.parametrize("form", ["dense", "low rank"])
def test_bounds_and_curvature_against_scipy(form):
    bounded = jax.jit(solve_explicit)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        slopes, errors = planes("plain", seed)
        slopes += rng.normal(size=N) * (seed % 3)
        added = rng.normal(size=(2, N))
        q, on = 0.1 * np.eye(N) + 0.75 * added.T @ added, np.array(True)
        values, vectors = np.linalg.eigh(q)
        low_rank = LowRank(np.array(0.1), vectors.T[-2:], values[-2:], on)
        matrix = Dense(q, on) if form == "dense" else low_rank
        lower, upper = -0.1 * rng.exponential(size=N), 0.1 * rng.exponential(size=N)
        lower[0], upper[1], lower[2], upper[2] = -np.inf, 0, 0, 0
        model, tau = Cuts(slopes, errors, np.eye(PLANES)[0], errors, errors), 10.0 ** -(seed % 4)
        step, *_ = bounded((model,), matrix, np.array(tau), Box(lower, upper), rng.normal(size=N))
        expected = primal_by_slsqp(slopes, errors, q + tau * np.eye(N), (lower, upper))
        np.testing.assert_allclose(step, expected, atol=1e-6)


def test_projection_agrees_with_sorting():
    rng = np.random.default_rng(0)
    weights, ascent = rng.dirichlet(np.ones(9), size=50), rng.normal(size=(50, 9))
    move, support = projected_step(jnp.asarray(weights), jnp.asarray(ascent), jnp.ones((50, 9)))
    ordered = -np.sort(-(weights + ascent), axis=1)
    threshold = np.max((np.cumsum(ordered, axis=1) - 1) / np.arange(1, 10), axis=1, keepdims=True)
    expected = np.maximum(weights + ascent - threshold, 0)
    np.testing.assert_allclose(weights + move, expected, atol=1e-14)
    np.testing.assert_array_equal(support, expected > 0)
