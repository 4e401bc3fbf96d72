"""Uniform access to jaxpr equations that hold Python code: custom derivatives and checkpoints.

JAX has two implementations of each. The newer, which the flags `jax_custom_jvp3`, `jax_custom_vjp3`
and `jax_remat3` select, is one primitive whose only parameter is an object that describes the call.
Later versions of JAX write `custom_root` in that way too.
"""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from .._reading.graph import function_of
from .._reading.primitives import is_float

HIGHEST_ORDER = 2
"""Derivative rules are traced to this order. A solution's derivative needs second derivatives."""


def _parameters(equation: core.JaxprEqn) -> dict[str, Any]:
    is_newer = equation.primitive.name == "call_hi_primitive"
    return equation.params["_prim"].params if is_newer else equation.params


def checkpoint_of(equation: core.JaxprEqn) -> dict[str, Any] | None:
    """The `jaxpr`, `policy` and `prevent_cse` of a `jax.checkpoint`, if the equation is one."""
    parameters = _parameters(equation)
    return parameters if {"jaxpr", "policy", "prevent_cse"} <= parameters.keys() else None


def _holds_code(equation: core.JaxprEqn) -> bool:
    return any(hasattr(v, "jaxpr") or inspect.isfunction(v) for v in _parameters(equation).values())


def _newer_body(equation: core.JaxprEqn) -> tuple[Any, int]:
    """For the newer form: the call's jaxpr, and how many leading operands its rule ignores."""
    call, avals = equation.params["_prim"], [operand.aval for operand in equation.invars]
    traced = call.params.get("traced")
    closed_over = len(jax.tree.leaves(call.in_avals[0])) if traced else 0
    if traced and len(traced.jaxpr.in_avals) == len(avals):
        return traced.jaxpr, closed_over
    expand = jax.make_jaxpr(lambda *operands: call.expand(*call.in_tree.unflatten(operands)))
    return expand(*avals), closed_over


@dataclasses.dataclass(frozen=True)
class Rule:
    """A call with a custom derivative rule: a `custom_jvp` if `forward`, or else a `custom_vjp`.

    Attributes:
        body: The closed jaxpr that computes the call's value.
        moving: The indices of the operands with respect to which it may be differentiated.
    """

    call: Callable[..., Any]
    body: Any
    moving: tuple[int, ...]
    forward: bool

    @classmethod
    def of(cls, equation: core.JaxprEqn, jaxpr: Any) -> "Rule | None":
        """The rule of an equation of `jaxpr`, or None if the equation has none."""
        name, parameters = equation.primitive.name, _parameters(equation)
        if name in ("custom_jvp_call", "custom_vjp_call"):
            body, closed_over = parameters["call_jaxpr"], parameters["num_consts"]
        elif name == "call_hi_primitive" and _holds_code(equation) and not checkpoint_of(equation):
            body, closed_over = _newer_body(equation)
        else:
            return None
        operands = list(enumerate(equation.invars))[closed_over:]
        moving = tuple(index for index, operand in operands if is_float(operand.aval))
        return cls(function_of(equation, jaxpr), body, moving, "bwd" not in parameters)

    def derivative(self) -> tuple[tuple[int, ...], Any]:
        """The operands that the rule can differentiate, and its trace now: a closed jaxpr, or None.

        A forward rule's jaxpr maps all operands, and tangents of the differentiable ones, to the
        results and their tangents. A reverse rule's maps all operands, and cotangents of the real
        results, to the results and the cotangents of the differentiable operands.
        """
        if (whole := self._traced(self.moving)) is not None:
            return self.moving, whole
        moving = tuple(index for index in self.moving if self._traced([index]) is not None)
        return moving, self._traced(moving) if moving else None

    def _traced(self, moving: Sequence[int]) -> Any:
        def apply(inputs: list, seeds: list) -> list:
            def of_moving(*given: Any) -> tuple[list, list]:
                changed = dict(zip(moving, given, strict=True))
                results = self.call(*(changed.get(i, x) for i, x in enumerate(inputs)))
                return list(filter(is_float, results)), list(results)

            point = [inputs[index] for index in moving]
            if self.forward:
                _, changes, results = jax.jvp(of_moving, point, seeds, has_aux=True)
                return [*results, *changes]
            _, pull_back, results = jax.vjp(of_moving, *point, has_aux=True)
            return [*results, *pull_back(seeds)]

        inputs = list(self.body.in_avals)
        seeds = [inputs[i] for i in moving] if self.forward else self.body.out_avals
        try:
            return jax.make_jaxpr(apply)(inputs, list(filter(is_float, seeds)))
        except Exception:  # A rule may refuse in any way, and that derivative may not be needed.
            return None
