"""Gains, controllers of fixed order, and blocks side by side."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..._runtime.options import whole_number
from .._systems.connect import diagonal, namespace, static_gain
from .._systems.periods import at_period, timebase_of
from .._systems.state_space import StateSpace
from .._systems.units import Units
from .block import (
    Block,
    Generator,
    Sizes,
    draw,
    example_of,
    matrix_sizes,
    system_of,
    template_of,
    values_of,
)
from .parameters import Slot, parameter_field


def _feedthrough(name: str, given: Any, units: Units) -> Slot:
    slot = Slot(name, given, units.gains)
    slot.fixed = slot.fixed | (units.no_feedthrough & (slot.value == 0))
    return slot


class Gain(Block):
    """The static gain u = K y.

    Args:
        K: a starting value, or a `Parameter`.
    """

    K: Any = parameter_field("K")
    dt: float = eqx.field(default=0.0, static=True, kw_only=True)

    def __call__(self) -> StateSpace:
        (K,) = values_of(self, "K")
        return static_gain(namespace(K).atleast_2d(K), self.dt)

    def _sizes(self) -> Sizes:
        return matrix_sizes(self.K)

    def _template(self, units: Units) -> "Gain":
        return self._with(K=_feedthrough("K", self.K, units), dt=units.dt)

    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        return [size * self.K.scale * rng.standard_normal(self.K.scale.shape)]


class FixedOrder(Block):
    """A controller with `order` states, and every entry of its matrices free.

    Where a weight's integrators have to be cancelled, its first states are held to be integrators.

    Args:
        A, B, C, D: starting values, or `Parameter`s.
    """

    order: int = eqx.field(static=True)
    A: Any = parameter_field("A", kw_only=True)
    B: Any = parameter_field("B", kw_only=True)
    C: Any = parameter_field("C", kw_only=True)
    D: Any = parameter_field("D", kw_only=True)
    dt: float = eqx.field(default=0.0, static=True, kw_only=True)

    def __check_init__(self) -> None:
        whole_number("order", self.order, 0)

    def __call__(self) -> StateSpace:
        A, B, C, D = values_of(self, *"ABCD")
        return StateSpace(A, B, C, D, self.dt)

    def _sizes(self) -> Sizes:
        outputs, inputs = matrix_sizes(self.D)
        return outputs or matrix_sizes(self.C)[0], inputs or matrix_sizes(self.B)[1]

    def _template(self, units: Units) -> "FixedOrder":
        rate = np.full(self.order, units.speed * (units.dt or 1))
        # Under fast sampling, A is close to the identity.
        origin = np.eye(self.order) * bool(units.dt)
        A, k = Slot("A", self.A, np.sqrt(np.outer(rate, rate)), origin), len(units.internal_model)
        if units.modelled.any() and k <= self.order and not A.fixed.any():
            held = np.arange(self.order) < k
            A.fixed = held | held[:, None]
            A.value = np.where(A.fixed, np.pad(units.internal_model, (0, self.order - k)), A.value)
        return self._with(
            A=A,
            B=Slot("B", self.B, np.outer(rate, 1 / units.measurements)),
            C=Slot("C", self.C, np.outer(units.controls, np.ones(self.order))),
            D=_feedthrough("D", self.D, units),
            dt=units.dt,
        )

    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        # Stable lags, each near one of the plant's poles.
        speeds = rng.choice(units.speeds, self.order) * np.exp(rng.standard_normal(self.order))
        A = np.diag(np.exp(-speeds * units.dt) if units.dt else -speeds)
        B, C, D = (s.scale * rng.standard_normal(s.scale.shape) for s in (self.B, self.C, self.D))
        # An integrator has no speed of its own, and a low gain is what keeps its loop stable.
        speeds = np.where(self.A.fixed.all(1), speeds / 10, speeds)
        factors = np.sqrt(size * speeds / units.speed)
        return [A, B * factors[:, None], C * factors, size * D]


class BlockDiagonal(Block):
    """Decentralised control: each block has its own measurements and controls, in order.

    Args:
        sizes: `(n_ctrl, n_meas)` for each block. By default they share the plant's equally.
    """

    blocks: tuple[Any, ...]
    sizes: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __init__(self, *blocks: Any, sizes: Sequence[tuple[int, int]] | None = None) -> None:
        if not blocks:
            raise ValueError("BlockDiagonal needs at least one block.")
        if sizes is not None and np.shape(sizes) != (len(blocks), 2):
            raise ValueError("sizes must have a pair (n_ctrl, n_meas) for each block.")
        pairs = () if sizes is None else sizes
        self.blocks = blocks
        self.sizes = tuple(
            (whole_number("sizes", m, 1), whole_number("sizes", p, 1)) for m, p in pairs
        )

    def __call__(self) -> StateSpace:
        systems = [system_of(block) for block in self.blocks]
        return diagonal(systems, timebase_of({f"block {i}": K for i, K in enumerate(systems)}))

    def _sizes(self) -> Sizes:
        if not self.sizes:
            return None, None
        return sum(m for m, _ in self.sizes), sum(p for _, p in self.sizes)

    def _parts(self, units: Units) -> list[tuple[Any, Units]]:
        shape, blocks = units.gains.shape, len(self.blocks)
        sizes = np.array(self.sizes or [np.array(shape) // blocks] * blocks)
        if tuple(sizes.sum(0)) != shape:
            raise ValueError(
                f"The sizes of the {blocks} blocks must add up to (n_ctrl, n_meas) = {shape}. "
                "Give BlockDiagonal sizes=[(n_ctrl, n_meas), ...]."
            )
        corners = zip(self.blocks, sizes.cumsum(0) - sizes, sizes.cumsum(0), strict=True)
        return [(b, units.part(*map(slice, first, last))) for b, first, last in corners]

    def _template(self, units: Units) -> "BlockDiagonal":
        parts = self._parts(units)
        blocks, sizes = (template_of(*part) for part in parts), (u.gains.shape for _, u in parts)
        return self._with(blocks=tuple(blocks), sizes=tuple(sizes))

    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        return [values for part in self._parts(units) for values in draw(*part, rng, size)]


class NamedBlocks(BlockDiagonal):
    """The tunable blocks of a diagram, side by side."""

    keys: tuple[Any, ...] = eqx.field(static=True)

    def __init__(self, blocks: dict[Any, Any], sizes: Sequence[tuple[int, int]]) -> None:
        self.keys, self.blocks, self.sizes = tuple(blocks), tuple(blocks.values()), tuple(sizes)

    def as_dict(self) -> dict[Any, Any]:
        return dict(zip(self.keys, self.blocks, strict=True))

    def _template(self, units: Units) -> "NamedBlocks":
        templates = (self.template_at(key, block, units) for key, block in self.as_dict().items())
        return self._with(blocks=tuple(templates))

    def template_at(self, key: Any, block: Any, units: Units, where: str = "") -> Any:
        """Of a block in the place of that under `key`. The units are those of the whole."""
        own = self._parts(units)[self.keys.index(key)][1]
        try:
            template = template_of(block, own)
            system = at_period("It", system_of(example_of(template)), units.dt)
            if system.D.shape != own.gains.shape:
                raise ValueError(
                    f"It has {system.D.shape} outputs and inputs, but its signals have the "
                    f"sizes {own.gains.shape}."
                )
        except (TypeError, ValueError) as error:
            raise type(error)(f"The block of {key!r}{where}: {error}") from error
        return template
