"""Frequency responses of a loop with measured parts: the grid, and closing the loop on it.

A `Stack` holds a small matrix for each frequency, with the frequencies on the last axis, so that
Gaussian elimination runs for all of them at once. The same code serves NumPy and JAX. The *band* is
the range of the measured frequencies.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.sparse.csgraph import connected_components

from ..._runtime.compile import is_traced
from .._diagrams.channel import Channel
from .._exact.frequency import Response
from .._systems.connect import matrices
from .._systems.state_space import StateSpace
from .filling import Frequencies

Stack = Complex[Any, "rows columns k"]
Groups = tuple[tuple[int, ...], ...]  # a controller's states, in groups that A does not couple

# The grid's widest step, in the logarithm of frequency: in the band, and far outside it.
STEP, FAR_STEP = 0.023, 0.1
# The grid extends the band by the factors BELOW and ABOVE. The solver sees goals up to a factor of
# SEEN outside the band.
BELOW, ABOVE, SEEN = 1e4, 1e3, 10.0
# Between two measured frequencies, points are added until the response changes by about CHANGE,
# relatively, from one to the next. That rule gives an interval at most MOST_BETWEEN steps.
CHANGE, MOST_BETWEEN = 0.2, 16
# Grids are padded to a multiple of this many points, so that similar ones share compiled code.
POINTS = 256


class Grid(NamedTuple):
    """The measured frequencies, and others between them and beyond."""

    w: Frequencies
    measured: Bool[np.ndarray, " k"]
    low: float  # the band that all parts were measured over
    high: float

    @classmethod
    def of(cls, channel: Channel) -> "Grid":
        parts, top = channel.measured, np.pi / channel.dt if channel.dt else np.inf
        own = np.unique(np.concatenate([part.frequencies for part in parts]))
        low, high = (f(part.frequencies[end] for part in parts) for f, end in ((max, 0), (min, -1)))
        changes = np.diff(own) * channel.times.sum()
        for part in parts:
            G = part._filling.at(own).response
            # Judge the change of the matrix as a whole, since a weak entry may be all noise.
            sizes = np.linalg.norm(G, axis=(1, 2))
            moves = np.linalg.norm(np.diff(G, axis=0), axis=(1, 2))
            changes += moves / np.maximum(np.minimum(sizes[1:], sizes[:-1]), 1e-300)
        counts = np.maximum(np.minimum(changes / CHANGE, MOST_BETWEEN), np.diff(np.log(own)) / STEP)
        ends = np.append(0, np.cumsum(np.ceil(counts)))
        between = np.exp(np.interp(np.setdiff1d(np.arange(ends[-1]), ends), ends, np.log(own)))
        below = own[0] * np.exp(-np.arange(FAR_STEP, np.log(BELOW), FAR_STEP))
        near = np.arange(STEP, np.log(SEEN), STEP)
        above = own[-1] * np.exp(np.r_[near, np.arange(np.log(SEEN), np.log(ABOVE), FAR_STEP / 2)])
        # Each resonance of the modelled parts gets extra points, densest at its peak.
        poles = Response(channel.system).poles
        poles = poles[(np.abs(poles.real) < 4 * STEP * poles.imag) & (poles.real != 0)]
        flanks = poles.imag[:, None] + poles.real[:, None] * np.sinh(np.linspace(-6, 6, 41))
        flanks = flanks[np.abs(flanks / poles.imag[:, None] - 1) < 4 * STEP]
        w = np.unique(np.minimum(np.concatenate([below, own, between, above, flanks]), top))
        return cls(w, np.isin(w, own) & (w >= low) & (w <= high), low, high)

    def padded(self, tree: Any) -> Any:
        """The arrays of `tree`, with the last frequency repeated up to a multiple of `POINTS`."""
        more = -len(self.w) % POINTS
        return type(tree)(*(np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, more)], "edge") for a in tree))


def last(responses: Complex[np.ndarray, "k p m"]) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(responses, 0, -1))


def side_by_side(stacks: list[np.ndarray]) -> np.ndarray:
    rows, columns = (np.cumsum([0, *(M.shape[axis] for M in stacks)]) for axis in (0, 1))
    whole = np.zeros((rows[-1], columns[-1], stacks[0].shape[2]), np.result_type(*stacks))
    for i, M in enumerate(stacks):
        whole[rows[i] : rows[i + 1], columns[i] : columns[i + 1]] = M
    return whole


def product(X: Any, Y: Any) -> Any:
    return sum(X[:, j, None] * Y[None, j] for j in range(len(Y)))


def inverse(z: Any) -> Any:
    """1 / z. Complex division would take several times as long."""
    return z.conj() * (1 / (z.real**2 + z.imag**2)).astype(complex)


def eliminated(left: Stack, right: Stack) -> tuple[Stack, Complex[Any, " k"]]:
    """The Schur complement R₁ - L₁ L₂⁻¹ R₂, and det L₂, by elimination with partial pivoting.

    `left` is [L₁; L₂], where L₂ is square, and `right` is [R₁; R₂].
    """
    xp: Any = jnp if is_traced((left, right)) else np
    determinant = xp.ones(left.shape[2], complex)
    for count in range(left.shape[1], 0, -1):
        rows: Any = [(M[:-1], M[-1]) for M in (left, right)]
        if count > 1:  # The row with the largest pivot changes places with the last.
            column = left[-count:, -1]
            pivot = len(left) - count + xp.argmax(xp.abs(column.real) + xp.abs(column.imag), axis=0)
            chosen = (xp.arange(len(left))[:, None] == pivot[None])[:, None]
            rows = [
                (
                    xp.where(chosen[:-1], M[-1:], M[:-1]),
                    sum(xp.where(chosen[i], M[i], 0) for i in range(-count, 0)),
                )
                for M in (left, right)
            ]
            determinant = xp.where(chosen[-1, 0], determinant, -determinant)
        (left, pivots), (right, beside) = rows
        factors, determinant = left[:, -1:] * inverse(pivots[None, -1:]), determinant * pivots[-1]
        left, right = left[:, :-1] - factors * pivots[None, :-1], right - factors * beside[None]
    return right, determinant


def closed(P: Stack, K: Stack) -> tuple[Stack, Complex[Any, " k"]]:
    """The lower LFT of P and K, and the determinant of I - P₂₂ K."""
    (m, p), (rows, columns) = K.shape[:2], P.shape[:2]
    identity = np.eye(rows, p, p - rows, dtype=complex)[..., None]
    return eliminated(identity - product(P[:, columns - m :], K), P[:, : columns - m])


def groups_of(example: StateSpace) -> Groups:
    """The uncoupled groups of states. `example` must have no zeros but those of its structure."""
    if not len(example.A):
        return ()
    count, labels = connected_components(np.asarray(example.A) != 0, directed=False)
    return tuple(tuple(np.flatnonzero(labels == group).tolist()) for group in range(count))


def response_of(K: StateSpace, groups: Groups, points: Any) -> tuple[Stack, Complex[Any, " k"]]:
    """K's response at points of the s- or z-plane, and its characteristic polynomial there."""
    xp: Any = jnp if is_traced((K, points)) else np
    A, B, C, D = (M.astype(complex) for M in matrices(K, xp))
    polynomial = xp.ones_like(points)
    response = D[..., None] * polynomial[None, None]
    for states in map(np.array, groups):
        left = -xp.vstack([C[:, states], A[states][:, states]])[..., None]
        identity = np.eye(len(left), len(states), -len(C), dtype=complex)[..., None]
        right = xp.vstack([0 * D, B[states]])[..., None]
        own, factor = eliminated(left + identity * points[None, None], right)
        response, polynomial = response + own, polynomial * factor
    return response, polynomial


