"""The level-set iteration: sweep, climb to the peaks, test the level, and repeat if need be."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Complex, Float, Int

from .._systems.axis import ascending, poles_in_s
from .._systems.precision import EPS, GOLDEN
from .._systems.state_space import StateSpace
from .enclosure import Enclosure
from .hamiltonian import crossings
from .local_peaks import Peaks, climb_to_peaks
from .sweep import NEAR_LEVEL, ModalForm, sweep, tidy

# A climb stops when it expects to gain less than this fraction of `rtol`.
CLIMB_TOLERANCE = 1e-3
# Without a level test, a climb stops when it expects to gain less than this. The step that it then
# still takes leaves about the square.
SCREENING_TOLERANCE = 1e-5
# The first sweep has two frequencies per pole, and one per pole plus these on a logarithmic grid,
# which reaches beyond the poles by this factor.
GRID_POINTS, GRID_OVERHANG = 16, 4.0
# Beside a lone resonance, a thinned grid keeps a frequency in each such share of its width.
RESOLUTION = 0.5
# One level test serves this many decades of poles. Far from its shift it misses the crossings of
# a flat loop under high gain: with 7 decades, a tuned AC3 was certified 2e-4 too low.
DECADES_PER_SHIFT = 3.0
# One round is usual. Convergence is quadratic, so reaching this limit means trouble.
MAX_ROUNDS = 24


class Rounds(eqx.Module):
    peaks: Peaks
    grid: Float[Array, " k"]  # to be swept next
    level: Float[Array, ""]  # whose crossings the grid holds; inf for the first sweep
    sound: Bool[Array, ""]  # whether those crossings can be trusted
    cleared: Float[Array, ""]  # how many shifts have found nothing above their level
    eigensolves: Int[Array, ""]
    certified: Bool[Array, ""]
    done: Bool[Array, ""]


class _Spectrum(eqx.Module):
    poles: Complex[Array, " n"]  # in the s-plane of `axis.py`
    slowest: Float[Array, ""]  # the logarithm of the least modulus
    span: Float[Array, ""]  # from there to that of the greatest

    @classmethod
    def of(cls, poles: Complex[Array, " n"]) -> "_Spectrum":
        speeds = jnp.abs(poles)
        proper = (speeds > 0) & jnp.isfinite(speeds)
        logs = jnp.log(jnp.where(proper, speeds, 1.0))
        slowest = jnp.where(proper, logs, logs.max()).min()
        return cls(poles, slowest, jnp.where(proper, logs, slowest).max() - slowest)

    def grid(self) -> Float[Array, " k"]:
        """The frequencies of the first sweep."""
        real, imag, speeds = self.poles.real, self.poles.imag, jnp.abs(self.poles)
        overhang = jnp.log(GRID_OVERHANG)
        spread = jnp.linspace(0.0, 1.0, len(speeds) + GRID_POINTS)
        return jnp.concatenate(
            [
                # A zero beside a resonance moves its peak to one flank, so look at both.
                jnp.where(imag != 0, jnp.abs(jnp.abs(imag) + jnp.sign(imag) * real), speeds),
                jnp.where(imag > 0, imag, jnp.where(imag < 0, speeds, speeds / 2)),
                jnp.exp(self.slowest - overhang + spread * (self.span + 2 * overhang)),
            ]
        )

    def thinned(self, grid: Float[Array, " k"], wanted: Bool[Array, ""]) -> Float[Array, " k"]:
        """With NaN for frequencies that are close beside the scale on which the response bends."""
        grid, poles = ascending(grid), self.poles[None]
        bend = jnp.sqrt((1 / (poles.real**2 + (grid[:, None] - poles.imag) ** 2)).sum(1))
        steps = jnp.fmin(jnp.diff(grid) * jnp.maximum(bend[1:], bend[:-1]) / RESOLUTION, 1.0)
        passed = jnp.floor(jnp.cumsum(jnp.append(0.0, steps)))
        return jnp.where(wanted & (jnp.diff(passed, prepend=-1.0) == 0), jnp.nan, grid)


def raise_level(
    system: StateSpace,
    modal: ModalForm,
    peaks: Peaks,
    rtol: Float[Array, ""],
    band: Float[Array, " 2"],
    reject_above: Float[Array, ""],
    count: int,
    wanted: Bool[Array, ""],
    certify: Bool[Array, ""],
) -> Rounds:
    """Raise the level until nothing is found above it. Needs no more inputs than outputs.

    Unless the result is `wanted`, no round is made. Unless asked to `certify`, no level is tested.
    """
    spectrum = _Spectrum.of(poles_in_s(modal.poles, system.dt))
    # Without independent eigenvectors, each frequency costs a factorisation.
    dear = jnp.isinf(modal.residue_errors).any()
    grid = jnp.concatenate([band, spectrum.thinned(spectrum.grid(), dear)])
    no, zero = jnp.array(False), jnp.zeros(())
    start = Rounds(peaks, grid, zero + jnp.inf, no, zero, jnp.array(0), no, ~wanted)
    enclosure = Enclosure.of(system, modal, band, flat=count > 1)
    # Batched, every member would pay for all branches and for the slowest member's rounds.
    return sequential_vmap(partial(_rounds, count=count))(
        system, modal, enclosure, spectrum, start, rtol, band, reject_above, certify
    )


def _rounds(
    system: StateSpace,
    modal: ModalForm,
    enclosure: Enclosure | None,
    spectrum: _Spectrum,
    start: Rounds,
    rtol: Float[Array, ""],
    band: Float[Array, " 2"],
    reject_above: Float[Array, ""],
    certify: Bool[Array, ""],
    count: int,
) -> Rounds:
    poles, slowest, span = spectrum.poles, spectrum.slowest, spectrum.span
    shifts = jnp.maximum(jnp.ceil(span / (DECADES_PER_SHIFT * jnp.log(10.0))), 1.0)
    tolerance = jnp.clip(CLIMB_TOLERANCE * rtol, EPS, NEAR_LEVEL)
    tolerance = jnp.where(certify, tolerance, SCREENING_TOLERANCE)

    def level_test(level: Array, shift: Array) -> tuple[Array, Array]:
        w, sound = crossings(system, level, shift)
        w = jnp.concatenate([band[:1], jnp.clip(w, band[0], band[1]), band[1:]])
        low, high = w[:-1], w[1:]
        between = jnp.where(low > 0, jnp.sqrt(low * high), high / 2)
        w = jnp.concatenate([w, jnp.where(jnp.isinf(high), 2 * low, between)])
        return jnp.pad(w, (0, len(start.grid) - len(w)), constant_values=jnp.nan), sound

    def one_round(old: Rounds) -> Rounds:
        first = old.eigensolves == 0
        grid = tidy(old.grid, band)
        known = old.peaks.near(grid, poles).any(1)
        gains = sweep(system, modal, grid, old.level, known)
        peaks = climb_to_peaks(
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
        cleared = old.cleared + jnp.where(
            holds & old.sound & (gains <= level + noise).all(), 1, 0.0
        )
        # A response that vanishes at more frequencies than it has states is zero.
        certified = (cleared >= shifts) | (value == 0)
        stop = (value - noise > reject_above) | ~jnp.isfinite(gains).all() | (value < 0) | ~certify
        if enclosure is not None:
            walk = partial(enclosure.stays_below, level, band)
            certified |= jax.lax.cond(certified | stop, lambda: jnp.array(False), walk)
        done = certified | stop | (old.eigensolves >= MAX_ROUNDS)
        scatter = (GOLDEN * (old.eigensolves + 1).astype(float)) % 1
        shift = jnp.exp(slowest + span * (cleared + 0.5) / shifts + scatter - 1)
        grid, sound = jax.lax.cond(
            done, lambda: (grid, jnp.array(False)), lambda: level_test(level, shift)
        )
        eigensolves = old.eigensolves + jnp.where(done, 0, 1)
        return Rounds(peaks, grid, level, sound, cleared, eigensolves, certified, done)

    return jax.lax.while_loop(lambda rounds: ~rounds.done, one_round, start)
