"""Every call sees the data as they are, compiles only for new code, and keeps nothing of them."""

import _thread
import dataclasses
import gc
import signal
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsbundle as nsb
from nsbundle._runtime import compile as programs
from nsbundle._runtime.interrupts import uninterrupted

from .helpers import cb2, compiling, status

OLD, NEW = np.array([1.0, 2, 9]), np.array([10.0, 20, 90])


def median(y):
    return lambda x: jnp.abs(x - y).sum()


@dataclasses.dataclass
class Holder:
    y: object

    def loss(self, x):
        return jnp.abs(x - self.y).sum()


def test_data_are_read_afresh_wherever_they_are():
    holder, table, array = Holder(None), {}, np.zeros(3)
    calls = [
        (holder.loss, ()),
        (lambda x, holder: holder.loss(x), (holder,)),
        (lambda x: median(table["y"])(x), ()),
        (lambda x, table: median(table["y"])(x), (table,)),
        (median(array), ()),
        (lambda x: jnp.abs(x - float(np.median(array))), ()),
        (nsb.BlackBox(lambda x: (np.abs(x - array).sum(), np.sign(x - array).sum())), ()),
    ]
    table[None] = "keys that have no order"
    for y, expected in ((OLD, 2), (NEW, 20)):
        holder.y = table["y"] = array[:] = y
        for fn, args in calls:
            assert nsb.minimize(fn, 0.0, args).x == pytest.approx(expected)


def test_args_may_hold_anything():
    pandas = pytest.importorskip("pandas")
    for data in (pandas.Series(OLD), pandas.DataFrame({"y": OLD})):
        solution = nsb.minimize(lambda x, data: median(data.to_numpy())(x), 0.0, (data,))
        assert solution.x == pytest.approx(2)

    def branching(x, y, count, labels):
        return median(y[:count])(x) if y[0] > 0 and labels[0] == "a" else -x

    assert nsb.minimize(branching, 0.0, (NEW, np.int64(1), np.array(["a"]))).x == pytest.approx(10)


def test_a_rule_of_the_users_own_is_read_afresh():
    factor = [1.0]

    def fn(x):
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvps(lambda change, _, x: factor[0] * 2 * x * change)
        return square(x - 1)

    assert nsb.minimize(fn, 0.0).success
    factor[0] = -1.0
    assert status(nsb.minimize(fn, 0.0)) == nsb.Status.stalled


def looped(weight):
    def fn(x):
        return jax.lax.scan(lambda total, xi: (total + jnp.abs(xi - weight), None), 0.0, x)[0]

    return fn


@pytest.mark.parametrize(
    "problem",
    [
        lambda t: (lambda x: jnp.abs(x - t).sum(), ()),
        lambda t: (lambda x, t: jnp.abs(x - t).sum(), (t,)),
        lambda t: (median(np.full(2, t)), ()),
        lambda t: (jax.jit(median(np.full(2, t))), ()),
        lambda t: (looped(t), ()),
        lambda t: (nsb.BlackBox(lambda x: (np.abs(x - t).sum(), np.sign(x - t))), ()),
    ],
    ids=["number", "number in args", "array", "under jit", "in a loop", "black box"],
)
def test_new_numbers_and_data_compile_nothing(problem):
    def solve(t, **options):
        fn, args = problem(t)
        return np.asarray(nsb.minimize(fn, [7, 8], args, **options).x)

    solve(2.5)
    with compiling():
        for t in (1.0, -3.25, 4.0):
            solver = nsb.ProximityControl(good_ratio=0.5 + t / 100)
            np.testing.assert_allclose(solve(t, solver=solver, max_steps=int(99 + t)), t, atol=1e-9)


def test_another_small_problem_compiles_only_its_own_function():
    nsb.minimize(cb2, [1, 0])
    with compiling("_sample"):
        solution = nsb.minimize(lambda x: jnp.abs(jnp.sinh(x) - 1).sum() + x.max() / 9, np.zeros(7))
    np.testing.assert_allclose(np.asarray(solution.x), np.arcsinh(1), atol=1e-9)


@pytest.mark.slow
def test_neither_data_nor_old_programs_are_kept(monkeypatch):
    nsb.minimize(median(OLD), 0.0)
    recent = programs.Recent(6)
    recent.values.update(programs._PROGRAMS.values)
    monkeypatch.setattr(programs, "_PROGRAMS", recent)
    kept = []
    for size in range(11, 17):
        nsb.minimize(median(y := np.ones(size)), 0.0)
        oracles = [p for key, p in recent.values.items() if key[0].__name__ == "_sample"]
        kept += [weakref.ref(y), *[weakref.ref(oracles[-1])] * (size == 11)]
    del y, oracles
    gc.collect()
    assert not any(ref() is not None for ref in kept)


@pytest.fixture
def ctrl_c():
    """A process that a shell starts in the background inherits a SIGINT that is ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.slow
def test_ctrl_c_returns_the_best_point(ctrl_c):
    calls = []

    def interrupting(x):
        calls.append(value := float(np.sum((x - 1) ** 4)))
        if len(calls) == 5:
            raise KeyboardInterrupt
        return value, 4 * (x - 1) ** 3

    solution = nsb.minimize(nsb.BlackBox(interrupting), np.zeros(2))
    assert status(solution) == nsb.Status.stopped and solution.value == min(calls[:4])

    def endless(x):
        return jnp.sum(100 * (x[1:] - 2 * x[:-1] ** 2 + 1) ** 2) + (x[0] - 1) ** 2 / 4

    start = np.r_[-1, np.ones(8)]
    nsb.minimize(endless, start, max_steps=1000)
    # Python drops an interrupt that lands in a finaliser, so press again, as a user would.
    timers = [threading.Timer(delay, _thread.interrupt_main) for delay in (0.3, 5, 10)]
    for timer in timers:
        timer.start()
    try:
        solution = nsb.minimize(endless, start, max_steps=10**5)
    finally:
        for timer in timers:
            timer.cancel()
    assert status(solution) == nsb.Status.stopped
    assert solution.value == pytest.approx(float(endless(solution.x))) and solution.value <= 1


def test_an_interrupt_waits_for_the_end_of_a_step(ctrl_c):
    done = []
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        signal.raise_signal(signal.SIGINT)
        done.append(True)
    assert done and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_jit_may_be_disabled():
    with jax.disable_jit():
        assert nsb.pin_kinks(jnp.max)(jnp.arange(3.0)) == 2
        solution = nsb.minimize(cb2, [1, 0])
    np.testing.assert_array_equal(solution.x, nsb.minimize(cb2, [1, 0]).x)


def test_every_function_that_is_differentiated_has_its_maxima_pinned():
    """Only some settings of XLA show the fault, so look for the maxima themselves."""
    solve = nsb.ProximityControl(find_pieces=False)._solve(
        nsb.minimize(cb2, [1, 0]).state._layout, None, cb2, (), lambda x: jnp.maximum(x, x**2)
    )
    code = str(solve.staged.oracle.code.jaxpr)
    assert "argmax" in code and "reduce_max" not in code and " max " not in code
