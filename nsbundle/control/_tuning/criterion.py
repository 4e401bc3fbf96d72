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
from ..._runtime.batches import take
from ..._runtime.compile import compiled
from .._blocks.block import system_of
from .._blocks.parameters import Coordinates
from .._goals.poles import read_poles
from .._norms.objective import PEAKS, Reading, linearise
from .._norms.peak_bounds import MAX_NOISE
from .._systems.precision import EPS
from .._systems.state_space import StateSpace
from .harshness import Harshness
from .posing.batches import STABILITY, Batch, Key, Row
from .posing.schedule import Schedule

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

    stabilising: Any = eqx.field(converter=np.bool_)  # the spectral abscissa, and not the goals
    certify: Any = eqx.field(converter=np.bool_)  # H-infinity norms, or else only screen them
    floor: Any = eqx.field(converter=np.float64)  # good enough: the objective is flat below it
    min_decay: Any = eqx.field(converter=np.float64)
    farthest: Any = eqx.field(converter=np.float64)  # trials with a larger coordinate are rejected
    penalty: Any = eqx.field(converter=np.float64)  # the weight of the controller's harshness


class Findings(eqx.Module):
    """What is reported of each row of a criterion."""

    values: Float[Array, " rows"]
    upper: Float[Array, " rows"]  # inf unless certified
    frequencies: Float[Array, "rows peaks"]  # NaN marks an empty place
    gains: Float[Array, "rows peaks"]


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

    batches: tuple[Batch, ...]
    harshness: Harshness | None  # None for the constraint
    schedule: Schedule | None = None  # None if all models have the same controller
    # The trace of our own code is kept. The user's may read anything, so with any of that this is
    # a new object in each call of `tune`.
    call: object = eqx.field(static=True, default=None)

    @property
    def keys(self) -> list[Key]:
        """The goal and plant of each row of the findings."""
        return [key for batch in self.batches for key in batch.keys if key[0] > STABILITY]

    def __call__(self, x: Float[Array, " n"], *args: Any) -> Any:
        return self.evaluate(x, *args, reject_above=jnp.array(jnp.inf)).value

    def evaluate(self, x: Any, *args: Any, reject_above: Float[Array, ""]) -> Evaluation:
        coordinates, phase = args
        return examined(self, x, coordinates, phase, reject_above)[0]

    def examine(
        self, x: Float[Array, " n"], coordinates: Coordinates, phase: Phase, reject_above: Array
    ) -> tuple[Evaluation, Findings, Float[Array, ""] | None]:
        """The evaluation, the findings, and for the objective the largest spectral abscissa."""
        # While stabilising, the goals' values are not used, so any lower bound will do.
        level = jnp.where(phase.stabilising, -jnp.inf, reject_above)
        readings, goals, poles = [], [], []
        for batch in self.batches:
            reading, of_goals, of_poles = _read_batch(
                batch, self.schedule, x, coordinates, phase, level
            )
            if batch.keys[0][0] > STABILITY:
                readings.append(reading)
                goals.append(of_goals)
            if batch.with_poles:
                poles.append(take(of_poles, np.array(batch.with_poles)))
        findings = _findings(readings)
        early = jnp.concatenate([r.stopped_early for r in readings]).any() & ~phase.stabilising
        doubtful = ~(findings.upper < jnp.inf).all() & ~early
        planes = _highest(_joined(goals), PLANES)
        # The solver rejects nothing at a start, or at a probe next to its centre.
        doubt = jnp.where(reject_above == jnp.inf, DOUBT, jnp.inf)
        planes = _Planes(planes.heights + jnp.where(doubtful, doubt, 0.0), planes.slopes)
        abscissa = None
        if self.harshness is not None:
            slowest = _highest(_joined(poles), PLANES)
            abscissa = slowest.heights[0]
            planes = _with_penalty(
                planes, self.harshness, self.schedule, slowest, x, coordinates, phase
            )
            planes, early = _with_stability(planes, slowest, phase, reject_above, early)
        too_far = jnp.abs(x).max() > phase.farthest
        planes = _Planes(jnp.where(too_far, jnp.inf, planes.heights), planes.slopes)
        if self.harshness is not None:
            floor, flat = phase.floor, planes.heights[0] <= phase.floor
        else:
            # A constraint is met throughout the stabilising phase, and where it is about no poles.
            floor, flat = -1.0, phase.stabilising | (planes.heights[0] == -jnp.inf)
        evaluation = Evaluation(
            value=jnp.where(flat, floor, planes.heights[0]),
            subgradient=jnp.where(flat, 0.0, planes.slopes[0]),
            lower_values=jnp.where(flat, -jnp.inf, planes.heights[1:]),
            lower_subgradients=planes.slopes[1:],
            exact=~early,
            cost=sum(reading.eigensolves.sum() for reading in readings),
        )
        return evaluation, findings, abscissa


examined = compiled(Criterion.examine)


