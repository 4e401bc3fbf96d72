"""Openers: they rewrite calls and primitives that hide kinks in operations that the rules know."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._atoms.pieces import NARROW
from .._runtime.rewriting import scan_operands
from .graph import Call, Graph
from .loops import read_loop
from .node import Node
from .primitives import library_name

_RUNNING = {"cummax": jnp.maximum, "cummin": jnp.minimum, "cumsum": jnp.add}

LONG = 50
"""A recursion of fewer steps does not make Newton's equation dense by itself."""


def _same(array: Array) -> Array:
    return array


def _shoots(graph: Graph, length: int, width: int) -> bool:
    """Whether the states of a loop are to become atoms, for multiple shooting.

    The loop must be long and carry few numbers. A first reading only notes that it met such a loop;
    `read_problem` may then read again with "shoots" set.
    """
    suits = length >= LONG and 0 < width <= NARROW
    graph.notes["has recursion"] = graph.notes.get("has recursion") or suits
    return suits and "shoots" in graph.notes


def scan_opener(graph: Graph, call: Call) -> list[Node] | None:
    """Read a `scan` as the graph of one step, unless it is smooth and needs no shooting."""
    params = call.equation.params
    if call.equation.primitive.name != "scan" or not params["length"]:
        return None
    constants, first, stacks = scan_operands(call.equation, call.inputs)
    shoots = _shoots(graph, params["length"], sum(node.size for node in first if node.is_data))
    if call.is_smooth and not shoots:
        return None
    step = lambda own: graph.inline(params["jaxpr"], [*constants, *own])  # noqa: E731
    return read_loop(
        (call.fn, call.inputs), step, first, stacks, params["length"], params["reverse"], shoots
    )


def cond_opener(graph: Graph, call: Call) -> list[Node] | None:
    """A `cond` or a `switch` as a choice among the results of all its branches."""
    equation, _, inputs, is_smooth = call
    if equation.primitive.name != "cond" or len(equation.params) > 1:
        return None
    if is_smooth and not inputs[0].kinked:
        return None
    index, cases = inputs[0], []
    for number, branch in enumerate(equation.params["branches"]):

        def guarded(operand: Node, number: int = number) -> Node:
            """`operand`, with a zero tangent unless its branch is taken, to keep NaN out."""
            if index.kinked or not operand.is_data or operand.literal is not None:
                return operand
            still = graph.steady(_same, operand)
            return graph.apply(lambda i, a, b: jnp.where(i == number, a, b), index, operand, still)

        cases.append(graph.inline(branch, list(map(guarded, inputs[1:]))))
    results = [graph.apply(lax.select_n, index, *options) for options in zip(*cases, strict=True)]
    return None if any(result.broken for result in results) else results


def running_opener(graph: Graph, call: Call) -> list[Node] | None:
    """`cummax` and `cummin` as loops; and `cumsum`, if its states are to be atoms."""
    equation = call.equation
    operand, pair = call.inputs[0], _RUNNING.get(equation.primitive.name)
    if pair is None or not operand.is_real or not operand.size:
        return None
    axis, reverse = equation.params["axis"], equation.params["reverse"]
    if (length := operand.shape[axis]) == 1:
        return [operand]
    if not (shoots := _shoots(graph, length, operand.size // length)) and pair is jnp.add:
        return None
    rows = graph.apply(
        lambda a: jnp.moveaxis(jnp.flip(a, axis) if reverse else a, axis, 0), operand
    )
    start = graph.apply(lambda rows: rows[0], rows), graph.apply(lambda rows: rows[1:], rows)

    def run(first: Array, rest: Array) -> list:
        return list(lax.scan(lambda most, row: (new := pair(most, row), new), first, rest))

    def whole(first: Array, rest: Array) -> Array:
        result = jnp.moveaxis(jnp.concatenate([first[None], rest]), 0, axis)
        return jnp.flip(result, axis) if reverse else result

    step = lambda own: [graph.apply(pair, *own)] * 2  # noqa: E731
    rest = read_loop((run, start), step, start[:1], start[1:], length - 1, shoots=shoots)[1]
    return [graph.apply(whole, start[0], rest)]


def interp_opener(graph: Graph, call: Call) -> list[Node] | None:
    """`jnp.interp` as a line plus a hinge at each knot. With `left` or `right` it may jump."""
    equation, own, inputs, _ = call
    if library_name(equation.params) != "_interp" or len(inputs) != 3:
        return None
    points, knots, heights = inputs
    if not (points.varies or knots.varies) or not points.size or knots.size < 2:
        return None
    dtype = equation.outvars[0].aval.dtype  # pyright: ignore
    if not jnp.issubdtype(dtype, jnp.floating):
        return None

    def extrapolates() -> Array:
        """Whether the call extrapolates on the left and the right, found by interpolating y = t."""
        table = [jnp.arange(knots.size).astype(node.dtype) for node in (knots, heights)]
        outside = [jnp.full(points.shape, t, points.dtype) for t in (-1, knots.size)]
        return jnp.stack([(own(t, *table)[0] == t).all() for t in outside])

    def hinges(t: Array, knots: Array, heights: Array, ends: Array) -> Array:
        t, knots, heights = (a.astype(dtype) for a in (t, knots, heights))
        widths = jnp.diff(knots)
        inner = jnp.diff(heights) / jnp.where(widths == 0, 1, widths)
        left, right = jnp.where(ends, inner[jnp.array([0, -1])], 0)
        bends = jnp.diff(jnp.concatenate([left[None], inner, right[None]]))
        rise = jnp.sum(bends * jnp.maximum(t[..., None] - knots, 0), axis=-1)
        return heights[0] + left * (t - knots[0]) + rise

    result = graph.afforded(lambda: graph.apply(hinges, *inputs, graph.steady(extrapolates)))
    return result and [result]
