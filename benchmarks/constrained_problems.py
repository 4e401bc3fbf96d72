"""Problems with many constraints, or with kinked or semidefinite ones, as a user would type them.

Each comes with the same problem for a peer: CVXPY, or CasADi for the one that is not convex.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Case(NamedTuple):
    """An objective, its start, and further arguments of `minimize`. `peer` takes its module."""

    fn: Callable[..., Any]
    x0: Any
    options: dict[str, Any]
    peer: Callable[[Any], Any]


def monotone_fit(points: int = 3000) -> Case:
    """The rising sequence with the least absolute residuals."""
    line = np.linspace(0, 3, points)
    y = line + 0.3 * np.random.default_rng(0).standard_t(3, points)

    def convex(cp: Any) -> Any:
        u = cp.Variable(points)
        return cp.Problem(cp.Minimize(cp.norm1(u - y)), [cp.diff(u) >= 0])

    return Case(
        lambda u: jnp.abs(u - y).sum(), line, {"constraints": lambda u: -jnp.diff(u)}, convex
    )


def portfolio(periods: int = 24, assets: int = 30) -> Case:
    """Long positions that trade return against variance, with a limit on each period's turnover."""
    rng = np.random.default_rng(1)
    loadings = 0.1 * rng.normal(size=(assets, 5))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, assets))
    returns, first = 0.05 + 0.05 * rng.normal(size=(periods, assets)), np.full(assets, 1 / assets)

    def cost(w: Any) -> Any:
        return 2 * jnp.sum((w @ covariance) * w) - jnp.sum(returns * w)

    def turnover(w: Any) -> Any:
        return jnp.abs(jnp.diff(w, axis=0, prepend=first[None])).sum(axis=1) - 0.2

    def convex(cp: Any) -> Any:
        w = cp.Variable((periods, assets), nonneg=True)
        risk = sum(cp.quad_form(row, covariance) for row in w)
        trades = cp.sum(cp.abs(cp.diff(cp.vstack([first[None], w]), axis=0)), axis=1)
        total = 2 * risk - cp.sum(cp.multiply(returns, w))
        return cp.Problem(cp.Minimize(total), [trades <= 0.2, cp.sum(w, axis=1) == 1])

    options = {"bounds": (0, None), "constraints": turnover, "equalities": lambda w: w.sum(1) - 1}
    return Case(cost, np.tile(first, (periods, 1)), options, convex)


def correlation(order: int = 40) -> Case:
    """The correlation matrix that is nearest to a symmetric one."""
    G = np.random.default_rng(0).uniform(-1, 1, (order, order))
    G = (G + G.T) / 2
    np.fill_diagonal(G, 1)
    upper = np.triu_indices(order, 1)

    def matrix(v: Any) -> Any:
        M = jnp.zeros((order, order)).at[upper].set(v)
        return M + M.T + jnp.eye(order)

    def convex(cp: Any) -> Any:
        X = cp.Variable((order, order), PSD=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - G)), [cp.diag(X) == 1])

    options = {"constraints": lambda v: -jnp.linalg.eigvalsh(matrix(v))[0]}
    return Case(lambda v: jnp.sum((matrix(v) - G) ** 2), np.zeros(len(upper[0])), options, convex)


def landing(steps: int = 300) -> Case:
    """The least fuel that brings a point mass to rest on the ground, with its thrust in a ball."""
    dt, gravity = 30 / steps, np.array([[0, 0, -3.7]])
    place, speed = np.array([450.0, -330, 1200]), np.array([-40.0, 10, -45])

    def dynamics(z: Any) -> Any:
        p, v, u = z["p"], z["v"], z["u"]
        moves = p[1:] - p[:-1] - dt * (v[1:] + v[:-1]) / 2, v[1:] - v[:-1] - dt * (u + gravity)
        return *moves, p[0] - place, v[0] - speed, p[-1], v[-1]

    def convex(cp: Any) -> Any:
        z = {name: cp.Variable(part.shape) for name, part in start.items()}
        thrust = cp.norm(z["u"], axis=1)
        limits = [thrust <= 10, z["p"][:, 2] >= 0, *(part == 0 for part in dynamics(z))]
        return cp.Problem(cp.Minimize(dt * cp.sum(thrust)), limits)

    start = {"p": np.zeros((steps + 1, 3)), "v": np.zeros((steps + 1, 3))}
    start["u"] = np.zeros((steps, 3))
    limits = [lambda z: jnp.linalg.norm(z["u"], axis=1) - 10, lambda z: -z["p"][:, 2]]
    options = {"constraints": limits, "equalities": dynamics}
    return Case(lambda z: dt * jnp.linalg.norm(z["u"], axis=1).sum(), start, options, convex)


