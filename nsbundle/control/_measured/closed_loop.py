"""One concrete loop around measured parts, in NumPy: what is reported of it, and drawn."""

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

# The data limit a design if their doubt comes this close to what it withstands.
TOO_CLOSE = 0.8
# Frequencies this close, relatively, leave no room for a resonance much sharper than they show. So
# between them, a design may lean on that limit.
FINE = 0.05
# So many stretches of frequency are named at most.
MAX_NAMED = 3


class MeasuredLoop:
    """It answers as a `ClosedLoop` does, but at the measured frequencies alone."""

    def __init__(self, of: Channel, controller: StateSpace) -> None:
        self.channel, self._grid, self._rational = of, Grid.of(of), nyquist.rational_part(of)
        self._whole, self._kept = controller, self._rational.kept(controller)
        self.frequencies = self._grid.w[self._grid.measured]
        self.system = static_gain(np.zeros(of.sizes), of.dt)  # It has the sizes and the period.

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
        """The unstable poles; and at each point the doubt and the change, over what is allowed."""
        contour, dt = nyquist.Contour.of(self.channel, self._grid), self.channel.dt
        values, doubts = nyquist.traced_out(contour, *self._controller(self._grid.w))
        poles, calm = nyquist.slow_poles(self._rational.close(self._whole), self._grid.low)
        changes = nyquist.changes_of(values, contour.points, calm)
        stated = sum(part.unstable_poles for part in self.channel.measured_in_use)
        count = nyquist.unstable_poles(changes, contour.points[-1], poles, calm, dt, stated)
        return float(count), doubts, np.append(0, np.abs(changes)) / contour.allowed

    @property
    def counts_as_stable(self) -> bool:
        """Whether it is, if the response is just what it is taken to be."""
        return self._nyquist[0] == 0

    def decays_at(self, rate: float) -> bool:
        """Whether it is shown to be stable. The data tell nothing of the `rate`."""
        count, doubts, changes = self._nyquist
        return bool(count == 0 and np.maximum(doubts, changes).max() < 1)

    def wanted(self) -> tuple[str, bool]:
        """Where the data limit this design, if they do; and whether its stability is in doubt."""
        (_, doubts, changes), (w, measured, low, high) = self._nyquist, self._grid
        own, places = w[measured], []
        following = np.clip(np.searchsorted(own, w, "right"), 1, len(own) - 1)
        inside = (w >= low) & (w <= high)
        fine = inside & (np.diff(np.log(own))[following - 1] <= FINE)
        failing = ~(doubts < 1) | ~(changes < 1)
        # Far above the band, it is the controller's gain that is held back, and not the loop's.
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
