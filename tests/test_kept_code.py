"""What is kept between calls holds no data that inner calls close over, and knows their rules."""

import contextlib
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nsbundle as nsb
from nsbundle._objectives import staging
from nsbundle._objectives.lifting import lifted
from nsbundle._objectives.tracing import Traced, trace

from .helpers import compiling

pytestmark = pytest.mark.slow

NEWER = ("jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3")


@pytest.fixture(params=["present", "newer"])
def implementation(request):
    """JAX's present implementation of rules and checkpoints, and the one that is to follow."""
    flags = NEWER if request.param == "newer" else ()
    if not all(flag in jax.config.values for flag in flags):
        pytest.skip("this JAX has only one implementation")
    with contextlib.ExitStack() as stack:
        for flag in flags:
            stack.callback(jax.config.update, flag, jax.config.values[flag])
            jax.config.update(flag, True)
        yield request.param


# Each of these makes x ↦ x - v, with v out of sight.
def jitted(v):
    return jax.jit(lambda x: x - v)


def with_jvp(v):
    fn = jax.custom_jvp(lambda x: x - v)
    fn.defjvp(lambda x, dx: (fn(*x), dx[0] * (v / jnp.asarray(v))))
    return fn


def with_vjp(v):
    fn = jax.custom_vjp(lambda x: x - v)
    fn.defvjp(lambda x: (x - v, None), lambda _, c: (c * (v / jnp.asarray(v)),))
    return fn


def in_loop(v):
    inner = jitted(v)
    return lambda x: lax.scan(lambda y, _: (inner(y), None), x, length=1)[0]


def in_batch_of_loops(v):
    inner = jitted(v)

    def times(count):
        step = lambda c: (c[0] + 1, inner(c[1]))  # noqa: E731
        return lax.while_loop(lambda c: c[0] < count, step, (0, jnp.zeros(len(v))))[1]

    return lambda x: x + jnp.diff(jax.vmap(times)(jnp.array([2, 3])), axis=0)[0]


def in_linear_solve(v):
    def fn(x):
        scale, unscale = jax.jit(lambda y: y * v), jax.jit(lambda y: y / v)
        return lax.custom_linear_solve(scale, scale(x - v), lambda _, b: unscale(b), symmetric=True)

    return fn


def in_root(v):
    inner = jitted(v)
    return lambda x: lax.custom_root(lambda y: y - inner(x), x, lambda *_: inner(x), lambda _, b: b)


HIDING = {
    "jit": jitted,
    "jit in jit": lambda v: jax.jit(lambda x: jitted(v)(x)),
    "jit of JAX's function": lambda v: jax.jit(jax.tree_util.Partial(jnp.subtract, v)),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "checkpoint": lambda v: jax.checkpoint(jitted(v)),
    "scan": in_loop,
    "while": in_batch_of_loops,
    "cond": lambda v: lambda x: lax.cond(x[0] < 1e9, jitted(v), jnp.sin, x),
    "custom_linear_solve": in_linear_solve,
    "custom_root": in_root,
}


def misfit(residual):
    return lambda x: jnp.sum(residual(x) ** 2)


def kept_arrays(shape):
    numbers = [item for staged in staging._STAGED.values.values() for item in staged.numbers]
    return [item for item in numbers if np.shape(item) == shape]


@pytest.mark.parametrize("hide", HIDING.values(), ids=HIDING)
def test_inner_arrays_are_neither_stale_nor_kept(hide, implementation):
    data = np.arange(1.0, 14)
    nsb.minimize(misfit(hide(data)), np.zeros(13))
    data *= -3
    with compiling():
        for v in (np.arange(1.0, 14), data):
            solution = nsb.minimize(misfit(hide(v)), np.zeros(13))
            np.testing.assert_allclose(np.asarray(solution.x), v, atol=1e-4)
    assert not kept_arrays((13,))
    if implementation == "newer" and hide is HIDING["checkpoint"]:
        return  # There JAX itself holds on to whatever it has differentiated.
    reference = weakref.ref(data)
    del data, v
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize(
    "hide",
    [
        lambda v: lambda x: lax.platform_dependent(x, cpu=jitted(v), default=jitted(v)),
        lambda v: jax.jit(functools.wraps(jnp.subtract)(lambda x: x - v)),
    ],
    ids=["platform_dependent", "named as JAX's"],
)
def test_lifted_code_shares_no_memory_with_arrays_that_it_keeps(hide, shape):
    function = lifted(trace(hide(data := np.full(shape, 2.0)), jnp.zeros(2)))
    function = Traced(function.code, list(map(np.array, function.constants)))
    data += 5
    np.testing.assert_array_equal(function(jnp.zeros(2)), [-2, -2])


