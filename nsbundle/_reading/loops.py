"""A `scan` as the graph of one step, so that nothing grows with its length."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .graph import Graph
from .known import known_value
from .node import Node, ancestry, classified, evaluate, is_bend

_FLAGS = ("varies", "curved", "kinked", "broken")


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    """A loop as the graph of one step, computed from `carries`, `items` and nodes outside the loop.

    `carries` and `items` are placeholders for the two arguments of the body of a `scan`.

    Attributes:
        first: The carries before the first step, and `following` those after a step.
        stacks: The arrays that the items are sliced from. The `outputs` of a step are stacked.
        shoots: Whether the carries that depend on x are to be atoms (see `_atoms/carried.py`).
    """

    carries: Sequence[Node]
    first: Sequence[Node]
    following: Sequence[Node]
    items: Sequence[Node]
    stacks: Sequence[Node]
    outputs: Sequence[Node]
    length: int
    reverse: bool
    shoots: bool

    @property
    def results(self) -> list[Node]:
        """The results of one step, in the order of the loop's results."""
        return [*self.following, *self.outputs]

    def inside(self, roots: Iterable[Node]) -> set[Node]:
        """Of the nodes that `roots` are computed from, those that change from step to step."""
        inside = {*self.carries, *self.items}
        for node in ancestry(roots):
            if not inside.isdisjoint(node.inputs):
                inside.add(node)
        return inside

    def history(self, nodes: Sequence[Node]) -> list[Node]:
        """The values of some `nodes` in all steps, by a loop that computes nothing else."""
        following = dict(zip(self.carries, self.following, strict=True))
        needed, more = set(), set(nodes)
        while more := set(ancestry(more, needed.__contains__)):
            needed |= more
            more = {following[node] for node in more if node in following}

        def kept(own: Sequence[Node], *others: Sequence[Node]) -> list[list[Node]]:
            return [
                [b for a, b in zip(own, row, strict=True) if a in needed] for row in (own, *others)
            ]

        carries, first, later = kept(self.carries, self.first, self.following)
        items, stacks = kept(self.items, self.stacks)
        alone = Loop(carries, first, later, items, stacks, nodes, self.length, self.reverse, False)
        parts = alone.parts()[len(alone.carries) :]
        # Values that are known, as a counter's are, become constants and need no loop.
        values = [None if part.is_data else known_value(part) for part in parts]
        pairs = zip(parts, values, strict=True)
        return [
            part if a is None else Graph().apply(lambda a=a: jnp.asarray(a)) for part, a in pairs
        ]

    def with_entries_as_items(self) -> "Loop":
        """This loop, with reads such as `u[t]` gathered beforehand and passed in as items.

        In reverse mode, each such read would otherwise fill a whole array at every step.
        """
        inside, items, stacks = self.inside(self.results), [*self.items], [*self.stacks]
        for node in ancestry(self.results, lambda node: node not in inside):
            if node.op in ("dynamic_slice", "gather") and node.inputs[0] not in inside:
                whole, *indices = node.inputs
                if whole.varies and node.size < whole.size and not any(i.varies for i in indices):
                    take = jax.vmap(
                        lambda a, *i, fn=node.fn: fn(a, *i), (None, *[0] * len(indices))
                    )
                    items.append(node)
                    stacks.append(Graph().apply(take, whole, *self.history(indices)))
        return dataclasses.replace(self, items=items, stacks=stacks)

    def parts(self) -> list[Node]:
        """Nodes that run this loop: the last carries, and then the stacked outputs."""
        inside, items = self.inside(self.results), set(self.items)
        steps = ancestry(self.results, lambda node: node not in inside or node in items)
        needed = [*self.results, *(item for node in steps for item in node.inputs)]
        outside = list(dict.fromkeys(node for node in needed if node not in inside))
        inputs, carried = (*self.first, *self.stacks, *outside), len(self.carries)

        def run(*arrays: Any) -> list:
            fixed = dict(zip(outside, arrays[len(inputs) - len(outside) :], strict=True))

            def step(carry: list, taken: list) -> tuple[list, list]:
                own = zip((*self.carries, *self.items), (*carry, *taken), strict=True)
                results = _typed(self.results, evaluate(self.results, fixed | dict(own)))
                return results[:carried], results[carried:]

            stacks = list(arrays[carried : carried + len(self.stacks)])
            first = _typed(self.carries, arrays[:carried])
            last, stacked = lax.scan(step, first, stacks, self.length, self.reverse)
            return [*last, *stacked]

        op = "smooth_call" if any(map(is_bend, steps)) else "linear_call"
        whole = classified(Node(op, inputs, {"loop": self}, run, (), None))
        return [classified(part) for part in self.parts_of(whole)]

    def parts_of(self, whole: Node) -> list[Node]:
        """A "part" node for each result of `whole`, the node that runs this loop."""
        shapes = [n.shape for n in self.following] + [(self.length, *n.shape) for n in self.outputs]
        return [
            Node("part", (whole,), {"index": i}, lambda parts, i=i: parts[i], shape, result.dtype)
            for i, (shape, result) in enumerate(zip(shapes, self.results, strict=True))
        ]


