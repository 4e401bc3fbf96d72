"""Make autodiff pick the active piece reliably under `jit`.

JAX differentiates a maximum by testing which operand *equals* it. XLA may compute that operand
twice, in two kernels that round differently (one fuses a multiply and an add). No operand is then
equal, and the gradient is silently wrong: with JAX 0.10 on a CPU this happens at every point of
El-Attar's problem, and optimisation barriers do not prevent it. So each maximum and minimum in an
objective is replaced by a selection by order, which always picks a piece.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from .._reading.primitives import operation_of
from .._runtime.rewriting import replaced, rewritten
from .tracing import Traced, trace


def _of_two(ahead: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def choose(params: dict, a: Array, b: Array) -> Array:
        return jnp.where(ahead(a, b), a, jnp.where(ahead(b, a), b, a / 2 + b / 2))

    return choose


def _along_axes(locate: Callable[..., Array]) -> Callable[..., Array]:
    def choose(params: dict, x: Array) -> Array:
        axes = params["axes"]
        x = jnp.moveaxis(x, axes, range(-len(axes), 0))
        kept = x.ndim - len(axes)
        x = x.reshape(*x.shape[:kept], math.prod(x.shape[kept:]))
        index = locate(x, axis=-1, keepdims=True)
        chosen = jax.lax.broadcasted_iota(index.dtype, x.shape, kept) == index
        return jnp.sum(jnp.where(chosen, x, 0), axis=-1)

    return choose


_SELECTIONS = {
    "max": _of_two(jnp.greater),
    "min": _of_two(jnp.less),
    "reduce_max": _along_axes(jnp.argmax),
    "reduce_min": _along_axes(jnp.argmin),
}


def _pin_equation(equation: core.JaxprEqn) -> core.JaxprEqn | None:
    choose = _SELECTIONS.get(equation.primitive.name)
    avals: list[Any] = [operand.aval for operand in equation.invars]
    if choose and all(jnp.issubdtype(a.dtype, jnp.floating) and a.size for a in avals):
        return replaced(equation, jax.jit(lambda *operands: choose(equation.params, *operands)))
    if (call := operation_of(equation))[0] == "remat2" != equation.primitive.name:
        # The body is inside an object, which only `checkpoint` itself can make anew.
        options = dict(call[1])
        if (body := _pin_inside(options.pop("jaxpr"))) is not call[1]["jaxpr"]:
            return replaced(equation, jax.checkpoint(core.jaxpr_as_fun(body), **options))
    return None


def _pin_inside(jaxpr: Any) -> Any:
    return rewritten(jaxpr, _pin_equation)


def trace_pinned(fn: Callable[..., Any], *inputs: Any) -> Traced:
    """`fn` traced for `inputs`, with its maxima and minima pinned to the active piece."""
    return trace(fn, *inputs, rewrite=_pin_inside)


def pin_kinks(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, with maxima and minima whose compiled gradient is sure to be that of an active piece.

    `minimize` does this by itself. Use it where you differentiate on your own, as for optax or
    SciPy: with JAX 0.10 on a CPU, `jit(grad(fn))` can silently drop a term that has a maximum.
    `fn` is traced at each call, so compile what uses it.
    """
    return lambda *inputs: trace_pinned(fn, *inputs)(*inputs)
