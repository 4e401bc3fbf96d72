"""The worst of some goals over some plants, as an objective or a constraint for the solver."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ... import Evaluation, Objective
from .._blocks.parameters import Coordinates
from .._blocks.structures import system_of
from .._goals.goal import Goal
from .._goals.poles import read_poles
from .._norms.objective import Reading, linearise
from .._norms.peak_bounds import MAX_NOISE
from .._systems.plant import Plant
from .._systems.precision import EPS

# The planes that an evaluation offers, its own included.
PLANES = 6
# A start whose norm cannot be certified is taken to be this much worse than it looks, on the
# logarithmic scale, so that a run can leave it but does not return it.
DOUBT = 1.0
# Hard goals are tightened by this, relatively, so that what the solver tolerates still meets them.
MARGIN = 1e-4
# The most that rounding each parameter once may change a soft goal, relatively. Closing the loop
# rounds a few times.
MAX_ROUNDING = MAX_NOISE / 4


class Phase(eqx.Module):
    """What is minimised. These are arrays, so that one compiled program serves every phase."""

    stabilising: Bool[Array | np.ndarray, ""]  # the spectral abscissa, and not the goals
    floor: Float[Array | np.ndarray, ""]  # a value good enough: the objective is flat below it
    min_decay: Float[Array | np.ndarray, ""]
    speed: Float[Array | np.ndarray, ""]  # typical of the plant's poles
    knee: Float[Array | np.ndarray, ""]  # soft goals enter as asinh(value / knee)
    farthest: Float[Array | np.ndarray, ""]  # trials with a larger coordinate are rejected


class Group(eqx.Module):
    """Plants of one size with the same goals, which share their compiled code."""

    plants: Plant  # with a leading axis
    goals: tuple[Goal, ...]
    plant_numbers: tuple[int, ...] = eqx.field(static=True)
    goal_numbers: tuple[int, ...] = eqx.field(static=True)


class Findings(eqx.Module):
    """Of one group. Every array has a leading axis for the plants."""

    readings: list[Reading]
    abscissa: Float[Array, " plants"] | None


class _Planes(eqx.Module):
    heights: Float[Array, " k"]
    slopes: Float[Array, "k n"]


def _joined(planes: Sequence[_Planes]) -> _Planes:
    heights = jnp.concatenate([p.heights.ravel() for p in planes])
    slopes = jnp.concatenate([p.slopes.reshape(p.heights.size, -1) for p in planes])
    return _Planes(jnp.where(jnp.isnan(heights), jnp.inf, heights), slopes)


def _highest(planes: _Planes, count: int) -> _Planes:
    missing = max(count - len(planes.heights), 0)
    heights = jnp.pad(planes.heights, (0, missing), constant_values=-jnp.inf)
    heights, order = jax.lax.top_k(heights, count)
    return _Planes(heights, jnp.pad(planes.slopes, ((0, missing), (0, 0)))[order])


def _choose(condition: Any, yes: _Planes, no: _Planes) -> _Planes:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


class Criterion(Objective):
    """The largest of asinh(excess / unit): over 0 for a soft goal, over its bound for a hard one.

    That is a logarithm wherever a goal is far off, as it can be by ten decades at a start. As
    the objective, it also answers for the stability of every loop.
    """

    groups: tuple[Group, ...]
    is_objective: bool = eqx.field(static=True)

    @classmethod
    def of(cls, plants: Sequence[Plant], goals: dict[int, Goal], is_objective: bool) -> "Criterion":
        members: dict[tuple, list[int]] = {}
        for i, plant in enumerate(plants):
            numbers = tuple(k for k, goal in goals.items() if goal._applies_to(i))
            if numbers or is_objective:
                key = numbers, plant.system.B.shape, plant.system.C.shape
                members.setdefault(key, []).append(i)
        groups = [
            Group(
                jax.tree.map(lambda *rows: np.stack(rows), *(plants[i] for i in chosen)),
                tuple(goals[k] for k in numbers),
                tuple(chosen),
                numbers,
            )
            for (numbers, *_), chosen in members.items()
        ]
        return cls(tuple(groups), is_objective)

    def __call__(self, x: Float[Array, " n"], *args: Any) -> Any:
        return self.evaluate(x, *args, reject_above=jnp.array(jnp.inf)).value

    def evaluate(self, x: Any, *args: Any, reject_above: Float[Array, ""]) -> Evaluation:
        coordinates, phase = args
        # While stabilising, the goals' values are not used, so any lower bound will do.
        level = jnp.where(phase.stabilising, -jnp.inf, reject_above)

        def assess(group: Group) -> tuple[Findings, _Planes | None, _Planes | None]:
            def one(plant: Plant) -> tuple:
                return self._assess(plant, group.goals, x, coordinates, phase, level)

            if len(group.plant_numbers) > 1:
                return jax.lax.map(one, group.plants)
            return jax.tree.map(lambda a: a[None], one(jax.tree.map(lambda a: a[0], group.plants)))

        findings, goals, poles = zip(*map(assess, self.groups), strict=True)
        readings = [reading for found in findings for reading in found.readings]
        early = jnp.concatenate([r.stopped_early for r in readings]).any() & ~phase.stabilising
        doubtful = jnp.concatenate([~(r.upper < jnp.inf) for r in readings]).any() & ~early
        planes = _highest(_joined([p for p in goals if p is not None]), PLANES)
        # The solver rejects nothing at a start, or at a probe next to its centre.
        doubt = jnp.where(reject_above == jnp.inf, DOUBT, jnp.inf)
        heights = planes.heights + jnp.where(doubtful, doubt, 0.0)
        planes = _Planes(heights, planes.slopes)
        if self.is_objective:
            planes, early = _with_stability(planes, _joined(poles), phase, reject_above, early)
        too_far = jnp.abs(x).max() > phase.farthest
        planes = _Planes(jnp.where(too_far, jnp.inf, planes.heights), planes.slopes)
        if self.is_objective:
            floor, flat = phase.floor, planes.heights[0] <= phase.floor
        else:
            # A constraint is met throughout the stabilising phase, and where it is about no poles.
            floor, flat = -1.0, phase.stabilising | (planes.heights[0] == -jnp.inf)
        return Evaluation(
            value=jnp.where(flat, floor, planes.heights[0]),
            subgradient=jnp.where(flat, 0.0, planes.slopes[0]),
            lower_values=jnp.where(flat, -jnp.inf, planes.heights[1:]),
            lower_subgradients=planes.slopes[1:],
            exact=~early,
            cost=sum(reading.eigensolves.sum() for reading in readings),
            aux=findings,
        )

    def _assess(
        self,
        plant: Plant,
        goals: Sequence[Goal],
        x: Float[Array, " n"],
        coordinates: Coordinates,
        phase: Phase,
        level: Float[Array, ""],
    ) -> tuple[Findings, _Planes | None, _Planes | None]:
        """One plant's readings, the planes of its goals, and those of its slowest poles."""
        readings, planes, modes = [], [], None
        for goal in goals:
            soft = goal.bound is None
            unit = phase.knee if soft else goal._unit(phase.speed)
            offset = 0.0 if soft else goal.bound - MARGIN * unit
            limit = offset + unit * jnp.sinh(level)

            def read(x: Array, goal: Goal = goal, limit: Any = limit) -> Reading:
                return goal._read(goal._system(plant, system_of(coordinates.block(x))), limit)

            # One goal at a time, so that a NaN in one gradient stays out of the others.
            reading, slopes = linearise(read, x)
            excess = reading.pieces - offset
            slopes = slopes / jnp.hypot(excess, unit)[:, None]
            planes.append(_Planes(jnp.arcsinh(excess / unit), slopes))
            if soft:
                # A norm driven towards zero by cancellation loses its digits as the loop is closed,
                # which its own certificate cannot see.
                sizes = jnp.abs(x + coordinates.origin / coordinates.scale)
                noise = EPS * jnp.abs(slopes[jnp.argmax(excess)]) @ sizes
                upper = jnp.where(noise > MAX_ROUNDING, jnp.inf, reading.upper)
                reading = dataclasses.replace(reading, upper=upper)
            if reading.modes is not None:
                modes, reading = reading.modes, dataclasses.replace(reading, modes=None)
            readings.append(reading)
        of_goals = _joined(planes) if planes else None
        if not self.is_objective:
            return Findings(readings, None), of_goals, None
        poles, slopes = linearise(
            lambda x: read_poles(plant.close(system_of(coordinates.block(x))), "decay", modes), x
        )
        return Findings(readings, poles.upper), of_goals, _Planes(poles.pieces, slopes)


def _with_stability(
    goals: _Planes, poles: _Planes, phase: Phase, reject_above: Float[Array, ""], early: Array
) -> tuple[_Planes, Bool[Array, ""]]:
    """The planes of the objective, and whether they are only a lower bound."""
    poles = _highest(poles, PLANES)
    excess = poles.heights + phase.min_decay
    too_slow = ~(excess[0] < 0)
    # Where a loop is too slow the objective is infinite, so any plane lies below it. These reach
    # the level of rejection at the linearised boundary, and so steer the next trial along it.
    usable = (excess[0] > 0) & (excess[0] < jnp.inf) & (reject_above < jnp.inf)
    heights = jnp.where(excess > 0, reject_above + excess / excess[0], -jnp.inf)
    cuts = _Planes(jnp.where(usable, heights, jnp.inf), poles.slopes / excess[0])
    planes = _choose(phase.stabilising, poles, _choose(too_slow, cuts, goals))
    return planes, jnp.where(too_slow, usable, early) & ~phase.stabilising
