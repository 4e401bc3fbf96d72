"""A goal that the user writes."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ... import pin_kinks
from ..._reading.reader import pieces_of_maxima
from .._exact.closed_loop import ClosedLoop
from .._norms.objective import Reading
from .._systems.state_space import StateSpace
from .goal import Estimate, Measure, OnChannel, number

# So many of the highest entries or pieces are differentiated.
PIECES = 6


class _Function(Measure):
    fn: Callable[[StateSpace], Any]
    label: str = eqx.field(static=True)

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        flat, rebuild = ravel_pytree(jax.tree.map(jnp.asarray, system))

        def entries(flat: Array) -> Array:
            return jnp.ravel(jnp.asarray(self.fn(rebuild(flat))))

        # The pieces of a maximum each give a cutting plane.
        pieces = jnp.ravel(pin_kinks(pieces_of_maxima(entries, flat) or entries)(flat))
        if pieces.size == 0 or not jnp.issubdtype(pieces.dtype, jnp.floating):
            raise TypeError(f"{self.label} must return real numbers, not {pieces.dtype}.")
        highest, _ = jax.lax.top_k(
            jnp.where(jnp.isnan(pieces), jnp.inf, pieces), min(PIECES, pieces.size)
        )
        return Reading.of(highest.astype(jnp.float64))

    def estimate(self, loop: ClosedLoop) -> Estimate:
        value = float(np.max(self.fn(jax.tree.map(jnp.asarray, loop.system))))
        return Estimate(np.inf if np.isnan(value) else value)


class Custom(OnChannel):
    """A goal of your own.

    Args:
        fn: a JAX function of the closed loop, a `StateSpace` from w to z. It returns a number, or
            an array whose largest entry counts. It may be nonsmooth, and inf or NaN where the
            loop is unstable.
            Beside a continuous `Delay` it gets the loop with Padé's approximant.
        inputs, outputs, bound, plants, name, opened: as for `Hinf`.
    """

    fn: Callable[[StateSpace], Any]

    _knee: ClassVar[float] = 1.0  # It may pass through zero.

    def __init__(
        self,
        fn: Callable[[StateSpace], Any],
        inputs: Any = None,
        outputs: Any = None,
        *,
        bound: float | None = None,
        plants: Any = None,
        name: str | None = None,
        opened: Any = (),
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function of the closed loop, not {fn!r}.")
        self._set(number("bound", bound), plants, name, opened)
        self._set_ends(inputs, outputs)
        self.fn = fn

    def _measure(self) -> Measure:
        return _Function(self.fn, self._label())

    def _description(self) -> str:
        return f"Custom({getattr(self.fn, '__name__', type(self.fn).__name__)})"
