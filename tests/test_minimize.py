"""Forms of input and output, options, transformations, and resuming."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsbundle as nsb
from benchmarks.common import error
from nsbundle import Status

from .helpers import CB2_OPTIMUM, cb2, status

START = np.array([1.0, -0.1])


def distance(x, target):
    return jnp.sum(jnp.abs(x - target))


def test_scalar_start_typed_as_an_integer():
    solution = nsb.minimize(distance, 0, 2.5)
    assert solution.x.shape == () and solution.x == pytest.approx(2.5)


class Layer(eqx.Module):
    weight: jax.Array
    order: jax.Array
    activation: object
    rate: float


def test_pytree_with_a_module_aux_and_history():
    def fn(x):
        layer = x["layer"]
        output = layer.activation(layer.weight[layer.order]) * layer.rate
        value = (
            distance(output, np.array([1.0, 2.0])) + distance(x["rest"], 3) + (x["one"] - 1) ** 2
        )
        return value, {"output": output, "label": "text"}

    x0 = {
        "layer": Layer(jnp.zeros(2), jnp.array([1, 0]), jax.nn.relu, 0.5),
        "rest": [0, 0],
        "one": 0,
    }
    solution = nsb.minimize(fn, x0, has_aux=True, history=True)
    layer, history = solution.x["layer"], solution.history
    assert solution.success and layer.activation is jax.nn.relu and layer.rate == 0.5
    np.testing.assert_allclose(layer.weight, [4, 2], atol=1e-6)
    np.testing.assert_allclose(solution.x["rest"], 3, atol=1e-6)
    np.testing.assert_array_equal(solution.aux["output"], fn(solution.x)[1]["output"])
    assert solution.aux["label"] == "text"

    stats = solution.stats
    assert len(history.value) == history.length == stats.evaluations
    others = stats.evaluations - stats.serious_steps - stats.null_steps  # The start, and probes.
    assert stats.serious_steps + 1 <= int(history.serious.sum()) <= stats.serious_steps + others
    assert np.all(np.diff(history.value) <= 0) and history.value[-1] == solution.value
    np.testing.assert_array_equal(
        history.value[history.serious], history.trial_value[history.serious]
    )
    assert history.x["rest"].shape == (stats.evaluations, 2)


def test_printing_and_progress(capfd):
    solution = nsb.minimize(cb2, START, progress=True)
    jax.effects_barrier()
    assert f"{solution.stats.evaluations} evaluations" in capfd.readouterr().err
    text = str(solution)
    assert "True (converged)" in text and "1.952224" in text and len(text.splitlines()) < 10


def test_jit_and_vmap_with_one_bad_member():
    starts = np.array([START, [np.nan, 0], [3, 2]])
    solutions = jax.jit(jax.vmap(lambda x0: nsb.minimize(cb2, x0)))(starts)
    np.testing.assert_array_equal(solutions.success, [True, False, True])
    np.testing.assert_allclose(solutions.value[::2], CB2_OPTIMUM, atol=1e-7)
    assert solutions.message[1] == Status.nonfinite_start.message
    assert "2 converged, 1 nonfinite_start" in repr(solutions)


def tilted(x, tilt):
    return cb2(x) + tilt * (x[0] - 1)


@pytest.mark.slow
@pytest.mark.parametrize("find_pieces, steps", [(True, 2), (False, 9)])
def test_resuming_goes_on_where_it_stopped(find_pieces, steps):
    solver = nsb.ProximityControl(find_pieces=find_pieces)
    solve = functools.partial(nsb.minimize, tilted, args=(np.array(0.0),), solver=solver)
    whole, part = solve(START), solve(START, max_steps=steps)
    rest = solve(part.x, state=part.state)
    assert status(part) == Status.max_steps and rest.success
    np.testing.assert_allclose(rest.x, whole.x, atol=1e-9)
    assert rest.stats.serious_steps == whole.stats.serious_steps
    assert rest.stats.evaluations == whole.stats.evaluations + 1


@pytest.mark.parametrize("max_steps", [0, 20, None])
def test_resuming_with_another_objective_does_not_trust_old_planes(max_steps):
    old = nsb.minimize(tilted, START, (np.array(0.0),), max_steps=max_steps)
    new = nsb.minimize(tilted, old.x, (np.array(1.0),), state=old.state)
    expected = nsb.minimize(tilted, START, (np.array(1.0),))
    assert new.success and new.value == pytest.approx(float(expected.value), abs=1e-8)
    with pytest.raises(ValueError, match="state belongs to another problem"):
        nsb.minimize(tilted, np.ones(3), (np.array(0.0),), state=old.state)


def test_max_steps_may_be_an_array_or_traced_beyond_int32():
    assert nsb.minimize(cb2, START, max_steps=np.array(3)).stats.evaluations == 4
    assert jax.jit(lambda steps: nsb.minimize(cb2, START, max_steps=steps).success)(2**40)


@pytest.mark.slow
def test_own_loop():
    solver = nsb.ProximityControl(curvature=nsb.NoCurvature())
    state = solver.init(cb2, START)
    for _ in range(100):
        state = solver.step(cb2, state)
    assert state.done and state.success and state.stats.evaluations < 60
    assert error(state.value, CB2_OPTIMUM) < 1e-7


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def scaled_hessian(x, factor):
    return factor * jax.hessian(valley)(x)


def valley_of(x, _):
    return valley(x)


@pytest.mark.slow
@pytest.mark.parametrize("find_pieces", [True, False])
def test_own_curvature_may_be_indefinite_and_is_bounded(find_pieces):
    def solve(factor, bound=1e9):
        solver = nsb.ProximityControl(
            curvature=nsb.Curvature(scaled_hessian), max_curvature=bound, find_pieces=find_pieces
        )
        return nsb.minimize(valley_of, [0.0, 1.0], (np.array(factor),), solver=solver)

    assert np.linalg.eigvalsh(scaled_hessian(np.array([0.0, 1.0]), 1))[0] < 0
    newton, without = solve(1.0), solve(0.0)
    assert newton.success and newton.value < 1e-10
    assert 2 * newton.stats.evaluations < without.stats.evaluations
    clipped = solve(-1e30, bound=1.0)
    assert clipped.value < 1e-2
    if not find_pieces:
        assert np.abs(clipped.state._flat.curvature.matrix.entries).max() <= 1 + 1e-9
    assert status(solve(np.nan)) == Status.invalid_curvature


def test_plain_variant_solves():
    solution = nsb.minimize(cb2, START, solver=nsb.ProximityControl(plain=True))
    assert solution.success and error(solution.value, CB2_OPTIMUM) < 1e-7


@pytest.mark.parametrize(
    "curvature", [nsb.QuasiNewton(), nsb.Curvature(lambda x, _: jnp.ones_like(x))]
)
def test_nothing_square_is_formed_for_many_variables(curvature):
    solver = nsb.ProximityControl(curvature=curvature)
    jaxpr = jax.make_jaxpr(lambda x: nsb.minimize(distance, x, 1.0, solver=solver).x)(np.ones(4321))
    assert "4321]" in str(jaxpr) and "4321,4321" not in str(jaxpr)


@pytest.mark.slow
def test_limited_memory_curvature_pays_on_an_ill_conditioned_function():
    stiffness = np.logspace(0, 4, 300)
    solver = nsb.ProximityControl(bundle_size=5, curvature=nsb.QuasiNewton(delay=0))
    solution = nsb.minimize(lambda x: stiffness @ x**2, np.ones(300), solver=solver, max_steps=2500)
    assert solution.value < 1e-6  # Gradient steps would need about 50,000.


def test_bundle_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match="memory.*bundle_size"):
        solver = nsb.ProximityControl(bundle_size=10**6, find_pieces=False)
        nsb.minimize(distance, np.ones(10**6), 1.0, solver=solver)


@pytest.mark.parametrize(
    "fn, x0, options, kind, match",
    [
        (lambda x: x, START, {}, ValueError, "fn must return a scalar"),
        (lambda x: x[0].astype(complex), START, {}, TypeError, "fn must return real"),
        (lambda x: (x[0], 1), START, {}, TypeError, "has_aux=True"),
        (lambda x: None, START, {}, TypeError, "fn must return real"),
        (lambda x: jnp.argmax(x), START, {}, TypeError, "fn must return floats"),
        (cb2, START, {"has_aux": True}, TypeError, "has_aux=True"),
        (3, START, {}, TypeError, "fn must be a function"),
        (cb2, np.ones(2, np.float16), {}, TypeError, "x0 must be in float32 or float64"),
        (cb2, np.ones(0), {}, ValueError, "x0 has no"),
        (cb2, "text", {}, ValueError, "x0 has no"),
        (cb2, START, {"max_steps": -1}, ValueError, "max_steps"),
        (cb2, START, {"max_steps": 1.5}, TypeError, "max_steps"),
        (cb2, START, {"max_steps": jnp.array([1, 2])}, TypeError, "max_steps"),
        (cb2, START, {"solver": "bundle"}, TypeError, "solver"),
        (cb2, START, {"state": 3}, TypeError, "state"),
        (cb2, START, {"bounds": (1, 0)}, ValueError, "bounds: lower must not be above"),
        (cb2, START, {"bounds": (np.nan, 0)}, ValueError, "bounds"),
        (cb2, START, {"bounds": (np.zeros(3), 1)}, ValueError, "bounds: lower"),
        (lambda x: np.abs(x).sum(), START, {}, TypeError, "Use jax.numpy"),
        (distance, START, {"args": 1, "constraints": lambda x: x}, TypeError, "all of args"),
        (cb2, START, {"bounds": (0, 1, 2)}, ValueError, "bounds must be a pair"),
        (cb2, START, {"constraints": 0.0}, TypeError, "constraints"),
        (cb2, START, {"constraints": lambda x: x > 0}, TypeError, "constraints must return floats"),
        (cb2, START, {"equalities": lambda x: None}, TypeError, "equalities"),
        (nsb.SumOfMax(lambda x: x), START, {}, ValueError, r"\[terms, pieces\]"),
    ],
)
def test_mistakes_in_structure_name_the_argument(fn, x0, options, kind, match):
    with pytest.raises(kind, match=match):
        nsb.minimize(fn, x0, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": -1},
        {"accept_ratio": 0.9},
        {"cut_ratio": 1},
        {"good_ratio": None},
        {"subgradient_error": None},
        {"value_error": np.nan},
        {"bundle_size": 2},
        {"curvature": "bfgs"},
        {"downshift": "large"},
        {"max_curvature": 2, "max_proximity": 1},
        {"tolerence": 1e-3},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        nsb.ProximityControl(**options)


def test_a_state_with_other_atoms_begins_afresh():
    old = nsb.minimize(cb2, START)
    new = nsb.minimize(distance, old.x, 1.0, state=old.state)
    assert new.success and new.value < 1e-9


@pytest.mark.slow
def test_bounds_that_look_like_scipys_warn_and_the_advice_works():
    pairs, target = [(0, 5), (0, None)], np.array([3.0, -2.0])
    with pytest.warns(UserWarning, match=r"read as \(lower, upper\)"):
        nsb.minimize(distance, START, target, bounds=pairs)
    solution = nsb.minimize(distance, START, target, bounds=tuple(zip(*pairs, strict=True)))
    np.testing.assert_allclose(solution.x, [3, 0], atol=1e-9)
    assert "bounds=[" in repr(solution.multipliers)
