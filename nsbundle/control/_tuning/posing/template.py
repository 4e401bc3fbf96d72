"""The controller's structure, with entries fixed where a goal would otherwise be infinite.

Feedthrough is fixed at zero where it would make an H2 norm, or a norm with an improper weight,
infinite. A weight's poles on the stability boundary are built into the controller where the loop
has to cancel them (the internal model principle).

A *template* is a block with a `Slot` for each parameter. An *example* is a generic controller of
the structure: its values are random, so it has only the zeros that the structure forces.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, PyTree

from ..._blocks.block import draw, example_of, system_of
from ..._blocks.filters import TransferFunction
from ..._blocks.parameters import Coordinates, slots_of
from ..._blocks.structures import FixedOrder
from ..._diagrams.view import View
from ..._goals.goal import Goal
from ..._goals.norms import H2
from ..._systems.periods import at_period
from ..._systems.precision import in_float64
from ..._systems.state_space import StateSpace
from ..._systems.units import Units
from .blocks import Blocks
from .family import Family, Model
from .hidden_modes import pole_in_words

# At most this many internal models, each a set of a weight's modes, are tried, smallest first.
MAX_INTERNAL_MODELS = 12
# In an example, a free entry that would be zero is moved by about this share of its scale.
NUDGE = 1e-2

Subject = tuple[Goal, Model, np.ndarray]  # the array has the orders of the Padé approximants
Seen = tuple[Goal, View, StateSpace]  # the system is the example controller of the view's model


class Controllers:
    """Each model's controller, for one set of values of the free parameters."""

    def __init__(
        self,
        blocks: Blocks,
        free: Float[np.ndarray, " n"],
        coordinates: dict[Model, Coordinates] | None = None,
    ) -> None:
        """`coordinates` holds any that the caller has already computed, by model."""
        self._blocks, self._free, self._coordinates = blocks, free, coordinates or {}
        self._known: dict[Model, StateSpace] = {}
        self.first = self._system(blocks.coordinates)

    def __call__(self, model: Model) -> StateSpace:
        if model not in self._known:
            self._known[model] = in_float64("tune", lambda: self._of(model))
        return self._known[model]

    def only_for(self, models: Sequence[Model]) -> "Controllers":
        """A copy that knows these models' controllers, and holds on to no other model."""
        new = copy.copy(self)
        new._known, new._coordinates = {model: self(model) for model in models}, {}
        return new

    def _of(self, model: Model) -> StateSpace:
        own = self._coordinates.get(model) or self._blocks.coordinates_for(model)
        return self.first if own is self._blocks.coordinates else self._system(own)

    def _system(self, own: Coordinates) -> StateSpace:
        block = own.layout.block(own.layout.filled(own.values, self._free))
        return at_period("The controller", system_of(block), self._blocks.units.dt)


@dataclasses.dataclass(frozen=True)
class Structure:
    blocks: Blocks
    example: Controllers  # a generic controller for each model

    @classmethod
    def of(cls, block: Any, families: Sequence[Family], units: Units) -> "Structure":
        blocks = Blocks.of(block, families, units)
        return cls(blocks, random_controllers(blocks, np.random.default_rng(0)))

    @property
    def units(self) -> Units:
        return self.blocks.units

    @property
    def template(self) -> PyTree:
        """The first model's block, with a `Slot` for each parameter."""
        return self.blocks.template


def random_values(
    template: PyTree, units: Units, rng: np.random.Generator, size: float, as_given: bool = False
) -> Float[np.ndarray, " all"]:
    """Random parameters for a loop gain near `size`; `as_given` keeps the block's own values."""
    values = [np.zeros(0)]
    for slot, value in zip(slots_of(template), draw(template, units, rng, size), strict=True):
        value = slot.value if as_given and slot.given else value
        # Mirrored at the bounds, since clipping would make many starts the same.
        value = np.where(value < slot.lower, 2 * slot.lower - value, value)
        values.append(np.ravel(np.where(value > slot.upper, 2 * slot.upper - value, value)))
    return np.concatenate(values)


def random_controllers(blocks: Blocks, rng: np.random.Generator) -> Controllers:
    coordinates = blocks.coordinates
    x = coordinates.point(random_values(blocks.template, blocks.units, rng, 1))
    # A random start may have zeros that the structure does not force, as in a diagonal A.
    nudge = NUDGE * rng.standard_normal(len(x)) * (coordinates.flat(x)[coordinates.free] == 0)
    ahead, behind = (coordinates.within_bounds(x + sign * nudge) for sign in (1, -1))
    x = np.where(np.abs(ahead - x) >= np.abs(behind - x), ahead, behind)
    return Controllers(blocks, coordinates.shared_values(x))


