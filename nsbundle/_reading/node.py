"""The nodes of the reader's graph, and what the code alone proves about each, whatever the data."""

import dataclasses
import enum
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .primitives import COMPARISONS, KINKS, LINEAR, PRODUCTS, REARRANGING, SMOOTH, is_float

_NUMBERS = itertools.count()


class Sign(enum.IntEnum):
    """What is certain of the sign of all entries of an array. Each member implies those before."""

    UNKNOWN = 0
    NONNEGATIVE = 1
    ALMOST_POSITIVE = 2  # It vanishes only where a smooth function does, which is a null set.
    POSITIVE = 3


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """An array that `fn` computes from `inputs`.

    An operation with several results is one node with no `dtype`, and a "part" node for each
    result.

    Attributes:
        varies: Whether it depends on x.
        curved: Whether it may be other than affine in x.
        kinked: Whether it may be nonsmooth in x.
        broken: Whether it may even be discontinuous.
        veiled: Whether it is computed from a "veil", a node that makes a kinked input count as
            smooth. `maxima.py` veils the kinks that are concave inside a maximum.
        source: The equation in the user's code that it comes from.
    """

    op: str
    inputs: tuple["Node", ...]
    params: dict[str, Any]
    fn: Callable[..., Any]
    shape: tuple[int, ...]
    dtype: Any
    varies: bool = False
    curved: bool = False
    kinked: bool = False
    broken: bool = False
    veiled: bool = False
    sign: Sign = Sign.UNKNOWN
    source: Any = None
    number: int = dataclasses.field(default_factory=lambda: next(_NUMBERS))

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def is_real(self) -> bool:
        """Whether it holds real floating-point numbers."""
        return self.dtype is not None and bool(jnp.issubdtype(self.dtype, jnp.floating))

    @property
    def is_data(self) -> bool:
        """Whether it can carry a derivative, as an index or a mask cannot."""
        return self.dtype is None or is_float(self)

    @property
    def bare(self) -> "Node":
        """This node without any broadcasts of a scalar or changes of precision that led to it."""
        node = self
        while (node.op == "broadcast_in_dim" and node.inputs[0].shape == ()) or (
            node.op == "convert_element_type"
            and node.is_real
            and (node.inputs[0].is_real or node.inputs[0].op == "literal")
        ):
            node = node.inputs[0]
        return node

    @property
    def literal(self) -> float | None:
        """Its value, if that is one real number written in the code."""
        node = self.bare
        is_number = node.op == "literal" and np.dtype(node.dtype).kind in "fiu"
        return float(node.fn()) if is_number else None


def ancestry(roots: Iterable[Node], skip: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """`roots` and all that they are computed from, inputs first, stopping at nodes to `skip`."""
    seen, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) not in seen and not skip(node):
            seen.add(node)
            waiting += node.inputs
    return sorted(seen, key=lambda node: node.number)


def evaluate(roots: Sequence[Node], given: dict[Node, Any]) -> list[Any]:
    """The values of `roots`, for the values `given` to the variables."""
    values = dict(given)
    for node in ancestry(roots, given.__contains__):
        values[node] = node.fn(*(values[item] for item in node.inputs))
    return [values[root] for root in roots]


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


def is_nan_test(node: Node) -> bool:
    """Whether `node` compares an array with itself, which is a test for NaN."""
    return node.op in ("eq", "ne") and node.inputs[0] is node.inputs[1]


def is_guard(node: Node) -> bool:
    """Whether `node` is a guard: a test that singles out only a null set, or non-finite entries.

    A guard, as in `where(x == 0, ...)`, does not count as a kink or a jump.
    """
    if node.op in COMPARISONS:
        high, low = node.inputs if node.op in ("gt", "le") else node.inputs[::-1]
        return low.literal == 0 and high.sign >= Sign.ALMOST_POSITIVE
    if node.op not in ("eq", "ne"):
        return node.op == "is_finite"
    a, b = sorted(node.inputs, key=lambda item: item.kinked)
    return is_nan_test(node) or not b.kinked or (not a.varies and b.sign >= Sign.ALMOST_POSITIVE)


def _sign(node: Node) -> Sign:
    op, inputs = node.op, node.inputs
    if not node.is_real:
        return Sign.UNKNOWN
    if (number := node.literal) is not None:
        return Sign.POSITIVE if number > 0 else Sign.NONNEGATIVE if number == 0 else Sign.UNKNOWN
    if op in ("exp", "exp2", "cosh", "logistic"):
        return Sign.POSITIVE
    signs = [item.sign for item in inputs] or [Sign.UNKNOWN]
    if squared(node) or op in ("abs", "sqrt") or "norm" in node.params:
        return max(signs[0], Sign.NONNEGATIVE if inputs[0].kinked else Sign.ALMOST_POSITIVE)
    if op in ("add", "logaddexp"):
        return max(signs) if min(signs) or op == "logaddexp" else Sign.UNKNOWN
    keeps = op in ("mul", "div", "reduce_sum", "convert_element_type") or (
        op in REARRANGING and op != "gather"
    )
    return min(signs) if keeps and inputs[0].size else Sign.UNKNOWN


def _keeps_affine(node: Node) -> bool:
    varying = [item.varies for item in node.inputs]
    if node.op in PRODUCTS or node.op == "div":
        return sum(varying) == 1 and not (node.op == "div" and varying[1])
    return node.op in LINEAR or node.op == "select_n"


def is_bend(node: Node) -> bool:
    """Whether `node` is a bend: a smooth operation that is not affine, and so adds to a Hessian."""
    moves = any(item.varies and item.is_data for item in node.inputs) and node.is_data
    return (
        moves
        and node.op not in KINKS | {"steady", "stop_gradient", "veil"}
        and not _keeps_affine(node)
    )


def classified(node: Node) -> Node:
    """Set the flags and the sign of `node` from its operation and its inputs, and return it."""
    inputs, node.sign = node.inputs, _sign(node)
    node.varies = any(item.varies for item in inputs)
    if not node.varies or node.op == "steady":
        return node
    if node.op == "veil":
        node.curved = node.veiled = True
        return node
    node.kinked, node.broken = any(i.kinked for i in inputs), any(i.broken for i in inputs)
    node.veiled = any(item.veiled for item in inputs)
    node.curved = any(item.curved for item in inputs) or not _keeps_affine(node)
    if not any(item.varies and item.is_data for item in inputs):
        return node
    if node.op == "stop_gradient" or is_guard(node):
        node.kinked = node.broken
    elif node.op in KINKS:
        node.kinked = True
    elif node.op not in SMOOTH or (node.op == "convert_element_type" and not is_float(node)):
        node.curved = node.kinked = node.broken = True
    return node
