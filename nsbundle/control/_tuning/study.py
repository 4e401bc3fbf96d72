"""A `Study` is what a `Design` keeps of its task, to close loops for `transfer` and for plots."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._runtime.options import whole_number
from .._diagrams.channel import Channel
from .._goals.custom import Custom
from .._goals.goal import Goal
from .._goals.norms import Hinf
from .._goals.scalings import Scaling
from .._systems.connect import matrices, static_gain
from .._systems.precision import in_float64
from .._systems.state_space import StateSpace
from .._systems.weighting.weight import Weight
from .posing.family import Family, Model
from .posing.setting import Setting
from .posing.template import Controllers


class Approximant(StateSpace):
    """A system with Padé approximants in place of delays."""

    def __repr__(self) -> str:
        return super().__repr__() + "  # with Padé approximants in place of delays"


@dataclasses.dataclass(frozen=True)
class Subject:
    """A goal, on the worst model of one family: what a row of the table, or a plot, is about."""

    goal: Goal
    family: int
    worst: Model
    scaling: Scaling | None = None
    # If the model was found as the worst for another goal, on other signals, this names that goal.
    worst_for: str = ""


@dataclasses.dataclass(frozen=True)
class Study:
    setting: Setting
    controller: Controllers
    start: Controllers | None
    theta: np.ndarray
    rows: list[Subject]

    @classmethod
    def of(
        cls,
        setting: Setting,
        controller: Controllers,
        start: Controllers | None,
        theta: np.ndarray,
        rows: list[Subject],
    ) -> "Study":
        """Drops the models that were merely tried and, where possible, the user's functions."""
        families = [copy.copy(family) for family in setting.families]
        for family in families:
            family.models = dict(list(family.models.items())[:1])
        rows = [dataclasses.replace(row, goal=_without_code(row.goal)) for row in rows]
        kept = [*(family.nominal for family in families), *(row.worst for row in rows)]
        example = setting.structure.example.only_for(kept)
        structure = dataclasses.replace(setting.structure, example=example)
        setting = dataclasses.replace(setting, families=families, structure=structure)
        return cls(setting, controller.only_for(kept), start and start.only_for(kept), theta, rows)

    def family(self, plant: Any) -> Family:
        """The family with the index `plant`, which comes from the user and is checked."""
        families = self.setting.families
        if whole_number("plant", plant, 0) >= len(families):
            raise ValueError(f"plant is {plant}, but they are numbered 0 to {len(families) - 1}.")
        return families[plant]

    def between(
        self, inputs: Any, outputs: Any, opened: Any, plant: Any, parameters: Any = None
    ) -> Subject:
        family, goal = self.family(plant), Hinf(inputs, outputs, opened=opened, name="transfer")
        if not parameters:
            return Subject(goal, plant, family.nominal)
        nominal = family.nominal.values or {}
        if not isinstance(parameters, Mapping) or not set(parameters) <= set(nominal):
            raise ValueError(
                f"parameters must be a dict of some of {list(nominal)}, not {parameters}."
            )
        return Subject(
            goal, plant, in_float64("transfer", lambda: family.built({**nominal, **parameters}))
        )

    def channel(
        self, subject: Subject, model: Model, dynamics: list[StateSpace] | None = None
    ) -> Channel:
        """The unweighted channel, with `dynamics` for its `UncertainDynamics`, or else zeros."""
        channel = self.setting.channel(subject.goal, model, uncertain=bool(dynamics))
        return channel.with_doubts_as(dynamics) if dynamics and channel.doubts else channel

    def displayed(self, subject: Subject, channel: Channel) -> Channel:
        """The channel as the user sees it: shaped by the goal, and under its constant scalings."""
        channel, scaling = subject.goal._displayed(channel), subject.scaling
        if scaling is None or not subject.goal._diagonal:
            return channel
        factors = np.exp(np.append(self.theta, 0)[scaling.outputs[scaling.doubted[0] :]])
        left, right = (static_gain(np.diag(f), channel.dt) for f in (factors, 1 / factors))
        return channel.weighted(Weight.of(left)).driven_by(right)

    def closed(
        self, subject: Subject, model: Model, channel: Channel, at_start: bool = False
    ) -> Any:
        return self.setting.closed(channel, subject.family, self._controller(model, at_start))

    def _controller(self, model: Model, at_start: bool) -> StateSpace:
        controller = self.start if at_start else self.controller
        assert controller is not None
        return controller(model)

    def system(self, subject: Subject, at_start: bool = False) -> Any:
        """What the goal is about, on its worst model: a `StateSpace`, or else a `Measured`."""
        channel = self.displayed(subject, self.channel(subject, subject.worst))
        if channel.measured:
            return self.closed(subject, subject.worst, channel, at_start).as_data()
        view = self.setting.view(channel, subject.family)
        system = view.unweighted(self._controller(subject.worst, at_start))
        if view.weight is not None:
            if not view.weight.is_finite_on(system):
                raise ValueError("The closed loop does not cancel its weight's poles.")
            system = view.weight.applied(system)
        return Approximant(*matrices(system, np), dt=0) if channel.times.any() else system


def _without_code(goal: Goal) -> Goal:
    return Hinf(goal.inputs, goal.outputs, opened=goal.opened) if isinstance(goal, Custom) else goal
