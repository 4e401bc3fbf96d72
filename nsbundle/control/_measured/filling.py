"""Fills in a measured response where it was not measured, and bounds the error of doing so.

The *band* is the range of the measured frequencies. Within it, each entry's complex logarithm is
interpolated linearly in log frequency, and the error bound (the *doubt*) grows with the local
roughness of the data. Below the band, the response follows the stated integrators to *rest*, which
is s = 0 or z = 1. Above the band, only its gain is bounded.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.ndimage import maximum_filter1d, median_filter

from .._systems.connect import diagonal, held, series, static_gain
from .._systems.precision import TINY
from .._systems.state_space import StateSpace
from .lead import lead_of

Frequencies = Float[np.ndarray, " k"]

# Slopes at the ends of the band are fitted over this factor in frequency, and three points or more.
END = 2.0
# The band begins too high, or the integrators are misstated, if at its low end the gain's slope is
# off theirs by MOST_SLOPE (on log-log axes), or the phase by MOST_PHASE radians. Where there is no
# integrator, the gain may also rise, as it does after a zero at rest.
MOST_SLOPE, MOST_PHASE = 0.7, 1.05
# If the phase changes by more radians than this between two points, its direction is unknown.
AMBIGUOUS = 2.5
# The phase is followed only up to the first frequency whose error bound is this share of the gain.
# Beyond that, a resonance, noise or a delay may have turned it by whole circles.
ROUGH = 0.5
# A resonance between two frequencies throws the Nyquist plot out and back. We suspect one where the
# plot turns by more than REVERSAL at both ends of a step, and the step is STANDS_OUT times as long
# as the median of the NEIGHBOURS steps around it.
REVERSAL, STANDS_OUT, NEIGHBOURS = np.radians(115), 5.0, 15
# Such a resonance is taken to have at least this damping.
LEAST_DAMPING = 1e-3
# Above the band, the phase is made to turn by this many radians from one point to the next.
TURN = 0.3
# The response has left its asymptote at low frequencies once it is this far off, relatively.
DEPARTED = 0.7
# Stands for an error that has no known bound.
UNBOUNDED = 1e30


class Filled(NamedTuple):
    """The response at some frequencies, with bounds on its error.

    In the band, each true entry is within `radius` of `response`. Outside the band, the response as
    a whole is off by a relative error of at most `share`. Everywhere, each true entry is no larger
    than `envelope`.
    """

    response: Complex[np.ndarray, "k p m"]
    radius: Float[np.ndarray, "k p m"]
    share: Float[np.ndarray, " k"]
    envelope: Float[np.ndarray, "k p m"]


def _slopes(w: Frequencies, sizes: Float[np.ndarray, "k j"]) -> Float[np.ndarray, " j"]:
    """The slopes of `sizes` on log-log axes, fitted near the first of these frequencies."""
    count = max(3, np.count_nonzero(np.abs(np.log(w / w[0])) <= np.log(END)))
    return np.polyfit(np.log(w[:count]), np.log(sizes[:count] + TINY), 1)[0]


class Filling:
    def __init__(
        self, w: Frequencies, G: Complex[np.ndarray, "k p m"], dt: float, integrators: int
    ) -> None:
        self.w, self.G, self.dt = w, G, dt
        self.spans = np.diff(np.log(w))[:, None, None]
        usable = (G[1:] != 0) & (G[:-1] != 0)
        self.steps = np.log(np.where(usable, G[1:], 1) / np.where(usable, G[:-1], 1))

        # Below the band, the response along each input direction is a column of `start` over
        # s^power, and that column becomes real at rest. Each stated integrator goes to the
        # direction with the most slope left to explain. `excess` and `phase` are the slope and
        # phase left unexplained.
        stacked = np.vstack([G[0].real, G[0].imag])
        self.directions = np.linalg.svd(stacked)[2][: min(G.shape[1:])].T
        falls = -_slopes(w, np.linalg.norm(G @ self.directions, axis=1))
        self.powers = np.zeros(len(falls), int)
        for _ in range(integrators):
            self.powers[np.argmax(falls - self.powers)] += 1
        self.start = G[0] @ self.directions * self._s(w[:1]) ** self.powers
        self.excess = falls - self.powers
        balanced = self.start / np.abs(self._s(w[:1])) ** self.powers
        self.phase = float(np.arctan2(np.linalg.norm(balanced.imag), np.linalg.norm(balanced.real)))

    def _s(self, w: Frequencies) -> Complex[np.ndarray, " k"]:
        """The inverse of an integrator."""
        return np.expm1(1j * w * self.dt) / self.dt if self.dt else 1j * w

    @property
    def fault(self) -> str:
        """Why the response cannot be extended down to rest, or "" if it can."""
        off = np.where(self.powers > 0, np.abs(self.excess), self.excess).max()
        if off <= MOST_SLOPE and (self.phase <= MOST_PHASE or self._vanishes):
            return ""
        return (
            f"at its lowest frequency, {self.w[0]:.3g}, its gain falls as that of "
            f"{(self.excess + self.powers).sum():.1f} integrators, and its phase is "
            f"{np.degrees(self.phase):.0f}° from that of the {self.powers.sum()} stated"
        )

    @functools.cached_property
    def lead(self) -> float:
        """The largest phase lead of any entry over a stable system's, as in `lead.py`."""
        if (count := np.count_nonzero(self.w * self.dt < 0.95 * np.pi)) < 2:
            return 0.0
        # Tustin's map gives a continuous system with the same response, and as many unstable poles.
        w, G = np.tan(self.w[:count] * self.dt / 2) if self.dt else self.w, self.G[:count]
        rough = ~(self._bounds[0][: count - 1] < ROUGH * np.abs(G[1:]))
        limits = np.where(rough, w[:-1, None, None], np.inf).min(0)
        return max(lead_of(w, G[:, i, j], limits[i, j]) for i, j in np.ndindex(limits.shape))

    @property
    def _vanishes(self) -> bool:
        """Whether the gain, less the integrators, falls towards rest in some direction."""
        return bool(self.excess.min() < -MOST_SLOPE)

    def at(self, w: Frequencies) -> Filled:
        low, high = w < self.w[0], w > self.w[-1]
        parts = self._below(w[low]), self._within(w[~low & ~high]), self._above(w[high])
        order = np.argsort(np.concatenate([np.flatnonzero(m) for m in (low, ~low & ~high, high)]))
        return Filled(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))

    def _below(self, w: Frequencies) -> Filled:
        start = self.start.real + 1j * self.start.imag * (w / self.w[0])[:, None, None]
        G = start / self._s(w)[:, None, None] ** self.powers @ self.directions.T
        G = G + (self.G[0] - self.G[0] @ self.directions @ self.directions.T).real
        share = UNBOUNDED if self._vanishes else (self.phase + np.abs(self.excess).max()) / 2
        largest = np.maximum(np.abs(G) * (1 + min(share, 1)), self._bounds[1][0])
        return Filled(G, 0 * largest, np.full(len(w), share), largest)

    def _within(self, w: Frequencies) -> Filled:
        k = np.clip(np.searchsorted(self.w, w, "right") - 1, 0, len(self.w) - 2)
        part = np.log(w / self.w[k])[:, None, None] / self.spans[k]
        left, right = self.G[k], self.G[k + 1]
        straight = (left == 0) | (right == 0) | (part >= 1)
        G = np.where(straight, left + part * (right - left), left * np.exp(part * self.steps[k]))
        return Filled(G, self._bounds[0][k], np.zeros(len(w)), self._bounds[1][k])

    def _above(self, w: Frequencies) -> Filled:
        """The phase is unknown, so it is made to turn steadily, and the goals meet every phase."""
        sizes, (_, p, m) = np.abs(self.G[::-1]), self.G.shape
        slopes = _slopes(self.w[::-1], sizes.reshape(-1, p * m)).reshape(p, m)
        ratios = (w / self.w[-1])[:, None, None]
        turns = np.exp(-1j * TURN * np.arange(1, len(w) + 1))[:, None, None]
        # The envelope falls no faster than a first-order lag. A gain that is still rising may be
        # climbing a resonance, so the envelope then starts higher.
        top = self._bounds[1][-2:].max(0) * 10 ** np.clip(slopes, 0, 2)
        envelope = top * ratios ** np.clip(slopes, -1, 0)
        G = self.G[-1] * turns * ratios ** np.minimum(slopes, 0)
        return Filled(G, 0 * envelope, np.full(len(w), UNBOUNDED), envelope)

    @functools.cached_property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """`Filled.radius` and `Filled.envelope`, for each interval between measured frequencies."""
        slopes, sizes = self.steps / self.spans, np.maximum(np.abs(self.G[1:]), np.abs(self.G[:-1]))
        bends = np.pad(np.diff(slopes, axis=0), [(1, 1), (0, 0), (0, 0)], "edge")

        def doubt(bends: np.ndarray) -> np.ndarray:
            # For a smooth curve, this is four times the error of linear interpolation. For noise,
            # it comes to twice the standard deviation.
            return maximum_filter1d(np.maximum(bends[1:], bends[:-1]) * self.spans / 2, 3, axis=0)

        radius = np.where(np.abs(np.imag(self.steps)) > AMBIGUOUS, np.inf, doubt(np.abs(bends)))
        envelope = sizes * np.exp(np.minimum(doubt(np.abs(bends.real)), 1))
        hidden = self._hidden()
        return np.minimum(radius * sizes, sizes + envelope) + hidden, envelope + hidden

    def _hidden(self) -> Float[np.ndarray, "intervals p m"]:
        """The most that a resonance may add, where one seems to lie between two frequencies."""
        window = NEIGHBOURS, 1, 1
        usual = median_filter(np.real(self.steps) / self.spans, window, mode="mirror") * self.spans
        trend = np.exp(np.cumsum(np.concatenate([0 * usual[:1], usual]), axis=0))
        moves = np.diff(self.G / trend, axis=0)
        turned = np.abs(np.angle(moves[1:] * moves[:-1].conj())) > REVERSAL
        turned = np.pad(turned, [(1, 1), (0, 0), (0, 0)], constant_values=True)
        paces = np.abs(moves) / self.spans
        far = paces > STANDS_OUT * median_filter(paces, window, mode="mirror")
        # A mode of residue r, midway between two points, makes a step of 4 r / span between them.
        # Its peak is r / damping.
        heights = np.abs(np.diff(self.G, axis=0)) * np.maximum(self.spans / (4 * LEAST_DAMPING), 1)
        return np.where(turned[1:] & turned[:-1] & far, heights, 0.0)

    @functools.cached_property
    def stand_in(self) -> StateSpace:
        """A crude model: three lags of about the data's gain and speed, and the integrators.

        It serves only to scale parameters and to check a diagram. No goal's value is taken from it.
        """
        asymptote = self.start.real / self._s(self.w)[:, None, None] ** self.powers
        sizes = np.linalg.norm(self.G @ self.directions - asymptote, axis=(1, 2))
        departed = sizes > DEPARTED * np.linalg.norm(asymptote, axis=(1, 2))
        speed = self.w[departed.argmax()] if departed.any() else self.w[-1] / END**2
        gains = self.start.real
        if self._vanishes:
            speed = self.w[peak := np.linalg.norm(self.G, axis=(1, 2)).argmax()]
            gains = np.abs(self.G[peak] @ self.directions) * speed**self.powers
        # A mass is first controlled well below its resonances.
        speed = speed / 5 if self.powers.max() > 1 else speed
        lags = [StateSpace(-k * speed, k * speed, 1.0) for k in (0.5, 1, 4)]
        integrator = StateSpace(0.0, 1.0, 1.0)
        chains = [functools.reduce(series, [integrator] * n + lags) for n in self.powers]
        inner = series(static_gain(self.directions.T, 0), diagonal(chains, 0))
        system = series(inner, static_gain(gains, 0))
        return held(system, self.dt) if self.dt else system
