"""The paper's invariants, at every step of seeded runs on nonconvex functions."""

import collections
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsbundle as nsb
from nsbundle._solver.state import Phase

from ..helpers import slowly

N = 5
SOLVERS = {
    # Four planes for five variables, so that aggregation is at work all the time.
    "small bundle": nsb.ProximityControl(
        find_pieces=False, bundle_size=4, curvature=nsb.QuasiNewton(delay=40)
    ),
    "plain": nsb.ProximityControl(plain=True, curvature=nsb.QuasiNewton(delay=0)),
}


def rugged(x, hessians, slopes, offsets):
    """A maximum of indefinite quadratics, made coercive."""
    quadratics = jnp.einsum("kij,i,j->k", hessians, x, x) / 2 + slopes @ x + offsets
    return jnp.max(quadratics) + jnp.sum(x**4) / 4


def model_at(state, step):
    """φ(x + step) - f(x), written from (26.6) and the stored tangents."""
    bundle = state.memory.objective.bundle
    t = bundle.tangents
    squares = np.sum((t.anchors - state.centre.x) ** 2, axis=1) + t.variances
    squares[0] = 0
    planes = t.slopes @ step - np.maximum(t.errors, 0) - bundle.downshift * squares
    return np.where(t.used, planes, -np.inf)


LINEARISED = jax.jit(jax.value_and_grad(nsb.pin_kinks(rugged)))


# Under jit the variables are not padded.
begin = eqx.filter_jit(lambda solver, x0, args: solver.init(rugged, x0, args))
advance = eqx.filter_jit(lambda solver, state, args: solver.step(rugged, state, args))


@functools.cache
def run(name):
    """Pairs of successive states, outside the checks of a stop."""
    solver, pairs = SOLVERS[name], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        args = rng.normal(size=(7, N, N)), 2 * rng.normal(size=(7, N)), rng.normal(size=7)
        state = advance(solver, begin(solver, rng.normal(size=N), args), args)
        for _ in range(120):
            before = jax.device_get(state._flat)
            state = advance(solver, state, args)
            after = jax.device_get(state._flat)
            if after.phase != Phase.trial.value or not after.running:
                break
            pairs.append((before, after, args))
    serious = [b.stats.serious_steps > a.stats.serious_steps for a, b, _ in pairs]
    assert sum(serious) > 50 and len(serious) - sum(serious) > 50
    return [(*pair, kind) for pair, kind in zip(pairs, serious, strict=True)]


@pytest.fixture(scope="module", params=["small bundle", *slowly("plain")])
def steps(request):
    return SOLVERS[request.param], run(request.param)


def test_model_equals_f_at_the_centre(steps):
    for _, state, args, _ in steps[1][::5]:
        assert state.centre.value == pytest.approx(float(rugged(state.centre.x, *args)), abs=1e-12)
        heights = model_at(state, np.zeros(N))
        assert heights[0] == 0 and np.all(heights[1:] < 0)


def test_aggregate_satisfies_26_8_and_26_9(steps):
    for _, state, _, _ in steps[1]:
        step, aggregate, q = state.trial.full_step, state.trial.aggregate, state.curvature.matrix
        matrix = q.entries * q.on + state.proximity.tau * np.eye(N)
        scale = 1e-10 * np.abs(matrix).max() * np.abs(step).max() + 1e-12
        np.testing.assert_allclose(aggregate.slope, -matrix @ step, atol=scale)
        plane = aggregate.slope @ step - aggregate.error
        assert plane == pytest.approx(model_at(state, step).max(), rel=2e-6, abs=1e-14)


def test_next_model_is_above_the_aggregate(steps):
    rng, checked = np.random.default_rng(0), 0
    for before, after, _, serious in steps[1]:
        c = before.memory.objective.bundle.downshift
        if not serious and after.memory.objective.bundle.downshift == pytest.approx(c, rel=1e-9):
            aggregate, checked = before.trial.aggregate, checked + 1
            for step in (before.trial.full_step, rng.normal(size=N)):
                plane = aggregate.slope @ step - aggregate.error
                assert model_at(after, step).max() >= plane - 1e-9 * abs(plane) - 1e-14
    assert checked > 30


def test_serious_steps_descend_and_null_steps_stay(steps):
    solver, pairs = steps
    for before, after, _, serious in pairs:
        if serious:
            gain = before.centre.value - after.centre.value
            assert gain >= 0.999 * solver.accept_ratio * before.trial.predicted > 0
        else:
            np.testing.assert_array_equal(after.centre.x, before.centre.x)


def test_tau_never_falls_in_an_inner_loop(steps):
    solver, pairs = steps
    for before, after, _, serious in pairs:
        factor = after.proximity.tau / before.proximity.tau
        if not serious:
            assert factor in (1, 2)
            assert (
                after.memory.objective.bundle.downshift >= before.memory.objective.bundle.downshift
            )
        if solver.plain and not serious:
            np.testing.assert_array_equal(
                after.curvature.matrix.entries, before.curvature.matrix.entries
            )
            assert (
                after.memory.objective.bundle.downshift == before.memory.objective.bundle.downshift
            )


def test_plain_tau_obeys_26_11_and_26_12():
    """ρ and ρ̃ are computed here from the function itself, ρ̃ from the new cutting plane alone."""
    solver, seen = SOLVERS["plain"], collections.Counter()
    for before, after, args, serious in run("plain"):
        x, y, q = before.centre.x, before.point, before.curvature.matrix
        step, (value, slope) = y - x, jax.device_get(LINEARISED(y, *args))
        quadratic = step @ (q.entries * q.on) @ step / 2
        predicted = -model_at(before, step).max() - quadratic
        if predicted < 1e-9:  # The ratios are rounding errors.
            continue
        rho, factor = (
            (before.centre.value - value) / predicted,
            after.proximity.tau / before.proximity.tau,
        )
        assert serious == (rho >= solver.accept_ratio)
        if serious:
            assert factor == (0.5 if rho >= solver.good_ratio else 1)
        else:
            shift = max(value - slope @ step - before.centre.value, 0)
            shift += before.memory.objective.bundle.downshift * step @ step
            rho_tilde = (before.centre.value - (value - shift) - quadratic) / predicted
            assert factor == (2 if rho_tilde >= solver.cut_ratio else 1)
        seen[bool(serious), float(factor)] += 1
    assert len(seen) == 4 and min(seen.values()) >= 3


@pytest.mark.parametrize("find_pieces", [True, False])
@pytest.mark.slow
def test_first_tau_is_at_most_max_proximity(find_pieces):
    solver = nsb.ProximityControl(max_proximity=1e-3, find_pieces=find_pieces)
    assert solver.step(jnp.cosh, solver.init(jnp.cosh, 5.0))._flat.findings.tau == 1e-3
