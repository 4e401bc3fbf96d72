"""*Widening* takes code that was traced in float32, and evaluates it in float64.

The solver's answer is rounded to float32 anyway. But to judge how good that answer is on unscaled
data, the solver needs the digits that a matrix product loses in float32.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .._reading.graph import function_of
from .._reading.primitives import COMPARISONS, KINKS, REARRANGING
from .._runtime.compile import is_traced
from .._runtime.reductions import place_of_largest
from .._runtime.rewriting import scan_by
from .tracing import Traced

_WIDE = {
    np.dtype(np.float32): np.dtype(np.float64),
    np.dtype(np.complex64): np.dtype(np.complex128),
}

_WIDENED = (
    (REARRANGING - {"scatter"})
    | COMPARISONS
    | KINKS
    | {"add", "add_any", "sub", "mul", "div", "neg", "reduce_sum", "dot_general", "select_n"}
    | {"integer_pow", "square", "sqrt", "rsqrt", "pow", "exp", "expm1", "log", "log1p"}
    | {"sin", "cos", "tanh", "eq", "ne", "is_finite", "sign", "real", "imag", "conj", "complex"}
    | {"convert_element_type", "iota", "stop_gradient", "mark"}
)
"""The primitives that are known to lower in float64 where x64 is disabled. Any other is evaluated
as it was traced."""


def _wide(value: Any) -> Any:
    """The double-precision form of an array, or of a parameter that is a dtype."""
    if isinstance(value, np.dtype):
        return _WIDE.get(value, value)
    dtype = getattr(value, "dtype", None)
    if dtype not in _WIDE:
        return value
    if np.ndim(value) and not is_traced(value):
        # Without the barrier, JAX may convert the constant at once. The float64 constant would then
        # be narrowed again on its way into the program.
        value = lax.optimization_barrier(value)
    return lax.convert_element_type(value, _WIDE[dtype])


def _results(equation: core.JaxprEqn, jaxpr: Any, inputs: list) -> Any:
    name, parameters = equation.primitive.name, equation.params
    if name in ("jit", "pjit"):
        return _evaluated(parameters["jaxpr"].jaxpr, [*parameters["jaxpr"].consts, *inputs])
    if name == "scan":
        return scan_by(
            lambda body, own: _evaluated(body.jaxpr, [*body.consts, *own]), equation, inputs
        )
    if name in ("argmax", "argmin") and jnp.issubdtype(inputs[0].dtype, jnp.floating):
        values = inputs[0] if name == "argmax" else -inputs[0]
        place = place_of_largest(lax.stop_gradient(values), parameters["axes"][0])
        return place.astype(parameters["index_dtype"])
    if name in _WIDENED:
        changed = {key: _wide(v) if isinstance(v, np.dtype) else v for key, v in parameters.items()}
        return equation.primitive.bind(*inputs, **changed)
    pairs = zip(inputs, equation.invars, strict=True)
    narrow = [x if x.dtype == var.aval.dtype else x.astype(var.aval.dtype) for x, var in pairs]  # pyright: ignore
    return function_of(equation, jaxpr)(*narrow)


def _evaluated(jaxpr: Any, inputs: Sequence) -> list:
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), map(_wide, inputs), strict=True))

    def read(var: Any) -> Any:
        if isinstance(var, core.Literal):
            return _wide(jnp.asarray(var.val, var.aval.dtype))  # pyright: ignore
        return values[var]

    for equation in jaxpr.eqns:
        results = _results(equation, jaxpr, list(map(read, equation.invars)))
        results = results if equation.primitive.multiple_results else [results]
        values.update(zip(equation.outvars, map(_wide, results), strict=True))
    return list(map(read, jaxpr.outvars))


def widened(traced: Traced) -> Callable[..., Any]:
    """The function for float64 inputs, with float64 results. It needs x64 to be enabled."""

    def call(*inputs: Any) -> Any:
        arrays = jax.tree.leaves(eqx.filter(inputs, eqx.is_array))
        jaxpr = getattr(traced.code.jaxpr, "jaxpr", traced.code.jaxpr)
        results = _evaluated(jaxpr, [*traced.constants, *arrays])
        return eqx.combine(jax.tree.structure(traced.shapes).unflatten(results), traced.code.static)

    return call
