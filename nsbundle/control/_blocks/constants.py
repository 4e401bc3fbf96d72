"""What the blocks of several loops share, and what each keeps for itself.

They share their free parameters. All else is a loop's own constant: fixed entries, Python numbers,
static fields and functions. The functions here take templates, which have a `Slot` for each
parameter, and go by a module's fields, since a pytree's leaves leave out the static ones.
"""

import copy
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .block import Block
from .parameters import Parameter, Slot

Path = tuple[Any, ...]  # the fields, indices and keys that lead from a block to a part of it
# Where loops have different constants: the entries of a parameter, or True for anything else.
Differences = dict[Path, Any]


def _parts(node: Any) -> dict[Any, Any] | None:
    """None for a leaf."""
    if dataclasses.is_dataclass(node) and not isinstance(node, type):  # A module is one.
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    if isinstance(node, list | tuple):
        return dict(enumerate(node))
    return node if isinstance(node, dict) else None


def _paired(one: Any, other: Any) -> dict[Any, tuple[Any, Any]] | None:
    """Their parts side by side; None unless they are built alike."""
    ours, theirs = _parts(one), _parts(other)
    if ours is None or theirs is None or type(one) is not type(other):
        return None
    return {key: (ours[key], theirs[key]) for key in ours} if set(ours) == set(theirs) else None


def are_same(one: Any, other: Any) -> bool:
    """Whether they are known to be equal, down to their types and static fields."""
    if one is other:
        return True
    if (pairs := _paired(one, other)) is not None:
        return all(are_same(*pair) for pair in pairs.values())
    if type(one) is not type(other) or _parts(one) is not None:
        return False
    if eqx.is_array(one):
        return one.dtype == other.dtype and one.shape == other.shape and bool((one == other).all())
    try:
        return bool(one == other)
    except (TypeError, ValueError):  # It holds arrays, and compares them entry by entry.
        return False


def differences(one: PyTree, other: PyTree) -> Differences:
    """The constants in which two templates differ."""

    def found(one: Any, other: Any, path: Path) -> Iterator[tuple[Path, Any]]:
        if _are_slots_alike(one, other):
            entries = one.stated & other.stated & (one.value != other.value)
            yield from [(path, entries)] * bool(entries.any())
        elif (pairs := _paired(one, other)) is not None:
            for key, pair in pairs.items():
                yield from found(*pair, (*path, key))
        elif not are_same(one, other):
            yield path, True

    return dict(found(one, other, ()))


def united(*each: Differences) -> Differences:
    whole: Differences = {}
    for path, entries in (item for one in each for item in one.items()):
        known = whole.get(path, entries)
        whole[path] = known | entries if np.shape(known) == np.shape(entries) else True
    return whole


def with_constants(given: PyTree, own: PyTree, where: Differences, path: Path = ()) -> PyTree:
    """The template `given`, with the constants that `own` has in these places."""
    if _are_slots_alike(given, own):
        entries = where.get(path, False)
        kept = own.stated & (entries if np.shape(entries) in ((), own.stated.shape) else True)
        return given.with_fixed(kept, own.value) if kept.any() else given
    if path in where and path:
        if not free_slots(own):
            return own
        if _parts(own) is None and not isinstance(own, Slot):
            raise ValueError(
                f"Its {type(own).__name__} holds free parameters, and each loop's constants cannot "
                "be told from them. Make it a module, or put the new blocks in the loops."
            )
        return given
    if (pairs := _paired(given, own)) is None:
        return given
    if isinstance(given, Block) and any(
        isinstance(ours, Slot) and not _are_slots_alike(ours, theirs)
        for ours, theirs in pairs.values()
    ):
        return given  # It is of another order, so the constants mean nothing to it.
    parts = {key: with_constants(*pair, where, (*path, key)) for key, pair in pairs.items()}
    if dataclasses.is_dataclass(given):
        new = copy.copy(given)
        for name, part in parts.items():
            object.__setattr__(new, name, part)
        return new
    if isinstance(given, dict):
        new = copy.copy(given)
        new.update(parts)
        return new
    return getattr(type(given), "_make", type(given))(parts.values())


