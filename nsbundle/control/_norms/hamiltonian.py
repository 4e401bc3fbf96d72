"""The level test of (26.44): the frequencies at which a singular value can equal a level.

The Hamiltonian matrix itself inverts `level² - DᵀD`, which is near singular when the peak is
close to the gain of D, and it resolves frequencies only to eps times the fastest pole. So we
take the pencil from which it derives, shifted and inverted. That has the same eigenvalues,
needs no such inverse, covers discrete time, and is accurate for some decades around the shift.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._systems.axis import ascending
from .._systems.state_space import StateSpace

# A shift this close to an eigenvalue, relatively, drowns the others: try another.
MIN_SHIFT_DISTANCE = 1e-4


def crossings(
    system: StateSpace, level: Float[Array, ""], shift: Float[Array, ""]
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Ascending w, among which is every crossing of `level`; and whether the solve was sound.

    No eigenvalue is dismissed for lying off the axis, since true crossings can be computed
    far from it. The gain at and between these frequencies has to decide.
    """
    n, (p, m) = len(system.A), system.D.shape
    root = jnp.sqrt(level)
    A, B, C, D = system.A, system.B / root, system.C / root, system.D / level
    # Rows: the state equation at z = a/b; the adjoint's at -s; G u = v; Gᴴ v = u.
    # Columns: the state, the adjoint state, u and v.
    forward = jnp.block([A, jnp.zeros((n, n)), B, jnp.zeros((n, p))])
    adjoint = jnp.block([jnp.zeros((n, n)), A.T, jnp.zeros((n, m)), C.T])
    dynamics, states = jnp.concatenate([forward, adjoint]), jnp.eye(2 * n, 2 * n + m + p)
    sign = jnp.repeat(jnp.array([1.0, -1.0]), n)[:, None]
    if system.dt:
        constant, linear = states - dynamics, sign * (states + dynamics)
    else:
        constant, linear = -dynamics, sign * states
    outputs = jnp.block(
        [[C, jnp.zeros((p, n)), D, -jnp.eye(p)], [jnp.zeros((m, n)), B.T, -jnp.eye(m), D.T]]
    )
    solved = jnp.linalg.solve(jnp.concatenate([constant + shift * linear, outputs]), states.T)
    inverted = shift * (linear @ solved if system.dt else sign * solved[: 2 * n])
    finite = jnp.isfinite(inverted).all()
    eigenvalues = jnp.linalg.eigvals(jnp.where(finite, inverted, 0.0))  # shift / (shift - s)
    size = jnp.abs(eigenvalues)
    w = jnp.where(size > 0, shift * jnp.abs(eigenvalues.imag) / size / size, 0.0)
    # The matrix is real and of even order, so the values of w come in equal pairs.
    return ascending(w)[::2], finite & (size.max() * MIN_SHIFT_DISTANCE < 1)
