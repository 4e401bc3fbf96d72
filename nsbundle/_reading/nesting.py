"""Splitting a problem at all its kinks, even those inside other kinks or in loops.

Nothing is merged, so each `abs`, `max` and `min` is an atom of its own. Each node gets two copies.
The *marked* copy computes the atoms' arguments; each kink in it is a placeholder called a mark (see
`_atoms/nest.py`). The *cut* copy computes the outer function; each kink in it is a variable.
"""

import dataclasses
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.carried import Carried
from .._atoms.interface import Atom
from .._atoms.nest import MARK, Setting
from .._atoms.polyhedral import Interval, Maximum
from .causes import TOO_LARGE
from .faults import Unheld
from .graph import Graph
from .loops import Loop, reachable, stand_in
from .node import Node, classified
from .primitives import KINKS
from .ranks import by_sums
from .stacks import Site, atom_node, gather_axes

FOR_RANKS = 12_000_000
"""The entries that a sort may take beyond the budget. Reading all its ranks takes about the square
of its length."""


class Copies(NamedTuple):
    """The marked copy and the cut copy of one node."""

    marked: Node
    cut: Node


def _as_atom(graph: Graph, node: Node) -> Node | None:
    """An `abs`, `max` or `min` as an atom, whether or not its arguments are smooth."""
    if not node.is_real or not node.inputs[0].is_real or not node.size:
        return None
    if node.op == "abs":
        return atom_node(graph, Interval(-1), graph.apply(jnp.ravel, *node.inputs), node)
    sign = 1 if node.op.endswith("max") else -1
    others = [item for item in node.inputs if item.literal != 0]
    hinge = len(others) < len(node.inputs) and others[0].shape == node.shape

    def block(*operands: Array) -> Array:
        if hinge:
            stack = operands[0].ravel()
        elif "axes" in node.params:
            stack = gather_axes(operands[0][None], 1, node.params["axes"]).reshape(-1, node.size)
        else:
            stack = jnp.stack([jnp.broadcast_to(a, node.shape).ravel() for a in operands])
        return stack if sign > 0 else -stack

    arguments = graph.apply(block, *(others if hinge else node.inputs))
    if not hinge and arguments.shape[0] == 1:
        value = graph.apply(lambda g: g.reshape(node.shape), arguments)
    else:
        value = atom_node(graph, Interval(0) if hinge else Maximum(), arguments, node)
    return value if sign > 0 else graph.apply(jnp.negative, value)


def _remade(node: Node, inputs: Sequence[Node]) -> Node:
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return node
    return classified(Node(node.op, tuple(inputs), node.params, node.fn, node.shape, node.dtype))


def _new_site(atom: Atom, block: Node) -> Site:
    terms = block.shape[-1:]
    setting = Setting(*(stand_in(s, block.dtype) for s in (block.shape, terms)))  # pyright: ignore
    return Site(atom, block, Graph().variable(terms, block.dtype), setting)  # pyright: ignore


