"""Problems whose kinks are nested, or lie in loops, as a user would type them.

Each takes a `scale` for its size. Those that are convex come with the same problem for CVXPY.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from scipy.stats import norm


class Case(NamedTuple):
    """An objective and its start. Given the module `cvxpy`, `convex` states the same problem, and
    `smooth` a smooth one with the same optima."""

    fn: Callable[..., Any]
    x0: Any
    convex: Callable[[Any], Any] | None = None
    bounds: Any = None
    smooth: Callable[[Any], Any] | None = None


def groups(scale: float = 1) -> Case:
    """The worst of eight groups' mean absolute residuals."""
    rng, n, rows = np.random.default_rng(11), int(120 * scale), int(150 * scale)
    A = rng.normal(size=(8, rows, n))
    b = rng.normal(size=(8, rows)) * np.linspace(1, 1.3, 8)[:, None]

    def convex(cp: Any) -> Any:
        x = cp.Variable(n)
        losses = [cp.norm1(A[k] @ x - b[k]) / rows for k in range(8)]
        return cp.Problem(cp.Minimize(cp.max(cp.hstack(losses))))

    return Case(lambda x: jnp.abs(A @ x - b).mean(axis=1).max(), np.zeros(n), convex)


def queue(scale: float = 1) -> Case:
    """The rates of service for a queue, which cannot be shorter than empty."""
    rng, days = np.random.default_rng(12), int(200 * scale)
    arrivals = rng.gamma(2, 1, days) * (1 + np.sin(np.arange(days) / 8) / 2)

    def cost(service: Any) -> Any:
        def day(waiting: Any, change: Any) -> Any:
            waiting = jnp.maximum(waiting + change, 0)
            return waiting, waiting

        waiting = lax.scan(day, 0.0, arrivals - service)[1]
        return waiting.sum() + 0.3 * jnp.sum(service**2) + jnp.abs(jnp.diff(service)).sum()

    def convex(cp: Any) -> Any:
        service, waiting = cp.Variable(days), cp.Variable(days + 1, nonneg=True)
        total = cp.sum(waiting) + 0.3 * cp.sum_squares(service) + cp.norm1(cp.diff(service))
        return cp.Problem(cp.Minimize(total), [waiting[1:] >= waiting[:-1] + arrivals - service])

    return Case(cost, np.ones(days), convex)


def battery(scale: float = 1) -> Case:
    """A store that clips what it is asked to take, against prices and a charge on the peak.

    It is not convex. But asking for more than the store takes only costs, so its optimum is that of
    the convex problem in which the limits are constraints.
    """
    rng, hours = np.random.default_rng(13), int(200 * scale)
    price = np.maximum(1 + np.sin(np.arange(hours) / 4) / 2 + 0.2 * rng.normal(size=hours), 0)
    load = np.abs(rng.normal(1, 0.5, hours))

    def cost(asked: Any) -> Any:
        def hour(level: Any, change: Any) -> Any:
            new = jnp.clip(level + change, 0, 4)
            return new, new - level

        grid = load + lax.scan(hour, 2.0, asked)[1]
        return price @ jnp.maximum(grid, 0) + 5 * grid.max() + 0.05 * jnp.sum(asked**2)

    def convex(cp: Any) -> Any:
        level = cp.Variable(hours + 1, bounds=[0, 4])
        grid = load + cp.diff(level)
        total = price @ cp.pos(grid) + 5 * cp.max(grid) + 0.05 * cp.sum_squares(cp.diff(level))
        return cp.Problem(cp.Minimize(total), [level[0] == 2])

    return Case(cost, np.zeros(hours), convex)


def censored(scale: float = 1) -> Case:
    """Powell's median regression of data that are censored at zero."""
    rng, n, rows = np.random.default_rng(14), int(60 * scale), int(2000 * scale)
    X = np.c_[np.ones(rows), rng.normal(size=(rows, n - 1))]
    y = np.maximum(X @ rng.normal(size=n) / 5 + 0.5 * rng.laplace(size=rows), 0)
    return Case(lambda b: jnp.abs(y - jnp.maximum(X @ b, 0)).mean(), np.linalg.lstsq(X, y)[0])


def max_affine(scale: float = 1) -> Case:
    """The largest of six affine functions, fitted by least absolute residuals."""
    rng, columns, rows = np.random.default_rng(15), int(10 * scale), int(600 * scale)
    X = np.c_[np.ones(rows), rng.normal(size=(rows, columns - 1))]
    y = (X @ rng.normal(size=(columns, 6))).max(axis=1) + 0.1 * rng.laplace(size=rows)
    start = 0.3 * rng.normal(size=(columns, 6))
    return Case(lambda W: jnp.abs((X @ W).max(axis=1) - y).mean(), start)


