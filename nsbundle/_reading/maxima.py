"""Maxima, carried for as long as they stay maxima, so that nested ones become one.

The pieces of a node are a stack `[pieces, 1 + depth, *shape]`. Each entry of the node is the
largest, over the pieces, of the first number along the second axis plus the norm of the others.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.euclidean import MaximumOfNorms
from .._atoms.polyhedral import Interval, Maximum
from .._atoms.spectral import SumOfSingularValues
from .graph import Graph, Node
from .primitives import ELEMENTWISE, RISING, is_float
from .stacks import atom_node, gather_axes, rearrange_stacks, rearranges, spread

FEW = 16
"""Up to so many pieces may be repeated by broadcasting, or made by adding two maxima."""

_SIGNS = {"max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}


def _padded(stack: Array, pieces: int, depth: int) -> Array:
    def extended(stack: Array, axis: int, size: int, filler: float) -> Array:
        shape = (*stack.shape[:axis], size - stack.shape[axis], *stack.shape[axis + 1 :])
        more = jnp.full(shape, filler, stack.dtype)
        return jnp.concatenate([stack, more], axis) if shape[axis] else stack

    if stack.shape[1] == 1:
        return extended(extended(stack, 0, pieces, -jnp.inf), 1, depth, 0)
    parts = extended(stack[:, :1], 0, pieces, -jnp.inf), extended(stack[:, 1:], 0, pieces, 0)
    return extended(jnp.concatenate(parts, 1), 1, depth, 0)


def _mapped(graph: Graph, node: Node, place: int, stack: Node, inner: int, sign: int) -> Node:
    """The pieces of a smooth function of a maximum: those of its tangent, if that rises.

    The function itself may be undefined at a piece that is not the largest. Where it falls the kink
    is concave, and every piece is the active one.
    """
    linear = node.op == "mul" or (node.op == "div" and place == 0)
    sure = linear and node.inputs[1 - place].literal is not None

    def pieces(stack: Array, *operands: Array) -> Array:
        def along(m: Array) -> Array:
            return node.fn(*operands[:place], m, *operands[place + 1 :])

        top, stack = operands[place], spread(stack, 2, node.shape)
        value, slope = jax.jvp(along, (top,), (jnp.ones_like(top),))
        slope, padding = sign * inner * slope, stack[:, :1] == -jnp.inf
        heights = jnp.where(padding, 0, stack[:, :1])
        rise = slope if sure else jnp.where(slope > 0, slope, 0)
        if not linear:
            heights = sign * value + rise * (heights - inner * top)
        else:
            heights = rise * heights if sure else jnp.where(slope > 0, rise * heights, sign * value)
        heights = jnp.where(padding, -jnp.inf, heights)
        # After a chain of empty arrays, XLA can leave calls of LAPACK unconverted, and then fails.
        return jnp.concatenate([heights, rise * stack[:, 1:]], 1) if stack.shape[1] > 1 else heights

    # The maximum itself appears in them, but its kinks cancel.
    result = graph.apply(pieces, stack, *node.inputs)
    return Node("copy", (result,), {}, lambda same: same, result.shape, result.dtype, varies=True)


def _sum(graph: Graph, node: Node, a: Node, b: Node) -> Node | None:
    depth, counts = max(a.shape[1], b.shape[1]), (a.shape[0], b.shape[0])
    if min(a.shape[1], b.shape[1]) > 1 or (min(counts) > 1 and math.prod(counts) > FEW):
        return None

    def pieces(a: Array, b: Array) -> Array:
        a, b = (spread(_padded(s, len(s), depth), 2, node.shape) for s in (a, b))
        return (a[:, None] + b[None]).reshape(-1, depth, *node.shape)

    return graph.apply(pieces, a, b)


def pieces_of(graph: Graph, node: Node, sign: int) -> Node | None:
    """The smooth pieces whose maximum is `sign * node`, if there are such."""
    key = "pieces", node, sign
    if key not in graph.notes:
        graph.notes[key] = _find(graph, node, sign) if node.is_real and node.size else None
    return graph.notes[key]


def _find(graph: Graph, node: Node, sign: int) -> Node | None:
    op, inputs = node.op, node.inputs
    if not node.kinked:
        return graph.apply(lambda v: (v if sign > 0 else -v)[None, None], node)
    if op == "neg":
        return pieces_of(graph, inputs[0], -sign)
    if op == "abs" or "norm" in node.params:
        if sign < 0 or inputs[0].kinked:
            return None
        if op == "abs":
            return graph.apply(lambda r: jnp.stack([r, -r])[:, None], inputs[0])
        return graph.apply(
            lambda g: jnp.concatenate([jnp.zeros_like(g[:1]), g]).reshape(1, -1, *node.shape),
            inputs[0],
        )
    if _SIGNS.get(op) == sign or op in ("add", "sub") or rearranges(node):
        data = [item for item in inputs if is_float(item)]
        signs = [sign, -sign] if op == "sub" else [sign] * len(data)
        stacks = []
        for item, its_sign in zip(data, signs, strict=True):
            stack = pieces_of(graph, item, its_sign)
            repeated = op != "concatenate" and item.size < node.size
            if stack is None or (repeated and stack.shape[0] * stack.shape[1] > FEW):
                return None
            stacks.append(stack)
        return _combined(graph, node, stacks)
    kinked = [place for place, item in enumerate(inputs) if item.kinked]
    if op not in ELEMENTWISE or len(kinked) != 1 or not all(item.is_real for item in inputs[:1]):
        return None
    place, inners = kinked[0], (sign, -sign)
    if op in ("mul", "div") and (factor := inputs[1 - place].literal) is not None:
        falls = (factor < 0) != (op == "div" and place == 1)
        inners = (-sign if falls else sign,)
    elif op in RISING:
        inners = (sign,)
    for inner in inners:
        if inputs[place].size == node.size and (stack := pieces_of(graph, inputs[place], inner)):
            return _mapped(graph, node, place, stack, inner, sign)
    return None


def _combined(graph: Graph, node: Node, stacks: list[Node]) -> Node | None:
    pieces, depth = (max(stack.shape[axis] for stack in stacks) for axis in (0, 1))
    if node.op in ("add", "sub"):
        return _sum(graph, node, *stacks)
    if node.op in ("max", "min"):
        return graph.apply(
            lambda *both: jnp.concatenate(
                [spread(_padded(s, len(s), depth), 2, node.shape) for s in both]
            ),
            *stacks,
        )
    if node.op in ("reduce_max", "reduce_min"):
        return graph.apply(lambda s: gather_axes(s, 2, node.params["axes"]), *stacks)
    stacks = [
        s if s.shape[:2] == (pieces, depth) else graph.apply(lambda s: _padded(s, pieces, depth), s)
        for s in stacks
    ]
    return rearrange_stacks(graph, node, stacks, 2)


def _flat(graph: Graph, node: Node) -> Node:
    return graph.apply(jnp.ravel, node)


def _signed(graph: Graph, node: Node, sign: int) -> Node:
    return node if sign > 0 else graph.apply(jnp.negative, node)


def as_atoms(graph: Graph, node: Node) -> Node | None:
    """An `abs`, `max` or `min` as a smooth function of atoms, if its arguments allow."""
    if node.size == 0 or not node.is_real:
        return None
    if node.op == "abs":
        operand = node.inputs[0]
        return (
            None if operand.kinked else atom_node(graph, Interval(-1), _flat(graph, operand), node)
        )
    sign, pairs = _SIGNS[node.op], [node.inputs, node.inputs[::-1]] if len(node.inputs) == 2 else []
    for a, b in pairs:
        level = b.literal
        if not a.kinked and a.shape == node.shape and level is not None and math.isfinite(level):
            excess = graph.apply(lambda a, c=level: jnp.ravel(sign * (a - c)), a)
            hinge = atom_node(graph, Interval(0), excess, node)
            return graph.apply(lambda h, c=level: c + sign * h, hinge)
    if (stack := pieces_of(graph, node, sign)) is not None:
        pieces, depth = stack.shape[:2]
        if pieces == depth == 1:
            return _signed(graph, graph.apply(lambda s: s.reshape(node.shape), stack), sign)
        shape = (pieces, -1) if depth == 1 else (pieces, depth, -1)
        block = graph.apply(lambda s: s.reshape(shape), stack)
        atom = Maximum() if depth == 1 else MaximumOfNorms()
        return _signed(graph, atom_node(graph, atom, block, node), sign)
    for a, b in pairs:
        # max(a, b) = a + max(b - a, 0), which is convex less convex where a is concave, as in clip.
        excess = graph.apply(lambda a, b: b - a if sign > 0 else a - b, a, b)
        if pieces_of(graph, excess, 1) is not None:
            return graph.apply(lambda a, e: a + sign * jnp.maximum(e, 0), a, excess)
    return None


def maximum_rule(graph: Graph, node: Node) -> Node | None:
    """Spell `clamp` out, and drop the infinite start of a reduction."""
    if node.op == "clamp":
        return graph.apply(
            lambda low, v, high: jnp.minimum(jnp.maximum(v, low), high), *node.inputs
        )
    if node.op in ("max", "min"):
        for a, b in (node.inputs, node.inputs[::-1]):
            if b.literal == -_SIGNS[node.op] * math.inf and a.shape == node.shape:
                return a
            # A norm is the largest singular value or 0, whichever is larger.
            if node.op == "max" and b.literal == 0 and _is_spectral_norm(a):
                return a
    return None


def _is_spectral_norm(node: Node) -> bool:
    return isinstance(node.params.get("atom"), SumOfSingularValues)
