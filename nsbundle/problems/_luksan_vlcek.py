"""The 25 general unconstrained problems of Lukšan and Vlček.

They are collected in L. Lukšan and J. Vlček, "Test problems for nonsmooth unconstrained and
linearly constrained optimization", Technical Report 798, Institute of Computer Science, Academy
of Sciences of the Czech Republic (2000).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float64

from . import _haarala, _tables
from ._problem import (
    Block,
    Point,
    Problem,
    Value,
    from_function,
    from_pieces,
    like,
    one_term,
    termwise,
)


def _rosenbrock(x: Point) -> Block:
    a, b = x
    return one_term(100 * (b - a**2) ** 2 + (1 - a) ** 2)


def _cb2(x: Point) -> Block:
    a, b = x
    return one_term(a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a))


def _dem(x: Point) -> Block:
    a, b = x
    return one_term(5 * a + b, -5 * a + b, a**2 + b**2 + 4 * b)


def _ql(x: Point) -> Block:
    a, b = x
    return x @ x + 10 * one_term(jnp.zeros_like(a), 4 - 4 * a - b, 6 - a - 2 * b)


def _mifflin1(x: Point) -> Block:
    return one_term(-x[0], -x[0] + 20 * (x @ x - 1))


def _wolfe(x: Point) -> Value:
    a, b = x
    in_cone = a > jnp.abs(b)
    # The root's infinite slope at the origin would reach the gradient from the unused branch.
    root = jnp.sqrt(jnp.where(in_cone, 9 * a**2 + 16 * b**2, 1))
    return jnp.where(in_cone, 5 * root, 9 * a + 16 * jnp.abs(b) - jnp.minimum(a, 0) ** 9)


def _rosen_suzuki(x: Point) -> Block:
    a, b, c, d = x
    cost = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    return cost + 10 * one_term(
        jnp.zeros_like(a),
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    )


def _shor(x: Point) -> Block:
    squares = jnp.sum((x[None, :] - like(x, _tables.SHOR_CENTRES)) ** 2, axis=1)
    return one_term(like(x, _tables.SHOR_WEIGHTS) * squares)


def _colville1(x: Point) -> Block:
    a, b, c, d, e = (like(x, table) for table in _tables.COLVILLE)
    cost = d @ x**3 + x @ c @ x + e @ x
    return one_term(cost, cost + 50 * (b - a @ x))


def _hs78(x: Point) -> tuple[Block, Block]:
    a, b, c, d, e = x
    penalty = 10 * jnp.stack([x @ x - 10, b * c - 5 * d * e, a**3 + b**3 + 1])
    return one_term(a * b * c * d * e), termwise(penalty, -penalty)


def _el_attar(x: Point) -> Block:
    t = like(x, np.arange(51) / 10)
    target = (
        0.5 * jnp.exp(-t)
        - jnp.exp(-2 * t)
        + 0.5 * jnp.exp(-3 * t)
        + 1.5 * jnp.exp(-1.5 * t) * jnp.sin(7 * t)
        + jnp.exp(-2.5 * t) * jnp.sin(5 * t)
    )
    model = x[0] * jnp.exp(-x[1] * t) * jnp.cos(x[2] * t + x[3]) + x[4] * jnp.exp(-x[5] * t)
    return termwise(model - target, target - model)


def _maxquad(x: Point) -> Block:
    i = np.arange(1, 11)
    k = np.arange(1, 6)[:, None]
    upper = np.triu(np.exp(i[:, None] / i) * np.cos(i[:, None] * i), 1)
    off_diagonal = np.sin(k)[:, :, None] * (upper + upper.T)
    diagonal = np.abs(np.sin(k)) * i / 10 + np.abs(off_diagonal).sum(axis=2)
    quadratic = off_diagonal + diagonal[:, :, None] * np.eye(10)
    linear = np.exp(i / k) * np.sin(i * k)
    return one_term((like(x, quadratic) @ x - like(x, linear)) @ x)


def _gill(x: Point) -> Block:
    penalty = jnp.sum((x - 1) ** 2) + 1e-3 * (x @ x - 0.25) ** 2
    powers = np.vander(np.arange(1, 30) / 29, 10, increasing=True)
    polynomial = like(x, powers) @ x
    slope = like(x, powers[:, :-1] * np.arange(1, 10)) @ x[1:]
    watson = jnp.sum((slope - polynomial**2 - 1) ** 2) + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2
    # Not the usual chained Rosenbrock function: it is the later coordinate that is drawn to 1.
    valley = jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2)
    return one_term(penalty, watson, valley)


def _steiner2(x: Point) -> Value:
    junctions = x.reshape(2, 6).T
    ends = like(x, _tables.STEINER_ENDS)
    path = jnp.concatenate([ends[:1], junctions, ends[1:]])
    edges = jnp.concatenate([jnp.diff(path, axis=0), junctions - like(x, _tables.STEINER_SITES)])
    squares = jnp.sum(edges**2, axis=1)
    # The kinks are edges of length zero, where the root's slope is infinite; 0 is a subgradient.
    zero = squares == 0
    lengths = jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares)))
    return like(x, _tables.STEINER_PATH_WEIGHTS + _tables.STEINER_SITE_WEIGHTS) @ lengths


def _steiner2_start() -> Float64[np.ndarray, " 12"]:
    first, last = _tables.STEINER_ENDS
    sites = np.array([*_tables.STEINER_SITES, last])
    path = [np.array(first)]
    for site, following in zip(sites[:-1], sites[1:], strict=True):
        path.append((path[-1] + site + following) / 3)
    return np.array(path[1:]).T.ravel()


def _maxl(x: Point) -> Block:
    return one_term(x, -x)


def _tr48(x: Point) -> tuple[Block, Block]:
    margins = x[None, :] - like(x, _tables.tr48_costs())
    revenue = like(x, _tables.TR48_DEMANDS)[:, None] * margins
    return revenue, one_term(-like(x, _tables.TR48_SUPPLIES) @ x)


def _goffin(x: Point) -> Block:
    return one_term(x.size * x - x.sum())


def _l1hilb(x: Point) -> Block:
    y = _haarala.hilbert_product(x)
    return termwise(y, -y)


def _shell_dual(x: Point) -> tuple[Block, Block]:
    a, b, c, d, e = (like(x, table) for table in _tables.COLVILLE)
    y, z = x[:5], x[5:]
    quadratic, cubic = y @ c @ y - b @ z, 2 * d @ y**3
    penalty = 100 * jnp.concatenate([z @ a - 2 * c @ y - 3 * d * y**2 - e, -x])
    cost = one_term(quadratic + cubic, quadratic - cubic)
    return cost, termwise(jnp.zeros_like(penalty), penalty)


def luksan_vlcek() -> dict[str, Problem]:
    """The 25 problems of Lukšan and Vlček, in 2 to 50 variables, by name.

    All but `Wolfe` and `Steiner2` have `pieces`. Optima are the published ones, to at most eight
    digits. `Colville1` and `HS78` are unbounded below: their optima are local minima.
    """
    last_axis = [0, 0, 0, 0, 1]
    shell_start = np.where(np.arange(15) == 11, 60, 1e-4)
    problems = [
        from_pieces("Rosenbrock", _rosenbrock, [-1.2, 1], 0.0, convex=False),
        from_pieces("Crescent", _haarala.chained_crescent_2, [-1.5, 2], 0.0, convex=False),
        from_pieces("CB2", _cb2, [1, -0.1], 1.9522245, convex=True),
        from_pieces("CB3", _haarala.chained_cb3_1, [2, 2], 2.0, convex=True),
        from_pieces("DEM", _dem, [1, 1], -3.0, convex=True),
        from_pieces("QL", _ql, [-1, 5], 7.2, convex=True),
        from_pieces("LQ", _haarala.chained_lq, [-0.5, -0.5], -1.4142136, convex=True),
        from_pieces("Mifflin1", _mifflin1, [0.8, 0.6], -1.0, convex=True),
        # Often listed as nonconvex, but both of its pieces are convex quadratics.
        from_pieces("Mifflin2", _haarala.chained_mifflin2, [-1, -1], -1.0, convex=True),
        from_function("Wolfe", _wolfe, [3, 2], -8.0, convex=True),
        from_pieces("RosenSuzuki", _rosen_suzuki, np.zeros(4), -44.0, convex=True),
        from_pieces("Shor", _shor, last_axis, 22.600162, convex=True),
        from_pieces("Colville1", _colville1, last_axis, -32.348679, convex=False),
        from_pieces("HS78", _hs78, [-2, 1.5, 2, -1, -1], -2.9197004, convex=False),
        from_pieces("ElAttar", _el_attar, [2, 2, 7, 0, -2, 1], 0.5598131, convex=False),
        from_pieces("Maxquad", _maxquad, np.ones(10), -0.8414083, convex=True),
        from_pieces("Gill", _gill, np.full(10, -0.1), 9.7857721, convex=False),
        from_function("Steiner2", _steiner2, _steiner2_start(), 16.703838, convex=True),
        from_pieces("Maxq", _haarala.maxq, _haarala.maxq_start(20), 0.0, convex=True),
        from_pieces("Maxl", _maxl, _haarala.maxq_start(20), 0.0, convex=True),
        from_pieces("TR48", _tr48, np.zeros(48), -638565.0, convex=True),
        from_pieces("Goffin", _goffin, np.arange(1, 51) - 25.5, 0.0, convex=True),
        from_pieces("MXHILB", _haarala.mxhilb, np.ones(50), 0.0, convex=True),
        from_pieces("L1HILB", _l1hilb, np.ones(50), 0.0, convex=True),
        from_pieces("ShellDual", _shell_dual, shell_start, 32.348679, convex=False),
    ]
    return {problem.name: problem for problem in problems}
