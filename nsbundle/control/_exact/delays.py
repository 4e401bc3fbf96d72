"""A continuous loop with its delays cut out, and closed again frequency by frequency.

Its gain ripples for ever, with a period of 2π over a delay. The first ripples are resolved. Beyond
them the delays' phases are taken as free, which gives the gain's envelope.
"""

import functools
import itertools

import numpy as np
from jaxtyping import Complex, Float, Int

from .._diagrams.channel import Channel
from .._diagrams.pade import approximants, approximate, reach
from .._systems.connect import beside, channel, feedback
from .._systems.state_space import StateSpace
from .frequency import Frequencies, Gain, Response, Responses

# The phase of all delays together is followed in these steps, at least this far, in radians.
PHASE_STEP, PHASE_FOLLOWED = 0.2, 1000.0
# A loop whose gain is still 1 after so many steps cannot be shown to be stable.
MAX_STEPS = 300_000
# Where an approximant errs by less than this, it stands for the delay.
SAME = 1e-14
# A step over which the characteristic function's logarithm changes by more is halved.
MAX_CHANGE, HALVINGS = 0.5, 40
# The envelope has so many points a decade. They resolve a delay up to this phase.
ENVELOPE_POINTS, RESOLVED = 100, 10.0
# Free phases are tried at so many points, and then as often again in ever smaller boxes.
PHASES, NARROWINGS, NARROWER = 64, 14, 0.55
# The envelope is searched at so many frequencies, where a bound on it is highest.
MAX_SEARCHED = 200


