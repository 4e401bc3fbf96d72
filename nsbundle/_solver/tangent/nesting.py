"""The model of kinks whose arguments depend on other kinks: their piecewise linearisation.

For any multipliers, this model equals a plane plus Σ wᵢ (atomᵢ - the plane of its multipliers).
Here wᵢ is the total weight of kink i: directly in f, and through the kinks that depend on it. So
once those weights are known, the slope, the gap and Newton's equation are those of flat atoms.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from ..._atoms.expansion import Expansion
from ..._atoms.interface import Block, Blocks, PerTerm, across
from ..._atoms.nest import Nest
from ..._atoms.pieces import Pieces
from ..._runtime.arrays import Matrix, Vector, ratio, times, tiny
from .atoms import terms_by_products
from .terms import Terms


@dataclasses.dataclass(frozen=True)
class Pull:
    """The model linearised at some multipliers: each kink is replaced by their plane.

    Attributes:
        slope: The slope of the linearised model.
        shares: For each group, its terms' total weights wᵢ, divided by the factors that are already
            multiplied into its arguments.
        terms: The arguments, linearised through the kinks inside them.
        drift: Gives the change of the arguments that follows from changes in the kinks' values.
    """

    slope: Vector
    shares: list[PerTerm]
    terms: Terms
    drift: Callable[[Sequence[PerTerm]], Blocks]


@dataclasses.dataclass(frozen=True)
class Nesting:
    """The model of nested kinks as a function of z, where the step is `basis` times z.

    Attributes:
        factors: The weights by which the arguments of each block are multiplied.
        shifts: What is added to the kinks' arguments.
        bounds: The terms for the bounds on the step, which are not nested.
    """

    pieces: Pieces
    expansion: Expansion
    factors: Sequence[Block]
    shifts: Sequence[Block]
    basis: Matrix
    bounds: Terms | None = None

    @property
    def nest(self) -> Nest:
        """The code of the arguments."""
        assert self.pieces.nest is not None
        return self.pieces.nest

    @property
    def scales(self) -> list[PerTerm]:
        """The `factors` of the kinks."""
        return [factor.ravel() for factor in self.factors[: self.expansion.kinks]]

    @property
    def shares(self) -> list[PerTerm]:
        """As `Pull.shares`, but with only the direct weights in f, and none through other kinks."""
        expansion = self.expansion
        flat = [*expansion.arguments[expansion.kinks :]]
        flat += [group.arguments for group in self.bounds.groups] if self.bounds else []
        ones = [jnp.ones(g.shape[-1], g.dtype) for g in flat]
        return [*map(ratio, expansion.weights, self.scales), *ones]

    def _weighted(self, blocks: Blocks) -> Blocks:
        pairs = zip(self.factors, self.pieces.held_blocks, strict=True)
        return tuple(factor * blocks[index] for factor, index in pairs)

    def images(self, z: Vector, widths: Sequence[PerTerm] = ()) -> Blocks:
        """The changes of the arguments. The kinks are softened if `widths` are given."""
        pairs = zip(widths, self.scales, strict=False)
        widths = [width / jnp.maximum(scale, width * tiny(z) ** 0.5) for width, scale in pairs]
        changes = self.nest.changes(self.expansion.x, times(z, self.basis.T), self.shifts, widths)
        return self._weighted(changes) + (self.bounds.apply(z) if self.bounds else ())

    def linearised(self, multipliers: Blocks) -> Callable[[Vector, list[PerTerm]], Blocks]:
        """The changes of the arguments, from z and from further changes of the kinks' values."""
        nest, x = self.nest, self.expansion.x
        zeros = [jnp.zeros_like(w) for w in self.expansion.weights]
        apply = jax.linearize(lambda x, v: nest.along(x, multipliers, v, True), x, zeros)[1]
        return lambda z, offsets: self._weighted(apply(times(z, self.basis.T), offsets))

    def pull(self, multipliers: Blocks) -> Pull:
        """The model linearised at these `multipliers`."""
        expansion, pieces, shares = self.expansion, self.pieces, self.shares
        own, apply = len(self.factors), self.linearised(multipliers)
        origin, zeros = jnp.zeros_like(expansion.x), [jnp.zeros_like(w) for w in expansion.weights]
        pulls = tuple(across(s, m) * m for s, m in zip(shares, multipliers, strict=True))
        slope, indirect = jax.linear_transpose(apply, origin, zeros)(pulls[:own])
        shares[: len(zeros)] = map(jnp.add, shares, list(map(ratio, indirect, self.scales)))
        members = [pieces.band.members[index] for index in pieces.held_blocks]
        terms = terms_by_products(
            expansion.atoms,
            expansion.arguments,
            lambda z: apply(z, zeros),
            members,
            pieces.band,
            origin,
            forms_rows=expansion.matrices is None and pieces.states is None,
        )
        if self.bounds is not None:
            slope, terms = slope + self.bounds.transpose(pulls[own:]), terms.plus(self.bounds)

        def drift(changes: Sequence[PerTerm]) -> Blocks:
            moved = apply(origin, list(map(ratio, changes, self.scales)))
            return moved + (self.bounds.apply(origin) if self.bounds else ())

        return Pull(slope, shares, terms, drift)
