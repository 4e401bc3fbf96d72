"""BlackBox, and objectives of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import nsbundle as nsb
from benchmarks.common import error

from ..helpers import minimax_fit


class Foreign:
    """A NumPy function whose behaviour can be changed without a new compilation."""

    def __init__(self):
        self.points, self.reply = [], None

    def __call__(self, x, target, label):
        assert type(x) is np.ndarray and type(target) is np.ndarray and label == "label"
        self.points.append(x)
        if self.reply is not None and len(self.points) > 3:
            return self.reply(x)
        x -= target  # A BlackBox may overwrite what it is given.
        return np.abs(x).sum(), np.sign(x)


FOREIGN = Foreign()
TARGET = np.array([1 / 3, -2, 5])


def solve(reply=None):
    FOREIGN.points, FOREIGN.reply = [], reply
    return nsb.minimize(nsb.BlackBox(FOREIGN), np.zeros(3), (TARGET, "label"))


def test_black_box_is_solved_and_every_call_is_counted():
    solution = solve()
    assert solution.success and solution.stats.evaluations == len(FOREIGN.points)
    np.testing.assert_allclose(solution.x, TARGET, atol=1e-10)


def test_exception_in_a_black_box_reaches_the_user():
    def fail(x):
        raise KeyError("the licence server is down")

    with pytest.raises(KeyError, match="the licence server is down"):
        solve(fail)
    assert len(FOREIGN.points) == 4 and solve().success


@pytest.mark.parametrize(
    "reply", [lambda x: 1.0, lambda x: (1.0, x[:2]), lambda x: (x, x), lambda x: (1j, x)]
)
def test_wrong_reply_of_a_black_box_is_named(reply):
    with pytest.raises((TypeError, ValueError), match="BlackBox must return"):
        solve(reply)


@pytest.mark.parametrize("size", [0, -1, 2.5])
def test_bad_size_of_a_black_box_is_named(size):
    with pytest.raises((TypeError, ValueError), match="size must be"):
        nsb.BlackBox(FOREIGN, size=size)


def test_exception_in_a_black_box_under_jit_keeps_its_message():
    def fail(x):
        raise RuntimeError("the mesh is tangled")

    with pytest.raises(Exception, match="the mesh is tangled"):
        jax.block_until_ready(jax.jit(nsb.BlackBox(fail))(np.ones(2)))


def test_black_box_is_a_plain_function_of_a_pytree():
    box = nsb.BlackBox(
        lambda x, k: (k * x["a"] ** 2 + x["b"].sum(), {"a": 2 * k * x["a"], "b": [1, 1]})
    )
    x = {"a": np.array(3.0), "b": np.ones(2)}
    assert box(x, 2) == 20 and jax.grad(box)(x, 2)["a"] == 12
    np.testing.assert_array_equal(jax.vmap(box, (None, 0))(x, np.array([1, 2])), [11, 20])
    with pytest.raises(TypeError, match="BlackBox has a first derivative in x"):
        jax.grad(box, argnums=1)(x, 2.0)


def test_black_box_gets_its_arguments_as_they_are():
    given, got = (np.array([1.7e9 + 1]), np.array(2**40 + 1), sparse.eye(2), np.array(["a"])), []
    box = nsb.BlackBox(lambda x, *args: got.append(args) or (np.abs(x).sum(), np.sign(x)))
    with jax.enable_x64(False):
        assert nsb.minimize(box, [1, 2], given).success
    assert all(a is b for a, b in zip(got[-1], given, strict=True))


def test_black_box_keeps_float64_that_is_switched_on_locally():
    box = nsb.BlackBox(lambda x: (x.sum() + 1e-12, np.ones(2)))
    jax.config.update("jax_enable_x64", False)
    try:
        assert box(np.ones(2)).dtype == np.float32
        with jax.enable_x64(True):
            assert float(box(np.full(2, 1 / 3))) == 2 / 3 + 1e-12
    finally:
        jax.config.update("jax_enable_x64", True)


class WorstResidual(nsb.Objective):
    """max|Ax - b|, which can offer its largest pieces, or stop after half of the rows."""

    A: jax.Array
    b: jax.Array
    offers: jax.Array
    exits: jax.Array

    def __call__(self, x):
        return jnp.max(jnp.abs(self.A @ x - self.b))

    def evaluate(self, x, *, reject_above):
        residuals, half = self.A @ x - self.b, len(self.b) // 2
        early = self.exits & (jnp.max(jnp.abs(residuals[:half])) > reject_above)
        seen = jnp.where(early & (jnp.arange(len(self.b)) >= half), -jnp.inf, jnp.abs(residuals))
        values, rows = jax.lax.top_k(seen, 6)
        slopes = jnp.sign(residuals[rows])[:, None] * self.A[rows]
        lower = jnp.where(self.offers, values[1:], -jnp.inf)
        cost = jnp.where(early, 1, 2)
        return nsb.Evaluation(values[0], slopes[0], lower, slopes[1:], ~early, cost, aux=rows[0])


@pytest.mark.slow
def test_several_planes_and_the_early_exit_save_work():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(200, 10)), rng.normal(size=200)
    one, several, early = (
        nsb.minimize(WorstResidual(A, b, np.array(offers), np.array(exits)), np.zeros(10))
        for offers, exits in [(False, False), (True, False), (True, True)]
    )
    for solution in (one, several, early):
        assert solution.success and abs(error(solution.value, minimax_fit(A, b)[0])) < 1e-8
        assert abs(A @ solution.x - b)[solution.aux] == pytest.approx(
            float(solution.value), abs=1e-12
        )
    assert int(several.stats.evaluations) < 0.7 * int(one.stats.evaluations)
    assert several.stats.cost == 2 * several.stats.evaluations
    assert early.stats.cost < 2 * early.stats.evaluations


@pytest.mark.slow
def test_lovasz_theta_of_the_seven_cycle():
    """The largest eigenvalue is triple at the optimum. Lovász (1979) gives the value."""
    n, edges = 7, (np.arange(7), (np.arange(7) + 1) % 7)

    def largest_eigenvalue(x, singular):
        change = jnp.zeros((n, n)).at[edges].set(x)
        matrix = 1 + change + change.T
        # Shifted to be definite, its largest singular value is the same function.
        norm = jnp.linalg.norm(matrix + 10 * jnp.eye(n), 2) - 10
        return jnp.where(singular, norm, jnp.linalg.eigvalsh(matrix)[-1])

    theta = n * np.cos(np.pi / n) / (1 + np.cos(np.pi / n))
    for singular in (False, True):
        for start in (np.zeros(n), np.random.default_rng(0).normal(size=n)):
            solution = nsb.minimize(largest_eigenvalue, start, (np.array(singular),))
            assert solution.success and solution.value == pytest.approx(theta, abs=1e-8)
