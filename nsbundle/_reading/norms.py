"""Recognising Euclidean norms however they are written, and squares that remove a kink."""

import dataclasses
import math
from collections.abc import Generator

import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.euclidean import Norm
from .graph import Graph
from .node import Node, Sign, squared
from .primitives import is_float
from .stacks import atom_node, gather_axes, rearrange_stacks, rearranges, spread


@dataclasses.dataclass(frozen=True)
class _Squares:
    """A node written as the sum of the squares of `roots` along their first axis.

    That form is wrong where a weight or a constant is negative or not finite. `flaws` is positive
    in the entries that such data enter, and 0 in the others. It is None if the code rules them out.
    """

    roots: Node
    flaws: Node | None = None


def _parts(graph: Graph, z: Node) -> Node:
    if z.op == "complex" and all(item.shape == z.shape for item in z.inputs):
        # Each part is sparser than z.
        return graph.apply(lambda *parts: jnp.stack(parts), *z.inputs)
    return graph.apply(lambda z: jnp.stack([z.real, z.imag]), z)


def _conjugated(a: Node, b: Node) -> Node | None:
    for one, other in ((a, b), (b, a)):
        if other.op == "conj" and other.inputs[0] is one:
            return one
    return None


def _product(graph: Graph, node: Node) -> _Squares | None:
    """The squares in the product of an array with itself or its conjugate, entrywise or summed."""
    a, b = node.inputs
    base = a if a is b and a.is_real else _conjugated(a, b)
    if base is None:
        return None
    roots = graph.apply(lambda r: r[None], base) if base.is_real else _parts(graph, base)
    if node.op == "mul":
        return _Squares(roots)
    (left, right), (batch, other_batch) = node.params["dimension_numbers"]
    in_order = tuple(batch) == tuple(other_batch) == tuple(sorted(batch))
    if tuple(left) != tuple(right) or not in_order or len(left) + len(batch) < len(base.shape):
        return None
    return _Squares(graph.apply(lambda r: gather_axes(r, 1, left), roots))


def _of_data(graph: Graph, data: Node, power: float) -> _Squares | None:
    """`data ** power` as a square, for `data` that does not depend on x and a `power` of ±1."""
    if not data.is_real or (data.literal or 0) < 0:
        return None

    def is_sound(c: Array) -> Array:
        return (c**power >= 0) & (c**power < jnp.inf)

    roots = graph.apply(lambda c: jnp.sqrt(jnp.where(is_sound(c), c**power, 0))[None], data)
    if 0 < (data.literal or 0) < math.inf or (data.literal == 0 and power > 0):
        return _Squares(roots)
    return _Squares(roots, graph.apply(lambda c: (~is_sound(c)).astype(c.dtype), data))


def _flaws(graph: Graph, node: Node, parts: list[_Squares]) -> Node | None:
    """The `flaws` of a node that adds or multiplies its `parts`, entry by entry."""
    if not (flaws := [part.flaws for part in parts if part.flaws is not None]):
        return None
    return graph.apply(lambda *f: jnp.broadcast_to(sum(f[1:], f[0]), node.shape), *flaws)


def _weighted(graph: Graph, node: Node, part: _Squares | None, weight: Node) -> _Squares | None:
    if part is None or weight.varies:
        return None
    if (factor := _of_data(graph, weight, -1 if node.op == "div" else 1)) is None:
        return None
    roots = graph.apply(lambda r, w: spread(r, 1, node.shape) * w[0], part.roots, factor.roots)
    return _Squares(roots, _flaws(graph, node, [part, factor]))


def _squares(graph: Graph, node: Node) -> Generator[tuple, _Squares | None, _Squares | None]:
    op, inputs = node.op, node.inputs
    if node.broken:
        return None
    if not node.varies:
        return _of_data(graph, node, 1)
    if (base := squared(node)) is not None:
        return _Squares(graph.apply(lambda r: r[None], base))
    if op == "real":
        return (yield graph, inputs[0])
    if op in ("mul", "dot_general") and (found := _product(graph, node)):
        return found
    if op == "div":
        return _weighted(graph, node, (yield graph, inputs[0]), inputs[1])
    if op == "mul" and node.is_real:
        for a, b in (inputs, inputs[::-1]):
            if not b.varies:
                return _weighted(graph, node, (yield graph, a), b)
            if a.op == "mul" and b in a.inputs:  # As in w * r * r.
                plain = _Squares(graph.apply(lambda r: r[None], b))
                return _weighted(graph, node, plain, a.inputs[a.inputs[0] is b])
    if op == "dot_general" and all(len(i.shape) == 1 and i.is_real for i in inputs):
        if node.shape == ():
            return (yield graph, graph.apply(lambda a, b: jnp.sum(a * b), *inputs))
        return None
    if op not in ("add", "reduce_sum") and not rearranges(node):
        return None
    parts: list[_Squares] = []
    for item in filter(is_float, inputs):
        if (part := (yield graph, item)) is None:
            return None
        parts.append(part)
    stacks = [part.roots for part in parts]
    if op == "reduce_sum":
        roots = graph.apply(lambda r: gather_axes(r, 1, node.params["axes"]), *stacks)
    elif op == "add":
        roots = graph.apply(
            lambda *both: jnp.concatenate([spread(r, 1, node.shape) for r in both]), *stacks
        )
    else:
        depth = max(stack.shape[0] for stack in stacks)

        def padded(r: Array) -> Array:
            return jnp.concatenate([r, jnp.zeros((depth - len(r), *r.shape[1:]), r.dtype)])

        roots = rearrange_stacks(graph, node, [graph.apply(padded, s) for s in stacks], 1)
    if op == "add" or all(part.flaws is None for part in parts):
        return _Squares(roots, _flaws(graph, node, parts))
    flaws = (p.flaws or graph.apply(lambda r: jnp.zeros_like(r[0]), p.roots) for p in parts)
    operands = [next(flaws) if is_float(item) else item for item in inputs]
    return _Squares(roots, graph.apply(lambda *operands: node.fn(*operands), *operands))


