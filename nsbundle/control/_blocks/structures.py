"""Controller structures. A block is an equinox module which, when called, gives a `StateSpace`."""

import abc
import copy
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._runtime.compile import is_traced
from ..._runtime.options import whole_number
from .._systems.connect import diagonal, namespace, static_gain
from .._systems.state_space import StateSpace
from .._systems.units import Units
from .parameters import Parameter, Slot, parameter_field, slots_of

Generator = np.random.Generator


class Block(eqx.Module):
    """A structure that takes its sizes from the plant."""

    @abc.abstractmethod
    def __call__(self) -> StateSpace:
        """The controller."""

    @abc.abstractmethod
    def _template(self, units: Units) -> "Block":
        """This block with a `Slot` for each parameter."""

    @abc.abstractmethod
    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        """Of a template: random values for its slots, with loop gain near `size`."""

    def _with(self, **fields: Any) -> Any:
        new = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(new, name, value)
        return new


def values_of(block: Block, *names: str) -> list[Any]:
    values = [getattr(block, name) for name in names]
    values = [value.value if isinstance(value, Parameter) else value for value in values]
    for name, value in zip(names, values, strict=True):
        if value is None:
            raise ValueError(f"{type(block).__name__} has no value for {name} until it is tuned.")
    return [namespace(values).asarray(value, float) for value in values]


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

    def _template(self, units: Units) -> "Gain":
        return self._with(K=_feedthrough("K", self.K, units), dt=units.dt)

    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        return [size * self.K.scale * rng.standard_normal(self.K.scale.shape)]


class FixedOrder(Block):
    """A controller with `order` states, and every entry of its matrices free.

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

    def _template(self, units: Units) -> "FixedOrder":
        rate = np.full(self.order, units.speed * (units.dt or 1))
        # Under fast sampling, A is close to the identity.
        origin = np.eye(self.order) * bool(units.dt)
        return self._with(
            A=Slot("A", self.A, np.sqrt(np.outer(rate, rate)), origin),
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
        periods = {system.dt for system in systems if len(system.A)} or {systems[0].dt}
        if len(periods) > 1:
            raise ValueError(f"The blocks must have one dt, but have {sorted(periods)}.")
        return diagonal(systems, periods.pop())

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
        return self._with(blocks=tuple(template_of(*part) for part in self._parts(units)))

    def _draw(self, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
        return [values for part in self._parts(units) for values in draw(*part, rng, size)]


def system_of(block: Any) -> StateSpace:
    system = block()
    if not isinstance(system, StateSpace):
        raise TypeError(
            f"Calling {type(block).__name__} must give a StateSpace, not {type(system).__name__}."
        )
    # A module of the user's gives JAX arrays, which would be rounded once x64 is off again.
    return system if is_traced(system) else jax.tree.map(np.asarray, system)


def template_of(block: Any, units: Units) -> PyTree:
    """A block, ours or the user's, with a `Slot` for each parameter."""
    if isinstance(block, Block):
        return block._template(units)
    if not (isinstance(block, eqx.Module) and callable(block)):
        raise TypeError(
            "The block must be Gain(), FixedOrder(order), PID(), BlockDiagonal(...), or an equinox "
            f"module that returns a StateSpace when called, not {block!r}."
        )

    def slot(path: Any, leaf: Any) -> Any:
        if not (isinstance(leaf, Parameter) or eqx.is_inexact_array(leaf)):
            return leaf
        name = jax.tree_util.keystr(path).lstrip(".")
        value = leaf.value if isinstance(leaf, Parameter) else np.asarray(leaf, float)
        if value is None:
            raise ValueError(f"{name} needs a value: in your own module, that gives its shape.")
        return Slot(name, leaf, np.where(value != 0, abs(value), abs(value).max(initial=0) or 1))

    return jax.tree.map_with_path(slot, block, is_leaf=lambda leaf: isinstance(leaf, Parameter))


def draw(template: PyTree, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
    if isinstance(template, Block):
        return template._draw(units, rng, size)
    # What the user's parameters mean is unknown, so their values are the only guide.
    spread = np.sqrt(size)
    slots = slots_of(template)
    return [s.value + spread * s.scale * rng.standard_normal(s.scale.shape) for s in slots]