def _typed(nodes: Sequence[Node], values: Sequence[Any]) -> list:
    return [jnp.asarray(value, node.dtype) for node, value in zip(nodes, values, strict=True)]


def _flags(*nodes: Node) -> dict[str, Any]:
    return {name: any(getattr(node, name) for node in nodes) for name in _FLAGS}


def stand_in(shape: tuple[int, ...], dtype: Any, *like: Node) -> Node:
    """A placeholder node, with each flag (such as `kinked`) that any of the nodes in `like` has."""
    return Node("variable", (), {}, lambda: None, shape, dtype, **_flags(*like))


def read_loop(
    call: tuple[Callable[..., Any], Sequence[Node]],
    step: Callable[[list[Node]], list[Node]],
    first: Sequence[Node],
    stacks: Sequence[Node],
    length: int,
    reverse: bool = False,
    shoots: bool = False,
) -> list[Node]:
    """The results of a `call`, a function and its operands, which is a loop over `step`."""
    items = [stand_in(stack.shape[1:], stack.dtype, stack) for stack in stacks]
    carries = [stand_in(node.shape, node.dtype, node) for node in first]
    while True:  # Find a fixed point: each round but the last sets another flag of a carry.
        results = step([*carries, *items])
        wider = [stand_in(c.shape, c.dtype, c, r) for c, r in zip(carries, results, strict=False)]
        for carry in wider:  # A state becomes an atom, so what depends on it counts as kinked.
            carry.kinked |= shoots and carry.varies
        if list(map(_flags, wider)) == list(map(_flags, carries)):
            break
        carries = wider
    following, outputs = results[: len(first)], results[len(first) :]
    loop = Loop(carries, first, following, items, stacks, outputs, length, reverse, shoots)
    whole = Node(
        "loop", tuple(call[1]), {"loop": loop}, call[0], (), None, **_flags(*carries, *outputs)
    )
    parts = loop.parts_of(whole)
    for part, like in zip(parts, [*carries, *outputs], strict=True):
        vars(part).update(_flags(like))
    return parts


def sources_of(node: Node, carried: dict[Node, Sequence[Node]]) -> Sequence[Node]:
    """The inputs of `node`, looking into loops. `carried` collects those of their placeholders."""
    if node.op != "part" or (whole := node.inputs[0]).op != "loop":
        return carried.get(node, node.inputs)
    loop = whole.params["loop"]
    carried.update(zip(loop.carries, zip(loop.first, loop.following, strict=True), strict=True))
    carried.update(zip(loop.items, zip(loop.stacks, strict=True), strict=True))
    return [[*loop.carries, *loop.outputs][node.params["index"]]]


def reachable(roots: Iterable[Node]) -> list[Node]:
    """Like `ancestry`, but it enters loops, and follows only the loop results that are used."""
    seen, waiting, carried = set(), list(roots), {}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += sources_of(node, carried)
    return sorted(seen, key=lambda node: node.number)
