"""Goals on models, sorted into batches that each need one piece of compiled code."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...._runtime.batches import stack
from ..._diagrams.view import View, of_one_size
from ..._goals.goal import Measure
from ..._goals.norms import Peak
from ..._goals.scalings import Scaling

# A plant is padded to at most this multiple of its states, plus so many. Beyond that, the time
# that each evaluation loses outweighs what compiling saves.
GROWTH, SPARE_STATES = 1.5, 20
# Places for the models of an uncertain plant come so many at a time. Each new lot compiles anew.
PLACES = 32

Key = tuple[int, int]  # the numbers of a goal and of a model
# In place of a goal's number, for the poles of a whole loop. Those of the loop that goal k opens
# have STABILITY - 1 - k.
STABILITY = -1


class Row(eqx.Module):
    """One goal on one model. The solver sees asinh((measure - offset) / unit)."""

    view: View
    measure: Measure
    scaling: Scaling | None = None
    offset: Any = eqx.field(converter=np.float64, default=0.0)
    unit: Any = eqx.field(converter=np.float64, default=1.0)
    soft: Any = eqx.field(converter=np.bool_, default=False)
    # False keeps a place for a model that may be added later, so that nothing compiles then.
    active: Any = eqx.field(converter=np.bool_, default=True)
    # Where the models' controllers differ: the model's number, and the order of its controller.
    model: Any = eqx.field(converter=np.int64, default=0)
    order: int = eqx.field(static=True, default=0)


class Batch(eqx.Module):
    rows: Row  # with a leading axis
    keys: tuple[Key, ...] = eqx.field(static=True)
    has_spares: bool = eqx.field(static=True)
    # The rows whose poles stand for those of a loop that has to be stable.
    with_poles: tuple[int, ...] = eqx.field(static=True, default=())


def batches_of(
    rows: dict[Key, Row], guards: dict[Key, Row], idle: float, used: list[int]
) -> tuple[Batch, ...]:
    """The rows in batches, with those of `guards` whose poles are not found anyway.

    `used` is the number of each family's models if that may grow, and otherwise 0.
    """
    rows, guards = _with_spares(rows, used), _with_spares(guards, used)

    def batch(chosen: dict[Key, Row], keys: list[Key], with_poles: Sequence[int]) -> Batch:
        stacked = _stacked([chosen[key] for key in keys], idle)
        return Batch(stacked, tuple(keys), any(used), tuple(with_poles))

    batches, missing = [], dict(guards)
    for keys in _groups(rows):
        with_poles = []
        for place, (k, i) in enumerate(keys):
            row, guard = rows[k, i], (STABILITY - 1 - k, i)
            guard = guard if guard in guards else (STABILITY, i)
            # The H-infinity norm finds the poles anyway. Weights and scalings would add to them.
            plain = isinstance(row.measure, Peak) and not any(_dynamic(row))
            if plain and guard in missing and row.view.size[0] == missing[guard].view.size[0]:
                with_poles.append(place)
                del missing[guard]
        batches.append(batch(rows, keys, with_poles))
    return (*batches, *(batch(missing, keys, range(len(keys))) for keys in _groups(missing)))


def places_for(models: int) -> int:
    return models + -models % PLACES


def _with_spares(rows: dict[Key, Row], used: list[int]) -> dict[Key, Row]:
    spares, count = {}, len(used)
    for (k, f), row in rows.items():
        if f < count and used[f]:
            spare, places = dataclasses.replace(row, active=False), places_for(used[f])
            spares |= {(k, f + j * count): spare for j in range(used[f], places)}
    return rows | spares


def _groups(rows: dict[Key, Row]) -> list[list[Key]]:
    groups: list[list[Key]] = []
    for key in sorted(rows, key=lambda key: rows[key].view.size[0]):
        paddable = key[0] <= STABILITY or rows[key].measure.of_response
        group = next((g for g in groups if _fits(rows[g[0]], rows[key], paddable)), None)
        groups.append([key]) if group is None else group.append(key)
    return list(map(sorted, groups))


def _dynamic(row: Row) -> tuple[int, int]:
    return (0, 0) if row.scaling is None else row.scaling.doubted


def _fits(first: Row, other: Row, paddable: bool) -> bool:
    """Whether one code serves both. `first` has no more states."""

    def form(row: Row) -> tuple:
        leaves, structure = jax.tree.flatten(row.measure)
        shapes = [(a.shape, a.dtype) if eqx.is_array(a) else id(a) for a in leaves]
        return structure, shapes, _dynamic(row), row.order

    if form(first) != form(other):
        return False
    if paddable:
        return other.view.size[0] <= GROWTH * first.view.size[0] + SPARE_STATES
    return first.view.size == other.view.size and first.view.shape == other.view.shape


def _stacked(rows: Sequence[Row], idle: float) -> Row:
    own = {id(row.view): row.view for row in rows}  # Spare rows repeat a view.
    views = dict(zip(own, of_one_size(list(own.values()), idle), strict=True))
    scaled = any(row.scaling is not None for row in rows)

    def padded(row: Row) -> Row:
        view = views[id(row.view)]
        scaling = (row.scaling or Scaling.none()).padded(*view.shape) if scaled else None
        return dataclasses.replace(row, view=view, scaling=scaling)

    return stack(list(map(padded, rows)))
