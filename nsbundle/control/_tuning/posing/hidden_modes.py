"""Finds the modes that no controller can move, and names the parts that they belong to.

*Hidden* modes are uncontrollable or unobservable. *Fixed* modes are those that no controller of the
given structure moves. Only modes that decay more slowly than `min_decay` are reported.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..._diagrams.diagram import Diagram
from ..._systems.axis import in_s
from ..._systems.connect import balanced, matrices
from ..._systems.plant import Plant, controlled_part
from ..._systems.precision import EPS, positive
from ..._systems.state_space import StateSpace

# Rounding splits a repeated pole by about this, relative to A; the mean stays accurate.
CLUSTER = 1e-5
# A pole is fixed if all the closed loops share it to within this, relative to A.
UNMOVED = 1e-12
# A state takes part in a mode if its entry in the eigenvector is above this.
TAKES_PART = 1e-8

Owners = dict[str, Float[np.ndarray, "n n"]]  # each part's A matrix, under the part's description


def hidden_modes(plant: Plant, diagram: Diagram, min_decay: float) -> str:
    """A description of the modes that are too slow and cannot be moved; empty if there are none.

    This is Hautus' test, at rounding level. A mode that is only nearly hidden passes it.
    """
    (A, B, C, _), dt = matrices(balanced(controlled_part(plant)), np), plant.system.dt
    if len(A) == 0:
        return ""
    suspects, size = _suspects(A, dt, min_decay), float(np.linalg.norm(A)) or 1.0

    def hidden(A: np.ndarray, B: np.ndarray) -> list[str]:
        B, found = B * (size / positive(np.linalg.norm(B, axis=0))), []
        for pole in suspects:
            U, singular, _ = np.linalg.svd(np.hstack([A - pole * np.eye(len(A)), B]))
            if (null := singular <= 4 * len(A) * EPS * size).any():
                states = np.abs(U[:, null]).max(1) > TAKES_PART
                parts = [o for o, used in zip(diagram.owners, states, strict=False) if used and o]
                owners = {o: A for o, A in owners_in(diagram).items() if o in parts}
                found.append(_number(pole, size) + _belonging(pole, owners, list(owners)))
        return list(dict.fromkeys(found))

    faults = {
        "not stabilisable: the controls do not reach": hidden(A, B),
        "not detectable: the measurements do not see": hidden(A.T, C.T),
    }
    return "; and ".join(f"{fault} {_modes(modes, dt)}" for fault, modes in faults.items() if modes)


def fixed_modes(loops: Sequence[StateSpace], owners: Owners, min_decay: float) -> str:
    """The slow poles that closed loops under random controllers all share, in words."""
    each, dt = [np.asarray(balanced(loop).A) for loop in loops], loops[0].dt
    if not len(each[0]):
        return ""
    size = float(np.linalg.norm(each[0])) or 1.0

    def has(A: np.ndarray, pole: complex) -> bool:
        least = np.linalg.svd(A - pole * np.eye(len(A)), compute_uv=False)[-1]
        return least <= UNMOVED * np.linalg.norm(A)

    poles = [pole for pole in _suspects(each[0], dt, min_decay) if all(has(A, pole) for A in each)]
    modes = [_number(pole, size) + _belonging(pole, owners, []) for pole in poles]
    return _modes(list(dict.fromkeys(modes)), dt) if modes else ""


def owners_in(diagram: Diagram) -> Owners:
    names, A = np.array(diagram.owners), np.asarray(diagram.system.A)
    A = scipy.linalg.expm(A * diagram.dt) if diagram.digital else A
    return {o: A[np.ix_(names == o, names == o)] for o in dict.fromkeys(diagram.owners) if o}


def pole_in_words(pole: complex, dt: float) -> str:
    return f"{'z' if dt else 's'} = {_number(pole, abs(pole))}"


def _suspects(A: np.ndarray, dt: float, min_decay: float) -> Complex[np.ndarray, " k"]:
    poles, size = np.linalg.eigvals(A).astype(complex), np.linalg.norm(A)
    means = [poles[np.abs(poles - pole) <= CLUSTER * size].mean() for pole in poles]
    suspects = np.unique(np.concatenate([poles, means]))
    return suspects[(in_s(suspects, dt).real > -min_decay) & (np.imag(suspects) >= 0)]


def _belonging(pole: complex, owners: Owners, otherwise: list[str]) -> str:
    """Names the parts that have this pole, or `otherwise` if it arises from a loop of parts."""
    own = [
        owner
        for owner, A in owners.items()
        if np.any(np.abs(np.linalg.eigvals(A) - pole) <= CLUSTER * np.linalg.norm(A) + EPS**0.5)
    ]
    return f" (in {' and '.join(own or otherwise)})" if own or otherwise else ""


def _modes(modes: list[str], dt: float) -> str:
    return f"the mode{'s' * (len(modes) > 1)} at {'z' if dt else 's'} = {', '.join(modes)}"


def _number(pole: Any, size: float) -> str:
    real, imag = (0.0 if abs(v) <= EPS**0.5 * size else v for v in (pole.real, pole.imag))
    return f"{real:.4g} ± {imag:.4g}j" if imag else f"{real:.4g}"
