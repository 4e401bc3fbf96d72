"""Modes of a plant that no controller moves."""

import numpy as np

from .._systems.axis import in_s
from .._systems.connect import balanced, matrices
from .._systems.plant import Plant, controlled_part
from .._systems.precision import EPS, positive

# Rounding splits a repeated pole by about this, relative to A; the mean stays accurate.
CLUSTER = 1e-5


def fixed_modes(plant: Plant, min_decay: float) -> str:
    """A description of the modes that are too slow and cannot be moved; empty if there are none.

    This is Hautus' test, at rounding level. A mode that is only nearly hidden passes it.
    """
    (A, B, C, _), dt = matrices(balanced(controlled_part(plant)), np), plant.system.dt
    if len(A) == 0:
        return ""
    poles, size = np.linalg.eigvals(A).astype(complex), float(np.linalg.norm(A)) or 1.0
    means = [poles[np.abs(poles - pole) <= CLUSTER * size].mean() for pole in poles]
    suspects = np.unique(np.concatenate([poles, means]))
    suspects = suspects[(in_s(suspects, dt).real > -min_decay) & (np.imag(suspects) >= 0)]

    def hidden(A: np.ndarray, B: np.ndarray) -> list[str]:
        B = B * (size / positive(np.linalg.norm(B, axis=0)))
        pencils = (np.hstack([A - pole * np.eye(len(A)), B]) for pole in suspects)
        least = np.array([np.linalg.svd(pencil, compute_uv=False)[-1] for pencil in pencils])
        found = suspects[least <= 4 * len(A) * EPS * size]
        return list(dict.fromkeys(_show(pole, size) for pole in found))

    faults = {
        "not stabilisable: the controls do not reach": hidden(A, B),
        "not detectable: the measurements do not see": hidden(A.T, C.T),
    }
    return "; and ".join(
        f"{fault} the mode{'s' * (len(modes) > 1)} at {'z' if dt else 's'} = {', '.join(modes)}"
        for fault, modes in faults.items()
        if modes
    )


def _show(pole: complex, size: float) -> str:
    real, imag = (0.0 if abs(v) < EPS**0.75 * size else v for v in (pole.real, pole.imag))
    return f"{real:.4g} ± {imag:.4g}j" if imag else f"{real:.4g}"
