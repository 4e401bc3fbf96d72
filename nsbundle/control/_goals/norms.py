"""Goals on a norm of the closed loop."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float

from .._diagrams.channel import Channel
from .._diagrams.diagram import Diagram, Link
from .._exact.closed_loop import ClosedLoop
from .._exact.frequency import Frequencies, Gain, largest_gain
from .._norms.h2 import h2_norm
from .._norms.hinf import checked_band
from .._norms.objective import Reading, read_norm
from .._systems.state_space import StateSpace, Timebase
from .._systems.weighting.weight import Weight, as_weight
from .goal import Estimate, Goal, Measure, OnChannel, number

WHOLE_AXIS = np.array([0, np.inf])


class Peak(Measure):
    """The H-infinity norm."""

    band: Float[np.ndarray, " 2"]

    of_response: ClassVar[bool] = True
    is_norm: ClassVar[bool] = True

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        return read_norm(system, reject_above, band=self.band, certify=certify)

    def estimate(
        self, loop: ClosedLoop, gain: Gain | None = None, marks: Frequencies | None = None
    ) -> Estimate:
        frequencies, gains = loop.peaks(self.band, gain or largest_gain, marks)
        return Estimate(float(gains[0]), frequencies, gains)


class Energy(Measure):
    """The H2 norm."""

    of_response: ClassVar[bool] = True
    is_norm: ClassVar[bool] = True

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        return Reading.of(h2_norm(system)[None])

    def estimate(self, loop: ClosedLoop) -> Estimate:
        return Estimate(loop.h2_norm())


class _Weighted(OnChannel):
    weight: Weight | None

    def _set_weight(self, weight: Any) -> None:
        self.weight = None if weight is None else as_weight("weight", weight)
        # Without a timebase, the plant decides what stable means.
        if self.weight is not None and self._timebase() is not None:
            _check_stable(self.weight)

    def _timebase(self) -> Timebase:
        return None if self.weight is None else self.weight.proper._timebase

    def _weighted(self, channel: Channel, band: Float[np.ndarray, " 2"]) -> Channel:
        if self.weight is None or 0 in channel.sizes:
            return channel
        weight = self.weight.fitted(f"The weight of {self._label()}", channel.sizes[0], channel.dt)
        if self._timebase() is None:
            _check_stable(weight)
        return channel.weighted(weight.within(band))


def _check_stable(weight: Weight) -> None:
    if weight.is_unstable:
        raise ValueError(
            "weight must be stable, or have its poles on the axis. Only its gain matters, so "
            "mirror the unstable ones."
        )


class Hinf(_Weighted):
    """The H-infinity norm of the closed loop, or of a part of it.

    With `UncertainDynamics` in the loop, it is a guaranteed bound on the worst-case gain.

    Args:
        inputs, outputs: a signal's name or a list of them; for a `Plant`, also indices into w or z.
            By default all of those, and for a `Loop` the external inputs and all other signals.
        weight: a number, matrix or system that multiplies the outputs; a scalar one applies to
            each. A list with a system in it has one for each output. python-control's `frd` is a
            gain profile through its points. A system may have poles on the axis, or be improper,
            if the closed loop cancels that. A continuous one is sampled by Tustin's map to
            suit a sampled plant.
        band: `(low, high)` in radians per unit of time, to take the peak over these alone.
        bound: makes the goal hard: the weighted norm must be at most this.
        plants: the index of the plant that the goal is for, or a list. By default all.
        name: what the design's table calls the goal.
        opened: a signal or a list, cut for this goal alone. Of the opened loop, only the states
            that the goal sees and excites have to be stable.
    """

    band: Float[np.ndarray, " 2"]

    _robust: ClassVar[bool] = True

    def __init__(
        self,
        inputs: Any = None,
        outputs: Any = None,
        *,
        weight: Any = None,
        band: Any = None,
        bound: float | None = None,
        plants: Any = None,
        name: str | None = None,
        opened: Any = (),
    ) -> None:
        self._set(number("bound", bound, 0), plants, name, opened)
        self._set_ends(inputs, outputs)
        self._set_weight(weight)
        self.band = checked_band(band, 0)

    def _shaped(self, channel: Channel) -> Channel:
        return self._weighted(channel, checked_band(self.band, channel.dt))

    def _measure(self) -> Measure:
        return Peak(self.band)


class H2(_Weighted):
    """The H2 norm of the closed loop, or of a part of it. The arguments are those of `Hinf`.

    In continuous time, entries of a `Gain` or of a `FixedOrder`'s D that would make the norm
    infinite are held at zero.
    """

    def __init__(
        self,
        inputs: Any = None,
        outputs: Any = None,
        *,
        weight: Any = None,
        bound: float | None = None,
        plants: Any = None,
        name: str | None = None,
        opened: Any = (),
    ) -> None:
        self._set(number("bound", bound, 0), plants, name, opened)
        self._set_ends(inputs, outputs)
        self._set_weight(weight)

    def _shaped(self, channel: Channel) -> Channel:
        return self._weighted(channel, WHOLE_AXIS)

    def _measure(self) -> Measure:
        return Energy()


class RobustStability(Goal):
    """A bound on μ of the unknown systems alone. It is added where no other goal implies it."""

    _robust: ClassVar[bool] = True

    def __init__(self, plants: Any) -> None:
        self._set(np.asarray(1.0), plants, "Robust stability", ())

    def _ends(self, diagram: Diagram) -> Link:
        return Link([], [])

    def _measure(self) -> Measure:
        return Peak(WHOLE_AXIS)
