"""What a goal is, and the checks of its arguments."""

import abc
import numbers
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._runtime.options import whole_number
from .._norms.objective import Reading
from .._systems.axis import in_s
from .._systems.connect import channel
from .._systems.plant import Plant
from .._systems.state_space import StateSpace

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


class Measure(eqx.Module):
    """A quantity of a system, of which less is better.

    Measures that differ in their arrays alone share their compiled code.
    """

    # Whether the quantity depends on the response alone, which idle states and signals leave as is.
    of_response: ClassVar[bool] = False

    @abc.abstractmethod
    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        """The quantity. `read_norm` says how the other arguments may spare work."""


class Goal(eqx.Module):
    """A measure of the closed loop of a plant of its own. It is hard if it has a `bound`."""

    bound: Any
    plants: Indices = eqx.field(static=True)

    _relation: ClassVar[str] = "<="  # between the value and the bound, as they are shown

    @abc.abstractmethod
    def _measure(self) -> Measure:
        """What is read of the closed loop."""

    def _plant(self, plant: Plant) -> Plant:
        """The plant, with the same controls and measurements, whose closed loop is measured."""
        return plant

    def _system(self, plant: Plant, controller: StateSpace) -> StateSpace:
        """The system that the goal is about, for the user to look at."""
        return self._plant(plant).close(controller)

    def _label(self) -> str:
        return type(self).__name__

    def _applies_to(self, plant: int) -> bool:
        return self.plants is None or plant in self.plants

    def _parts(self) -> list["Goal"]:
        """The goals, with one quantity each, that this one consists of."""
        return [self]

    def _unit(self, speed: float) -> float:
        """What an excess over the bound is measured in, for a plant with poles near `speed`."""
        return abs(float(self.bound)) or 1.0

    def _shown(self, value: float) -> float:
        return value


class OnChannel(Goal):
    inputs: Indices = eqx.field(static=True)
    outputs: Indices = eqx.field(static=True)

    def _set(self, inputs: Any, outputs: Any, bound: Any, plants: Any) -> None:
        self.inputs, self.outputs = indices("inputs", inputs), indices("outputs", outputs)
        self.bound, self.plants = number("bound", bound, 0), indices("plants", plants)

    def _channel(self, plant: Plant) -> Plant:
        """The plant with the chosen parts of w and z alone."""
        kept, extra = {}, (plant.n_meas, plant.n_ctrl)
        for name, size, loop in zip(("outputs", "inputs"), plant._sizes, extra, strict=True):
            chosen = getattr(self, name) or range(size)
            if max(chosen, default=-1) >= size:
                raise ValueError(
                    f"{self._label()} needs more {name} than the closed loop has. It has {size}, "
                    "numbered from 0: the plant's, without the measurements and controls."
                )
            kept[name] = [*chosen, *range(size, size + loop)]
        return Plant(channel(plant.system, **kept), *extra)

    def _label(self) -> str:
        chosen = {"inputs": self.inputs, "outputs": self.outputs}
        details = ", ".join(f"{name}={list(i)}" for name, i in chosen.items() if i)
        return type(self).__name__ + (f"({details})" if details else "")


def checked_stable(name: str, system: StateSpace) -> StateSpace:
    if np.any(in_s(np.linalg.eigvals(np.asarray(system.A)), system.dt).real >= 0):
        raise ValueError(f"{name} must be stable. Move an integrator's pole slightly inside.")
    return system
