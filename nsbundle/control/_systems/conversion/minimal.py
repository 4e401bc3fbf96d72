"""Taking from a transfer function the states that its response does not need.

No tolerance on ranks decides, since it would take a slow filter for zero. A state goes only if the
response, at some points beside the poles, is still the same without it.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..connect import matrices, response, transposed
from ..precision import EPS, positive
from ..state_space import StateSpace
from .rational import Points, Rational, with_conjugates

# Removing a state may change the response by this, relatively. More would hide a weak pole.
RTOL = 1e-10
# The source's coefficients, and our matrices, may each hold so many rounding errors. They excuse a
# change of at most this, beyond what one error would.
ROUNDINGS, MAX_EXCUSED = 100.0, 1e-8
# Rounding splits a k-fold root by eps^(1/k), but leaves the mean. Roots this close may be one.
CLUSTERS = 0.3, 3e-2, 1e-3, 1e-6, 1e-10
# A mode is worth trying to remove if it passes Hautus' test to this.
NEARLY_HIDDEN = 1e-7
# Smaller entries of a null vector are rounding errors, which would spoil a steep roll-off.
NEGLIGIBLE = 100 * EPS


def _allowed(doubt: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    return RTOL + np.minimum(ROUNDINGS * doubt, MAX_EXCUSED + doubt)


def without_common_roots(entry: Rational, points: Points, dt: float) -> Rational:
    """With multiple roots made whole again, and those that zeros and poles share cancelled."""
    origin, doubt = float(bool(dt)), entry.doubt(points)

    def change(old: Any, new: Any) -> np.ndarray:
        return np.abs(np.prod((points[:, None] - new) / (points[:, None] - old), axis=1) - 1)

    def merged(roots: np.ndarray) -> np.ndarray:
        allowed = np.minimum(ROUNDINGS * (doubt + EPS), MAX_EXCUSED / 10)
        for width in CLUSTERS:
            for root in roots[np.imag(roots) >= 0]:
                near = np.abs(roots - root) <= width * abs(root - origin)
                if near.sum() < 2 or np.all(roots[near] == root):
                    continue
                mirror, new = np.isin(roots, roots[near].conj()), roots.copy()
                new[mirror], new[near] = roots[near].mean().conjugate(), roots[near].mean()
                new[near & mirror] = np.real(new[near & mirror])
                symmetric = np.all(near == mirror) or not np.any(near & mirror)
                if symmetric and np.all(change(roots, new) <= allowed):
                    roots = new
        return roots[np.imag(roots) >= 0]

    zeros, poles = (list(merged(with_conjugates(r))) for r in (entry.zeros, entry.poles))
    for pole in list(poles):
        alike = [zero for zero in zeros if bool(zero.imag) == bool(pole.imag)]
        if alike:
            zero = min(alike, key=lambda zero: abs(zero - pole))
            pair = (with_conjugates(np.array([root])) for root in (pole, zero))
            if np.all(change(*pair) <= _allowed(doubt)):
                zeros.remove(zero)
                poles.remove(pole)
    return dataclasses.replace(
        entry, zeros=np.array(zeros, complex), poles=np.array(poles, complex)
    )


def entry_sizes(G: Complex[np.ndarray, "k p m"]) -> Float[np.ndarray, "k p m"]:
    """What each entry's error is relative to: the lesser of the largest in its row and column."""
    return np.minimum(np.abs(G).max(1, keepdims=True), np.abs(G).max(2, keepdims=True))


def without_shared_poles(
    system: StateSpace, entries: Sequence[Rational], points: Points
) -> StateSpace:
    """`system` has the states of each entry, though several may need a pole only once."""
    if not (suspects := _shared_poles(entries, system.dt)):
        return system
    A, B, C, D = matrices(system, np)
    states = np.array([np.linalg.solve(z * np.eye(len(A)) - A, B) for z in points])
    wanted, noise = C @ states + D, EPS * (np.abs(C) @ np.abs(states) + np.abs(D))
    rtol = _allowed(np.max([entry.doubt(points) for entry in entries], axis=0))
    allowed = rtol[:, None, None] * entry_sizes(wanted) + ROUNDINGS * noise

    def is_faithful(smaller: StateSpace) -> bool:
        return bool(np.all(np.abs(response(smaller, points) - wanted) <= allowed))

    for pole in suspects:
        for flip in (lambda system: system, transposed):
            for _ in range(len(system.A)):
                smaller = map(flip, _without_unseen(flip(system), pole))
                if (found := next(filter(is_faithful, smaller), None)) is None:
                    break
                system = found
    return system


def _shared_poles(entries: Sequence[Rational], dt: float) -> list[complex]:
    """The means of the clusters of poles that span several entries, narrowest first."""
    poles = np.concatenate([entry.poles for entry in entries])
    owners = np.repeat(np.arange(len(entries)), [len(entry.poles) for entry in entries])
    reach = np.abs(poles - bool(dt))
    gaps, means = np.abs(poles[:, None] - poles), []
    for width in CLUSTERS[:1:-1]:
        # A pole that should be 0 often comes out as a rounding error of the others.
        for near in gaps <= np.maximum(width * reach, NEGLIGIBLE * reach.max(initial=0))[:, None]:
            if len(set(owners[near])) > 1:
                same = np.all(poles[near] == poles[near][0])
                means.append(complex(poles[near][0] if same else poles[near].mean()))
    return list(dict.fromkeys(means))


def _without_unseen(system: StateSpace, pole: complex) -> Iterator[StateSpace]:
    """The system without its least visible modes at `pole`: all of them first, and then fewer."""
    A, B, C, D = matrices(system, np)
    if len(A) == 0:
        return
    pole, identity = pole if pole.imag else pole.real, np.eye(len(A))
    # Each row in its own scale, which for a state is at least the pole's.
    rows = np.vstack([A - pole * identity, C])
    sizes = np.abs(np.vstack([A - bool(system.dt) * identity, C])).max(1)
    sizes[: len(A)] = np.maximum(sizes[: len(A)], abs(pole - bool(system.dt)))
    sizes[len(A) :] = np.maximum(sizes[len(A) :], np.abs(D).max(1))
    _, singular, Vh = np.linalg.svd(rows / positive(sizes)[:, None], full_matrices=False)
    for count in range(np.count_nonzero(singular < NEARLY_HIDDEN), 0, -1):
        V = Vh[-count:].conj().T
        V = np.hstack([np.real(V), np.imag(V)]) if pole.imag else V
        if V.shape[1] > len(A):
            continue
        # By elimination, which unlike a rotation leaves the other states as they are.
        order = scipy.linalg.qr(V.T, mode="r", pivoting=True)[-1]
        gone, kept = order[: V.shape[1]], np.sort(order[V.shape[1] :])
        shares = V[kept] @ np.linalg.pinv(V[gone])
        T = identity[kept] - np.where(np.abs(shares) < NEGLIGIBLE, 0, shares) @ identity[gone]
        yield StateSpace(T @ A[:, kept], T @ B, C[:, kept], D, system.dt)
