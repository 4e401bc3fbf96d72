"""Euclidean norms, however they are spelled, and squares that undo a kink."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.euclidean import Norm
from .._runtime.arrays import epsilon
from .graph import Graph, Node, is_nonnegative
from .primitives import is_float
from .stacks import atom_node, gather_axes, rearrange_stacks, rearranges, spread


@dataclasses.dataclass(frozen=True)
class _Squares:
    """A node as the sum of the squares of `roots` along their first axis.

    Unless that is `sure`, it holds only where some data are not negative.
    """

    roots: Node
    sure: bool = True


def squared(node: Node) -> Node | None:
    """The node of which this one is the square, if it is written as one."""
    inputs = node.inputs
    twice = (
        node.op == "square"
        or (node.op == "integer_pow" and node.params["y"] == 2)
        or (node.op == "pow" and inputs[1].literal == 2)
        or (node.op == "mul" and inputs[0] is inputs[1])
    )
    return inputs[0] if twice and node.is_real and inputs[0].shape == node.shape else None


def _parts(graph: Graph, z: Node) -> Node:
    return graph.apply(lambda z: jnp.stack([z.real, z.imag]), z)


def _conjugated(a: Node, b: Node) -> Node | None:
    for one, other in ((a, b), (b, a)):
        if other.op == "conj" and other.inputs[0] is one:
            return one
    return None


def _product(graph: Graph, node: Node) -> _Squares | None:
    """Of a product of an array with itself or its conjugate, entrywise or summed."""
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


def _weighted(graph: Graph, node: Node, part: _Squares | None, weight: Node) -> _Squares | None:
    if part is None or weight.varies or (weight.literal or 0) < 0:
        return None

    def scale(roots: Array, weight: Array) -> Array:
        factor = jnp.sqrt(jnp.abs(1 / weight if node.op == "div" else weight))
        return spread(roots, 1, node.shape) * factor

    sure = part.sure and weight.literal is not None
    return _Squares(graph.apply(scale, part.roots, weight), sure)


def _squares(graph: Graph, node: Node) -> _Squares | None:
    key = "squares", node
    if key not in graph.notes:
        graph.notes[key] = None if node.kinked else _find_squares(graph, node)
    return graph.notes[key]


def _find_squares(graph: Graph, node: Node) -> _Squares | None:
    op, inputs = node.op, node.inputs
    if not node.varies:
        if not node.is_real or (node.literal or 0) < 0:
            return None
        roots = graph.apply(lambda c: jnp.sqrt(jnp.abs(jnp.nan_to_num(c)))[None], node)
        return _Squares(roots, sure=(node.literal or -1) > 0 or node.literal == 0)
    if (base := squared(node)) is not None:
        return _Squares(graph.apply(lambda r: r[None], base))
    if op == "real":
        return _squares(graph, inputs[0])
    if op in ("mul", "dot_general") and (found := _product(graph, node)):
        return found
    if op == "div":
        return _weighted(graph, node, _squares(graph, inputs[0]), inputs[1])
    if op == "mul" and node.is_real:
        for a, b in (inputs, inputs[::-1]):
            if not b.varies:
                return _weighted(graph, node, _squares(graph, a), b)
            if a.op == "mul" and b in a.inputs:  # As in w * r * r.
                plain = _Squares(graph.apply(lambda r: r[None], b))
                return _weighted(graph, node, plain, a.inputs[a.inputs[0] is b])
    if op == "dot_general" and all(len(i.shape) == 1 and i.is_real for i in inputs):
        if node.shape == ():
            return _squares(graph, graph.apply(lambda a, b: jnp.sum(a * b), *inputs))
        return None
    if op not in ("add", "reduce_sum") and not rearranges(node):
        return None
    found = [_squares(graph, item) for item in inputs if is_float(item)]
    parts = [part for part in found if part is not None]
    if len(parts) < len(found):
        return None
    stacks, sure = [part.roots for part in parts], all(part.sure for part in parts)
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
    return _Squares(roots, sure)


def _norm(graph: Graph, roots: Node, like: Node) -> Node:
    if roots.shape[0] == 1:
        return graph.apply(lambda r: jnp.abs(r[0]), roots)
    block = graph.apply(lambda r: r.reshape(len(r), -1), roots)
    return atom_node(graph, Norm(), block, like, norm=True)


def _root(graph: Graph, node: Node) -> Node | None:
    radicand = node.inputs[0]
    if radicand.op == "max" and (floor := radicand.inputs[1].literal or -1) > 0:
        return graph.apply(lambda s: jnp.maximum(jnp.sqrt(s), floor**0.5), radicand.inputs[0])
    if (found := _squares(graph, radicand)) is None or radicand.shape != node.shape:
        return None
    if found.sure:
        return _norm(graph, found.roots, node)

    def agrees(roots: Array, s: Array) -> Array:
        return jnp.abs(jnp.sum(roots**2, axis=0) - s) <= epsilon(s) ** 0.5 * s

    mask = jax.ShapeDtypeStruct(node.shape, bool)
    # Where a weight is negative this is no norm, and the root is smooth inside its domain.
    valid = graph.add("is_norm", [found.roots, radicand], {}, agrees, mask)
    roots = graph.apply(lambda r, valid: jnp.where(valid, r, 0), found.roots, valid)
    inside = graph.apply(lambda s, valid: jnp.where(valid, 1, s), radicand, valid)
    root = graph.add("inner_sqrt", [inside], {}, jnp.sqrt, inside)
    rest = graph.apply(lambda root, valid: jnp.where(valid, 0, root), root, valid)
    return graph.apply(jnp.add, _norm(graph, roots, node), rest)


def norm_rule(graph: Graph, node: Node) -> Node | None:
    """Turn a norm into an atom, and the square of one into a smooth function."""
    inputs = node.inputs
    if node.size == 0:
        return None
    if node.op == "abs":
        if not inputs[0].is_real and is_float(inputs[0]):
            return _norm(graph, _parts(graph, inputs[0]), node)
        return inputs[0] if is_nonnegative(inputs[0]) else None
    if node.is_real and (node.op == "sqrt" or (node.op == "pow" and inputs[1].literal == 0.5)):
        return _root(graph, node)
    if (base := squared(node)) is not None:
        if base.op == "abs":
            return graph.apply(jnp.square, base.inputs[0])
        if "norm" in base.params:
            return graph.apply(lambda g: jnp.sum(g * g, axis=0).reshape(node.shape), *base.inputs)
    return None
