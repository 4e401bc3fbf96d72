"""What a block is, ours or the user's: a module which, when called, gives a `StateSpace`."""

import abc
import contextlib
import copy
import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._runtime.compile import is_traced
from .._systems.connect import namespace
from .._systems.state_space import StateSpace, Timebase
from .._systems.units import Units
from .parameters import Parameter, Slot, shape_of

Generator = np.random.Generator
Sizes = tuple[int | None, int | None]  # the outputs and inputs, where they are known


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

    @abc.abstractmethod
    def _sizes(self) -> Sizes:
        """As far as its own parameters tell."""

    def to_control(self) -> Any:
        """The controller as a `control.StateSpace`."""
        return system_of(self).to_control()

    def to_scipy(self) -> Any:
        """The controller as a `scipy.signal` system."""
        return system_of(self).to_scipy()

    def __str__(self) -> str:
        """Its values, as a design prints them, once it has any."""
        from .describe import describe  # That knows the blocks which derive from this.

        try:
            lines = describe(self, system_of(self), 0)
        except (TypeError, ValueError):
            return repr(self)
        return "\n  ".join([type(self).__name__, *lines])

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


def matrix_sizes(*parameters: Any) -> Sizes:
    """Those of the first of these that is given as a matrix."""
    shapes = (shape for shape in map(shape_of, parameters) if len(shape) == 2)
    return next(((rows, columns) for rows, columns in shapes), (None, None))


def is_block(part: Any) -> bool:
    """Whether it is one of ours, or a module of the user's that could be one."""
    return isinstance(part, eqx.Module) and callable(part)


def example_of(template: PyTree) -> PyTree:
    """The block with the values that its slots hold."""
    return jax.tree.map(lambda leaf: leaf.value if isinstance(leaf, Slot) else leaf, template)


def system_of(block: Any) -> StateSpace:
    system = block()
    if not isinstance(system, StateSpace):
        raise TypeError(
            f"Calling {type(block).__name__} must give a StateSpace, not {type(system).__name__}."
        )
    # A module of the user's gives JAX arrays, which would be rounded once x64 is off again.
    return system if is_traced(system) else jax.tree.map(np.asarray, system)


def timebases_of(block: Any) -> Iterator[Timebase]:
    """Those that a block states before it has a plant: its own, or those of the blocks in it."""
    inner = [leaf for leaf in jax.tree.leaves(block, is_leaf=_is_ours) if _is_ours(leaf)]
    for ours in inner:
        yield getattr(ours, "dt", None)
        for part in getattr(ours, "blocks", ()):
            yield from timebases_of(part)
    if is_block(block) and not inner:
        values = jax.tree.map(_value, block, is_leaf=lambda leaf: isinstance(leaf, Parameter))
        # What is wrong with the module is reported, with its name, once it has a plant.
        with contextlib.suppress(TypeError, ValueError):
            yield system_of(values)._timebase


def _value(leaf: Any) -> Any:
    return leaf.value if isinstance(leaf, Parameter) else leaf


def template_of(block: Any, units: Units) -> PyTree:
    """A block, ours or the user's, with a `Slot` for each parameter."""
    if isinstance(block, Block):
        return block._template(units)
    if not is_block(block):
        raise TypeError(
            "The block must be Gain(), FixedOrder(order), PID(), BlockDiagonal(...), or an equinox "
            f"module that returns a StateSpace when called, not {block!r}."
        )
    # A block inside the user's module is as large as the module, if that fits, or else scalar.
    if not any(map(_is_ours, jax.tree.leaves(block, is_leaf=_is_ours))):
        return _module_template(block, units, (1, 1))
    with contextlib.suppress(TypeError, ValueError):
        template = _module_template(block, units, units.gains.shape)
        if system_of(example_of(template)).D.shape == units.gains.shape:
            return template
    return _module_template(block, units, (1, 1))


def _is_ours(node: Any) -> bool:
    return isinstance(node, Block)


def _inner_units(block: Block, units: Units, place: int, default: tuple[int, ...]) -> Units:
    """Blocks that are smaller than their module take its controls and measurements in turn."""
    count = len(getattr(block, "blocks", [block]))  # A `BlockDiagonal` needs a signal for each.
    sizes = [own or max(size, count) for own, size in zip(block._sizes(), default, strict=True)]
    rows, columns = (
        (place * size + np.arange(size)) % whole
        for size, whole in zip(sizes, units.gains.shape, strict=True)
    )
    return units.part(rows, columns)


def _module_template(module: Any, units: Units, default: tuple[int, ...]) -> PyTree:
    places = itertools.count()

    def slot(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, Block):
            return leaf._template(_inner_units(leaf, units, next(places), default))
        if not (isinstance(leaf, Parameter) or eqx.is_inexact_array(leaf)):
            return leaf
        name = jax.tree_util.keystr(path).lstrip(".")
        value = leaf.value if isinstance(leaf, Parameter) else np.asarray(leaf, float)
        if value is None:
            raise ValueError(f"{name} needs a value: in your own module, that gives its shape.")
        return Slot(name, leaf, np.where(value != 0, abs(value), abs(value).max(initial=0) or 1))

    return jax.tree.map_with_path(slot, module, is_leaf=lambda x: isinstance(x, Parameter | Block))


def draw(template: PyTree, units: Units, rng: Generator, size: float) -> list[np.ndarray]:
    if isinstance(template, Block):
        return template._draw(units, rng, size)
    values, places = [], itertools.count()
    for leaf in jax.tree.leaves(template, is_leaf=_is_ours):
        if isinstance(leaf, Block):
            values += leaf._draw(_inner_units(leaf, units, next(places), (1, 1)), rng, size)
        elif isinstance(leaf, Slot):
            # What the user's parameters mean is unknown, so their values are the only guide.
            noise = rng.standard_normal(leaf.scale.shape)
            values.append(leaf.value + np.sqrt(size) * leaf.scale * noise)
    return values
