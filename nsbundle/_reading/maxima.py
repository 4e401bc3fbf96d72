"""Writing a node as one maximum of smooth pieces, so that nested maxima merge into a single atom.

A maximum stays one through rearranging, adding, further maxima and rising maps. Its pieces are a
stack `[pieces, 1 + depth, *shape]`, where `depth` is 0 unless they contain norms. Each entry of the
node is the largest, over the pieces, of the first number along the second axis plus the norm of the
others.

A kink that may be concave inside a maximum cannot be merged into it. Such a kink is *veiled*: it
passes through a "veil" node and then counts as smooth, so only its active piece shows. `outer.py`
gives it an atom of its own if it may be convex in f.
"""

import math
from collections.abc import Generator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._atoms.euclidean import MaximumOfNorms
from .._atoms.polyhedral import Interval, Maximum
from .._atoms.spectral import SumOfSingularValues
from .graph import Graph
from .node import Node, Sign, squared
from .primitives import ELEMENTWISE, REARRANGING, RISING, is_float
from .stacks import (
    atom_node,
    gather_axes,
    is_finite,
    limit_of,
    rearrange_stacks,
    rearranges,
    spread,
)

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


def direction(node: Node, place: int) -> int:
    """1 if `node` is sure to rise with its input at `place`, -1 if it is sure to fall, or 0."""
    op, inputs = node.op, node.inputs
    if not node.is_real or not inputs[place].is_real:
        return 0
    if op == "neg" or (op, place) == ("sub", 1):
        return -1
    if squared(node):
        return int(inputs[0].sign > Sign.UNKNOWN)
    if op in ("mul", "div"):
        other = inputs[1 - place]
        factor = -1 if (other.literal or 0) < 0 else int(other.sign > Sign.UNKNOWN)
        return -factor if (op, place) == ("div", 1) else factor
    plain = op in ("add", "sub", "reduce_sum", "select_n", "convert_element_type")
    return int(plain or op in REARRANGING or op in RISING)


def _mapped(graph: Graph, node: Node, place: int, stack: Node, inner: int, sign: int) -> Node:
    """The pieces of `sign * node`, where `node` is a smooth map of a maximum.

    `stack` has the pieces of `inner` times the operand at `place`. The map may be undefined at a
    piece that is not the largest, so its tangent at the largest is applied to them instead. The
    largest new piece equals `node` to all orders, and so does any piece for as long as it ties.

    Where the map falls, the kink is concave, and the only piece is the value itself. So the maximum
    is veiled unless the map's direction is certain.
    """
    top, operands = node.inputs[place], list(node.inputs)
    linear = node.op == "mul" or (node.op == "div" and place == 0)
    if linear and (factor := operands[1 - place].literal) and math.isfinite(factor):
        size = np.asarray(abs(factor), node.dtype)
        return graph.apply(lambda s: node.fn(spread(s, 2, node.shape), size), stack)

    def pieces(stack: Array, *operands: Array) -> Array:
        def along(m: Array) -> Array:
            return node.fn(*operands[:place], m, *operands[place + 1 :])

        top, stack = operands[place], spread(stack, 2, node.shape)
        finite = jnp.where(jnp.isfinite(top), top, 1)
        slope = sign * inner * jax.jvp(along, (finite,), (jnp.ones_like(top),))[1]
        rises = jnp.isfinite(top) & jnp.isfinite(along(top)) & (slope > 0) & (slope < jnp.inf)
        present = rises & (stack[:, :1] > -jnp.inf)
        stack, value = jnp.where(rises, slope, 0) * jnp.where(present, stack, 0), sign * along(top)
        heights = stack[:, :1]
        if not linear:
            heights += value - jnp.where(rises, slope, 0) * inner * finite
        alone = jnp.where(rises, -jnp.inf, _padded(value[None, None], len(stack), 1))
        heights = jnp.where(present, heights, alone)
        # After a chain of empty arrays, XLA can leave calls of LAPACK unconverted, and then fails.
        return jnp.concatenate([heights, stack[:, 1:]], 1) if stack.shape[1] > 1 else heights

    if direction(node, place):  # The kinks of the maximum cancel in the pieces.
        operands[place] = _smooth_copy(top)
    else:
        operands[place] = graph.add("veil", [top], {"twice": stack.veiled}, _same, top)
    return graph.whole("tangent", pieces, stack, *operands)


