"""A bound on the modal form, which often spares the Hamiltonian eigensolve.

At the share t of an interval of length h, G lies within `t (1 - t) h² max|G''| / 2` of its chord,
and the largest singular value is convex along the chord. So if the gains at the two ends are r₀ and
r₁ below a level, the gain stays below it when `√r₀ + √r₁ >= h √(max|G''| / 2)`. We walk up the axis
in the longest steps for which this holds, with the modal form's error taken from the level.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ._axis import as_complex, product
from ._response import CLOSED_FORM_SIZE, largest_singular_value, normalised
from ._sweep import ModalForm
from ._system import StateSpace

# Below this order the eigensolve is cheaper than a walk that needs an SVD at each step.
MIN_STATES = 40
# There, with at most so many inputs, powers of GᴴG bound the gain instead. So many squarings make
# the bound tight enough if the second singular value is a tenth below the first.
MAX_POWER_SIZE, SQUARINGS = 6, 5
# Beyond this, the cube of the nearness to a pole could underflow.
FASTEST_POLE = 1e75
# A step is this share of the longest that is predicted to hold, and within these of the last.
CAUTION, SHRINK, GROW = 0.85, 0.1, 4.0
# A walk that gives up has then cost about as much as the eigensolve that follows.
BASE_STEPS, STEPS_PER_STATE = 100, 8


class _Walk(eqx.Module):
    w: Float[Array, ""]  # the level is proven up to here
    gain: Float[Array, ""]
    length: Float[Array, ""]
    steps: Int[Array, ""]
    proven: Bool[Array, ""]
    failed: Bool[Array, ""]


def _power_bound(G: Complex[Array, "p m"]) -> Float[Array, ""]:
    """An upper bound on the largest singular value: a Schatten norm of high order."""
    G, size = normalised(G)
    # The norm of this is between 1/2 and pm, so its powers stay in range.
    power = product(G.conj().T, G)
    for _ in range(SQUARINGS):
        power = product(power, power)
    return size * (power.real**2 + power.imag**2).sum() ** (0.25 / 2**SQUARINGS)


def stays_below(
    system: StateSpace,
    modal: ModalForm,
    level: Float[Array, ""],
    band: Float[Array, " 2"],
    flat: bool = False,
) -> Bool[Array, ""]:
    """True if the gain is proven to be below `level` on the band. False proves nothing.

    `flat` says that the system may be an optimised one, whose singular values tend to tie.
    """
    n, inputs = len(system.A), min(system.D.shape)
    by_powers = n < MIN_STATES and inputs > CLOSED_FORM_SIZE
    if system.dt or (by_powers and (flat or inputs > MAX_POWER_SIZE)):
        return jnp.array(False)
    bound = _power_bound if by_powers else largest_singular_value
    poles, D = modal.poles, as_complex(system.D)
    sizes = modal.output_sizes * modal.input_sizes
    feedthrough = bound(D)
    # By Cauchy-Schwarz, with weights from the point nearest to each pole, the coupling's
    # error splits into a sum over single poles, which keeps a step at O(n).
    nearest = 1 / jnp.hypot(poles.real, poles.imag - jnp.clip(poles.imag, band[0], band[1]))
    pairs = modal.output_sizes[:, None] * modal.coupling * modal.input_sizes[None, :]
    weights = jnp.sqrt(nearest)
    coupling = ((pairs + pairs.T) @ weights) / (2 * weights)

    def gain_at(w: Array) -> Array:
        resolvent = (1j * as_complex(w) - poles).conj() * as_complex(nearness(w, w) ** 2)
        return bound((resolvent[:, None, None] * modal.residues).sum(0) + D)

    def nearness(low: Array, high: Array) -> Array:
        offset = poles.imag - jnp.clip(poles.imag, low, high)
        return jax.lax.rsqrt(poles.real**2 + offset**2)

    def error(near: Array) -> Array:
        return (near * (modal.residue_errors + near * coupling)).sum()

    def step(walk: _Walk) -> _Walk:
        end = jnp.minimum(walk.w + walk.length, band[1])
        gain, near = gain_at(end), nearness(walk.w, end)
        needed = (end - walk.w) * jnp.sqrt((sizes * near**3).sum())
        # NaN, and so no acceptance, where there is no room.
        start, stop = (jnp.sqrt(level - error(near) - g) for g in (walk.gain, gain))
        accept = needed <= start + stop
        beyond = nearness(end, band[1])
        tail = feedthrough + (sizes * beyond).sum() + error(beyond) <= level
        # On either side of a peak, the root of the room is linear in w.
        factor = (
            2 * CAUTION * jnp.where(accept, stop, start) / jnp.maximum(needed - stop + start, 0)
        )
        factor = jnp.fmin(jnp.fmax(factor, SHRINK), jnp.where(accept, GROW, CAUTION))
        return _Walk(
            w=jnp.where(accept, end, walk.w),
            gain=jnp.where(accept, gain, walk.gain),
            length=(end - walk.w) * factor,
            steps=walk.steps + 1,
            proven=accept & (tail | (end >= band[1])),
            failed=~(gain + error(nearness(end, end)) < level),
        )

    no, limit = jnp.array(False), BASE_STEPS + STEPS_PER_STATE * n
    out_of_range = ~(jnp.abs(poles).max() < FASTEST_POLE)
    first = _Walk(band[0], gain_at(band[0]), 1 / nearest.max(), jnp.array(0), no, out_of_range)
    last = jax.lax.while_loop(
        lambda walk: ~walk.proven & ~walk.failed & (walk.steps < limit), step, first
    )
    return last.proven
