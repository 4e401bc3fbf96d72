"""The ten large-scale problems of Haarala, Miettinen and Mäkelä.

They are defined in M. Haarala, K. Miettinen and M. M. Mäkelä, "New limited memory bundle method
for large-scale nonsmooth optimization", Optimization Methods and Software 19 (2004).
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float64

from ._problem import Block, Point, Problem, Value, from_function, from_pieces, one_term, termwise

# No closed form is known: these are the best values found numerically, by dimension.
_MIFFLIN2_OPTIMA = {50: -34.7951814095, 1000: -706.5460085829}


def maxq(x: Point) -> Block:
    return one_term(x**2)


def maxq_start(n: int) -> Float64[np.ndarray, " n"]:
    i = np.arange(1.0, n + 1)
    return np.where(i <= n // 2, i, -i)


def hilbert_product(x: Point) -> Float[Array, " n"]:
    i = jnp.arange(x.size, dtype=x.dtype)
    # Unlike a matrix product, a sum lets the compiler avoid storing the matrix.
    return jnp.sum(x[None, :] / (i[:, None] + i[None, :] + 1), axis=1)


def mxhilb(x: Point) -> Block:
    y = hilbert_product(x)
    return one_term(y, -y)


def chained_lq(x: Point) -> Block:
    a, b = x[:-1], x[1:]
    return termwise(-a - b, -a - b + (a**2 + b**2 - 1))


def chained_cb3_1(x: Point) -> Block:
    a, b = x[:-1], x[1:]
    return termwise(a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a))


def _chained_cb3_2(x: Point) -> Block:
    return one_term(chained_cb3_1(x).sum(axis=0))


def _active_faces(x: Point) -> Value:
    return jnp.log1p(jnp.max(jnp.abs(jnp.append(x, x.sum()))))


def _brown2(x: Point) -> Value:
    def power(base: Float[Array, " terms"], other: Float[Array, " terms"]) -> Value:
        # Derivatives of a power involve log(base), so zeros are kept out of it. The slope this
        # leaves at a zero is 0, which is a subgradient there.
        zero = base == 0
        return jnp.where(zero, 0, jnp.abs(jnp.where(zero, 1, base)) ** (other**2 + 1)).sum()

    return power(x[:-1], x[1:]) + power(x[1:], x[:-1])


def chained_mifflin2(x: Point) -> Block:
    a, b = x[:-1], x[1:]
    excess = a**2 + b**2 - 1
    return termwise(-a + (2 + 1.75) * excess, -a + (2 - 1.75) * excess)


def _chained_crescent_1(x: Point) -> Block:
    return one_term(chained_crescent_2(x).sum(axis=0))


def chained_crescent_2(x: Point) -> Block:
    a, b = x[:-1], x[1:]
    # This is a² + (b - 1)² - 1, without the cancellation near the minimiser at 0.
    excess = a**2 + b * (b - 2)
    return termwise(b + excess, b - excess)


def haarala(n: int = 50) -> dict[str, Problem]:
    """The ten problems of Haarala, Miettinen and Mäkelä in `n` variables, by name.

    All but `ActiveFaces` and `Brown2` have `pieces`. The optimum of `ChainedMifflin2` is `None`
    unless `n` is 50 or 1000. Evaluating `MXHILB` costs O(n²); everything else, building the
    collection included, costs O(n).
    """
    if n < 2:
        raise ValueError(f"The chained problems need at least 2 variables, but n is {n}.")
    ones = np.ones(n)
    even = np.arange(n) % 2 == 0
    crescent_start = np.where(even, -1.5, 2.0)
    problems = [
        from_pieces("MAXQ", maxq, maxq_start(n), 0.0, convex=True),
        from_pieces("MXHILB", mxhilb, ones, 0.0, convex=True),
        from_pieces("ChainedLQ", chained_lq, -ones / 2, -(n - 1) * math.sqrt(2), convex=True),
        from_pieces("ChainedCB3_I", chained_cb3_1, 2 * ones, 2.0 * (n - 1), convex=True),
        from_pieces("ChainedCB3_II", _chained_cb3_2, 2 * ones, 2.0 * (n - 1), convex=True),
        from_function("ActiveFaces", _active_faces, ones, 0.0, convex=False),
        from_function("Brown2", _brown2, np.where(even, -1.0, 1.0), 0.0, convex=False),
        # Often listed as nonconvex, but both pieces of each term are convex quadratics.
        from_pieces(
            "ChainedMifflin2", chained_mifflin2, -ones, _MIFFLIN2_OPTIMA.get(n), convex=True
        ),
        from_pieces("CrescentI", _chained_crescent_1, crescent_start, 0.0, convex=False),
        from_pieces("CrescentII", chained_crescent_2, crescent_start, 0.0, convex=False),
    ]
    return {problem.name: problem for problem in problems}
