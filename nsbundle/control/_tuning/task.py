"""The arguments of `tune`, checked and put in the form that the solver is given."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._blocks.parameters import Coordinates, gathered, slots_of
from .._blocks.structures import draw, system_of, template_of
from .._blocks.tuned import with_limits
from .._goals.custom import Custom
from .._goals.goal import Goal
from .._goals.norms import H2, Hinf
from .._goals.poles import Poles
from .._systems.axis import in_s
from .._systems.connect import static_gain
from .._systems.plant import Plant
from .._systems.precision import EPS, TINY
from .._systems.state_space import StateSpace
from .._systems.units import Units, units_of
from .batches import Row, batches_of
from .criterion import MARGIN, Criterion, Phase
from .harshness import Harshness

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


@dataclasses.dataclass(frozen=True)
class Task:
    plants: list[Plant]
    goals: list[Goal]
    units: Units
    template: PyTree
    coordinates: Coordinates
    objective: Criterion  # the soft goals, or the hard ones if there are no others
    constraint: Criterion | None
    min_decay: float
    target: float | None

    @classmethod
    def of(
        cls, plants: Any, block: Any, goals: Any, min_decay: float, target: float | None
    ) -> "Task":
        plants = _checked_plants(plants)
        goals = _checked_goals(goals, len(plants))
        soft = {k: goal for k, goal in enumerate(goals) if goal.bound is None}
        hard = {k: goal for k, goal in enumerate(goals) if goal.bound is not None}
        if target is not None and not soft:
            raise ValueError("target applies to soft goals, but every goal has a bound.")
        units = units_of(plants, _no_feedthrough(plants, goals))
        template = template_of(with_limits(block), units)
        coordinates = Coordinates.of(template)

        call = object() if _has_foreign_code((template, goals)) else None

        def criterion(chosen: dict[int, Goal], harshness: Harshness | None) -> Criterion:
            rows = {
                (k, i): _row(goal, plant, _knee(goals), units.speed)
                for k, goal in chosen.items()
                for i, plant in enumerate(plants)
                if goal._applies_to(i)
            }
            guarded = [] if harshness is None else plants
            return Criterion(batches_of(rows, guarded, units.speed), harshness, call)

        objective = criterion(soft or hard, Harshness.of(units))
        constraint = criterion(hard, None) if soft and hard else None
        task = cls(
            plants, goals, units, template, coordinates, objective, constraint, min_decay, target
        )
        task._try_out()
        return task

    @property
    def has_soft_goals(self) -> bool:
        return any(goal.bound is None for goal in self.goals)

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

    def controller(self, x: Float[np.ndarray, " n"]) -> StateSpace:
        return system_of(self.coordinates.block(x))

    def abscissa(self, x: Float[np.ndarray, " n"]) -> float:
        """The largest of all loops, by NumPy and with no regard to rounding."""
        controller = self.controller(x)
        try:
            poles = [np.linalg.eigvals(plant.close(controller).A) for plant in self.plants]
        except ValueError:  # The loop is ill-posed.
            return np.inf
        return float(in_s(np.concatenate(poles), self.units.dt).real.max(initial=-np.inf))

    def harshness(self, x: Float[np.ndarray, " n"], abscissa: float) -> float:
        assert self.objective.harshness is not None
        return float(self.objective.harshness(self.controller(x), abscissa))

    def start(
        self, rng: np.random.Generator, size: float, as_given: bool = False
    ) -> Float[np.ndarray, " n"]:
        """A random point of loop gain near `size`; `as_given` keeps the block's own values."""
        drawn = draw(self.template, self.units, rng, size)
        pairs = zip(slots_of(self.template), drawn, strict=True)
        values = [_inside(s, s.value if as_given and s.given else value) for s, value in pairs]
        return self.coordinates.point(np.concatenate([np.ravel(value) for value in values]))

    @property
    def has_start(self) -> bool:
        slots = [slot for slot in slots_of(self.template) if not slot.fixed.all()]
        return bool(gathered(slots, "given").any())

    def _try_out(self) -> None:
        """Close each loop once in NumPy, so that mistakes show before anything is compiled."""
        x = self.start(np.random.default_rng(0), 1.0)
        controller = self.controller(x)
        for i, plant in enumerate(self.plants):
            plant.close(controller)
            for goal in self.goals:
                if not goal._applies_to(i):
                    continue
                system = goal._system(plant, controller)
                if isinstance(goal, Hinf | H2) and system.D.size == 0:
                    raise ValueError(
                        f"{goal._label()} needs inputs w and outputs z, but n_ctrl and n_meas "
                        f"leave {system.D.shape[1]} and {len(system.D)}. For a plain system G, "
                        "see mixed_sensitivity."
                    )
                if isinstance(goal, H2) and not system.dt and np.any(system.D):
                    raise ValueError(
                        f"{goal._label()} is infinite, because the closed loop has feedthrough: "
                        "D11 + D12 Dk D21 is not zero. Choose other inputs or outputs, a strictly "
                        "proper weight, or a strictly proper controller."
                    )


