"""The frequency response by direct solves. Every value that is reported comes from here."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from .._systems.axis import as_complex, point, point_derivatives, product, to_axis
from .._systems.modes import variation
from .._systems.precision import EPS, TINY
from .._systems.state_space import StateSpace

# Up to this many inputs or outputs, the largest singular value has a formula.
CLOSED_FORM_SIZE = 2


def _permutation(pivots: Int[Array, " n"]) -> Int[Array, " n"]:
    """The swaps composed in pairs. JAX's loop over them takes longer than the factorisation."""
    rows = jnp.arange(len(pivots), dtype=pivots.dtype)
    own, other, place = rows[:, None], pivots[:, None], rows[None]
    swaps = jnp.where(place == own, other, jnp.where(place == other, own, place))
    while len(swaps) > 1:
        swaps = jnp.concatenate([swaps, place[: len(swaps) % 2]])
        swaps = jnp.take_along_axis(swaps[::2], swaps[1::2], 1, mode="promise_in_bounds")
    return swaps.reshape(-1)


class Resolvent(eqx.Module):
    """Products with `(z I - A)^-1` at one frequency, from one LU factorisation."""

    lu: Complex[Array, "n n"]
    permutation: Array
    z: Complex[Array, ""]
    weight: Complex[Array, ""]

    def __init__(self, system: StateSpace, w: Float[Array, ""]) -> None:
        self.z, self.weight = point(w, system.dt)
        identity = jnp.eye(len(system.A), dtype=jnp.complex128)
        shifted = self.z * identity - self.weight * as_complex(system.A)
        self.lu, pivots, _ = jax.lax.linalg.lu(shifted)
        self.permutation = _permutation(pivots)

    def times(self, X: Complex[Array, "n k"]) -> Complex[Array, "n k"]:
        solve = jax.lax.linalg.triangular_solve
        X = self.weight * X[self.permutation]
        X = solve(self.lu, X, left_side=True, lower=True, unit_diagonal=True)
        return solve(self.lu, X, left_side=True)

    def after(self, Y: Complex[Array, "k n"]) -> Complex[Array, "k n"]:
        solve = jax.lax.linalg.triangular_solve
        Y = solve(self.lu, solve(self.lu, self.weight * Y), lower=True, unit_diagonal=True)
        return jnp.zeros_like(Y).at[:, self.permutation].set(Y, unique_indices=True)


class Probe(eqx.Module):
    """The gain at a frequency, and the shape of the curve there."""

    gain: Float[Array, ""]
    noise: Float[Array, ""]  # of the solve, and to first order of rounding each matrix entry once
    slope: Float[Array, ""]  # of gain squared in w, divided by gain squared
    curvature: Float[Array, ""]  # likewise


def gain_at(system: StateSpace, w: Float[Array, ""]) -> Float[Array, ""]:
    X = Resolvent(system, w).times(as_complex(system.B))
    return largest_singular_value(product(as_complex(system.C), X) + as_complex(system.D))


def normalised(G: Complex[Array, "*k p m"]) -> tuple[Complex[Array, "*k p m"], Float[Array, "*k"]]:
    """G over its size, and that size. The squares of the result neither overflow nor vanish."""
    size = jnp.clip((jnp.abs(G.real) + jnp.abs(G.imag)).max((-2, -1)), TINY, 1 / TINY)
    unit = 1 / size[..., None, None]
    return jax.lax.complex(G.real * unit, G.imag * unit), size


def _pauli(G: Complex[Array, "*k p 2"]) -> list[Float[Array, "*k"]]:
    """`t, z, x, y` such that `GᴴG = [[t + z, x + jy], [x - jy, t - z]]`."""
    a, b, c, d = G.real[..., 0], G.imag[..., 0], G.real[..., 1], G.imag[..., 1]
    first, second = (a**2 + b**2) / 2, (c**2 + d**2) / 2
    return [part.sum(-1) for part in (first + second, first - second, a * c + b * d, a * d - b * c)]


def largest_singular_value(G: Complex[Array, "*k p m"]) -> Float[Array, "*k"]:
    G = G if G.shape[-1] <= G.shape[-2] else G.mT
    if G.shape[-1] > CLOSED_FORM_SIZE:
        return jnp.linalg.svd(G, compute_uv=False)[..., 0]
    G, size = normalised(G)
    if G.shape[-1] == 1:
        return size * jnp.sqrt((G.real**2 + G.imag**2).sum((-2, -1)))
    t, z, x, y = _pauli(G)
    return size * jnp.sqrt(t + jnp.sqrt(z**2 + x**2 + y**2))


def _right_singular(G: Complex[Array, "p m"]) -> tuple[Float[Array, " m"], Complex[Array, "m m"]]:
    """Singular values, descending, and right vectors. From GᴴG, so only the top one is accurate."""
    if G.shape[1] == 1:
        return largest_singular_value(G)[None], jnp.ones((1, 1), jnp.complex128)
    G, size = normalised(G)
    if G.shape[1] > CLOSED_FORM_SIZE:
        V, squares = jax.lax.linalg.eigh(product(G.conj().T, G), symmetrize_input=False)
        return size * jnp.sqrt(jnp.maximum(squares[::-1], 0)), V[:, ::-1]
    t, z, x, y = _pauli(G)
    radius = jnp.sqrt(z**2 + x**2 + y**2)
    # Of the two forms of the eigenvector, the one without cancellation; any will do at a tie.
    big, small = as_complex(jnp.where(radius > 0, radius + jnp.abs(z), 1)), jax.lax.complex(x, y)
    length = as_complex(jnp.hypot(big.real, jnp.sqrt(x**2 + y**2)))
    a, b = jnp.where(z >= 0, big, small) / length, jnp.where(z >= 0, small.conj(), big) / length
    squares = jnp.stack([t + radius, jnp.maximum(t - radius, 0)])
    return size * jnp.sqrt(squares), jnp.array([[a, -b.conj()], [b, a.conj()]])


