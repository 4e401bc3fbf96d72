"""The solver as an optax transformation."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import nsbundle as nsb

from ..helpers import CB2_OPTIMUM, cb2, l1_fit

START = jnp.array([1.0, -0.1])


def stepper(optimiser, fn, with_value_fn=True):
    def step(params, state, *args):
        loss = lambda params: fn(params, *args)  # noqa: E731
        value, grad = jax.value_and_grad(nsb.pin_kinks(loss))(params)
        extra = {"value_fn": loss} if with_value_fn else {}
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, **extra)
        return optax.apply_updates(params, updates), state

    return step


def shifted(x, shift):
    return cb2(x - shift) + shift


@pytest.fixture(scope="module", params=[True, False], ids=["value_fn", "value and grad"])
def run(request):
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(stepper(nsb.as_optax(), shifted, request.param), n=1))

    def run(params=START, state=None, steps=80, shift=0.0, tamper=lambda old, new: new):
        state, path = nsb.as_optax().init(params) if state is None else state, []
        for _ in range(steps):
            new, state = step(params, state, shift)
            path.append(params := tamper(params, new))
        return np.array(path), state

    run.inner_loop = request.param
    return run


def test_converges_like_minimize_and_stays_put(run):
    path, state = run()
    solution = nsb.minimize(cb2, START, solver=nsb.ProximityControl(find_pieces=run.inner_loop))
    assert state.solver.success and state.solver.value == pytest.approx(CB2_OPTIMUM, abs=1e-7)
    np.testing.assert_array_equal(path[-20:], np.tile(path[-1], (20, 1)))
    if run.inner_loop:  # Each update evaluates its centre again, to build the model of the pieces.
        assert state.solver.stats.evaluations <= 2 * solution.stats.evaluations
    else:
        np.testing.assert_allclose(path[-1], solution.x, atol=1e-9)
        assert state.solver.stats.evaluations == solution.stats.evaluations


def test_every_update_descends_or_the_best_point_is_kept(run):
    path, state = run(steps=4 if run.inner_loop else 8)
    values = jax.vmap(cb2)(np.r_[[START], path])
    if run.inner_loop:
        assert np.all(np.diff(values) < 0) and state.value == pytest.approx(values[-1])
    else:
        assert np.any(np.diff(values) > 0)
        assert cb2(state.solver.x) == pytest.approx(values[:-1].min())


def test_notices_moved_parameters_and_a_changed_objective(run):
    path, state = run()
    assert cb2(run(jnp.asarray(path[-1] + 1), state)[0][-1]) == pytest.approx(CB2_OPTIMUM, abs=1e-7)
    moved = run(jnp.asarray(path[-1]), state, shift=2.0)[0][-1]
    assert cb2(moved - 2) == pytest.approx(CB2_OPTIMUM, abs=1e-7)
    _, state = run(steps=200, tamper=lambda old, new: (old + new) / 2)
    assert state.solver.value == pytest.approx(CB2_OPTIMUM, abs=1e-6)


def scan(step, params, state, length):
    return jax.lax.scan(lambda carry, _: (step(*carry), None), (params, state), length=length)[0]


@pytest.mark.slow
def test_partition_in_a_chain_in_float32():
    labels = {"x": "bundle", "frozen": "none"}
    parts = optax.partition({"bundle": nsb.as_optax(), "none": optax.set_to_zero()}, labels)
    optimiser = optax.chain(optax.zero_nans(), parts)
    params = {"x": START.astype(jnp.float32), "frozen": jnp.ones(2, jnp.float32)}
    step = stepper(optimiser, lambda p: cb2(p["x"] - p["frozen"]))
    params, _ = scan(step, params, optimiser.init(params), 100)
    np.testing.assert_array_equal(params["frozen"], 1)
    assert params["x"].dtype == jnp.float32 and cb2(params["x"] - 1) == pytest.approx(
        CB2_OPTIMUM, abs=1e-4
    )


@pytest.mark.slow
def test_polish_of_an_equinox_module_reaches_what_adam_does_not():
    rng = np.random.default_rng(0)
    inputs, targets = rng.normal(size=(60, 5)), rng.normal(size=60)
    model = eqx.nn.Sequential(
        [eqx.nn.Linear(5, 1, key=jax.random.key(0)), eqx.nn.Lambda(jnp.squeeze)]
    )
    params, static = eqx.partition(model, eqx.is_array)

    def loss(params, targets=targets):
        return jnp.sum(jnp.abs(jax.vmap(eqx.combine(params, static))(inputs) - targets))

    adam, polish = optax.adam(0.01), nsb.as_optax()
    with jax.numpy_dtype_promotion("standard"):  # Adam needs it.
        params, _ = scan(stepper(adam, loss, False), params, adam.init(params), 3000)
    optimum = l1_fit(np.c_[inputs, np.ones(60)], targets)[0]
    assert loss(params) > optimum + 1e-3

    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = polish.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, targets=targets, other=1
        )
        return eqx.apply_updates(params, updates), state

    assert loss(scan(step, params, polish.init(params), 100)[0]) == pytest.approx(optimum, abs=1e-7)


def test_missing_arguments_are_named():
    optimiser = nsb.as_optax()
    with pytest.raises(ValueError, match="params"):
        optimiser.update(START, optimiser.init(START), value=1.0)
    with pytest.raises(ValueError, match="value="):
        optimiser.update(START, optimiser.init(START), START)


def test_map_params_finds_the_gradient_alone():
    state = nsb.as_optax().init(START)
    mapped = optax.tree.map_params(nsb.as_optax(), lambda leaf: leaf + 1, state)
    np.testing.assert_array_equal(mapped.grad, 1)
    chex.assert_trees_all_equal(mapped.request, state.request)
