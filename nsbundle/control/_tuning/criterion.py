"""The goals of a design over all its models: what the solver is told, and what is certified."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._interop.told import Answer, Planes
from ..._runtime.placement import device_for
from .._blocks.block import system_of
from .._blocks.parameters import Coordinates, Layout
from .._goals.norms import Peak
from .._goals.poles import WorstPoles
from .._goals.scalings import Scaling
from .._norms.peak_bounds import MAX_NOISE
from .._systems.precision import EPS
from .harshness import Harshness
from .measured_rows import MeasuredRow
from .posing.task import MARGIN, STABILITY, Key, Phase, Point, Task
from .rows import Closing, Found, Row, in_few_sizes

# The planes that an evaluation offers, its own included.
PLANES = 6
# A start whose norm cannot be certified is taken to be this much worse than it looks, on the
# logarithmic scale, so that a run can leave it but does not return it.
DOUBT = 1.0
# The most that rounding each parameter once may change a soft goal, relatively. Closing the loop
# rounds a few times.
MAX_ROUNDING = MAX_NOISE / 4

# Designs are ranked by this first, and then by the quantity named.
FEASIBLE, INFEASIBLE, UNSTABLE = 0, 1, 2  # the objective; the violation; the abscissa

Rank = tuple[int, float]


def rank_of(value: float, violation: float) -> Rank:
    if not (value < np.inf and violation < np.inf):
        return INFEASIBLE, np.inf
    return (FEASIBLE, value) if violation <= MARGIN / 2 else (INFEASIBLE, violation)


class Finding(NamedTuple):
    value: float  # inf unless certified
    upper: float
    frequencies: Float[np.ndarray, " peaks"]
    gains: Float[np.ndarray, " peaks"]
    estimate: float  # the value, certified or not


@dataclasses.dataclass(frozen=True)
class Assessment:
    """The certified values of one controller. Whatever a design claims comes from here."""

    rank: Rank
    gamma: float
    abscissa: float
    findings: dict[Key, Finding]


@dataclasses.dataclass(frozen=True)
class _Places:
    """Where the solver's variables lie among a model's parameters, which the scalings follow."""

    values: Float[np.ndarray, " all"]
    free: Int[np.ndarray, " n"]
    origin: Point
    scale: Point
    shared: int  # how many of the values are the blocks'

    @classmethod
    def of(cls, own: Coordinates, whole: Coordinates) -> "_Places":
        count, more = len(own.values), np.arange(whole.n_scalings)
        values, free = np.append(own.values, 0 * more), np.append(own.free, count + more)
        return cls(values, free, whole.origin, whole.scale, count)

    def at(self, x: Point, altered: Callable | None = None) -> Float[np.ndarray, " all"]:
        values = self.values.copy()
        values[self.free] = self.origin + self.scale * x
        if altered is not None:
            values[: self.shared] = altered(values[: self.shared])
        return values

    def along_x(self, slopes: Float[np.ndarray, "*k all"]) -> Float[np.ndarray, "*k n"]:
        return slopes[..., self.free] * self.scale


@dataclasses.dataclass(frozen=True)
class _Term:
    """A row as the solver sees it: as asinh((measure - offset) / unit), and as a function of x."""

    read: Callable[[np.ndarray], Array]
    places: _Places
    scaling: Scaling | None
    soft: bool
    offset: float
    unit: float

    def begin(self, values: np.ndarray, level: float, certify: bool) -> Array:
        """It does not wait for the result."""
        limit, theta = self.offset + self.unit * np.sinh(level), values[self.places.shared :]
        limit = self.scaling.limit(theta, limit) if self.scaling else limit
        return self.read(np.concatenate([values, (limit, certify)]))

    def seen(self, given: Array, values: np.ndarray) -> tuple[Found, Planes]:
        found = Found.of(given, len(values))
        pieces, upper, along_x = found.pieces, found.upper, self.places.along_x
        poles = found.poles if len(found.poles.heights) else pieces
        if self.scaling is not None:
            pieces, upper = self.scaling.seen(pieces, upper, values[self.places.shared :])
        excess = pieces.heights - self.offset
        slopes = pieces.slopes / np.hypot(excess, self.unit)[:, None]
        # A norm driven towards zero by cancellation loses its digits as the loop is closed, which
        # its own certificate cannot see.
        noise = EPS * np.abs(slopes[excess.argmax()] * values)[self.places.free].sum()
        upper = np.inf if self.soft and noise > MAX_ROUNDING else upper
        found = Found(pieces, Planes(poles.heights, along_x(poles.slopes)), upper, *found[3:])
        return found, Planes(np.arcsinh(excess / self.unit), along_x(slopes))


def _highest(each: Iterable[Planes]) -> Planes:
    heights, slopes = map(np.concatenate, zip(*each, strict=True))
    heights = np.where(np.isnan(heights), np.inf, heights)
    order = np.argsort(-heights, kind="stable")[:PLANES]
    return Planes(heights[order], slopes[order])


def _harshness(harshness: Harshness, layout: Layout, given: Array) -> Array:
    """Its value and gradient, for the parameters followed by the abscissa."""

    def of(given: Array) -> Array:
        return harshness(system_of(layout.block(given)), given[-1])

    return jnp.append(*jax.value_and_grad(of)(given))


class Criterion:
    """The solver sees each goal as asinh(excess / unit): over 0 if soft, over its bound if hard.

    That is a logarithm wherever a goal is far off, as it can be by ten decades at a start. The
    worst soft goal is its objective and the worst hard one its constraint. Without soft goals, the
    hard ones are the objective. The objective also answers for the stability of every loop.
    """

    def __init__(self, task: Task) -> None:
        self.task, rows = task, {key: self._row(task, key) for key in task.views}
        self.eigensolves = 0  # of Hamiltonians, in all answers
        # For each loop that has to be stable, the row that finds its poles.
        self._guards: dict[Key, Key] = {}
        for (k, i), row in rows.items():
            guard = own if (own := (STABILITY - 1 - k, i)) in task.guards else (STABILITY, i)
            # The H-infinity norm finds the poles anyway. Weights and scalings would add to them.
            norm = isinstance(row, Row) and isinstance(row.measure, Peak)
            if norm and row.size.states == task.guards[guard].states_with(row.order):
                self._guards.setdefault(guard, (k, i))
        for key in task.guards:
            if self._guards.setdefault(key, key) == key:
                rows[key] = self._row(task, key)
        modelled = {key: row for key, row in rows.items() if isinstance(row, Row)}
        self.rows = rows | in_few_sizes(modelled, task.setting.idle)
        self._places = {
            i: _Places.of(task.own[model], task.coordinates) for i, model in task.models.items()
        }
        self._terms = {
            (k, i): _Term(
                row.compiled(task.programs),
                self._places[i],
                row.closing.scaling,
                k > STABILITY and task.goals[k].bound is None,
                *(task.offset_and_unit((k, i)) if k > STABILITY else (0.0, 1.0)),
            )
            for (k, i), row in self.rows.items()
        }
        self._objective = [key for key in task.views if self._terms[key].soft] or list(task.views)
        self._constraint = [key for key in task.views if key not in self._objective]

    @classmethod
    def of(cls, task: Task) -> "Criterion":
        """The task's own, whose arrays are on the device that is now the default."""
        if (device := device_for(())) not in task.criteria:
            task.criteria[device] = cls(task)
        return task.criteria[device]

    @staticmethod
    def _row(task: Task, key: Key) -> Any:
        model, guard = task.models[key[1]], key in task.guards
        layout, example = task.own[model].layout.bare(), task.setting.structure.example(model)
        measure = None if guard else task.measure(key[0], model)
        scaling, channel = task.scaling(key), (task.guarded if guard else task.channels)[key]
        if channel.measured:
            speed = task.units.speeds.min()
            return MeasuredRow.of(channel, layout, example, measure, scaling, speed)
        closing = Closing(layout, (task.guards if guard else task.views)[key], scaling)
        padded = measure is None or measure.of_response
        return Row(closing, measure or WorstPoles(0), len(example.A), padded)

    @np.errstate(all="ignore")
    def _read(
        self, x: Point, levels: dict[Key, float], certify: bool, altered: Callable | None = None
    ) -> dict[Key, tuple[Found, Planes]]:
        """These rows, each of which may stop once it is known to be above its level."""
        values = {i: places.at(x, altered) for i, places in self._places.items()}
        # All are set going before any is waited for.
        begun = {
            key: self._terms[key].begin(values[key[1]], level, certify)
            for key, level in levels.items()
        }
        return {key: self._terms[key].seen(given, values[key[1]]) for key, given in begun.items()}

    def _slowest(self, rows: dict[Key, tuple[Found, Planes]]) -> Planes:
        return _highest(rows[key][0].poles for key in self._guards.values())

    def assess(self, x: Point, altered: Callable | None = None) -> Assessment:
        task, found = self.task, self._read(x, dict.fromkeys(self.rows, np.inf), True, altered)
        findings, abscissa = {}, float(self._slowest(found).heights[0])
        for key in task.views:
            reading = found[key][0]
            value, upper = float(reading.pieces.heights.max()), float(reading.upper)
            certain = value if upper < np.inf else np.inf
            findings[key] = Finding(certain, upper, reading.frequencies, reading.gains, value)
        objective, constraint = (
            float(np.max([found[key][1].heights.max() for key in keys], initial=-np.inf))
            for keys in (self._objective, self._constraint)
        )
        certified = abscissa < -task.min_decay and all(f.upper < np.inf for f in findings.values())
        # Any design that is certified comes first.
        rank = rank_of(objective, constraint) if certified else (INFEASIBLE, np.inf)
        counted = [finding.value for (k, _), finding in findings.items() if task.counts_in_gamma(k)]
        return Assessment(rank, max(counted, default=np.nan), abscissa, findings)

    @np.errstate(all="ignore")
    def answer(self, phase: Phase, x: Point, level: float, weight: float) -> Answer:
        """To the solver, which rejects x if objective + weight * violation is above `level`."""
        met = Planes.flat(-1.0, len(x))
        if np.abs(x).max() > phase.farthest:
            return Answer(Planes.flat(np.inf, len(x)), met)
        levels = dict.fromkeys(self._guards.values(), -np.inf)  # Only their poles are wanted.
        if phase.stabilising:
            return Answer(self._slowest(self._read(x, levels, False)), met)
        levels |= dict.fromkeys(self._objective, level) | dict.fromkeys(self._constraint, np.inf)
        found = self._read(x, levels, phase.certify)
        self.eigensolves += sum(reading.eigensolves for reading, _ in found.values())
        poles = self._slowest(found)
        objective, early = _worst([found[key] for key in self._objective], level)
        constraint = met
        if self._constraint:
            room = (level - objective.heights[0]) / weight
            constraint = _worst([found[key] for key in self._constraint], room)[0]
            # A limit on poles is met where there are none.
            constraint = met if constraint.heights[0] == -np.inf else constraint
        if not (excess := poles.heights + phase.min_decay)[0] < 0:
            # Here the objective is infinite, so any plane lies below it. These reach the level of
            # rejection at the linearised boundary, and so steer the next trial along it.
            if not (0 < excess[0] < np.inf and level < np.inf):
                return Answer(Planes.flat(np.inf, len(x)), constraint)
            heights = np.where(excess > 0, level + excess / excess[0], -np.inf)
            return Answer(Planes(heights, poles.slopes / excess[0]), constraint, exact=False)
        if phase.penalty:  # It is positive, so a lower bound that rejects without it still does.
            value, slope = self._harshness(x, poles)
            heights, slopes = objective
            objective = Planes(heights + phase.penalty * value, slopes + phase.penalty * slope)
        if objective.heights[0] <= phase.floor:
            objective = Planes.flat(phase.floor, len(x))
        return Answer(objective, constraint, exact=not early)

    @functools.cached_property
    def _penalties(self) -> list[Callable[..., Any]]:
        task, harshness = self.task, Harshness.of(self.task.units)
        layouts = (task.own[family.nominal].layout.bare() for family in task.setting.families)
        return [task.programs.of(_harshness, harshness, layout) for layout in layouts]

    def _harshness(self, x: Point, poles: Planes) -> tuple[float, Point]:
        """Its mean over the nominal models, and its gradient."""
        each = []
        for i, penalty in enumerate(self._penalties):
            found = np.asarray(penalty(np.append(self._places[i].at(x), poles.heights[0])))
            slope = self._places[i].along_x(found[1:-1]) + found[-1] * poles.slopes[0]
            each.append([found[0], *slope])
        mean = np.mean(each, axis=0)
        return mean[0], mean[1:]


def assess(task: Task, x: Point, altered: Callable | None = None) -> Assessment:
    """`altered` maps the values of a model's parameters to others, such as rounded ones."""
    return Criterion.of(task).assess(x, altered)


def _worst(rows: list[tuple[Found, Planes]], level: float) -> tuple[Planes, bool]:
    """The highest planes of these rows, and whether they are only a lower bound."""
    planes = _highest(planes for _, planes in rows)
    early = any(found.stopped_early for found, _ in rows)
    if early or all(found.upper < np.inf for found, _ in rows):
        return planes, early
    # The solver rejects nothing at a start, or at a probe next to its centre.
    return Planes(planes.heights + (DOUBT if level == np.inf else np.inf), planes.slopes), False
