"""A key for a jaxpr: two are equal only if they compute the same from the same inputs."""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend import core

from .._reading.graph import function_of
from .._reading.primitives import body_of, is_float, is_library_code
from .._runtime.cache import Same, as_key

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr")


class Fingerprint:
    """There is one object for each value, so that large ones compare at once."""

    __slots__ = ("__weakref__",)


_BY_VALUE: weakref.WeakValueDictionary[Hashable, Fingerprint] = weakref.WeakValueDictionary()
_BY_JAXPR: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer) or not isinstance(jax.typeof(value).dtype, np.dtype):
        return Same(value)
    value = np.asarray(value)
    data = value.tobytes()
    return value.dtype, value.shape, data if len(data) <= 64 else hashlib.sha256(data).digest()


def _of_parameter(value: Any, with_rules: bool) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        constants = tuple(map(_of_array, getattr(value, "consts", ())))
        return _of_jaxpr(getattr(value, "jaxpr", value), with_rules), constants
    if isinstance(value, tuple | list):
        return tuple(_of_parameter(item, with_rules) for item in value)
    return _of_array(value) if isinstance(value, np.ndarray) else as_key(value)


def _of_rule(equation: core.JaxprEqn, jaxpr: Any) -> Hashable:
    """A user's derivative rule is Python code, which may read anything. So it is traced too."""
    fn, avals = function_of(equation, jaxpr), [operand.aval for operand in equation.invars]
    first = equation.params.get("num_consts", 0)
    moving = [i for i, aval in enumerate(avals) if i >= first and is_float(aval)]

    def derivative(*inputs: Any) -> Any:
        def of_moving(*given: Any) -> list:
            changed = dict(zip(moving, given, strict=True))
            return list(filter(is_float, fn(*(changed.get(i, x) for i, x in enumerate(inputs)))))

        results, pull_back = jax.vjp(of_moving, *(inputs[i] for i in moving))
        return pull_back(results)

    try:
        return _of_parameter(jax.make_jaxpr(derivative)(*avals), with_rules=False)
    except Exception:  # It may have no derivative in some input. Then it is never the same.
        return object()


def _of_jaxpr(jaxpr: Any, with_rules: bool) -> Fingerprint:
    if with_rules and (known := _BY_JAXPR.get(jaxpr)) is not None:
        return known
    numbers = {var: number for number, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    parts: list[Hashable] = [len(jaxpr.constvars), *(var.aval for var in numbers)]

    def operands(variables: Any) -> tuple:
        return tuple(
            (v.aval, _of_array(v.val)) if isinstance(v, core.Literal) else numbers[v]
            for v in variables
        )

    for equation in jaxpr.eqns:
        parameters = equation.params
        if equation.primitive.name in CUSTOM_RULES:
            body = body_of(parameters)
            own = with_rules and not is_library_code(body)
            parameters = {"body": body, "rule": own and _of_rule(equation, jaxpr)}
            parameters["where"] = getattr(body, "jaxpr", body).debug_info.func_src_info
        keys = tuple((name, _of_parameter(v, with_rules)) for name, v in parameters.items())
        parts.append((equation.primitive, operands(equation.invars), keys))
        for var in equation.outvars:
            numbers[var] = len(parts), len(numbers)  # pyright: ignore[reportArgumentType]
    result = _BY_VALUE.setdefault((*parts, operands(jaxpr.outvars)), Fingerprint())
    if with_rules:
        _BY_JAXPR[jaxpr] = result
    return result


def fingerprint(jaxpr: Any) -> Fingerprint:
    """That of a jaxpr, without the constants that it is closed with."""
    return _of_jaxpr(jaxpr, with_rules=True)
