"""Reading a choice among several branches by thresholds on one value, as in `jnp.piecewise`.

Such a choice, which `select` makes too, is its first branch plus a term for each threshold: beyond
it, the difference between the two branches that meet there. Each term is a `where` of the kind that
`branches.py` can show to be a kink.
"""

import itertools

import jax.core
import jax.numpy as jnp
import numpy as np

from .graph import Graph
from .known import known_value
from .node import Node, ancestry, evaluate
from .primitives import COMPARISONS

MOST_NODES = 200
"""The search for the comparisons of one choice gives up after this many nodes."""


def _written(graph: Graph, node: Node) -> Node:
    """The choice as the user wrote it, if `branch_rule` turned that into `node`; else `node`."""
    return graph.notes.get(("choice", node), node)


def _tests(graph: Graph, choice: Node) -> list[Node] | None:
    """The comparisons that decide a choice and those within it."""
    seen, waiting = set(), [choice]
    while waiting:
        if (node := _written(graph, waiting.pop())).broken and node not in seen:
            seen.add(node)
            waiting += () if node.op in COMPARISONS else node.inputs
        if len(seen) > MOST_NODES:
            return None
    return [node for node in seen if node.op in COMPARISONS]


def _case(index: Node, truths: dict[Node, bool]) -> int | None:
    """The common value of the entries of `index`, if the `truths` of comparisons decide it."""
    given: dict[Node, np.ndarray | None] = {t: np.full(t.shape, v) for t, v in truths.items()}
    for node in ancestry([index], lambda node: node in truths or not node.varies):
        if node.is_data:
            return None
        given |= {item: known_value(item) for item in node.inputs if not item.varies}
    if any(value is None for value in given.values()):
        return None
    with jax.core.eval_context():
        cases = np.unique(evaluate([index], given)[0])
    return int(cases[0]) if len(cases) == 1 else None


def _branch(graph: Graph, choice: Node, truths: dict[Node, bool]) -> Node | None:
    """The branch that `choice` takes where its comparisons have these `truths`, or None."""
    found: dict[Node, Node | None] = {}

    def resolved(node: Node) -> Node | None:
        if not (node := _written(graph, node)).broken:
            return node
        if node not in found:
            if node.op == "select_n":
                case = _case(node.inputs[0], truths)
                found[node] = None if case is None else resolved(node.inputs[1 + case])
            elif node.op == "copy":
                found[node] = resolved(node.inputs[0])
            else:
                inputs = [item for item in map(resolved, node.inputs) if item is not None]
                known = node.is_real and 0 < len(inputs) == len(node.inputs)
                found[node] = (
                    graph.add(node.op, inputs, node.params, node.fn, node) if known else None
                )
        return found[node]

    return resolved(choice)


def piecewise_rule(graph: Graph, node: Node) -> Node | None:
    """Turn a choice among several branches into a sum of kinks, if the branches meet."""
    if node.op != "select_n" or not node.broken or not node.is_real:
        return None
    tests = _tests(graph, node) or []
    if not tests or tests == [node.inputs[0].bare]:
        return None
    sides = {test: sorted(test.inputs, key=lambda item: not item.varies) for test in tests}
    subjects, levels = ({pair[i] for pair in sides.values()} for i in (0, 1))
    if len(subjects) > 1 or (len(levels) > 1 and any(level.literal is None for level in levels)):
        return None
    [subject], order = subjects, sorted(levels, key=lambda level: level.literal or 0)
    branches = []
    for passed in range(len(order) + 1):
        truths = {}
        for test, (_, level) in sides.items():
            asks_if_above = (test.op in ("gt", "ge")) == (test.inputs[0] is subject)
            truths[test] = asks_if_above == (order.index(level) < passed)
        if (branch := _branch(graph, node, truths)) is None:
            return None
        branches.append(branch)
    total = branches[0]
    for level, (below, above) in zip(order, itertools.pairwise(branches), strict=True):
        if above is not below:
            turn = graph.apply(
                lambda t, c, a, b: jnp.where(t > c, b - a, 0), subject, level, below, above
            )
            if turn.broken:
                return None
            total = graph.apply(jnp.add, total, turn)
    return None if total.broken or total.shape != node.shape else total
