"""Joining systems. Concrete matrices stay in NumPy, so that nothing is compiled or rounded."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Complex

from ..._runtime.compile import is_traced
from .precision import EPS
from .state_space import StateSpace, Timebase, assembled

# I - D22 Dk counts as singular if rounding leaves its inverse fewer than about three digits.
MAX_LOOP_CONDITION = 1e-3 / EPS


def namespace(*trees: Any) -> Any:
    # Flattening a system as a pytree is slow beside the small products that follow.
    parts = [list(vars(t).values()) if isinstance(t, StateSpace) else t for t in trees]
    return jnp if is_traced(parts) else np


def matrices(system: StateSpace, xp: Any) -> tuple[Any, Any, Any, Any]:
    A, B, C, D = (xp.asarray(M) for M in (system.A, system.B, system.C, system.D))
    return A, B, C, D


def zeros_and_gain(system: StateSpace) -> tuple[np.ndarray, float]:
    """For `gain * prod(s - zeros) / prod(s - poles)`. The gain is the first Markov parameter."""
    A, B, C, D = matrices(balanced(system), np)
    gain, noise, column, count = D.item(), 0.0, B, len(A)
    while abs(gain) <= noise and count:
        gain, noise = (C @ column).item(), len(A) * EPS * (abs(C) @ abs(column)).item()
        column, count = A @ column, count - 1
    if abs(gain) <= noise:
        return np.zeros(0), 0.0
    # The zeros do not depend on the gain, but a tiny one would be lost beside A.
    size = np.abs(A).max(initial=0) or 1.0
    b, c = (np.abs(M).max(initial=0) / size or 1.0 for M in (B, C))
    pencil = np.block([[A, B / b], [C / c, D / b / c]])
    zeros = scipy.linalg.eigvals(pencil, np.diag([1.0] * len(A) + [0.0]))
    return np.array(sorted(np.ravel(zeros), key=abs)[:count]), gain


def static_gain(D: Any, dt: Timebase) -> StateSpace:
    return assembled(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D, dt)


def response(
    system: StateSpace, points: Complex[np.ndarray, " k"]
) -> Complex[np.ndarray, "k outputs inputs"]:
    """The transfer matrix of a concrete system, at points of the s-plane or z-plane."""
    A, B, C, D = matrices(system, np)
    return np.array([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D for z in points])


def balanced(system: StateSpace) -> StateSpace:
    """A concrete system with its states scaled by powers of two, so that A is balanced."""
    A, B, C, D = matrices(system, np)
    if len(A) == 0:
        return system
    with np.errstate(invalid="ignore"):  # SciPy also casts the scales to integers.
        _, (d, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    return StateSpace(A * d / d[:, None], B / d[:, None], C * d, D, system.dt)


def diagonal(systems: Sequence[StateSpace], dt: Timebase) -> StateSpace:
    """The systems side by side."""
    join = block_diagonal if namespace(*systems) is np else jax.scipy.linalg.block_diag
    A, B, C, D = (join(*[getattr(system, name) for system in systems]) for name in "ABCD")
    return assembled(A, B, C, D, dt)


def block_diagonal(*blocks: Any) -> np.ndarray:
    """SciPy's is ten times slower, which shows in a search over uncertain parameters."""
    ends = np.cumsum([block.shape for block in blocks], axis=0)
    whole = np.zeros(ends[-1])
    for block, (row, column) in zip(blocks, ends, strict=True):
        whole[row - len(block) : row, column - block.shape[1] : column] = block
    return whole


def series(first: StateSpace, second: StateSpace) -> StateSpace:
    """`second` driven by the output of `first`."""
    xp = namespace(first, second)
    (A, B, C, D), (a, b, c, d) = matrices(first, xp), matrices(second, xp)
    joint = xp.vstack([xp.hstack([A, xp.zeros((len(A), len(a)))]), xp.hstack([b @ C, a])])
    return assembled(joint, xp.vstack([B, b @ D]), xp.hstack([d @ C, c]), d @ D, first.dt)


def transposed(system: StateSpace) -> StateSpace:
    return StateSpace(system.A.T, system.C.T, system.B.T, system.D.T, system.dt)


