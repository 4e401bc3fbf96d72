"""Q by damped BFGS, in full or with limited memory."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._runtime.arrays import Count, Flag, Scalar, Vector, epsilon, ratio, replace, scalar, select
from ..._runtime.reductions import dot, total
from .interface import AbstractCurvature, CurvatureState, Secant
from .matrices import Dense, LowRank, Matrix

DENSE_LIMIT = 250
"""The most variables for which BFGS is held in full; it is factorised at every step."""

MEMORY = 8
"""The pairs that limited-memory BFGS keeps."""

ISOTROPIC = 0.99
"""The squared cosine between a step and its change in gradient that shows Q ∝ I. A few pairs only
make the tangent program harder, but that Q makes it no harder than τ does."""

DAMPING = 0.2
"""Powell's damping: one update lowers the curvature along its step by at most this factor."""


class _Pairs(eqx.Module):
    steps: Float[Array, "memory n"]
    changes: Float[Array, "memory n"]


def _bfgs(matrix: Matrix, step: Vector, change: Vector) -> tuple[Vector, Vector, Vector]:
    """The vectors a, r of the damped update Q + aaᵀ - rrᵀ, and the damped `change`."""
    image = matrix.times(step)
    assumed, seen = dot(step, image), dot(step, change)
    share = jnp.where(seen < DAMPING * assumed, ratio((1 - DAMPING) * assumed, assumed - seen), 1)
    change = share * change + (1 - share) * image
    seen = dot(step, change)
    added, removed = change * lax.rsqrt(seen), image * lax.rsqrt(assumed)
    valid = (assumed > 0) & (seen > 0) & jnp.isfinite(total(added**2 + removed**2))
    return jnp.where(valid, added, 0), jnp.where(valid, removed, 0), jnp.where(valid, change, 0)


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
            return CurvatureState(Dense(jnp.zeros((n, n), x.dtype), off), zero)
        rows = jnp.zeros((MEMORY, n), x.dtype)
        return CurvatureState(LowRank(zero, rows, rows, off), zero, _Pairs(rows, rows))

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
            # A few pairs cannot describe many kinks, and only get in the way of the planes.
            learn, usable = _learn_limited, usable & (secant.smooth | secant.quadratic)
        return lax.cond(
            usable & (state.matrix.on | begin),
            lambda: learn(state, secant, initial),
            lambda: state,
        )


def _softening(secant: Secant) -> Scalar:
    # BFGS takes the jump at a kink for curvature, and would unlearn it only one direction a step.
    return scalar(jnp.where(secant.too_stiff, 0.5, 1.0), secant.tau)


def _learn_dense(state: CurvatureState, secant: Secant, initial: Scalar) -> CurvatureState:
    assert isinstance(state.matrix, Dense)
    n, on = len(secant.x), state.matrix.on
    entries = jnp.where(on, state.matrix.entries, initial * jnp.eye(n, dtype=initial.dtype))
    added, removed, _ = _bfgs(Dense(entries, jnp.array(True)), secant.step, secant.change)
    # Raising the diagonal covers the rounding errors, which could make Q indefinite.
    entries = entries + jnp.diag(n * epsilon(entries) * jnp.diagonal(entries))
    entries = entries + jnp.outer(added, added) - jnp.outer(removed, removed)
    scale = jnp.minimum(_softening(secant), secant.bound / total(jnp.diagonal(entries)))
    return replace(state, matrix=Dense(scale * entries, jnp.array(True)))


def _learn_limited(state: CurvatureState, secant: Secant, initial: Scalar) -> CurvatureState:
    assert isinstance(state.matrix, LowRank)
    last = replace(state.matrix, on=jnp.array(True))
    last = select(state.matrix.on, last, LowRank(initial, 0 * last.added, 0 * last.added, last.on))
    *_, change = _bfgs(last, secant.step, secant.change)
    # The curvature of one piece says little about that of a combination of many.
    typical = initial if secant.smooth else ratio(change @ change, secant.step @ change)
    shift = jnp.where((typical > 0) & (secant.smooth | secant.alone), typical, last.shift)
    pairs = _Pairs(
        jnp.concatenate([state.memory.steps[1:], secant.step[None]]),
        # Pairs from before Q was last switched off are in another basis.
        jnp.concatenate([jnp.where(state.matrix.on, state.memory.changes[1:], 0), change[None]]),
    )

    def replay(index: Count, matrix: LowRank) -> LowRank:
        step, change = pairs.steps[index], pairs.changes[index]
        image = matrix.times(step)
        valid = (step @ change > 0) & (step @ image > 0)
        return replace(
            matrix,
            added=matrix.added.at[index].set(
                jnp.where(valid, change * lax.rsqrt(step @ change), 0)
            ),
            removed=matrix.removed.at[index].set(
                jnp.where(valid, image * lax.rsqrt(step @ image), 0)
            ),
        )

    rows = jnp.zeros_like(last.added)
    matrix = lax.fori_loop(0, MEMORY, replay, LowRank(shift, rows, rows, last.on))
    scale = jnp.minimum(_softening(secant), secant.bound / (shift + jnp.sum(matrix.added**2)))
    root = jnp.sqrt(scale)
    matrix = LowRank(scale * shift, root * matrix.added, root * matrix.removed, last.on)
    return CurvatureState(matrix, state.lowest, replace(pairs, changes=scale * pairs.changes))
