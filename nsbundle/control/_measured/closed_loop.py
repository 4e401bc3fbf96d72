"""A loop around measured parts, closed with a given controller in NumPy, for reports and plots."""

import functools

import numpy as np
from jaxtyping import Float

from .._diagrams.channel import Channel
from .._exact.frequency import Frequencies, Gain, Responses, largest_gain
from .._systems.connect import static_gain
from .._systems.state_space import StateSpace
from . import nyquist
from .data import Measured
from .sweeps import Grid, closed, groups_of, plant_of, points_of, response_of, spans_of

# The data limit a design if their error bound, the *doubt*, reaches this share of the error that
# the loop withstands.
TOO_CLOSE = 0.8
# Measured frequencies this close, relatively, cannot hide a resonance much sharper than they show.
# Between them, a design that comes close to that limit still counts as stable.
FINE = 0.05
# A message names at most this many ranges of frequency.
MAX_NAMED = 3


class MeasuredLoop:
    """Has the methods of a `ClosedLoop`, but judges goals at the measured frequencies alone."""

    def __init__(self, of: Channel, controller: StateSpace) -> None:
        """It raises if the loop is ill-posed."""
        self.channel, self._grid, view = of, Grid.of(of), nyquist.rational_part(of)
        self._rational, self._kept = view.close(controller), view.kept(controller)
        self.frequencies = self._grid.w[self._grid.measured]
        self.system = static_gain(np.zeros(of.sizes), of.dt)  # Only for its sizes and period.

    def _controller(self, w: Frequencies) -> tuple:
        return response_of(self._kept, groups_of(self._kept), points_of(w, self.channel.dt))

    @np.errstate(all="ignore")
    def response(self, w: Frequencies) -> Responses:
        return np.moveaxis(closed(plant_of(self.channel, w), self._controller(w)[0])[0], -1, 0)

    def as_data(self) -> Measured:
        return Measured(self.frequencies, self.response(self.frequencies), dt=self.channel.dt)

    def grid(self, band: Float[np.ndarray, " 2"]) -> Frequencies:
        return self.frequencies[(self.frequencies >= band[0]) & (self.frequencies <= band[1])]

    def peaks(
        self, band: Float[np.ndarray, " 2"], gain: Gain = largest_gain, marks: object = None
    ) -> tuple[Frequencies, np.ndarray]:
        gains = gain(self.response(w := self.grid(band)), w)
        padded = np.pad(gains, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((gains > padded[:-2]) & (gains >= padded[2:]))
        peaks = peaks[np.argsort(-gains[peaks])]
        return w[peaks], gains[peaks]

    def h2_norm(self) -> float:
        squares = (np.abs(self.response(self.frequencies)) ** 2).sum((1, 2))
        return float(np.sqrt(squares @ spans_of(self.frequencies, self.channel.dt)))

    @functools.cached_property
    @np.errstate(all="ignore")
    def _nyquist(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The number of unstable poles; and each point's doubt and change, as shares of limits."""
        contour, dt = nyquist.Contour.of(self.channel, self._grid), self.channel.dt
        values, doubts = nyquist.traced_out(contour, *self._controller(self._grid.w))
        poles, calm = nyquist.slow_poles(self._rational, self._grid.low)
        changes = nyquist.changes_of(values, contour.points, calm)
        stated = sum(part.unstable_poles for part in self.channel.measured_in_use)
        count = nyquist.unstable_poles(changes, contour.points[-1], poles, calm, dt, stated)
        return float(count), doubts, np.append(0, np.abs(changes)) / contour.allowed

    @property
    def counts_as_stable(self) -> bool:
        """Whether the Nyquist count is zero, however little the data allow it to be trusted."""
        return self._nyquist[0] == 0

    def decays_at(self, rate: float) -> bool:
        """Whether the loop is shown to be stable. The data cannot show a `rate`; it is ignored."""
        count, doubts, changes = self._nyquist
        return bool(count == 0 and np.maximum(doubts, changes).max() < 1)

    def wanted(self) -> tuple[str, bool]:
        """Where more data are wanted, in words or ""; and whether stability is in doubt."""
        (_, doubts, changes), (w, measured, low, high) = self._nyquist, self._grid
        own, places = w[measured], []
        following = np.clip(np.searchsorted(own, w, "right"), 1, len(own) - 1)
        inside = (w >= low) & (w <= high)
        fine = inside & (np.diff(np.log(own))[following - 1] <= FINE)
        failing = ~(doubts < 1) | ~(changes < 1)
        # Coming close counts only up to twice the highest frequency. Further up, the bound holds
        # back the controller's gain, and not the loop's.
        close = failing | ((doubts > TOO_CLOSE) & (w <= 2 * high))
        short = failing | (close & ~fine)
        named = short if short.any() else close
        if (named & (w < low)).any():
            places.append(f"below {low:.3g}")
        if len(ends := np.unique(following[named & inside])):
            stretches = np.split(ends, np.flatnonzero(np.diff(ends) > 2) + 1)[:MAX_NAMED]
            spans = (
                f"between {own[each[0] - 1]:.4g} and {own[each[-1]]:.4g}" for each in stretches
            )
            places.append(f"more finely, or with less noise, {', '.join(spans)}")
        if (named & (w > high)).any():
            places.append(f"above {high:.3g}")
        return ", and ".join(places), bool(short.any())