def fanned(systems: Sequence[StateSpace], dt: float) -> StateSpace:
    """The systems with one input, and their outputs stacked."""
    copies = np.vstack([np.eye(systems[0].D.shape[1])] * len(systems))
    return series(static_gain(copies, dt), diagonal(systems, dt))


def beside(system: StateSpace, before: int = 0, after: int = 0) -> StateSpace:
    """The system between so many signals that pass unchanged."""
    first, last = (static_gain(np.eye(size), system.dt) for size in (before, after))
    return diagonal([first, system, last], system.dt)


def with_idle_states(system: StateSpace, count: int, pole: Any) -> StateSpace:
    idle = StateSpace(pole * np.eye(count), np.zeros((count, 0)), np.zeros((0, count)))
    return diagonal([system, idle], system.dt)


def tustin(system: StateSpace, dt: float) -> StateSpace:
    """A continuous system with s = 2 (z - 1) / (dt (z + 1))."""
    xp = namespace(system)
    A, B, C, D = matrices(system, xp)
    inverse = xp.linalg.inv(xp.eye(len(A)) - A * dt / 2)
    B = inverse @ B * dt
    return StateSpace(2 * inverse - xp.eye(len(A)), B, C @ inverse, D + C @ B / 2, dt)


def held(system: StateSpace, dt: float) -> StateSpace:
    """A concrete continuous system behind a zero-order hold."""
    A, B, C, D = matrices(system, np)
    n, m = B.shape
    step = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    return StateSpace(step[:n, :n], step[:n, n:], C, D, dt)


def channel(system: StateSpace, inputs: Any, outputs: Any) -> StateSpace:
    """The part between some inputs and outputs; None takes all."""
    A, B, C, D = matrices(system, namespace(system))
    columns, rows = (slice(None) if i is None else np.array(i, int) for i in (inputs, outputs))
    return assembled(A, B[:, columns], C[rows], D[rows][:, columns], system.dt)


def feedback(system: StateSpace, controller: StateSpace) -> StateSpace:
    """Close u = K y around the last inputs and outputs. The controller's states come last.

    An ill-posed loop raises if it is concrete, and is NaN if it is traced.
    """
    xp = namespace(system, controller)
    (A, B, C, D), (a, b, c, d) = matrices(system, xp), matrices(controller, xp)
    n, k = len(A), len(a)
    w, z = B.shape[1] - len(d), len(C) - d.shape[1]
    D22, zeros = D[z:, w:], xp.zeros
    through = D22 @ d
    identity = xp.eye(len(through))
    try:
        inverse = xp.linalg.inv(identity - through)
    except np.linalg.LinAlgError:
        inverse = np.full_like(through, np.inf)
    # The condition number of the determinant. It does not depend on the signals' units, so blocks
    # in series are well-posed at any gain.
    with np.errstate(invalid="ignore"):
        condition = (xp.abs(inverse.T) * (identity + xp.abs(through))).max()
    if xp is np and not condition < MAX_LOOP_CONDITION and np.isfinite(through).all():
        raise ValueError(
            "The loop is ill-posed: I - D22 Dk is singular, where D22 is the plant's feedthrough "
            "from controls to measurements and Dk is the controller's."
        )
    inverse = inverse * xp.where(condition < MAX_LOOP_CONDITION, 1.0, xp.nan)
    # The measurements and controls, from the plant's state, the controller's, and w.
    y = inverse @ xp.hstack([C[z:], D22 @ c, D[z:, :w]])
    u = d @ y + xp.hstack([zeros((len(d), n)), c, zeros((len(d), w))])
    states = xp.vstack(
        [
            xp.hstack([A, zeros((n, k)), B[:, :w]]) + B[:, w:] @ u,
            xp.hstack([zeros((k, n)), a, zeros((k, w))]) + b @ y,
        ]
    )
    outputs = xp.hstack([C[:z], zeros((z, k)), D[:z, :w]]) + D[:z, w:] @ u
    n += k
    return StateSpace(states[:, :n], states[:, n:], outputs[:, :n], outputs[:, n:], system.dt)
