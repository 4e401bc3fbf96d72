"""The arguments of `tune`, checked and put in the form that the solver is given."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, PyTree

from ..._blocks.parameters import Coordinates, gathered, slots_of
from ..._diagrams.view import View
from ..._goals.classical import LoopShape
from ..._goals.custom import Custom
from ..._goals.goal import Goal, Measure
from ..._goals.norms import H2, Hinf
from ..._goals.poles import WorstPoles
from ..._goals.scalings import POWER, SAFETY, Scaling
from ..._systems.axis import in_s
from ..._systems.plant import Plant
from ..._systems.precision import EPS, TINY
from ..._systems.units import Units
from ..criterion import MARGIN, Criterion, Phase
from ..harshness import Harshness
from .arguments import (
    check_blocks_matter,
    checked_block,
    checked_families,
    checked_goals,
    has_foreign_code,
)
from .batches import STABILITY, Key, Row, batches_of, places_for
from .blocks import Blocks
from .family import Model
from .schedule import Schedule
from .setting import Setting
from .template import Controllers, random_values

# Below any norm, so that norms are on a logarithmic scale whatever their units.
NORM_KNEE = 1e-30
# Stabilising aims at this share of the plant's slowest speed, since a norm is ill-conditioned at
# the very boundary.
STABILITY_MARGIN = 1e-3
# A target is undercut by this, relatively, so that the upper bound of the norm meets it too.
TARGET_MARGIN = 2e-6
# No parameter grows beyond this many times its typical size, unless it starts there. Where the
# infimum lies at infinite gain, the search would otherwise end only at overflow. From about
# 5e7, python-control refuses to close a loop.
MAX_GAIN = 1e7

Point = Float[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True)
class Task:
    """Model j of family f has the number f + j times the number of families."""

    setting: Setting
    goals: list[Goal]
    coordinates: Coordinates
    scalings: dict[Key, Scaling]  # of a goal, for all models of a family
    min_decay: float
    target: float | None
    infinite: str  # why a goal is, for every controller; empty if none is
    call: object  # as for a `Criterion`
    # The rest, and the setting's approximants, change from one round of tuning to the next.
    scenarios: list[list[Model]]  # of each family
    tightened: dict[Key, float]  # what a goal's bound is lowered by, for a family
    corrected: dict[tuple[int, Model], Measure]  # what stands for a goal's measure on a model
    power: float = POWER
    safety: float = SAFETY
    traced: list = dataclasses.field(init=False, default_factory=list)  # kept by `assess`

    @classmethod
    def of(
        cls, plants: Any, block: Any, goals: Any, min_decay: float, target: float | None
    ) -> "Task":
        """It closes each loop once in NumPy, so that mistakes show before anything is compiled."""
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
        written = [model.diagram.blocks for family in families for model in family.first]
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
            call=object()
            if has_foreign_code((template, goals, [[*b.values()] for b in written]))
            else None,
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

    @cached_property
    def models(self) -> dict[int, Model]:
        count = len(self.scenarios)
        each = (
            (f + j * count, m) for f, own in enumerate(self.scenarios) for j, m in enumerate(own)
        )
        return dict(sorted(each, key=lambda pair: pair[0]))

    @cached_property
    def _own(self) -> dict[Model, Coordinates]:
        """Of each model's blocks, without the scalings."""
        return {model: self.blocks.coordinates_for(model) for model in self.models.values()}

    @cached_property
    def schedule(self) -> Schedule | None:
        """None if all models have the same controller."""
        if all(own is self.blocks.coordinates for own in self._own.values()):
            return None
        own = {i: (self._own[model], self._order(i)) for i, model in self.models.items()}
        most, count = max(map(len, self.scenarios)), len(self.scenarios)
        places = count * (places_for(most) if self.setting.is_uncertain else 1)
        return Schedule.of(own, places, count)

    def _order(self, i: int) -> int:
        return len(self.setting.structure.example(self.models[i]).A)

    def family(self, i: int) -> int:
        return i % len(self.scenarios)

    def named(self, i: int) -> str:
        kind = "plant" if self.models[i].diagram.is_plant else "loop"
        return f"{kind} {self.family(i)}" if len(self.scenarios) > 1 else f"the {kind}"

    def with_models(self, new: Sequence[tuple[int, Model]]) -> "Task":
        """With these added to their families."""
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
    def views(self) -> dict[Key, View]:
        return {
            (k, i): self.setting.view(
                goal._shaped(self.setting.channel(goal, model)), self.family(i)
            )
            for k, goal, i, model in self._pairs()
        }

    @cached_property
    def guarded(self) -> dict[Key, Any]:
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

    @cached_property
    def rows(self) -> dict[Key, Row]:
        return {(k, i): self._on_model(i, self._row(k, i)) for k, i in self.views}

    def _on_model(self, i: int, row: Row) -> Row:
        return dataclasses.replace(row, model=i, order=self._order(i))

    @cached_property
    def everything(self) -> Criterion:
        """All goals in one, so that assessing a design compiles each kind of goal once."""
        return self._criterion(self.rows, guarded=True)

    @cached_property
    def objective(self) -> Criterion:
        """The soft goals, or the hard ones if there are no others."""
        if self.constraint is None:
            return self.everything
        return self._criterion({key: r for key, r in self.rows.items() if r.soft}, guarded=True)

    @cached_property
    def constraint(self) -> Criterion | None:
        hard = {key: row for key, row in self.rows.items() if not row.soft}
        return self._criterion(hard, guarded=False) if hard and self.has_soft_goals else None

    def _criterion(self, rows: dict[Key, Row], guarded: bool) -> Criterion:
        guards = {
            (k, i): self._on_model(i, Row(view, WorstPoles(0)))
            for (k, i), view in self.guards.items()
            if guarded
        }
        families = zip(self.setting.families, self.scenarios, strict=True)
        used = [len(own) if family.uncertain else 0 for family, own in families]
        batches = batches_of(rows, guards, self.setting.idle, used)
        harshness = Harshness.of(self.units) if guarded else None
        return Criterion(batches, harshness, self.schedule, self.call)

    def measure(self, k: int, model: Model) -> Measure:
        return self.corrected.get((k, model)) or self.goals[k]._measure()

    def _row(self, k: int, i: int) -> Row:
        goal, key = self.goals[k], (k, self.family(i))
        if (scaling := self.scalings.get(key)) is not None:
            scaling = dataclasses.replace(scaling, power=self.power, safety=self.safety)
        parts = self.views[k, i], self.measure(k, self.models[i]), scaling
        if goal.bound is None:
            return Row(*parts, unit=_knee(self.goals), soft=True)
        unit = goal._unit(self.units.speed)
        offset = goal.bound - MARGIN * unit - self.tightened.get(key, 0.0)
        return Row(*parts, offset=offset, unit=unit)

    def level(self, gamma: float) -> float:
        """The objective's value where the worst soft goal is `gamma`."""
        return float(np.arcsinh(gamma / _knee(self.goals)))

    def phase(self, stabilising: bool, barely: bool = False) -> Phase:
        """`barely` stabilises no further than `min_decay`, and so leaves a stable start alone."""
        if stabilising and barely:
            floor = -(self.min_decay * (1 + EPS) + TINY)
        elif stabilising:
            floor = -max(2 * self.min_decay, STABILITY_MARGIN * self.units.speeds.min())
        elif self.target is not None:
            floor = self.level(self.target - TARGET_MARGIN * abs(self.target))
        else:
            floor = -np.inf if self.has_soft_goals else 0.0
        given = self.coordinates.point(self.coordinates.values)
        return Phase(
            stabilising=stabilising,
            certify=False,
            floor=floor,
            min_decay=self.min_decay,
            farthest=max(MAX_GAIN, 2 * np.abs(given).max()),
            penalty=0.0,
        )

    def controllers(self, x: Point) -> Controllers:
        return Controllers(self.blocks, self.coordinates.shared_values(x), self._own)

    def abscissa(self, x: Point) -> float:
        """The largest of all loops, by NumPy and with no regard to rounding."""
        controller = self.controllers(x)
        try:
            poles = [
                np.linalg.eigvals(view.unweighted(controller(self.models[i])).A)
                for (_, i), view in self.guards.items()
            ]
        except ValueError:  # The loop is ill-posed.
            return np.inf
        return float(in_s(np.concatenate(poles), self.units.dt).real.max(initial=-np.inf))

    def harshness(self, x: Point, abscissa: float) -> float:
        """The mean over the nominal models."""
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
    """Soft goals enter as asinh(value / knee). One of the user's may pass through zero."""
    return 1.0 if any(isinstance(g, Custom) and g.bound is None for g in goals) else NORM_KNEE
