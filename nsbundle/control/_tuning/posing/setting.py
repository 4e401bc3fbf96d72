"""The `Setting`: the models and the controller's structure, enough to close any goal's loop."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from ..._diagrams.channel import Channel
from ..._diagrams.pade import FIRST_LAG, orders_for
from ..._diagrams.view import View
from ..._exact.closed_loop import ClosedLoop
from ..._goals.goal import Goal
from ..._goals.scalings import Scaling
from ..._measured.closed_loop import MeasuredLoop
from ..._systems.state_space import StateSpace
from ..._systems.units import units_of
from .derivatives import check_proper
from .family import Family, Model
from .template import Structure, finite_structure

# Idle states, which pad a system and do not affect its response, decay at least this many times as
# fast as `min_decay` asks.
IDLE = 10.0


@dataclasses.dataclass(frozen=True)
class Setting:
    families: list[Family]
    structure: Structure
    idle: float  # the pole of a state that has no effect
    orders: list[Int[np.ndarray, " d"]]  # of each family's Padé approximants
    lag: float = FIRST_LAG  # the longest delay's phase lag, up to which approximants are accurate

    @classmethod
    def of(
        cls, families: list[Family], block: Any, goals: Sequence[Goal], min_decay: float
    ) -> tuple["Setting", str]:
        """The setting, and why some goal is infinite for every controller, or "" if none is."""
        orders = [_orders(family, FIRST_LAG) for family in families]
        diagrams = [family.nominal.diagram for family in families]
        # The typical speeds are read with first-order approximants, which add one pole at each
        # delay's own speed and no faster ones.
        plants = [d.channel([], [], []).view(np.ones(len(d.times), int)).plant for d in diagrams]
        units = units_of(plants)
        speed = max(units.speed, IDLE * min_decay)
        idle = float(np.exp(-speed * units.dt) if units.dt else -speed)
        under = functools.partial(Structure.of, block, families)
        structure = under(units)
        for family, own in zip(families, orders, strict=True):
            family.nominal.diagram.check_well_posed(own, structure.example(family.nominal))
        # Check other uncertain values too, since a term may vanish only at the nominal ones.
        subjects = [
            (goal, model, orders[f])
            for f, family in enumerate(families)
            for model in (family.nominal, *family.samples[:1])
            for goal in goals
            if goal._applies_to(f)
        ]
        structure, infinite = finite_structure(structure, under, subjects, idle)
        if "feedthrough" in infinite:
            raise ValueError(infinite)
        for goal, model, own in subjects:
            example = structure.example(model)
            channel = goal._shaped(goal._channel(model.diagram, example, idle))
            goal._check(model.diagram, channel, channel.view(own).unweighted(example))
        check_proper(structure, subjects, idle)
        return cls(families, structure, idle, orders), infinite

    @property
    def is_uncertain(self) -> bool:
        return any(family.uncertain for family in self.families)

    def scalings(self, goals: Sequence[Goal]) -> tuple[dict[tuple[int, int], Scaling], int]:
        """The D-scalings, by goal and family, and the total number of their parameters."""
        found, indices = {}, itertools.count()
        for (k, goal), (f, family) in itertools.product(enumerate(goals), enumerate(self.families)):
            if goal._applies_to(f):
                channel = goal._shaped(self.channel(goal, family.nominal))
                if channel.doubts or (goal._diagonal and channel.sizes[0] > 1):
                    found[k, f] = Scaling.of(channel, goal._diagonal, self.structure.units, indices)
        return found, next(indices)

    def with_lag(self, lag: float) -> "Setting":
        orders = [_orders(family, lag) for family in self.families]
        return dataclasses.replace(self, orders=orders, lag=lag)

    def channel(self, goal: Goal, model: Model, uncertain: bool | None = None) -> Channel:
        return goal._channel(model.diagram, self.structure.example(model), self.idle, uncertain)

    def view(self, channel: Channel, family: int) -> View:
        return channel.view(self.orders[family])

    def closed(
        self, channel: Channel, family: int, controller: StateSpace, exact: bool = True
    ) -> Any:
        """A `ClosedLoop`, or a `MeasuredLoop`, which answers the same questions."""
        if channel.measured:
            return MeasuredLoop(channel, controller)
        return ClosedLoop(channel, self.orders[family], controller, exact)


def _orders(family: Family, lag: float) -> Int[np.ndarray, " d"]:
    times = np.max([model.diagram.times for model in (*family.first, *family.samples)], axis=0)
    return orders_for(lag * times / (times.max(initial=0) or 1))
