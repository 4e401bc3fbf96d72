"""The H2 norm, by methods that need neither a Schur form nor eigenvectors."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Complex, Float

from ..._runtime.compile import is_traced
from .._systems.axis import as_complex
from .._systems.conversion.libraries import as_state_space
from .._systems.modes import balancing, find_modes
from .._systems.precision import EPS, in_float64
from .._systems.state_space import StateSpace

# The expansion costs O(n⁴). Larger systems take a Gramian instead, if its estimated relative
# error is below this. On an ill-conditioned realisation it can lose every digit.
MAX_EXPANDED_STATES, GRAMIAN_RTOL = 64, 1e-9
# Of the sign iteration. About ten steps are usual, fifty with a nearly marginal pole.
MAX_STEPS = 100


def h2_norm(system: Any) -> Float[Array, ""]:
    """The H2 norm: the root of the energy in the impulse response.

    It is inf, with zero gradient, if the system is unstable or marginally stable, or has a
    nonzero D in continuous time; on concrete input the latter also warns. In discrete time the
    energy is the plain sum over samples, whatever `dt` is.
    """
    system = as_state_space(system)
    if not system.dt and not is_traced(system.D) and np.any(system.D):
        warnings.warn(
            "The H2 norm is infinite because the feedthrough D is not zero in continuous time. "
            "Remove D, or weight the system with a strictly proper filter.",
            RuntimeWarning,
            stacklevel=2,
        )
    return in_float64("h2_norm", _h2_norm, system)


@jax.jit
def _h2_norm(system: StateSpace) -> Float[Array, ""]:
    A, B, C, D, dt = system.A, system.B, system.C, system.D, system.dt
    finite = jnp.stack([jnp.isfinite(M).all() for M in (A, B, C, D)]).all()
    bounded = jnp.array(True) if dt else jnp.all(D == 0)
    energy = jnp.sum(D**2)
    if len(A):
        modes = find_modes(jnp.where(finite, A, 0.0), dt)
        bounded &= modes.stable
        # A harmless stand-in keeps NaN out of the gradient of an unstable system.
        stand_in = 0.0 if dt else -1.0
        A = jnp.where(bounded & finite, A, stand_in * jnp.eye(len(A)))
        poles = jnp.where(bounded & finite, modes.poles, stand_in)
        d = balancing(*jax.lax.stop_gradient((A, B, C)))
        A, B, C = A * d[None, :] / d[:, None], B / d[:, None], C * d[None, :]
        if len(A) <= MAX_EXPANDED_STATES:
            energy += _expansion(A, B, C, poles, dt)
        else:
            energy += _by_gramian_if_accurate(A, B, C, poles, dt)
    zero = energy <= 0
    norm = jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, energy)))
    return jnp.where(finite, jnp.where(bounded, norm, jnp.inf), jnp.nan)


def _expansion(
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    C: Float[Array, "p n"],
    poles: Complex[Array, " n"],
    dt: float,
) -> Float[Array, ""]:
    """The energy as a sum of squares, by the low-rank ADI iteration with the poles as shifts.

    Each step splits off one term and multiplies B by an all-pass function of A that vanishes
    at one pole, so after n steps nothing is left, whether or not A is defective. Unlike
    `trace(C X Cᵀ)` with a Gramian X, this keeps its digits on companion matrices. A second pass
    takes up what rounding left, and makes derivatives exact to third order with the shifts fixed.
    """
    A, C, identity = as_complex(A), as_complex(C), jnp.eye(len(A), dtype=jnp.complex128)

    def step(rest: Array, pole: Array) -> tuple[Array, Array]:
        if dt:
            solved = jnp.linalg.solve(identity - pole.conj() * A, rest)
            rest, weight = A @ solved - pole * solved, 1 - jnp.abs(pole) ** 2
        else:
            solved = jnp.linalg.solve(A + pole.conj() * identity, rest)
            rest, weight = rest - (pole + pole.conj()) * solved, -2 * pole.real
        output = C @ solved
        return rest, weight * jnp.sum(output.real**2 + output.imag**2)

    # Solving again for a derivative is cheaper than keeping 2n factorisations.
    return jax.lax.scan(jax.checkpoint(step), as_complex(B), jnp.tile(poles, 2))[1].sum()


def _by_gramian_if_accurate(
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    C: Float[Array, "p n"],
    poles: Complex[Array, " n"],
    dt: float,
) -> Float[Array, ""]:
    """The energy errs by the residual of one Gramian's equation, weighted by the other Gramian."""
    a, b, c = jax.lax.stop_gradient((A, B, C))
    X, Y = _lyapunov(a, b @ b.T, dt), _lyapunov(a.T, c.T @ c, dt)
    residual = b @ b.T + (a @ X @ a.T - X if dt else a @ X + X @ a.T)
    # In the root mean square, since rounding errors have random signs.
    rounding = jnp.linalg.norm(Y * (jnp.abs(a) @ jnp.abs(X))) + jnp.linalg.norm(X * (c.T @ c))
    energy, dual = jnp.sum((c @ X) * c), jnp.sum((Y @ b) * b)
    error = jnp.abs(jnp.sum(Y * residual)) + jnp.abs(energy - dual) + EPS * rounding
    return jax.lax.cond(
        error <= GRAMIAN_RTOL * energy,
        # Solved again, so that a Gramian that has failed stays out of the derivatives.
        lambda: jnp.sum((C @ _lyapunov(A, B @ B.T, dt)) * C),
        lambda: _expansion(A, B, C, poles, dt),
    )


def _lyapunov(A: Float[Array, "n n"], Q: Float[Array, "n n"], dt: float) -> Float[Array, "n n"]:
    """X with `A X + X Aᵀ + Q = 0`, or `A X Aᵀ - X + Q = 0` in discrete time, for stable A."""
    iterate = _cayley if dt else _sign_iteration
    return jax.lax.custom_linear_solve(
        lambda X: X - A @ X @ A.T if dt else -(A @ X + X @ A.T),
        Q,
        solve=lambda _, Q: iterate(A, Q),
        transpose_solve=lambda _, Q: iterate(A.T, Q),
    )


def _cayley(A: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The discrete equation, solved as the continuous one with the same solution."""
    identity = jnp.eye(len(A))
    factors = lu_factor(A + identity)
    Q = lu_solve(factors, lu_solve(factors, 2 * Q).T).T
    return _sign_iteration(lu_solve(factors, A - identity), Q)


def _sign_iteration(A: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Roberts' Newton iteration for the matrix sign function: A tends to -I, and Q to 2 X."""

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        A, Q, _, count = state
        inverse = jnp.linalg.inv(A)
        # Scaling centres the spectrum on -1, so stiffness costs only a few steps.
        scale = jnp.sqrt(jnp.linalg.norm(inverse) / jnp.linalg.norm(A))
        distance = jnp.abs(A + jnp.eye(len(A))).sum()
        Q = (scale * Q + inverse @ Q @ inverse.T / scale) / 2
        return (scale * A + inverse / scale) / 2, Q, distance, count + 1

    def unfinished(state: tuple[Array, Array, Array, Array]) -> Array:
        # The distance is from before the last step, which squared it.
        return (state[2] > EPS**0.5) & (state[3] < MAX_STEPS)

    _, Q, _, count = jax.lax.while_loop(unfinished, step, (A, Q, jnp.ones(()), jnp.array(0)))
    return Q * jnp.where(count < MAX_STEPS, 0.5, jnp.nan)
