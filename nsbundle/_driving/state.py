"""The solver's state, as users hold it."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._objectives.layout import Layout
from .._runtime.arrays import Flag, Scalar, on_device, select
from .._solver.state import Point, State, Stats
from .._solver.status import is_success
from .stepper import FOREIGN_STATE


def reported(state: State) -> Point:
    """The solution if there is one, and otherwise the best point so far."""
    # A rejected trial can be better than the centre, but a certificate is about the centre.
    success = is_success(state.status)
    if isinstance(success, jax.Array) or success.ndim:
        return select(success, state.centre, state.best)
    return state.centre if success else state.best


class SolverState(eqx.Module):
    """The solver between two evaluations.

    It is a pytree of arrays. Beyond the properties here it is opaque, and it is not a storage
    format: a later version need not read it. Store `x` instead.
    """

    _flat: State
    _layout: Layout
    _is_shared: bool = eqx.field(
        static=True
    )  # Whether it is padded, so that many problems can share one compiled solver.

    @property
    def x(self) -> PyTree:
        """The solution if there is one, and otherwise the best point so far."""
        return on_device(self._layout.unflatten(reported(self._flat).x))

    @property
    def value(self) -> Scalar:
        """The objective at `x`; NaN before the first step."""
        return on_device(reported(self._flat).value)

    @property
    def violation(self) -> Scalar:
        """The largest violation of a constraint at `x`."""
        return on_device(reported(self._flat).violation)

    @property
    def status(self) -> Array:
        """A `Status`, as an integer array."""
        return on_device(self._flat.status)

    @property
    def done(self) -> Flag:
        """Whether the solver has stopped. Further steps then change nothing."""
        return on_device(~self._flat.running)

    @property
    def success(self) -> Flag:
        """Whether it has stopped at a feasible point shown to be approximately critical."""
        return on_device(is_success(self._flat.status))

    @property
    def stats(self) -> Stats:
        """The work done."""
        return on_device(self._flat.stats)


def given_state(state: Any, layout: Layout) -> SolverState:
    """The argument `state`, checked."""
    if not isinstance(state, SolverState):
        raise TypeError(f"state must be a sol.state, not {type(state).__name__}.")
    if (state._layout.size, state._layout.dtype) != (layout.size, layout.dtype):
        raise ValueError(FOREIGN_STATE)
    return state