def _has_foreign_code(tree: PyTree) -> bool:
    """Whether it holds a function or a module that is not ours."""

    def is_foreign(node: Any) -> bool:
        ours = type(node).__module__.startswith("nsbundle.")
        return not ours and (callable(node) or isinstance(node, eqx.Module))

    return any(map(is_foreign, jax.tree.leaves(tree, is_leaf=is_foreign)))


def _knee(goals: Sequence[Goal]) -> float:
    """Soft goals enter as asinh(value / knee). One of the user's may pass through zero."""
    return 1.0 if any(isinstance(g, Custom) and g.bound is None for g in goals) else NORM_KNEE


def _row(goal: Goal, plant: Plant, knee: float, speed: float) -> Row:
    if goal.bound is None:
        return Row(goal._plant(plant), goal._measure(), unit=knee, soft=True)
    unit = goal._unit(speed)
    return Row(goal._plant(plant), goal._measure(), goal.bound - MARGIN * unit, unit)


def _inside(slot: Any, value: Any) -> np.ndarray:
    """Mirrored at the bounds, since clipping would make many starts the same."""
    value = np.where(value < slot.lower, 2 * slot.lower - value, value)
    return np.where(value > slot.upper, 2 * slot.upper - value, value)


def _checked_plants(given: Any) -> list[Plant]:
    plants = list(given) if isinstance(given, list | tuple) else [given]
    if not plants:
        raise ValueError("The list of plants is empty.")
    for i, plant in enumerate(plants):
        if not isinstance(plant, Plant):
            raise TypeError(
                "Expected Plant(system, n_meas, n_ctrl) or mixed_sensitivity(G, ...), or a list "
                f"of such, but got {type(plant).__name__}."
            )
        ours, first = ((p.n_meas, p.n_ctrl, p.system.dt) for p in (plant, plants[0]))
        if ours != first:
            raise ValueError(f"(n_meas, n_ctrl, dt) is {ours} for plant {i}, but {first} for 0.")
    return jax.tree.map(np.asarray, plants)


def _checked_goals(given: Any, plants: int) -> list[Goal]:
    given = [Hinf()] if given is None else given if isinstance(given, list | tuple) else [given]
    if not given:
        raise ValueError("goals is empty. To stabilise alone, pass [Poles(min_decay=0)].")
    for goal in given:
        if not isinstance(goal, Goal | Poles):
            raise TypeError(f"Expected a goal, such as Hinf() or Custom(fn), but got {goal!r}.")
    goals = [part for goal in given for part in goal._parts()]
    for goal in goals:
        if max(goal.plants or (0,)) >= plants:
            raise ValueError(
                f"{goal._label()} is for plants {list(goal.plants or ())}, but they are numbered "
                f"0 to {plants - 1}."
            )
    return goals


def _no_feedthrough(
    plants: Sequence[Plant], goals: Sequence[Goal]
) -> Bool[np.ndarray, "n_ctrl n_meas"]:
    """The entries of the controller's D that reach the feedthrough of an H2 goal."""
    mask = np.zeros((plants[0].n_ctrl, plants[0].n_meas), bool)
    for i, plant in enumerate(plants):
        for goal in goals:
            if isinstance(goal, H2) and goal._applies_to(i) and not plant.system.dt:
                # Small enough to keep the loop well-posed.
                gain = 0.5 / (1 + np.abs(plant.system.D).max())
                for entry in np.ndindex(mask.shape):
                    D = np.zeros(mask.shape)
                    D[entry] = gain
                    mask[entry] |= np.any(goal._system(plant, static_gain(D, 0)).D)
    return mask
