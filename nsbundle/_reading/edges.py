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
    """Whether `node` can cross a branch cut, or rounds too coarsely for that to pass as noise.

    Rounding to float32 is no jump: pytrees of mixed precisions cause it, and the solver allows for
    it.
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
    """Whether the argument of a root may touch the edge of its domain, and so hide a kink.

    An affine argument can only cross the edge, and powers from 1 up make no kink. An argument that
    is itself a kink, or a sum with one, is left to that kink's atom.
    """
    base = root.inputs[0]
    if not base.curved or (base.sign == Sign.POSITIVE and root.op not in ("acos", "asin", "acosh")):
        return False
    held = base.op in KINKS or (base.op == "add" and any(i.op in KINKS for i in base.inputs))
    return not held and not (root.op == "pow" and (root.inputs[1].literal or 0) >= 1)


def hidden_kink(nodes: Sequence[Node], results: Sequence[Node]) -> Node | None:
    """A root or a Cholesky factor among `nodes` that can give `results` a kink, or None.

    `nodes` are ordered inputs first. A Cholesky factor has a kink where the matrix is singular. Its
    logarithm, or a solve with it, has a pole there instead, and so does not count.
    """
    # For each node that vanishes with the diagonal of a Cholesky factor, that factor.
    factors: dict[Node, Node] = {}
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
