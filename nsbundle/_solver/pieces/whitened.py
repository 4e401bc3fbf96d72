"""The `Frame` for derivatives that are matrices: a basis that makes the Jacobian orthonormal.

Newton's equation squares the condition number of the Jacobian, so the raw columns could lose all
their digits in it. Orthonormal (*whitened*) columns lose none, and the stopping test then treats
all directions alike.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float

from ..._runtime.arrays import Flag, Scalar, Vector, count, epsilon, ratio, replace, scalar
from ..._runtime.branching import when
from ..oracle import Box
from ..tangent.program import Quadratic
from .derivatives import Derivatives, column_squares
from .frame import Frame
from .geometry import Geometry

Square = Float[Array, "n n"]

NULL = 500
"""A direction whose slopes are no more than so many rounding errors is flat, and is left out."""


def _gram(a: Float[Array, "*rows n"], b: Float[Array, "*rows n"]) -> Square:
    axes = list(range(a.ndim - 1))
    return jnp.tensordot(a, b, (axes, axes))


def _whitening(parts: Sequence[Float[Array, "*rows n"]]) -> tuple[Square, Array, Scalar]:
    """A basis in which the rows of all `parts` together have orthonormal columns.

    Also returns a mask of the basis's null columns, along which all rows vanish and which keep a
    length of 1, and the condition number. A Gram matrix resolves only half the digits, so if it is
    ill-conditioned a second pass follows. This takes only products, so sharded rows stay in place.
    """
    n, eps, dtype = parts[0].shape[-1], epsilon(parts[0]), parts[0].dtype
    unused = jnp.equal(sum(map(column_squares, parts)), 0)

    def refine(carry: tuple) -> tuple:
        basis, _, _, passes = carry
        rows = [part @ basis for part in parts] + [jnp.where(unused[:, None], basis, 0)]
        values, vectors = jnp.linalg.eigh(sum(map(_gram, rows, rows)))
        floored = jnp.maximum(values, eps * values[-1])
        again = (values[0] < eps**0.5 * values[-1]) & (passes == 0)
        return basis @ vectors * lax.rsqrt(floored)[None], values / floored, again, passes + 1

    first = jnp.eye(n, dtype=dtype), jnp.zeros(n, dtype), jnp.array(True), count()
    basis, resolved, *_ = lax.while_loop(lambda carry: carry[2], refine, first)
    lengths = jnp.sqrt(jnp.sum(basis**2, axis=0))
    steepness = jnp.sqrt(jnp.maximum(resolved, 0)) / lengths
    null = steepness <= NULL * eps * jnp.max(steepness)
    condition = jnp.max(steepness) / jnp.min(jnp.where(null, jnp.inf, steepness))
    # The second pass mixes null directions into the others. Project them out, or steps would drift.
    flat = jnp.where(null[None], basis / lengths[None], 0)
    factor = cho_factor(_gram(flat, flat) + jnp.diag(jnp.where(null, n * eps, 1)))
    return (
        jnp.where(null[None], flat, basis - flat @ cho_solve(factor, flat.T @ basis)),
        null,
        condition,
    )


def _is_doubtful(basis: Square, null: Bool[Array, " n"], units: Vector) -> Flag:
    """Whether columns of vastly different sizes are dependent, as timestamps and an intercept are.

    Such a dependence is more likely caused by rounding than exact.
    """
    involved = jnp.sum(jnp.where(null[None], basis**2, 0), axis=1) > epsilon(units) ** 0.25
    involved &= units > 0
    most, least = (
        jnp.max(jnp.where(involved, units, 0)),
        jnp.min(jnp.where(involved, units, jnp.inf)),
    )
    return epsilon(units) ** 0.75 * most > least


def _absolute(matrix: Square) -> tuple[Square, Scalar, Vector]:
    """The matrix with absolute eigenvalues; min(least eigenvalue, 0); and the eigenvector."""
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.abs(values)[None]) @ vectors.T, jnp.minimum(values[0], 0), vectors[:, 0]


def _made_convex(hessian: Square, active: Square) -> tuple[Square, Scalar, Vector]:
    """A semidefinite Q that equals the `hessian` along the active kinks, if it is convex there.

    The range of `active` is the directions across those kinks. The kinks themselves fix the step in
    these directions, so there Q need only be of the right size.
    """
    values, vectors = jnp.linalg.eigh(active)
    held = values > epsilon(values) ** 0.6 * values[-1]
    across = jnp.where(held[None], vectors, 0) @ vectors.T
    along = jnp.eye(len(held), dtype=values.dtype) - across
    size = jnp.sqrt(ratio(jnp.sum((hessian @ across) ** 2), jnp.trace(across)))
    return _absolute(along @ hessian @ along + size * across)


@dataclasses.dataclass(frozen=True)
class Whitened:
    """A basis for the step, the mask of its columns that are `null`, and its `condition`."""

    matrix: Square
    null: Bool[Array, " n"]
    condition: Scalar


def whitened_basis(derivatives: Derivatives, geometry: Geometry, room: Box | None) -> Whitened:
    """The basis that whitens the Jacobians, the slope, the Hessian and the bounds in `room`."""
    terms, hessian, scales = derivatives.terms, derivatives.hessian, geometry.scales
    assert not callable(hessian)
    parts = [f[..., None] * g.jacobian for g, f in zip(terms.groups, geometry.rows, strict=True)]  # pyright: ignore
    parts += [derivatives.smooth_slope[None] / geometry.length, *_residuals(derivatives)]
    parts += [] if hessian is None else [hessian / scales[:, None]]
    parts = [part / scales.reshape(*[1] * (part.ndim - 1), -1) for part in parts]
    if room is not None:  # A direction that is flat for f may yet lead away from a bound.
        distances = jnp.minimum(room.upper, -room.lower) * scales
        parts.append(jnp.diag(geometry.length / (geometry.length + distances)))
    matrix, null, condition = _whitening(parts)
    matrix /= scales[:, None]
    if hessian is not None:
        # The Hessian's rows stood in for those of its square root, which overstretches the
        # directions of small curvature. This shrinks them again.
        matrix *= lax.rsqrt(1 + jnp.abs(jnp.sum(matrix * (hessian @ matrix), axis=0)))[None]
    return Whitened(matrix, null, condition)


def _residuals(derivatives: Derivatives) -> list[Array]:
    return [g.jacobian for g in derivatives.squares.groups if g.jacobian is not None]


def whitened_frame(
    derivatives: Derivatives,
    geometry: Geometry,
    room: Box | None,
    forces: Vector,
    given: Array | None,
) -> Frame:
    """The frame for a step within `room`, whose bounds had the multipliers `forces`.

    `given` is the user's Q, if there is one.
    """
    terms, hessian, scales = derivatives.terms, derivatives.hessian, geometry.scales
    assert not callable(hessian)
    slope, eps, n = derivatives.smooth_slope, epsilon(scales), len(scales)
    whitened, residuals = whitened_basis(derivatives, geometry, room), _residuals(derivatives)
    # A variable that nothing depends on stays exactly where it is.
    basis = jnp.where(whitened.null[None] | (geometry.units == 0)[:, None], 0, whitened.matrix)
    zeros = jnp.zeros((n, n), scales.dtype)
    uncertain = 0 * scales if hessian is None else 8 * eps * jnp.abs(jnp.diagonal(hessian))
    terms = replace(terms, slope=slope).in_basis(basis)
    other = sum((_gram(rows @ basis, rows @ basis) for rows in residuals), zeros)
    true = other if hessian is None else other + basis.T @ hessian @ basis
    if given is not None:
        other = _absolute(basis.T @ (given @ basis if given.ndim == 2 else given[:, None] * basis))[
            0
        ]
    metric = _gram(scales[:, None] * basis, scales[:, None] * basis)
    floor = _gram(basis, uncertain[:, None] * basis)
    # The coordinates that are left out, or that move nothing, are held at zero.
    idle = jnp.where((geometry.units == 0)[:, None], whitened.matrix, 0)
    floor += jnp.diag(whitened.null.astype(zeros.dtype)) + _gram(idle, idle)

    def convex() -> tuple[Square, Scalar, Vector]:
        active = _gram(basis, jnp.where(forces != 0, scales**2, 0)[:, None] * basis)
        for group, factors, face in zip(terms.groups, geometry.rows, geometry.faces, strict=True):
            rows = jax.vmap(face.flat, -1, -1)(factors[..., None] * group.jacobian)  # pyright: ignore
            active += _gram(rows, rows)
        return _made_convex(true + floor, active)

    exact, least, way_down = true, scalar(0, scales), jnp.zeros_like(scales)
    if hessian is not None:
        margin = jnp.diag(n * eps * (jnp.diagonal(true) + eps))
        definite = jnp.all(jnp.isfinite(lax.linalg.cholesky(true + floor + margin)))
        exact, least, way_down = when(~definite, convex, (true, least, way_down))
    return Frame(
        basis=basis,
        terms=terms,
        quadratic=lambda tau, is_exact: Quadratic.of(
            jnp.where(is_exact, exact, other) + tau * metric + floor
        ),
        proximal=lambda tau, z: (tau * metric + floor) @ z,
        bends=lambda z: (z @ true @ z, z @ other @ z),
        least=least,
        way_down=way_down,
        shift=jnp.zeros_like(least),
        noise=4 * eps * geometry.length * jnp.sqrt(jnp.diagonal(metric)),
        least_tau=eps**2,
        doubtful=_is_doubtful(scales[:, None] * whitened.matrix, whitened.null, geometry.units),
        collinear=whitened.condition > eps**-0.25,
    )
