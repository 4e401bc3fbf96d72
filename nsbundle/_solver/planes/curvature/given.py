"""Q from a function of the user's."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...._runtime.arrays import Vector, replace, scalar, select
from .interface import AbstractCurvature, CurvatureState, Secant
from .matrices import Dense, Diagonal


class GivenCurvature(AbstractCurvature):
    """Q(x) from a function of the flat vector: a matrix, a diagonal or a scalar."""

    fn: Callable[[Vector], Array]
    shape: tuple[int, ...] = eqx.field(static=True)

    def init(self, x: Vector) -> CurvatureState:
        kind = Dense if len(self.shape) == 2 else Diagonal
        entries = jnp.zeros(self.shape or x.shape, x.dtype)
        return CurvatureState(kind(entries, jnp.array(True)), scalar(0, x))

    def update(self, state: CurvatureState, secant: Secant) -> CurvatureState:
        def evaluate() -> CurvatureState:
            given, basis, bound = self.fn(secant.x), secant.basis, secant.bound
            if given.ndim == 2:
                given = (given @ basis).T @ basis
            else:  # Any Q will do, and this one has room for a diagonal.
                given = jnp.broadcast_to(given, secant.x.shape) @ basis**2
            if given.ndim == 2:
                values, vectors = jnp.linalg.eigh(given)
                values = jnp.clip(values, -bound, bound)
                entries = (vectors * values[None]) @ vectors.T
            else:
                entries = values = jnp.clip(given, -bound, bound)
            lowest = jnp.minimum(jnp.min(values), 0)
            lowest = select(jnp.all(jnp.isfinite(given)), lowest, scalar(jnp.nan, given))
            return CurvatureState(
                replace(state.matrix, entries=entries, on=jnp.array(True)), lowest
            )

        return lax.cond(secant.moved, evaluate, lambda: state)
