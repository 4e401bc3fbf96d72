"""Tuned values that remember their fixed entries and bounds, so that `tune` can go on from them.

They also remember the constants in which their loops differed, which no loop is to take from
another. The memory is in the arrays, because a module of the user's has no other place for it.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .constants import Differences, united
from .parameters import Parameter, Slot


class _Remembering:
    """Whatever is computed from such a value is a plain one."""

    limits: Parameter | None = None
    differing: Differences | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.array(self)[()])

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return _remembering, (np.array(self)[()], self.limits, self.differing)

    def __deepcopy__(self, memo: Any) -> Any:
        return _remembering(np.array(self)[()], self.limits, self.differing)


class _Array(_Remembering, np.ndarray):  # pyright: ignore[reportIncompatibleMethodOverride]
    pass


class _Number(np.float64):
    # NumPy takes a scalar's type from its first base, so this one can have no other.
    limits = differing = None
    __repr__, __reduce_ex__ = _Remembering.__repr__, _Remembering.__reduce_ex__  # pyright: ignore
    __deepcopy__ = _Remembering.__deepcopy__  # pyright: ignore


def _remembering(value: Any, limits: Parameter | None, differing: Differences | None = None) -> Any:
    if limits is None and not differing:
        return value
    tuned: Any = value.view(_Array) if np.ndim(value) else _Number(value)
    tuned.limits, tuned.differing = limits, differing
    return tuned


def remembering_limits(
    template: PyTree, block: PyTree, differing: Differences | None = None
) -> PyTree:
    """`block`, which has a value for each slot of `template`, as the user gets it."""

    def leaf(slot: Any, value: Any) -> Any:
        return _remembering(value, slot.limits, differing) if isinstance(slot, Slot) else value

    return jax.tree.map(leaf, template, block)


def constants_that_differed(block: PyTree) -> Differences:
    """Among the loops that a block was tuned for, if it was."""
    tuned = (leaf for leaf in jax.tree.leaves(block) if isinstance(leaf, _Array | _Number))
    return united(*(leaf.differing or {} for leaf in tuned))


def with_limits(block: PyTree) -> PyTree:
    """A block that may have been tuned before, with its `Parameter`s back in place."""

    def leaf(value: Any) -> Any:
        limits = value.limits if isinstance(value, _Array | _Number) else None
        if limits is None:
            return value
        return Parameter(value, fixed=limits.fixed, lower=limits.lower, upper=limits.upper)

    return jax.tree.map(leaf, block)


def limited_as(tuned: Any, value: Any) -> Any:
    """`value`, remembering the fixed entries and the bounds that a tuned one does."""
    if not isinstance(tuned, _Array | _Number):
        return value
    return _remembering(np.array(value)[()], tuned.limits)
