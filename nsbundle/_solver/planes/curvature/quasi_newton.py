"""Q by damped BFGS, in full or with limited memory."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...._runtime.arrays import Count, Flag, Scalar, Vector, epsilon, ratio, scalar
from ...._runtime.reductions import dot, total
from .interface import AbstractCurvature, CurvatureState, Secant
from .matrices import Dense, LowRank

DENSE_LIMIT = 250
"""The most variables for which BFGS is held in full; it is factorised at every step."""

RANK = 16
"""Beyond that, Q differs from a multiple of the identity in so many directions."""

DAMPING = 0.2
"""Powell's damping: one update lowers the curvature along its step by at most this factor."""

Square = Float[Array, "n n"]


class QuasiNewton(AbstractCurvature):
    """The default Q: the Hessian where the code is read, and otherwise damped BFGS.

    BFGS is held in full up to 250 variables, and with limited memory beyond.

    Args:
        delay: The number of evaluations for which BFGS stays zero. Many problems are solved sooner
            without it, so by default this is 3(n + 15), with n counted up to 100.
    """

    delay: int | None = eqx.field(default=None, static=True, kw_only=True)

    def is_awaited(self, evaluations: Count, n: Count) -> Flag:
        return evaluations < (3 * (jnp.minimum(n, 100) + 15) if self.delay is None else self.delay)

    def init(self, x: Vector) -> CurvatureState:
        n, zero, off = len(x), scalar(0, x), jnp.array(False)
        if n <= DENSE_LIMIT:
            return CurvatureState(Dense(jnp.zeros((n, n), x.dtype), off), zero)
        directions, values = jnp.eye(RANK, n, dtype=x.dtype), jnp.zeros(RANK, x.dtype)
        return CurvatureState(LowRank(zero, directions, values, off), zero, jnp.diag(values))

    def update(self, state: CurvatureState, secant: Secant) -> CurvatureState:
        learn, usable = _learn_dense, secant.usable
        if not isinstance(state.matrix, Dense):
            # A low rank cannot describe many kinks, and only gets in the way of the planes.
            learn, usable = _learn_limited, usable & secant.quadratic
        return lax.cond(
            usable & (state.matrix.on | secant.due),
            lambda: learn(state, secant),
            lambda: state,
        )


def _softening(secant: Secant) -> Scalar:
    # BFGS takes the jump at a kink for curvature, and would unlearn it only one direction a step.
    return scalar(jnp.where(secant.too_stiff, 0.5, 1.0), secant.tau)


def _updated(entries: Square, step: Vector, change: Vector) -> tuple[Square, Vector]:
    """Q after the damped update, and Q step / stepᵀ Q step from before it."""
    image = entries @ step
    assumed, seen = dot(step, image), dot(step, change)
    share = jnp.where(seen < DAMPING * assumed, ratio((1 - DAMPING) * assumed, assumed - seen), 1)
    change = share * change + (1 - share) * image
    seen = dot(step, change)
    added, removed = change * lax.rsqrt(seen), image * lax.rsqrt(assumed)
    valid = (assumed > 0) & (seen > 0) & jnp.isfinite(total(added**2 + removed**2))
    added, removed = jnp.where(valid, added, 0), jnp.where(valid, removed, 0)
    # Raising the diagonal covers the rounding errors, which could make Q indefinite.
    entries = entries + jnp.diag(len(step) * epsilon(entries) * jnp.diagonal(entries))
    entries = entries + jnp.outer(added, added) - jnp.outer(removed, removed)
    return entries, jnp.where(valid, image / assumed, 0)


def _learn_dense(state: CurvatureState, secant: Secant) -> CurvatureState:
    last = state.matrix
    assert isinstance(last, Dense)
    first = secant.tau * jnp.eye(len(secant.x), dtype=secant.tau.dtype)
    entries = _updated(jnp.where(last.on, last.entries, first), secant.step, secant.change)[0]
    scale = jnp.minimum(_softening(secant), secant.bound / total(jnp.diagonal(entries)))
    return CurvatureState(Dense(scale * entries, jnp.array(True)), state.lowest)


def _learn_limited(state: CurvatureState, secant: Secant) -> CurvatureState:
    """Update Q in the span of its directions and the secant, and keep the most unusual of those."""
    last = state.matrix
    assert isinstance(last, LowRank) and state.guess is not None
    rows = jnp.concatenate([last.directions, secant.step[None], secant.change[None]])
    basis, triangle = jnp.linalg.qr(rows.T)
    old, step, change = triangle[:, :RANK], triangle[:, RANK], triangle[:, RANK + 1]
    shift = jnp.where(last.on, last.shift, secant.tau)
    identity = jnp.eye(RANK + 2, dtype=rows.dtype)

    def widened(part: Square) -> Square:
        excess = jnp.where(last.on, part - shift * identity[:RANK, :RANK], 0)
        return shift * identity + old @ excess @ old.T

    entries, guess = widened(jnp.diag(last.values)), widened(state.guess)
    # The curvature of one piece says little about that of a combination of many.
    typical = ratio(change @ change, step @ change)
    factor = jnp.where((typical > 0) & secant.alone, typical / shift, 1)
    entries, normal = _updated(entries + (factor - 1) * guess, step, change)
    replaced = jnp.outer(guess @ step - dot(step, guess @ step) * normal / 2, normal)
    guess = factor * (guess - replaced - replaced.T)
    values, vectors = jnp.linalg.eigh(entries)
    values, shift = jnp.maximum(values, epsilon(values) * values[-1]), factor * shift
    kept = lax.top_k(jnp.abs(jnp.log(values / shift)), RANK)[1]
    scale = jnp.minimum(_softening(secant), secant.bound / jnp.maximum(shift, values[-1]))
    values, vectors = values[kept], vectors[:, kept]
    matrix = LowRank(scale * shift, (basis @ vectors).T, scale * values, jnp.array(True))
    return CurvatureState(matrix, state.lowest, scale * vectors.T @ guess @ vectors)
