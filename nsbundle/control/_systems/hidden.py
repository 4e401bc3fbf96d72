"""Modes that a system's inputs do not excite or its outputs do not see, and doing without them."""

from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Int

from .connect import balanced, matrices, namespace, transposed
from .modes import variation
from .precision import positive
from .state_space import StateSpace

# A coupling this weak, relatively, is a rounding error.
NO_COUPLING = 1e-11
# Rounding moves a double integrator by about this, relative to A, so such poles count as unstable.
NEARLY_UNSTABLE = 1e-7


def without_hidden_unstable(system: StateSpace) -> StateSpace:
    """A concrete system with the same response, and with no unstable mode that is not in it."""
    return transposed(_without_unreached(transposed(_without_unreached(system))))


def _without_unreached(system: StateSpace) -> StateSpace:
    A, B, C, D = matrices(balanced(system), np)
    if not len(A):
        return system
    size = np.linalg.norm(A) or 1.0

    def is_stable(real: float, imag: float) -> bool:
        return bool((np.hypot(real, imag) - 1 if system.dt else real) < -NEARLY_UNSTABLE * size)

    T, Q, k = scipy.linalg.schur(A, sort=is_stable)  # pyright: ignore
    # The last states do not depend on the others. These directions in them are reached.
    new = Q[:, k:].T @ B / (positive(np.linalg.norm(B, axis=0)) if B.size else 1)
    basis = new[:, :0]
    for _ in range(len(A) - k):
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        directions, lengths, _ = np.linalg.svd(new, full_matrices=False)
        new = directions[:, lengths > NO_COUPLING]
        basis, new = np.hstack([basis, new]), T[k:, k:] @ new / size
    if basis.shape[1] == len(A) - k:
        return system
    V = np.hstack([Q[:, :k], Q[:, k:] @ basis])
    return StateSpace(V.T @ A @ V, V.T @ B, C @ V, D, system.dt)


def hidden_integrators(system: StateSpace, pole: float) -> Int[np.ndarray, " 2"]:
    """How many of a concrete system's are unseen, and how many of the others are not excited."""

    def unseen(system: StateSpace) -> int:
        return int(np.sum(np.linalg.svd(_pencil(system), compute_uv=False) < NO_COUPLING))

    first = unseen(system)
    return np.array([first, unseen(transposed(_unseen_moved(system, first, pole)))])


def integrators_moved(system: StateSpace, counts: Any, pole: Any) -> StateSpace:
    """The same response, with those integrators at `pole`. It is differentiable once.

    Which combination of a controller's integrators is hidden depends on its parameters, so they
    cannot be taken out beforehand.
    """
    system = _unseen_moved(system, counts[0], pole)
    return transposed(_unseen_moved(transposed(system), counts[1], pole))


def _pencil(system: StateSpace) -> Any:
    """Its null vectors are the unseen integrators. Each row is in its own scale."""
    xp = namespace(system)
    rows = xp.vstack([system.A - np.eye(len(system.A)) * bool(system.dt), system.C])
    sizes = xp.abs(rows if xp is np else jax.lax.stop_gradient(rows)).sum(1, keepdims=True)
    return rows / xp.where(sizes > 0, sizes, 1.0)


def _unseen_moved(system: StateSpace, count: Any, pole: Any) -> StateSpace:
    xp, n = namespace(system, count), len(system.A)
    rows = xp.asarray(_pencil(system))
    fixed = rows if xp is np else jax.lax.stop_gradient(rows)
    U, singular, Vh = xp.linalg.svd(xp.where(xp.isfinite(fixed), fixed, 0.0), full_matrices=False)
    null = xp.arange(n) >= n - count
    directions = moving = xp.where(null[None], Vh.T, 0.0)
    if xp is not np:
        inverse = xp.where(null | (singular < NO_COUPLING), 0.0, 1 / singular)
        moving = directions - (Vh.T * inverse[None]) @ U.T @ variation(rows) @ directions
    A = system.A + (pole - float(bool(system.dt))) * moving @ directions.T
    return StateSpace(A, system.B, system.C, system.D, system.dt)
