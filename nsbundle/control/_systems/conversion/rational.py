"""One entry of a transfer matrix, and its realisation as a cascade of small sections."""

import dataclasses
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from itertools import accumulate
from typing import Any

import numpy as np
from jaxtyping import Complex

from ..connect import series, static_gain
from ..precision import EPS, GOLDEN
from ..state_space import StateSpace, as_real_array
from .roots import REAL, ratio, roots_of

Roots = Complex[np.ndarray, " k"]  # the real ones, and of each pair the upper one
Points = Complex[np.ndarray, " points"]


@dataclasses.dataclass(frozen=True)
class Rational:
    """`gain * prod(s - zeros) / prod(s - poles)`.

    Attributes:
        response: that of the source, computed from its own data.
        doubt: by how much, relatively, rounding those data once can change the response.
    """

    zeros: Roots
    poles: Roots
    gain: float
    response: Callable[[Points], np.ndarray]
    doubt: Callable[[Points], np.ndarray]

    def __post_init__(self) -> None:
        above, below = (len(with_conjugates(roots)) for roots in (self.zeros, self.poles))
        if above > below:
            raise ValueError(
                f"The transfer function is improper: its numerator has degree {above} and its "
                f"denominator {below}, so it has no state-space form. Add fast poles to it."
            )

    @classmethod
    def of_polynomials(cls, numerator: Any, denominator: Any, dt: float) -> "Rational":
        given = {"The numerator": numerator, "The denominator": denominator}
        above, below = (
            np.trim_zeros(np.ravel(as_real_array(name, c)), "f") for name, c in given.items()
        )
        if len(below) == 0:
            raise ValueError("The denominator of the transfer function is zero.")
        if len(above) == 0:
            above, below = np.zeros(1), np.ones(1)
        exact = [[Fraction(c) for c in each] for each in (above, below)]
        zeros, poles = (_roots(each, dt) for each in exact)

        def response(points: Points) -> np.ndarray:
            return np.array([ratio(exact[0], exact[1], z) for z in points])

        def doubt(points: Points) -> np.ndarray:
            return EPS / 2 * np.sum([_cancellation(c, points) for c in exact if any(c)], axis=0)

        return cls(zeros, poles, float(exact[0][0] / exact[1][0]), response, doubt)

    @classmethod
    def of_roots(cls, zeros: Any, poles: Any, gain: Any) -> "Rational":
        gain = float(as_real_array("The gain", np.real_if_close(gain)).item())
        zeros, poles = (
            np.ravel(roots).astype(complex) if gain else np.zeros(0) for roots in (zeros, poles)
        )

        def response(points: Points) -> np.ndarray:
            # By logarithms, because a product of many factors can overflow.
            above, below = (np.log(points[:, None] - roots).sum(1) for roots in (zeros, poles))
            return np.sign(gain) * np.exp(np.log(abs(gain) or 1) + above - below)

        def doubt(points: Points) -> np.ndarray:
            roots = np.concatenate([zeros, poles])
            return EPS / 2 * np.abs(roots / (points[:, None] - roots)).sum(1)

        return cls(_upper("zeros", zeros), _upper("poles", poles), gain, response, doubt)

    def realised(self, dt: float) -> StateSpace:
        """Each zero shares a section with the nearest pole, so that little cancels."""
        origin = float(bool(dt))
        sections = _paired(self.zeros - origin, self.poles - origin)
        # Neighbours apart, or a long filter's gain would build up and then cancel.
        sections.sort(
            key=lambda section: np.angle(np.sum(section[0][:1] or section[1][:1]) + origin)
        )
        order = np.argsort(GOLDEN * np.arange(len(sections)) % 1)
        parts, gain = [static_gain(np.ones((1, 1)), dt)], self.gain
        for zeros, poles in (sections[i] for i in order):
            part, size = _section(zeros, poles, _pace(self.poles - origin), dt)
            parts, gain = [*parts, part], gain * size
        return functools.reduce(series, [*parts, static_gain(np.full((1, 1), gain), dt)])


def with_conjugates(roots: Roots) -> Complex[np.ndarray, " n"]:
    return np.concatenate([roots, np.conj(roots[np.imag(roots) > 0])])


def _upper(name: str, roots: np.ndarray) -> Roots:
    if not np.isfinite(roots).all():
        raise ValueError(f"The {name} have a NaN or infinite entry.")
    real = np.abs(np.imag(roots)) <= REAL * np.abs(roots)
    upper, lower = (roots[~real & (sign * np.imag(roots) > 0)] for sign in (1, -1))
    gaps = np.abs(upper[:, None] - lower.conj()).min(1, initial=np.inf)
    if len(upper) != len(lower) or np.any(gaps > EPS**0.5 * np.abs(upper)):
        raise ValueError(f"The {name} must be real or come in conjugate pairs.")
    return np.concatenate([np.real(roots[real]), upper]).astype(complex)


