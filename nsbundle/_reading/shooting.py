"""The band of Newton's equation when a loop's states are further unknowns (multiple shooting).

Given the states, the steps of the loop are independent. They are laid side by side, as by `vmap`,
in a graph that is never evaluated and serves only to find the sparsity pattern.
"""

import dataclasses
from collections.abc import Generator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from .._atoms.carried import Carried
from .._atoms.pieces import Band
from .graph import Graph
from .loops import Loop, stand_in
from .node import Node, ancestry, classified, is_bend
from .sparsity import band_of, patterns


class _SideBySide:
    """Copies nodes without their loops. A node inside a loop gains a first axis, for the steps."""

    def __init__(self, given: dict[Node, Node]) -> None:
        self.graph, self.given = Graph(), given
        self.inside: dict[Loop, set[Node]] = {}

    def of(self, node: Node) -> Node:
        return self.graph.answer(self._copy, node, None)

    def _spread(self, node: Node, loop: Loop) -> Generator[tuple, Node, Node]:
        copy = yield node, loop
        if node in self.inside[loop]:
            return copy
        return self.graph.apply(lambda a: jnp.broadcast_to(a, (loop.length, *a.shape)), copy)

    def _history(self, loop: Loop, place: int) -> Generator[tuple, Node, Node]:
        """What a carry is before each step."""
        carry, first, following = loop.carries[place], loop.first[place], loop.following[place]
        if carry.varies and following.params.get("atom") == Carried():
            start, ends = (yield first, None), (yield following, loop)
            if loop.reverse:
                return self.graph.apply(lambda a, b: jnp.concatenate([b[1:], a[None]]), start, ends)
            return self.graph.apply(lambda a, b: jnp.concatenate([a[None], b[:-1]]), start, ends)
        if carry.varies:
            return stand_in((loop.length, *carry.shape), carry.dtype, carry)
        return loop.history([carry])[0]

    def _copy(self, node: Node, loop: Loop | None) -> Generator[tuple, Node, Node]:
        if loop is not None and node not in self.inside[loop]:
            return (yield node, None)
        if node in self.given:
            return self.given[node]
        if loop is not None and node in loop.items:
            return (yield loop.stacks[loop.items.index(node)], None)
        if loop is not None and node in loop.carries:
            return (yield from self._history(loop, loop.carries.index(node)))
        if node.op == "part" and loop is None and (own := node.inputs[0].params.get("loop")):
            self.inside.setdefault(own, own.inside(own.results))
            steps = yield from self._spread(own.results[index := node.params["index"]], own)
            last = 0 if own.reverse else -1
            return self.graph.apply(lambda a: a[last], steps) if index < len(own.carries) else steps
        if (
            node.op in ("steady", "variable")
            or not (node.inputs and node.size)
            or node.dtype is None
        ):
            steps = () if loop is None else (loop.length,)
            return node if loop is None else stand_in((*steps, *node.shape), node.dtype)
        fn, operands = node.fn, node.inputs
        if node.op == "atom":  # A state is its own variable. A kink depends on all its arguments.
            operands = operands[-1:] if node.params["atom"] == Carried() else operands[:1]
            fn = lambda g: g.reshape(-1, node.size).sum(axis=0).reshape(node.shape)  # noqa: E731
        inputs = []
        for item in operands:
            inputs.append((yield item, loop))
        if any(item.dtype is None for item in inputs):
            return stand_in(
                (*(() if loop is None else (loop.length,)), *node.shape), node.dtype, node
            )
        if loop is None and node.op != "atom":
            return classified(Node(node.op, tuple(inputs), node.params, fn, node.shape, node.dtype))
        axes = [0 if loop and item in self.inside[loop] else None for item in operands]
        call: Any = lambda *arrays: fn(*arrays)  # noqa: E731
        return self.graph.apply(jax.vmap(call, axes) if loop else call, *inputs)


def band_with_states(
    blocks: Sequence[Node], states: int, numbers: Sequence[Node], root: Node, x: Node
) -> Band:
    """The band over x and the loops' states, which are the values of `blocks[states]`.

    `numbers` are the variables that the marks add to the states, and so stand for the new unknowns.
    The band includes the Hessian if that is sparse; the objective `root` is needed for its pattern.
    """
    count = blocks[states].size
    graph, whole = Graph(), Graph().variable((x.size + count,), x.dtype)
    ends = np.cumsum([0, x.size, *(number.size for number in numbers)])
    given = {
        node: graph.apply(lambda v, a=a, b=b, node=node: v[a:b].astype(node.dtype), whole)
        for node, a, b in zip([x, *numbers], ends, ends[1:], strict=False)
    }
    copies = list(map(_SideBySide(given).of, [*blocks, root]))
    bends = [node for node in ancestry(copies) if is_bend(node)]
    found = patterns([*copies[:-1], *bends], whole)
    if found[states] is not None:  # Each state is tied to the value that the step computes for it.
        found[states] = found[states] + sparse.eye_array(count, whole.size, k=x.size, dtype=bool)
    band = band_of(found, [block.shape for block in blocks], [b.size for b in bends], whole.size)
    return dataclasses.replace(band, has_states=True)
