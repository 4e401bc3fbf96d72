"""A block's parameters, and the coordinates in which the solver moves them."""

import copy
import dataclasses
import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._systems.connect import namespace
from .._systems.state_space import as_real_array


class Parameter(eqx.Module):
    """A parameter of a block, with fixed entries or bounds. Put it where the array would go.

    The tuned block has an array in its place, which remembers them for the next `tune`.

    Args:
        value: the starting value. Without one, fixed entries are zero and the others are drawn.
        fixed: True, or a mask of the entries that keep their value.
        lower, upper: bounds on the free entries, each a number or shaped like the parameter.
    """

    value: Any
    fixed: Any
    lower: Any
    upper: Any

    def __init__(
        self, value: Any = None, *, fixed: Any = False, lower: Any = -np.inf, upper: Any = np.inf
    ) -> None:
        self.value = None if value is None else np.asarray(as_real_array("value", value), float)
        self.fixed = np.asarray(fixed, bool)
        self.lower, self.upper = np.asarray(lower, float), np.asarray(upper, float)


def as_field(name: str, given: Any) -> Any:
    """Numbers and lists as arrays, so that a block inside the user's module is tuned too."""
    return given if given is None or isinstance(given, Parameter) else as_real_array(name, given)


def shape_of(given: Any) -> tuple[int, ...]:
    """The shape that a parameter's value, mask or bounds have; () if they are all numbers."""
    if isinstance(given, Parameter):
        arrays = given.value, given.fixed, given.lower, given.upper
        return max(map(np.shape, arrays), key=len)
    return np.shape(given.value if isinstance(given, Slot) else given)


def parameter_field(name: str, *, kw_only: bool = False) -> Any:
    return eqx.field(default=None, converter=partial(as_field, name), kw_only=kw_only)


class Slot:
    """A parameter at its full shape, typically within `scale` of `origin`. A leaf of a pytree."""

    def __init__(self, name: str, given: Any, scale: Any, origin: Any = 0.0) -> None:
        self.limits = given if isinstance(given, Parameter) else None
        if not isinstance(given, Parameter):
            given = Parameter(as_field(name, given))
        self.scale, self.given = np.asarray(scale, float), given.value is not None
        self.value = self._shaped(name, given.value if self.given else np.zeros(()))
        self.origin = self._shaped(name, np.asarray(origin))
        self.fixed = self._shaped(f"The mask of {name}", given.fixed)
        self.stated = self.fixed  # The user's own mask. A block may go on to hold more entries.
        self.lower = self._shaped(f"The lower bound of {name}", given.lower)
        self.upper = self._shaped(f"The upper bound of {name}", given.upper)
        if not np.all((self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)):
            raise ValueError(f"The bounds of {name} admit no value.")
        outside = (self.value < self.lower) | (self.value > self.upper)
        if self.given and np.any(outside & ~self.fixed):
            raise ValueError(f"The starting value of {name} is outside its bounds.")

    @property
    def is_restricted(self) -> bool:
        return bool(np.any(self.fixed | np.isfinite(self.lower) | np.isfinite(self.upper)))

    def with_fixed(self, entries: Bool[np.ndarray, "*shape"], value: np.ndarray) -> "Slot":
        """With these entries fixed at this value, as if the user had said so."""
        new = copy.copy(self)
        new.value = np.where(entries, value, self.value)
        new.fixed, new.stated = self.fixed | entries, self.stated | entries
        new.limits = Parameter(fixed=new.stated, lower=self.lower, upper=self.upper)
        return new

    def _shaped(self, name: str, array: np.ndarray) -> np.ndarray:
        shape = self.scale.shape
        if array.ndim == 0:
            return np.full(shape, array)
        # A vector stands for a single row or column, but a matrix is never transposed.
        flat = (array.ndim == 1 or not shape) and array.size == self.scale.size
        if array.shape == shape or (flat and array.size == max(shape, default=1)):
            return array.reshape(shape)
        raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")


def _is_slot(leaf: Any) -> bool:
    return isinstance(leaf, Slot)


def slots_of(template: PyTree) -> list[Slot]:
    return [leaf for leaf in jax.tree.leaves(template) if _is_slot(leaf)]


def gathered(slots: list[Slot], field: str) -> np.ndarray:
    return np.concatenate([np.zeros(0, bool), *(np.ravel(getattr(s, field)) for s in slots)])


