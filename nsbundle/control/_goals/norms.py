"""Goals on a norm of the closed loop."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._norms.h2 import h2_norm
from .._norms.hinf import checked_band
from .._norms.objective import Reading, read_norm
from .._systems.connect import series
from .._systems.plant import Plant, system_or_gain, weight_on
from .._systems.state_space import StateSpace
from .goal import OnChannel, checked_stable


class _Weighted(OnChannel):
    weight: StateSpace | None

    def _set_weight(self, weight: Any) -> None:
        self.weight = (
            None if weight is None else checked_stable("weight", system_or_gain("weight", weight))
        )

    def _system(self, plant: Plant, controller: StateSpace) -> StateSpace:
        system = self._channel(plant, controller)
        if self.weight is None:
            return system
        return series(system, weight_on("weight", self.weight, len(system.C), system.dt))


class Hinf(_Weighted):
    """The H-infinity norm of the closed loop, or of a part of it.

    Args:
        inputs, outputs: an index into w or z, or a list of them. By default all.
        weight: a number, matrix or stable system that multiplies the outputs.
        band: `(low, high)` in radians per unit of time, to take the peak over these alone.
        bound: makes the goal hard: the weighted norm must be at most this.
        plants: the index of the plant that the goal is for, or a list. By default all.
    """

    band: Float[np.ndarray, " 2"]

    def __init__(
        self,
        inputs: Any = None,
        outputs: Any = None,
        *,
        weight: Any = None,
        band: Any = None,
        bound: float | None = None,
        plants: Any = None,
    ) -> None:
        self._set(inputs, outputs, bound, plants)
        self._set_weight(weight)
        self.band = checked_band(band, 0)

    def _system(self, plant: Plant, controller: StateSpace) -> StateSpace:
        checked_band(self.band, plant.system.dt)
        return super()._system(plant, controller)

    def _read(self, system: StateSpace, reject_above: Float[Array, ""]) -> Reading:
        reading = read_norm(system, reject_above, band=self.band)
        if self.weight is None or len(self.weight.A) == 0:
            return reading
        return eqx.tree_at(lambda reading: reading.modes, reading, None)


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
    ) -> None:
        self._set(inputs, outputs, bound, plants)
        self._set_weight(weight)

    def _read(self, system: StateSpace, reject_above: Float[Array, ""]) -> Reading:
        return Reading.of(h2_norm(system)[None])
