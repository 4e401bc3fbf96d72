"""Cache keys for jaxprs. Equal keys mean the same computation, and the same derivatives."""

import dataclasses
import hashlib
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._runtime.cache import Same, as_key
from .calls import Rule, checkpoint_of


class Fingerprint:
    """An interned key: equal code gets the same object, so even large jaxprs compare at once."""

    __slots__ = ("__weakref__",)


class Contents(NamedTuple):
    """What a jaxpr consists of, apart from the constants that it is itself closed with.

    Attributes:
        code: A key for everything but the entries of `arrays`. It keeps none of those arrays alive.
        arrays: The arrays that its inner calls and their derivative rules close over.
    """

    code: Fingerprint
    arrays: tuple[Any, ...]
    has_rules: bool


@dataclasses.dataclass
class _Found:
    """What has been met so far in the equations of one jaxpr."""

    arrays: list[Any]
    has_rules: bool = False


_BY_VALUE: weakref.WeakValueDictionary[Hashable, Fingerprint] = weakref.WeakValueDictionary()
_BY_JAXPR: weakref.WeakKeyDictionary[Any, dict[int, Contents]] = weakref.WeakKeyDictionary()


def digest(array: Any) -> Hashable:
    """A key for the entries that an array has now."""
    if isinstance(array, jax.core.Tracer):
        return Same(array)
    dtype = jax.typeof(array).dtype
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return dtype, digest(jax.random.key_data(array))
    if not isinstance(dtype, np.dtype):
        return Same(array)
    array = np.asarray(array)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 64 else hashlib.sha256(data).digest()


def _of_parameter(value: Any, order: int, found: _Found) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        inner = contents(getattr(value, "jaxpr", value), order)
        found.arrays += [*getattr(value, "consts", ()), *inner.arrays]
        found.has_rules |= inner.has_rules
        return inner.code
    if isinstance(value, tuple | list):
        return tuple(_of_parameter(item, order, found) for item in value)
    return digest(value) if isinstance(value, np.ndarray) else as_key(value)


def _of_rule(rule: Rule, order: int, found: _Found) -> Hashable:
    """The key of a custom derivative rule. Its Python code may read anything, so it is traced too.

    JAX's own rules get no exception, because a user may give a new rule to a function of JAX's.
    """
    found.has_rules = True
    return (
        rule.forward,
        rule.body.jaxpr.debug_info.func_src_info,  # The reader knows some functions by name.
        _of_parameter(rule.body, 0, found),
        _of_parameter(rule.derivative(), order - 1, found) if order else None,
    )


def contents(jaxpr: Any, order: int) -> Contents:
    """The `Contents` of a jaxpr and of its derivatives up to this `order`."""
    if (known := _BY_JAXPR.get(jaxpr, {}).get(order)) is not None:
        return known
    numbers = {var: number for number, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    parts: list[Hashable] = [len(jaxpr.constvars), *(var.aval for var in numbers)]
    found = _Found([])

    def operands(variables: Any) -> tuple:
        return tuple(
            (v.aval, digest(v.val)) if isinstance(v, core.Literal) else numbers[v]
            for v in variables
        )

    for equation in jaxpr.eqns:
        if rule := Rule.of(equation, jaxpr):
            key = _of_rule(rule, order, found)
        elif checkpoint := checkpoint_of(equation):  # Its policy changes no result.
            key = _of_parameter(checkpoint["jaxpr"], order, found)
        else:
            key = _of_parameter(list(equation.params.items()), order, found)
        parts.append((equation.primitive, operands(equation.invars), key))
        for var in equation.outvars:
            numbers[var] = len(parts), len(numbers)  # pyright: ignore[reportArgumentType]
    code = _BY_VALUE.setdefault((*parts, operands(jaxpr.outvars)), Fingerprint())
    result = Contents(code, tuple(found.arrays), found.has_rules)
    _BY_JAXPR.setdefault(jaxpr, {})[order] = result
    return result


def digests(arrays: Sequence[Any]) -> tuple[Hashable, ...]:
    """The `digest` of each. An array that occurs many times is read once."""
    distinct = {id(array): array for array in arrays}
    found = {place: digest(array) for place, array in distinct.items()}
    return tuple(found[id(array)] for array in arrays)
