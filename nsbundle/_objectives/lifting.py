"""Take the numbers out of traced code, so that one compiled program serves for any values."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .._reading.graph import function_of
from .._reading.primitives import body_of, is_float, is_library_code
from .._runtime.compile import compiled
from .tracing import Traced, filled, gathered, trace


def _scan(parameters: dict, inputs: list, outputs: Sequence) -> list:
    """Its operands are told apart by rank, since the parameters vary among JAX's versions."""
    body = parameters["jaxpr"]
    carried = sum(a.ndim == var.aval.ndim for a, var in zip(body.out_avals, outputs, strict=True))
    end = sum(a.ndim == np.ndim(value) for a, value in zip(body.in_avals, inputs, strict=True))

    def step(carry: list, items: list) -> tuple[list, list]:
        results = _run(body, [*inputs[: end - carried], *carry, *items])
        return results[:carried], results[carried:]

    options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, inputs[end - carried : end], inputs[end:], **options)
    return [*carry, *stacked]


def _while(parameters: dict, inputs: list) -> list:
    first = parameters["cond_nconsts"]
    second = first + parameters["body_nconsts"]
    return lax.while_loop(
        lambda carry: _run(parameters["cond_jaxpr"], inputs[:first] + carry)[0],
        lambda carry: _run(parameters["body_jaxpr"], inputs[first:second] + carry),
        inputs[second:],
    )


def _results(equation: core.JaxprEqn, jaxpr: Any, inputs: list) -> list:
    name, parameters = equation.primitive.name, equation.params
    if name in ("jit", "pjit") and not is_library_code(body_of(parameters)):
        return _run(parameters["jaxpr"], inputs)
    if name == "scan":
        return _scan(parameters, inputs, equation.outvars)
    if name == "while" and parameters["cond_jaxpr"].out_avals[0].shape == ():
        return _while(parameters, inputs)
    if name == "cond" and len(parameters) == 1:
        branches = [lambda body=body: _run(body, inputs[1:]) for body in parameters["branches"]]
        return lax.switch(inputs[0], branches)
    results = function_of(equation, jaxpr)(*inputs)
    return results if isinstance(results, list | tuple) else [results]  # pyright: ignore


def _run(closed: Any, inputs: Sequence) -> list:
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))

    def read(var: Any) -> Any:
        if not isinstance(var, core.Literal):
            return values[var]
        aval: Any = var.aval
        if aval.shape or not is_float(aval):
            return jnp.asarray(var.val, aval.dtype)
        # JAX writes a scalar into the code, but closes over a vector.
        return lax.reshape(np.full(1, var.val, aval.dtype), ())

    for equation in jaxpr.eqns:
        results = _results(equation, jaxpr, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def lifted(traced: Traced) -> Traced:
    """The same function, with its real numbers and its inner calls' arrays as constants."""
    closed = core.ClosedJaxpr(traced.code.jaxpr, traced.constants)
    inputs = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals)
    flat = trace(lambda *inputs: _run(closed, inputs), *inputs)
    return Traced(dataclasses.replace(traced.code, jaxpr=flat.code.jaxpr), flat.constants)


@compiled
def _called(fn: Traced, constants: list, inputs: tuple) -> Any:
    return filled(fn, constants)(*inputs)


def as_it_is_now(fn: Callable[..., Any], *inputs: Any) -> Callable[..., Any]:
    """`fn` compiled for inputs like these, with what it reads now. Only new code compiles."""
    traced, constants = gathered(lifted(trace(fn, *inputs)), [])
    return lambda *inputs: _called(traced, constants, inputs)
