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

from .._systems.axis import as_complex, product
from .._systems.state_space import StateSpace
from .response import CLOSED_FORM_SIZE, largest_singular_value, normalised
from .sweep import ModalForm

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


def _by_powers(residues: Complex[Array, "n p m"]) -> bool:
    return len(residues) < MIN_STATES and min(residues.shape[1:]) > CLOSED_FORM_SIZE


def _bound(residues: Complex[Array, "n p m"], G: Complex[Array, "p m"]) -> Float[Array, ""]:
    """The largest singular value of G or, for a small system, a Schatten norm just above it."""
    if not _by_powers(residues):
        return largest_singular_value(G)
    G, size = normalised(G)
    # The norm of this is between 1/2 and pm, so its powers stay in range.
    power = product(G.conj().T, G)
    for _ in range(SQUARINGS):
        power = product(power, power)
    return size * (power.real**2 + power.imag**2).sum() ** (0.25 / 2**SQUARINGS)


class Enclosure(eqx.Module):
    """What a walk along a band needs of the modal form."""

    poles: Complex[Array, " n"]
    residues: Complex[Array, "n p m"]
    D: Complex[Array, "p m"]
    # For each pole, the factors of its nearness in the size of its term and in that term's error,
    # and of the square of its nearness in the error.
    factors: Float[Array, "3 n"]
    feedthrough: Float[Array, ""]
    first_length: Float[Array, ""]

    @classmethod
    def of(
        cls, system: StateSpace, modal: ModalForm, band: Float[Array, " 2"], flat: bool = False
    ) -> "Enclosure | None":
        """None where a walk would not pay. `flat` marks a system that may be an optimised one,
        whose gain tends to be level over decades, so that the steps are short."""
        poles, D = modal.poles, as_complex(system.D)
        # Each step sums a matrix like D for every pole, so many signals favour the eigensolve.
        few_states = len(poles) < max(MIN_STATES, D.size)
        if system.dt or (few_states and (flat or min(D.shape) > MAX_POWER_SIZE)):
            return None
        # By Cauchy-Schwarz, with weights from the point nearest to each pole, the coupling's
        # error splits into a sum over single poles, which keeps a step at O(n).
        nearest = 1 / jnp.hypot(poles.real, poles.imag - jnp.clip(poles.imag, band[0], band[1]))
        pairs = modal.output_sizes[:, None] * modal.coupling * modal.input_sizes[None, :]
        weights = jnp.sqrt(nearest)
        coupling = ((pairs + pairs.T) @ weights) / (2 * weights)
        errors = jnp.where(jnp.abs(poles) < FASTEST_POLE, modal.residue_errors, jnp.inf)
        factors = jnp.stack([modal.output_sizes * modal.input_sizes, errors, coupling])
        return cls(poles, modal.residues, D, factors, _bound(modal.residues, D), 1 / nearest.max())

    def stays_below(self, level: Float[Array, ""], band: Float[Array, " 2"]) -> Bool[Array, ""]:
        """True if the gain is proven to be below `level` on the band. False proves nothing."""
        poles, (sizes, errors, coupling) = self.poles, self.factors

        def nearness(low: Array, high: Array) -> Array:
            offset = poles.imag - jnp.clip(poles.imag, low, high)
            return jax.lax.rsqrt(poles.real**2 + offset**2)

        def gain_at(w: Array) -> Array:
            resolvent = (1j * as_complex(w) - poles).conj() * as_complex(nearness(w, w) ** 2)
            return _bound(self.residues, (resolvent[:, None, None] * self.residues).sum(0) + self.D)

        def error(near: Array) -> Array:
            return (near * (errors + near * coupling)).sum()

        def step(walk: _Walk) -> _Walk:
            end = jnp.minimum(walk.w + walk.length, band[1])
            gain, near = gain_at(end), nearness(walk.w, end)
            needed = (end - walk.w) * jnp.sqrt((sizes * near**3).sum())
            # NaN, and so no acceptance, where there is no room.
            start, stop = (jnp.sqrt(level - error(near) - g) for g in (walk.gain, gain))
            accept = needed <= start + stop
            beyond = nearness(end, band[1])
            tail = self.feedthrough + (sizes * beyond).sum() + error(beyond) <= level
            # On either side of a peak, the root of the room is linear in w.
            factor = 2 * jnp.where(accept, stop, start) / jnp.maximum(needed - stop + start, 0)
            factor = jnp.fmin(jnp.fmax(CAUTION * factor, SHRINK), jnp.where(accept, GROW, CAUTION))
            return _Walk(
                w=jnp.where(accept, end, walk.w),
                gain=jnp.where(accept, gain, walk.gain),
                length=jnp.where(walk.steps == 0, self.first_length, (end - walk.w) * factor),
                steps=walk.steps + 1,
                proven=accept & (tail | (end >= band[1])),
                failed=~(gain + error(nearness(end, end)) < level) | ((walk.steps == 0) & ~accept),
            )

        # The first step has no length: it only takes the gain at the start.
        no, zero, limit = jnp.array(False), jnp.zeros(()), BASE_STEPS + STEPS_PER_STATE * len(poles)
        last = jax.lax.while_loop(
            lambda walk: ~walk.proven & ~walk.failed & (walk.steps < limit),
            step,
            _Walk(band[0], zero, zero, jnp.array(0), no, no),
        )
        return last.proven
