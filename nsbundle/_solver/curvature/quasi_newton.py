"""Q by damped BFGS, in full or with limited memory."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._runtime.arrays import Count, Flag, Scalar, Vector, epsilon, ratio, scalar
from ..._runtime.reductions import dot, total
from .interface import AbstractCurvature, CurvatureState, Secant
from .matrices import Dense, LowRank

DENSE_LIMIT = 250
"""The most variables for which BFGS is held in full; it is factorised at every step."""

RANK = 16
"""Beyond that, Q differs from a multiple of the identity in so many directions."""

ISOTROPIC = 0.99
"""The squared cosine between a step and its change in gradient that shows Q ∝ I. A low rank only
makes the tangent program harder, but that Q makes it no harder than τ does."""

DAMPING = 0.2
"""Powell's damping: one update lowers the curvature along its step by at most this factor."""

GUESS_FACTORS = 0.1, 2.0
"""The least and the most by which one step rescales the part of Q that no step has replaced. That
part is a guess from the first step, which follows the steepest direction. With correlated columns
it is decades too stiff for all others, and BFGS would unlearn that one direction at a time."""

Square = Float[Array, "n n"]


class QuasiNewton(AbstractCurvature):
    """Damped BFGS, in full up to 250 variables and with limited memory beyond.

    Args:
        delay: The number of evaluations for which Q stays zero. Many problems are solved sooner
            without Q, so by default this is 3(n + 15), with n counted up to 100. Where the
            pieces of the objective are known it is 0 up to 250 variables. Beyond, it is 10 + n/100,
            up to 300, unless the curvature is the same in all directions.
    """

    delay: int | None = eqx.field(default=None, static=True, kw_only=True)

    def is_awaited(self, evaluations: Count, n: Count, smooth: bool) -> Flag:
        with_pieces = jnp.where(n <= DENSE_LIMIT, 0, jnp.minimum(10 + n // 100, 300))
        default = with_pieces if smooth else 3 * (jnp.minimum(n, 100) + 15)
        return evaluations < (default if self.delay is None else self.delay)

    def init(self, x: Vector) -> CurvatureState:
        n, zero, off = len(x), scalar(0, x), jnp.array(False)
        if n <= DENSE_LIMIT:
            zeros = jnp.zeros((n, n), x.dtype)
            return CurvatureState(Dense(zeros, off), zero, zeros)
        zeros = jnp.zeros((RANK, RANK), x.dtype)
        matrix = LowRank(zero, jnp.eye(RANK, n, dtype=x.dtype), zeros[0], off)
        return CurvatureState(matrix, zero, zeros)

    def update(self, state: CurvatureState, secant: Secant) -> CurvatureState:
        along = ratio(dot(secant.step, secant.change), dot(secant.step, secant.step))
        initial = along if secant.smooth else secant.tau
        # Linear pieces show only rounding errors, and leave Q off.
        due = secant.due
        if secant.smooth and self.delay is None:
            due |= along * dot(secant.step, secant.change) > ISOTROPIC * dot(
                secant.change, secant.change
            )
        begin = due & (initial > epsilon(along) ** 0.5 * secant.tau)
        learn, usable = _learn_dense, secant.usable
        if not isinstance(state.matrix, Dense):
            # A low rank cannot describe many kinks, and only gets in the way of the planes.
            learn, usable = _learn_limited, usable & (secant.smooth | secant.quadratic)
        return lax.cond(
            usable & (state.matrix.on | begin),
            lambda: learn(state, secant, initial),
            lambda: state,
        )


def _softening(secant: Secant) -> Scalar:
    # BFGS takes the jump at a kink for curvature, and would unlearn it only one direction a step.
    return scalar(jnp.where(secant.too_stiff, 0.5, 1.0), secant.tau)


def _guess_factor(entries: Square, guess: Square, step: Vector, change: Vector) -> Scalar:
    """The factor for the part of Q that is still a `guess`, by its share in the step's misfit."""
    assumed = dot(step, entries @ step)
    misfit = ratio(dot(step, change), assumed, 1) - 1
    return jnp.clip(1 + misfit * ratio(dot(step, guess @ step), assumed), *GUESS_FACTORS)


def _updated(entries: Square, guess: Square, step: Vector, change: Vector) -> tuple[Square, Square]:
    """Q after the damped update, and what is left in it of the `guess`."""
    image, guessed = entries @ step, guess @ step
    assumed, seen = dot(step, image), dot(step, change)
    share = jnp.where(seen < DAMPING * assumed, ratio((1 - DAMPING) * assumed, assumed - seen), 1)
    change = share * change + (1 - share) * image
    seen = dot(step, change)
    added, removed = change * lax.rsqrt(seen), image * lax.rsqrt(assumed)
    valid = (assumed > 0) & (seen > 0) & jnp.isfinite(total(added**2 + removed**2))
    added, removed = jnp.where(valid, added, 0), jnp.where(valid, removed, 0)
    normal = jnp.where(valid, image / assumed, 0)
    replaced = jnp.outer(guessed - dot(step, guessed) * normal / 2, normal)
    # Raising the diagonal covers the rounding errors, which could make Q indefinite.
    entries = entries + jnp.diag(len(step) * epsilon(entries) * jnp.diagonal(entries))
    entries = entries + jnp.outer(added, added) - jnp.outer(removed, removed)
    return entries, guess - replaced - replaced.T


def _learn_dense(state: CurvatureState, secant: Secant, initial: Scalar) -> CurvatureState:
    assert isinstance(state.matrix, Dense)
    on, first = state.matrix.on, initial * jnp.eye(len(secant.x), dtype=initial.dtype)
    entries, guess = jnp.where(on, state.matrix.entries, first), jnp.where(on, state.memory, first)
    if secant.smooth:
        factor = _guess_factor(entries, guess, secant.step, secant.change)
        entries, guess = entries + (factor - 1) * guess, factor * guess
    entries, guess = _updated(entries, guess, secant.step, secant.change)
    scale = jnp.minimum(_softening(secant), secant.bound / total(jnp.diagonal(entries)))
    guess = scale * guess if secant.smooth else state.memory
    return CurvatureState(Dense(scale * entries, jnp.array(True)), state.lowest, guess)


def _learn_limited(state: CurvatureState, secant: Secant, initial: Scalar) -> CurvatureState:
    """Update Q in the span of its directions and the secant, and keep the most unusual of those."""
    assert isinstance(last := state.matrix, LowRank)
    rows = jnp.concatenate([last.directions, secant.step[None], secant.change[None]])
    basis, triangle = jnp.linalg.qr(rows.T)
    old, step, change = triangle[:, :RANK], triangle[:, RANK], triangle[:, RANK + 1]
    shift, identity = jnp.where(last.on, last.shift, initial), jnp.eye(RANK + 2, dtype=rows.dtype)

    def widened(part: Square) -> Square:
        excess = jnp.where(last.on, part - shift * identity[:RANK, :RANK], 0)
        return shift * identity + old @ excess @ old.T

    entries, guess = widened(jnp.diag(last.values)), widened(state.memory)
    if secant.smooth:
        factor = _guess_factor(entries, guess, step, change)
    else:  # The curvature of one piece says little about that of a combination of many.
        typical = ratio(change @ change, step @ change)
        factor = jnp.where((typical > 0) & secant.alone, typical / shift, 1)
    entries, guess = _updated(entries + (factor - 1) * guess, factor * guess, step, change)
    values, vectors = jnp.linalg.eigh(entries)
    values, shift = jnp.maximum(values, epsilon(values) * values[-1]), factor * shift
    kept = lax.top_k(jnp.abs(jnp.log(values / shift)), RANK)[1]
    scale = jnp.minimum(_softening(secant), secant.bound / jnp.maximum(shift, values[-1]))
    values, vectors = values[kept], vectors[:, kept]
    matrix = LowRank(scale * shift, (basis @ vectors).T, scale * values, jnp.array(True))
    return CurvatureState(matrix, state.lowest, scale * vectors.T @ guess @ vectors)
