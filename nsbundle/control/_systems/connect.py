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
from .state_space import StateSpace

# I - D22 Dk counts as singular if rounding leaves its inverse fewer than about three digits.
MAX_LOOP_CONDITION = 1e-3 / EPS


def namespace(*trees: Any) -> Any:
    return jnp if is_traced(trees) else np


def matrices(system: StateSpace, xp: Any) -> tuple[Any, Any, Any, Any]:
    A, B, C, D = (xp.asarray(M) for M in (system.A, system.B, system.C, system.D))
    return A, B, C, D


def static_gain(D: Any, dt: float) -> StateSpace:
    return StateSpace(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D, dt)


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


def diagonal(systems: Sequence[StateSpace], dt: float) -> StateSpace:
    """The systems side by side."""
    join = jax.scipy.linalg.block_diag if is_traced(systems) else scipy.linalg.block_diag
    A, B, C, D = (join(*[getattr(system, name) for system in systems]) for name in "ABCD")
    return StateSpace(A, B, C, D, dt)


def series(first: StateSpace, second: StateSpace) -> StateSpace:
    """`second` driven by the output of `first`."""
    xp = namespace(first, second)
    (A, B, C, D), (a, b, c, d) = matrices(first, xp), matrices(second, xp)
    joint = xp.block([[A, xp.zeros((len(A), len(a)))], [b @ C, a]])
    return StateSpace(joint, xp.vstack([B, b @ D]), xp.hstack([d @ C, c]), d @ D, first.dt)


def difference(first: StateSpace, second: StateSpace) -> StateSpace:
    xp = namespace(first, second)
    (_, B, C, D), (_, b, c, d) = matrices(first, xp), matrices(second, xp)
    A = diagonal([first, second], first.dt).A
    return StateSpace(A, xp.vstack([B, b]), xp.hstack([C, -c]), D - d, first.dt)


def channel(system: StateSpace, inputs: Any, outputs: Any) -> StateSpace:
    """The part between some inputs and outputs; None takes all."""
    A, B, C, D = matrices(system, namespace(system))
    columns, rows = (slice(None) if i is None else np.array(i) for i in (inputs, outputs))
    return StateSpace(A, B[:, columns], C[rows], D[rows][:, columns], system.dt)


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
    loop, size = xp.eye(len(through)) - through, 1 + xp.abs(through).max()
    if xp is np and np.linalg.svd(loop, compute_uv=False)[-1] * MAX_LOOP_CONDITION < size:
        raise ValueError(
            "The loop is ill-posed: I - D22 Dk is singular, where D22 is the plant's feedthrough "
            "from controls to measurements and Dk is the controller's."
        )
    inverse = xp.linalg.inv(loop)
    inverse = inverse * xp.where(xp.abs(inverse).max() * size < MAX_LOOP_CONDITION, 1.0, xp.nan)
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
