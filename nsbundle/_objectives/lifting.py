"""*Lifting* takes the numbers and arrays out of traced code, so that the code serves any values.

This is closure conversion for jaxprs. The code is evaluated again under a new trace. Each inner
call that hides an array or a derivative rule is *opened*: its body is evaluated in the same way.
Whatever the call closed over then becomes a constant of the outermost jaxpr, and can be passed in.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .._reading.graph import function_of
from .._reading.primitives import is_float, is_library_code
from .._runtime.compile import program
from .._runtime.rewriting import scan_by
from .calls import HIGHEST_ORDER, Rule, checkpoint_of
from .fingerprint import contents
from .tracing import Code, Traced, filled, gathered, no_derivative, trace

Run = Callable[[Any, Sequence], list]
"""Evaluates a jaxpr for some inputs."""

_REFUSED = (
    "A function with a custom rule has no derivative in what it closes over, in an argument that "
    f"its rule refuses, or, inside a solve, beyond order {HIGHEST_ORDER}."
)


def _while(run: Run, parameters: dict, inputs: list) -> list:
    first = parameters["cond_nconsts"]
    second = first + parameters["body_nconsts"]

    def goes_on(carry: list) -> Any:
        return run(parameters["cond_jaxpr"], inputs[:first] + carry)[0]

    def step(carry: list) -> list:
        return run(parameters["body_jaxpr"], inputs[first:second] + carry)

    if parameters["cond_jaxpr"].out_avals[0].shape == ():
        return lax.while_loop(goes_on, step, inputs[second:])

    def step_of_batch(carry: list) -> list:
        """Under `vmap` each member has its own condition, and keeps its carry once that fails."""
        going = goes_on(carry)
        return [
            lax.select(lax.broadcast_in_dim(going, old.shape, range(going.ndim)), new, old)
            for new, old in zip(step(carry), carry, strict=True)
        ]

    return lax.while_loop(lambda carry: goes_on(carry).any(), step_of_batch, inputs[second:])


def _linear_solve(run: Run, parameters: dict, inputs: list) -> list:
    bodies, rest, functions = parameters["jaxprs"], iter(inputs), []
    for body, length in zip(bodies, parameters["const_lengths"], strict=True):
        fixed = [next(rest) for _ in range(length)]
        functions.append(lambda b, body=body, fixed=fixed: run(body, [*fixed, *b]))
    (product, _, solve, transposed), b = functions, list(rest)

    def with_aux(solve: Callable[[list], list]) -> Callable[..., tuple[list, list]]:
        return lambda _, b: ((results := solve(b))[: len(b)], results[len(b) :])

    transposed = None if bodies.transpose_solve is None else with_aux(transposed)
    x, aux = lax.custom_linear_solve(product, b, with_aux(solve), transposed, has_aux=True)
    return [*x, *aux]


def _checkpoint(run: Run, parameters: dict, inputs: list) -> list:
    if parameters.get("differentiated") and parameters["prevent_cse"]:
        inputs = lax.optimization_barrier(inputs)  # Or XLA would keep what is to be recomputed.
    body = functools.partial(run, parameters["jaxpr"])
    options = {"policy": parameters["policy"], "prevent_cse": bool(parameters["prevent_cse"])}
    return jax.checkpoint(body, **options)(inputs)  # pyright: ignore[reportPrivateImportUsage]


def _custom(value: Code, derivative: Code, moving: Sequence[int], forward: bool) -> Callable:
    """A function of (both codes' constants, operands): `value`, with `derivative` as its rule."""
    shapes = value.shapes

    def call(constants: tuple, inputs: list) -> list:
        return Traced(value, constants[0])(*inputs)

    def apply(primals: tuple, seeds: list) -> tuple[list, list]:
        constants, inputs = primals
        results = Traced(derivative, constants[1])(*inputs, *seeds)
        return results[: len(shapes)], results[len(shapes) :]

    def push(primals: tuple, tangents: tuple) -> tuple[list, list]:
        results, changes = apply(primals, [tangents[1][index] for index in moving])
        return results, [
            changes.pop(0) if is_float(shape) else np.zeros(shape.shape, jax.dtypes.float0)
            for shape in shapes
        ]

    def begin(*primals: Any) -> tuple[list, tuple]:
        zeros = [jnp.zeros_like(shape) for shape in shapes if is_float(shape)]
        return apply(primals, zeros)[0], primals

    def pull(primals: tuple, cotangents: list) -> tuple[None, list]:
        seeds = [seed for seed, shape in zip(cotangents, shapes, strict=True) if is_float(shape)]
        changes = dict(zip(moving, apply(primals, seeds)[1], strict=True))
        return None, [changes.get(index) for index in range(len(primals[1]))]

    if forward:
        (fn := jax.custom_jvp(call)).defjvp(push)
    else:
        (fn := jax.custom_vjp(call)).defvjp(begin, pull)
    return fn


def _hides(body: Any) -> bool:
    """Whether a jaxpr holds an array or a derivative rule, however deep."""
    inner = contents(getattr(body, "jaxpr", body), 0)
    return bool(getattr(body, "consts", ()) or inner.arrays or inner.has_rules)


def _with_copies(value: Any, made: dict[Any, Any]) -> Any:
    """A parameter of a call that is not opened, with its arrays copied so that they cannot change.

    Literals are copied too, since one shares its memory with the NumPy scalar array it came from.
    """
    if isinstance(value, core.Literal):
        return core.Literal(own_copy(value.val), value.aval)
    if isinstance(value, dict):
        return {name: _with_copies(item, made) for name, item in value.items()}
    if isinstance(value, tuple) and any(core.jaxprs_in_params({"": value})):
        return getattr(value, "_make", tuple)(_with_copies(item, made) for item in value)
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    if value not in made:  # A function that is called many times is still lowered only once.
        jaxpr: Any = getattr(value, "jaxpr", value)
        equations = [
            old.replace(
                invars=[_with_copies(operand, made) for operand in old.invars],
                params=_with_copies(old.params, made),
            )
            for old in jaxpr.eqns
        ]
        results = [_with_copies(result, made) for result in jaxpr.outvars]
        made[value] = jaxpr.replace(eqns=equations, outvars=results)
        if isinstance(value, core.ClosedJaxpr):
            made[value] = core.ClosedJaxpr(made[value], list(map(own_copy, value.consts)))
    return made[value]


def own_copy(array: Any) -> Any:
    """The array, copied if it is NumPy's, so that a later change in place does not reach it."""
    return np.array(array) if isinstance(array, np.ndarray) else array


@dataclasses.dataclass(frozen=True)
class _Lifter:
    """An interpreter of jaxprs. Tracing it gives a jaxpr whose numbers and arrays are constants.

    Attributes:
        order: How often the result may yet be differentiated, or None if it never is.
        numbers: Whether to lift scalars too. Those inside a library's functions never change.
        copies: The copies made so far of the jaxprs that are not opened.
    """

    order: int | None
    numbers: bool = True
    copies: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def inside(self, body: Any) -> "_Lifter":
        return _Lifter(self.order, self.numbers and not is_library_code(body), self.copies)

    def traced(self, closed: Any) -> Traced:
        inputs = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals)
        return trace(lambda *inputs: self(closed, inputs), *inputs)

    def _with_rule(self, rule: Rule, inputs: list) -> list:
        """Evaluate a call with its rule traced, since the rule's Python code may read anything."""
        inner = self.inside(rule.body)
        if self.order is None:
            return inner(rule.body, inputs)
        moving, derivative = rule.derivative()
        if derivative is None:
            return rule.call(*inputs)
        if rule.forward and is_library_code(rule.body):
            held = derivative.consts, contents(derivative.jaxpr, 0).arrays
            if not any(held):  # As for relu: JAX caches this trace, and it holds no arrays.
                return rule.call(*inputs)
        inputs = [
            no_derivative(x, _REFUSED) if is_float(x) and not (self.order and i in moving) else x
            for i, x in enumerate(inputs)
        ]
        value = dataclasses.replace(inner, order=None)
        if self.order == 0:
            return value(rule.body, inputs)
        value = value.traced(rule.body)
        derivative = dataclasses.replace(inner, order=self.order - 1).traced(derivative)
        fn = _custom(value.code, derivative.code, moving, rule.forward)
        return fn((value.constants, derivative.constants), inputs)

    def _results(self, equation: core.JaxprEqn, jaxpr: Any, inputs: list) -> list:
        name, parameters = equation.primitive.name, equation.params
        if rule := Rule.of(equation, jaxpr):
            return self._with_rule(rule, inputs)
        if checkpoint := checkpoint_of(equation):
            return _checkpoint(self, checkpoint, inputs)
        if name in ("jit", "closed_call", "eval_jaxpr"):
            [body] = (parameters[key] for key in ("jaxpr", "call_jaxpr") if key in parameters)
            if (inner := self.inside(body)).numbers or _hides(body):
                return inner(body, inputs)
        if name == "scan":
            return scan_by(self, equation, inputs)
        if name == "while":
            return _while(self, parameters, inputs)
        if name == "cond" and len(parameters) == 1:
            branches = [lambda body=body: self(body, inputs[1:]) for body in parameters["branches"]]
            return lax.switch(inputs[0], branches)
        if name == "custom_linear_solve" and any(map(_hides, filter(None, parameters["jaxprs"]))):
            return _linear_solve(self, parameters, inputs)
        equation = equation.replace(params=_with_copies(parameters, self.copies))
        results = function_of(equation, jaxpr)(*inputs)
        return results if isinstance(results, list | tuple) else [results]  # pyright: ignore

    def __call__(self, closed: Any, inputs: Sequence) -> list:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

        def read(var: Any) -> Any:
            if not isinstance(var, core.Literal):
                return values[var]
            aval: Any = var.aval
            if aval.shape:
                return jnp.asarray(var.val, aval.dtype)
            if not (self.numbers and is_float(aval)):
                return jnp.asarray(own_copy(var.val), aval.dtype)
            # JAX would inline a scalar as a literal, but makes a vector of length 1 a constant.
            return lax.reshape(np.full(1, var.val, aval.dtype), ())

        for equation in jaxpr.eqns:
            results = self._results(equation, jaxpr, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))


def lifted(traced: Traced, order: int | None = None) -> Traced:
    """The same function, with its real numbers and its inner calls' arrays as constants.

    Its derivatives are the same up to `order`. If that is None, it must not be differentiated.
    """
    flat = _Lifter(order).traced(core.ClosedJaxpr(traced.code.jaxpr, traced.constants))
    return Traced(dataclasses.replace(traced.code, jaxpr=flat.code.jaxpr), flat.constants)


def _called(fn: Traced, constants: list, *inputs: Any) -> Any:
    return filled(fn, constants)(*inputs)


def as_it_is_now(fn: Callable[..., Any], *inputs: Any) -> Callable[..., Any]:
    """`fn` compiled for such inputs, with the values that it reads now. Known code is reused."""
    traced, constants = gathered(lifted(trace(fn, *inputs)), [])
    return program(_called, (traced, jax.device_put(constants)))
