"""A jaxpr as a graph of arrays, with calls inlined and equal expressions shared.

Rules rewrite the graph as it is built, to expose its kinks. A budget limits the arrays they add.
"""

import functools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .edges import hidden_kink, may_jump, still_at_zero
from .faults import Unreadable
from .node import Node, ancestry, classified, is_guard
from .primitives import (
    deciding_bodies,
    default_branch,
    inlined_body,
    is_library_code,
    library_name,
    operation_of,
)

GROWTH, SPARE = 32, 1_000_000
"""The budget: the arrays that rules add may hold `GROWTH` entries for each entry that the program
computes from x, and `SPARE` more. A kink that would take more is left to cutting planes."""


class _TooLarge(Exception):
    """A rule asked for one array that is beyond the whole budget."""


def function_of(equation: core.JaxprEqn, jaxpr: Any) -> Callable[..., Any]:
    """A function that computes one equation of `jaxpr`."""
    if not any(True for _ in core.jaxprs_in_params(equation.params)):
        return functools.partial(equation.primitive.bind, **equation.params)
    fresh = core.gensym()
    invars: list[Any] = [fresh(operand.aval) for operand in equation.invars]
    outvars = [fresh(result.aval) for result in equation.outvars]
    alone = equation.replace(invars=invars, outvars=outvars)
    body = jaxpr.replace(
        constvars=[], invars=invars, outvars=outvars, eqns=[alone], effects=equation.effects
    )
    run = core.jaxpr_as_fun(core.ClosedJaxpr(body, []))
    return run if equation.primitive.multiple_results else lambda *inputs: run(*inputs)[0]


def _factorised(inputs: Sequence[Node]) -> Node | None:
    """The `lu` whose factors and pivots are the first two of three `inputs`."""
    if len(inputs) != 3 or any(inputs[i].params.get("index") != i for i in (0, 1)):
        return None
    call = inputs[0].inputs[0]
    return call if call.op == "lu" and call.varies and inputs[1].inputs[0] is call else None


def _is_smooth(body: Any) -> bool:
    """Whether the results of a jaxpr are smooth in all its inputs, and it has no guard."""
    graph, jaxpr = Graph(), getattr(body, "jaxpr", body)
    avals = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars)]
    if not all(isinstance(aval, jax.core.ShapedArray) for aval in avals):
        return False
    inputs = [graph.variable(aval.shape, aval.dtype) for aval in avals]
    try:
        results = graph.results(jaxpr, inputs)
    except Unreadable:
        return False
    nodes = ancestry(results)
    guarded = any(is_guard(n) and any(i.varies and i.is_data for i in n.inputs) for n in nodes)
    return not (guarded or any(node.kinked for node in results) or hidden_kink(nodes, results))


class Call(NamedTuple):
    """An equation that depends on x, with the nodes of its operands."""

    equation: core.JaxprEqn
    fn: Callable[..., Any]
    inputs: list[Node]
    is_smooth: bool  # Whether the call is known to be smooth in all its real operands.


