"""Bounds on the peak gain, behind both the public norms and the optimiser."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._systems.axis import as_complex, poles_in_s, to_axis, to_frequency
from .._systems.modes import Modes, balancing, diagonalise, unbalance
from .._systems.precision import EPS
from .._systems.state_space import StateSpace
from .level_set import raise_level
from .local_peaks import Peaks
from .sweep import ModalForm

DEFAULT_RTOL = 1e-8
# If rounding the matrices' entries can move the gain by more than this and `rtol`, we do not
# call the result certified.
MAX_NOISE = 1e-6
# Peaks are remembered so that later rounds do not climb them again.
MIN_SLOTS = 8


class PeakBounds(eqx.Module):
    """What is known of the L-infinity norm. Nothing here carries a derivative."""

    value: Float[Array, ""]  # the highest gain found; inf for a pole on the axis or if skipped
    lower: Float[Array, ""]  # `value` less its rounding noise
    upper: Float[Array, ""]  # inf unless certified
    certified: Bool[Array, ""]
    stable: Bool[Array, ""]
    eigensolves: Int[Array, ""]  # of the Hamiltonian
    frequencies: Float[Array, " peaks"]  # highest peak first; unused slots repeat the first
    gains: Float[Array, " peaks"]
    valid: Bool[Array, " peaks"]
    modes: Modes


def bound_peak(
    system: StateSpace,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    band: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    reject_above: ArrayLike = jnp.inf,
    peaks: int = 1,
    skip_unstable: ArrayLike = False,
    certify: ArrayLike = True,
) -> PeakBounds:
    """Bound the peak gain of a float64 system. Every argument but `peaks` may be traced.

    Args:
        rtol: the relative gap between the bounds to aim for.
        band: the lowest and highest frequency, in radians per unit of time.
        reject_above: stop, uncertified, once `lower` exceeds this (section 26.9 of the paper).
        peaks: how many distinct local peaks to return, at most.
        skip_unstable: stop after the eigendecomposition if the system is not stable, giving
            infinite `value` and bounds, certified, and no valid peak.
        certify: if false, only screen: sweep, climb roughly, and test no level.

    A non-finite system gives NaN as `value`, and is neither stable nor certified.
    """
    band = (0.0, jnp.inf) if band is None else band
    numbers = [jnp.asarray(x, jnp.float64) for x in (rtol, band, reject_above)]
    flags = jnp.asarray(skip_unstable), jnp.asarray(certify)
    arguments = (jax.tree.map(jnp.asarray, system), *numbers, *flags)
    return _bound_peak(*jax.lax.stop_gradient(arguments), count=peaks)


@partial(jax.jit, static_argnames="count")
def _bound_peak(
    system: StateSpace,
    rtol: Array,
    band: Array,
    reject_above: Array,
    skip_unstable: Array,
    certify: Array,
    count: int,
) -> PeakBounds:
    dt = system.dt
    finite = jnp.stack([jnp.isfinite(M).all() for M in jax.tree.leaves(system)]).all()
    A, B, C, D = (jnp.where(finite, M, 0.0) for M in (system.A, system.B, system.C, system.D))
    usable = finite & (band[0] <= jnp.pi / dt) if dt else finite
    band = to_axis(band, dt)
    usable = usable & (band[0] >= 0) & (band[0] <= band[1]) & (rtol >= 0)
    d = balancing(A, B, C)
    A, B, C = A * d[None, :] / d[:, None], B / d[:, None], C * d[None, :]
    basis = diagonalise(A, dt)
    modes, stable = basis.modes, basis.modes.stable & finite
    balanced = StateSpace(A, B, C, D, dt)

    w_poles = jnp.abs(poles_in_s(modes.poles, dt))
    resonant = modes.marginal & (band[0] <= w_poles) & (w_poles <= band[1])
    skipped = skip_unstable & ~stable
    unbounded = skipped | resonant.any()
    slots = jnp.zeros(max(count, MIN_SLOTS))
    found = Peaks(slots, slots - 1, slots)
    if len(A) == 0 or D.size == 0:
        gain = jnp.linalg.norm(D, 2) if D.size else 0.0
        found = Peaks(slots + band[0], found.gains.at[0].set(gain), slots)
        level, certified, eigensolves = found.gains[0], jnp.array(True), jnp.array(0)
    else:
        tall, modal = balanced, ModalForm(balanced, basis)
        if D.shape[0] < D.shape[1]:
            # The transpose has the same gain, and smaller Gram matrices.
            tall = StateSpace(A.T, C.T, B.T, D.T, dt)
            modal = eqx.tree_at(lambda m: m.residues, modal, modal.residues.mT)
        wanted = ~unbounded & usable
        last = raise_level(tall, modal, found, rtol, band, reject_above, count, wanted, certify)
        found, level, certified, eigensolves = (
            last.peaks,
            last.level,
            last.certified,
            last.eigensolves,
        )

    gains, order = jax.lax.top_k(found.gains, count)
    value, noise, valid = gains[0], found.noise[order[0]], gains >= 0
    certified &= noise <= jnp.maximum(rtol, MAX_NOISE) * value
    # A pole on the axis that no input reaches or no output sees leaves the true gain finite.
    seen = jnp.abs(as_complex(C) @ modes.right).sum(0) > EPS**0.5 * jnp.abs(C).sum()
    reached = jnp.abs(modes.left @ as_complex(B)).sum(1) > EPS**0.5 * jnp.abs(B).sum()
    infinite = skipped | (resonant & seen & reached).any()
    certified = usable & (certified | infinite)
    resonance = jnp.where(resonant, w_poles, 0.0).max(initial=0.0)
    first = jnp.where(valid[0], found.w[order[0]], resonance)
    value = jnp.where(unbounded, jnp.inf, value)
    value = jnp.where(usable & (value >= 0), value, jnp.nan)
    return PeakBounds(
        value=value,
        lower=jnp.where(unbounded & ~infinite, 0.0, jnp.maximum(value - noise, 0.0)),
        upper=jnp.where(certified, level, jnp.inf),
        certified=certified,
        stable=stable,
        eigensolves=eigensolves,
        frequencies=to_frequency(jnp.where(valid, found.w[order], first), dt),
        gains=jnp.where(valid, gains, value),
        valid=valid,
        modes=unbalance(modes, d),
    )
