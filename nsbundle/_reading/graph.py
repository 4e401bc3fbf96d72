"""A jaxpr as a graph of arrays, with calls inlined and equal expressions shared."""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .primitives import (
    COMPARISONS,
    KINKS,
    SMOOTH,
    body_of,
    is_float,
    is_smooth_call,
    is_transparent,
    library_name,
)

_NUMBERS = itertools.count()
_KNOWN: contextvars.ContextVar[dict[int, Any]] = contextvars.ContextVar("known")


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """An array that `fn` computes from `inputs`, or a list of them that "part" nodes take apart.

    Attributes:
        varies: Whether it depends on x.
        kinked: Whether it may be nonsmooth in x.
        broken: Whether it may even be discontinuous.
    """

    op: str
    inputs: tuple["Node", ...]
    params: dict[str, Any]
    fn: Callable[..., Any]
    shape: tuple[int, ...]
    dtype: Any
    varies: bool = False
    kinked: bool = False
    broken: bool = False
    number: int = dataclasses.field(default_factory=lambda: next(_NUMBERS))

    @property
    def size(self) -> int:
        """The number of entries."""
        return int(np.prod(self.shape, dtype=np.int64))

    @property
    def is_real(self) -> bool:
        """Whether it holds real floating-point numbers."""
        return self.dtype is not None and bool(jnp.issubdtype(self.dtype, jnp.floating))

    @property
    def bare(self) -> "Node":
        """Itself, from before a scalar was broadcast or a real number changed its precision."""
        node = self
        while (node.op == "broadcast_in_dim" and node.inputs[0].shape == ()) or (
            node.op == "convert_element_type"
            and node.is_real
            and (node.inputs[0].is_real or node.inputs[0].op == "literal")
        ):
            node = node.inputs[0]
        return node

    @property
    def literal(self) -> float | None:
        """Its value, if that is one real number written in the code."""
        node = self.bare
        is_number = node.op == "literal" and np.dtype(node.dtype).kind in "fiu"
        return float(node.fn()) if is_number else None


def ancestry(roots: Iterable[Node]) -> list[Node]:
    """The nodes that `roots` are computed from, and those themselves, inputs first."""
    seen, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += node.inputs
    return sorted(seen, key=lambda node: node.number)


def evaluate(roots: Sequence[Node], given: dict[Node, Any]) -> list[Any]:
    """The values of `roots`, for the values `given` to the variables."""
    values = dict(given)
    for node in ancestry(roots):
        if node not in values:
            values[node] = node.fn(*(values[item] for item in node.inputs))
    return [values[root] for root in roots]


@contextlib.contextmanager
def knowing(values: dict[int, Any]) -> Iterator[None]:
    """Let the reader see the values behind some tracers, which are given by their ids."""
    token = _KNOWN.set(values)
    try:
        yield
    finally:
        _KNOWN.reset(token)


def known_value(node: Node) -> np.ndarray | None:
    """The value of a node, if it is known while the function is traced.

    A reading is used again for other data with the same integers and the same pattern of zeros.
    So no index counts as known that comes from real data.
    """
    known, leaves = _KNOWN.get({}), (item for item in ancestry([node]) if item.op == "constant")
    given = {leaf: known.get(id(leaf.fn()), leaf.fn()) for leaf in leaves}
    if node.varies or any(isinstance(value, jax.core.Tracer) for value in given.values()):
        return None
    if not is_float(node) and any(map(is_float, given)):
        return None
    with jax.core.eval_context():
        return np.asarray(evaluate([node], given)[0])


def is_nonnegative(node: Node) -> bool:
    """Whether its form alone shows that no entry is negative."""
    while node.op in ("reduce_sum", "broadcast_in_dim", "reshape", "squeeze"):
        node = node.inputs[0]
    if node.op == "add":
        return all(map(is_nonnegative, node.inputs))
    squared = node.op == "square" or (node.op == "integer_pow" and node.params["y"] == 2)
    squared |= node.op == "mul" and node.inputs[0] is node.inputs[1]
    return node.is_real and (squared or node.op in ("exp", "abs", "sqrt") or "norm" in node.params)


def is_guard(node: Node) -> bool:
    """Whether a test of x sets apart only a null set, or points at which f is not finite."""
    if node.op in COMPARISONS:
        high, low = node.inputs if node.op in ("gt", "le") else node.inputs[::-1]
        return low.literal == 0 and is_nonnegative(high)
    smooth = not any(item.kinked and not is_nonnegative(item) for item in node.inputs)
    return node.op in ("is_finite", "is_norm") or (node.op in ("eq", "ne") and smooth)