def _are_slots_alike(one: Any, other: Any) -> bool:
    both = isinstance(one, Slot) and isinstance(other, Slot)
    return both and one.value.shape == other.value.shape


def free_slots(template: PyTree) -> dict[str, Slot]:
    """By name, those in which the user has left an entry free."""
    return {
        _name(path): leaf
        for path, leaf in jax.tree.leaves_with_path(template)
        if isinstance(leaf, Slot) and not leaf.stated.all()
    }


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path).lstrip(".")


def _with_slots(template: PyTree, slots: Mapping[str, Slot]) -> PyTree:
    return jax.tree.map_with_path(lambda path, leaf: slots.get(_name(path), leaf), template)


def check_alike(templates: Mapping[str, PyTree]) -> None:
    """That the free parameters of these have one form. Each is under the name of its loop."""
    (first, ours), *others = ((loop, free_slots(t)) for loop, t in templates.items())
    for loop, theirs in others:
        for name in ours | theirs:
            one, other = _form(ours.get(name)), _form(theirs.get(name))
            if one != other:
                raise ValueError(
                    f"{name} {other} in {loop}, but {one} in {first}. The loops share their free "
                    "parameters, so these must have the same names, shapes and masks in all."
                )
        if list(ours) != list(theirs):
            raise ValueError(f"Its parameters are in another order in {loop} than in {first}.")


def _form(slot: Slot | None) -> str:
    if slot is None:
        return "is no free parameter"
    if slot.stated.any():
        return f"has the mask {slot.stated.tolist()}"
    return f"is free with shape {slot.value.shape}"


def shared(templates: Mapping[str, PyTree]) -> PyTree:
    """The first of these, with free parameters that suit them all.

    Each lies within the bounds of every loop, and starts from the first value that is given.
    """
    check_alike(templates)
    each, slots = [free_slots(template) for template in templates.values()], {}
    for name, first in each[0].items():
        own, slot = [theirs[name] for theirs in each], copy.copy(first)
        # What we hold in one loop, as the filter of a derivative that is zero, another may need.
        slot.fixed = np.all([s.fixed for s in own], axis=0)
        slot.lower = np.max([s.lower for s in own], axis=0)
        slot.upper = np.min([s.upper for s in own], axis=0)
        if np.any((slot.lower > slot.upper) & ~slot.fixed):
            raise ValueError(f"The loops share {name}, but no value is within the bounds of all.")
        slot.lower = np.where(slot.fixed, first.lower, slot.lower)
        slot.upper = np.where(slot.fixed, first.upper, slot.upper)
        start = next((s for s in own if s.given), first)
        slot.value = np.where(slot.fixed, first.value, np.clip(start.value, slot.lower, slot.upper))
        slot.given = start.given
        if any(s.limits and s.is_restricted for s in own):
            slot.limits = Parameter(fixed=slot.stated, lower=slot.lower, upper=slot.upper)
        slots[name] = slot
    return _with_slots(next(iter(templates.values())), slots)


def sharing(own: PyTree, template: PyTree) -> PyTree:
    """`own` with the free parameters of `template`, which are of the same form."""
    theirs, slots = free_slots(template), {}
    for name, ours in free_slots(own).items():
        slots[name] = slot = copy.copy(theirs[name])
        slot.value = np.where(ours.stated, ours.value, slot.value)
    return _with_slots(own, slots)


def unlike_starts(templates: list[PyTree]) -> list[str]:
    """The free parameters for which these give different values."""
    each = [free_slots(template) for template in templates]
    starts = {
        name: [slots[name].value[~slot.stated] for slots in each if slots[name].given]
        for name, slot in each[0].items()
    }
    return [name for name, own in starts.items() if any((v != own[0]).any() for v in own)]
