"""Fills, infinite limits, masks of NaN and negative weights, against values worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nsbundle as nsb
from nsbundle._atoms.polyhedral import Interval
from nsbundle._reading.reader import read_pieces

from .helpers import modelled, read_whole

INF, NAN = np.inf, np.nan
X, KNOWN = jnp.array([3.0, -4.0, 0.5]), np.array([True, True, False])
LIMITS = np.array([1.0, INF, -INF])


def take(v, fill):
    return jnp.take(v, np.array([0, 7, 1]), mode="fill", fill_value=fill)


# fmt: off
@pytest.mark.parametrize("fn, value, slope", [
    (lambda x: jnp.sqrt(take(x**2, 144.0).sum()), 13, [3 / 13, -4 / 13, 0]),
    (lambda x: take(jnp.minimum(x, 9 - x), 50.0).min(), -4, [0, 1, 0]),
    (lambda x: take(jnp.hypot(x, x[2] - 0.5), -INF).max(), 4, [0, -1, 0]),
    (lambda x: lax.top_k(take(abs(x), -9.0), 2)[0].sum() + abs(x[2]), 7.5, [1, -1, 1]),
    (lambda x: jnp.sort(jnp.where(KNOWN, x**2, NAN))[:2].sum(), 25, [6, -8, 0]),
    (lambda x: lax.top_k(jnp.where(KNOWN, x, -NAN), 2)[0].sum(), -1, [1, 1, 0]),
    (lambda x: jnp.clip(x - LIMITS, 0, 5).sum(), 7, [1, 0, 0]),
    (lambda x: jnp.exp(-abs(x - LIMITS)).sum(), np.exp(-2), [-np.exp(-2), 0, 0]),
    (lambda x: jnp.linalg.norm(jax.nn.relu(x - 9)) + x[0], 3, [1, 0, 0]),
    (lambda x: jnp.hypot(*jax.nn.relu(x[:2] - 9)).max(initial=-1) + abs(x[0]), 3, [1, 0, 0]),
])
# fmt: on
def test_value_and_slope(fn, value, slope):
    ours = jax.jit(lambda x: modelled(read_whole(fn, x), x))(X)
    np.testing.assert_allclose(np.hstack(ours), [value, *slope], rtol=1e-12, atol=1e-14)


def test_a_hinge_at_an_infinite_limit_is_finite_and_inactive():
    pieces = read_pieces(lambda x: jnp.maximum(x - abs(LIMITS), 0).sum(), X)
    [g] = pieces.arguments(X)
    assert g[0] == 2 and np.all(np.isfinite(g)) and np.all(g[1:] < 0)


@pytest.mark.parametrize("weight", [-3.0, 0.0, 3.0])
def test_curvature_of_a_root_with_a_weight(weight):
    """√(1 + w x²) has the curvature w at 0."""
    pieces = read_pieces(lambda x: jnp.sqrt(1 + np.array([weight]) * x**2).sum(), X[:1])
    model = jax.hessian(lambda x: pieces.outer(x, pieces.values(pieces.arguments(x))))
    assert jax.jit(model)(jnp.zeros(1)).item() == pytest.approx(weight, abs=1e-14)


@pytest.mark.parametrize(
    "fn, sign",
    [
        (lambda x, w: jnp.minimum(w * abs(x), 9).sum(), 1),
        (lambda x, w: -jnp.maximum(w * abs(x), -9).sum(), -1),
        (lambda x, w: (w / 2 * jnp.maximum(w * abs(x), -9)).sum(), -1),
        (lambda x, w: jnp.maximum(w * abs(x) * (w / 2), -9).sum(), -1),
    ],
)
def test_a_convex_kink_under_a_weight_is_held(fn, sign):
    """Each of these is 2 Σ|x| near 0, so the absolute values must have the weight 2."""
    pieces = read_pieces(lambda x: fn(x, np.full(3, 2.0 * sign)), X)
    weights = pieces.adjoints(X / 9, pieces.values(pieces.arguments(X / 9)))[1]
    assert pieces.complete
    np.testing.assert_allclose(weights[pieces.atoms.index(Interval(-1))], 2)


@pytest.mark.slow
def test_one_reading_serves_weights_of_both_signs_and_any_limits():
    def cost(x, weight, limit):
        return jnp.sum((x - 1) ** 2 + jnp.minimum(weight * abs(x), 9) + jnp.maximum(x - limit, 0))

    cases = [([3, 1], [INF, INF], [0, 0.5]), ([-2, 1], [1, INF], [1.5, 0.5])]
    for weight, limit, expected in cases:
        sol = nsb.minimize(cost, np.full(2, 0.7), (np.array(weight, float), np.array(limit, float)))
        assert sol.success and "planes" not in str(sol)
        np.testing.assert_allclose(sol.x, expected, atol=1e-5)
