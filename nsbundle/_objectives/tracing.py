"""Trace a function once, and use the result many times."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from .._runtime.cache import form_of
from .calls import HIGHEST_ORDER
from .fingerprint import contents, digests


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A jaxpr and the form of its result. Two are equal if they compute the same."""

    jaxpr: Any
    shapes: PyTree  # Of the arrays that it returns...
    static: PyTree  # ...and the rest of the result.

    def parts(self, order: int) -> tuple[Hashable, Sequence[Any]]:
        """A key for its derivatives up to `order`, and the inner arrays that the key leaves out."""
        code, arrays, _ = contents(self.jaxpr, order)
        return (code, jax.tree.structure(self.shapes), form_of(self.static)), arrays

    @functools.cached_property
    def _key(self) -> Hashable:
        key, arrays = self.parts(HIGHEST_ORDER)
        return key, digests(arrays)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._key == other._key)


@dataclasses.dataclass(frozen=True)
class Place:
    """Stands for the array at `index` in a list of constants, or for one `entry` of that."""

    index: int
    entry: int | None = None


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["code", "constants"], meta_fields=[]
)
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function as code, with the arrays that it closed over laid bare, or their `Place`s."""

    code: Code
    constants: Sequence[Any]

    @property
    def shapes(self) -> PyTree:
        """Those of the arrays that it returns."""
        return self.code.shapes

    def __call__(self, *inputs: Any) -> Any:
        """Evaluate for inputs like those traced."""
        arrays = jax.tree.leaves(eqx.filter(inputs, eqx.is_array))
        outputs = core.jaxpr_as_fun(core.ClosedJaxpr(self.code.jaxpr, self.constants))(*arrays)
        return eqx.combine(jax.tree.structure(self.shapes).unflatten(outputs), self.code.static)


def trace(
    fn: Callable[..., Any], *inputs: Any, rewrite: Callable[[Any], Any] = lambda j: j
) -> Traced:
    """Trace `fn` for `inputs`, or their shapes, and pass its jaxpr through `rewrite`."""
    with jax.disable_jit(False):
        closed, shapes, static = eqx.filter_make_jaxpr(fn)(*inputs)
        return Traced(
            Code(rewrite(_without_constants(closed)), shapes, static), list(closed.consts)
        )


def _without_constants(closed: Any) -> Any:
    """Later versions of JAX keep a jaxpr and its constants in one object."""
    return core.ClosedJaxpr(closed, []) if closed.jaxpr is closed else closed.jaxpr


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def _with_each(tree: PyTree, change: Callable[[Sequence[Any]], Sequence[Any]]) -> PyTree:
    def changed(node: Any) -> Any:
        return Traced(node.code, change(node.constants)) if _is_traced(node) else node

    return jax.tree.map(changed, tree, is_leaf=_is_traced)


def gathered(tree: PyTree, given: Sequence[Any] | None = None) -> tuple[PyTree, list[Any]]:
    """`tree` with a `Place` for each constant of its functions, and the list that they are in.

    If a list is `given`, it begins with that, and further single numbers share a vector.
    """
    constants = list(given or ())
    places = {id(value): Place(index) for index, value in enumerate(constants)}
    numbers: dict[Any, tuple[int, list]] = {}

    def place(value: Any) -> Place:
        if id(value) in places:
            return places[id(value)]
        if given is not None and value.shape == (1,) and not isinstance(value, jax.Array):
            if value.dtype not in numbers:
                numbers[value.dtype] = len(constants), []
                constants.append(None)
            index, entries = numbers[value.dtype]
            entries.append(np.asarray(value))
            return Place(index, len(entries) - 1)
        constants.append(value)
        return places.setdefault(id(value), Place(len(constants) - 1))

    tree = _with_each(tree, lambda values: Places(map(place, values)))
    for index, entries in numbers.values():
        constants[index] = np.concatenate(entries)
    return tree, constants


class Places(tuple):
    """One leaf of a pytree, however many constants it stands for."""


def filled(tree: PyTree, constants: Sequence[Any]) -> PyTree:
    """`tree` with the constants in their places."""

    def value(place: Place) -> Any:
        whole = constants[place.index]
        return whole if place.entry is None else whole[place.entry : place.entry + 1]

    return _with_each(tree, lambda places: list(map(value, places)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def no_derivative(x: Array, reason: str) -> Array:
    """The identity, which raises with `reason` if it is differentiated."""
    return x


@no_derivative.defjvp
def _refuse(reason: str, primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(reason)
