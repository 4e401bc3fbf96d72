"""Awkward objectives, starts and scales. All are in four variables, and share two compilations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu

import nsbundle as nsb
from benchmarks.common import error
from nsbundle import Status

from ..helpers import Family, status

TARGET = np.array([1, -2, 0.5, 3], np.float32)
STIFFNESS = np.array([1, 10, 100, 1000], np.float32)


def off(x):
    return x - TARGET.astype(x.dtype)


SOLVED = {  # function, start, optimum
    "l1": (lambda x: jnp.sum(jnp.abs(off(x))), 0, 0),
    "quadratic": (lambda x: jnp.sum(STIFFNESS.astype(x.dtype) * off(x) ** 2), 0, 0),
    "curved kink": (lambda x: 3 * abs(x[1] - x[0] ** 2) + abs(x[0] - 1) + x[2:] @ x[2:], -1, 0),
    "rosenbrock": (lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), 0, 0),
    "nan gradient": (lambda x: jnp.linalg.norm(x) + off(x) @ off(x), 0, 14.25**0.5 - 0.25),
    "nan gradient at optimum": (jnp.linalg.norm, 0, 0),
    "false zero": (lambda x: jnp.sum(relu(x) - relu(-x) + x**2), 0, -1),
    "one false zero": (
        lambda x: relu(x[0]) - relu(-x[0]) + x[0] ** 2 + jnp.sum(abs(x[1:] - 1)),
        0,
        -0.25,
    ),
    "relu at zeros": (lambda x: jnp.sum(relu(x) ** 2 - 2 * relu(x) + relu(-x)), 0, -4),
    "nan outside": (lambda x: jnp.sum(x - jnp.log(x)) + abs(x[0] - x[1]), 20, 4),
    "inf outside": (lambda x: jnp.where(jnp.all(x > 0.9), jnp.sum(abs(x - 1)), jnp.inf), 30, 0),
    "start at kink": (lambda x: jnp.sum(abs(x - 1)), 1, 0),
    "start at smooth optimum": (lambda x: x @ x, 0, 0),
    "constant": (lambda x: 0 * x[0] + 1, 1, 1),
    "plateau": (lambda x: jnp.sum(relu(1 - x)), -1, 0),
    "steep start": (lambda x: jnp.sum(jnp.exp(x) - x), 30, 4),
    "wild first trial": (
        lambda x: jnp.exp(200 * x[0]) - 400 * x[0] + x[1:] @ x[1:],
        0,
        2 - np.log(4),
    ),
    "exponential walls": (lambda x: jnp.sum(jnp.exp(100 * x) - 100 * x), -3, 4),
    "flat on one side": (lambda x: abs(jnp.sum(relu(-x)) - 1), 0, 0),
    "tiny start": (lambda x: jnp.sum(abs(off(x))), 1e-12, 0),
    "mixed units": (lambda x: jnp.sum(abs(x * jnp.array([1e5, 1, 1e-5, 1], x.dtype) - 1)), 0, 0),
    "far start": (lambda x: jnp.sum(abs(off(x))), 1e4, 0),
}
FAILED = {  # from a start at ones
    "falls along a kink": (lambda x: abs(x[0]) - x[1], Status.unbounded),
    "concave": (lambda x: -x @ x, Status.unbounded),
    "falls slowly": (lambda x: -jnp.log(x[0]), Status.unbounded),
    "minus infinity": (lambda x: jnp.where(x[0] > 0, x[0], -jnp.inf), Status.unbounded),
    "pole": (lambda x: jnp.log(abs(x[0] - 0.123) + 1e-300), Status.stalled),
    "edge": (lambda x: jnp.where(x[0] > 0, x[0] + abs(x[1]), jnp.nan), Status.domain_edge),
    "jump": (lambda x: jnp.where(x[0] > 0, x[0], 2 + x[0] / 1000), Status.stalled),
    "high jump": (
        lambda x: jnp.where(x[0] > 0, x[0], 50 + x[0] / 1000) + jnp.sum(abs(x[1:])),
        Status.stalled,
    ),
    "wrong gradient": (lambda x: 2 * jax.lax.stop_gradient(x @ x) - x @ x, Status.stalled),
    "nan start": (lambda x: jnp.sqrt(-x[0]), Status.nonfinite_start),
    "nan gradients": (
        lambda x: jnp.where(x[0] > -9, x[0] ** 2, jnp.sqrt(-9 - x[0])),
        Status.nonfinite_subgradient,
    ),
}
FAMILY = Family(**{name: case[0] for name, case in (SOLVED | FAILED).items()})


def transformed(x, index, scale, shift, unit):
    return scale * FAMILY(x / unit, index) + shift


def solve(name, start, scale=1, shift=0, unit=1, dtype=np.float64, **options):
    args = (FAMILY.index(name), dtype(scale), dtype(shift), dtype(unit))
    return nsb.minimize(transformed, np.full(4, start * unit, dtype), args, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVED)
def test_solved_at_every_scale(name):
    fn, start, optimum = SOLVED[name]
    for scale, shift, unit in [(1, 0, 1), (1e9, 0, 1), (1e-9, 0, 1), (1, 1e5, 1), (1, 0, 1e-6)]:
        solution = solve(name, start, scale, shift, unit)
        assert status(solution) == Status.converged, (scale, shift, unit)
        assert error(fn(solution.x / unit), optimum) < 1e-6, (scale, shift, unit)


@pytest.mark.parametrize("name", SOLVED)
@pytest.mark.slow
def test_solved_in_float32(name):
    fn, start, optimum = SOLVED[name]
    solution = solve(name, start, dtype=np.float32)
    assert solution.success and solution.x.dtype == solution.value.dtype == np.float32
    assert error(fn(solution.x), optimum) < 1e-4


@pytest.mark.slow
def test_a_weak_slope_along_no_axis_is_followed():
    rng = np.random.default_rng(1)
    rotation = np.linalg.qr(rng.normal(size=(4, 4)))[0]

    def fn(x):
        return np.array([1, 1, 1, 3e-7]) @ abs(rotation @ x - np.array([1, 1, 1, 1e3]))

    solutions = [nsb.minimize(fn, start) for start in rng.normal(size=(6, 4))]
    values = [solution.value for solution in solutions if solution.success]
    assert len(values) > 3 and max(values) < 1e-6  # Neglecting the slope leaves 3e-4.


def singular(x, centre, is_pole, weight):
    distance = abs(x[0] - centre)
    return jnp.where(is_pole, jnp.log(distance), jnp.sqrt(distance)) + weight * abs(x[1])


@pytest.mark.parametrize("weight", np.array([1, 1e5]))
@pytest.mark.slow
def test_a_pole_is_no_success_from_any_start_but_a_cusp_is(weight):
    for *start, centre in np.random.default_rng(0).uniform(0.1, 2, (30, 3)):
        first = nsb.minimize(singular, start, (centre, np.True_, weight))
        again = nsb.minimize(singular, np.asarray(first.x), (centre, np.True_, weight))
        assert not first.success and not again.success
        assert nsb.minimize(singular, start, (centre, np.False_, weight)).success


@pytest.mark.parametrize("name", FAILED)
def test_failure_names_its_cause_and_keeps_the_best_point(name):
    fn, expected = FAILED[name]
    solution = solve(name, 1)
    assert not solution.success and status(solution) == expected
    assert solution.message.startswith(expected.message)
    assert np.all(np.isfinite(solution.x))
    if expected != Status.nonfinite_start:
        assert solution.value == pytest.approx(float(fn(solution.x))) and solution.value <= fn(
            np.ones(4)
        )


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_start_that_is_not_finite(bad):
    solution = solve("constant", bad)
    assert status(solution) == Status.nonfinite_start and solution.stats.evaluations == 1


@pytest.mark.parametrize("limit", [0, 1, 7])
def test_step_limit(limit):
    solution = solve("rosenbrock", 0, max_steps=limit)
    assert not solution.success and status(solution) == Status.max_steps
    assert solution.stats.evaluations == limit + 1 and "max_steps" in solution.message
    assert (
        solution.value == pytest.approx(SOLVED["rosenbrock"][0](solution.x)) and solution.value <= 3
    )


def test_start_at_the_optimum_is_returned():
    np.testing.assert_array_equal(solve("start at kink", 1).x, 1)


def test_certificate_bounds_the_gap_of_a_convex_function():
    for limit in (3, 6, 9, 100):
        solution = solve("l1", 0, max_steps=limit)
        shown, distance = solution.certificate, np.linalg.norm(off(solution.x))
        bound = shown.linearisation_error + shown.subgradient_norm * (distance + shown.radius)
        assert solution.value <= bound + 1e-14
    assert (
        shown.subgradient_norm < 1e-6 and shown.radius < 1e-3 and shown.linearisation_error < 1e-7
    )
