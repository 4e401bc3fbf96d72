"""Goals on plants, sorted into batches that each need one piece of compiled code."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._runtime.batches import stack
from .._goals.goal import Measure
from .._goals.norms import Peak
from .._goals.poles import WorstPoles
from .._systems.plant import Plant, controlled_part, padded

# A plant is padded to at most this multiple of its states, plus so many. Beyond that, the time
# that each evaluation loses outweighs what compiling saves.
GROWTH, SPARE_STATES = 1.5, 20

Key = tuple[int, int]  # the numbers of a goal and of a plant
STABILITY = -1  # in place of a goal's number, for the poles of a plant's own loop


class Row(eqx.Module):
    """One goal on one plant. The solver sees asinh((measure - offset) / unit)."""

    plant: Plant
    measure: Measure
    offset: Any = eqx.field(converter=np.float64, default=0.0)
    unit: Any = eqx.field(converter=np.float64, default=1.0)
    soft: Any = eqx.field(converter=np.bool_, default=False)


class Batch(eqx.Module):
    rows: Row  # with a leading axis
    keys: tuple[Key, ...] = eqx.field(static=True)
    # The rows whose poles stand for those of a plant's own loop.
    with_poles: tuple[int, ...] = eqx.field(static=True, default=())


def batches_of(rows: dict[Key, Row], guarded: Sequence[Plant], speed: float) -> tuple[Batch, ...]:
    """The rows in batches, with further ones so that the poles of `guarded` are all found."""
    batches, missing = [], dict(enumerate(guarded))
    for batch in _sorted(rows, speed):
        states, with_poles = batch.rows.plant.system.A.shape[-1], []
        # The H-infinity norm finds the poles anyway. Weights and padding would add to them.
        for place, (_, i) in enumerate(batch.keys if isinstance(batch.rows.measure, Peak) else ()):
            if i in missing and len(missing[i].system.A) == states:
                with_poles.append(place)
                del missing[i]
        batches.append(dataclasses.replace(batch, with_poles=tuple(with_poles)))
    loops = {
        (STABILITY, i): Row(Plant(controlled_part(p), p.n_meas, p.n_ctrl), WorstPoles(0))
        for i, p in missing.items()
    }
    for batch in _sorted(loops, speed):
        batches.append(dataclasses.replace(batch, with_poles=tuple(range(len(batch.keys)))))
    return tuple(batches)


def _sorted(rows: dict[Key, Row], speed: float) -> list[Batch]:
    groups: list[list[Key]] = []
    for key in sorted(rows, key=lambda key: len(rows[key].plant.system.A)):
        group = next((group for group in groups if _fits(rows[group[0]], rows[key])), None)
        groups.append([key]) if group is None else group.append(key)
    return [Batch(_stacked([rows[key] for key in keys], speed), tuple(keys)) for keys in groups]


def _size(plant: Plant) -> tuple[int, int, int]:
    return len(plant.system.A), *plant._sizes


def _fits(first: Row, other: Row) -> bool:
    """Whether one code serves both. `first` has no more states."""

    def form(measure: Measure) -> tuple:
        leaves, structure = jax.tree.flatten(measure)
        return structure, [(a.shape, a.dtype) if eqx.is_array(a) else id(a) for a in leaves]

    if form(first.measure) != form(other.measure):
        return False
    if first.measure.of_response:
        return _size(other.plant)[0] <= GROWTH * _size(first.plant)[0] + SPARE_STATES
    return _size(first.plant) == _size(other.plant)


def _stacked(rows: Sequence[Row], speed: float) -> Row:
    size = np.max([_size(row.plant) for row in rows], axis=0)
    return stack([dataclasses.replace(r, plant=padded(r.plant, *size, speed=speed)) for r in rows])
