"""Whether a dependence among the variables is exact, or may hold only because of rounding.

In float32, Unix seconds are a multiple of the intercept; in float64, their squares all but lie on
a line. No slope then shows along a direction that leads far down. The dependences that can be
trusted have coefficients of like size and, in float32, simple ones, as dummies and an intercept do.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._runtime.arrays import Flag, Vector, count, epsilon, ratio
from .whitening import Principal, Spectrum

SIMPLE = 12
"""Simple coefficients are multiples of the largest over this."""


def least_coefficient(like: Array) -> float:
    """The least in a dependence that is exact, beside a largest of 1."""
    return epsilon(like) ** 0.75 if like.dtype == jnp.float64 else 1 / SIMPLE


def _echelon(rows: Float[Array, "n n"], given: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """Combinations of the `given` rows that each involve as few variables as may be."""

    def eliminate(_: Array, carry: tuple) -> tuple:
        rows, left = carry
        row, column = jnp.divmod(jnp.argmax(jnp.where(left[:, None], jnp.abs(rows), 0)), len(rows))
        pivot = rows[row] / rows[row, column]
        return (rows - jnp.outer(rows[:, column], pivot)).at[row].set(pivot), left.at[row].set(
            False
        )

    first = jnp.where(given[:, None], rows, 0), given
    return lax.fori_loop(count(), count(jnp.sum(given)), eliminate, first)[0]


def is_doubtful(spectrum: Spectrum, is_level: Callable[[Vector], Flag]) -> Flag:
    """Whether some null direction cannot be trusted, or is shown not to be exactly level."""
    if not isinstance(spectrum, Principal):
        return jnp.array(False)
    eps, terms = epsilon(spectrum.units), _echelon(spectrum.directions.T, spectrum.is_null)
    error = jnp.minimum(10 * eps * spectrum.condition, 1e-2)
    involved = jnp.abs(terms) > 10 * error
    moves = jnp.where(involved, terms * spectrum.units[None], 0)
    moves = ratio(moves, jnp.max(jnp.abs(moves), axis=1, keepdims=True))
    if moves.dtype == jnp.float64:
        return jnp.any(involved & (jnp.abs(moves) < least_coefficient(moves)))
    whole = jnp.sign(moves) * jnp.maximum(jnp.round(SIMPLE * jnp.abs(moves)), 1)
    error /= jnp.min(jnp.where(involved, jnp.abs(terms), 1), axis=1, keepdims=True)
    simple = jnp.all(jnp.abs(SIMPLE * moves - whole) <= error * jnp.abs(whole))
    return ~simple | ~jnp.all(jax.vmap(is_level)(whole / SIMPLE))
