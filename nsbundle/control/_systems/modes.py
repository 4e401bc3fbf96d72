"""The eigendecomposition of A: poles, stability and their derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .axis import as_complex, product
from .precision import EPS, TINY

# Simultaneous Osborne sweeps. Each removes about half of an imbalance's exponent.
BALANCING_SWEEPS = 12
# A sweep that changes no scale by more than this is the last.
BALANCED = 0.05
# The first-order error of a defective pole is infinite, though its cluster's mean is accurate.
# So the distance from the boundary that counts as marginal is capped, in units of eps |A|.
MAX_MARGIN = 100.0
# A row of the eigenvectors' inverse is a left eigenvector if its residual is below this.
LEFT_RESIDUAL = EPS**0.5


class Modes(eqx.Module):
    """`A @ right = right * poles` and `left @ A = poles[:, None] * left`, `left[i] @ right[:, i]`
    being 1. So pole i moves by `left[i] @ dA @ right[:, i]`: a huge number if it is defective.
    """

    poles: Complex[Array, " n"]
    right: Complex[Array, "n n"]
    left: Complex[Array, "n n"]
    marginal: Bool[Array, " n"]  # on the stability boundary, as far as rounding lets us tell
    stable: Bool[Array, ""]


class Diagonalisation(eqx.Module):
    """`inverse @ A @ modes.right` is diagonal but for entries of about the size `error`."""

    modes: Modes
    inverse: Complex[Array, "n n"]
    error: Float[Array, "n n"]


def balancing(
    A: Float[Array, "n n"], B: Float[Array, "n m"], C: Float[Array, "p n"]
) -> Float[Array, " n"]:
    """Powers of two d, such that `A * d / d[:, None]` has rows and columns of like size."""
    coupling = jnp.abs(A)
    inputs, outputs = jnp.abs(B).sum(1), jnp.abs(C).sum(0)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, _, count = state
        # Counting the diagonal stops a triangular A from being scaled without end.
        rows = ((coupling * d[None, :]).sum(1) + inputs) / d
        columns = ((coupling / d[:, None]).sum(0) + outputs) * d
        factors = jnp.where((rows > 0) & (columns > 0), jnp.sqrt(jnp.sqrt(rows / columns)), 1.0)
        return d * factors, (jnp.abs(factors - 1) > BALANCED).any(), count + 1

    first = (jnp.ones(len(A)), jnp.array(True), jnp.array(0))
    d, *_ = jax.lax.while_loop(lambda s: s[1] & (s[2] < BALANCING_SWEEPS), sweep, first)
    # Clearing the mantissa gives exact powers of two, so that scaling rounds nothing.
    bits = jax.lax.bitcast_convert_type(d, jnp.int64)
    return jax.lax.bitcast_convert_type(bits >> 52 << 52, jnp.float64)


def diagonalise(A: Float[Array, "n n"], dt: float) -> Diagonalisation:
    """Not differentiable: pass A through `stop_gradient`, then use `growth_rates`."""
    if len(A) == 0:
        none = as_complex(A)
        modes = Modes(none.ravel(), none, none, jnp.zeros(0, bool), jnp.array(True))
        return Diagonalisation(modes, none, A)
    poles, right = _eig(A)
    inverse = jnp.linalg.inv(right)
    residual = product(as_complex(A), right) - right * poles[None, :]
    error = jnp.abs(product(inverse, residual)) + EPS * jnp.abs(inverse) @ jnp.abs(A) @ jnp.abs(
        right
    )

    size = jnp.abs(A).sum(1).max()
    margin = jnp.fmin(2 * jnp.diagonal(error), MAX_MARGIN * EPS * size)
    distance = jnp.abs(poles) - 1 if dt else poles.real

    misfit = jnp.abs(product(inverse, as_complex(A)) - poles[:, None] * inverse).sum(1)
    sound = (misfit <= LEFT_RESIDUAL * size * jnp.abs(inverse).sum(1)) & (misfit < jnp.inf)

    def repaired(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left = jnp.where(sound[:, None], state[0], _left_vectors(A, poles, right, size))
        return left, jnp.array(False)

    # The inverse pairs left with right vectors correctly at repeated poles, but one defective
    # pole spoils all of its rows. A loop of one step is a branch that `vmap` can skip too.
    left, _ = jax.lax.while_loop(lambda state: state[1], repaired, (inverse, ~sound.all()))
    modes = Modes(poles, right, left, jnp.abs(distance) <= margin, jnp.all(distance < -margin))
    return Diagonalisation(modes, inverse, error)


def _eig(A: Float[Array, "n n"]) -> list[Array]:
    """Poles and right vectors. With left ones too, a GPU would hand the work to the host."""
    return jax.lax.linalg.eig(A, compute_left_eigenvectors=False)


def _left_vectors(
    A: Float[Array, "n n"],
    poles: Complex[Array, " n"],
    right: Complex[Array, "n n"],
    size: Float[Array, ""],
) -> Complex[Array, "n n"]:
    """Left eigenvectors, as right ones of Aᵀ, each matched by its pole and then by its overlap."""
    others, vectors = _eig(A.T)
    overlaps = product(right.T, vectors)
    distances = jnp.abs(poles[:, None] - others[None]) + EPS * size + TINY
    match = jnp.argmax((jnp.abs(overlaps) + EPS**0.5) / distances, axis=1)
    overlap = jnp.take_along_axis(overlaps, match[:, None], axis=1)
    return vectors.T[match] / jnp.where(jnp.abs(overlap) < EPS**2, EPS**2, overlap)


def unbalance(modes: Modes, d: Float[Array, " n"]) -> Modes:
    """The modes of A, from those of `A * d / d[:, None]`."""
    right, left = modes.right * as_complex(d)[:, None], modes.left / as_complex(d)[None, :]
    return Modes(modes.poles, right, left, modes.marginal, modes.stable)


def find_modes(A: Float[Array, "n n"], dt: float) -> Modes:
    """The modes of A, held fixed under differentiation."""
    A = jax.lax.stop_gradient(A)
    d = balancing(A, A[:, :0], A[:0])
    return unbalance(diagonalise(A * d[None, :] / d[:, None], dt).modes, d)


def growth_rates(
    A: Float[Array, "n n"], modes: Modes, dt: float, which: Array | None = None
) -> Float[Array, " k"]:
    """Re(pole), or log|pole| / dt in discrete time, differentiable once in A.

    `modes` must be those of this A. `which` indexes the poles wanted (default: all).
    """
    modes = jax.lax.stop_gradient(modes)
    index = slice(None) if which is None else which
    poles, left, right = modes.poles[index], modes.left[index], modes.right[:, index]
    if dt:
        left = jnp.where(poles[:, None] == 0, 0, left / (poles[:, None] * dt))
    rates = jnp.log(jnp.abs(poles)) / dt if dt else poles.real
    return rates + ((left @ as_complex(variation(A))) * right.T).sum(1).real


@jax.custom_jvp
def variation(x: Array) -> Array:
    """Zero, with the derivative of x. Differentiating twice raises.

    `value + slope * variation(x)` has the right value and derivative with `slope` held fixed.
    Its second derivative would be a silent zero, hence the error.
    """
    return jnp.zeros_like(x)


@variation.defjvp
def _variation_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _last_order(primals[0]), tangents[0] + _last_order(primals[0]) * tangents[0]


@jax.custom_jvp
def _last_order(x: Array) -> Array:
    return jnp.zeros_like(x)


@_last_order.defjvp
def _last_order_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise NotImplementedError(
        "hinf_norm, peak_gain and spectral_abscissa have first derivatives only. Where they are "
        "smooth, take finite differences of the gradient."
    )
