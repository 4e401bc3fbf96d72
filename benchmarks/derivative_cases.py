"""Problems in one array θ whose solutions have closed forms that JAX can differentiate twice."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.numpy.linalg import eigh, eigvalsh, norm, svd

import nsbundle as nsb


class Case(NamedTuple):
    """`problem(θ)` gives the arguments of `minimize` by name, and `exact(θ)` the minimiser."""

    shape: tuple[int, ...]
    problem: Callable
    exact: Callable

    def solved(self, theta, **options):
        """A number that depends on all of the minimiser and on the value, and the solution."""
        solution = nsb.minimize(**self.problem(theta), **options)
        return score(solution.x) + solution.value, solution

    def gradient(self, theta):
        """Of that number. The value's part is by the envelope theorem."""
        x = self.exact(theta)
        value = jax.grad(lambda theta: self.problem(theta)["fn"](x))(theta)
        return jax.grad(lambda theta: score(self.exact(theta)))(theta) + value


def score(x):
    return jnp.sin(1 + jnp.arange(x.size, dtype=x.dtype)) @ x.ravel()


def nearest(theta, extra=lambda x: 0, **options):
    def fn(x):
        return jnp.sum((x - theta) ** 2) / 2 + extra(x)

    return {"fn": fn, "x0": jnp.zeros_like(theta), **options}


def shrunk(z, amount):
    return jnp.sign(z) * jnp.maximum(abs(z) - amount, 0)


def root(falling, like):
    """Of a piecewise linear function, by bisection. A last step of Newton's has its derivatives."""

    def crossing(level):
        def halve(_, ends):
            middle = ends.mean()
            return ends.at[jnp.where(falling(middle) > level, 0, 1)].set(middle)

        return lax.fori_loop(0, 60, halve, jnp.array([-50, 50], like.dtype))[0]

    # If it vanishes on an interval, take the middle.
    t = lax.stop_gradient(crossing(1e-12) + crossing(-1e-12)) / 2
    slope = lax.stop_gradient(jax.grad(falling)(t))
    return t - falling(t) / jnp.where(slope < 0, slope, 1)


def capped(z, total, cap=np.inf):
    return jnp.clip(z - root(lambda t: jnp.clip(z - t, 0, cap).sum() - total, z), 0, cap)


def of_spectrum(fn, matrix):
    values, vectors = eigh((matrix + matrix.T) / 2)
    return (vectors * fn(values)[None]) @ vectors.T + (matrix - matrix.T) / 2


def low_rank(theta):
    left, values, right = svd(theta, full_matrices=False)
    return (left * shrunk(values, 1.2)[None]) @ right


def portfolio(theta):
    held = 1 / 8

    def weights(shift):
        return jnp.clip(held + shrunk((theta - shift) / 4 - held, 0.0625), 0, 1)

    return weights(root(lambda shift: weights(shift).sum() - 1, theta))


def sparse(theta):
    """Under half the difference of the 1-norm and the 2-norm. The largest entry always stays."""
    largest, rest = abs(theta) == abs(theta).max(), shrunk(theta, 0.5)
    several = jnp.any(rest != 0)
    rest = jnp.where(several, rest, 1)
    return jnp.where(several, rest * (1 + 0.5 / norm(rest)), jnp.where(largest, theta, 0))


def store(x):
    """The sum of the levels of a queue that is emptied in every other step."""

    def step(level, change):
        level = jnp.maximum(level + change, 0)
        return level, level

    changes = jnp.stack([x, jnp.full_like(x, -100)], axis=1).ravel()
    return lax.scan(step, jnp.zeros((), x.dtype), changes)[1].sum()


def lengths(z):
    return norm(z, axis=1, keepdims=True)


DESIGN = np.random.default_rng(0).normal(size=(9, 3)).astype(np.float32)

CASES = {
    "portfolio": Case(
        (8,),
        lambda t: {
            "fn": lambda w: -t @ w + 2 * w @ w + abs(w - 1 / 8).sum() / 4,
            "x0": jnp.full_like(t, 1 / 8),
            "bounds": (0, 1),
            "equalities": lambda w: w.sum() - 1,
        },
        portfolio,
    ),
    "softmax": Case(
        (4,),
        lambda t: {
            "fn": lambda x: -t @ x + x @ jnp.log(x) / 4,
            "x0": jnp.full_like(t, 1 / 4),
            "bounds": (0, 1),
            "equalities": lambda x: x.sum() - 1,
        },
        lambda t: jax.nn.softmax(4 * t),
    ),
    "norm of residuals": Case(
        (9,),
        lambda t: {"fn": lambda x: norm(DESIGN.astype(t.dtype) @ x - t), "x0": 0 * t[:3]},
        lambda t: jnp.linalg.pinv(DESIGN.astype(t.dtype)) @ t,
    ),
    "groups": Case(
        (4, 2),
        lambda t: nearest(t, lambda x: lengths(x).sum()),
        lambda t: t * jnp.maximum(1 - 1 / lengths(t), 0),
    ),
    "largest norm": Case(
        (4, 2),
        lambda t: nearest(t, lambda x: lengths(x).max()),
        lambda t: t * (1 - capped(lengths(t), 1) / lengths(t)),
    ),
    "largest entries": Case(
        (7,), lambda t: nearest(t, lambda x: jnp.sort(x)[-3:].sum()), lambda t: t - capped(t, 3, 1)
    ),
    "largest eigenvalue": Case(
        (3, 3),
        lambda t: nearest(t, lambda x: 2 * eigvalsh(x)[-1]),
        lambda t: of_spectrum(lambda v: v - capped(v, 2), t),
    ),
    "nuclear norm": Case((4, 3), lambda t: nearest(t, lambda x: 1.2 * norm(x, "nuc")), low_rank),
    "balls": Case(
        (4, 2),
        lambda t: nearest(t, constraints=lambda x: norm(x, axis=1) - 1),
        lambda t: t / jnp.maximum(lengths(t), 1),
    ),
    "ball of the 1-norm": Case(
        (12,),
        lambda t: nearest(t, constraints=lambda x: abs(x).sum() - 1, bounds=(-1, 1)),
        lambda t: jnp.sign(t) * capped(abs(t), 1),
    ),
    "semidefinite": Case(
        (3, 3),
        lambda t: nearest(t, constraints=lambda x: -eigvalsh(x)[0]),
        lambda t: of_spectrum(lambda v: jnp.maximum(v, 0), t),
    ),
    "redundant constraints": Case(
        (5,),
        lambda t: nearest(
            t,
            constraints=lambda x: (-x, -3 * x, x.sum() - 1),
            equalities=lambda x: (x.sum() - 1, 2 - 2 * x.sum()),
        ),
        lambda t: capped(t, 1),
    ),
    "sphere": Case(
        (3,),
        lambda t: nearest(t, equalities=lambda x: x @ x - 1) | {"x0": t},
        lambda t: t / norm(t),
    ),
    "nested": Case(
        (6,),
        lambda t: nearest(t, lambda x: abs(jnp.maximum(abs(x) - 0.25, 0) + 1).sum() / 2),
        lambda t: jnp.where(abs(t) < 0.25, t, jnp.sign(t) * jnp.maximum(abs(t) - 0.5, 0.25)),
    ),
    "concave": Case(
        (5,),
        lambda t: nearest(t, lambda x: abs(x).sum() / 2 - norm(x) / 2) | {"x0": t},
        sparse,
    ),
    "in a loop": Case((5,), lambda t: nearest(t, store), lambda t: t - jnp.clip(t, 0, 1)),
}