def finite_structure(
    structure: Structure,
    under: Callable[[Units], Structure],
    subjects: Sequence[Subject],
    idle: float,
) -> tuple[Structure, str]:
    """The structure, adjusted to keep the goals finite; and the reason if that fails, or else "".

    `under(units)` builds the structure anew. `Units` carries the feedthrough entries to fix at
    zero, and the internal model.
    """

    def views(structure: Structure) -> list[Seen]:
        return [
            (goal, goal._shaped(goal._channel(model.diagram, example, idle)).view(orders), example)
            for goal, model, orders in subjects
            for example in [structure.example(model)]
        ]

    units, seen = structure.units, views(structure)
    if _too_direct(seen):
        structure = under(dataclasses.replace(units, no_feedthrough=_held(structure, under, seen)))
        if fault := _too_direct(seen := views(structure)):
            return structure, fault
    if not (missing := _uncancelled(seen)):
        return structure, ""
    poles = np.concatenate([weight.poles for _, weight in missing])
    for other in map(under, _with_internal_models(structure, poles)):
        if not _uncancelled(views(other)):
            return other, ""
    goal, weight = missing[0]
    where = " and ".join(pole_in_words(p, units.dt) for p in weight.poles if p.imag >= 0)
    return structure, (
        f"{goal._label()} is infinite for every controller of this structure: its weight has "
        f"poles on the axis, at {where}, and the closed loop does not vanish there as often. The "
        "loop needs each of them, as integral action for one at the origin: use a PID, or a "
        "block with enough states, or move the weight's poles slightly inside."
    )


def _uncancelled(views: Sequence[Seen]) -> list[tuple]:
    return [
        (goal, view.weight)
        for goal, view, controller in views
        if view.weight is not None and not view.weight.is_cancelled_by(view.unweighted(controller))
    ]


def _too_direct(views: Sequence[Seen]) -> str:
    """Why a goal is infinite at infinite frequency; empty if none is."""
    for goal, view, controller in views:
        if view.weight is not None and not view.weight.is_proper_on(view.unweighted(controller)):
            return (
                f"{goal._label()} is infinite for every controller of this structure: its weight, "
                "or the inverse of its target, is improper and rises faster than the closed loop "
                "falls at high frequencies. Let it level off, or use a block that rolls off."
            )
        if isinstance(goal, H2) and not controller.dt and _feedthrough(view, controller).any():
            return (
                f"{goal._label()} is infinite, because the closed loop has feedthrough: D11 + D12 "
                "Dk D21 is not zero. Choose other inputs or outputs, a strictly proper weight, or "
                "a strictly proper controller."
            )
    return ""


def _feedthrough(view: View, controller: StateSpace) -> np.ndarray:
    loop = view.unweighted(controller)
    return np.asarray(loop.D) if view.weight is None else view.weight.feedthrough(loop)


def _held(
    structure: Structure, under: Callable[[Units], Structure], views: Sequence[Seen]
) -> Bool[np.ndarray, "n_ctrl n_meas"]:
    """The entries of the controller's D that have to be zero."""
    example, units = structure.example.first, structure.units
    mask = np.ones(example.D.shape, bool)
    bare = under(dataclasses.replace(units, no_feedthrough=mask)).example.first

    def masked(K: StateSpace) -> StateSpace:
        return StateSpace(K.A, K.B, K.C, K.D * ~mask, K.dt)

    # Begin with all entries zero, and free each in turn if the goals stay finite: of two blocks in
    # series, only one has to be strictly proper. Entries that a block cannot fix at zero are freed
    # first, then those of static gains, and then the rest.
    turn = (bare.D == 0) * (1 + np.any(example.C, axis=1, keepdims=True))
    for entry in sorted(np.ndindex(mask.shape), key=lambda entry: turn[entry]):
        mask[entry] = False
        mask[entry] = bool(_too_direct([(goal, view, masked(K)) for goal, view, K in views]))
    return mask


def _with_internal_models(structure: Structure, poles: np.ndarray) -> Iterator[Units]:
    """Units with an internal model of these poles: for each control alone, and then for all."""
    units, leaves = structure.units, jax.tree.leaves(structure.template, is_leaf=_has_order)
    order = max((len(system_of(example_of(b)).A) for b in leaves if _has_order(b)), default=0)
    distinct, counts = np.unique(poles[np.imag(poles) >= 0], return_counts=True)
    rate, controls = units.speed * (units.dt or 1), len(units.controls)
    models = []
    for lengths in itertools.islice(itertools.product(*map(range, counts + 1)), 1, 100):
        chains = []
        for pole, length in zip(distinct, lengths, strict=True):
            mode = [[pole.real, pole.imag], [-pole.imag, pole.real]] if pole.imag else [[pole.real]]
            coupling = rate * np.kron(np.eye(length, k=1), np.eye(len(mode)))
            chains.append(np.kron(np.eye(length), mode) + coupling)
        for copies in range(1, min(units.gains.shape) + 1):
            models.append(scipy.linalg.block_diag(*chains * copies))
    for model in sorted((m for m in models if len(m) <= order), key=len)[:MAX_INTERNAL_MODELS]:
        for modelled in np.vstack([np.eye(controls), np.ones(controls)])[
            : controls + (controls > 1)
        ]:
            yield dataclasses.replace(units, internal_model=model, modelled=modelled > 0)


def _has_order(block: Any) -> bool:
    return isinstance(block, FixedOrder | TransferFunction)