def battery(steps: int = 96) -> Case:
    """A day's bill, with a store that loses a tenth on charging and on discharging.

    Its upper limit is not convex. The peer has charging and discharging as separate variables.
    """
    dt, eta, rng = 24 / steps, 0.9, np.random.default_rng(0)
    hourly = 0.2 + 0.1 * np.sin((np.arange(24) - 12) * np.pi / 12) + 0.03 * rng.normal(size=24)
    price, sun = np.repeat(hourly, steps // 24), np.sin((np.arange(steps) * dt - 6) * np.pi / 12)
    load = 2 + rng.random(steps) - 4 * np.maximum(sun, 0)

    def capacity(q: Any) -> Any:
        level = 5 + dt * jnp.cumsum(jnp.where(q > 0, eta * q, q / eta))
        return jnp.concatenate([-level, level - 10])

    def convex(cp: Any) -> Any:
        charge, discharge = cp.Variable(steps, bounds=[0, 3]), cp.Variable(steps, bounds=[0, 3])
        level = 5 + dt * cp.cumsum(eta * charge - discharge / eta)
        bill = dt * price @ cp.pos(load + charge - discharge)
        return cp.Problem(cp.Minimize(bill), [level >= 0, level <= 10])

    options = {"bounds": (-3, 3), "constraints": capacity}
    return Case(lambda q: dt * price @ jnp.maximum(load + q, 0), np.zeros(steps), options, convex)


def obstacles(steps: int = 200) -> Case:
    """A car that passes three discs from rest to rest, with the least absolute controls.

    Its state is a place, a heading and a speed. The peer splits each control into two signs.
    """
    dt, goal = 20 / steps, np.array([10.0, 10, 0, 0])
    centres, radii = np.array([[3, 2.4], [5.2, 6.2], [8.4, 7.6]]), np.array([1.2, 1.3, 0.9])

    def rates(s: Any, u: Any) -> Any:
        return jnp.array([s[3] * jnp.cos(s[2]), s[3] * jnp.sin(s[2]), s[3] * u[0], u[1]])

    def dynamics(z: Any) -> Any:
        s, u = z
        return s[1:] - s[:-1] - dt * jax.vmap(rates)(s[:-1], u), s[0], s[-1] - goal

    def clearance(z: Any) -> Any:
        return radii[None] - jnp.linalg.norm(z[0][:, None, :2] - centres[None], axis=-1)

    def cost(z: Any) -> Any:
        return dt * jnp.sum(jnp.abs(z[1]) + z[1] ** 2)

    def smooth(ca: Any) -> Any:
        """The problem for `nlpsol`, and the arguments of its call."""
        s, up, down = (ca.SX.sym("v", *shape) for shape in [(4, steps + 1), (2, steps), (2, steps)])
        u, heading, speed = up - down, s[2, :-1], s[3, :-1]
        rate = speed * ca.cos(heading), speed * ca.sin(heading), speed * u[0, :], u[1, :]
        level = ca.veccat(s[:, 1:] - s[:, :-1] - dt * ca.vertcat(*rate), s[:, 0], s[:, -1] - goal)
        discs = zip(centres, radii, strict=True)
        below = ca.veccat(*(r**2 - (s[0, :] - a) ** 2 - (s[1, :] - b) ** 2 for (a, b), r in discs))
        total = dt * ca.sum1(ca.vec(up + down + u**2))
        return {"x": ca.veccat(s, up, down), "f": total, "g": ca.vertcat(level, below)}, {
            "x0": np.r_[line.ravel(), np.zeros(4 * steps)],
            "lbx": np.r_[np.full(line.size, -np.inf), np.zeros(4 * steps)],
            "lbg": np.r_[np.zeros(level.numel()), np.full(below.numel(), -np.inf)],
            "ubg": 0,
        }

    line = np.linspace([0, 0, np.pi / 4, 0.7], [10, 10, np.pi / 4, 0.7], steps + 1)
    options = {"constraints": clearance, "equalities": dynamics}
    return Case(cost, (line, np.zeros((steps, 2))), options, smooth)


CONVEX = [monotone_fit, portfolio, correlation, landing, battery]