class Graph:
    """Builds nodes, shares those that are equal, and applies the rules to each new one.

    Attributes:
        rules: Each may replace a new node by another of the same value.
        openers: Each may replace a call, such as a `scan`, by nodes that show what is inside.
    """

    def __init__(
        self,
        rules: Sequence[Callable[["Graph", Node], Node | None]] = (),
        openers: Sequence[Callable[["Graph", Call], list[Node] | None]] = (),
    ) -> None:
        self.rules, self.openers = rules, openers
        self._source: core.JaxprEqn | None = None  # The user's equation that is being read.
        self.notes: dict[Any, Any] = {}  # What the rules have found out.
        self._shared: dict[Any, Node] = {}
        self._budget = SPARE  # The entries that rules may still add.
        self._unpaid: set[Node] = set()  # Nodes from rules, not yet charged to the budget.
        self._building = False  # Whether new nodes come from a rule rather than the program.

    def variable(self, shape: tuple[int, ...], dtype: Any) -> Node:
        """A node whose value is given to `evaluate`."""
        return Node("variable", (), {}, lambda: None, shape, dtype, varies=True)

    def _leaf(self, op: str, key: Any, value: Any, aval: Any) -> Node:
        node = classified(Node(op, (), {}, lambda: value, aval.shape, aval.dtype))
        return self._shared.setdefault((op, aval.dtype, key), node)

    def find(self, op: str, *inputs: Node) -> Node | None:
        """The node of an operation without parameters, if it exists."""
        return self._shared.get((op, inputs, ()))

    def add(self, op: str, inputs: Sequence[Node], params: dict, fn: Callable, aval: Any) -> Node:
        """The node for an operation. `aval` describes its result, or is None for a list."""
        key = op, tuple(inputs), tuple(params.items())
        try:
            if key in self._shared:
                return self._shared[key]
        except TypeError:  # A parameter that has no hash.
            key = object()
        shape, dtype = ((), None) if aval is None else (aval.shape, aval.dtype)
        node = Node(op, tuple(inputs), params, fn, shape, dtype, source=self._source)
        if may_jump(node):
            node.op = "jump"
        if self._building and node.size > self._budget:
            raise _TooLarge
        self._shared[key] = classified(node)
        if self._building:
            self._unpaid.add(node)
        elif node.varies:
            self._budget += GROWTH * node.size
        if node.varies:
            simpler = (self.afforded(functools.partial(rule, self, node)) for rule in self.rules)
            node = self._shared[key] = next(filter(None, simpler), node)
        return node

    def afforded(self, build: Callable[[], Node | None], more: int = 0) -> Node | None:
        """The result of `build`, or None if its new arrays exceed the budget.

        The budget first grows by `more`. Only the arrays that the result depends on are charged.
        """
        self._budget += more
        if self._building:  # The outermost rule is charged for those that it sets off.
            return build()
        self._building = True
        try:
            result = build()
        except _TooLarge:
            return None
        finally:
            self._building = False
        new, waiting, budget = set(), [result], self._budget
        while waiting:
            if (node := waiting.pop()) in self._unpaid and node not in new:
                new.add(node)
                waiting += node.inputs
                if (budget := budget - node.size) < 0:
                    return None
        self._budget = budget
        self._unpaid -= new
        return result

    def answer(self, search: Callable[..., Generator[tuple, Any, Any]], *question: Any) -> Any:
        """What `search(*question)` returns, or None if that is beyond the budget.

        `search` is a recursive function written as a generator: it yields the arguments of each
        recursive call, and is sent the result. Results are memoised, and the stack is a list, so a
        long unrolled loop cannot reach Python's recursion limit.
        """
        waiting: list[tuple[tuple, Generator[tuple, Any, Any]]] = []

        def ask(question: tuple) -> Any:
            if (search, question) not in self.notes:
                waiting.append((question, search(*question)))
            return self.notes.get((search, question))

        reply = ask(question)
        while waiting:
            try:
                reply = ask(waiting[-1][1].send(reply))
            except (StopIteration, _TooLarge) as end:
                reply = self.notes[search, waiting.pop()[0]] = getattr(end, "value", None)
        return reply

    def apply(self, fn: Callable[..., Any], *inputs: Node) -> Node:
        """The node for a JAX function of some nodes."""
        forms = [jax.ShapeDtypeStruct(node.shape, node.dtype) for node in inputs]
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            closed = jax.make_jaxpr(fn)(*forms)
        return self.inline(closed, inputs)[0]

    def whole(self, op: str, fn: Callable[..., Any], *inputs: Node) -> Node:
        """One node for a JAX function, which counts as `op` whatever its code shows."""

        def value(*arrays: Any) -> Any:
            with jax.numpy_rank_promotion("allow"):
                return fn(*(map(jax.lax.stop_gradient, arrays) if op == "steady" else arrays))

        forms = (jax.ShapeDtypeStruct(node.shape, node.dtype) for node in inputs)
        return self.add(op, inputs, {"fn": fn}, value, jax.eval_shape(value, *forms))

    def steady(self, fn: Callable[..., Any], *inputs: Node) -> Node:
        """One node for `fn` that counts as smooth and has a zero derivative, as a mask does."""
        return self.whole("steady", fn, *inputs)

    def inline(self, body: Any, inputs: Sequence[Node]) -> list[Node]:
        """The nodes for the results of a jaxpr, which may be closed."""
        jaxpr = getattr(body, "jaxpr", body)
        pairs = zip(jaxpr.constvars, getattr(body, "consts", ()), strict=True)
        constants = [self._leaf("constant", id(value), value, var.aval) for var, value in pairs]
        return self.results(jaxpr, [*constants, *inputs])

    def results(self, jaxpr: Any, inputs: Sequence[Node]) -> list[Node]:
        """Like `inline`, but `inputs` has nodes for the constants and then for the arguments."""
        nodes = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

        def node_of(var: Any) -> Node:
            if not isinstance(var, core.Literal):
                return nodes[var]
            aval: Any = var.aval
            if aval.shape:
                return self._leaf("constant", id(var.val), var.val, aval)
            value = np.asarray(var.val, aval.dtype)[()]
            return self._leaf("literal", value.tobytes(), value, aval)

        caller = self._source
        for equation in jaxpr.eqns:
            self._source = caller if is_library_code(jaxpr) and caller else equation
            results = self._results(equation, jaxpr, [node_of(var) for var in equation.invars])
            nodes.update(zip(equation.outvars, results, strict=True))
        self._source = caller
        return [node_of(var) for var in jaxpr.outvars]

    def _results(self, equation: core.JaxprEqn, jaxpr: Any, inputs: list[Node]) -> list[Node]:
        if not all(
            isinstance(v.aval, jax.core.ShapedArray) for v in (*equation.invars, *equation.outvars)
        ):
            raise Unreadable("it uses a reference, or another value that is no array")
        op, params = operation_of(equation)
        function = library_name(params)
        if function == "hypot" and len(inputs) == 2 and inputs[0].dtype == inputs[1].dtype:
            squares = self.apply(lambda a, b: a * a + b * b, *inputs)
            return [self.whole("sqrt", lambda s: jnp.sqrt(still_at_zero(s)), squares)]
        fn, avals = function_of(equation, jaxpr), [var.aval for var in equation.outvars]
        if function == "lu_solve" and (matrix := _factorised(inputs)):
            # The factors jump with the pivots, but the solution does not.
            solve = lambda a, b: fn(*matrix.fn(a)[:2], b)[0]  # noqa: E731
            return [self.add("smooth_call", [*matrix.inputs, inputs[2]], params, solve, avals[0])]
        bodies = deciding_bodies(op, params)
        is_smooth = bodies is not None and all(map(_is_smooth, bodies))
        if any(item.varies for item in inputs):
            for opener in self.openers:
                if (results := opener(self, Call(equation, fn, inputs, is_smooth))) is not None:
                    return results
        if (body := inlined_body(op, params)) is not None:
            return self.inline(body, inputs)
        if (body := default_branch(op, params)) is not None:
            return self.inline(body, inputs[1:])
        if op == "name" and equation.primitive.multiple_results:
            return inputs
        if not equation.primitive.multiple_results:
            return [self.add(op, inputs, params, fn, avals[0])]
        if function in ("logaddexp", "logaddexp2"):
            return [self.add(function, inputs, params, lambda *a: fn(*a)[0], avals[0])]
        if op in ("split", "unstack"):
            return [
                self.add(op, inputs, params | {"index": i}, lambda a, i=i: fn(a)[i], aval)
                for i, aval in enumerate(avals)
            ]
        if is_smooth:
            op, params = "smooth_call", params | {"call": op}
        whole = self.add(op, inputs, params, fn, None)
        return [
            self.add("part", [whole], {"index": i}, lambda parts, i=i: parts[i], aval)
            for i, aval in enumerate(avals)
        ]
