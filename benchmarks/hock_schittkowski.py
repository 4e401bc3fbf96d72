"""Problems from W. Hock and K. Schittkowski, Test Examples for Nonlinear Programming Codes (1981).

Each has its standard start and its published optimum. As in the book, an inequality is `>= 0`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, log, sin

R2, R3, PI, INF = 2**0.5, 3**0.5, np.pi, np.inf


class Problem(NamedTuple):
    """Its functions take the variables one by one."""

    cost: Callable[..., Any]
    start: list[float]
    optimum: float
    above: Callable[..., list] | None = None
    level: Callable[..., list] | None = None
    bounds: tuple | None = None

    def fn(self, x: Any) -> Any:
        return self.cost(*x)

    @property
    def options(self) -> dict[str, Any]:
        """For `minimize`."""
        return {
            "bounds": self.bounds and tuple(np.array(side, float) for side in self.bounds),
            "constraints": self.above and (lambda x: -jnp.array(self.above(*x))),
            "equalities": self.level and (lambda x: jnp.array(self.level(*x))),
        }


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _74(a, b, c, d):
    return [
        1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a,
        1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b,
        1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8,
    ]


def _80(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def _104(a, b, c, d, e, f, g, h):
    return 0.4 * a**0.67 * g**-0.67 + 0.4 * b**0.67 * h**-0.67 + 10 - a - b


ENERGIES = np.array(
    [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
)


def _free_energy(*amounts):
    x = jnp.array(amounts)
    return x @ (ENERGIES + log(x / x.sum()))


def _balances(a, b, c, d, e, f, g, h, i, j):
    return [a + 2 * b + 2 * c + f + j - 2, d + 2 * e + f + g - 1, c + g + h + 2 * i + j - 1]


# fmt: off
PROBLEMS = {
    6: Problem(lambda a, b: (1 - a) ** 2, [-1.2, 1], 0, level=lambda a, b: [10 * (b - a**2)]),
    7: Problem(lambda a, b: log(1 + a**2) - b, [2, 2], -R3,
               level=lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    9: Problem(lambda a, b: sin(PI * a / 12) * cos(PI * b / 16), [0, 0], -0.5,
               level=lambda a, b: [4 * a - 3 * b]),
    10: Problem(lambda a, b: a - b, [-10, 10], -1, lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    11: Problem(lambda a, b: (a - 5) ** 2 + b**2 - 25, [4.9, 0.1], -8.498464223,
                lambda a, b: [b - a**2]),
    12: Problem(lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [0, 0], -30,
                lambda a, b: [25 - 4 * a**2 - b**2]),
    14: Problem(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], 9 - 2.875 * 7**0.5,
                lambda a, b: [1 - a**2 / 4 - b**2], lambda a, b: [a - 2 * b + 1]),
    15: Problem(rosenbrock, [-2, 1], 306.5, lambda a, b: [a * b - 1, a + b**2],
                bounds=(-INF, [0.5, INF])),
    17: Problem(rosenbrock, [-2, 1], 1, lambda a, b: [b**2 - a, a**2 - b],
                bounds=([-0.5, -INF], [0.5, 1])),
    18: Problem(lambda a, b: a**2 / 100 + b**2, [2, 2], 5,
                lambda a, b: [a * b - 25, a**2 + b**2 - 25], bounds=([2, 0], 50)),
    19: Problem(lambda a, b: (a - 10) ** 3 + (b - 20) ** 3, [20.1, 5.84], -6961.81381,
                lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100,
                              82.81 - (b - 5) ** 2 - (a - 6) ** 2], bounds=([13, 0], 100)),
    21: Problem(lambda a, b: a**2 / 100 + b**2 - 100, [-1, -1], -99.96,
                lambda a, b: [10 * a - b - 10], bounds=([2, -50], 50)),
    23: Problem(lambda a, b: a**2 + b**2, [3, 1], 2,
                lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
                bounds=(-50, 50)),
    24: Problem(lambda a, b: ((a - 3) ** 2 - 9) * b**3 / (27 * R3), [1, 0.5], -1,
                lambda a, b: [a / R3 - b, a + R3 * b, 6 - a - R3 * b], bounds=(0, INF)),
    26: Problem(lambda a, b, c: (a - b) ** 2 + (b - c) ** 4, [-2.6, 2, 2], 0,
                level=lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Problem(lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2, [2, 2, 2], 0.04,
                level=lambda a, b, c: [a + c**2 + 1]),
    28: Problem(lambda a, b, c: (a + b) ** 2 + (b + c) ** 2, [-4, 1, 1], 0,
                level=lambda a, b, c: [a + 2 * b + 3 * c - 1]),
    29: Problem(lambda a, b, c: -a * b * c, [1, 1, 1], -16 * R2,
                lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]),
    32: Problem(lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2, [0.1, 0.7, 0.2], 1,
                lambda a, b, c: [6 * b + 4 * c - a**3 - 3], lambda a, b, c: [1 - a - b - c],
                (0, INF)),
    33: Problem(lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c, [0, 0, 3], R2 - 6,
                lambda a, b, c: [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4],
                bounds=(0, [INF, INF, 5])),
    34: Problem(lambda a, b, c: -a, [0, 1.05, 2.9], -np.log(np.log(10)),
                lambda a, b, c: [b - exp(a), c - exp(b)], bounds=(0, [100, 100, 10])),
    35: Problem(lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2
                + 2 * a * b + 2 * a * c, [0.5] * 3, 1 / 9, lambda a, b, c: [3 - a - b - 2 * c],
                bounds=(0, INF)),
    37: Problem(lambda a, b, c: -a * b * c, [10] * 3, -3456,
                lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], bounds=(0, 42)),
    39: Problem(lambda a, b, c, d: -a, [2] * 4, -1,
                level=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Problem(lambda a, b, c, d: -a * b * c * d, [0.8] * 4, -0.25,
                level=lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    43: Problem(lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
                [0] * 4, -44,
                lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                                    10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                                    5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    46: Problem(lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
                [R2 / 2, 1.75, 0.5, 2, 2], 0,
                level=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    56: Problem(lambda a, b, c, *_: -a * b * c,
                [1, 1, 1, *[np.arcsin(4.2**-0.5)] * 3, np.arcsin((5 / 7.2) ** 0.5)], -3.456,
                level=lambda a, b, c, d, e, f, g: [
                    a - 4.2 * sin(d) ** 2, b - 4.2 * sin(e) ** 2, c - 4.2 * sin(f) ** 2,
                    a + 2 * b + 2 * c - 7.2 * sin(g) ** 2]),
    60: Problem(lambda a, b, c: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4, [2] * 3, 0.03256820025,
                level=lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * R2], bounds=(-10, 10)),
    61: Problem(lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c, [0] * 3,
                -143.6461422, level=lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    63: Problem(lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c, [2] * 3, 961.7151721,
                level=lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25],
                bounds=(0, INF)),
    64: Problem(lambda a, b, c: 5 * a + 5e4 / a + 20 * b + 72e3 / b + 10 * c + 144e3 / c, [1] * 3,
                6299.842428, lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], bounds=(1e-5, INF)),
    65: Problem(lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [-5, 5, 0],
                0.9535288567, lambda a, b, c: [48 - a**2 - b**2 - c**2],
                bounds=([-4.5, -4.5, -5], [4.5, 4.5, 5])),
    71: Problem(lambda a, b, c, d: a * d * (a + b + c) + c, [1, 5, 5, 1], 17.0140173,
                lambda a, b, c, d: [a * b * c * d - 25],
                lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40], (1, 5)),
    74: Problem(lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [0] * 4,
                5126.4981, lambda a, b, c, d: [d - c + 0.55, c - d + 0.55], _74,
                ([0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55])),
    77: Problem(lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4
                + (e - 1) ** 6, [2] * 5, 0.24150513,
                level=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * R2,
                                             b + c**4 * d**2 - 8 - R2]),
    78: Problem(lambda a, b, c, d, e: a * b * c * d * e, [-2, 1.5, 2, -1, -1], -2.91970041,
                level=_80),
    79: Problem(lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4
                + (d - e) ** 4, [2] * 5, 0.0787768209,
                level=lambda a, b, c, d, e: [a + b**2 + c**3 - 2 - 3 * R2,
                                             b - c**2 + d + 2 - 2 * R2, a * e - 2]),
    80: Problem(lambda a, b, c, d, e: exp(a * b * c * d * e), [-2, 2, 2, -1, -1], 0.0539498478,
                level=_80, bounds=([-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2])),
    100: Problem(lambda a, b, c, d, e, f, g: (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4
                 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
                 [1, 2, 0, 4, 0, 1, 1], 680.6300573,
                 lambda a, b, c, d, e, f, g: [
                     127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                     282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                     196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                     -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g]),
    104: Problem(_104, [6, 3, 0.4, 0.2, 6, 6, 1, 0.5], 3.9511634396,
                 lambda a, b, c, d, e, f, g, h: [
                     1 - 0.0588 * e * g - 0.1 * a, 1 - 0.0588 * f * h - 0.1 * a - 0.1 * b,
                     1 - 4 * c / e - 2 * c**-0.71 / e - 0.0588 * c**-1.3 * g,
                     1 - 4 * d / f - 2 * d**-0.71 / f - 0.0588 * d**-1.3 * h,
                     _104(a, b, c, d, e, f, g, h) - 1, 4.2 - _104(a, b, c, d, e, f, g, h)],
                 bounds=(0.1, 10)),
    106: Problem(lambda a, b, c, *_: a + b + c, [5000, 5000, 5000, 200, 350, 150, 225, 425],
                 7049.248021,  # Below the book's 7049.330923, whose point is not optimal.
                 lambda a, b, c, d, e, f, g, h: [
                     1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
                     a * f - 833.33252 * d - 100 * a + 83333.333,
                     b * g - 1250 * e - b * d + 1250 * d, c * h - 1250000 - c * e + 2500 * e],
                 bounds=([100, 1000, 1000, *[10] * 5], [*[10000] * 3, *[1000] * 5])),
    111: Problem(lambda *x: _free_energy(*map(exp, x)), [-2.3] * 10, -47.76109086,
                 level=lambda *x: _balances(*map(exp, x)), bounds=(-100, 100)),
    112: Problem(_free_energy, [0.1] * 10, -47.76109086, level=_balances, bounds=(1e-6, INF)),
    113: Problem(lambda a, b, c, d, e, f, g, h, i, j: a**2 + b**2 + a * b - 14 * a - 16 * b
                 + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2 + 2 * (f - 1) ** 2 + 5 * g**2
                 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45,
                 [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091,
                 lambda a, b, c, d, e, f, g, h, i, j: [
                     105 - 4 * a - 5 * b + 3 * g - 9 * h, -10 * a + 8 * b + 17 * g - 2 * h,
                     8 * a - 2 * b - 5 * i + 2 * j + 12,
                     120 - 3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d,
                     40 - 5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d,
                     30 - (a - 8) ** 2 / 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f,
                     -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
                     3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j]),
}
# fmt: on
