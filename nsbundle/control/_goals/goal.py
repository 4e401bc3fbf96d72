"""What a goal is, and the checks of its arguments."""

import abc
import numbers
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._runtime.options import whole_number
from .._diagrams.channel import Channel
from .._diagrams.diagram import Diagram, Link
from .._diagrams.names import Signals, listed, signals
from .._exact.closed_loop import ClosedLoop
from .._norms.objective import Reading
from .._systems.state_space import StateSpace, Timebase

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


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


class Estimate(NamedTuple):
    value: float
    frequencies: Float[np.ndarray, " peaks"] = np.zeros(0)  # highest peak first
    gains: Float[np.ndarray, " peaks"] = np.zeros(0)
    shown: float | None = None  # in the table, if that is another quantity


class Measure(eqx.Module):
    """A quantity of a system, of which less is better.

    Measures that differ in their arrays alone share their compiled code.
    """

    # Whether the quantity depends on the response alone, so that idle states leave it as it is.
    of_response: ClassVar[bool] = False
    # Whether idle inputs and outputs do so too, and transposing does.
    is_norm: ClassVar[bool] = False
    # Whether `read` could miss a peak between its samples, so that `estimate` has the last word.
    is_sampled: ClassVar[bool] = False

    @abc.abstractmethod
    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        """The quantity. `read_norm` says how the other arguments may spare work."""

    @abc.abstractmethod
    def estimate(self, loop: ClosedLoop) -> Estimate:
        """The quantity for a concrete stable loop, with its true delays, by NumPy."""


class Goal(eqx.Module):
    """A measure of a channel of the diagram. It is hard if it has a `bound`."""

    bound: Any
    plants: Indices = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    opened: tuple[str, ...] = eqx.field(static=True)

    _relation: ClassVar[str] = "<="  # between the value and the bound, as they are shown
    _robust: ClassVar[bool] = False  # whether it is the worst case over `UncertainDynamics`
    _diagonal: ClassVar[bool] = False  # whether its own signals may be scaled
    # As a soft goal it is seen on a logarithmic scale down to this, which is below any norm.
    _knee: ClassVar[float] = 1e-30
    _delay: ClassVar[float] = 0.0  # of its own, beside the diagram's

    def _set(self, bound: Any, plants: Any, name: Any, opened: Any) -> None:
        if not isinstance(name, str | None):
            raise TypeError(f"name must be a string, not {name!r}.")
        self.bound, self.plants, self.name = bound, indices("plants", plants), name
        self.opened = signals("opened", opened, numbered=False) or ()  # pyright: ignore

    @abc.abstractmethod
    def _measure(self) -> Measure:
        """What is read of the closed loop."""

    def _timebase(self) -> Timebase:
        """That of its weight, target or reference."""
        return None

    def _ends(self, diagram: Diagram) -> Link:
        """The signals that the channel runs between."""
        return diagram.default

    def _cut(self, diagram: Diagram) -> list[int]:
        return diagram.numbers(self._label(), "points", self.opened)

    def _channel(
        self, diagram: Diagram, example: StateSpace, idle: float, uncertain: bool | None = None
    ) -> Channel:
        """As it lies in the diagram. `example` is a controller with nothing special about it."""
        uncertain = self._robust if uncertain is None else uncertain
        channel = diagram.channel(*self._ends(diagram), self._cut(diagram), uncertain)
        return channel.pruned(example, idle) if self.opened else channel

    def _shaped(self, channel: Channel) -> Channel:
        """As it is measured."""
        return channel

    def _displayed(self, channel: Channel) -> Channel:
        """As the user gets it to look at."""
        return self._shaped(channel)

    def _check(self, diagram: Diagram, channel: Channel, system: StateSpace) -> None:
        """Raise if the goal makes no sense. `system` is its closed loop under some controller."""

    def _label(self) -> str:
        return self.name or self._description() + f", {listed(self.opened)} open" * bool(
            self.opened
        )

    def _description(self) -> str:
        return type(self).__name__

    def _quantity(self) -> str:
        """Which of several limits it is."""
        return ""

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

    def _aside(self, shown: float) -> str:
        """The value in more familiar terms, to print after it."""
        return ""

    def _shown_bound(self) -> float | None:
        return None if self.bound is None else self._shown(float(self.bound))


class Limits(eqx.Module):
    """Several goals that the user gives as one."""

    _limits: list[Goal]

    def _parts(self) -> list[Goal]:
        return self._limits


class OnChannel(Goal):
    inputs: Signals = eqx.field(static=True)
    outputs: Signals = eqx.field(static=True)

    def _set_ends(self, inputs: Any, outputs: Any) -> None:
        self.inputs, self.outputs = signals("inputs", inputs), signals("outputs", outputs)

    def _ends(self, diagram: Diagram) -> Link:
        roles = "inputs", "outputs"
        return Link(*(diagram.numbers(self._label(), role, getattr(self, role)) for role in roles))

    def _check(self, diagram: Diagram, channel: Channel, system: StateSpace) -> None:
        if 0 in channel.sizes:
            raise ValueError(
                f"{self._label()} needs inputs w and outputs z, but n_ctrl and n_meas leave "
                f"{channel.sizes[1]} and {channel.sizes[0]}. For a plain system G, see "
                "mixed_sensitivity."
            )

    def _description(self) -> str:
        return self._between(type(self).__name__)

    def _between(self, kind: str) -> str:
        if self.inputs and self.outputs and isinstance(self.inputs[0], str):
            return f"{kind}({listed(self.inputs)} -> {listed(self.outputs)})"
        chosen = {"inputs": self.inputs, "outputs": self.outputs}
        details = ", ".join(f"{name}={list(i)}" for name, i in chosen.items() if i)
        return kind + (f"({details})" if details else "")