class Nesting:
    """The `copies` of some `roots`, and their `sites`. This raises if a kink cannot be read.

    Attributes:
        is_flat: Whether no atom's arguments depend on another's value.
    """

    def __init__(self, graph: Graph, roots: Sequence[Node]) -> None:
        self.graph, self.plain, self.is_flat = graph, Graph(), True
        self.sites: list[Site] = []
        self._used = set(reachable(roots))
        self.copies: list[Copies] = [graph.answer(self._copies, root) for root in roots]

    def _copies(self, node: Node) -> Generator[tuple[Node], Any, Any]:
        graph, op = self.graph, node.op
        if op == "loop":
            return (yield from self._loop(node.params["loop"]))
        if not node.kinked or op == "variable":
            return Copies(node, node)
        if op == "atom":
            self.is_flat &= not node.inputs[0].kinked
            return self._marked(node.params["atom"], (yield (node.inputs[0],)).marked, node)
        if op in KINKS or op == "ranked":
            build, more = (_as_atom, 0) if op in KINKS else (by_sums, FOR_RANKS)
            same = graph.afforded(lambda: build(graph, node), more)
            if same is None:
                raise Unheld(node.source, TOO_LARGE)
            return (yield (same,))
        if op == "part" and node.inputs[0].op == "loop":
            return (yield (node.inputs[0],))[node.params["index"]]
        inputs = []
        for item in node.inputs:
            inputs.append((yield (item,)))
        return Copies(*(_remade(node, side) for side in zip(*inputs, strict=True)))

    def _marked(self, atom: Atom, block: Node, node: Node) -> Copies:
        """Add a site for `atom` on `block`, and return the copies of `node`, which is its value."""
        self.sites.append(site := _new_site(atom, block))

        def mark(*operands: Array) -> Array:
            return MARK.bind(*operands, atom=site.atom).reshape(node.shape)

        marked = Node("atom", (block, *site.setting), {"atom": atom}, mark, node.shape, node.dtype)
        return Copies(
            classified(marked), self.plain.apply(lambda v: v.reshape(node.shape), site.value)
        )

    def _loop(self, loop: Loop) -> Generator[tuple[Node], Any, dict[int, Copies]]:
        """The copies of the loop's used results. Each site inside becomes one for all steps."""
        kept = [i for i, carry in enumerate(loop.carries) if carry in self._used]
        items = [i for i, item in enumerate(loop.items) if item in self._used]
        outputs = [i for i, output in enumerate(loop.outputs) if output in self._used]
        picked: dict[str, list[Copies]] = {}
        wanted = {"first": kept, "following": kept, "stacks": items, "outputs": outputs}
        for name, places in wanted.items():
            picked[name] = []
            for place in places:
                picked[name].append((yield (getattr(loop, name)[place],)))

        if loop.shoots:
            self.is_flat = False
            states = {}
            for at, place in enumerate(kept):
                if (carry := loop.carries[place]).varies and carry.is_real:
                    block = self.plain.apply(jnp.ravel, picked["following"][at].marked)
                    state = self._marked(Carried(), block, carry)
                    picked["following"][at] = states[loop.following[place]] = state
            pairs = zip(outputs, picked["outputs"], strict=True)
            picked["outputs"] = [states.get(loop.outputs[place], own) for place, own in pairs]
        inside = loop.inside(site.block for site in self.sites)
        inner = [site for site in self.sites if site.block in inside]
        spanning = [
            _new_site(s.atom, self._stacked(stand_in((loop.length, *s.block.shape), s.block.dtype)))
            for s in inner
        ]

        def copy(side: int, given: list[tuple[Node, Node]], more: list[Node]) -> list[Node]:
            """Run the marked (0) or the cut (1) loop, with `given` items and `more` outputs."""
            nodes = {name: [copies[side] for copies in found] for name, found in picked.items()}
            stacks = [self._by_step(stack, loop.length) for _, stack in given]
            own = dataclasses.replace(
                loop,
                carries=[loop.carries[i] for i in kept],
                first=nodes["first"],
                following=nodes["following"],
                items=[*(loop.items[i] for i in items), *(item for item, _ in given)],
                stacks=[*nodes["stacks"], *stacks],
                outputs=[*nodes["outputs"], *more],
            )
            return own.with_entries_as_items().parts()

        pairs = list(zip(inner, spanning, strict=True))
        settings = [pair for a, b in pairs for pair in zip(a.setting, b.setting, strict=True)]
        marked = copy(0, settings, [site.block for site in inner])
        cut = copy(1, [(a.value, b.value) for a, b in pairs], [])
        self.sites = [site for site in self.sites if site.block not in inside] + [
            dataclasses.replace(site, block=self._stacked(blocks))
            for site, blocks in zip(spanning, marked[len(cut) :], strict=True)
        ]
        places = [*kept, *(len(loop.carries) + i for i in outputs)]
        return dict(zip(places, map(Copies, marked, cut), strict=True))

    def _stacked(self, blocks: Node) -> Node:
        """One block with the terms of all steps."""
        return self.plain.apply(
            lambda g: jnp.moveaxis(g, 0, -2).reshape(*g.shape[1:-1], -1), blocks
        )

    def _by_step(self, block: Node, length: int) -> Node:
        return self.plain.apply(
            lambda g: jnp.moveaxis(g.reshape(*g.shape[:-1], length, -1), -2, 0), block
        )
