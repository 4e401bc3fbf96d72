"""The H-infinity norm, the peak gain and the spectral abscissa."""

import warnings
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from ..._runtime.compile import is_traced
from .._systems.conversion.libraries import as_state_space
from .._systems.modes import find_modes, growth_rates
from .._systems.precision import in_float64
from .._systems.state_space import StateSpace
from .peak_bounds import DEFAULT_RTOL, bound_peak
from .response import minorants


class PeakGain(eqx.Module):
    """The result of `peak_gain`.

    Attributes:
        value: the largest singular value of the response at `frequency`. This is the
            L-infinity norm, and the H-infinity norm too if `stable`. Differentiable.
        frequency: in radians per unit of time; may be inf, or `pi / dt` in discrete time.
        lower, upper: bounds on the true peak. `upper` is inf unless `success`.
        stable: whether all poles are inside the stability region by more than rounding error.
        success: whether the upper bound was certified.

    `frequency`, `lower` and `upper` are constants to `grad`.
    """

    value: Float[Array, ""]
    frequency: Float[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    stable: Bool[Array, ""]
    success: Bool[Array, ""]

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.value) or self.value.ndim:
            return eqx.tree_pformat(self)
        lines = [f"Peak gain {float(self.value):.10g} at frequency {float(self.frequency):.7g}"]
        if self.success:
            lines.append(f"Certified between {float(self.lower):.10g} and {float(self.upper):.10g}")
        else:
            lines.append(
                "Not certified: the system is too ill-conditioned for this rtol, is not finite, "
                "or has a hidden pole on the axis. Try a larger rtol or a minimal realisation."
            )
        if not self.stable:
            lines.append("Not stable: this is the L-infinity norm; the H-infinity norm is inf")
        return "\n".join(lines)


def hinf_norm(system: Any, *, rtol: Any = DEFAULT_RTOL, band: Any = None) -> Float[Array, ""]:
    """The H-infinity norm: inf if the system is unstable or marginally stable.

    Args:
        system: a `StateSpace`, or a python-control or `scipy.signal` system.
        rtol: the relative accuracy.
        band: `(low, high)` in radians per unit of time, to take the peak over these alone.

    The gradient is a subgradient where peaks or singular values tie, and zero where the norm
    is inf. If the value cannot be certified, a call on concrete input warns; under `jit`, read
    `peak_gain(system).success`.
    """
    result = _call("hinf_norm", system, rtol, band, skip_unstable=True)
    if not is_traced(result) and not result.success:
        warnings.warn(
            "hinf_norm could not certify its value, which may be inaccurate: the system is too "
            "ill-conditioned for this rtol. Try a larger rtol or a minimal realisation.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result.value


def peak_gain(system: Any, *, rtol: Any = DEFAULT_RTOL, band: Any = None) -> PeakGain:
    """The peak gain over frequency, with its frequency and bounds, stable or not.

    The arguments are those of `hinf_norm`. A pole on the axis, within the band, gives inf.
    """
    return _call("peak_gain", system, rtol, band, skip_unstable=False)


def spectral_abscissa(system: Any) -> Float[Array, ""]:
    """The growth rate of the slowest-decaying mode: negative if stable, -inf without states.

    In continuous time this is the largest real part of a pole. In discrete time it is
    `log(spectral radius) / dt`, so that sampling a system leaves it unchanged.

    Where poles tie, the gradient is that of one of them. At a defective pole the true slope is
    infinite, and the gradient is merely huge.
    """
    return in_float64("spectral_abscissa", _spectral_abscissa, as_state_space(system))


def _call(name: str, system: Any, rtol: Any, band: Any, skip_unstable: bool) -> PeakGain:
    system = as_state_space(system)
    rtol, band = checked_rtol(rtol), checked_band(band, system.dt)
    return in_float64(name, _peak_gain, system, rtol, band, skip_unstable)


def checked_rtol(rtol: Any) -> Any:
    if is_traced(rtol):
        return rtol
    if np.ndim(rtol) != 0 or not 0 <= float(rtol) < 1:
        raise ValueError(f"rtol must be a number from 0 to below 1, but is {rtol}.")
    return np.float64(rtol)


def checked_band(band: Any, dt: float) -> Any:
    band = (0.0, np.inf) if band is None else band
    if (jnp.asarray(band).shape if is_traced(band) else np.shape(band)) != (2,):
        raise ValueError(f"band must be a pair (low, high) of frequencies, but is {band}.")
    if not is_traced(band):
        band = np.asarray(band, dtype=np.float64)
        if not 0 <= band[0] <= band[1]:
            raise ValueError(f"band must have 0 <= low <= high, but is {band}.")
        if dt and band[0] > np.pi / dt:
            raise ValueError(f"band starts above the Nyquist frequency, {np.pi / dt:g}.")
    return band


@jax.jit
def _peak_gain(system: StateSpace, rtol: Array, band: Array, skip_unstable: Array) -> PeakGain:
    found = bound_peak(system, rtol=rtol, band=band, skip_unstable=skip_unstable)
    band = jnp.asarray(band, jnp.float64)
    value = _with_gradient(system, band, found.value, found.frequencies)
    return PeakGain(
        value, found.frequencies[0], found.lower, found.upper, found.stable, found.certified
    )


@jax.custom_jvp
def _with_gradient(system: StateSpace, band: Array, value: Array, frequencies: Array) -> Array:
    """`value`, with the derivative of the minorant that touches it. Free unless differentiated."""
    return value


@partial(_with_gradient.defjvp, symbolic_zeros=True)
def _with_gradient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    system, _, value, frequencies = primals
    if not isinstance(tangents[1], SymbolicZero):
        raise NotImplementedError("The peak gain is not differentiable in `band`.")
    change = jax.tree.map(
        lambda M, dM: jnp.zeros_like(M) if isinstance(dM, SymbolicZero) else dM, system, tangents[0]
    )
    _, slope = jax.jvp(lambda s: minorants(s, frequencies).sum(), (system,), (change,))
    # A non-finite system must not pass for a stationary one.
    return value, slope * jnp.where(jnp.isinf(value), 0.0, jnp.where(jnp.isnan(value), value, 1.0))


@jax.jit
def _spectral_abscissa(system: StateSpace) -> Float[Array, ""]:
    if len(system.A) == 0:
        return jnp.array(-jnp.inf)
    finite = jnp.isfinite(system.A).all()
    modes = find_modes(jnp.where(finite, system.A, 0.0), system.dt)
    slowest = jnp.argmax(jnp.abs(modes.poles) if system.dt else modes.poles.real)
    return jnp.where(finite, growth_rates(system.A, modes, system.dt, slowest[None])[0], jnp.nan)
