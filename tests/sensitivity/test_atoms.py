"""Derivatives through atoms that were found, against their proximal maps in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import eigvalsh, norm
from scipy.optimize import brentq, fsolve

import nsbundle as nsb

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
SHAPES = {"groups": (6, 3), "rows": (5, 2), "tail": (9,), "top": (4, 4), "rank": (4, 3)}
DATA, CHANGE = ({k: RNG.normal(size=shape) for k, shape in SHAPES.items()} for _ in range(2))


def capped(values, total, cap=np.inf):
    """The projection on the vectors between 0 and `cap` with the sum `total`."""
    level = brentq(lambda t: np.clip(values - t, 0, cap).sum() - total, -50, 50, xtol=1e-15)
    return np.clip(values - level, 0, cap)


def proximal_maps(data):
    lengths = {k: np.linalg.norm(data[k], axis=1, keepdims=True) for k in ("groups", "rows")}
    values, vectors = np.linalg.eigh((data["top"] + data["top"].T) / 2)
    left, singular, right = np.linalg.svd(data["rank"], full_matrices=False)
    return {
        "groups": data["groups"] * np.maximum(1 - 1.3 / lengths["groups"], 0),
        "rows": data["rows"] * (1 - capped(lengths["rows"], 2) / lengths["rows"]),
        "tail": data["tail"] - capped(data["tail"], 3, 1),
        "top": data["top"] - (vectors * capped(values, 2)) @ vectors.T,
        "rank": (left * np.maximum(singular - 1.5, 0)) @ right,
    }


def test_proximal_maps_of_curved_atoms():
    def fn(x, data):
        atoms = 1.3 * norm(x["groups"], axis=1).sum() + 2 * norm(x["rows"], axis=1).max()
        atoms += jnp.sort(x["tail"])[-3:].sum() + 2 * eigvalsh(x["top"])[-1]
        return (
            atoms
            + 1.5 * norm(x["rank"], "nuc")
            + sum(jnp.sum((x[k] - data[k]) ** 2) for k in x) / 2
        )

    def solve(data):
        return nsb.minimize(fn, jax.tree.map(np.zeros_like, DATA), (data,)).x

    x, change = jax.jit(lambda: jax.jvp(solve, (DATA,), (CHANGE,)))()
    here, ahead, behind = (
        proximal_maps({k: DATA[k] + h * CHANGE[k] for k in DATA}) for h in (0, 1e-6, -1e-6)
    )
    assert 0 < np.count_nonzero(here["groups"]) < 18 and np.linalg.matrix_rank(here["rank"]) < 3
    for k in DATA:
        np.testing.assert_allclose(x[k], here[k], atol=1e-6)
        np.testing.assert_allclose(change[k], (ahead[k] - behind[k]) / 2e-6, atol=1e-5)


def test_lasso_with_more_kinks_than_sampling_has_room_for():
    A = RNG.normal(size=(200, 600)) / 14
    b = A[:, :20].sum(axis=1) + RNG.normal(size=200) / 10

    def solve(weight):
        return nsb.minimize(
            lambda x: jnp.sum((A @ x - b) ** 2) / 2 + weight * abs(x).sum(), np.zeros(600)
        ).x

    x, change = jax.device_get(jax.jit(lambda: jax.jvp(solve, (0.1,), (1.0,)))())
    expected, used = np.zeros(600), x != 0
    expected[used] = -np.linalg.solve(A[:, used].T @ A[:, used], np.sign(x[used]))
    np.testing.assert_allclose(change, expected, atol=1e-6)


def test_fit_of_a_tank_that_clips_in_a_scan():
    def levels(tank, rain):
        def day(level, rain):
            level = jnp.clip(level + tank[0] * rain - tank[1], 0, tank[2])
            return level, level

        return jax.lax.scan(day, 0.0, rain)[1]

    rng = np.random.default_rng(0)
    rain, change = rng.gamma(0.3, 3, size=200), RNG.normal(size=200)
    readings = levels(jnp.array([1.0, 0.8, 8.0]), rain) + 0.3 * rng.standard_t(2, size=200)

    def fit(rain):
        return nsb.minimize(lambda x: abs(levels(x, rain) - readings).sum(), [2.0, 1.0, 5.0]).x

    tank, moved = map(np.array, jax.jit(lambda: jax.jvp(fit, (rain,), (change,)))())
    # The fit passes through three readings, and goes on doing so when the rain changes a little.
    days = np.argsort(abs(levels(tank, rain) - readings))[:3]
    here, ahead, behind = (
        fsolve(lambda x, h=h: (levels(x, rain + h * change) - readings)[days], tank, xtol=1e-12)
        for h in (0, 1e-6, -1e-6)
    )
    np.testing.assert_allclose(tank, [1.0, 0.8, 8.0], rtol=0.05)
    np.testing.assert_allclose(tank, here, atol=1e-7)
    np.testing.assert_allclose(moved, (ahead - behind) / 2e-6, atol=1e-6)
