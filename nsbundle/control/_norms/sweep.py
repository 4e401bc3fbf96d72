"""The gain at many frequencies at once.

The modal form makes a frequency cost O(n), but is only a screen: it carries an error
estimate, and wherever that leaves a doubt, a direct solve decides.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._systems.axis import as_complex, ascending, point, product, reciprocal
from .._systems.modes import Diagonalisation
from .._systems.precision import EPS, TINY
from .._systems.state_space import StateSpace
from .response import CLOSED_FORM_SIZE, gain_at, largest_singular_value, normalised

# A modal gain with a larger relative error than this is too rough even to rank peaks.
MAX_MODAL_ERROR = 1e-4
# Gains within this of the level are computed directly: a crossing is only known roughly, so
# the frequency tried can fall just beside a peak that rises above the level.
NEAR_LEVEL = 1e-6
# Enough power iterations to rank gains to a percent, at a fraction of an SVD's cost. With six,
# screening missed the peak of a tuned loop, whose singular values tie, on one point in twelve.
POWER_STEPS = 20
# Frequencies closer than this, relatively, are one: rounding would fake a peak between them.
SAME_FREQUENCY = 1e-11


class ModalForm(eqx.Module):
    """`G(z) = D + sum_i residues[i] / (z - poles[i])`, and what bounds its error."""

    poles: Complex[Array, " n"]
    residues: Complex[Array, "n p m"]
    output_sizes: Float[Array, " n"]
    input_sizes: Float[Array, " n"]
    residue_errors: Float[Array, " n"]  # inf if the eigenvectors are numerically dependent
    coupling: Float[Array, "n n"]

    def __init__(self, system: StateSpace, basis: Diagonalisation) -> None:
        right, inverse = basis.modes.right, basis.inverse
        B = as_complex(system.B)
        outputs, inputs = product(as_complex(system.C), right), product(inverse, B)
        self.poles, self.coupling = basis.modes.poles, basis.error
        self.residues = outputs.T[:, :, None] * inputs[:, None, :]
        self.output_sizes = jnp.linalg.norm(outputs, axis=0)
        self.input_sizes = jnp.linalg.norm(inputs, axis=1)
        misfit = (
            jnp.abs(B - product(right, inputs)).sum(1) + EPS * jnp.abs(right) @ self.input_sizes
        )
        errors = self.output_sizes * (jnp.abs(inverse) @ misfit)
        errors += EPS * (jnp.abs(system.C).sum(0) @ jnp.abs(right)) * self.input_sizes
        # The estimates are of first order, so they need an inverse with some correct digits.
        independent = EPS * jnp.abs(inverse).sum() < MAX_MODAL_ERROR
        self.residue_errors = jnp.where(independent, errors, jnp.inf)

    def error(self, nearness: Float[Array, "k n"]) -> Float[Array, " k"]:
        """The error at points whose distances from the poles are `1 / nearness`."""
        left, right = nearness * self.output_sizes[None], nearness * self.input_sizes[None]
        return ((left @ self.coupling) * right + nearness * self.residue_errors[None]).sum(1)


def tidy(grid: Float[Array, " k"], band: Float[Array, " 2"]) -> Float[Array, " k"]:
    """The distinct frequencies within the band, ascending, then NaN as padding."""
    grid = ascending(jnp.clip(grid, band[0], band[1]))
    repeated = jnp.append(False, grid[1:] <= grid[:-1] * (1 + SAME_FREQUENCY))
    return ascending(jnp.where(repeated, jnp.nan, grid))


def sweep(
    system: StateSpace,
    modal: ModalForm,
    grid: Float[Array, " k"],
    level: Float[Array, ""],
    known: Bool[Array, " k"],
) -> Float[Array, " k"]:
    """Gains on the grid, and -1 at its padding.

    They are exact above `level`, and just below it too except at the `known` peaks. Elsewhere
    they are rough, and good enough to rank peaks only if `level` is inf.
    """
    used = ~jnp.isnan(grid)
    z, weight = point(jnp.where(used, grid, jnp.inf), system.dt)
    resolvent, nearness = reciprocal(z[:, None] - weight[:, None] * modal.poles[None, :])
    G = product(weight[:, None] * resolvent, modal.residues.reshape(len(modal.poles), -1))
    G = G.reshape(-1, *system.D.shape) + as_complex(system.D)[None]
    error = modal.error(weight.real[:, None] * nearness)
    first = jnp.isinf(level)
    gains, below = _screen(G, level * jnp.where(known, 1, 1 - NEAR_LEVEL) - error, first)
    highest = jnp.where(used & (error < gains), gains - error, 0.0).max()
    doubtful = used & ~(below & (error <= MAX_MODAL_ERROR * jnp.where(first, highest, level)))

    def settle(state: tuple[Array, Array]) -> tuple[Array, Array]:
        gains, doubtful = state
        i = jnp.argmax(doubtful)
        here = jnp.arange(len(grid)) == i
        return jnp.where(here, gain_at(system, grid[i]), gains), doubtful & ~here

    gains, _ = jax.lax.while_loop(lambda state: state[1].any(), settle, (gains, doubtful))
    return jnp.where(used, gains, -1.0)


def _screen(
    G: Complex[Array, "k p m"], level: Float[Array, " k"], rank: Bool[Array, ""]
) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
    """Lower bounds on the gains, close ones if `rank`; and, exactly, if they are under `level`."""
    inputs = G.shape[2]
    if inputs <= CLOSED_FORM_SIZE:
        gains = largest_singular_value(G)
        return gains, gains < level
    G, size = normalised(G)
    # The norm of `gram` is between 1/2 and pm, so its powers stay in range up to a million entries.
    gram = product(G.conj().mT, G)

    def power_step(_: int, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
        return vectors[1], (gram * vectors[1][:, None, :]).sum(2)

    # Phases without a pattern, so that no symmetry of the system hides its top direction.
    start = jnp.broadcast_to(np.exp(1j * np.arange(inputs) ** 2), gram.shape[:2])
    steps = jnp.where(rank, POWER_STEPS, 1)
    old, new = jax.lax.fori_loop(0, steps, power_step, (start, start))
    old, new = ((v.real**2 + v.imag**2).sum(1) for v in (old, new))
    gains = size * jnp.sqrt(jnp.sqrt(new / jnp.maximum(old, TINY)))

    def is_definite() -> Bool[Array, " k"]:
        ceiling = jnp.minimum(level / size, G[0].size) ** 2
        slack = as_complex(ceiling[:, None, None] * jnp.eye(inputs)[None]) - gram
        factor = jax.lax.linalg.cholesky(slack, symmetrize_input=False)
        return jnp.isfinite(factor[:, -1, -1].real)

    return gains, (level > 0) & jax.lax.cond(rank, lambda: jnp.isfinite(gains), is_definite)
