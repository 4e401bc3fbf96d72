"""Constraints as atoms of the model, by a steered exact penalty.

The merit is f plus the larger of 0 and the largest of μⱼcⱼ and μⱼ|hⱼ|. A constraint that is a norm,
or a sum of kinks, adds a term of that kind by itself.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._atoms.expansion import Expansion, Sizes, scales_of
from ..._atoms.interface import Block, Blocks, PerTerm
from ..._atoms.nested import MaximumWithSum
from ..._atoms.pieces import Pieces
from ..._runtime.arrays import Flag, Scalar, Vector, epsilon, ratio, replace
from ..oracle import Constraints
from ..parameters import CANCELLING, Parameters
from ..tangent.atoms import convex_factors
from ..tangent.terms import Terms
from .derivatives import reaches

PerConstraint = Float[Array, " constraints"]

MARGIN = 4
"""The penalty is exact once it outweighs the multipliers. It is kept this many times as heavy."""

STEP = 10
"""The factor by which it rises when a step does too little for feasibility, or at most falls."""


def _summed(expansion: Expansion, blocks: Sequence[Block], like: PerConstraint) -> PerConstraint:
    """The sum of the entries that belong to each constraint."""
    total = jnp.zeros_like(like)
    for owners, block in zip(expansion.owners, blocks, strict=True):
        total = total.at[np.broadcast_to(owners.numbers, block.shape)].add(block)
    return total


def _extents(expansion: Expansion, blocks: Sequence[Block], like: PerConstraint) -> PerConstraint:
    """By how much each constraint may change, if the entries of its block change by `blocks`."""
    most = jnp.zeros_like(like)
    atoms = expansion.atoms[expansion.kinks :]
    for atom, owners, block in zip(atoms, expansion.owners, blocks, strict=True):
        block = jnp.sum(block, keepdims=True) if isinstance(atom, MaximumWithSum) else block
        most = most.at[np.broadcast_to(owners.numbers, block.shape)].max(block)
    return most


def _tolerance(parameters: Parameters, sizes: PerConstraint, rounding: PerConstraint) -> Array:
    """On the violation of constraints that vary by these `sizes`."""
    if parameters.feasibility_tolerance is not None:
        return jnp.broadcast_to(parameters.feasibility_tolerance, sizes.shape)
    return jnp.maximum(parameters.resolution**0.5 * jnp.minimum(sizes, 1), rounding)


class Penalty(eqx.Module):
    """The weights of the constraints, and the sizes by which each is judged."""

    weights: PerConstraint  # μ; NaN before the first centre.
    natural: PerConstraint  # The μ at which each varies about as much as f does.
    sizes: PerConstraint  # The most that each has been able to vary around a centre.
    rounding: PerConstraint  # By how much each changes when x is rounded.
    unavoidable: PerConstraint  # The violation that even a step in full precision may leave.
    parts: Sizes  # What the active ones add to those of the objective.
    multipliers: PerConstraint  # Lagrange's.
    met: Flag  # Whether the last step met the linearised constraints.
    given_up: Flag  # Whether only the least violation, in the user's own units, is still sought.

    @classmethod
    def empty(cls, like: Constraints) -> "Penalty":
        """Before any evaluation."""
        zeros, no = jnp.zeros_like(like.values), jnp.array(False)
        return cls(
            zeros + jnp.nan,
            zeros,
            zeros,
            zeros,
            zeros,
            Sizes(zeros[0], zeros[0], zeros[0]),
            zeros,
            met=no,
            given_up=no,
        )

    def factors(self, expansion: Expansion, natural: bool = False) -> list[Block]:
        """The weights, or the `natural` ones, for the entries of each block."""
        return [(self.natural if natural else self.weights)[o.numbers] for o in expansion.owners]

    def scales(self, expansion: Expansion, pieces: Pieces) -> tuple[PerTerm, ...]:
        """Those of nested kinks, with what the constraints add at their natural weights."""
        parts = zip(expansion.owners, self.factors(expansion, natural=True), strict=True)
        pulls = [
            jnp.where(owners.signs > 0, factors / len(self.natural), 0) for owners, factors in parts
        ]
        pulls = dict(enumerate(pulls, pieces.objective_blocks))
        return scales_of(pieces, expansion.x, expansion.arguments, expansion.weights, pulls)

    def term(self, expansion: Expansion, images: Blocks | None = None) -> Scalar:
        """What it adds to the merit at the point of `expansion`, or after a step from there."""
        total, first = jnp.zeros((), self.weights.dtype), expansion.kinks
        for index, factors in enumerate(self.factors(expansion), first):
            g = factors * expansion.arguments[index]
            total += jnp.sum(expansion.atoms[index].value(g + images[index] if images else g))
        return total

    def with_multipliers(self, expansion: Expansion, blocks: Blocks) -> "Penalty":
        """With Lagrange's multipliers, from those of all the blocks."""
        pairs = zip(expansion.owners, blocks[expansion.kinks :], strict=True)
        shares = [jnp.nan_to_num(b) * owners.signs.astype(b.dtype) for owners, b in pairs]
        return replace(self, multipliers=self.weights * _summed(expansion, shares, self.weights))

    def at_centre(
        self,
        parameters: Parameters,
        expansion: Expansion,
        terms: Terms,
        violations: PerConstraint,
        lengths: Vector,
        variation: Scalar,
    ) -> "Penalty":
        """For a new centre, around which f varies by `variation` over these `lengths`."""
        x, first = jnp.abs(expansion.x), jnp.isnan(self.weights)
        reach, grain = (
            _extents(expansion, reaches(terms, expansion.kinks, v), self.weights)
            for v in (x + lengths, x)
        )
        sizes = reach + jnp.maximum(violations, 0)
        natural = ratio(variation, jnp.where(sizes > 0, sizes, jnp.abs(violations)), variation)
        needed = MARGIN * jnp.sum(jnp.abs(self.multipliers) / natural)
        wanted = jnp.maximum(needed, STEP) * natural
        # A heavy penalty shortens the steps along curved constraints. Without those, it is cheaper
        # at first than the programs that would raise it, and it may then fall at once.
        wanted = jnp.where(expansion.is_exact, wanted, jnp.maximum(wanted, self.weights / STEP))
        weights = jnp.where(self.met, wanted, self.weights)
        weights = jnp.where(first, jnp.where(expansion.is_exact, STEP**4, STEP) * natural, weights)
        rounding = CANCELLING * (parameters.resolution * grain + epsilon(x) * reach)
        sums = _extents(
            expansion, list(map(jnp.abs, terms.apply(expansion.x)[expansion.kinks :])), weights
        )
        sizes = jnp.maximum(self.sizes, sizes)
        unavoidable = _tolerance(
            parameters, sizes, CANCELLING * (parameters.resolution * sums + epsilon(x) * reach)
        )
        active = jnp.where(violations >= -rounding, weights, 0)
        # A weight that has grown against rounding would make any f look small beside these sums.
        sums *= jnp.minimum(active, STEP * natural)
        return replace(
            self,
            weights=weights,
            natural=natural,
            sizes=sizes,
            rounding=rounding,
            unavoidable=unavoidable,
            parts=Sizes(0 * variation, jnp.max(active * grain), jnp.max(sums)),
            given_up=self.given_up & ~self.met,
        )

    def is_feasible(self, parameters: Parameters, violations: PerConstraint) -> Flag:
        """Whether every constraint holds, within the feasibility tolerance."""
        return jnp.all(violations <= _tolerance(parameters, self.sizes, self.rounding))

    @property
    def may_rise(self) -> Flag:
        """Whether f still matters beside it."""
        return jnp.any(self.weights * epsilon(self.weights) ** 0.5 < self.natural) & ~self.given_up

    def raised(self, condition: Flag) -> "Penalty":
        """Heavier, if `condition` holds."""
        return replace(self, weights=jnp.where(condition, STEP * self.weights, self.weights))

    def levelled(self, condition: Flag) -> "Penalty":
        """With one weight for all, if `condition` holds, so that the largest violation is least."""
        weights = jnp.where(condition, jnp.max(self.weights), self.weights)
        return replace(self, weights=weights, given_up=self.given_up | condition)


def merit_factors(expansion: Expansion, penalty: Penalty | None) -> list[Block]:
    """The weights in the merit of the convex kinks and of the constraints, block by block."""
    return convex_factors(expansion) + ([] if penalty is None else penalty.factors(expansion))
