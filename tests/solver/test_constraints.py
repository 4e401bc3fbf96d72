"""Bounds, inequalities and equalities, against exact optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import nsbundle as nsb
from benchmarks.common import error
from nsbundle import Status

from ..helpers import Family, status

R2 = 2**0.5


def case(fn, start, optimum, below=lambda *x: [], level=lambda *x: [], bounds=(-np.inf, np.inf)):
    """A problem padded to five variables, four inequalities and three equalities."""
    n = len(start)

    def padded(fn, size, filler):
        return lambda x: jnp.array([*fn(*x[:n]), *[filler] * size][:size])

    functions = (lambda x: fn(*x[:n]), padded(below, 4, -1.0), padded(level, 3, 0.0))
    return functions, np.r_[start, np.zeros(5 - n)], optimum, bounds


# fmt: off
SOLVED = {  # The numbered ones are from Hock and Schittkowski (1981).
    "6": case(lambda a, b: (1 - a) ** 2, [-1.2, 1], 0, level=lambda a, b: [10 * (b - a**2)]),
    "7": case(lambda a, b: jnp.log(1 + a**2) - b, [2, 2], -(3**0.5),
              level=lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    "10": case(lambda a, b: a - b, [-10, 10], -1, lambda a, b: [3 * a**2 - 2 * a * b + b**2 - 1]),
    "14": case(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], 9 - 2.875 * 7**0.5,
               lambda a, b: [a**2 / 4 + b**2 - 1], lambda a, b: [a - 2 * b + 1]),
    "27": case(lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2, [2, 2, 2], 0.04,
               level=lambda a, b, c: [a + c**2 + 1]),
    "29": case(lambda a, b, c: -a * b * c, [1, 1, 1], -16 * R2,
               lambda a, b, c: [a**2 + 2 * b**2 + 4 * c**2 - 48]),
    "39": case(lambda a, b, c, d: -a, [2] * 4, -1,
               level=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    "43, Rosen-Suzuki": case(
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        [0] * 4, -44,
        lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
                            a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
                            2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5]),
    "71": case(lambda a, b, c, d: a * d * (a + b + c) + c, [1, 5, 5, 1], 17.0140173,
               lambda a, b, c, d: [25 - a * b * c * d],
               lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40], (1, 5)),
    "78": case(lambda a, b, c, d, e: a * b * c * d * e, [-2, 1.5, 2, -1, -1], -2.91970041,
               level=lambda a, b, c, d, e: [a**2 + b**2 + c**2 + d**2 + e**2 - 10,
                                            b * c - 5 * d * e, a**3 + b**3 + 1]),
    "l1 ball": case(lambda a, b, c: (a - 3) ** 2 + (b + 2) ** 2 + (c - 0.5) ** 2, [0] * 3, 4.75,
                    lambda a, b, c: [abs(a) + abs(b) + abs(c) - 2]),
    "l1 sphere": case(lambda a, b: (a - 3) ** 2 + (b - 0.5) ** 2, [-1, 2], 4.25,
                      level=lambda a, b: [abs(a) + abs(b) - 1]),
    "no slope at the start": case(lambda a, b: a + b, [0, 0], -2,
                                  level=lambda a, b: [a**2 + b**2 - 2]),
    "nan slope at the start": case(lambda a, b: abs(a - 3) + abs(b), [0, 0], 2,
                                   level=lambda a, b: [jnp.sqrt(a**2 + b**2) - 1]),
    "kinks in both": case(lambda a, b: 8 * abs(a**2 - b) + (1 - a) ** 2, [1, 1], (1 - 1 / R2) ** 2,
                          lambda a, b: [jnp.maximum(R2 * a, 2 * b) - 1]),
    "feasibility": case(lambda a, b: 0 * a, [-3, 1], 0, lambda a, b: [1 - a],
                        lambda a, b: [a**2 + b**2 - 4]),
    "inactive": case(lambda a, b: abs(a - 1) + b**2, [9, 1], 0, lambda a, b: [a - 5]),
    "steep start": case(lambda a: -a, [30], -np.log(2), lambda a: [jnp.exp(a) - 2]),
    "wide multipliers": case(lambda a, b, c: 1e4 * a + 1e-4 * b + c, [1, 5, 1], 1e-4,
                             lambda a, b, c: [-a, 1 - b, -c]),
    "bounds": case(lambda a, b, c: jnp.sqrt(a) + abs(b - 7) + abs(c - 2), [-4, 9, 1], 5,
                   bounds=(1, 3)),
}
INFEASIBLE = {  # With the least violation in place of the optimum.
    "apart": case(lambda a: a, [5], 1.5, lambda a: [a + 1, 3 * (1 - a)]),
    "smooth": case(lambda a, b: a + b, [5, 1], 1, lambda a, b: [a**2 + b**2 + 1]),
    "beyond the bounds": case(lambda a: a**2, [0], 2, level=lambda a: [a - 3], bounds=(-1, 1)),
}
# fmt: on
CASES = SOLVED | INFEASIBLE | {"unbounded": case(lambda a, b: -a, [5, 1], 0, lambda a, b: [b - a])}
F, C, H = (Family(**{name: c[0][part] for name, c in CASES.items()}) for part in range(3))


def objective(x, index, weights):
    return weights[0] * F(x, index)


def inequalities(x, index, weights):
    return weights[1] * C(x, index)


def equalities(x, index, weights):
    return weights[1] * H(x, index)


def solve(name, weights=(1, 1)):
    _, start, _, bounds = CASES[name]
    args = (F.index(name), np.array(weights, float))
    return nsb.minimize(
        objective, start, args, bounds=bounds, constraints=inequalities, equalities=equalities
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVED)
def test_solved_with_multipliers_of_any_size(name):
    for weights in [(1, 1), (1e4, 1), (1e-4, 1), (1, 1e4)]:
        solution = solve(name, weights)
        assert solution.success and solution.violation < 2e-8, weights
        assert abs(error(solution.value / weights[0], SOLVED[name][2])) < 1e-6, weights


@pytest.mark.slow
def test_an_infeasible_start_with_the_optimal_value():
    def floor(x):
        return 4 - x[0]

    def variation(x):
        return jnp.abs(jnp.diff(x)).sum()

    for start in (0.004, 0.1, 1.0):
        solution = nsb.minimize(variation, np.full(3, start), constraints=floor)
        assert solution.success and solution.value < 1e-8 and solution.x[0] > 4 - 1e-7


def test_multipliers():
    for scale in (1e-4, 1, 1e4):
        found = solve("43, Rosen-Suzuki", (scale, 1)).multipliers.constraints
        np.testing.assert_allclose(found / scale, [1, 0, 2, 0], atol=1e-4)
    np.testing.assert_allclose(
        solve("wide multipliers").multipliers.constraints[:3], [1e4, 1e-4, 1], rtol=1e-4
    )
    assert solve("7").multipliers.equalities[0] == pytest.approx(1 / (2 * 3**0.5), rel=1e-4)
    np.testing.assert_allclose(solve("bounds").multipliers.bounds[:3], [-0.5, 1, 0], atol=1e-5)


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible_problem_gives_its_least_violation(name):
    solution = solve(name)
    assert not solution.success and status(solution) == Status.infeasible
    assert solution.violation == pytest.approx(INFEASIBLE[name][2], abs=1e-6)
    assert solution.value == pytest.approx(CASES[name][0][0](solution.x))


def test_unbounded():
    assert status(solve("unbounded")) == Status.unbounded


@pytest.mark.slow
def test_nothing_is_evaluated_outside_the_bounds():
    points, target = [], np.array([-5, 0.3, 9, 1, 2])

    def fn(x):
        points.append(x)
        return np.abs(x - target).sum(), np.sign(x - target)

    def budget(x):
        points.append(x)
        return [x[1] + x[4] - 1, -x[4]], [[0, 1, 0, 0, 1], [0, 0, 0, 0, -1]]

    lower, upper = np.array([0, 0.3, 0, 0.5, -np.inf]), [1, 1, 1, 0.5, None]
    box = nsb.BlackBox(budget, size=2)
    solution = nsb.minimize(
        nsb.BlackBox(fn), [7, -7, 0, 0, 3], bounds=(lower, upper), constraints=box
    )
    assert (
        solution.success
        and np.all(points >= lower)
        and np.all(np.array(points)[:, :4] <= upper[:4])
    )
    np.testing.assert_allclose(solution.x, [0, 0.3, 1, 0.5, 0.7], atol=1e-8)
    np.testing.assert_array_equal(points[0], [1, 0.3, 0, 0.5, 3])


@pytest.mark.slow
def test_linear_programs_under_vmap_agree_with_highs():
    rng = np.random.default_rng(0)
    c, A, b = (
        rng.normal(size=(5, 8)),
        rng.normal(size=(5, 60, 8)),
        rng.uniform(0.5, 2, size=(5, 60)),
    )
    uppers = np.array([0.3, 1, 5, 9, -2])

    def solve(c, A, b, upper):
        return nsb.minimize(
            lambda x: c @ x, jnp.full(8, 3.0), bounds=(-1, upper), constraints=lambda x: A @ x - b
        )

    solutions = jax.jit(jax.vmap(solve))(c, A, b, uppers)
    for i in range(4):
        expected = linprog(c[i], A[i], b[i], bounds=(-1, uppers[i]))
        assert solutions.success[i] and abs(error(solutions.value[i], expected.fun)) < 1e-8
        np.testing.assert_allclose(
            solutions.multipliers.constraints[i], -expected.ineqlin.marginals, atol=1e-5
        )
    assert solutions.status[4] == Status.invalid_bounds


@pytest.mark.parametrize(
    "fn", [nsb.l1_norm(), lambda x: jnp.sum(jnp.abs(x))], ids=["pieces", "plain"]
)
@pytest.mark.slow
def test_basis_pursuit_recovers_a_sparse_vector(fn):
    rng = np.random.default_rng(0)
    A, sparse = rng.normal(size=(20, 50)), np.r_[2, -1, 0.5, np.zeros(47)]
    solution = nsb.minimize(fn, np.zeros(50), equalities=lambda x: A @ (x - sparse))
    assert solution.success
    np.testing.assert_allclose(solution.x, sparse, atol=1e-6)


@pytest.mark.slow
def test_known_pieces_within_a_nonsmooth_constraint_on_a_pytree():
    fn = nsb.max_norm(lambda x: jnp.append(x["u"], x["v"]) - np.array([3.0, -2, 1]))
    ball = [lambda x: jnp.sum(jnp.abs(x["u"])) + jnp.abs(x["v"]) - 2]
    bounds = ({"u": None, "v": 0.4}, None)
    solution = nsb.minimize(fn, {"u": [0, 0], "v": 0}, bounds=bounds, constraints=ball)
    assert solution.success and solution.value == pytest.approx(1.7, abs=1e-7)