def _read_batch(
    batch: Batch,
    schedule: Schedule | None,
    x: Float[Array, " n"],
    coordinates: Coordinates,
    phase: Phase,
    level: Array,
) -> tuple[Reading, _Planes, _Planes | None]:
    """For each row: its reading, the planes of its goal, and those of its slowest poles."""
    arrays, rest = eqx.partition(batch.rows, eqx.is_array)

    # One row at a time, so that a NaN in one gradient stays out of the others.
    def one(arrays: Row) -> tuple[Reading, _Planes, _Planes | None]:
        row = eqx.combine(arrays, rest)
        limit = row.offset + row.unit * jnp.sinh(level)

        def controller(x: Array) -> StateSpace:
            if schedule is None:
                return system_of(coordinates.block(x))
            free, dt = coordinates.shared_values(x), row.view.plant.system.dt
            return schedule.controller(row.model, row.order, free, dt)

        def loop(x: Array) -> StateSpace:
            system = row.view.close(controller(x))
            return row.scaling.applied(system, coordinates.scalings(x)) if row.scaling else system

        def read(x: Array) -> Reading:
            if row.scaling is None:
                return row.measure.read(loop(x), limit, phase.certify)
            return row.scaling.read(
                row.measure, loop(x), coordinates.scalings(x), limit, phase.certify
            )

        reading, slopes = linearise(read, x)
        poles = _Planes(reading.pieces, slopes) if batch.with_poles else None
        if batch.with_poles and reading.modes is not None:
            slowest, rates = linearise(lambda x: read_poles(loop(x), modes=reading.modes), x)
            poles = _Planes(slowest.pieces, rates)
        excess = reading.pieces - row.offset
        slopes = slopes / jnp.hypot(excess, row.unit)[:, None]
        # A norm driven towards zero by cancellation loses its digits as the loop is closed, which
        # its own certificate cannot see.
        sizes = jnp.abs(x + coordinates.origin / coordinates.scale)
        noise = EPS * jnp.abs(slopes[jnp.argmax(excess)]) @ sizes
        upper = jnp.where(row.soft & (noise > MAX_ROUNDING), jnp.inf, reading.upper)
        reading = dataclasses.replace(reading, upper=upper, modes=None)
        return reading, _Planes(jnp.arcsinh(excess / row.unit), slopes), poles

    if batch.has_spares:
        each = jax.jit(one)  # so that it is traced once
        blank = jax.tree.map(_blank, jax.eval_shape(each, take(arrays, 0)))
        return jax.lax.map(lambda row: jax.lax.cond(row.active, each, lambda _: blank, row), arrays)
    if len(batch.keys) > 1:
        return jax.lax.map(one, arrays)
    return take(one(take(arrays, 0)), None)


def _blank(form: Any) -> Array:
    """Of a spare row: a value or a height is -inf, so that it never counts, and a slope 0."""
    lowest = jnp.issubdtype(form.dtype, jnp.floating) and form.ndim < 2
    return jnp.full(form.shape, -jnp.inf if lowest else 0, form.dtype)


def _findings(readings: Sequence[Reading]) -> Findings:
    def filled(peaks: Array) -> Array:
        return jnp.pad(peaks, ((0, 0), (0, PEAKS - peaks.shape[1])), constant_values=jnp.nan)

    each = [
        Findings(r.pieces.max(1), r.upper, filled(r.frequencies), filled(r.gains)) for r in readings
    ]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)


def _with_penalty(
    goals: _Planes,
    harshness: Harshness,
    schedule: Schedule | None,
    poles: _Planes,
    x: Float[Array, " n"],
    coordinates: Coordinates,
    phase: Phase,
) -> _Planes:
    """The penalty is positive, so a lower bound that rejects a trial without it still does."""

    def penalty(y: Array) -> Array:
        abscissa = poles.heights[0] + poles.slopes[0] @ (y - x)
        if schedule is None:
            return phase.penalty * harshness(system_of(coordinates.block(y)), abscissa)
        free = coordinates.shared_values(y)
        return phase.penalty * schedule.mean(lambda K: harshness(K, abscissa), free)

    def penalised() -> _Planes:
        value, slope = jax.value_and_grad(penalty)(x)
        return _Planes(goals.heights + value, goals.slopes + slope[None])

    return jax.lax.cond(phase.penalty > 0, penalised, lambda: goals)


def _with_stability(
    goals: _Planes, poles: _Planes, phase: Phase, reject_above: Float[Array, ""], early: Array
) -> tuple[_Planes, Bool[Array, ""]]:
    """The planes of the objective, and whether they are only a lower bound."""
    excess = poles.heights + phase.min_decay
    too_slow = ~(excess[0] < 0)
    # Where a loop is too slow the objective is infinite, so any plane lies below it. These reach
    # the level of rejection at the linearised boundary, and so steer the next trial along it.
    usable = (excess[0] > 0) & (excess[0] < jnp.inf) & (reject_above < jnp.inf)
    heights = jnp.where(excess > 0, reject_above + excess / excess[0], -jnp.inf)
    cuts = _Planes(jnp.where(usable, heights, jnp.inf), poles.slopes / excess[0])
    planes = _choose(phase.stabilising, poles, _choose(too_slow, cuts, goals))
    return planes, jnp.where(too_slow, usable, early) & ~phase.stabilising