def _cancellation(coefficients: list[Fraction], points: Points) -> np.ndarray:
    """The sum of the sizes of a polynomial's terms, over the size of their sum."""
    degree = len(coefficients) - 1
    # Scaled to the largest term, which could overflow.
    logs = np.log(np.abs(points))[:, None] * np.arange(degree, -1, -1)
    logs = np.logaddexp.reduce(logs + [math.log(abs(c)) if c else -np.inf for c in coefficients], 1)
    return np.array(
        [
            abs(ratio([Fraction(2) ** round(size / math.log(2))], coefficients, z))
            for size, z in zip(logs, points, strict=True)
        ]
    )


def _roots(coefficients: list[Fraction], dt: float) -> Roots:
    """A sampled integrator that rounding has moved off z = 1 is put back there."""
    integrators = 0
    noise = [EPS * abs(c) for c in coefficients]
    while dt and len(coefficients) > 1:
        # These divide by z - 1, and leave the remainder last.
        quotient, noise = list(accumulate(coefficients)), list(accumulate(noise))
        if abs(quotient[-1]) > noise.pop():
            break
        coefficients, integrators = quotient[:-1], integrators + 1
    return np.concatenate([np.ones(integrators), roots_of(coefficients)]).astype(complex)


def _paired(zeros: Roots, poles: Roots) -> list[tuple[list[complex], list[complex]]]:
    """The zeros and poles of each section: one real pole, two, or a pair."""
    speeds = np.abs(np.concatenate([zeros, poles]))
    slowest = speeds[speeds > 0].min(initial=1.0) / 2  # which stands for the speed of an integrator

    def distances(zeros: list[complex], poles: list[complex]) -> np.ndarray:
        z, p = np.array(zeros)[:, None], np.array(poles)[None]
        # The second term tells apart poles that are all decades away.
        sizes = np.maximum(abs(z), slowest), np.maximum(abs(p), slowest)
        return abs(z - p) / (sizes[0] + sizes[1]) + abs(np.log(sizes[0]) - np.log(sizes[1]))

    def nearest(zeros: list[complex], poles: list[complex]) -> tuple[int, int]:
        return divmod(int(distances(zeros, poles).argmin()), len(poles))

    sections, free = [], list(poles)
    pairs, singles = list(zeros[np.imag(zeros) > 0]), list(zeros[np.imag(zeros) == 0])
    while pairs:
        reals = [pole for pole in free if not pole.imag]
        usable = [pole for pole in free if pole.imag or len(reals) > 1]
        i, j = nearest(pairs, usable)
        zero, chosen = pairs.pop(i), [usable[j], usable[j].conjugate()]
        free.remove(chosen[0])
        if not chosen[0].imag:
            reals.remove(chosen[0])
            chosen[1] = reals[nearest([zero], reals)[1]]
            free.remove(chosen[1])
        sections.append(([zero, zero.conjugate()], chosen))
    sections += [([], [pole, pole.conjugate()] if pole.imag else [pole]) for pole in free]
    while singles:
        roomy = [section for section in sections if len(section[0]) < len(section[1])]
        i, j = nearest(singles, [poles[0] for _, poles in roomy])
        roomy[j][0].append(singles.pop(i))
    return sections


def _pace(poles: Roots) -> float:
    """The rate given to an integrator, which has none of its own."""
    speeds = np.abs(poles[poles != 0])
    return float(np.exp(np.log(speeds).mean())) if len(speeds) else 1.0


def _section(
    zeros: list[complex], poles: list[complex], pace: float, dt: float
) -> tuple[StateSpace, float]:
    """A system with entries of like size, and the factor that it lacks.

    In discrete time the roots are given as z - 1.
    """
    first, order = poles[0].real, len(poles)
    rate = max(map(abs, poles)) or pace
    # In the variable t = (s - first) / rate the states are 1 / below(t) and t / below(t).
    above, below = (
        np.atleast_1d(np.poly((np.array(r) - first) / rate)).real for r in (zeros, poles)
    )
    above = np.pad(above, (order + 1 - len(above), 0))
    D, C = above[0], (above - above[0] * below)[:0:-1]
    A = np.eye(order, k=1)
    A[-1] -= below[:0:-1]
    A = rate * A
    A[np.diag_indices(order)] = np.real(poles) + bool(dt)
    size = max(abs(D), *abs(C))
    system = StateSpace(A, rate * np.eye(order)[:, -1:], C[None] / size, D / size, dt)
    return system, size * rate ** (len(zeros) - order)
