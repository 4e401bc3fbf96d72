"""The search for the peak gain: sweep, polish, test the level, and repeat if the test finds more."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ._axis import poles_in_s, to_axis, to_frequency
from ._enclosure import stays_below
from ._hamiltonian import crossings
from ._modes import Modes, balancing, diagonalise, unbalance
from ._polish import Peaks, polish
from ._precision import EPS
from ._response import largest_singular_value
from ._sweep import NEAR_LEVEL, ModalForm, sweep, tidy
from ._system import StateSpace

DEFAULT_RTOL = 1e-8
# If rounding the matrices' entries can move the gain by more than this and `rtol`, we do not
# call the result certified.
MAX_NOISE = 1e-6
# A climb stops when it expects to gain less than this fraction of `rtol`.
CLIMB_TOLERANCE = 1e-3
# The first sweep has one frequency per pole, and as many plus these on a logarithmic grid,
# which reaches beyond the poles by this factor.
GRID_POINTS, GRID_OVERHANG = 16, 4.0
# One level test serves this many decades of poles, losing at most half as many digits.
DECADES_PER_SHIFT = 7.0
# Shifts are scattered by the golden ratio, so that none repeats or falls on a round number.
GOLDEN = (5**0.5 - 1) / 2
# One round is usual. Convergence is quadratic, so reaching this limit means trouble.
MAX_ROUNDS = 24
# Peaks are remembered so that later rounds do not climb them again.
MIN_SLOTS = 8


class Search(eqx.Module):
    """What a search found about the L-infinity norm. Nothing here carries a derivative."""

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


class _Rounds(eqx.Module):
    peaks: Peaks
    grid: Float[Array, " k"]  # to be swept next
    level: Float[Array, ""]  # whose crossings the grid holds; inf for the first sweep
    sound: Bool[Array, ""]  # whether those crossings can be trusted
    cleared: Float[Array, ""]  # how many shifts have found nothing above their level
    eigensolves: Int[Array, ""]
    certified: Bool[Array, ""]
    done: Bool[Array, ""]


def search(
    system: StateSpace,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    band: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    reject_above: ArrayLike = jnp.inf,
    hints: ArrayLike | None = None,
    peaks: int = 1,
    skip_unstable: ArrayLike = False,
) -> Search:
    """Bound the peak gain of a float64 system. Every argument but `peaks` may be traced.

    Args:
        rtol: the relative gap between the bounds to aim for.
        band: the lowest and highest frequency, in radians per unit of time.
        reject_above: stop, uncertified, once `lower` exceeds this (section 26.9 of the paper).
        hints: frequencies to add to the first sweep, such as an earlier search's. NaN is ignored.
        peaks: how many distinct local peaks to return, at most.
        skip_unstable: stop after the eigendecomposition if the system is not stable, giving
            infinite `value` and bounds, certified, and no valid peak.

    A non-finite system gives NaN as `value`, and is neither stable nor certified.
    """
    band = (0.0, jnp.inf) if band is None else band
    hints = () if hints is None else hints  # pyright: ignore[reportAssignmentType]
    numbers = [jnp.asarray(x, jnp.float64) for x in (rtol, band, reject_above, hints)]
    arguments = (jax.tree.map(jnp.asarray, system), *numbers, jnp.asarray(skip_unstable))
    # Batched, every member would pay for all branches and for the slowest member's rounds,
    # and LAPACK takes the members one by one in any case.
    run = sequential_vmap(lambda *args: _search(*args, peaks))
    return run(*jax.lax.stop_gradient(arguments))


def _search(
    system: StateSpace,
    rtol: Array,
    band: Array,
    reject_above: Array,
    hints: Array,
    skip_unstable: Array,
    count: int,
) -> Search:
    dt = system.dt
    finite = jnp.stack([jnp.isfinite(M).all() for M in jax.tree.leaves(system)]).all()
    A, B, C, D = (jnp.where(finite, M, 0.0) for M in (system.A, system.B, system.C, system.D))
    band, hints = to_axis(band, dt), to_axis(hints, dt)
    usable = finite & (0 <= band[0]) & (band[0] <= band[1]) & (rtol >= 0)
    d = balancing(A, B, C)
    A, B, C = A * d[None, :] / d[:, None], B / d[:, None], C * d[None, :]
    basis = diagonalise(A, dt)
    modes, stable = basis.modes, basis.modes.stable & finite
    balanced = StateSpace(A, B, C, D, dt)

    w_poles = jnp.abs(poles_in_s(modes.poles, dt).imag)
    resonant = modes.marginal & (band[0] <= w_poles) & (w_poles <= band[1])
    skipped = skip_unstable & ~stable
    unbounded = skipped | resonant.any()
    slots = jnp.zeros(max(count, MIN_SLOTS))
    found = Peaks(slots, slots - 1, slots)
    if len(A) == 0 or D.size == 0:
        gain = largest_singular_value(D) if D.size else 0.0
        found = Peaks(slots + band[0], found.gains.at[0].set(gain), slots)
        level, certified, eigensolves = found.gains[0], jnp.array(True), jnp.array(0)
    else:

        def bound() -> tuple[Peaks, Array, Array, Array]:
            tall, modal = balanced, ModalForm(balanced, basis)
            if D.shape[0] < D.shape[1]:
                # The transpose has the same gain, and smaller Gram matrices.
                tall = StateSpace(A.T, C.T, B.T, D.T, dt)
                modal = eqx.tree_at(lambda m: m.residues, modal, modal.residues.mT)
            last = refine(tall, modal, found, rtol, band, reject_above, hints, count)
            return last.peaks, last.level, last.certified, last.eigensolves

        nothing = (found, jnp.array(jnp.inf, jnp.float64), jnp.array(False), jnp.array(0))
        found, level, certified, eigensolves = jax.lax.cond(
            unbounded | ~usable, lambda: nothing, bound
        )

    gains, order = jax.lax.top_k(found.gains, count)
    value, noise, valid = gains[0], found.noise[order[0]], gains >= 0
    certified &= noise <= jnp.maximum(rtol, MAX_NOISE) * value
    # A pole on the axis that no input reaches or no output sees leaves the true gain finite.
    seen = jnp.abs(C.astype(complex) @ modes.right).sum(0) > EPS**0.5 * jnp.abs(C).sum()
    reached = jnp.abs(modes.left @ B.astype(complex)).sum(1) > EPS**0.5 * jnp.abs(B).sum()
    infinite = skipped | (resonant & seen & reached).any()
    certified = usable & (certified | infinite)
    first = jnp.where(resonant.any(), jnp.where(resonant, w_poles, 0.0).max(initial=0.0), 0.0)
    first = jnp.where(valid[0], found.w[order[0]], first)
    value = jnp.where(usable & (unbounded | valid[0]), jnp.where(unbounded, jnp.inf, value), jnp.nan)
    return Search(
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


def refine(
    system: StateSpace,
    modal: ModalForm,
    peaks: Peaks,
    rtol: Float[Array, ""],
    band: Float[Array, " 2"],
    reject_above: Float[Array, ""],
    hints: Float[Array, " hints"],
    count: int,
) -> _Rounds:
    """Raise the level until nothing is found above it. Needs no more inputs than outputs."""
    poles = poles_in_s(modal.poles, system.dt)
    speeds = jnp.abs(poles)
    proper = (speeds > 0) & jnp.isfinite(speeds)
    logs = jnp.log(jnp.where(proper, speeds, 1.0))
    slowest = jnp.where(proper, logs, logs.max()).min()
    span = jnp.where(proper, logs, slowest).max() - slowest
    shifts = jnp.maximum(jnp.ceil(span / (DECADES_PER_SHIFT * jnp.log(10.0))), 1.0)

    overhang = jnp.log(GRID_OVERHANG)
    spread = jnp.linspace(0.0, 1.0, len(poles) + GRID_POINTS)
    grid = jnp.concatenate(
        [
            band,
            hints,
            jnp.where(poles.imag > 0, poles.imag, speeds),
            jnp.exp(slowest - overhang + spread * (span + 2 * overhang)),
        ]
    )
    tolerance = jnp.clip(CLIMB_TOLERANCE * rtol, EPS, NEAR_LEVEL)

    def level_test(level: Array, shift: Array) -> tuple[Array, Array]:
        w, sound = crossings(system, level, shift)
        w = jnp.concatenate([band[:1], jnp.clip(w, band[0], band[1]), band[1:]])
        low, high = w[:-1], w[1:]
        between = jnp.where(low > 0, jnp.sqrt(low * high), high / 2)
        w = jnp.concatenate([w, jnp.where(jnp.isinf(high), 2 * low, between)])
        return jnp.pad(w, (0, len(grid) - len(w)), constant_values=jnp.nan), sound

    def one_round(old: _Rounds) -> _Rounds:
        first = old.eigensolves == 0
        grid = tidy(old.grid, band)
        known = old.peaks.near(grid, poles).any(1)
        gains = sweep(system, modal, grid, old.level, known)
        peaks = polish(
            system,
            poles,
            grid,
            gains,
            old.peaks,
            band=band,
            tolerance=tolerance,
            skip=~first & (gains <= old.level * jnp.where(known, 1, 1 - NEAR_LEVEL)),
            wanted=jnp.where(first, count, 0),
            reject_above=reject_above,
        )
        value, noise = peaks.gains.max(), peaks.noise[jnp.argmax(peaks.gains)]
        holds = ~first & (value <= old.level)
        level = jnp.where(holds, old.level, value + jnp.maximum(rtol * value / 2, 2 * noise))
        # A shift that has cleared one level has cleared all higher ones.
        cleared = old.cleared + jnp.where(holds & old.sound & (gains <= level + noise).all(), 1, 0.0)
        # A response that vanishes at more frequencies than it has states is zero.
        certified = (cleared >= shifts) | (value == 0)
        stop = (value - noise > reject_above) | ~jnp.isfinite(gains).all() | (value < 0)
        certified |= jax.lax.cond(
            certified | stop,
            lambda: jnp.array(False),
            lambda: stays_below(system, modal, level, band),
        )
        done = certified | stop | (old.eigensolves >= MAX_ROUNDS)
        scatter = (GOLDEN * (old.eigensolves + 1).astype(float)) % 1
        shift = jnp.exp(slowest + span * (cleared + 0.5) / shifts + scatter - 1)
        grid, sound = jax.lax.cond(
            done, lambda: (grid, jnp.array(False)), lambda: level_test(level, shift)
        )
        eigensolves = old.eigensolves + jnp.where(done, 0, 1)
        return _Rounds(peaks, grid, level, sound, cleared, eigensolves, certified, done)

    no, zero = jnp.array(False), jnp.zeros(())
    start = _Rounds(peaks, grid, zero + jnp.inf, no, zero, jnp.array(0), no, no)
    return jax.lax.while_loop(lambda rounds: ~rounds.done, one_round, start)