def _same(array: Array) -> Array:
    return array


def _smooth_copy(node: Node) -> Node:
    return Node("copy", (node,), {}, _same, node.shape, node.dtype, varies=True, curved=True)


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
    return graph.answer(_find, graph, node, sign)


def _find(graph: Graph, node: Node, sign: int) -> Generator[tuple, Node | None, Node | None]:
    op, inputs = node.op, node.inputs
    if not node.is_real or not node.size:
        return None
    if not node.kinked:
        return graph.apply(lambda v: (v if sign > 0 else -v)[None, None], node)
    if op == "neg":
        return (yield graph, inputs[0], -sign)
    if op == "abs" or "norm" in node.params:
        if inputs[0].kinked or (sign < 0 and op == "abs"):
            return None
        # A concave norm, as in the least of some distances, is not zero at a minimiser. So it can
        # be one smooth piece.
        if sign < 0:
            veiled = graph.add("veil", [node], {"twice": False}, _same, node)
            return graph.apply(lambda v: -v[None, None], veiled)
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
            stack = yield graph, item, its_sign
            repeated = op != "concatenate" and item.size < node.size
            if stack is None or (repeated and stack.shape[0] * stack.shape[1] > FEW):
                return None
            stacks.append(stack)
        return _combined(graph, node, stacks)
    kinked = [place for place, item in enumerate(inputs) if item.kinked]
    if op not in ELEMENTWISE or len(kinked) != 1 or not inputs[0].is_real:
        return None
    place = kinked[0]
    trend = direction(node, place)
    found = []
    for inner in (sign * trend,) if trend else (sign, -sign):
        if inputs[place].size == node.size and (stack := (yield graph, inputs[place], inner)):
            found.append((stack, inner))
            if not stack.veiled:
                break
    if not found:
        return None
    stack, inner = min(found, key=lambda pair: pair[0].veiled)
    return _mapped(graph, node, place, stack, inner, sign)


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
        # max(a, b) = a + max(b - a, 0). For a concave a, as in clip, that is a difference of convex
        # kinks. A non-finite entry of a would not cancel, so it takes the place of the 0 instead.
        base = graph.apply(lambda a, finite: jnp.where(finite, a, 0), a, is_finite(graph, a))
        excess = graph.apply(lambda a, b: b - a if sign > 0 else a - b, base, b)
        if pieces_of(graph, excess, 1) is not None:
            floor = _signed(graph, limit_of(graph, a), sign)
            return graph.apply(lambda a, e, c: a + sign * jnp.maximum(e, c), base, excess, floor)
    return None


def maximum_rule(graph: Graph, node: Node) -> Node | None:
    """Write `clamp` as a `max` and a `min`, and drop the redundant start value of a reduction."""
    if node.op == "clamp":
        return graph.apply(
            lambda low, v, high: jnp.minimum(jnp.maximum(v, low), high), *node.inputs
        )
    if node.op in ("max", "min"):
        for a, b in (node.inputs, node.inputs[::-1]):
            if b.literal == -_SIGNS[node.op] * math.inf and a.shape == node.shape:
                return a
            # JAX's spectral norm is max(largest singular value, 0), where the 0 is redundant.
            if node.op == "max" and b.literal == 0 and _is_spectral_norm(a):
                return a
    return None


def _is_spectral_norm(node: Node) -> bool:
    return isinstance(node.params.get("atom"), SumOfSingularValues)
