"""Goals on a norm of the closed loop."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float

from .._norms.h2 import h2_norm
from .._norms.hinf import checked_band
from .._norms.objective import Reading, read_norm
from .._systems.plant import Plant, system_or_gain, weighted
from .._systems.state_space import StateSpace
from .goal import Measure, OnChannel, checked_stable


class Peak(Measure):
    """The H-infinity norm."""

    band: Float[np.ndarray, " 2"]

    of_response: ClassVar[bool] = True

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        return read_norm(system, reject_above, band=self.band, certify=certify)


class Energy(Measure):
    """The H2 norm."""

    of_response: ClassVar[bool] = True

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        return Reading.of(h2_norm(system)[None])


class _Weighted(OnChannel):
    weight: StateSpace | None

    def _set_weight(self, weight: Any) -> None:
        self.weight = (
            None if weight is None else checked_stable("weight", system_or_gain("weight", weight))
        )

    def _plant(self, plant: Plant) -> Plant:
        plant = self._channel(plant)
        return plant if self.weight is None else weighted(plant, "weight", self.weight)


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

    def _plant(self, plant: Plant) -> Plant:
        checked_band(self.band, plant.system.dt)
        return super()._plant(plant)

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
    ) -> None:
        self._set(inputs, outputs, bound, plants)
        self._set_weight(weight)

    def _measure(self) -> Measure:
        return Energy()
