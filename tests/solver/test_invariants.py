"""The paper's invariants, at every step of seeded runs on nonconvex functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsbundle as nsb

N = 5
SOLVERS = {
    # Four planes for five variables, so that aggregation is at work all the time.
    "small bundle": nsb.ProximityControl(bundle_size=4, curvature=nsb.QuasiNewton(delay=40)),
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


@pytest.fixture(scope="module", params=SOLVERS)
def steps(request):
    """Pairs of successive states, outside the checks of a stop."""
    solver, pairs = SOLVERS[request.param], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        args = rng.normal(size=(7, N, N)), 2 * rng.normal(size=(7, N)), rng.normal(size=7)
        state = solver.step(rugged, solver.init(rugged, rng.normal(size=N), args), args)
        for _ in range(120):
            before = jax.device_get(state._flat)
            state = solver.step(rugged, state, args)
            after = jax.device_get(state._flat)
            if after.check.active or not after.running:
                break
            pairs.append((before, after, args))
    serious = [b.stats.serious_steps > a.stats.serious_steps for a, b, _ in pairs]
    assert sum(serious) > 50 and len(serious) - sum(serious) > 50
    return solver, [(*pair, kind) for pair, kind in zip(pairs, serious, strict=True)]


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
        if solver.plain and serious:
            assert factor in (0.5, 1)
        elif solver.plain:
            np.testing.assert_array_equal(
                after.curvature.matrix.entries, before.curvature.matrix.entries
            )
            assert (
                after.memory.objective.bundle.downshift == before.memory.objective.bundle.downshift
            )
