"""From an `Expansion` to the convex `Terms` of a tangent program."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._atoms.expansion import Expansion
from ..._atoms.interface import Atom, Block, Blocks, Face, across, pairing, per_term
from ..._atoms.pieces import MOST_ENTRIES, MOST_IF_TALL, Band
from ..._runtime.arrays import Scalar, Vector, count, epsilon, scatter
from ..._runtime.branching import when
from ..._runtime.jacobians import jacobian_of
from ..._runtime.sharding import may_be_sharded
from .terms import Group, Terms


def terms_by_products(
    atoms: Sequence[Atom],
    arguments: Blocks,
    apply: Callable[[Vector], Blocks],
    members: Sequence,
    band: Band,
    slope: Vector,
    forms_rows: bool = True,
) -> Terms:
    """`Terms` for blocks whose Jacobian is known by the product `apply`.

    `members` is as in `Band`. The Jacobians of dense blocks are formed if they have few rows.
    """
    rows = sum(g.size for g, banded in zip(arguments, members, strict=True) if banded is None)
    few = forms_rows and rows <= MOST_IF_TALL and rows * len(slope) <= MOST_ENTRIES

    def group(index: int) -> Group:
        g, banded = arguments[index], members[index]
        formed = banded is None and few and not may_be_sharded(g)  # Forming gathers shards.
        jacobian = jacobian_of(lambda v: apply(v)[index], slope) if formed else None
        return Group(atoms[index], g, g, banded, jacobian)

    def transpose(blocks: Sequence[Block | None]) -> Vector:
        given = [index for index, block in enumerate(blocks) if block is not None]
        if not given:
            return jnp.zeros_like(slope)
        part = jax.linear_transpose(lambda v: [apply(v)[index] for index in given], slope)
        # XLA would compute the blocks again for each slice of x that they are added to.
        return part(lax.optimization_barrier([blocks[index] for index in given]))[0]

    return Terms(tuple(map(group, range(len(atoms)))), slope, apply, transpose, band)


def terms_by_matrices(expansion: Expansion) -> Terms:
    """The blocks of an expansion whose matrices are formed, with no weights."""
    assert expansion.matrices is not None
    parts = zip(expansion.atoms, expansion.arguments, expansion.matrices.jacobians, strict=True)
    return Terms.of_jacobians([Group(a, g, g, None, j) for a, g, j in parts], expansion.slope)


def convex_factors(expansion: Expansion) -> list[Block]:
    """The weights of the convex kinks, or the scales of nested ones, shaped like their blocks."""
    pairs = zip(expansion.scales or expansion.weights, expansion.arguments, strict=False)
    return [across(jnp.maximum(weights, 0), g) for weights, g in pairs]


def concave_slope(expansion: Expansion, terms: Terms, offset: Vector) -> Vector:
    """The slope of the atoms whose weight is negative, by the pieces active after an `offset`.

    Such an atom is concave in f, so its active piece lies above it, and replaces it in the model.
    """

    def slope() -> Vector:
        parts = zip(expansion.weights, terms.groups, terms.apply(offset), strict=False)
        blocks = [
            across(jnp.minimum(w, 0), a) * g.atom.active(g.arguments + a) for w, g, a in parts
        ]
        return terms.transpose([*blocks, *[None] * len(expansion.owners)])

    concave = jnp.any(jnp.array([False, *(jnp.any(w < 0) for w in expansion.weights)]))
    return when(concave, slope, jnp.zeros_like(offset))


def warm_start(group: Group, last: Block, level: Array) -> tuple[Block, Face]:
    """A projected-gradient step from the `last` multipliers, or from 0 where those are NaN."""
    return group.projected(jnp.where(jnp.isfinite(last), last, 0), 0, level)


def softened(
    atom: Atom, g: Block, multipliers: Block, weights: Block, tau: Scalar, variation: Scalar
) -> Block:
    """The `multipliers`, moved towards the middle of their set by a share of about τ.

    An inactive piece has no multiplier, so the Hessian ignores it. Yet it may curve up to meet the
    others within a step. Taking the Hessian at the moved multipliers adds that curvature in
    proportion to τ, and less of it if the piece is far below the others beside the `variation`.
    """
    middle = atom.project(jnp.where(g > -jnp.inf, 0, g))[0]
    depth = weights * across(atom.value(g) - pairing(middle, g), g)
    depth *= jnp.sum((weights > 0).astype(g.dtype)) / variation
    return multipliers + tau / (2 * tau + 1 + depth) * (middle - multipliers)


def marked(multipliers: Block, factors: Block) -> Block:
    """The multipliers, with NaN for the terms that had no weight, where they mean nothing."""
    return jnp.where(factors > 0, multipliers, jnp.nan)


def held_at_zero(
    expansion: Expansion, terms: Terms, faces: Sequence[Face], near: Bool[Array, " n"]
) -> Bool[Array, " n"]:
    """Which variables `near` zero are pinned there, on these `faces`, by a kink such as |xᵢ|."""
    x = jnp.where(near, expansion.x, 0)
    images, probe, pinned = terms.apply(x), terms.apply(2 + scatter(count(), len(x), x)), []
    own = expansion.separate[: expansion.kinks]
    parts = zip(own, terms.groups, faces, images, probe, strict=False)
    for separate, group, face, at_x, image in parts:
        # The kink is at zero if the linearised distance from it vanishes when those variables do.
        g = jnp.where(jnp.isfinite(group.arguments), group.arguments, 0)
        gap, size = (per_term(jnp.sum, jnp.abs(face.flat(v))) for v in (g - at_x, at_x))
        at_zero = separate & (gap <= math.sqrt(epsilon(x)) * size)
        pinned.append(jnp.where(across(at_zero, g), face.flat(image), 0))
    return near & (terms.transpose([*pinned, *[None] * len(expansion.owners)]) != 0)


def natural_level(group: Group, factors: Array, variation: Scalar) -> Scalar:
    """One term's share of V. A piece that is this far below the others is clearly inactive."""
    weighty = per_term(jnp.any, jnp.broadcast_to(factors > 0, group.arguments.shape))
    return variation / jnp.maximum(jnp.sum(weighty.astype(variation.dtype)), 1)
