"""From a sweep's local maxima to the peaks themselves, by Newton's method."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .._systems.state_space import StateSpace
from .response import probe

# Newton needs about four steps. An unfinished climb only costs another level test.
MAX_NEWTON_STEPS = 24
# Per sweep, beyond the peaks asked for. A flat curve has as many maxima as rounding gives it.
MAX_EXTRA_CLIMBS = 12
# A maximum of the sweep this high, relative to the best, may turn out to be the highest.
CONTENDER = 0.85
# A gain that already rejects a trial is climbed only to this share of its excess.
ROUGHLY = 1e-2
# Peaks lower than this, relative to the best, are not worth a cutting plane.
NEGLIGIBLE = 0.1
# The response varies on the scale of the distance to the nearest pole. Two maxima within this
# fraction of that distance are one peak.
SAME_PEAK = 1e-2


class Peaks(eqx.Module):
    """Local maxima of the gain, in no order. An empty slot has gain -1."""

    w: Float[Array, " slots"]
    gains: Float[Array, " slots"]
    noise: Float[Array, " slots"]

    def near(self, w: Float[Array, " k"], poles: Complex[Array, " n"]) -> Bool[Array, "k slots"]:
        """Whether each w belongs to each peak. `poles` are in the s-plane of `axis.py`."""
        squared = (poles.real[None] ** 2 + (w[:, None] - poles.imag[None]) ** 2).min(1)
        near = (w[:, None] - self.w[None]) ** 2 <= SAME_PEAK**2 * squared[:, None]
        near = jnp.where(jnp.isinf(w)[:, None], jnp.isinf(self.w)[None], near)
        return near & (self.gains >= 0)[None]


class _Climb(eqx.Module):
    w: Float[Array, ""]
    gain: Float[Array, ""]
    noise: Float[Array, ""]
    newton: Float[Array, ""]  # the step from w; infinite where the curve is not concave
    slope: Float[Array, ""]
    bend: Float[Array, ""]
    trial: Float[Array, ""]
    radius: Float[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def climb(
    system: StateSpace,
    start: Float[Array, ""],
    radius: Float[Array, ""],
    band: Float[Array, " 2"],
    tolerance: Float[Array, ""],
    reject_above: Float[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """The frequency, gain and rounding noise of the peak uphill from `start`.

    They are rough if the gain is well above `reject_above`.
    """

    def step(old: _Climb) -> _Climb:
        new = probe(system, old.trial)
        better = new.gain > old.gain
        # Newton on 1 / gain², which is exactly quadratic at an isolated resonance.
        bend = 2 * new.slope**2 - new.curvature
        # The curve is even in w, so 0 is stationary even where it is a minimum.
        uphill = jnp.where((new.slope >= 0) | (old.trial == 0), jnp.inf, -jnp.inf)
        newton = jnp.where(bend > 0, new.slope / bend, uphill)
        w, gain, noise, newton, slope, bend = (
            jnp.where(better, a, b)
            for a, b in zip(
                (old.trial, new.gain, new.noise, newton, new.slope, bend),
                (old.w, old.gain, old.noise, old.newton, old.slope, old.bend),
                strict=True,
            )
        )
        moved = jnp.abs(old.trial - old.w)
        radius = jnp.where(better, jnp.fmax(old.radius, 2 * moved), moved / 4)
        trial = jnp.clip(w + jnp.clip(newton, -radius, radius), band[0], band[1])
        rise = jnp.abs(slope * (trial - w)) + jnp.maximum(-bend, 0) * (trial - w) ** 2 / 2
        spare = 1 - jnp.maximum(reject_above, 0) / gain
        done = ~(rise > jnp.fmax(tolerance, ROUGHLY * spare)) | (
            ~better & (old.gain - new.gain <= noise)
        )
        return _Climb(w, gain, noise, newton, slope, bend, trial, radius, old.steps + 1, done)

    zero = jnp.zeros(())
    first = _Climb(
        start, zero - 1, zero, zero, zero, zero, start, radius, jnp.array(0), jnp.array(False)
    )
    last = jax.lax.while_loop(lambda s: ~s.done & (s.steps < MAX_NEWTON_STEPS), step, first)
    # The last step gains nothing visible, but doubles the digits of w, and so of the gradient.
    converged = (jnp.abs(last.newton) < last.radius) & (last.slope * last.newton <= tolerance)
    return jnp.where(converged, last.trial, last.w), last.gain, last.noise


def climb_to_peaks(
    system: StateSpace,
    poles: Complex[Array, " n"],
    grid: Float[Array, " k"],
    gains: Float[Array, " k"],
    peaks: Peaks,
    *,
    band: Float[Array, " 2"],
    tolerance: Float[Array, ""],
    skip: Bool[Array, " k"],
    wanted: Int[Array, ""],
    reject_above: Float[Array, ""],
) -> Peaks:
    """Add to `peaks` by climbing the sweep's maxima, highest first, except those to `skip`.

    The first `wanted` are climbed for their own sake, the rest only if they may be the highest.
    """
    padded = jnp.pad(gains, 1, constant_values=-1.0)
    summit = (gains > padded[:-2]) & (gains >= padded[2:])
    gaps = jnp.diff(grid)
    gaps = jnp.pad(jnp.where(jnp.isfinite(gaps), gaps, 0.0), 1)
    before, after = gaps[:-1], gaps[1:]
    radii = jnp.maximum(before, after) / 2
    # The top of the parabola through a summit and its neighbours spares a Newton step. A gain that
    # a level test has found is not left, though, since the climb has to end at least as high.
    rise, fall = (gains - padded[:-2]) * after, (gains - padded[2:]) * before
    offsets = (rise * after - fall * before) / (2 * (rise + fall))
    starts = grid + jnp.where((wanted > 0) & (before > 0) & (after > 0), offsets, 0.0)

    def unfinished(state: tuple[Peaks, Array, Array]) -> Array:
        peaks, queue, count = state
        best, rejected = peaks.gains.max(), (peaks.gains - peaks.noise).max() > reject_above
        needed = (count < wanted) & (queue.max() >= NEGLIGIBLE * best)
        contender = ~rejected & (queue.max() >= CONTENDER * best)
        return (queue.max() >= 0) & (needed | contender) & (count < wanted + MAX_EXTRA_CLIMBS)

    def visit(state: tuple[Peaks, Array, Array]) -> tuple[Peaks, Array, Array]:
        peaks, queue, count = state
        i = jnp.argmax(queue)
        w, gain, noise = climb(system, starts[i], radii[i], band, tolerance, reject_above)
        twin = peaks.near(w[None], poles)[0]
        slot = jnp.argmin(jnp.where(twin, -2.0, peaks.gains))
        write = (jnp.arange(len(twin)) == slot) & (gain > peaks.gains)
        peaks = jax.tree.map(lambda a, b: jnp.where(write, a, b), Peaks(w, gain, noise), peaks)
        return peaks, jnp.where(jnp.arange(len(queue)) == i, -1.0, queue), count + 1

    queue = jnp.where(summit & ~skip, gains, -1.0)
    return jax.lax.while_loop(unfinished, visit, (peaks, queue, jnp.array(0)))[0]
