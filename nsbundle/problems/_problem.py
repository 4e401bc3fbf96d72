"""The record of a test problem, and the helpers that the collections build it with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float, Float64

Point: TypeAlias = Float[Array, " n"]
Value: TypeAlias = Float[Array, ""]
Block: TypeAlias = Float[Array, "terms pieces"]
Pieces: TypeAlias = Block | tuple[Block, ...]


# Comparing by field would compare arrays, which gives neither a truth value nor a hash.
@dataclass(frozen=True, eq=False)
class Problem:
    """An unconstrained minimisation problem.

    Attributes:
        name: The problem's key in its collection.
        fn: The objective, a function of a 1-D array. It computes in that array's dtype.
        x0: The standard starting point.
        optimum: The best known minimum value, or `None` if there is none on record.
        convex: Whether `fn` is convex.
        pieces: `None`, or a function of `x` that returns an array `[terms, pieces]` of smooth
            functions, or a tuple of such arrays. `fn(x)` is the sum, over all the terms, of
            each term's largest piece.
    """

    name: str
    fn: Callable[[Float[ArrayLike, " n"]], Value]
    x0: Float64[np.ndarray, " n"]
    optimum: float | None
    convex: bool
    pieces: Callable[[Float[ArrayLike, " n"]], Pieces] | None = None


def from_function(
    name: str,
    fn: Callable[[Point], Value],
    x0: npt.ArrayLike,
    optimum: float | None,
    *,
    convex: bool,
) -> Problem:
    """A problem with no natural form as a sum of maxima of smooth functions."""
    return Problem(name, lambda x: fn(_as_point(x)), np.array(x0, np.float64), optimum, convex)


def from_pieces(
    name: str,
    pieces: Callable[[Point], Pieces],
    x0: npt.ArrayLike,
    optimum: float | None,
    *,
    convex: bool,
) -> Problem:
    """A problem whose objective is the sum over terms of the largest piece."""

    def evaluate(x: Float[ArrayLike, " n"]) -> Pieces:
        return pieces(_as_point(x))

    def fn(x: Float[ArrayLike, " n"]) -> Value:
        blocks = evaluate(x)
        blocks = blocks if isinstance(blocks, tuple) else (blocks,)
        return jnp.concatenate([block.max(axis=1) for block in blocks]).sum()

    return Problem(name, fn, np.array(x0, np.float64), optimum, convex, evaluate)


def _as_point(x: Float[ArrayLike, " n"]) -> Point:
    # Coefficients take the dtype of x, so an integer x would truncate them.
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)


def like(x: Point, table: npt.ArrayLike) -> Float[Array, "..."]:
    """`table` as a JAX array with the dtype of `x`."""
    return jnp.asarray(np.asarray(table), dtype=x.dtype)


def one_term(*pieces: Float[Array, "..."]) -> Float[Array, "1 pieces"]:
    """The block for the largest entry of all the given scalars and vectors."""
    return jnp.hstack(pieces)[None, :]


def termwise(*pieces: Float[Array, " terms"]) -> Block:
    """The block for the sum of the elementwise maximum of the given vectors."""
    return jnp.stack(pieces, axis=1)
