"""One frequency axis for continuous and discrete time.

The search works on s = jw with w in [0, inf]. In continuous time w is the frequency. In
discrete time z = (1 + s) / (1 - s), so w = tan(frequency * dt / 2) and inf is Nyquist.
Only the axis is mapped, never the matrices, which would cost accuracy near z = -1.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .precision import EPS

# Multiplications, in one product and in each of a stack: where the two take equal time on a CPU.
MAX_FUSED_PRODUCT, MAX_FUSED_EACH = 2000, 1000


def as_complex(x: Array) -> Array:
    return x.astype(jnp.complex128)


def product(X: Complex[Array, "*b i j"], Y: Complex[Array, "*b j k"]) -> Complex[Array, "*b i k"]:
    """`X @ Y`. The library's complex product is slower than a real one or, if tiny, than a loop."""
    columns = Y.shape[-1]
    if X.shape[-2] * X.shape[-1] * columns <= (
        MAX_FUSED_PRODUCT if X.ndim == 2 else MAX_FUSED_EACH
    ):
        return (X[..., None] * Y[..., None, :, :]).sum(-2)
    Z = jnp.block([X.real, X.imag]) @ jnp.block([[Y.real, Y.imag], [-Y.imag, Y.real]])
    return jax.lax.complex(Z[..., :columns], Z[..., columns:])


def reciprocal(z: Complex[Array, "*k"]) -> tuple[Complex[Array, "*k"], Float[Array, "*k"]]:
    """`1 / z` and its modulus, several times faster than complex division and as safe in range."""
    unit = 1 / (jnp.abs(z.real) + jnp.abs(z.imag))
    real, imag = z.real * unit, z.imag * unit
    root = jax.lax.rsqrt(real**2 + imag**2)
    return jax.lax.complex(real * root**2 * unit, -imag * root**2 * unit), root * unit


def ascending(w: Float[Array, " k"]) -> Float[Array, " k"]:
    """Frequencies in order, NaN last. Their bits have that order, and integers sort faster."""
    bits = jax.lax.bitcast_convert_type(w, jnp.int64) & jnp.iinfo(jnp.int64).max
    return jax.lax.bitcast_convert_type(jax.lax.sort(bits, is_stable=False), jnp.float64)


def to_axis(frequency: Float[Array, "*k"], dt: float) -> Float[Array, "*k"]:
    if not dt:
        return frequency
    return jnp.where(frequency >= jnp.pi / dt, jnp.inf, jnp.tan(frequency * dt / 2))


def to_frequency(w: Float[Array, "*k"], dt: float) -> Float[Array, "*k"]:
    return 2 * jnp.arctan(w) / dt if dt else w


def point(w: Float[Array, "*k"], dt: float) -> tuple[Complex[Array, "*k"], Complex[Array, "*k"]]:
    """`(a, b)` such that the response at w is `C (a I - b A)^-1 b B + D`.

    `b` is 1, except at infinite frequency in continuous time, where 0 leaves D alone.
    """
    if dt:
        angle = 2 * jnp.arctan(w)
        return jax.lax.complex(jnp.cos(angle), jnp.sin(angle)), as_complex(jnp.ones_like(w))
    infinite = jnp.isinf(w)
    return jax.lax.complex(jnp.zeros_like(w), jnp.where(infinite, 1.0, w)), as_complex(~infinite)


def point_derivatives(
    w: Float[Array, ""], dt: float
) -> tuple[Complex[Array, ""], Complex[Array, ""]]:
    """The first two derivatives of `point`'s `a` in w, for finite w."""
    if not dt:
        return jnp.asarray(1j), jnp.asarray(0j)
    inverse = 1 / (1 - 1j * as_complex(w))
    return 2j * inverse**2, -4 * inverse**3


def in_s(poles: Complex[np.ndarray, " n"], dt: float) -> Any:
    """Poles in the s-plane. A delay's counts as one that decays to rounding level in a step."""
    return np.log(np.where(np.abs(poles) < EPS, EPS, poles).astype(complex)) / dt if dt else poles


def poles_in_s(poles: Complex[Array, " n"], dt: float) -> Complex[Array, " n"]:
    if not dt:
        return poles
    # A pole at z = -1 lies at infinity on the axis.
    return jnp.where(poles == -1, complex(0, jnp.inf), (poles - 1) / (poles + 1))
