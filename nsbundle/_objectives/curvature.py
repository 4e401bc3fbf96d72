"""A second-order term of the user's own, from pytrees to the solver's flat vectors."""

from collections.abc import Callable
from typing import Any

import chex
import equinox as eqx
from jaxtyping import Array

from .._runtime.arrays import Vector
from .._runtime.checks import refusing
from .interface import real_array
from .layout import Layout
from .tracing import Traced, trace


class Curvature(eqx.Module):
    """The user's own second-order term Q(x), taken at every serious iterate.

    Args:
        fn: `fn(x, *args)` returns a symmetric `[n, n]` matrix over the variables in the order of
            `jax.tree.leaves`, or its diagonal `[n]`, or a scalar. It may be indefinite.
    """

    fn: Callable[..., Any]

    def _traced(self, layout: Layout, args: tuple) -> Traced:
        def flat(x: Vector) -> Array:
            given = real_array(self.fn(layout.unflatten(x), *args), "Curvature's fn")
            wanted = f"Curvature's fn must return shape {2 * x.shape}, {x.shape} or ()"
            with refusing(ValueError, f"{wanted}, but it returned {given.shape}."):
                chex.assert_shape(given, x.shape * min(given.ndim, 2))
            return given.astype(x.dtype)

        return trace(flat, layout.vector)