def _classified(node: Node) -> Node:
    inputs = node.inputs
    node.varies = any(item.varies for item in inputs)
    node.kinked, node.broken = any(i.kinked for i in inputs), any(i.broken for i in inputs)
    if not any(item.varies and (is_float(item) or item.dtype is None) for item in inputs):
        return node
    if node.op == "stop_gradient" or is_guard(node):
        node.kinked = node.broken
    elif node.op in KINKS:
        node.kinked = True
    elif node.op not in SMOOTH or (node.op == "convert_element_type" and not is_float(node)):
        node.kinked = node.broken = True
    return node


def function_of(equation: core.JaxprEqn, jaxpr: Any) -> Callable[..., Any]:
    """What one equation of `jaxpr` computes."""
    if not any(True for _ in core.jaxprs_in_params(equation.params)):
        return functools.partial(equation.primitive.bind, **equation.params)
    fresh = core.gensym()
    invars: list[Any] = [fresh(operand.aval) for operand in equation.invars]
    outvars = [fresh(result.aval) for result in equation.outvars]
    alone = equation.replace(invars=invars, outvars=outvars)
    body = jaxpr.replace(
        constvars=[], invars=invars, outvars=outvars, eqns=[alone], effects=equation.effects
    )
    return core.jaxpr_as_fun(core.ClosedJaxpr(body, []))


class Graph:
    """Builds nodes. `rules` may replace each new one by another of the same value."""

    def __init__(self, rules: Sequence[Callable[["Graph", Node], Node | None]] = ()) -> None:
        self.rules = rules
        self.notes: dict[Any, Any] = {}  # What the rules have found out.
        self._shared: dict[Any, Node] = {}

    def variable(self, shape: tuple[int, ...], dtype: Any) -> Node:
        """A node whose value is given to `evaluate`."""
        return Node("variable", (), {}, lambda: None, shape, dtype, varies=True)

    def _leaf(self, op: str, key: Any, value: Any, aval: Any) -> Node:
        node = Node(op, (), {}, lambda: value, aval.shape, aval.dtype)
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
        node = self._shared[key] = _classified(Node(op, tuple(inputs), params, fn, shape, dtype))
        if node.varies:
            simpler = (rule(self, node) for rule in self.rules)
            node = self._shared[key] = next(filter(None, simpler), node)
        return node

    def apply(self, fn: Callable[..., Any], *inputs: Node) -> Node:
        """The node for a JAX function of some nodes."""
        forms = [jax.ShapeDtypeStruct(node.shape, node.dtype) for node in inputs]
        with jax.numpy_rank_promotion("allow"):
            closed = jax.make_jaxpr(fn)(*forms)
        return self.inline(closed.jaxpr, closed.consts, inputs)[0]

    def inline(self, jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Node]) -> list[Node]:
        """The nodes for the results of a jaxpr."""
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, constants, strict=True):
            nodes[var] = self._leaf("constant", id(value), value, var.aval)

        def node_of(var: Any) -> Node:
            if not isinstance(var, core.Literal):
                return nodes[var]
            aval: Any = var.aval
            if aval.shape:
                return self._leaf("constant", id(var.val), var.val, aval)
            value = np.asarray(var.val, aval.dtype)[()]
            return self._leaf("literal", value.tobytes(), value, aval)

        for equation in jaxpr.eqns:
            results = self._results(equation, jaxpr, [node_of(var) for var in equation.invars])
            nodes.update(zip(equation.outvars, results, strict=True))
        return [node_of(var) for var in jaxpr.outvars]

    def _results(self, equation: core.JaxprEqn, jaxpr: Any, inputs: list[Node]) -> list[Node]:
        if not all(
            isinstance(v.aval, jax.core.ShapedArray) for v in (*equation.invars, *equation.outvars)
        ):
            raise NotImplementedError("A graph cannot follow what is written to a reference.")
        op, params = equation.primitive.name, equation.params
        body, function = body_of(params), library_name(params)
        if function == "hypot" and len(inputs) == 2 and inputs[0].dtype == inputs[1].dtype:
            return [self.apply(lambda a, b: jnp.sqrt(a * a + b * b), *inputs)]
        if is_transparent(op, params) and function not in ("slogdet", "det", "expm"):
            return self.inline(getattr(body, "jaxpr", body), getattr(body, "consts", ()), inputs)
        fn, avals = function_of(equation, jaxpr), [var.aval for var in equation.outvars]
        if not equation.primitive.multiple_results:
            return [self.add(op, inputs, params, fn, avals[0])]
        if function in ("logaddexp", "logaddexp2"):
            return [self.add(function, inputs, params, lambda *a: fn(*a)[0], avals[0])]
        if op in ("split", "unstack"):
            return [
                self.add(op, inputs, params | {"index": i}, lambda a, i=i: fn(a)[i], aval)
                for i, aval in enumerate(avals)
            ]
        if is_smooth_call(op, params):
            op, params = "smooth_call", params | {"call": op}
        whole = self.add(op, inputs, params, fn, None)
        return [
            self.add("part", [whole], {"index": i}, lambda parts, i=i: parts[i], aval)
            for i, aval in enumerate(avals)
        ]
