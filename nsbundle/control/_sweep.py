"""The gain at many frequencies at once.

The modal form makes a frequency cost O(n), but is only a screen: it carries an error
estimate, and wherever that leaves a doubt, a direct solve decides.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ._axis import as_complex, point
from ._modes import Diagonalisation
from ._precision import EPS
from ._response import gain_at
from ._system import StateSpace

# A modal gain with a larger relative error than this is too rough even to rank peaks.
MAX_MODAL_ERROR = 1e-4
# Gains within this of the level are computed directly: a crossing is only known roughly, so
# the frequency tried can fall just beside a peak that rises above the level.
NEAR_LEVEL = 1e-6
# The Gram matrix to the power 2**4 ranks gains to a few percent, at a fraction of an SVD's cost.
SQUARINGS = 4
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
        outputs, inputs = as_complex(system.C) @ right, inverse @ B
        self.poles, self.coupling = basis.modes.poles, basis.error
        self.residues = outputs.T[:, :, None] * inputs[:, None, :]
        self.output_sizes = jnp.linalg.norm(outputs, axis=0)
        self.input_sizes = jnp.linalg.norm(inputs, axis=1)
        misfit = jnp.abs(B - right @ inputs).sum(1) + EPS * (jnp.abs(right) @ self.input_sizes)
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
    grid = jnp.sort(jnp.clip(grid, band[0], band[1]))
    repeated = jnp.append(False, grid[1:] <= grid[:-1] * (1 + SAME_FREQUENCY))
    return jnp.sort(jnp.where(repeated, jnp.nan, grid))


def sweep(
    system: StateSpace, modal: ModalForm, grid: Float[Array, " k"], level: Float[Array, ""]
) -> Float[Array, " k"]:
    """Gains on the grid: exact if near or above `level`, otherwise rough. -1 at padding."""
    used = ~jnp.isnan(grid)
    z, weight = point(jnp.where(used, grid, jnp.inf), system.dt)
    resolvent = weight[:, None] / (z[:, None] - weight[:, None] * modal.poles[None, :])
    G = jnp.tensordot(resolvent, modal.residues, 1) + as_complex(system.D)[None]
    error = modal.error(jnp.abs(resolvent))
    gains, below = _screen(G, level * (1 - NEAR_LEVEL) - error)
    highest = jnp.where(used & (error < gains), gains - error, 0.0).max()
    doubtful = used & ~(below & (error <= MAX_MODAL_ERROR * highest))

    def settle(state: tuple[Array, Array]) -> tuple[Array, Array]:
        gains, doubtful = state
        i = jnp.argmax(doubtful)
        here = jnp.arange(len(grid)) == i
        return jnp.where(here, gain_at(system, grid[i]), gains), doubtful & ~here

    gains, _ = jax.lax.while_loop(lambda state: state[1].any(), settle, (gains, doubtful))
    return jnp.where(used, gains, -1.0)


def _screen(
    G: Complex[Array, "k p m"], level: Float[Array, " k"]
) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
    """Largest singular values, roughly and from below; and, exactly, if they are under `level`."""
    size = (jnp.abs(G.real) + jnp.abs(G.imag)).max((1, 2))
    G = G * as_complex(jnp.where(size > 0, 1 / size, 0.0))[:, None, None]
    inputs = G.shape[2]
    squares = (G.real**2 + G.imag**2).sum(1)
    if inputs <= 2:
        top = squares.sum(1)
        if inputs == 2:
            cross = jnp.abs((G[..., 0].conj() * G[..., 1]).sum(1))
            top = top / 2 + jnp.hypot((squares[:, 0] - squares[:, 1]) / 2, cross)
        gains = size * jnp.sqrt(top)
        return gains, gains < level

    gram = G.conj().mT @ G
    # Entries of `gram` are at most 2p and its norm at least 1/2, so the power stays in range.
    power = gram
    for _ in range(SQUARINGS):
        power = power @ power
    identity = jnp.eye(inputs)[None]
    top = (power * gram.conj()).real.sum((1, 2)) / (power.real * identity).sum((1, 2))
    ceiling = jnp.minimum(level / size, 2.0 * G[0].size) ** 2
    slack = as_complex(ceiling[:, None, None] * identity) - gram
    factor = jax.lax.linalg.cholesky(slack, symmetrize_input=False)
    below = (level > 0) & jnp.isfinite(factor[:, -1, -1].real)
    return jnp.where(size == 0, 0.0, size * jnp.sqrt(top)), below
