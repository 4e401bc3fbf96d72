"""The derivatives at the centre in the user's variables: formed as matrices, or by products."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._atoms.expansion import Expansion, products_of, spread
from ..._atoms.interface import Block, Blocks
from ..._atoms.pieces import Pieces
from ..._atoms.squares import Square
from ..._runtime.arrays import Count, Vector, ratio, scatter
from ..tangent.atoms import terms_by_matrices, terms_by_products
from ..tangent.terms import Group, Terms

DRAWS = 3
"""If a Jacobian is known only by products, its columns' norms are estimated from this many."""

COUPLING = 10
"""An entry of a semidefinite Hessian is at most the product of its two variables' units. Units are
raised only where an entry exceeds this multiple of that, so that ordinary problems keep theirs."""


@dataclasses.dataclass(frozen=True)
class Derivatives:
    """The derivatives of an `Expansion`: its matrices, or functions for products with them.

    Attributes:
        terms: Its blocks, with no weights.
        squares: The residuals, of whose squares f holds half the sum.
        hessian: Of the Lagrangian, less the Gram matrix of the residuals' Jacobian. It is a matrix,
            or the product with one, or None if it is zero.
        nested: The pieces, if their kinks are nested. `terms` are then differentiated through each
            inner kink as if it were the plane of its multipliers.
    """

    terms: Terms
    squares: Terms
    hessian: Float[Array, "n n"] | Callable[[Vector], Vector] | None
    nested: Pieces | None

    @classmethod
    def of(cls, expansion: Expansion, pieces: Pieces | None, multipliers: Blocks) -> "Derivatives":
        """From the expansion's matrices, or else from the `pieces`' code and the `multipliers`."""
        residuals, zeros = expansion.residuals, jnp.zeros_like(expansion.slope)
        nested = pieces if expansion.scales else None
        if (matrices := expansion.matrices) is not None:
            groups = [Group(Square(), residuals, residuals, None, matrices.rows)] * bool(
                len(residuals)
            )
            squares = Terms.of_jacobians(groups, zeros)
            return cls(terms_by_matrices(expansion), squares, matrices.hessian, nested)
        assert pieces is not None
        products, band = products_of(pieces, expansion.x, multipliers), pieces.band
        members = [band.members[index] for index in pieces.held_blocks]
        terms = terms_by_products(
            expansion.atoms, expansion.arguments, products.apply, members, band, expansion.slope
        )
        squares, blocks = slice(pieces.kink_blocks, pieces.objective_blocks), []
        for [size] in pieces.shapes[squares]:
            blocks.append(residuals[:size])
            residuals = residuals[size:]
        squares = terms_by_products(
            pieces.atoms[squares],
            tuple(blocks),
            products.residuals,
            band.members[squares],
            band,
            zeros,
        )
        return cls(terms, squares, products.hessian if pieces.is_curved else None, nested)

    @property
    def smooth_slope(self) -> Vector:
        """The slope of all but the kinks."""
        return self.terms.slope + self.squares.transpose([g.arguments for g in self.squares.groups])

    def curvatures(self, units: Vector) -> Vector:
        """The Hessian's absolute diagonal; or from products, its rows' norms in these `units`."""
        if (hessian := self.hessian) is None:
            return jnp.zeros_like(units)
        if not callable(hessian):
            return jnp.abs(jnp.diagonal(hessian))
        images = jax.vmap(lambda i: hessian(jnp.sign(scatter(i, len(units), units)) / units))(
            _draws()
        )
        return jnp.nan_to_num(units * jnp.sqrt(jnp.mean(images**2, axis=0)), posinf=0)

    def coupled(self, units: Vector) -> Vector:
        """The `units`, raised for variables that matter mainly in a product, as in x y near 0.

        Neither the slope nor the Hessian's diagonal shows such a term, and a saddle would hide
        behind it. From products, `curvatures` has seen these terms already.
        """
        if self.hessian is None or callable(self.hessian):
            return units
        sizes = jnp.abs(self.hessian)
        units = jnp.where(units > 0, units, jnp.max(ratio(sizes, units[None]), axis=1))
        # An entry fixes only the product of two units. The smaller is raised, or both if need be.
        needed = ratio(sizes, jnp.maximum(units[None], jnp.sqrt(sizes)))
        return jnp.maximum(units, jnp.max(needed, axis=1) / COUPLING)


def _draws() -> Count:
    return jnp.arange(DRAWS, dtype=jnp.int32)


def column_squares(rows: Float[Array, "*rows n"]) -> Vector:
    """The columns' squared norms. The rows are not flattened, which would gather sharded ones."""
    return jnp.sum(rows**2, axis=tuple(range(rows.ndim - 1)))


def _by_colour(terms: Terms, fn: Callable[[Vector], Any]) -> Any:
    """The sum of `fn` over a mask for each colour: a set of variables that share no banded row."""
    assert terms.band is not None
    colours = terms.band.colours(len(terms.slope))
    masks = jnp.arange(colours.max() + 1, dtype=jnp.int32)[:, None] == colours[None]
    parts = jax.vmap(fn)(masks.astype(terms.slope.dtype))
    return jax.tree.map(lambda part: jnp.sum(part, axis=0), parts)


def _is_coloured(terms: Terms, group: Group) -> bool:
    """Whether one product for each colour gives every entry of the group's Jacobian separately."""
    return group.banded is not None and terms.band is not None and not terms.band.has_states


def squared_columns(terms: Terms, factors: Sequence[Block | None]) -> Vector:
    """The squared lengths of the columns of the Jacobians times `factors`; None leaves one out."""
    total, coloured, others = jnp.zeros_like(terms.slope), {}, {}
    for index, (group, factor) in enumerate(zip(terms.groups, factors, strict=True)):
        if factor is not None and group.jacobian is not None:
            total += column_squares(factor[..., None] * group.jacobian)
        elif factor is not None:
            (coloured if _is_coloured(terms, group) else others)[index] = factor

    def pulled(blocks: dict[int, Block]) -> Vector:
        return terms.transpose([blocks.get(index) for index in range(len(factors))])

    def own(mask: Vector) -> Vector:
        images = terms.apply(mask)
        return mask * jnp.abs(pulled({i: f * (f * images[i]) for i, f in coloured.items()}))

    def draw(index: Count) -> Vector:
        # The draws are uniform between -1 and 1, so their mean square is a third.
        blocks = {i: terms.groups[i].arguments for i in others}
        draws = {i: scatter(index, g.size, total).reshape(g.shape) for i, g in blocks.items()}
        return 3 * pulled({i: f * draws[i] for i, f in others.items()}) ** 2

    total += _by_colour(terms, own) if coloured else 0
    return total + (jnp.mean(jax.vmap(draw)(_draws()), axis=0) if others else 0)


def reaches(terms: Terms, first: int, lengths: Vector) -> list[Block]:
    """|J| `lengths` for the groups from the `first` on: how far their arguments may move."""
    groups = dict(list(enumerate(terms.groups))[first:])
    found = {i: jnp.abs(g.jacobian) @ lengths for i, g in groups.items() if g.jacobian is not None}

    def sizes(v: Vector, wanted: list[int]) -> dict[int, Block]:
        images = terms.apply(v)
        return {i: jnp.abs(images[i]) for i in wanted}

    if coloured := [i for i, g in groups.items() if i not in found and _is_coloured(terms, g)]:
        found |= _by_colour(terms, lambda mask: sizes(mask * lengths, coloured))
    if others := [i for i in groups if i not in found]:
        found |= spread(lambda v: sizes(v, others), lengths)
    return [found[i] for i in groups]
