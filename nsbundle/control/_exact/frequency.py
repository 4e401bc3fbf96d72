"""The response of a concrete system at many points, and the peaks of a function of frequency."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from .._systems.axis import in_s
from .._systems.connect import balanced, matrices
from .._systems.state_space import StateSpace

Frequencies = Float[np.ndarray, " k"]
Responses = Complex[np.ndarray, "k p m"]
Gain = Callable[[Responses, Frequencies], Float[np.ndarray, " k"]]

# The grid has so many points a decade, to this factor beyond the poles, and then one at each end.
# A gain is even in the frequency, so there it is within 1e-12 of its limit.
PER_DECADE, OVERHANG, FAR = 16, 30.0, 1e6
# Each resonance is sampled at these multiples of its width.
FLANKS = np.array([-2.0, -0.7, 0.0, 0.7, 2.0])
# So many maxima of the grid are refined, if they are this high beside the highest.
MAX_SUMMITS, CONTENDER = 40, 0.7
# Each round narrows a maximum's bracket eightfold, which leaves about 1e-10 of its gain in doubt.
ZOOMS, ZOOM_POINTS = 5, 17
# Points are taken so many at a time, which bounds the memory.
CHUNK = 4096
# Where poles are this many times as fast as others, the Schur form can blur the slow ones by the
# square of that times the rounding unit. Each solution is then corrected by its residual.
STIFF = 1e4


class Response:
    """One Schur form makes each point cost O(n²), and unlike a modal form loses no digits."""

    def __init__(self, system: StateSpace) -> None:
        self.A, self.B, self.C, self.D = A, _, _, _ = matrices(balanced(system), np)
        self.T, self.Q = scipy.linalg.schur(A, output="complex") if len(A) else (A, A)  # pyright: ignore
        self.dt, self.poles = system.dt, in_s(np.diagonal(self.T).astype(complex), system.dt)
        speeds = np.abs(self.poles[self.poles != 0])
        self.stiff = speeds.max(initial=0.0) > STIFF * speeds.min(initial=np.inf)

    @np.errstate(all="ignore")
    def __call__(self, s: Complex[np.ndarray, " k"]) -> Responses:
        """At points of the s-plane, also for a sampled system."""
        if len(s) > CHUNK:
            return np.concatenate([self(part) for part in np.array_split(s, -(-len(s) // CHUNK))])
        m, back = self.B.shape[1], self.Q.conj().T
        z = np.repeat(np.exp(s * self.dt) if self.dt else s, m)
        X = self._solved(z, np.tile(back @ self.B, len(s)))
        if self.stiff:
            states = self.Q @ X
            X += self._solved(z, back @ (np.tile(self.B, len(s)) + self.A @ states - z * states))
        return (self.C @ self.Q @ X).reshape(len(self.C), len(s), m).swapaxes(0, 1) + self.D

    def _solved(self, z: Complex[np.ndarray, " k"], B: Complex[np.ndarray, "n k"]) -> np.ndarray:
        X = B.astype(complex)
        for i in reversed(range(len(X))):
            X[i] = (X[i] + self.T[i, i + 1 :] @ X[i + 1 :]) / (z - self.T[i, i])
        return X

    def grid(self) -> Frequencies:
        """Ascending, and fine enough to show every peak."""
        poles = self.poles[self.poles != 0]
        speeds = np.abs(poles) if len(poles) else np.ones(1)
        low, high = speeds.min() / OVERHANG, speeds.max() * OVERHANG
        even = np.geomspace(low, high, 2 + int(PER_DECADE * np.log10(high / low)))
        pairs = poles[poles.imag > 0]
        flanks = np.abs(pairs.imag[:, None] + pairs.real[:, None] * FLANKS).ravel()
        w = np.concatenate([even, flanks, [speeds.min() / FAR, speeds.max() * FAR]])
        return np.unique(np.minimum(w[w > 0], np.pi / self.dt if self.dt else np.inf))


def largest_gain(responses: Responses, w: Frequencies | None = None) -> Float[np.ndarray, " k"]:
    finite = np.asarray(np.isfinite(responses).all((1, 2)))
    responses = np.where(finite[:, None, None], responses, 0)
    order = "fro" if min(responses.shape[1:]) <= 1 else 2
    return np.where(finite, np.linalg.norm(responses, order, axis=(1, 2)), np.inf)


def summits(fn: Callable[[Frequencies], np.ndarray], grid: Frequencies) -> tuple[np.ndarray, ...]:
    """The frequencies and values of the highest local maxima, highest first."""
    values = fn(grid)
    padded = np.pad(values, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    peaks = peaks[np.argsort(-values[peaks])][:MAX_SUMMITS]
    peaks = peaks[values[peaks] >= CONTENDER * values.max()]
    w, best, each = grid[peaks], values[peaks], np.arange(len(peaks))
    low, high = grid[np.maximum(peaks - 1, 0)], grid[np.minimum(peaks + 1, len(grid) - 1)]
    for _ in range(ZOOMS if best[0] < np.inf else 0):
        # Each half on its own, so that the best point stays among them.
        halves = (np.linspace(*ends, ZOOM_POINTS // 2 + 1) for ends in ((low, w), (w, high)))
        points = np.vstack([next(halves), next(halves)[1:]])
        values = fn(points.ravel()).reshape(points.shape)
        top = values.argmax(0)
        w, best = points[top, each], values[top, each]
        # At an end of the grid, half of the points are one.
        low = np.where(points < w, points, points[0]).max(0)
        high = np.where(points > w, points, points[-1]).min(0)
    order = np.argsort(-best)
    return w[order], best[order]


def energy(system: StateSpace) -> float:
    """The square of a stable system's H2 norm, but for its feedthrough in continuous time."""
    A, B, C, D = matrices(balanced(system), np)
    if not len(A):
        return float(np.sum(D**2)) * bool(system.dt)
    if system.dt:
        return float(
            np.sum(C @ scipy.linalg.solve_discrete_lyapunov(A, B @ B.T) * C) + np.sum(D**2)
        )
    return float(np.sum(C @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T) * C))
