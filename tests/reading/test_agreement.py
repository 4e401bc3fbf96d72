"""A model that disagrees with its function never grants a success."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsbundle as nsb
from nsbundle._reading import reader

from ..helpers import hidden_abs

WRONG = {
    "value": lambda arguments, x: tuple(g + 0.5 for g in arguments(x)),
    "slope": lambda arguments, x: tuple(2 * jax.lax.stop_gradient(g) - g for g in arguments(x)),
}


@pytest.fixture(params=WRONG)
def target(request, monkeypatch):
    """Makes the reader wrong, and gives a minimiser that no other test has had read."""
    assembled, wrong = reader.assembled, WRONG[request.param]

    def misread(*args, **facts):
        pieces = assembled(*args, **facts)
        return dataclasses.replace(pieces, arguments=lambda x: wrong(pieces.arguments, x))

    monkeypatch.setattr(reader, "assembled", misread)
    return 1.2345 + len(request.node.name) + list(WRONG).index(request.param) / 7


def test_the_run_goes_on_with_planes_and_says_so(target):
    sol = nsb.minimize(lambda x: abs(x - target).sum(), np.ones(2))
    assert sol.success and "disagreed" in str(sol) and "cutting planes" in str(sol)
    np.testing.assert_allclose(sol.x, target, atol=1e-6)


@pytest.mark.slow
def test_atoms_beside_planes_are_let_go_of_under_jit(target):
    def fn(x):
        return abs(x[0] - target) + hidden_abs(abs(x[1]) - 2 * abs(abs(x[1]) - 1) + 9) * (
            x[1] ** 2 + 1
        )

    solve = jax.jit(lambda x, solver: nsb.minimize(fn, x, solver=solver))
    sol, planes = solve(jnp.ones(2), None), solve(jnp.ones(2), nsb.ProximityControl(plain=True))
    assert sol.success and "disagreed" in str(sol)
    assert sol.x[0] == pytest.approx(target, abs=1e-5)
    assert sol.value == pytest.approx(float(planes.value), rel=1e-6)


@pytest.mark.slow
def test_a_compiled_run_without_planes_fails_and_names_the_cause(target):
    sol = jax.jit(lambda x: nsb.minimize(lambda x: abs(x - target).sum(), x))(jnp.ones(2))
    assert not sol.success and "find_pieces=False" in sol.message
