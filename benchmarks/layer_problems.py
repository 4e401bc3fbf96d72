"""Layers as each library states them, with references that JAX can differentiate."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import nsbundle as nsb

from .derivative_cases import root, shrunk

N, ROWS = 20, 30

DESIGN = (np.random.default_rng(0).normal(size=(ROWS, N)) / ROWS**0.5).astype(np.float32)
HELD = np.full(N, 1 / N, np.float32)


class Layer(NamedTuple):
    """Each of the `libraries` builds a function from a batch of θ to the minimisers."""

    size: int
    exact: Callable
    libraries: dict[str, Callable]

    def draws(self, count):
        return np.random.default_rng(0).normal(size=(count, self.size)).astype(np.float32)


def by_cvxpylayers(size, state):
    """`state(cp, θ, x)` gives the cost and the constraints."""

    def build():
        import cvxpy as cp
        from cvxpylayers.jax import CvxpyLayer

        theta, x = cp.Parameter(size), cp.Variable(N)
        cost, constraints = state(cp, theta, x)
        layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), constraints), [theta], [x])
        return lambda thetas: layer(thetas)[0]

    return build


def portfolio(returns, start=HELD):
    """With a cost of trading."""
    return nsb.minimize(
        lambda w: -returns @ w + 2 * jnp.sum(w**2) + 0.1 * jnp.abs(w - HELD).sum(),
        start,
        bounds=(0, 1),
        equalities=lambda w: w.sum() - 1,
    )


def portfolio_by_qpax():
    """In the weights and the sizes of the trades."""
    import qpax

    one, none, ones = np.eye(N), np.zeros((N, N)), np.ones(N)
    Q, A = np.block([[4 * one, none], [none, none]]), np.r_[ones, 0 * ones][None]
    G = np.block([[one, -one], [-one, -one], [one, none], [-one, none]])
    h = np.r_[HELD, -HELD, ones, 0 * ones]
    Q, A, b, G, h = map(jnp.asarray, (Q, A, np.ones(1), G, h))

    def solve(returns):
        return qpax.solve_qp_primal(Q, jnp.append(-returns, 0.1 * ones), A, b, G, h)[:N]

    return jax.vmap(solve)


def exact_portfolio(returns):
    def weights(shift):
        return jnp.clip(HELD + shrunk((returns - shift) / 4 - HELD, 0.025), 0, 1)

    return weights(root(lambda shift: weights(shift).sum() - 1, returns))


def lasso(y, start=0 * HELD):
    return nsb.minimize(lambda x: jnp.sum((DESIGN @ x - y) ** 2) / 2 + 0.5 * abs(x).sum(), start)


def cone(y, start=0 * HELD):
    """A fit in which each group of four variables lies in a ball."""
    return nsb.minimize(
        lambda x: jnp.sum((DESIGN @ x - y) ** 2) / 2,
        start,
        constraints=lambda x: jnp.linalg.norm(x.reshape(-1, 4), axis=1) - 1.5,
    )


def by_proximal_gradients(proximal):
    """The fit to y. Its unrolled steps converge linearly, and so do their derivatives."""
    design = DESIGN.astype(float)
    length = 1 / np.linalg.norm(design, 2) ** 2

    def exact(y):
        def step(x, _):
            return proximal(x - length * design.T @ (design @ x - y), length), None

        return lax.scan(step, jnp.zeros(N), length=3000)[0]

    return exact


def into_balls(x, _):
    groups = x.reshape(-1, 4)
    return (groups / jnp.maximum(jnp.linalg.norm(groups, axis=1, keepdims=True) / 1.5, 1)).ravel()


def _ours(solve):
    return lambda: jax.vmap(lambda theta: solve(theta).x)


def _misfit(cp, y, x):
    return cp.sum_squares(DESIGN @ x - y) / 2


LAYERS = {
    "portfolio": Layer(
        N, exact_portfolio, {"nsbundle": _ours(portfolio), "qpax": portfolio_by_qpax}
    ),
    "lasso": Layer(
        ROWS,
        by_proximal_gradients(lambda x, length: shrunk(x, 0.5 * length)),
        {
            "nsbundle": _ours(lasso),
            "cvxpylayers": by_cvxpylayers(
                ROWS, lambda cp, y, x: (_misfit(cp, y, x) + 0.5 * cp.norm1(x), [])
            ),
        },
    ),
    "cones": Layer(
        ROWS,
        by_proximal_gradients(into_balls),
        {
            "nsbundle": _ours(cone),
            "cvxpylayers": by_cvxpylayers(
                ROWS,
                lambda cp, y, x: (
                    _misfit(cp, y, x),
                    [cp.norm(cp.reshape(x, (N // 4, 4), order="C"), axis=1) <= 1.5],
                ),
            ),
        },
    ),
}
