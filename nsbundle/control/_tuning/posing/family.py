"""A `Family` holds the models of one entry in the user's list of plants.

A `Plant` or a `Loop` gives a single `Model`. An `Uncertain` gives one for each point in its box of
parameter values; these are built on demand and kept.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._diagrams.diagram import Diagram
from ..._diagrams.loop import Loop
from ..._diagrams.uncertain import Uncertain
from ..._diagrams.wiring import diagram_of
from ..._exact.delays import spread_evenly
from ..._systems.periods import common_timebase
from ..._systems.plant import Plant
from ..._systems.state_space import Timebase

# The search for worst cases begins with samples of the box: up to MAX_CORNERS corners, and
# SAMPLES_EACH inner points for each parameter, up to MAX_SAMPLES.
MAX_CORNERS, SAMPLES_EACH, MAX_SAMPLES = 32, 24, 64
# A positive range that spans this factor is also sampled evenly in its logarithm.
WIDE = 10.0

Place = Float[np.ndarray, " parameters"]  # a point of the box, with each range scaled to [-1, 1]


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    diagram: Diagram
    place: Place | None = None
    values: dict[str, float] | None = None

    @property
    def where(self) -> str:
        """For a message: " at k = 2", or nothing."""
        return f" at {shown(self.values)}" if self.values else ""


def shown(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def timebase_of_entry(given: Any) -> Timebase:
    """The timebase of a plant or loop, nominal if uncertain. `Family` refuses any other type."""
    if isinstance(given, Uncertain):
        given = _built(
            given, {name: (low + high) / 2 for name, (low, high) in given.ranges.items()}
        )
    if isinstance(given, Plant):
        return given.system._timebase
    return given._timebase if isinstance(given, Loop) else None


def _built(uncertain: Uncertain, values: dict[str, float]) -> Any:
    try:
        return uncertain.build(**values)
    except Exception as error:
        raise ValueError(
            f"build raised {type(error).__name__} at {shown(values)}: {error}"
        ) from error


class Family:
    """`dt` is the period of all plants. `order` lists the blocks' keys as the first loop does."""

    def __init__(self, given: Any, dt: float, order: list[Any] | None = None) -> None:
        self.uncertain = given if isinstance(given, Uncertain) else None
        self.dt, self.order, self.models, self.samples = dt, order, {}, []
        if self.uncertain is None:
            self.nominal = Model(self._diagram(given, "Expected"))
            self.first = [self.nominal]
            return
        self.low, self.high = np.array(list(self.uncertain.ranges.values())).T
        ones = np.ones(len(self.low))
        self.nominal = self.at(0 * ones)
        self.first = [self.nominal, self.at(-ones), self.at(ones)]  # what tuning begins with
        inner = [self.at(place) for place in self._inner_places()]
        # At special values, such as corners, a zero may cancel a pole and remove a state. So the
        # numbers of states are compared only at the inner points.
        for model in inner:
            ours, first = (len(m.diagram.system.A) for m in (model, inner[0]))
            if ours != first:
                raise ValueError(
                    f"The sizes of what build returns must not vary, but it has {ours} states"
                    f"{model.where} and {first}{inner[0].where}."
                )
        corners = itertools.product((-1.0, 1.0), repeat=len(ones))
        if 2 ** len(ones) > MAX_CORNERS:
            corners = np.random.default_rng(0).choice([-1.0, 1.0], (MAX_CORNERS, len(ones)))
        self.samples = [*inner, *(self.at(np.array(corner)) for corner in corners)]

    def at(self, place: Place) -> Model:
        place = np.clip(place, -1, 1) + 0.0
        if (key := place.tobytes()) not in self.models:
            assert self.uncertain is not None
            values = np.clip(
                (self.low * (1 - place) + self.high * (1 + place)) / 2, self.low, self.high
            )
            model = self.built(dict(zip(self.uncertain.ranges, values.tolist(), strict=True)))
            self.models[key] = dataclasses.replace(model, place=place)
        return self.models[key]

    def built(self, values: dict[str, float]) -> Model:
        assert self.uncertain is not None
        given = _built(self.uncertain, values)
        own = {f"what build returns at {shown(values)}": timebase_of_entry(given)}
        common_timebase(own | {"the nominal one": self.dt})
        model = Model(self._diagram(given, f"At {shown(values)}, build must return"), None, values)
        nominal = next(iter(self.models.values()), model)
        ours, first = _form(model.diagram), _form(nominal.diagram)
        for what in ours:
            if ours[what] != first[what]:
                raise ValueError(
                    f"The sizes of what build returns must not vary, but {what}: {ours[what]}"
                    f"{model.where}, and {first[what]}{nominal.where}."
                )
        return model

    def _inner_places(self) -> Float[np.ndarray, "k parameters"]:
        shares = spread_evenly(min(SAMPLES_EACH * len(self.low), MAX_SAMPLES), len(self.low))
        wide = (self.low > 0) & (self.high > WIDE * self.low)
        ratios = self.high[wide] / self.low[wide]
        shares[::2, wide] = (ratios ** shares[::2, wide] - 1) / (ratios - 1)
        return 2 * shares - 1

    def _diagram(self, given: Any, demand: str) -> Diagram:
        if isinstance(given, Plant):
            return diagram_of(given, self.dt)
        if not isinstance(given, Loop):
            raise TypeError(
                f"{demand} Plant(system, n_meas, n_ctrl), mixed_sensitivity(G, ...) or Loop(...), "
                f"but got {type(given).__name__}."
            )
        diagram = given._at(self.dt)
        self.order = self.order or list(diagram.links)
        if set(diagram.links) != set(self.order):
            return diagram
        return dataclasses.replace(diagram, links={key: diagram.links[key] for key in self.order})


def _form(diagram: Diagram) -> dict[str, Any]:
    signals = {name: len(own) for name, own in diagram.outputs.items() if "[" not in name}
    return {
        "it is a": "Plant" if diagram.is_plant else "Loop",
        "its signals are": {} if diagram.is_plant else dict(sorted(signals.items())),
        "its blocks have these outputs and inputs": diagram.block_sizes,
        "its numbers of inputs and outputs are": tuple(map(len, diagram.default)),
        "its number of delayed signals is": len(diagram.times),
        "its UncertainDynamics have the sizes": diagram.doubt_sizes,
    }
