"""The standard problems, by planes alone and as they are read, from several starts."""

import collections

import jax
import numpy as np
import pytest

import nsbundle as nsb
from benchmarks.common import criticality, error

from ..helpers import AS_USUAL, Family

slow = pytest.mark.slow

HAARALA = {f"Haarala {name}": problem for name, problem in nsb.problems.haarala(50).items()}
PROBLEMS = nsb.problems.luksan_vlcek() | HAARALA
LOCAL_MINIMA = {"Haarala CrescentII", "ElAttar", "HS78", "Colville1"}


def rotated_family(members):
    family = Family(**members)
    return family, lambda x, index, rotation: family(rotation @ x, index)


_BY_SIZE = collections.defaultdict(dict)
for _name, _problem in PROBLEMS.items():
    _BY_SIZE[len(_problem.x0)][_name] = _problem.fn
FAMILIES = {n: rotated_family(members) for n, members in _BY_SIZE.items()}


def solve(name, start, rotation):
    family, fn = FAMILIES[len(start)]
    return nsb.minimize(fn, rotation.T @ start, (family.index(name), rotation))


@pytest.mark.parametrize("name", PROBLEMS)
def test_solved_as_read(name):
    problem = PROBLEMS[name]
    solution = nsb.minimize(problem.fn, problem.x0)
    assert solution.success and solution.stats.evaluations < 100
    # From its standard start, Crescent II descends to its other local minimum.
    optima = [problem.optimum, 2] if name == "Haarala CrescentII" else [problem.optimum]
    assert min(abs(error(solution.value, optimum)) for optimum in optima) < 1e-6


@slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_solved_by_planes(name):
    problem = PROBLEMS[name]
    solution = solve(name, problem.x0, np.eye(len(problem.x0)))
    assert solution.success and abs(error(solution.value, problem.optimum)) < 1e-6


@slow
def test_median_evaluations_on_haarala():
    counts = [solve(name, p.x0, np.eye(50)).stats.evaluations for name, p in HAARALA.items()]
    assert np.median(counts) <= 180


@slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_success_only_at_critical_points(name):
    problem, rng = PROBLEMS[name], np.random.default_rng(1)
    n = len(problem.x0)
    for rotation in (np.eye(n), np.linalg.qr(rng.normal(size=(n, n)))[0]):
        start = problem.x0 + 0.2 * (1 + np.abs(problem.x0)) * rng.normal(size=n)
        solution = solve(name, start, rotation)
        stalled = solution.status == nsb.Status.stalled
        if name == "Haarala CrescentII" and stalled and abs(solution.value) < 1e-12:
            pytest.xfail("With some rounding, planes reach this minimum but cannot certify it.")
        assert solution.success
        if error(solution.value, problem.optimum) > 1e-6:
            assert name in LOCAL_MINIMA
            assert criticality(problem, rotation @ np.asarray(solution.x)) < 1e-3


@slow
def test_the_check_of_criticality_can_fail():
    problem = PROBLEMS["Haarala CrescentII"]
    local_minimum = np.r_[np.zeros(49), 2]
    assert (
        criticality(problem, local_minimum)
        < 1e-9
        < 0.1
        < criticality(problem, local_minimum + 0.01)
    )


@slow
@pytest.mark.parametrize("name", ["ElAttar", "Mifflin2"])
def test_compiled_subgradients_are_those_of_the_active_pieces(name):
    """Plain `jit(grad(fn))` gets these wrong with JAX 0.10 on a CPU."""
    problem = PROBLEMS[name]
    compiled = jax.jit(jax.value_and_grad(nsb.pin_kinks(problem.fn)), compiler_options=AS_USUAL)
    for x in problem.x0 + np.random.default_rng(0).normal(size=(40, len(problem.x0))) / 2:
        np.testing.assert_allclose(compiled(x)[1], jax.grad(problem.fn)(x), rtol=1e-9, atol=1e-11)


@slow
@pytest.mark.parametrize("name", ["Mifflin1", "Haarala Brown2"])
def test_a_curved_kink_and_exponential_walls_take_tens_of_evaluations(name):
    """Without a second-order correction, or if Q learns from wild trials, they take hundreds."""
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    for noise in rng.normal(size=(8, len(problem.x0))):
        solution = nsb.minimize(problem.fn, problem.x0 + 0.3 * (1 + np.abs(problem.x0)) * noise)
        assert solution.success and abs(error(solution.value, problem.optimum)) < 1e-6
        assert solution.stats.evaluations < 100