def points_of(w: Frequencies, dt: float) -> Complex[np.ndarray, " k"]:
    return np.exp(1j * w * dt) if dt else 1j * w


def with_delays(channel: Channel, w: Frequencies, fading: Any = 1.0) -> tuple[Stack, Any]:
    """The channel's response with only its delays closed, and the determinant from closing them."""
    P, d = last(Response(channel.system)(1j * w)), len(channel.times)
    if not d:
        return P, np.ones(len(w))
    rows, columns = (
        np.r_[: size - own - d, size - own : size, size - own - d : size - own]
        for size, own in zip(P.shape[:2], channel.doubted, strict=True)
    )
    delays = np.eye(d)[..., None] * np.exp(-1j * np.outer(channel.times, w)) * fading
    return closed(P[rows][:, columns], delays)


def plant_of(channel: Channel, w: Frequencies, high: float = np.inf) -> Stack:
    """The response from (w, u) to (weighted z, y). The weight is held constant above `high`."""
    G = side_by_side([last(part._filling.at(w).response) for part in channel.measured])
    P, weight, s = (
        closed(with_delays(channel, w)[0], G)[0],
        channel.weight,
        1j * np.minimum(w, high),
    )
    powers = s[:, None] ** np.arange(1, len(weight.polynomial) + 1)
    W = last(Response(weight.proper)(s) + np.tensordot(powers, weight.polynomial, 1))
    z = W.shape[1]
    return np.concatenate([product(W, P[:z]), P[z:]]) if z else P


def spans_of(w: Frequencies, dt: float) -> Float[np.ndarray, " k"]:
    """The weights of the squared gains in the H2 norm, by the trapezoidal rule."""
    return np.diff(np.r_[w[:1], (w[1:] + w[:-1]) / 2, w[-1:]]) * (dt or 1) / np.pi
