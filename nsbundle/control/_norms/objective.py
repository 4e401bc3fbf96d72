"""The H-infinity norm as an inexact objective, as in section 26.9 of the paper."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ... import Evaluation, Objective
from ..._runtime.compile import is_traced
from .._systems.conversion.libraries import as_state_space
from .._systems.modes import Modes, variation
from .._systems.precision import in_float64
from .._systems.state_space import StateSpace
from .hinf import checked_band, checked_rtol, hinf_norm
from .peak_bounds import DEFAULT_RTOL, MAX_NOISE, bound_peak
from .response import minorants

# The local peaks that give cutting planes, and the singular values at each.
PEAKS, SINGULAR_VALUES = 3, 2


class Reading(eqx.Module):
    """A quantity that is the largest of some pieces. Only `pieces` has a derivative."""

    pieces: Float[Array, " k"]  # -inf marks an empty place
    upper: Float[Array, ""]  # a bound on the quantity; inf if none is known
    stopped_early: Bool[Array, ""]
    eigensolves: Int[Array, ""]
    frequencies: Float[Array, " peaks"]  # highest peak first; NaN marks an empty place
    gains: Float[Array, " peaks"]
    modes: Modes | None = None

    @classmethod
    def of(cls, pieces: Float[Array, " k"]) -> "Reading":
        """For pieces that are all known."""
        none = jnp.zeros(0)
        return cls(pieces, pieces.max(), jnp.array(False), jnp.array(0), none, none)


def read_norm(
    system: StateSpace,
    reject_above: Any,
    *,
    band: Any = None,
    rtol: Any = DEFAULT_RTOL,
    certify: Any = True,
) -> Reading:
    """The H-infinity norm, or a lower bound above `reject_above`, and then the lesser peaks.

    Without `certify`, the highest peak that a sweep shows stands for the norm, in `upper` too.
    """
    options = {"rtol": rtol, "band": band, "reject_above": reject_above, "certify": certify}
    found = bound_peak(system, peaks=PEAKS, skip_unstable=True, **options)
    pieces = minorants(system, found.frequencies, SINGULAR_VALUES)
    heights = jnp.where(found.valid[:, None], jax.lax.stop_gradient(pieces), -jnp.inf).ravel()
    # A rough climb ends with a step whose gain only the minorant knows.
    screened = jnp.logical_not(certify) & found.valid[0]
    first = jnp.where(found.stable, found.value, jnp.inf)
    heights = jnp.where(screened, heights, jnp.minimum(heights, found.value).at[0].set(first))
    precise = found.lower >= (1 - MAX_NOISE) * found.value
    return Reading(
        pieces=heights + variation(pieces.ravel()),
        upper=jnp.where(screened & precise, heights.max(), found.upper),
        stopped_early=~found.certified & (found.lower > reject_above),
        eigensolves=found.eigensolves,
        frequencies=jnp.where(found.valid, found.frequencies, jnp.nan),
        gains=found.gains,
        modes=found.modes,
    )


def linearise(read: Callable[[PyTree], Reading], x: PyTree) -> tuple[Reading, PyTree]:
    """A reading at x, and the gradient of each piece."""

    def pieces(x: PyTree) -> tuple[Array, Reading]:
        reading = read(x)
        return reading.pieces, reading

    slopes, reading = eqx.filter_jacrev(pieces, has_aux=True)(x)
    return reading, slopes


class HinfObjective(Objective):
    """The H-infinity norm of `system(x, *args)`, for `minimize`, as objective or constraint.

    Beside the highest peak, it offers cutting planes from lower peaks and second singular values.
    A trial that is unstable, or whose norm cannot be certified, is rejected, so the start must be
    stable. `sol.stats.cost` counts the Hamiltonian eigensolves. It needs float64.

    Args:
        system: `system(x, *args)` returns a `StateSpace` that is smooth in x.
        rtol: the relative accuracy of values that may be accepted. They are gains that the system
            attains, so they err downwards alone, as do those of an early exit. With a loose
            `rtol`, tell the solver: `ProximityControl(value_error=rtol * norm)`, as in (26.42).
        band: `(low, high)`, to take the peak over these frequencies alone.
        early_exit: whether to stop at a lower bound once a trial is sure to be rejected.
    """

    system: Callable[..., Any]
    rtol: Any
    band: Any
    early_exit: Any
    # The band is traced by the time that the system's `dt` is known, so this is checked instead.
    _lowest: float = eqx.field(static=True, repr=False)

    def __init__(
        self,
        system: Callable[..., Any],
        *,
        rtol: Any = DEFAULT_RTOL,
        band: Any = None,
        early_exit: bool = True,
    ) -> None:
        if not callable(system):
            raise TypeError("system must be a function of (x, *args) that returns a StateSpace.")
        self.system, self.early_exit = system, np.asarray(early_exit, bool)
        self.rtol, self.band = checked_rtol(rtol), checked_band(band, 0)
        self._lowest = 0.0 if is_traced(self.band) else float(self.band[0])

    def _system(self, x: PyTree, *args: Any) -> StateSpace:
        system = as_state_space(self.system(x, *args))
        checked_band((self._lowest, np.inf), system.dt)
        return system

    def __call__(self, x: PyTree, *args: Any) -> Float[Array, ""]:
        return hinf_norm(self._system(x, *args), rtol=self.rtol, band=self.band)

    def evaluate(self, x: PyTree, *args: Any, reject_above: Float[Array, ""]) -> Evaluation:
        level = jnp.where(self.early_exit, reject_above, jnp.inf)

        def norm(system: StateSpace) -> Reading:
            return read_norm(system, level, band=self.band, rtol=self.rtol)

        def read(x: PyTree) -> Reading:
            return in_float64("HinfObjective", norm, self._system(x, *args))

        reading, slopes = linearise(read, x)
        known = jnp.isfinite(reading.upper) | reading.stopped_early
        return Evaluation(
            value=jnp.where(known, reading.pieces[0], jnp.inf),
            subgradient=jax.tree.map(lambda rows: rows[0], slopes),
            lower_values=reading.pieces[1:],
            lower_subgradients=jax.tree.map(lambda rows: rows[1:], slopes),
            exact=~reading.stopped_early,
            cost=reading.eigensolves,
        )
