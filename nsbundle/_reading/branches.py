"""Recognising a `where`, an indicator or a sign that makes a kink rather than a jump.

Let a node be p where c > 0, and q elsewhere. If p - q = k c, the branches meet at c = 0, and the
node is q + k max(c, 0). The factor k is found by dividing polynomials whose symbols are nodes, so
the identity holds for all data.
"""

import contextlib
import math

import jax.numpy as jnp
from jaxtyping import Array

from .graph import Graph
from .node import Node, squared
from .primitives import COMPARISONS
from .stacks import is_finite

Monomial = tuple[Node, ...]
Polynomial = dict[Monomial, float]

DEPTH, MOST_TERMS, MOST_FACTORS = 10, 48, 8
"""Beyond these an expression counts as one symbol, so each node takes a bounded time."""

ROUNDING = 1e-14
"""Coefficients, which come from literals in the code, are equal if they agree to this share."""


class _TooLong(Exception):
    """A polynomial has too many terms, or a term too many factors."""


def _order(monomial: Monomial) -> tuple:
    return len(monomial), sorted(((n.kinked, n.varies, n.number) for n in monomial), reverse=True)


def _plus(a: Polynomial, b: Polynomial, factor: float = 1.0) -> Polynomial:
    total = dict(a)
    for monomial, coefficient in b.items():
        value = total.pop(monomial, 0.0) + factor * coefficient
        if abs(value) > ROUNDING * abs(factor * coefficient):
            total[monomial] = value
    if len(total) > 2 * MOST_TERMS or any(len(monomial) > MOST_FACTORS for monomial in b):
        raise _TooLong
    return total


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for first, factor in a.items():
        row = {tuple(sorted(first + m, key=lambda n: n.number)): c for m, c in b.items()}
        product = _plus(product, row, factor)
    return product


def _quotient(a: Polynomial, b: Polynomial) -> Polynomial | None:
    """a / b by polynomial division, or None if there is a remainder."""
    if not b:
        return None
    lead, quotient = max(b, key=_order), {}
    for _ in range(MOST_TERMS):
        if not a:
            return quotient
        top = max(a, key=_order)
        rest = list(top)
        for node in lead:
            if node not in rest:
                return None
            rest.remove(node)
        term = {tuple(rest): a[top] / b[lead]}
        quotient, a = _plus(quotient, term), _plus(a, _times(term, b), -1)
    return None


def _expand(graph: Graph, node: Node, depth: int = DEPTH) -> Polynomial:
    node = node.bare
    if (number := node.literal) is not None and math.isfinite(number):
        return {(): number} if number else {}
    if depth == 0 or not node.is_real:
        return {(node,): 1.0}
    if (key := ("expanded", node, depth)) not in graph.notes:
        result = None
        with contextlib.suppress(_TooLong):
            result = _expanded(graph, node, depth)
        fits = result is not None and len(result) <= MOST_TERMS
        graph.notes[key] = result if fits else {(node,): 1.0}
    return graph.notes[key]


def _expanded(graph: Graph, node: Node, depth: int) -> Polynomial:
    def part(item: Node) -> Polynomial:
        return _expand(graph, item, depth - 1)

    result, inputs = {(node,): 1.0}, node.inputs
    if (base := squared(node)) is not None:
        base = graph.find("abs", base) or base  # So that r² and |r| share a symbol.
        result = _times(part(base), part(base))
    elif node.op in ("add", "sub"):
        result = _plus(part(inputs[0]), part(inputs[1]), 1 if node.op == "add" else -1)
    elif node.op == "neg":
        result = _plus({}, part(inputs[0]), -1)
    elif node.op == "mul":
        result = _times(part(inputs[0]), part(inputs[1]))
    elif node.op == "div" and inputs[1].literal:
        result = _plus({}, part(inputs[0]), 1 / inputs[1].literal)
    elif node.op == "div" and not inputs[1].varies:
        result = _times(part(inputs[0]), {(graph.apply(jnp.reciprocal, inputs[1]),): 1.0})
    return result


