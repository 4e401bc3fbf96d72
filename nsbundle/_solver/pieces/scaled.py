"""The `Frame` for derivatives that are known only by products: each variable is just rescaled."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    epsilon,
    norm,
    ratio,
    replace,
    scalar,
    scatter,
)
from ..tangent.cones import cone_of
from ..tangent.program import Quadratic
from .derivatives import Derivatives, squared_columns
from .frame import Frame
from .geometry import Geometry

LANCZOS_STEPS = 16
"""Enough steps to find a negative eigenvalue that is not small beside the largest. If they miss
one, Newton's equation fails, and τ then rises."""


def _least_curvature(times: Callable[[Vector], Vector], like: Vector) -> tuple[Scalar, Vector]:
    """The least eigenvalue if it is negative, else 0, and its vector; by Lanczos's method."""

    def step(carry: tuple, _: Count) -> tuple:
        before, here, length = carry
        image = times(here) - length * before
        diagonal = here @ image
        image -= diagonal * here
        length = norm(image)
        length = jnp.where(length > epsilon(like) ** 0.5 * jnp.abs(diagonal), length, 0)
        return (here, ratio(image, length), length), (here, diagonal, length)

    start = scatter(count(7), len(like), like)
    first = jnp.zeros_like(like), start / norm(start), scalar(0, like)
    vectors, diagonal, lengths = lax.scan(step, first, length=LANCZOS_STEPS)[1]
    matrix = jnp.diag(diagonal) + jnp.diag(lengths[:-1], 1) + jnp.diag(lengths[:-1], -1)
    values, mixtures = jnp.linalg.eigh(jnp.nan_to_num(matrix, posinf=0, neginf=0))
    vector = jnp.nan_to_num(mixtures[:, 0] @ vectors)
    negative = values[0] < -1e3 * epsilon(like) * values[-1]
    return jnp.where(negative, values[0], 0), ratio(vector, norm(vector))


def scaled_frame(
    derivatives: Derivatives, geometry: Geometry, given: Array | None, constrained: bool
) -> Frame:
    """The user's Q may be `given`. Negative curvature is outweighed by a multiple of I."""
    basis, hessian = 1 / geometry.scales, derivatives.hessian
    terms = replace(derivatives.terms, slope=derivatives.smooth_slope).in_basis(basis)
    squares, one = derivatives.squares.in_basis(basis), scalar(1, basis)
    in_band = callable(hessian) and terms.band is not None and terms.band.has_hessian
    shoots = derivatives.nested is not None and derivatives.nested.states is not None

    def bend(z: Vector) -> Vector:
        image = basis * hessian(basis * z) if callable(hessian) else jnp.zeros_like(z)
        return jnp.where(jnp.isfinite(image), image, 0)

    def gauss_newton(z: Vector, banded: bool = False) -> Vector:
        pairs = zip(squares.groups, squares.apply(z), strict=True)
        return squares.transpose([None if banded and g.banded is None else a for g, a in pairs])

    least, way_down, typical = scalar(0, basis), jnp.zeros_like(basis), jnp.zeros_like(basis)
    if hessian is not None:
        least, way_down = _least_curvature(lambda z: bend(z) + gauss_newton(z), basis)
        typical = typical if in_band else derivatives.curvatures(geometry.scales) * basis**2
    rows = [group.jacobian for group in squares.groups if group.jacobian is not None]
    loose = [one[None] if g.banded is None and g.jacobian is None else None for g in squares.groups]
    unformed, shift, deficit = squared_columns(squares, loose), -2 * least, None
    # The Hessian may be convex along the constraints but far from convex overall, so the full shift
    # may be needless. If the interior-point method factorises all of Newton's equation, it finds
    # the shift that is needed by itself, and takes the full one as its limit (`deficit`).
    is_banded = all(group.is_banded for group in (*terms.groups, *squares.groups))
    has_cones = all(cone_of(group.atom) for group in terms.groups)
    if constrained and in_band and is_banded and has_cones and derivatives.nested is None:
        shift, deficit = 0 * shift, shift
    own = (
        None
        if given is None
        else jnp.abs(jnp.diagonal(given) if given.ndim == 2 else given) * basis**2
    )

    def quadratic(tau: Scalar, is_exact: Flag) -> Quadratic:
        exact = is_exact.astype(basis.dtype)
        kept = one if own is None else exact
        diagonal = jnp.where(is_exact, shift, jnp.zeros_like(basis) if own is None else own) + tau
        return Quadratic(
            times=lambda z: diagonal * z + exact * bend(z) + kept * gauss_newton(z),
            diagonal=diagonal + exact * typical + kept * unformed,
            banded=lambda z: (
                kept * gauss_newton(z, True) + (exact * bend(z) if in_band and not shoots else 0)
            ),
            with_states=exact if in_band and shoots else None,
            deficit=None if deficit is None else exact * deficit,
            rows=kept * jnp.concatenate(rows) if rows else None,
            is_banded=(hessian is None or in_band) and all(g.is_banded for g in squares.groups),
        )

    def bends(z: Vector) -> tuple[Scalar, Scalar]:
        squared = sum((image @ image for image in squares.apply(z)), scalar(0, z))
        return squared + z @ bend(z), squared if own is None else own @ z**2

    no = jnp.array(False)
    return Frame(
        basis=basis,
        terms=terms,
        quadratic=quadratic,
        proximal=lambda tau, z: tau * z,
        bends=bends,
        least=least,
        way_down=way_down,
        shift=shift,
        noise=0.0,
        least_tau=epsilon(basis) ** 1.25,
        doubtful=no,
        collinear=no,
    )
