"""Finds the operation that keeps a problem from being read whole, and what the user may try."""

from collections.abc import Sequence

from .edges import hidden_kink
from .faults import Unheld
from .loops import reachable, sources_of
from .node import Node
from .primitives import COMPARISONS, KINKS, SMOOTH, body_of, is_library_code

TOO_LARGE = "It has too many kinks to read. Use a coarser table, or pick only the ranks that count."

_BRANCH = (
    "Its branches are not seen to meet. If they do, spell the kink with abs, maximum or minimum."
)
_INDEX = "An index jumps. Take the values from max, min, sort or top_k instead."
_RULE = "Its own derivative rule hides its kinks. Leave the rule out, or use a SumOfMax."
_SPECTRUM = "Only the largest or the least of its values, and sums of those, can be read."
_ROOT = "It has a kink where its argument vanishes. Spell a norm as one, or add a positive number."
_OTHER = "It may have a kink or a jump. Spell kinks with abs, maximum, minimum, norm or sort."

_ADVICE = {
    **dict.fromkeys((*COMPARISONS, "eq", "ne", "sign"), _BRANCH),
    **dict.fromkeys(("argmax", "argmin", "sort", "top_k"), _INDEX),
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call", "smooth_call"), _RULE),
    **dict.fromkeys(("eigh", "svd"), _SPECTRUM),
    "eig": "Eigenvalues are read only from eigh or eigvalsh. Use those if the matrix is symmetric.",
    "while": "Its length is not known. Use scan, or a fori_loop whose limits are plain numbers.",
    "stop_gradient": "It hides a part of the derivative. Leave it out.",
}


def is_trusted(node: Node) -> bool:
    """Whether autodiff is sure to give the derivatives of a node that counts as smooth."""
    if node.op == "stop_gradient":  # That of a maximum is the shift in a softmax, which cancels.
        return node.inputs[0].kinked
    is_rule = node.params.get("call") == "custom_jvp_call"
    return not is_rule or is_library_code(body_of(node.params))


def _first_jump(root: Node) -> Node:
    """The earliest of the operations that may make `root` discontinuous."""
    found, waiting, sources = set(), [root], {}
    while waiting:
        if (node := waiting.pop()).broken and node not in found:
            found.add(node)
            waiting += sources_of(node, sources)
    continuous = SMOOTH | KINKS | {"variable", "ranked"}
    own = (node for node in found if node.op not in continuous or not node.is_data)
    return min(own, key=lambda node: node.number, default=root)


def check_held(roots: Sequence[Node]) -> None:
    """Raise unless all that is not smooth in `roots` is a kind of kink that atoms can hold."""
    nodes = [node for node in reachable(roots) if node.varies]
    culprit = next((_first_jump(root) for root in roots if root.broken), None)
    if culprit := culprit or next((node for node in nodes if not is_trusted(node)), None):
        raise Unheld(culprit.source, _ADVICE.get(culprit.op, _OTHER))
    if culprit := hidden_kink(nodes, roots):
        raise Unheld(culprit.source, _ROOT)
