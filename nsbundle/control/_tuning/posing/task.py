"""The `Task`: the arguments of `tune`, checked and put in the form that the solver is given.

A *model* is one plant or loop with definite parameter values. A *family* holds the models of one
entry in the user's list of plants, and its *scenarios* are those that are being tuned for. A goal's
*channel* is the part of the diagram between its inputs and outputs. A *view* is a channel made
rational, by Padé approximants, and ready to be closed with a controller. *Scalings* are D-scalings,
as in μ-synthesis, whose parameters are tuned along with the controller's.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, PyTree

from ..._blocks.parameters import Coordinates, gathered, slots_of
from ..._diagrams.channel import Channel
from ..._diagrams.view import View
from ..._goals.classical import LoopShape
from ..._goals.controller_poles import ControllerLimit
from ..._goals.goal import Goal, Measure
from ..._goals.norms import H2, Hinf
from ..._goals.scalings import POWER, SAFETY, Scaling
from ..._systems.plant import Plant
from ..._systems.precision import EPS, TINY
from ..._systems.units import Units
from ..harshness import Harshness
from ..rows import Programs
from .arguments import check_blocks_matter, checked_block, checked_families, checked_goals
from .blocks import Blocks
from .family import Model
from .setting import Setting
from .template import Controllers, random_values

# Stabilising aims at a decay rate of this share of the plant's slowest speed, since a norm is
# ill-conditioned at the very edge of stability.
STABILITY_MARGIN = 1e-3
# Runs aim this far below a target, relatively, so that the norm's upper bound meets it too.
TARGET_MARGIN = 2e-6
# No parameter grows beyond this many times its typical size, unless it starts there. Where the
# infimum lies at infinite gain, the search would otherwise end only at overflow. From about
# 5e7, python-control refuses to close a loop.
MAX_GAIN = 1e7
# Hard goals are tightened by this, relatively, so that they hold despite the solver's tolerance.
MARGIN = 1e-4

Point = Float[np.ndarray, " n"]
Key = tuple[int, int]  # the numbers of a goal and of a model
# In a `Key`, this replaces the goal's number to mean the stability of the whole loop. The stability
# of the loop that goal k opens has the number STABILITY - 1 - k.
STABILITY = -1


@dataclasses.dataclass(frozen=True)
class Phase:
    """What one run minimises: the spectral abscissa, to stabilise a start, or else the goals."""

    stabilising: bool  # whether it is the spectral abscissa
    floor: float  # a value that is good enough, and ends the run
    min_decay: float
    farthest: float  # trials with a larger coordinate are rejected
    certify: bool = False  # whether to certify H-infinity norms, or only estimate them by a sweep
    penalty: float = 0.0  # the weight of the controller's harshness


@dataclasses.dataclass(frozen=True)
class Task:
    """The problem of one round of tuning.

    With F families, scenario j of family f has the model number f + j F.
    """

    setting: Setting
    goals: list[Goal]
    coordinates: Coordinates
    scalings: dict[Key, Scaling]  # by goal and family; all models of the family share one
    min_decay: float
    target: float | None
    infinite: str  # why some goal is infinite for every controller; empty if none is
    programs: Programs
    # The rest, and the setting's approximants, change from one round of tuning to the next.
    scenarios: list[list[Model]]  # of each family
    tightened: dict[Key, float]  # by goal and family: how much the goal's bound is lowered
    corrected: dict[tuple[int, Model], Measure]  # measures that are corrected for the true delays
    power: float = POWER
    safety: float = SAFETY
    criteria: dict = dataclasses.field(init=False, default_factory=dict)  # kept by `Criterion.of`

    @classmethod
    def of(
        cls, plants: Any, block: Any, goals: Any, min_decay: float, target: float | None
    ) -> "Task":
        """Check the arguments. Each loop is closed in NumPy, so mistakes show before compiling."""
        families = checked_families(plants, block, goals)
        block, goals = checked_block(block, families), checked_goals(goals, families)
        if target is not None and all(goal.bound is not None for goal in goals):
            raise ValueError("target applies to soft goals, but every goal has a bound.")
        setting, infinite = Setting.of(families, block, goals, min_decay)
        template = setting.structure.template
        free = not gathered(slots_of(template), "fixed").all()
        if not free and families[0].nominal.diagram.is_plant and not setting.is_uncertain:
            raise ValueError(
                "The block has nothing to tune: its entries are all fixed, by you or because "
                "feedthrough would make a norm infinite. In a module of your own, parameters are "
                "floating-point arrays."
            )
        check_blocks_matter(families, goals, setting.structure)
        if setting.structure.blocks.differing:  # Then there is not just one controller to judge.
            goals = [g.on_all_plants() if isinstance(g, ControllerLimit) else g for g in goals]
        scalings, count = setting.scalings(goals)
        return cls(
            setting=setting,
            goals=goals,
            # The criterion needs a variable, even if nothing depends on it.
            coordinates=Coordinates.of(template, max(count, int(not free))),
            scalings=scalings,
            min_decay=min_decay,
            target=target,
            infinite=infinite,
            programs=Programs(),
            scenarios=[family.first for family in families],
            tightened={},
            corrected={},
        )

    @property
    def units(self) -> Units:
        return self.setting.structure.units

    @property
    def template(self) -> PyTree:
        return self.setting.structure.template

    @property
    def blocks(self) -> Blocks:
        return self.setting.structure.blocks

    @property
    def is_analysis(self) -> bool:
        return not self.coordinates.of_block.any()

    @property
    def has_soft_goals(self) -> bool:
        return any(goal.bound is None for goal in self.goals)

    @property
    def has_dynamic_scalings(self) -> bool:
        return any(scaling.doubted[0] for scaling in self.scalings.values())

    def counts_in_gamma(self, k: int) -> bool:
        goal = self.goals[k]
        return (
            goal.bound is None if self.has_soft_goals else isinstance(goal, Hinf | H2 | LoopShape)
        )

    @property
    def is_constrained(self) -> bool:
        """Whether there are hard goals beside soft ones."""
        return self.has_soft_goals and any(goal.bound is not None for goal in self.goals)

    @property
    def is_measured(self) -> bool:
        return any(family.nominal.diagram.measured for family in self.setting.families)

    @property
    def differ(self) -> bool:
        """Whether the models have different controllers, because their blocks' constants differ."""
        return any(own is not self.blocks.coordinates for own in self.own.values())

    @cached_property
    def models(self) -> dict[int, Model]:
        count = len(self.scenarios)
        each = (
            (f + j * count, m) for f, own in enumerate(self.scenarios) for j, m in enumerate(own)
        )
        return dict(sorted(each, key=lambda pair: pair[0]))

    @cached_property
    def own(self) -> dict[Model, Coordinates]:
        """The coordinates of each model's blocks, without the scalings."""
        return {model: self.blocks.coordinates_for(model) for model in self.models.values()}

    def family(self, i: int) -> int:
        return i % len(self.scenarios)

    def named(self, i: int) -> str:
        kind = "plant" if self.models[i].diagram.is_plant else "loop"
        return f"{kind} {self.family(i)}" if len(self.scenarios) > 1 else f"the {kind}"

    def with_models(self, new: Sequence[tuple[int, Model]]) -> "Task":
        """The task with these (family, model) pairs added to its scenarios."""
        scenarios = [
            list(dict.fromkeys([*own, *(model for family, model in new if family == f)]))
            for f, own in enumerate(self.scenarios)
        ]
        return (
            self if scenarios == self.scenarios else dataclasses.replace(self, scenarios=scenarios)
        )

    def _pairs(self) -> Iterator[tuple[int, Goal, int, Model]]:
        for (k, goal), (i, model) in itertools.product(enumerate(self.goals), self.models.items()):
            if goal._applies_to(self.family(i)):
                yield k, goal, i, model

    @cached_property
    def channels(self) -> dict[Key, Channel]:
        """The channel of each goal on each model, shaped by the goal, as with its weights."""
        channel = self.setting.channel
        return {(k, i): goal._shaped(channel(goal, model)) for k, goal, i, model in self._pairs()}

    @cached_property
    def views(self) -> dict[Key, View]:
        return {key: self.setting.view(c, self.family(key[1])) for key, c in self.channels.items()}

    @cached_property
    def guarded(self) -> dict[Key, Channel]:
        """The channels whose closed loops have to be stable."""
        whole = {(STABILITY, i): m.diagram.channel([], [], []) for i, m in self.models.items()}
        return whole | {
            (STABILITY - 1 - k, i): self.setting.channel(goal, model)
            for k, goal, i, model in self._pairs()
            if goal.opened
        }

    @cached_property
    def guards(self) -> dict[Key, View]:
        return {key: self.setting.view(c, self.family(key[1])) for key, c in self.guarded.items()}

    @property
    def plants(self) -> list[Plant]:
        return [view.plant for (k, _), view in self.guards.items() if k == STABILITY]

    def measure(self, k: int, model: Model) -> Measure:
        return self.corrected.get((k, model)) or self.goals[k]._measure()

    def scaling(self, key: Key) -> Scaling | None:
        own = self.scalings.get((key[0], self.family(key[1])))
        return own and dataclasses.replace(own, power=self.power, safety=self.safety)

    def offset_and_unit(self, key: Key) -> tuple[float, float]:
        """The solver sees asinh((measure - offset) / unit)."""
        if (goal := self.goals[key[0]]).bound is None:
            return 0.0, _knee(self.goals)
        unit, lowered = goal._unit(self.units.speed), (key[0], self.family(key[1]))
        return float(goal.bound - MARGIN * unit - self.tightened.get(lowered, 0.0)), unit

    def level(self, gamma: float) -> float:
        """The objective's value where the worst soft goal is `gamma`."""
        return float(np.arcsinh(gamma / _knee(self.goals)))

    def phase(self, stabilising: bool, barely: bool = False) -> Phase:
        """With `barely`, stabilising stops at `min_decay`, and so leaves a stable start alone."""
        if stabilising and barely:
            floor = -(self.min_decay * (1 + EPS) + TINY)
        elif stabilising:
            floor = -max(2 * self.min_decay, STABILITY_MARGIN * self.units.speeds.min())
        elif self.target is not None:
            floor = self.level(self.target - TARGET_MARGIN * abs(self.target))
        else:
            floor = -np.inf if self.has_soft_goals else 0.0
        given = self.coordinates.point(self.coordinates.values)
        return Phase(stabilising, floor, self.min_decay, max(MAX_GAIN, 2 * np.abs(given).max()))

    def controllers(self, x: Point) -> Controllers:
        return Controllers(self.blocks, self.coordinates.shared_values(x), self.own)

    def harshness(self, x: Point, abscissa: float) -> float:
        """The controller's `Harshness`, averaged over the nominal models."""
        harshness, controller = Harshness.of(self.units), self.controllers(x)
        each = (controller(family.nominal) for family in self.setting.families)
        return float(np.mean([harshness(own, abscissa) for own in each]))

    def start(self, rng: np.random.Generator, size: float, as_given: bool = False) -> Point:
        """A random point of loop gain near `size`; `as_given` keeps the block's own values."""
        values = random_values(self.template, self.units, rng, size, as_given)
        return self.coordinates.point(np.pad(values, (0, self.coordinates.n_scalings)))

    @property
    def has_start(self) -> bool:
        slots = [slot for slot in slots_of(self.template) if not slot.fixed.all()]
        return bool(gathered(slots, "given").any())


def _knee(goals: Sequence[Goal]) -> float:
    """Soft goals enter as asinh(value / knee): logarithmic above the knee, and linear below."""
    return max((goal._knee for goal in goals if goal.bound is None), default=1.0)