@pytest.mark.slow
@pytest.mark.parametrize("hide", [with_jvp, with_vjp])
def test_rules_that_are_kept_for_derivatives_hold_no_data(hide, implementation):
    def slope(v):
        """(x - v)² + t x² is least at v / (1 + t), whose slope at t = 1 is -v / 4."""
        fn = misfit(hide(v))
        solve = lambda t: nsb.minimize(lambda x: fn(x) + t * x @ x, np.zeros(3)).x  # noqa: E731
        return np.asarray(jax.grad(lambda t: solve(t)[2])(1.0))

    assert slope(data := np.array([1.0, 2, 3])) == pytest.approx(-3 / 4, rel=1e-4)
    data *= 2
    with compiling():
        assert slope(np.array([1.0, 2, 3])) == pytest.approx(-3 / 4, rel=1e-4)
        assert slope(data) == pytest.approx(-6 / 4, rel=1e-4)
    reference = weakref.ref(data)
    del data
    gc.collect()
    assert reference() is None


def by_gradient(slope):
    return jax.custom_gradient(lambda x: (jnp.sin(x), lambda c: slope * c))


def of_jax_function(slope):
    fn = jax.custom_jvp(jax.nn.relu)
    fn.defjvps(lambda dx, *_: slope * dx)
    return fn


def of_root(slope):
    return lambda x: lax.custom_root(lambda y: y - x, x, lambda _, y: y, lambda _, b: slope * b)


def of_second_order(slope):
    fn = jax.custom_jvp(lambda x: x**2)
    fn.defjvps(lambda dx, _, x: dx * of_jax_function(slope)(x))
    return fn


def of_one_operand(slope):
    def rule(primals, tangents):
        if not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
            raise TypeError("It has no derivative in y.")
        return primals[0], slope * tangents[0]

    (fn := jax.custom_jvp(lambda x, y: x)).defjvp(rule, symbolic_zeros=True)
    return lambda x: fn(x, 1.0)


def in_checkpoint(slope):
    policy = jax.checkpoint_policies.save_only_these_names("a")
    return jax.checkpoint(of_jax_function(slope), policy=policy)


def of_checkpoint(slope):
    return jax.checkpoint(lambda x: slope * jax.nn.relu(x))


@pytest.mark.parametrize(
    "make",
    [
        by_gradient,
        of_jax_function,
        of_root,
        of_second_order,
        of_one_operand,
        in_checkpoint,
        of_checkpoint,
    ],
)
def test_code_is_equal_just_if_its_rules_are(make, implementation):
    first, again, other = (trace(make(slope), jnp.ones(())).code for slope in (2.0, 2.0, 3.0))
    assert first == again and first != other


def test_a_corrected_rule_of_a_jax_function_is_used():
    def fn(slope):
        square = jax.custom_jvp(jnp.square)
        square.defjvps(lambda dx, _, x: slope * x * dx)
        return lambda x: square(x - 4)

    assert nsb.minimize(fn(0.0), 0.0).x == 0
    assert nsb.minimize(fn(2.0), 0.0).x == pytest.approx(4)


@pytest.mark.slow
@pytest.mark.parametrize("forward", [True, False])
def test_the_derivative_of_a_solution_follows_rules_to_second_order(forward, implementation):
    def blind(x):
        return jnp.exp(lax.stop_gradient(x))

    (exp := jax.custom_jvp(blind)).defjvp(lambda x, dx: (jnp.exp(*x), jnp.exp(*x) * dx[0]))
    (backward := jax.custom_vjp(blind)).defvjp(lambda x: (exp(x), exp(x)), lambda y, c: (y * c,))

    def logarithm(t):
        return nsb.minimize(lambda x: (exp if forward else backward)(x) - t * x, 0.0).x

    assert jax.grad(logarithm)(2.0) == pytest.approx(1 / 2, rel=1e-4)
