"""Which operations count as smooth, and the spellings of later versions of JAX."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.numpy import linalg
from jax.scipy.sparse.linalg import cg

import nsbundle as nsb
from nsbundle._reading.reader import read_pieces

from .helpers import assert_same_function

X, B = jnp.zeros(3), np.array([1.0, 2.0, 3.0])


def matrix(x):
    return jnp.outer(x, x) + np.eye(3)


def z(x):
    return lax.complex(x[0], x[1])


def log_det(x):
    return 2 * jnp.log(jnp.diag(linalg.cholesky(matrix(x)))).sum()


def normalised(x):
    return x * lax.rsqrt(jnp.mean(x**2) + 1e-6)


def in_a_loop(fn):
    return lambda x: lax.map(fn, jnp.stack([x, 2 * x]))


# fmt: off
SMOOTH = [
    lambda x: linalg.solve(matrix(x), B), lambda x: linalg.inv(matrix(x)),
    lambda x: linalg.det(matrix(x)), lambda x: linalg.slogdet(matrix(x))[1],
    lambda x: linalg.det(jnp.diag(jnp.tile(x, 2))), lambda x: jsl.expm(matrix(x)),
    lambda x: jax.vmap(lambda y: linalg.solve(matrix(y), B))(jnp.stack([x, -x])),
    lambda x: jsl.solve(matrix(x), B, assume_a="pos"),
    lambda x: jsl.lu_solve(jsl.lu_factor(matrix(x)), x),
    lambda x: jsl.cho_solve(jsl.cho_factor(matrix(x)), x),
    lambda x: jsl.solve_triangular(linalg.cholesky(matrix(x)), B, lower=True) ** 2,
    lambda x: cg(lambda v: matrix(x) @ v, B)[0], log_det, in_a_loop(log_det),
    normalised, in_a_loop(normalised), lambda x: jnp.arctan2(x[0], jnp.exp(x[1])),
    lambda x: jnp.exp(z(x)).real, lambda x: (2.0 ** z(x)).imag,
    lambda x: x.astype(jnp.float32).astype(x.dtype), lambda x: lax.reduce_precision(x, 8, 23),
    lambda x: jax.ops.segment_sum(x, np.array([0, 1, 0]), 2),
]
NOT_SMOOTH = [
    lambda x: jnp.arctan2(x[0], x[1]), lambda x: jnp.angle(z(x)), lambda x: jnp.log(z(x)).imag,
    lambda x: jnp.sqrt(z(x)).imag, lambda x: (z(x) ** 1.5).imag, lambda x: jnp.arctan(z(x)).real,
    lambda x: jnp.log1p(z(x)).imag, lambda x: jnp.logaddexp(z(x), 0j).imag,
    lambda x: jsl.lu_factor(matrix(x))[0], lambda x: x.astype(jnp.bfloat16).astype(x.dtype),
    lambda x: lax.reduce_precision(x, 8, 7), lambda x: cg(lambda v: v * (1 + abs(x)), B)[0],
    lambda x: 1 / lax.rsqrt(x @ np.ones((3, 3)) @ x), lambda x: linalg.cholesky(matrix(x)),
    lambda x: jnp.log1p(linalg.cholesky(matrix(x))), in_a_loop(lambda x: lax.rsqrt(x @ x)),
    lambda x: jnp.where(jnp.maximum(x, 0) ** 2 > 0, 1.0, x), lambda x: jnp.where(abs(x) == x, 1, x),
]
# fmt: on


@pytest.mark.parametrize("fn", SMOOTH)
def test_smooth(fn):
    def total(x):
        return jnp.sum(fn(x)) + abs(x).sum()

    pieces = read_pieces(total, X)
    assert str(pieces) == "3 absolute values"
    assert_same_function(pieces, total, [np.array([0.3, -0.8, 1.1])])


@pytest.mark.parametrize("fn", NOT_SMOOTH)
def test_left_to_planes(fn):
    assert not read_pieces(lambda x: jnp.sum(fn(x)) + abs(x).sum(), X).complete


def test_reciprocal_root_of_squares_is_a_norm():
    assert str(read_pieces(lambda x: 1 / lax.rsqrt(jnp.sum((x - B) ** 2)), X)) == "1 Euclidean norm"


@pytest.fixture
def upgraded():
    flags = ("jax_custom_jvp3", "jax_remat3")
    if not all(flag in jax.config.values for flag in flags):
        pytest.skip("this version of JAX lacks the flags")
    before = {flag: jax.config.values[flag] for flag in flags}
    for flag in flags:
        jax.config.update(flag, True)
    yield
    for flag, value in before.items():
        jax.config.update(flag, value)


@pytest.mark.parametrize(
    "fn, found",
    [
        (lambda x: jax.nn.relu(x).sum(), "3 hinges"),
        (lambda x: jax.checkpoint(lambda x: abs(x - B))(x).sum(), "3 absolute values"),
        (lambda x: abs(checkpoint_name(jax.nn.softplus(x) - 1, "s")).sum(), "3 absolute values"),
    ],
)
def test_upgrade_flags(upgraded, fn, found):
    pieces = read_pieces(fn, X)
    assert str(pieces) == found
    assert_same_function(pieces, fn, [np.array([0.3, -0.8, 1.1])])


def test_maxima_are_pinned_in_an_upgraded_checkpoint(upgraded):
    pinned = nsb.pin_kinks(lambda x: jax.checkpoint(lambda x: jnp.max(x * B))(x))
    assert "reduce_max" not in str(jax.make_jaxpr(pinned)(X))
    np.testing.assert_array_equal(jax.grad(pinned)(jnp.ones(3)), [0, 0, 3])
