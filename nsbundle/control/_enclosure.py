"""A bound on the modal form, which often spares the Hamiltonian eigensolve.

On an interval of length h, G lies within `h² max|G''| / 8` of its chord, and the largest singular
value is convex along the chord. So the gains at the two ends bound it in between. We walk up the
axis in the longest steps for which that bound, with the modal form's error, is under the level.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._axis import as_complex
from ._response import CLOSED_FORM_SIZE, largest_singular_value
from ._sweep import ModalForm
from ._system import StateSpace

# Below this order the eigensolve is cheaper than a walk that needs an SVD at each step.
MIN_STATES = 40
# A walk that gives up has then cost about as much as the eigensolve that follows.
BASE_STEPS, STEPS_PER_STATE = 100, 8


class _Walk(eqx.Module):
    w: Float[Array, ""]  # the level is proven up to here
    gain: Float[Array, ""]
    length: Float[Array, ""]
    steps: Int[Array, ""]
    proven: Bool[Array, ""]
    failed: Bool[Array, ""]


def stays_below(
    system: StateSpace, modal: ModalForm, level: Float[Array, ""], band: Float[Array, " 2"]
) -> Bool[Array, ""]:
    """True if the gain is proven to be below `level` on the band. False proves nothing."""
    n = len(system.A)
    if system.dt or (n < MIN_STATES and min(system.D.shape) > CLOSED_FORM_SIZE):
        return jnp.array(False)
    poles, D = modal.poles, as_complex(system.D)
    sizes = modal.output_sizes * modal.input_sizes
    feedthrough = largest_singular_value(D)
    # By Cauchy-Schwarz, with weights from the point nearest to each pole, the coupling's
    # error splits into a sum over single poles, which keeps a step at O(n).
    nearest = 1 / jnp.hypot(poles.real, poles.imag - jnp.clip(poles.imag, band[0], band[1]))
    pairs = modal.output_sizes[:, None] * modal.coupling * modal.input_sizes[None, :]
    weights = jnp.sqrt(nearest)
    coupling = ((pairs + pairs.T) @ weights) / (2 * weights)

    def gain_at(w: Array) -> Array:
        resolvent = 1 / (1j * as_complex(w) - poles)
        return largest_singular_value((resolvent[:, None, None] * modal.residues).sum(0) + D)

    def nearness(low: Array, high: Array) -> Array:
        offset = poles.imag - jnp.clip(poles.imag, low, high)
        return jax.lax.rsqrt(poles.real**2 + offset**2)

    def error(near: Array) -> Array:
        return (near * (modal.residue_errors + near * coupling)).sum()

    def step(walk: _Walk) -> _Walk:
        end = jnp.minimum(walk.w + walk.length, band[1])
        gain, near = gain_at(end), nearness(walk.w, end)
        sag = (end - walk.w) ** 2 / 4 * (sizes * near**3).sum()
        room = level - jnp.maximum(walk.gain, gain) - error(near)
        accept = sag <= room
        beyond = nearness(end, band[1])
        tail = feedthrough + (sizes * beyond).sum() + error(beyond) <= level
        factor = jnp.where(room > 0, jnp.clip(0.7 * jnp.sqrt(room / sag), 0.25, 2.0), 0.25)
        return _Walk(
            w=jnp.where(accept, end, walk.w),
            gain=jnp.where(accept, gain, walk.gain),
            length=(end - walk.w) * factor,
            steps=walk.steps + 1,
            proven=accept & (tail | (end >= band[1])),
            failed=~(gain + error(nearness(end, end)) < level),
        )

    no, limit = jnp.array(False), BASE_STEPS + STEPS_PER_STATE * n
    first = _Walk(band[0], gain_at(band[0]), 1 / nearest.max(), jnp.array(0), no, no)
    last = jax.lax.while_loop(
        lambda walk: ~walk.proven & ~walk.failed & (walk.steps < limit), step, first
    )
    return last.proven
