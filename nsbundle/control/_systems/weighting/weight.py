"""A weight: taking it in, sampling it, and splitting off what has to be cancelled."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ...._runtime.compile import is_traced
from ..connect import balanced, diagonal, fanned, matrices, namespace, series, static_gain, tustin
from ..conversion.libraries import (
    Fractions,
    fractions_of,
    frequency_data_of,
    from_fractions,
    is_numbers,
    system_or_gain,
)
from ..periods import at_period, common_timebase, retimed
from ..precision import EPS
from ..state_space import StateSpace
from .profile import through
from .singular import Singular, differentiated

# A pole this close to the axis, relative to A, is on it. Rounding splits a double one by the root.
ON_AXIS = 16 * EPS
# Relative to A once it is balanced, that is this at most.
MAX_NOISE = 1e-12
# Tustin's map would give s a pole at Nyquist. Behind a lag of this share of the period, s becomes
# Al-Alaoui's differentiator, whose gain is within 3% of ω up to four fifths of Nyquist.
LAG = 3 / 8
# A pole outside the band is moved by this share of its distance, which changes the gain by 5e-9.
NUDGE = 1e-4
# A product of a marginal part's factors is zero below this, relatively.
NILPOTENT = 1e-7


class Weight(eqx.Module):
    """`proper + Σ polynomial[k] s^(k + 1)`."""

    proper: StateSpace
    polynomial: Float[np.ndarray, "degree p m"]

    @classmethod
    def of(cls, system: StateSpace) -> "Weight":
        return cls(system, np.zeros((0, *system.D.shape)))

    @property
    def is_continuous(self) -> bool:
        """Whether it has dynamics, and these are in continuous time whatever it is joined to."""
        return self.proper._timebase == 0 and bool(len(self.proper.A) or len(self.polynomial))

    def after(self, system: StateSpace) -> "Weight":
        """This weight on the outputs of a system."""
        product = series(system, self.proper)
        if not len(self.polynomial):
            return Weight.of(product)
        xp = namespace(product)
        C, D, left = differentiated(self.polynomial, system)
        C = product.C + xp.pad(C, ((0, 0), (0, len(self.proper.A))))
        product = StateSpace(product.A, product.B, C, product.D + D, product.dt)
        while left and not is_traced(left) and not left[-1].any():
            left.pop()
        return Weight(product, xp.asarray(left).reshape(len(left), *product.D.shape))

    def lagged(self, lag: StateSpace) -> StateSpace:
        """With each input behind as many such lags as make the weight proper."""
        degrees = np.arange(1, len(self.polynomial) + 1)[:, None] * self.polynomial.any(1)
        chains = [static_gain(np.eye(1), lag.dt)]
        for _ in self.polynomial:
            chains.append(series(chains[-1], lag))
        return self.after(diagonal([chains[k] for k in degrees.max(0, initial=0)], lag.dt)).proper

    def fitted(self, name: str, signals: int, dt: float) -> "Weight":
        """For so many signals of a plant with this period. A scalar weight is repeated."""
        weight, own = self, self.proper
        if dt and self.is_continuous:
            weight = Weight.of(tustin(self.lagged(_lag(1 / (LAG * dt))), dt))
        elif dt and len(self.polynomial):  # It is one in z, and delaying it leaves its gain.
            delays = [StateSpace(0.0, 1.0, 1.0)] * len(self.polynomial)
            inputs = diagonal([functools.reduce(series, delays)] * own.D.shape[1], dt)
            weight = Weight.of(self.after(inputs).proper)
        weight = Weight(at_period(name, weight.proper, dt), weight.polynomial)
        if own.D.shape == (1, 1) and signals > 1:
            return side_by_side([weight] * signals)
        if own.D.shape[1] != signals:
            raise ValueError(
                f"{name} must be scalar or have {signals} inputs, but has {own.D.shape[1]}."
            )
        return weight

    def within(self, band: Float[np.ndarray, " 2"]) -> "Weight":
        """With the same gain in the band, and no pole on the axis or at infinity outside it."""
        weight, dt, (low, high) = self, self.proper.dt, band
        if len(self.polynomial) and high < np.inf:
            weight = Weight.of(self.lagged(_lag((high or 1) / NUDGE)))
        stable, marginal, poles = _split(weight.proper)
        w = np.abs(np.angle(poles) / dt if dt else np.imag(poles))
        distance = np.maximum(low - w, w - high).min(initial=np.inf)
        if not 0 < distance < np.inf:
            return weight
        A, B, C, _ = matrices(marginal, np)
        A = A * np.exp(-NUDGE * distance * dt) if dt else A - NUDGE * distance * np.eye(len(A))
        both = fanned([stable, StateSpace(A, B, C, dt=dt)], dt)
        return Weight(series(both, static_gain(np.tile(np.eye(len(C)), 2), dt)), weight.polynomial)

    def split(self) -> tuple[StateSpace, Singular | None]:
        """A stable system, and what follows it. That is None if the weight is stable and proper."""
        stable, marginal, poles = _split(self.proper)
        if not len(poles) and not len(self.polynomial):
            return self.proper, None
        (A, B, C, _), (p, m) = matrices(marginal, np), stable.D.shape
        # Newton's form. The poles take turns, so a repeated weight ends it after one round.
        residues, size = [], np.abs(A - np.eye(len(A)) * bool(stable.dt)).sum()
        for pole in poles:
            residues.append(C @ B)
            B, before = A @ B - pole * B, B
            if np.abs(B).max() <= NILPOTENT * size * np.abs(before).max():
                break
        poles = poles[: len(residues)]
        residues = np.array(residues).reshape(len(poles), p, m)
        if not np.imag(poles).any():
            poles, residues = np.real(poles), np.real(residues)
        residues, polynomial = (
            np.pad(M, ((0, 0), (0, 0), (p, 0))) for M in (residues, self.polynomial)
        )
        both = fanned([stable, static_gain(np.eye(m), stable.dt)], stable.dt)
        return both, Singular(np.eye(p, p + m), poles, residues.astype(poles.dtype), polynomial)

    def marginal_part(self) -> StateSpace:
        """What `split` leaves to follow the stable system, for a proper weight."""
        A, B, C, D = matrices(_split(self.proper)[1], np)
        B, D = np.hstack([0 * C.T, B]), np.eye(len(D), sum(D.shape))
        return StateSpace(A, B, C, D, self.proper.dt)

    @property
    def is_unstable(self) -> bool:
        """Whether it has a pole beyond the axis."""
        stable = _split(self.proper)[0]
        return bool(np.any(_beyond(np.linalg.eigvals(np.asarray(stable.A)), stable.dt) >= 0))


def as_weight(name: str, given: Any) -> Weight:
    """From a number, a matrix, a gain profile or a system, which may be improper; or a list."""
    if isinstance(given, list | tuple) and not all(map(is_numbers, given)):
        each = {f"{name}[{i}]": as_weight(f"{name}[{i}]", one) for i, one in enumerate(given)}
        dynamic = {key: w for key, w in each.items() if len(w.proper.A) or len(w.polynomial)}
        timebase = common_timebase({key: w.proper._timebase for key, w in dynamic.items()})
        whole = side_by_side(list(each.values()))
        return Weight(retimed(whole.proper, timebase), whole.polynomial)
    if (data := frequency_data_of(given)) is not None:
        frequencies, response, _ = data
        if response.shape[1:] != (1, 1):
            raise ValueError(f"{name}: a gain profile is scalar. Give a list for several outputs.")
        return Weight.of(through(name, frequencies, np.abs(response[:, 0, 0])))
    found = fractions_of(given)
    if found is None or _excess(found[0]) <= 0:
        return Weight.of(system_or_gain(name, given))
    return weight_of_fractions(*found)


def _trimmed(rows: Fractions) -> Fractions:
    return [[tuple(np.trim_zeros(np.ravel(c), "f") for c in pair) for pair in row] for row in rows]  # pyright: ignore


def _excess(rows: Fractions) -> int:
    return max(len(above) - len(below) for row in _trimmed(rows) for above, below in row)


def weight_of_fractions(rows: Fractions, dt: Any) -> Weight:
    rows, degree = _trimmed(rows), max(_excess(rows), 0)
    if dt:  # Delaying it leaves its gain as it is.
        rows = [[(above, np.pad(below, (0, degree))) for above, below in row] for row in rows]
        return Weight.of(from_fractions(rows, dt))
    polynomial, rest = np.zeros((degree, len(rows), len(rows[0]))), []
    for i, row in enumerate(rows):
        rest.append([])
        for j, (above, below) in enumerate(row):
            above = above.astype(float)
            for k in range(len(above) - len(below), 0, -1):
                polynomial[k - 1, i, j] = above[0] / below[0]
                above = (above - above[0] / below[0] * np.pad(below, (0, k)))[1:]
            rest[-1].append((above, below))
    return Weight(from_fractions(rest, dt), polynomial)


def side_by_side(weights: Sequence[Weight]) -> Weight:
    proper = diagonal([weight.proper for weight in weights], weights[0].proper.dt)
    degree = max(len(weight.polynomial) for weight in weights)
    each = [
        np.pad(w.polynomial, ((0, degree - len(w.polynomial)), (0, 0), (0, 0))) for w in weights
    ]
    polynomial = [scipy.linalg.block_diag(*terms) for terms in zip(*each, strict=True)]
    return Weight(proper, np.array(polynomial).reshape(degree, *proper.D.shape))


def _lag(speed: float) -> StateSpace:
    return StateSpace(-speed, speed, 1.0)


def _beyond(poles: Any, dt: float) -> Any:
    return np.abs(poles) - 1 if dt else np.real(poles)


def _split(system: StateSpace) -> tuple[StateSpace, StateSpace, Complex[np.ndarray, " k"]]:
    """Two systems that add up to it, and the poles of the second: those on the axis."""
    dt, (p, m) = system.dt, system.D.shape
    nothing = system, static_gain(np.zeros((p, m)), dt), np.zeros(0, complex)
    if is_traced(system) or not len(system.A):
        return nothing
    A, B, C, D = matrices(balanced(system), np)
    # As it was given, since that is the scale of its rounding errors.
    poles, size = np.linalg.eigvals(A).astype(complex), np.abs(np.asarray(system.A)).sum(1).max()
    apart = ON_AXIS**0.5 * np.abs(A).sum(1).max()
    near = np.abs(poles[:, None] - poles) <= apart
    means = near @ poles / near.sum(1)
    # A companion matrix's size is far above its poles', and must not swallow a slow one.
    noise = min(ON_AXIS * size, MAX_NOISE * np.abs(A).sum(1).max())
    exact = np.where(np.abs(_beyond(poles, dt)) <= noise, poles, means)
    on_axis = np.abs(_beyond(exact, dt)) <= noise
    if not on_axis.any():
        return nothing

    def is_on_axis(real: float, imag: float) -> bool:
        return on_axis[np.abs(poles - complex(real, imag)).argmin()]

    T, Q, k = scipy.linalg.schur(A, sort=is_on_axis)  # pyright: ignore
    X = np.zeros((k, len(T) - k))
    if X.size:
        X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
    B, C = Q.T @ B, C @ Q
    marginal = StateSpace(T[:k, :k], B[:k] - X @ B[k:], C[:, :k], dt=dt)
    stable = StateSpace(T[k:, k:], B[k:], C[:, k:] + C[:, :k] @ X, D, dt)
    found = exact[on_axis]
    found = np.where(np.abs(found.imag) <= apart, found.real, found)
    found = found / np.abs(found) if dt else 1j * found.imag
    first = (np.abs(found[:, None] - found) <= apart).argmax(1)
    rounds = itertools.zip_longest(*(found[first[first == i]] for i in np.unique(first)))
    return stable, marginal, np.array([p for each in rounds for p in each if p is not None])