def _norm(graph: Graph, roots: Node, like: Node) -> Node:
    if roots.shape[0] == 1:
        return graph.apply(lambda r: jnp.abs(r[0]), roots)
    block = graph.apply(lambda r: r.reshape(len(r), -1), roots)
    return atom_node(graph, Norm(), block, like, norm=True)


def _root(graph: Graph, radicand: Node) -> Node | None:
    """√`radicand` as a norm, if `radicand` is a sum of squares s, or max(s, c) with c > 0."""
    floor = -math.inf
    if radicand.op == "max":
        for inner, other in (radicand.inputs, radicand.inputs[::-1]):
            if (number := other.literal or 0) > 0 and inner.shape == radicand.shape:
                radicand, floor = inner, number
                break
    if (found := graph.answer(_squares, graph, radicand)) is None:
        return None
    if found.flaws is None:
        root = _norm(graph, found.roots, radicand)
    else:
        # Where a weight is negative this is no norm, and the root is smooth inside its domain.
        sound = graph.steady(jnp.logical_not, found.flaws)
        roots = graph.apply(lambda r, sound: jnp.where(sound, r, 0), found.roots, sound)

        def elsewhere(s: Array, sound: Array) -> Array:
            unused = sound | (s < floor / 2) if floor > 0 else sound
            return jnp.where(unused, 0, jnp.sqrt(jnp.where(unused, 1, s)))

        rest = graph.whole("inner_sqrt", elsewhere, radicand, sound)
        root = graph.apply(jnp.add, _norm(graph, roots, radicand), rest)
    return graph.apply(lambda root: jnp.maximum(root, floor**0.5), root) if floor > 0 else root


def _off_its_tip(graph: Graph, node: Node, inverse: bool) -> Node | None:
    """A copy of `node` that counts as smooth, if it is a norm (or with `inverse`, a reciprocal).

    The copy is valid away from the norm's tip, which is its kink at zero.
    """
    moves = []
    while node.kinked:
        reciprocal = inverse and node.op == "div" and not node.inputs[0].varies
        if not (reciprocal or (rearranges(node) and sum(map(is_float, node.inputs)) == 1)):
            break
        moves.append((node, place := int(reciprocal)))
        node, inverse = node.inputs[place], inverse and not reciprocal
    if inverse or "norm" not in node.params:
        return None
    result = graph.whole("smooth_call", node.fn, *node.inputs)
    for move, place in reversed(moves):
        result = _with_operand(graph, move, place, result)
    return result


def _with_operand(graph: Graph, node: Node, place: int, operand: Node) -> Node:
    operands = (*node.inputs[:place], operand, *node.inputs[place + 1 :])
    return graph.add(node.op, operands, node.params, node.fn, node)


def _normalised(graph: Graph, node: Node) -> Node | None:
    """A function of x over a norm, with the norm made smooth: its kink is outside the domain."""
    if all(item.varies for item in node.inputs):
        for place in (1,) if node.op == "div" else (0, 1):
            if smooth := _off_its_tip(graph, node.inputs[place], node.op == "mul"):
                return _with_operand(graph, node, place, smooth)
    return None


def norm_rule(graph: Graph, node: Node) -> Node | None:
    """Turn a norm into an atom, or into a smooth function if it is squared or is a divisor."""
    inputs = node.inputs
    if node.size == 0:
        return None
    if node.op == "abs":
        if not inputs[0].is_real and is_float(inputs[0]):
            return _norm(graph, _parts(graph, inputs[0]), node)
        return inputs[0] if inputs[0].sign > Sign.UNKNOWN else None
    if node.is_real and (node.op == "sqrt" or (node.op == "pow" and inputs[1].literal == 0.5)):
        return _root(graph, inputs[0]) if inputs[0].shape == node.shape else None
    if node.is_real and node.op == "rsqrt" and inputs[0].sign < Sign.POSITIVE:
        return (root := _root(graph, inputs[0])) and graph.apply(lambda r: 1 / r, root)
    if node.op in ("mul", "div") and (smooth := _normalised(graph, node)):
        return smooth
    if (base := squared(node)) is not None:
        if base.op == "abs":
            return graph.apply(jnp.square, base.inputs[0])
        if "norm" in base.params:
            return graph.apply(lambda g: jnp.sum(g * g, axis=0).reshape(node.shape), *base.inputs)
    return None
