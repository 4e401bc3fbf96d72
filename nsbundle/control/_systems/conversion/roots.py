"""Polynomials in exact arithmetic: their values, and their roots to full precision.

Floating point would do neither for a system sampled fast, whose poles crowd around 1.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from jaxtyping import Complex

from ..precision import EPS

Polynomial = Sequence[Fraction]  # highest power first; every denominator is a power of two

# Aberth's iteration needs three sweeps for simple roots, and about 18 k for one that is k-fold.
BASE_SWEEPS, SWEEPS_PER_ROOT = 50, 25
# Its starts are scattered by this, relatively, so that they are neither equal nor conjugate.
SCATTER = 1e-6
# A root this close to the real axis, relatively, is real. A multiple one ends a few eps off it.
REAL = 1e3 * EPS
BITS = 64


def _horner(coefficients: Polynomial, z: complex) -> tuple[int, int, int]:
    """Integers a, b, d such that the value at z is (a + jb) / d."""
    shift = max(BITS - math.frexp(abs(z))[1], 0)
    x, y = (round(math.ldexp(part, shift)) for part in (z.real, z.imag))
    common, a, b = max(c.denominator for c in coefficients), 0, 0
    for k, c in enumerate(coefficients):
        term = c.numerator * (common // c.denominator) << shift * k
        a, b = a * x - b * y + term, a * y + b * x
    return a, b, common << shift * (len(coefficients) - 1)


def ratio(above: Polynomial, below: Polynomial, z: complex) -> complex:
    """`above(z) / below(z)`, rounded once."""
    (a, b, d), (e, f, g) = _horner(above, z), _horner(below, z)
    size = (e * e + f * f) * d
    try:
        return complex((a * e + b * f) * g / size, (b * e - a * f) * g / size)
    except (ZeroDivisionError, OverflowError):
        return complex(np.inf)


def roots_of(coefficients: Polynomial) -> Complex[np.ndarray, " k"]:
    """The real roots, and of each pair the upper one."""
    coefficients, at_origin = list(coefficients), 0
    while len(coefficients) > 1 and coefficients[-1] == 0:
        coefficients, at_origin = coefficients[:-1], at_origin + 1
    if (degree := len(coefficients) - 1) == 0:
        return np.zeros(at_origin, complex)
    slopes = [c * (degree - k) for k, c in enumerate(coefficients[:-1])]
    roots = np.roots([float(c / coefficients[0]) for c in coefficients]).astype(complex)
    # A root that is tiny beside the others can come out as 0.
    roots = np.where(roots == 0, EPS * np.abs(roots).max(initial=0), roots)
    roots *= 1 + SCATTER * np.exp(1j * (1 + np.arange(degree)))
    moving = list(range(degree))
    for _ in range(BASE_SWEEPS + SWEEPS_PER_ROOT * degree):
        for i in list(moving):
            gaps = roots[i] - roots
            pull = ratio(slopes, coefficients, roots[i]) - (1 / gaps[gaps != 0]).sum()
            step = 1 / pull if 0 < abs(pull) < np.inf else 0.0
            roots[i] -= step
            if abs(step) <= EPS * abs(roots[i]):
                moving.remove(i)
        if not moving:
            break
    real = np.abs(np.imag(roots)) <= REAL * np.abs(roots)
    return np.concatenate(
        [np.zeros(at_origin), np.real(roots[real]), roots[~real & (np.imag(roots) > 0)]]
    )
