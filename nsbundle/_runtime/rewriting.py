"""Changing the equations of a jaxpr, also inside its calls and loops."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core


def replaced(equation: core.JaxprEqn, call: Callable[..., Any]) -> core.JaxprEqn:
    """The one equation that `call` makes, with the operands and results of another."""
    [replacement] = jax.make_jaxpr(call)(*(operand.aval for operand in equation.invars)).eqns
    return replacement.replace(invars=equation.invars, outvars=equation.outvars)


def rewritten(value: Any, change: Callable[[core.JaxprEqn], core.JaxprEqn | None]) -> Any:
    """A jaxpr, or a parameter that holds some, with the equations that `change` gives."""
    if isinstance(value, core.Jaxpr):
        equations = [change(old) or _inside(old, change) for old in value.eqns]
        same = all(new is old for new, old in zip(equations, value.eqns, strict=True))
        return value if same else value.replace(eqns=equations)
    if isinstance(value, core.ClosedJaxpr):
        inner = rewritten(value.jaxpr, change)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if type(value) is tuple:
        items = tuple(rewritten(item, change) for item in value)
        return value if all(a is b for a, b in zip(items, value, strict=True)) else items
    return value


def _inside(equation: core.JaxprEqn, change: Callable[..., Any]) -> core.JaxprEqn:
    params = {name: rewritten(value, change) for name, value in equation.params.items()}
    changed = any(params[name] is not value for name, value in equation.params.items())
    return equation.replace(params=params) if changed else equation


def scan_operands(equation: core.JaxprEqn, operands: Sequence) -> tuple[list, list, list]:
    """The constants, first carries and stacked items of a `scan`.

    They are told apart by rank, since the parameters vary among JAX's versions.
    """
    body = equation.params["jaxpr"]

    def unstacked(inner: Sequence, outer: Sequence) -> int:
        return sum(a.ndim == var.aval.ndim for a, var in zip(inner, outer, strict=True))

    end = unstacked(body.in_avals, equation.invars)
    start = end - unstacked(body.out_avals, equation.outvars)
    return list(operands[:start]), list(operands[start:end]), list(operands[end:])


def scan_by(run: Callable[[Any, list], list], equation: core.JaxprEqn, operands: Sequence) -> list:
    """The results of a `scan` whose body is evaluated by `run`."""
    constants, first, stacks = scan_operands(equation, operands)

    def step(carry: list, items: list) -> tuple[list, list]:
        results = run(equation.params["jaxpr"], [*constants, *carry, *items])
        return results[: len(first)], results[len(first) :]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, first, stacks, **options)
    return [*carry, *stacked]
