"""What a goal is, and those that are a norm or a function of the closed loop."""

import abc
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._options import whole_number
from ._connect import channel, namespace, series
from ._h2 import h2_norm
from ._norms import checked_band
from ._objective import Reading, read_norm
from ._plant import Plant, system_or_gain, weight_on
from ._system import StateSpace
from ._units import in_s

Indices = tuple[int, ...] | None


def indices(name: str, given: Any) -> Indices:
    if given is None:
        return None
    chosen = tuple(whole_number(name, i, 0) for i in (given if np.ndim(given) else [given]))
    if not chosen:
        raise ValueError(f"{name} is empty.")
    return chosen


def number(name: str, value: Any, least: float = -np.inf, most: float = np.inf) -> Any:
    """A number strictly between two others, or None. As an array, a new one does not recompile."""
    if value is None:
        return None
    if not (isinstance(value, numbers.Real) or (eqx.is_array(value) and value.ndim == 0)):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not least < float(value) < most:  # pyright: ignore[reportArgumentType]
        raise ValueError(f"{name} must lie above {least:g} and below {most:g}, but is {value}.")
    return np.asarray(value, float)


class Goal(eqx.Module):
    """A quantity of one closed loop, of which less is better. It is hard if it has a `bound`."""

    bound: Any
    plants: Indices = eqx.field(static=True)

    _relation: ClassVar[str] = "<="  # between the value and the bound, as they are shown

    @abc.abstractmethod
    def _system(self, plant: Plant, controller: StateSpace) -> StateSpace:
        """The system that the goal is about."""

    @abc.abstractmethod
    def _read(self, system: StateSpace, reject_above: Float[Array, ""]) -> Reading:
        """The quantity. Its `modes` are to be given only if they are the closed loop's."""

    def _label(self) -> str:
        return type(self).__name__

    def _applies_to(self, plant: int) -> bool:
        return self.plants is None or plant in self.plants

    def _parts(self) -> list["Goal"]:
        """The goals, with one quantity each, that this one consists of."""
        return [self]

    def _unit(self, speed: Any) -> Any:
        """What an excess over the bound is measured in, for a plant with poles near `speed`."""
        return namespace(self).where(self.bound == 0, 1.0, abs(self.bound))

    def _shown(self, value: float) -> float:
        return value


class OnChannel(Goal):
    inputs: Indices = eqx.field(static=True)
    outputs: Indices = eqx.field(static=True)

    def _set(self, inputs: Any, outputs: Any, bound: Any, plants: Any) -> None:
        self.inputs, self.outputs = indices("inputs", inputs), indices("outputs", outputs)
        self.bound, self.plants = number("bound", bound, 0), indices("plants", plants)

    def _channel(self, plant: Plant, controller: StateSpace) -> StateSpace:
        loop = plant.close(controller)
        for name, size in zip(("outputs", "inputs"), loop.D.shape, strict=True):
            if max(getattr(self, name) or (-1,)) >= size:
                raise ValueError(
                    f"{self._label()} needs more {name} than the closed loop has. It has {size}, "
                    "numbered from 0: the plant's, without the measurements and controls."
                )
        return channel(loop, self.inputs, self.outputs)

    def _label(self) -> str:
        chosen = {"inputs": self.inputs, "outputs": self.outputs}
        details = ", ".join(f"{name}={list(i)}" for name, i in chosen.items() if i)
        return type(self).__name__ + (f"({details})" if details else "")


def checked_stable(name: str, system: StateSpace) -> StateSpace:
    if np.any(in_s(np.linalg.eigvals(np.asarray(system.A)), system.dt).real >= 0):
        raise ValueError(f"{name} must be stable. Move an integrator's pole slightly inside.")
    return system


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


class Custom(Goal):
    """A goal of your own.

    Args:
        fn: a JAX function of the closed loop, a `StateSpace` from w to z. It returns a number, or
            an array whose largest entry counts. It may be nonsmooth, and inf or NaN where the
            loop is unstable.
        bound, plants: as for `Hinf`.
    """

    fn: Callable[[StateSpace], Any]

    def __init__(
        self, fn: Callable[[StateSpace], Any], *, bound: float | None = None, plants: Any = None
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function of the closed loop, not {fn!r}.")
        self.fn, self.bound, self.plants = fn, number("bound", bound), indices("plants", plants)

    def _system(self, plant: Plant, controller: StateSpace) -> StateSpace:
        return plant.close(controller)

    def _read(self, system: StateSpace, reject_above: Float[Array, ""]) -> Reading:
        pieces = jnp.ravel(jnp.asarray(self.fn(system)))
        if pieces.size == 0 or not jnp.issubdtype(pieces.dtype, jnp.floating):
            raise TypeError(f"{self._label()} must return real numbers, not {pieces.dtype}.")
        return Reading.of(pieces.astype(jnp.float64))

    def _label(self) -> str:
        return f"Custom({getattr(self.fn, '__name__', type(self.fn).__name__)})"
