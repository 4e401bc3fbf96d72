"""Evaluates all goals on all models, and combines them into one objective and one constraint.

The unit of work is a *row*: one goal on one model (see `rows.py`). `Criterion.answer` gives the
solver its cutting planes, and may save work by stopping early or by not certifying norms.
`Criterion.assess` gives the certified values that a design reports.
"""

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

# The most cutting planes that an evaluation gives for a function, its own tangent included.
PLANES = 6
# If a start's norm cannot be certified, this is added to its value on the logarithmic scale. A run
# can then move on from the start, and will prefer any certified point of similar value.
DOUBT = 1.0
# A soft goal counts as uncertified if rounding each parameter once could change it by more than
# this, relatively. The divisor allows for the few roundings in closing the loop.
MAX_ROUNDING = MAX_NOISE / 4

# A design's rank is one of these classes, and then a number that orders the class. Lower is better.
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
    """Maps the solver's x to all of one model's parameters: the blocks', and then the scalings'."""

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
        """Start the row's programs. JAX dispatches them asynchronously, so this does not wait."""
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
        # A norm that cancellation drives towards zero loses its digits while the loop is closed.
        # The norm's certificate cannot see that loss, so estimate it from the slopes.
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
    """The harshness and its gradient, in one vector. `given` is the parameters and the abscissa."""

    def of(given: Array) -> Array:
        return harshness(system_of(layout.block(given)), given[-1])

    return jnp.append(*jax.value_and_grad(of)(given))


class Criterion:
    """The objective and the constraint of a task, as functions of the solver's x.

    The solver sees each goal as asinh(excess / unit). The excess is a soft goal's value, or a hard
    goal's value less its bound. The asinh acts as a logarithm wherever a goal is far off, as it can
    be by ten decades at a start.

    The worst soft goal is the objective, and the worst hard goal the constraint. Without soft
    goals, the hard goals are the objective. The objective also rejects any x at which a loop is
    unstable.
    """

    def __init__(self, task: Task) -> None:
        self.task, rows = task, {key: self._row(task, key) for key in task.views}
        self.eigensolves = 0  # of Hamiltonians, in all answers
        # For each loop that has to be stable, the row that finds its poles.
        self._guards: dict[Key, Key] = {}
        for (k, i), row in rows.items():
            guard = own if (own := (STABILITY - 1 - k, i)) in task.guards else (STABILITY, i)
            # An H-infinity row computes the poles anyway, so it can check stability too, unless
            # weights or scalings have added poles of their own.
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
        """The task's criterion for the current default device. It is built once for each device."""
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
        """Evaluate the rows in `levels`. Each may stop once it is known to be above its level."""
        values = {i: places.at(x, altered) for i, places in self._places.items()}
        # Start all rows before waiting for any.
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
        # A design that is not certified ranks behind all that are.
        rank = rank_of(objective, constraint) if certified else (INFEASIBLE, np.inf)
        counted = [finding.value for (k, _), finding in findings.items() if task.counts_in_gamma(k)]
        return Assessment(rank, max(counted, default=np.nan), abscissa, findings)

    @np.errstate(all="ignore")
    def answer(self, phase: Phase, x: Point, level: float, weight: float) -> Answer:
        """Evaluate x. The solver rejects it if objective + weight * violation is above `level`."""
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
            # A limit on poles gives -inf, and is met, if there are no poles.
            constraint = met if constraint.heights[0] == -np.inf else constraint
        if not (excess := poles.heights + phase.min_decay)[0] < 0:
            # A loop is unstable, so the objective is infinite and any plane lies below it. We give
            # planes that reach `level` at the linearised stability boundary. They steer the next
            # trial along that boundary.
            if not (0 < excess[0] < np.inf and level < np.inf):
                return Answer(Planes.flat(np.inf, len(x)), constraint)
            heights = np.where(excess > 0, level + excess / excess[0], -np.inf)
            return Answer(Planes(heights, poles.slopes / excess[0]), constraint, exact=False)
        if phase.penalty:  # The penalty is positive, so a lower bound that rejects x still does.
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
        """The harshness, averaged over the nominal models, and its gradient in x."""
        each = []
        for i, penalty in enumerate(self._penalties):
            found = np.asarray(penalty(np.append(self._places[i].at(x), poles.heights[0])))
            slope = self._places[i].along_x(found[1:-1]) + found[-1] * poles.slopes[0]
            each.append([found[0], *slope])
        mean = np.mean(each, axis=0)
        return mean[0], mean[1:]


def assess(task: Task, x: Point, altered: Callable | None = None) -> Assessment:
    """The certified values at x. `altered` first changes the blocks' parameters, as by rounding."""
    return Criterion.of(task).assess(x, altered)


def _worst(rows: list[tuple[Found, Planes]], level: float) -> tuple[Planes, bool]:
    """The highest planes of these rows, and whether they are only a lower bound."""
    planes = _highest(planes for _, planes in rows)
    early = any(found.stopped_early for found, _ in rows)
    if early or all(found.upper < np.inf for found, _ in rows):
        return planes, early
    # Some value is uncertified, so make the solver reject x. An infinite level means that it
    # rejects nothing, as at a start or at a probe next to its centre. Then only add DOUBT.
    return Planes(planes.heights + (DOUBT if level == np.inf else np.inf), planes.slopes), False