class Layout(eqx.Module):
    """How the values of all parameters, in one vector, make a block. Any more are left over."""

    rest: PyTree  # the block, with None for each parameter
    free: Int[np.ndarray, " n"]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def bare(self) -> "Layout":
        """With nothing free, so that blocks that differ in their masks alone share their code."""
        return dataclasses.replace(self, free=self.free[:0])

    def filled(self, values: Float[np.ndarray, " all"], free: Any) -> Float[np.ndarray, " all"]:
        """`values`, with these in place of the free ones."""
        values = np.array(values)
        values[self.free] = free
        return values

    def block(self, values: Float[Array | np.ndarray, " all"]) -> PyTree:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes], dtype=int)
        parts = zip(namespace(values).split(values, ends)[:-1], self.shapes, strict=True)
        leaves = [part.reshape(shape)[()] for part, shape in parts]
        return eqx.combine(jax.tree.unflatten(self.structure, leaves), self.rest)


class Coordinates(eqx.Module):
    """The free parameters are `origin + scale * x`: the block's, and then those of scalings.

    Good gains often lie decades above `scale`, but along a straight valley, which quasi-Newton
    steps follow and a logarithmic map would bend.
    """

    layout: Layout
    values: Float[np.ndarray, " all"]
    origin: Float[np.ndarray, " n"]
    scale: Float[np.ndarray, " n"]
    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    n_scalings: int = eqx.field(static=True)

    @classmethod
    def of(cls, template: PyTree, scalings: int = 0) -> "Coordinates":
        """For a block with a `Slot` for each parameter."""
        parameters, rest = eqx.partition(template, _is_slot)
        slots, structure = jax.tree.flatten(parameters)
        shapes = tuple(slot.value.shape for slot in slots)
        slots = [*slots, Slot("scalings", None, np.ones(scalings))]
        free = np.flatnonzero(~gathered(slots, "fixed"))
        names = "origin", "scale", "lower", "upper"
        origin, scale, lower, upper = (gathered(slots, name)[free] for name in names)
        layout = Layout(rest, free, shapes, structure)
        return cls(layout, gathered(slots, "value"), origin, scale, lower, upper, scalings)

    @property
    def free(self) -> Int[np.ndarray, " n"]:
        return self.layout.free

    @property
    def of_block(self) -> Bool[np.ndarray, " n"]:
        """Which coordinates are the block's."""
        return np.arange(len(self.free)) < len(self.free) - self.n_scalings

    def scalings(self, x: Any) -> Any:
        return x[len(x) - self.n_scalings :]

    def with_scalings(self, x: Float[np.ndarray, " n"], scalings: np.ndarray) -> np.ndarray:
        return np.concatenate([x[self.of_block], scalings])

    def times(self, x: Float[np.ndarray, " n"], factor: Any) -> Float[np.ndarray, " n"]:
        """With the block's coordinates multiplied."""
        return np.where(self.of_block, x * factor, x)

    def free_values(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        # Mapping a bound there and back can leave it by a rounding error.
        return np.clip(self.origin + self.scale * x, self.lower, self.upper)

    def shared_values(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " shared"]:
        """Those of the block's free parameters, which all loops share."""
        return self.free_values(x)[: len(x) - self.n_scalings]

    def flat(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " all"]:
        """The values of all parameters."""
        return self.layout.filled(self.values, self.free_values(x))

    def block(self, x: Float[np.ndarray, " n"]) -> PyTree:
        return self.layout.block(self.flat(x))

    def values_of(self, block: PyTree, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " all"]:
        """The values of all parameters, from a concrete block and the scalings of x."""
        parameters = jax.tree.map(
            lambda rest, leaf: leaf if rest is None else None,
            self.layout.rest,
            block,
            is_leaf=lambda rest: rest is None,
        )
        return np.concatenate([*map(np.ravel, jax.tree.leaves(parameters)), self.scalings(x)])

    def within_bounds(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return self.point(self.flat(x))

    def point(self, values: Float[np.ndarray, " all"]) -> Float[np.ndarray, " n"]:
        """The x nearest to these values of all parameters."""
        return (np.clip(values[self.free], self.lower, self.upper) - self.origin) / self.scale

    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        if np.isinf(self.lower).all() and np.isinf(self.upper).all():
            return None
        return (self.lower - self.origin) / self.scale, (self.upper - self.origin) / self.scale
