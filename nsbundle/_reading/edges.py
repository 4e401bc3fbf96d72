"""Where an operation that is smooth inside its domain may make a kink or a jump after all."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .node import Node, Sign, squared
from .primitives import BRANCH_CUTS, KINKS, REARRANGING, ROOTS, library_name

_SINGLE = jnp.finfo(jnp.float32)

_KEEP_ZEROS = REARRANGING | {"select_n", "convert_element_type", "real", "conj", "reduce_prod"}


def may_jump(node: Node) -> bool:
    """Whether it can cross a branch cut, or rounds to steps too coarse to pass for noise.

    The solver allows for the rounding of float32, which a tree of mixed precisions brings.
    """
    op, inputs = node.op, node.inputs
    if (library_name(node.params) if op == "smooth_call" else op) in BRANCH_CUTS:
        cut = inputs[:1] if op == "pow" else inputs
        if any(item.varies and jnp.issubdtype(item.dtype, jnp.complexfloating) for item in cut):
            return True
    if op == "atan2":
        return inputs[1].sign < Sign.POSITIVE and not inputs[0].literal
    if op in ("convert_element_type", "reduce_precision") and node.is_real and inputs[0].is_real:
        kept = node.params.get("mantissa_bits", jnp.finfo(node.dtype).nmant)
        return kept < min(_SINGLE.nmant, jnp.finfo(inputs[0].dtype).nmant)
    return False


def _may_touch_zero(root: Node) -> bool:
    """Whether the argument of a root may reach its edge unseen.

    An affine one cannot turn back there, and powers from 1 up make no kink.
    """
    base = root.inputs[0]
    if not base.curved or (base.sign == Sign.POSITIVE and root.op not in ("acos", "asin", "acosh")):
        return False
    held = base.op in KINKS or (base.op == "add" and any(i.op in KINKS for i in base.inputs))
    return not held and not (root.op == "pow" and (root.inputs[1].literal or 0) >= 1)


def hidden_kink(nodes: Sequence[Node], results: Sequence[Node]) -> Node | None:
    """A root among `nodes`, which have their inputs first, that can give `results` a kink.

    A Cholesky factor has its kink where the matrix is singular. Its logarithm, or a solve with
    it, has a pole there instead.
    """
    factors: dict[Node, Node] = {}  # Those that vanish with the diagonal of a factor, and which.
    for node in nodes:
        if node.op in ROOTS and _may_touch_zero(node):
            return node
        places = [place for place, item in enumerate(node.inputs) if item in factors]
        if node.op == "cholesky" and node.varies and not places:
            factors[node] = node
        elif not places or not node.is_data or node.op == "steady":
            continue
        elif node.op in _KEEP_ZEROS or squared(node):
            factors[node] = factors[node.inputs[places[0]]]
        elif node.op not in ("log", "triangular_solve") or places != [0]:
            return factors[node.inputs[places[0]]]
    return next((factors[node] for node in results if node in factors), None)


def still_at_zero(radicand: Array) -> Array:
    """`radicand` with no slope where it is 0, so that the infinite slope of a root makes no NaN."""
    return jnp.where(radicand == 0, lax.stop_gradient(radicand), radicand)