def relu_network(scale: float = 1) -> Case:
    """One hidden layer under an absolute loss, with weight decay."""
    rng, units, rows = np.random.default_rng(16), int(16 * scale), int(300 * scale)
    X = rng.normal(size=(rows, 5))
    y = np.maximum(X @ rng.normal(size=(5, 4)), 0) @ rng.normal(size=4)
    y += 0.1 * rng.laplace(size=rows)

    def loss(layers: Any) -> Any:
        W, b, v, c = layers
        decay = 1e-3 * sum(jnp.sum(part**2) for part in layers)
        return jnp.abs(nn.relu(X @ W + b) @ v + c - y).mean() + decay

    return Case(loss, tuple(0.3 * rng.normal(size=s) for s in [(5, units), units, units, (1,)]))


def critical_path(scale: float = 1) -> Case:
    """The end of a project of stages of ten tasks, plus the cost of hurrying each task."""
    rng, stages = np.random.default_rng(17), int(30 * scale)
    usual, rates = rng.uniform(2, 6, (stages, 10)), rng.uniform(0.02, 0.2, (stages, 10))
    waits_for = (rng.random((stages, 10, 10)) < 0.3) | np.eye(10, dtype=bool)

    def cost(saved: Any) -> Any:
        def stage(ends: Any, tasks: Any) -> Any:
            return jnp.where(tasks[0], ends[None], -jnp.inf).max(axis=1) + tasks[1], None

        ends = lax.scan(stage, jnp.zeros(10), (waits_for, usual - saved))[0]
        return ends.max() + jnp.sum(rates * saved**2)

    def convex(cp: Any) -> Any:
        saved, ends = cp.Variable((stages, 10)), cp.Variable((stages + 1, 10))
        s, i, j = np.nonzero(waits_for)
        order = [ends[0] == 0, ends[s + 1, i] >= ends[s, j] + usual[s, i] - saved[s, i]]
        return cp.Problem(
            cp.Minimize(cp.max(ends[-1]) + cp.sum(cp.multiply(rates, saved**2))), order
        )

    return Case(cost, np.zeros((stages, 10)), convex)


def sorted_l1(scale: float = 1) -> Case:
    """Least squares with falling weights on the sorted absolute coefficients (SLOPE)."""
    rng, n = np.random.default_rng(18), int(200 * scale)
    X = rng.normal(size=(2 * n, n)) / np.sqrt(2 * n)
    y = X[:, : n // 10] @ rng.uniform(3, 8, n // 10) + rng.normal(size=2 * n)
    weights = norm.ppf(1 - 0.1 * np.arange(1, n + 1) / 2 / n)

    def convex(cp: Any) -> Any:
        b = cp.Variable(n)
        return cp.Problem(
            cp.Minimize(cp.sum_squares(X @ b - y) / 2 + cp.dotsort(cp.abs(b), weights))
        )

    def cost(b: Any) -> Any:
        return jnp.sum((X @ b - y) ** 2) / 2 + jnp.sort(jnp.abs(b))[::-1] @ weights

    return Case(cost, np.zeros(n), convex)


def sphere(scale: float = 1) -> Case:
    """Tammes's problem: the least distance between points on a sphere, from the full matrix."""
    points = int(60 * scale)

    def crowding(X: Any) -> Any:
        U = X / jnp.linalg.norm(X, axis=1, keepdims=True)
        return -(jnp.linalg.norm(U[:, None] - U[None], axis=-1) + 10 * jnp.eye(points)).min()

    def smooth(cp: Any) -> Any:
        U, least, (i, j) = cp.Variable((points, 3)), cp.Variable(), np.triu_indices(points, 1)
        U.value, least.value = start / np.linalg.norm(start, axis=1, keepdims=True), 0.1
        apart = cp.sum(cp.square(U[i] - U[j]), axis=1) >= cp.square(least)
        return cp.Problem(cp.Minimize(-least), [apart, cp.sum(cp.square(U), axis=1) == 1])

    start = np.random.default_rng(19).normal(size=(points, 3))
    return Case(crowding, start, smooth=smooth)


def inventory(scale: float = 1) -> Case:
    """Bounded orders against changing prices, with costs for stock and for shortage."""
    rng, days = np.random.default_rng(20), int(200 * scale)
    demand, price = rng.gamma(4, 2.5, days), 1 + np.sin(np.arange(days) / 5) / 2

    def cost(orders: Any) -> Any:
        def day(stock: Any, change: Any) -> Any:
            stock += change
            return stock, jnp.maximum(0.05 * stock, -0.5 * stock)

        return price @ orders + lax.scan(day, 0.0, orders - demand)[1].sum()

    def convex(cp: Any) -> Any:
        stock = cp.Variable(days + 1)
        orders = cp.diff(stock) + demand
        total = price @ orders + cp.sum(cp.maximum(0.05 * stock, -0.5 * stock))
        return cp.Problem(cp.Minimize(total), [stock[0] == 0, orders >= 0, orders <= 20])

    return Case(cost, np.full(days, 10.0), convex, (0, 20))


SIX = [groups, queue, battery, censored, max_affine, relu_network]
FURTHER = [critical_path, sorted_l1, sphere]
RECURSIONS = [queue, battery, inventory]