def _built(graph: Graph, polynomial: Polynomial, like: Node) -> Node:
    leaves = list(dict.fromkeys(node for monomial in polynomial for node in monomial))

    def value(*arrays: Array) -> Array:
        given = {n: a.astype(like.dtype) for n, a in zip(leaves, arrays, strict=True)}
        terms = [math.prod((given[n] for n in m), start=c) for m, c in polynomial.items()]
        return jnp.broadcast_to(sum(terms, jnp.zeros((), like.dtype)), like.shape)

    return graph.apply(value, *leaves)


def _switch(graph: Graph, node: Node) -> tuple[Node, Node | None, Polynomial, Polynomial] | None:
    """For a node that is p where high > low and q elsewhere: high, low, p and q."""
    if not node.broken or not node.is_real:
        return None
    if node.op == "sign":
        return node.inputs[0], None, {(): 1.0}, {(): -1.0}
    if node.op not in ("select_n", "convert_element_type"):
        return None
    test = node.inputs[0].bare
    if test.op not in COMPARISONS or not test.inputs[0].is_real:
        return None
    high, low = test.inputs if test.op in ("gt", "ge") else test.inputs[::-1]
    if node.op == "select_n":
        return high, low, _expand(graph, node.inputs[2]), _expand(graph, node.inputs[1])
    return high, low, {(): 1.0}, {}


def _substituted(polynomial: Polynomial, symbol: Node, value: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for monomial, coefficient in polynomial.items():
        term = {tuple(node for node in monomial if node is not symbol): coefficient}
        for _ in range(monomial.count(symbol)):
            term = _times(term, value)
        result = _plus(result, term)
    return result


def _as_kink(graph: Graph, node: Node, whole: Polynomial, symbol: Node) -> Node | None:
    """`node`, whose polynomial is `whole`, with a kink in place of the switch `symbol`; or None.

    The identity holds only for finite numbers. Where c is not finite, the result is the branch that
    the test selects.
    """
    if (switch := _switch(graph, symbol)) is None:
        return None
    high, low, *branches = switch
    test = _plus(_expand(graph, high), {} if low is None else _expand(graph, low), -1)
    p, q = (_substituted(whole, symbol, branch) for branch in branches)
    if not (factor := _quotient(_plus(p, q, -1), test)):
        return None
    own = symbol is node  # The branches are then nodes already, with the user's rounding.
    chosen, otherwise = node.inputs[:0:-1] if own else (_built(graph, b, node) for b in (p, q))
    excess = high if low is None else graph.apply(jnp.subtract, high, low)
    if set(factor) == {()}:
        if chosen.literal is None:
            never = math.copysign(math.inf, -factor[()])
            missing = graph.steady(jnp.isnan, excess)
            chosen = graph.apply(lambda p, missing: jnp.where(missing, never, p), chosen, missing)
        return graph.apply(jnp.maximum if factor[()] > 0 else jnp.minimum, chosen, otherwise)

    def kink(p: Array, q: Array, k: Array, c: Array, finite: Array, above: Array) -> Array:
        hinge = jnp.maximum(jnp.where(finite, c, -1), 0).astype(q.dtype)
        return jnp.where(above, p, q) + jnp.where(finite, k, 0) * hinge

    masks = is_finite(graph, excess), graph.steady(jnp.isposinf, excess)
    return graph.apply(kink, chosen, otherwise, _built(graph, factor, node), excess, *masks)


def branch_rule(graph: Graph, node: Node) -> Node | None:
    """Turn a choice between branches that meet into a maximum."""
    if not node.broken or not node.is_real:
        return None
    if node.op == "dot_general" and not node.shape and len(node.inputs[0].shape) == 1:
        product = graph.apply(jnp.multiply, *node.inputs)  # As in sign(x) @ x.
        return None if product.broken else graph.apply(jnp.sum, product)
    if node.op not in ("select_n", "mul", "add"):
        return None
    whole = _expand(graph, node)
    for symbol in dict.fromkeys(item for monomial in whole for item in monomial):
        with contextlib.suppress(_TooLong):
            if kink := _as_kink(graph, node, whole, symbol):
                graph.notes.setdefault(("choice", kink), node)
                return kink
    return None