class Delayed:
    def __init__(self, of: Channel, orders: Int[np.ndarray, " d"], controller: StateSpace) -> None:
        view, real = of.cut(), of.times > 0
        (z, w), system = view.plant._sizes, view.plant.system

        def order(first: int, count: int) -> list[int]:
            delays = first + count + np.arange(len(real))
            return [*range(first), *delays[real], *range(first, first + count), *delays[~real]]

        system = channel(system, order(w, of.n_ctrl), order(z, of.n_meas))
        # From w and the delays' outputs to z and the delays' inputs.
        self.system = feedback(system, beside(view.kept(controller), after=int(np.sum(~real))))
        self.times, self.orders, self.weight = of.times[real], of.orders(orders)[real], view.weight
        self.open, self.count = Response(self.system), int(real.sum())
        self.exact_below = float((reach(self.orders, SAME) / self.times).min())
        self.step = PHASE_STEP / self.times.sum()

    def closed(self, H: Responses, delays: Complex[np.ndarray, "k d"]) -> Responses:
        """`H` closed with these responses of the delays."""
        d = self.count
        loop = np.eye(d) - H[:, -d:, -d:] * delays[:, None]
        inner = np.linalg.solve(loop, H[:, -d:, :-d])
        return H[:, :-d, :-d] + H[:, :-d, -d:] * delays[:, None] @ inner

    def weighted(self, w: Frequencies) -> Responses:
        H, d = self.open(1j * w), self.count
        if self.weight is None:
            return H
        return np.concatenate([self.weight.response(1j * w) @ H[:, :-d], H[:, -d:]], axis=1)

    def response(self, w: Frequencies) -> Responses:
        return self.closed(self.weighted(w), np.exp(-1j * np.outer(w, self.times)))

    @functools.cached_property
    def grid(self) -> Frequencies:
        """The frequencies over which the ripples are resolved."""
        top = max(PHASE_FOLLOWED / self.times.sum(), self.exact_below * 2)
        return self._followed(0.0, top, np.zeros(0))[0]

    def beyond(self, high: float = np.inf) -> Frequencies:
        """The frequencies of the envelope."""
        low, own = self.grid[-1], self.open.grid()
        if high <= low:
            return np.zeros(0)
        top = min(max(own[-2], 10 * low), high)
        even = np.geomspace(low, top, 2 + int(ENVELOPE_POINTS * np.log10(top / low)))
        w = np.concatenate([even, own[own > low], [max(own[-1], 1e3 * top)]])
        return np.unique(np.minimum(w, high))

    def with_phases(self, w: Frequencies, phases: Float[np.ndarray, "j groups"]) -> Responses:
        """At each frequency, with each set of free phases. Equal delays share theirs."""
        lags = np.outer(w, self.times)[:, None]
        lags = np.where(lags < RESOLVED, lags, phases[:, self._groups])
        H = np.repeat(self.weighted(w), len(phases), axis=0)
        return self.closed(H, np.exp(-1j * lags.reshape(len(H), self.count)))

    @functools.cached_property
    def phases(self) -> Float[np.ndarray, "j groups"]:
        """Spread evenly, and with some of the signs at which a real feedthrough peaks."""
        groups = self._groups.max() + 1
        signs = itertools.islice(itertools.product((0, np.pi), repeat=groups), PHASES)
        return np.vstack([*signs, 2 * np.pi * spread_evenly(PHASES, groups)])

    @property
    def _groups(self) -> Int[np.ndarray, " d"]:
        return np.unique(self.times, return_inverse=True)[1]

    def envelope(self, gain: Gain, high: float, above: float) -> tuple[float, float]:
        """The frequency and the value of its peak, if that may be `above`."""
        if not len(w := self.beyond(high)):
            return np.nan, 0.0
        H, d = np.abs(self.weighted(w)), self.count
        small = np.abs(np.linalg.eigvals(H[:, -d:, -d:])).max(1) < 1
        bound = gain(self.closed(H * small[:, None, None], np.ones((len(w), d))), w)
        bound = np.where(small, bound, np.inf)
        suspects = np.flatnonzero(bound > above)
        if not len(suspects):
            return np.nan, 0.0
        if len(suspects) > MAX_SEARCHED:  # The bound may be loose, so not only its highest.
            even = suspects[:: len(suspects) * 2 // MAX_SEARCHED]
            suspects = np.union1d(np.argsort(-bound)[: MAX_SEARCHED // 2], [*even, suspects[-1]])
        w, phases, best = w[suspects], self.phases, 0.0
        around = np.vstack([0 * phases[:1], phases[-PHASES:] - np.pi])
        for k in range(NARROWINGS):
            values = gain(self.with_phases(w, phases), np.repeat(w, len(phases)))
            i, j = divmod(int(values.argmax()), len(phases))
            w, phases, best = w[i : i + 1], phases[j] + around * NARROWER ** (k + 1), values.max()
        return float(w[0]), float(best)

    def roots_beyond(self, edge: float, poles: Complex[np.ndarray, " n"]) -> float:
        """How many poles have a real part above `edge`; inf if that could not be told.

        `poles` are those with the approximants. The ratio of the two characteristic functions is 1
        at low frequencies, and its winding tells by how many the two loops differ.
        """
        own = np.linalg.eigvals(np.asarray(approximants(self.times, self.orders).A))
        count, top = (
            np.count_nonzero(np.real(poles) > edge) - np.count_nonzero(own.real > edge),
            self._rolled_off(edge),
        )
        if top > MAX_STEPS * self.step:
            return np.inf
        w, ratio = self._followed(edge, max(top, 2 * self.exact_below), np.imag(poles))
        if not np.isfinite(ratio).all():
            return np.inf
        # From there on neither function encircles the origin.
        true, pade = (np.angle(1 - np.linalg.eigvals(L)).sum() for L in self._loops(edge, w[-1:]))
        turned = np.angle(ratio[1:] / ratio[:-1]).sum() - (true - pade)
        return int(count - round(turned / np.pi))

    def _loops(self, edge: float, w: Frequencies) -> list[Responses]:
        s, d = edge + 1j * w, self.count
        H = self.open(s)[:, -d:, -d:]
        delays = np.exp(-np.outer(s, self.times)), approximate(self.times, self.orders, s)
        return [H * each[:, None] for each in delays]

    def _rolled_off(self, edge: float) -> float:
        """A frequency above which the gain around the delays stays below 1, for any phases."""
        own = self.open.grid()
        w = np.union1d(own, np.geomspace(self.exact_below, max(own[-1], 1e3 / self.step), 300))
        w = w[w >= self.exact_below]
        true, pade = (np.nan_to_num(L, nan=1e100, posinf=1e100) for L in self._loops(edge, w))
        radii = np.abs(np.linalg.eigvals(np.maximum(np.abs(true), np.abs(pade)))).max(1)
        if radii[-1] >= 1 and self.count > 1:  # That bound ignores which delays are equal.
            turns = np.exp(1j * self.phases[:, self._groups])[:, None, None]
            radii = np.abs(np.linalg.eigvals(np.stack([true, pade])[:, None] * turns)).max(
                (0, 1, 3)
            )
        high = np.flatnonzero(radii >= min(max(0.9, (1 + radii[-1]) / 2), 1))
        return float(np.append(w, np.inf)[high[-1] + 1]) if len(high) else 0.0

    def _followed(
        self, edge: float, top: float, marks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies between which that ratio changes little, and its values there."""

        def ratio(w: Frequencies) -> np.ndarray:
            true, pade = (np.linalg.det(np.eye(self.count) - L) for L in self._loops(edge, w))
            return true / pade

        low = 0.0 if abs(edge) > self.exact_below else self.exact_below
        marks = np.concatenate([marks, self.open.grid()])
        # Just beside them, since at an undamped pole the cut loop has no value.
        marks = marks[(marks > low) & (marks < top)] * (1 + 1e-9)
        w = np.union1d(np.linspace(low, top, 2 + int((top - low) / self.step)), marks)
        with np.errstate(all="ignore"):
            values = ratio(w)
            for _ in range(HALVINGS):
                coarse = np.flatnonzero(np.abs(np.log(values[1:] / values[:-1])) > MAX_CHANGE)
                if not len(coarse) or len(w) > 2 * MAX_STEPS:
                    break
                new = (w[coarse] + w[coarse + 1]) / 2
                w, values = np.insert(w, coarse + 1, new), np.insert(values, coarse + 1, ratio(new))
        return w, values


def spread_evenly(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """Points of the unit cube: the multiples of a vector that generalises the golden ratio."""
    ratio = 2.0
    for _ in range(30):  # The root of x^(d + 1) = x + 1, to rounding.
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, dimension + 1))) % 1