def _top_singular(
    G: Complex[Array, "p m"], count: int
) -> tuple[Complex[Array, "r p"], Float[Array, " r"], Complex[Array, "m r"]]:
    """Unit vectors, as `uᴴ` and `v`, and `uᴴ G v`, for the `count` largest singular values."""
    if G.shape[0] < G.shape[1]:
        u, singular, v = _top_singular(G.T, count)
        return v.T, singular, u.T
    v = _right_singular(G)[1][:, :count]
    images, sizes = normalised(product(G, v).T[:, None])
    lengths = jnp.linalg.norm(images, axis=2)
    # Where the image vanishes, any unit vector will do.
    unit = images[:, 0] / as_complex(jnp.where(lengths > 0, lengths, 1))
    u = jnp.where(lengths > 0, unit.conj(), jnp.eye(count, len(G), dtype=G.dtype))
    return u, sizes * lengths[:, 0], v


def probe(system: StateSpace, w: Float[Array, ""]) -> Probe:
    """Cheapest when the system has no more inputs than outputs."""
    B, C, D = as_complex(system.B), as_complex(system.C), as_complex(system.D)
    resolvent = Resolvent(system, w)
    X = resolvent.times(B)
    G = product(C, X) + D
    singular, V = _right_singular(G)
    gain = singular[0]
    unit = as_complex(jnp.where(gain > 0, 1 / gain, 0.0))
    # In the basis of singular vectors, and scaled to gain 1 so that squares cannot overflow.
    G, X = product(G, V) * unit, product(X, V) * unit
    u, x = G[:, :1].conj().T, X[:, :1]
    y = resolvent.after(product(u, C))
    RX = resolvent.times(X)
    dz, ddz = point_derivatives(jnp.where(jnp.isinf(w), 0.0, w), system.dt)
    dG = -dz * product(C, RX)
    ddG = 2 * dz**2 * (y[0] * RX[:, 0]).sum() - ddz * (y[0] * x[:, 0]).sum()

    # Second-order perturbation of the top eigenvalue of GᴴG.
    mixing = (dG.conj() * G[:, :1] + G.conj() * dG[:, :1]).sum(0)
    gaps = jnp.maximum(1 - (singular[1:] * unit.real) ** 2, EPS**0.5)
    curvature = ddG.real + (jnp.abs(dG[:, 0]) ** 2).sum() + (jnp.abs(mixing[1:]) ** 2 / gaps).sum()

    # Pivoting can lose more than the entries' rounding does. The residual shows how much.
    residual = product(B, V[:, :1]) * unit + product(as_complex(system.A), x) - resolvent.z * x
    correction = (y[0] * residual[:, 0]).sum().real
    x, y, u = jnp.abs(x), jnp.abs(y).T, jnp.abs(u).T
    sensitivity = (
        (y * jnp.abs(system.A) * x.T).sum()
        + jnp.abs(resolvent.z) * (y * x).sum()
        + (u * jnp.abs(system.C) * x.T).sum()
        + 2 * sum(D.shape)  # the singular value itself
    )
    noise = gain * (EPS * sensitivity + jnp.abs(correction))
    return Probe(gain * jnp.abs(1 + correction), noise, mixing[0].real, 2 * curvature)


def minorants(
    system: StateSpace, frequencies: Float[Array, " k"], singular_values: int = 1
) -> Float[Array, "k r"]:
    """`Re(uᴴ G(frequency) v)` for the top singular pairs (u, v) at each frequency.

    With u, v and the frequency held fixed, each is a smooth function of (A, B, C, D) that
    stays below the peak gain and here equals a singular value. So its gradient gives a
    cutting plane, and a subgradient if it is at the peak, tied or not.
    `r` is `min(singular_values, outputs, inputs)`. Differentiable once; the backward pass
    has no solves. Where the response is not finite the value is inf and the gradient zero.
    """
    matrices = (system.A, system.B, system.C, system.D)
    fixed = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, system))
    B, C, D = as_complex(fixed.B), as_complex(fixed.C), as_complex(fixed.D)
    count = min(singular_values, *D.shape)
    dA, dB, dC, dD = (variation(jnp.asarray(M)) for M in matrices)
    change = jnp.block([[dA, dB], [dC, dD]])

    def factors(w: Array) -> tuple[Array, Array, Array]:
        resolvent = Resolvent(fixed, w)
        X = resolvent.times(B)
        G = product(C, X) + D
        finite = jnp.isfinite(G).all()
        u, singular, v = _top_singular(jnp.where(finite, G, 0), count)
        left = jnp.concatenate([resolvent.after(product(u, C)), u], axis=1)
        right = jnp.concatenate([product(X, v), v]).T
        values = jnp.where(finite, singular, jnp.inf)
        return values, jnp.where(finite, left, 0), jnp.where(finite, right, 0)

    values, left, right = jax.vmap(factors)(to_axis(jax.lax.stop_gradient(frequencies), system.dt))
    slopes = (left[..., :, None] * right[..., None, :]).real
    return values + jnp.tensordot(slopes, change, 2)
