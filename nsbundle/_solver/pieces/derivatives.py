"""The derivatives at the centre in the user's variables: formed as matrices, or by products."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._atoms.expansion import Expansion, products_of, spread
from ..._atoms.interface import Block, Blocks
from ..._atoms.pieces import Pieces
from ..._atoms.squares import Square
from ..._runtime.arrays import Count, Vector, scatter
from ..tangent.atoms import terms_by_matrices, terms_by_products
from ..tangent.terms import Group, Terms

DRAWS = 3
"""Where only products are at hand, the length of a column is estimated from so many."""


@dataclasses.dataclass(frozen=True)
class Derivatives:
    """What an `Expansion` holds or stands for.

    Attributes:
        terms: Its blocks, with no weights.
        squares: The residuals, of whose squares f holds half the sum.
        hessian: Of the Lagrangian, less the Gram matrix of the residuals' Jacobian. It is a matrix,
            or the product with one, or None if it is zero.
        nested: The pieces, if they are nested. `terms` then pass the kinks by their multipliers.
    """

    terms: Terms
    squares: Terms
    hessian: Float[Array, "n n"] | Callable[[Vector], Vector] | None
    nested: Pieces | None

    @classmethod
    def of(cls, expansion: Expansion, pieces: Pieces | None, multipliers: Blocks) -> "Derivatives":
        """Unless the matrices are formed, from the code of the `pieces` and these `multipliers`."""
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
        """The size of the Hessian's diagonal; by products, that of its rows in these `units`."""
        if (hessian := self.hessian) is None:
            return jnp.zeros_like(units)
        if not callable(hessian):
            return jnp.abs(jnp.diagonal(hessian))
        images = jax.vmap(lambda i: hessian(jnp.sign(scatter(i, len(units), units)) / units))(
            _draws()
        )
        return jnp.nan_to_num(units * jnp.sqrt(jnp.mean(images**2, axis=0)), posinf=0)


def _draws() -> Count:
    return jnp.arange(DRAWS, dtype=jnp.int32)


def column_squares(rows: Float[Array, "*rows n"]) -> Vector:
    """Without joining the axes of the rows, which would gather those that are sharded."""
    return jnp.sum(rows**2, axis=tuple(range(rows.ndim - 1)))


def squared_columns(terms: Terms, factors: Sequence[Block | None]) -> Vector:
    """The squared lengths of the columns of the Jacobians times `factors`; None leaves one out."""
    total, unformed = jnp.zeros_like(terms.slope), []
    for group, factor in zip(terms.groups, factors, strict=True):
        unformed.append(factor if group.jacobian is None else None)
        if factor is not None and group.jacobian is not None:
            total += column_squares(factor[..., None] * group.jacobian)
    if all(factor is None for factor in unformed):
        return total

    def draw(index: Count) -> Vector:
        # The draws are uniform between -1 and 1, so their mean square is a third.
        blocks = [
            None
            if f is None
            else f * scatter(index, g.arguments.size, total).reshape(g.arguments.shape)
            for g, f in zip(terms.groups, unformed, strict=True)
        ]
        return 3 * terms.transpose(blocks) ** 2

    return total + jnp.mean(jax.vmap(draw)(_draws()), axis=0)


def reaches(terms: Terms, first: int, lengths: Vector) -> list[Block]:
    """|J| `lengths` for the groups from the `first` on: how far their arguments may move."""
    groups = terms.groups[first:]
    formed = [None if g.jacobian is None else jnp.abs(g.jacobian) @ lengths for g in groups]
    if all(block is not None for block in formed):
        return formed  # pyright: ignore[reportReturnType]
    guesses = spread(lambda v: terms.apply(v)[first:], lengths)
    return [guess if block is None else block for block, guess in zip(formed, guesses, strict=True)]
