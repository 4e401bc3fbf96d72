"""A realisation whose entries can be rounded: block diagonal by poles, and well scaled."""

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from .axis import in_s
from .connect import balanced, diagonal, matrices
from .precision import EPS
from .state_space import StateSpace
from .units import SAMPLE_DIRECTION

# The form with the most blocks is taken, unless rounding harms it this many times as much.
TOLERATED = 3.0
SAMPLES = 16


def modal_form(system: StateSpace, speeds: Float[np.ndarray, " k"]) -> StateSpace:
    """The same response, slowest poles first. It is judged at frequencies around `speeds`.

    The terms of close poles cancel, so they share a triangular block. How close that is, is found
    by trial: the nearest two groups of poles are joined, again and again.
    """
    system = balanced(system)
    poles = np.linalg.eigvals(np.asarray(system.A)).astype(complex)
    poles = poles[np.imag(poles) >= 0]
    poles = poles[np.argsort(np.abs(in_s(poles, system.dt)))]
    points = SAMPLE_DIRECTION * np.geomspace(speeds.min(), speeds.max(), SAMPLES)
    points = np.exp(points * system.dt) if system.dt else points
    wanted = _response(system, points)[0]
    slowest = speeds.min() * (system.dt or 1)
    sizes = np.abs(poles - bool(system.dt)) + slowest
    distances = np.abs(poles[:, None] - poles) / (sizes[:, None] + sizes)
    labels, forms = np.arange(len(poles)), []
    for _ in poles:
        for keep_pairs in (False, True):
            with np.errstate(all="ignore"):
                form = _split(system, poles, labels, keep_pairs, slowest)
            if form is not None:
                response, spread = _response(form, points)
                # A split that was ill-conditioned has changed the response already.
                errors = spread + np.abs(response - wanted) / EPS**0.5
                forms.append((_relative(errors, wanted), form))
        apart = np.where(labels[:, None] != labels, distances, np.inf)
        first, second = sorted(labels[list(np.unravel_index(apart.argmin(), apart.shape))])
        labels = np.where(labels == second, first, labels)
    least = min((harm for harm, _ in forms), default=np.inf)
    return next((form for harm, form in forms if harm <= TOLERATED * least), system)


def _response(system: StateSpace, points: Complex[np.ndarray, " k"]) -> tuple[np.ndarray, ...]:
    """At each point, the response, and its change per relative change in every entry."""
    A, B, C, D = matrices(system, np)
    R = np.linalg.inv(points[:, None, None] * np.eye(len(A)) - A)
    left, right = np.abs(C @ R), np.abs(R @ B)
    return C @ R @ B + D, (left @ abs(A) + abs(C)) @ right + left @ abs(B) + abs(D)


def _relative(errors: np.ndarray, response: np.ndarray) -> float:
    sizes = np.abs(response).max((1, 2))
    return float(np.max(errors.max((1, 2)) / np.where(sizes > 0, sizes, 1)))


def _split(
    system: StateSpace,
    poles: Complex[np.ndarray, " k"],
    labels: np.ndarray,
    keep_pairs: bool,
    slowest: float,
) -> StateSpace | None:
    """One block for each label, or None if two share a pole."""
    (A, B, C, D), blocks = matrices(system, np), []
    try:
        for label in np.unique(labels):

            def belongs(real: float, imag: float, label: int = label) -> bool:
                return labels[np.abs(poles - complex(real, abs(imag))).argmin()] == label

            T, Q, k = scipy.linalg.schur(A, sort=belongs)  # pyright: ignore
            X = np.zeros((k, len(T) - k))
            if X.size:
                X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
            B, C = Q.T @ B, C @ Q
            if k:
                block = StateSpace(T[:k, :k], B[:k] - X @ B[k:], C[:, :k], dt=system.dt)
                blocks.append(_scaled(block, keep_pairs, slowest))
            A, B, C = T[k:, k:], B[k:], C[:, k:] + C[:, :k] @ X
        B, C = np.vstack([b.B for b in blocks]), np.hstack([b.C for b in blocks])
        return None if len(A) else StateSpace(diagonal(blocks, system.dt).A, B, C, D, system.dt)
    except (np.linalg.LinAlgError, ValueError):  # The latter is for entries that overflowed.
        return None


def _scaled(block: StateSpace, keep_pairs: bool, slowest: float) -> StateSpace:
    """With B and C of one size. A lone pair becomes [[a, b], [-b, a]], unless it is to be kept.

    That form suits a pair only if it is well clear of the real axis.
    """
    A, B, C, D = matrices(block, np)
    if len(A) == 2 and A[1, 0] and not keep_pairs:
        d = np.array([1, np.sign(A[0, 1]) * np.sqrt(-A[1, 0] / A[0, 1])])
        A, B, C = A * d / d[:, None], B / d[:, None], C * d
    elif len(A) > 1:
        T = _balancing_basis(A - np.eye(len(A)) * bool(block.dt), B, C, slowest)
        A, Q = scipy.linalg.schur(np.linalg.solve(T, A @ T))  # pyright: ignore
        B, C = Q.T @ np.linalg.solve(T, B), C @ T @ Q
    sizes = np.linalg.norm(B), np.linalg.norm(C)
    factor = np.sqrt(sizes[1] / sizes[0]) if all(sizes) else 1.0
    return StateSpace(A, B * factor, C / factor, D, block.dt)


def _balancing_basis(A: np.ndarray, B: np.ndarray, C: np.ndarray, slowest: float) -> np.ndarray:
    """That in which the Gramians are equal and diagonal, with the poles shifted to the left."""
    poles = np.linalg.eigvals(A)
    A = A - (poles.real.max() + np.abs(poles).max() + slowest) * np.eye(len(A))

    def root(A: np.ndarray, B: np.ndarray) -> np.ndarray:
        squares, vectors = np.linalg.eigh(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T))
        return vectors * np.sqrt(np.maximum(squares, EPS * (squares.max() or 1)))

    reach, sight = root(A, B), root(A.T, C.T)
    _, hankel, Vh = np.linalg.svd(sight.T @ reach)
    return reach @ Vh.T / np.sqrt(hankel)
