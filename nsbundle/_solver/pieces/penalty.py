"""Constraints as atoms of the model, by an exact penalty whose weights adapt during the run.

The merit is f + Σ μⱼ max(cⱼ, 0) + Σ μⱼ |hⱼ|. Each constraint is thus a term of its own, which
couples only its own variables, and its weight μⱼ follows its own multiplier, as in Powell's rule.

If no feasible point is found, the run *gives up* on f and seeks the least largest violation. All
weights become equal, and the *allowance*, a violation that costs nothing, rises towards that value.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._atoms.expansion import Expansion, Sizes, scales_of
from ..._atoms.interface import Block, Blocks, PerTerm, across, per_term
from ..._atoms.owners import Owners
from ..._atoms.pieces import Pieces
from ..._runtime.arrays import Flag, Scalar, Vector, count, epsilon, ratio, replace, scatter
from ..oracle import Constraints
from ..parameters import CANCELLING, Parameters
from ..tangent.atoms import convex_factors
from ..tangent.terms import Terms
from .derivatives import reaches
from .geometry import variation_of

PerConstraint = Float[Array, " constraints"]

MARGIN = 2
"""The penalty is exact once it outweighs the multipliers. It is kept this many times as heavy."""

STEP = 10
"""The weights rise by this factor when a step does too little for feasibility. Unless the model is
exact, they fall by at most this factor in a step."""

SHORT_OF = 1e-3
"""A multiplier within this share of its weight counts as having reached it. The allowance also
stops this share short of Newton's step, so that the conflicting constraints stay violated."""


def _blocks(expansion: Expansion, blocks: Sequence[Block]) -> list[tuple[Owners, Block]]:
    """Of all the `blocks`, those of the constraints, each with its owners."""
    return list(zip(expansion.owners, blocks[len(blocks) - len(expansion.owners) :], strict=True))


def _extents(expansion: Expansion, blocks: Sequence[Block], like: PerConstraint) -> PerConstraint:
    """By how much each constraint may change, if the entries of its term change by `blocks`."""
    most = jnp.zeros_like(like)
    for owners, block in _blocks(expansion, blocks):
        most = most.at[owners.numbers].set(per_term(jnp.max, block)[None])
    return most


def _by_term(expansion: Expansion, numbers: PerConstraint) -> list[Block]:
    """A number for each constraint, shaped to multiply the blocks."""
    return [across(numbers[o.numbers[0]], g) for o, g in _blocks(expansion, expansion.arguments)]


def relaxed(expansion: Expansion, amounts: PerConstraint) -> Expansion:
    """The expansion with each constraint loosened by its entry of `amounts`."""
    pairs = zip(_blocks(expansion, expansion.arguments), _by_term(expansion, amounts), strict=True)
    blocks = (g - amount * owners.rising(g) for (owners, g), amount in pairs)
    return replace(expansion, arguments=(*expansion.arguments[: expansion.kinks], *blocks))


def _tolerance(parameters: Parameters, sizes: PerConstraint, rounding: PerConstraint) -> Array:
    """The tolerance on the violations, for constraints that vary by these `sizes`."""
    if parameters.feasibility_tolerance is not None:
        return jnp.broadcast_to(parameters.feasibility_tolerance, sizes.shape)
    return jnp.maximum(parameters.resolution**0.5 * jnp.minimum(sizes, 1), rounding)


class Penalty(eqx.Module):
    """The weights of the constraints, and the sizes by which each is judged."""

    weights: PerConstraint  # μ; NaN before the first centre.
    natural: PerConstraint  # The μ at which a constraint's term varies about as much as f does.
    typical: PerConstraint  # How large a constraint's multiplier is expected to be, if active.
    sizes: PerConstraint  # The most that a constraint could vary around any centre so far.
    rounding: PerConstraint  # By how much a constraint changes when x is rounded.
    unavoidable: PerConstraint  # The violation that even a step in full precision may leave.
    parts: Sizes  # What the active constraints add to the objective's `Sizes`.
    multipliers: PerConstraint  # Lagrange's.
    given_up: Flag  # Whether only the least violation, in the user's own units, is still sought.
    allowance: Scalar  # The violation that then costs nothing. It rises to the least largest one.

    @classmethod
    def empty(cls, like: Constraints) -> "Penalty":
        """Before any evaluation."""
        zeros = jnp.zeros_like(like.values)
        parts = Sizes(zeros[0], zeros[0], zeros[0])
        return cls(zeros + jnp.nan, *[zeros] * 5, parts, zeros, jnp.array(False), zeros[0])  # pyright: ignore

    def factors(self, expansion: Expansion, natural: bool = False) -> list[Block]:
        """The weights of the blocks; or the `natural` ones, shared out among all constraints."""
        return _by_term(expansion, self.natural / len(self.natural) if natural else self.weights)

    def usual_shares(self, expansion: Expansion) -> list[Block]:
        """The typical multipliers of the blocks, as shares of their weights."""
        return _by_term(expansion, jnp.minimum(self.typical / self.weights, 1 / MARGIN))

    def scales(self, expansion: Expansion, pieces: Pieces) -> tuple[PerTerm, ...]:
        """The `Expansion.scales` of nested kinks, including their effect on the constraints."""
        # The draws keep a lower and an upper limit on one quantity from cancelling.
        draws = 1 + scatter(count(8), len(self.typical), self.typical)
        sizes = _by_term(expansion, draws * self.typical)
        pulls = [
            jnp.where(across(jnp.greater(owners.signs, 0), g), size * owners.rising(g), 0)
            for (owners, g), size in zip(
                _blocks(expansion, expansion.arguments), sizes, strict=True
            )
        ]
        pulls = dict(enumerate(pulls, pieces.objective_blocks))
        return scales_of(pieces, expansion.x, expansion.arguments, expansion.weights, pulls)

    def term(self, expansion: Expansion, images: Blocks | None = None) -> Scalar:
        """The penalty's value at the point of `expansion`, or after a step with these `images`."""
        total, first = jnp.zeros((), self.weights.dtype), expansion.kinks
        for index, factors in enumerate(self.factors(expansion), first):
            g = factors * expansion.arguments[index]
            total += jnp.sum(expansion.atoms[index].value(g + images[index] if images else g))
        return total

    def price(self, expansion: Expansion) -> Scalar:
        """The `term` plus what the allowance has taken off it, estimated by the multipliers."""
        return self.term(expansion) + self.allowance * jnp.sum(jnp.abs(self.multipliers))

    def with_price(self, expansion: Expansion, value: Scalar, own: Scalar, last: Scalar) -> Scalar:
        """The `own` variation of f, plus what meeting the constraints is expected to add to f.

        That cost is estimated by the multipliers. Once any has reached its weight, they all reflect
        the weights rather than f. The cost may then slow V's fall from the `last`, but cannot raise
        V.
        """
        sizes = jnp.abs(self.multipliers)
        most = variation_of(expansion, value, 0 * value) / epsilon(value) ** 0.5
        most = jnp.where(jnp.all(sizes < (1 - SHORT_OF) * self.weights), most, 0)
        priced = own + replace(self, weights=sizes).term(expansion)
        return jnp.fmax(own, jnp.minimum(priced, jnp.maximum(last, most)))

    def with_multipliers(self, expansion: Expansion, blocks: Blocks) -> "Penalty":
        """This penalty with Lagrange's multipliers, computed from the multipliers of all blocks."""
        multipliers = jnp.zeros_like(self.weights)
        for owners, block in _blocks(expansion, blocks):
            shares = self.weights[owners.numbers[:1]] * owners.shares(jnp.nan_to_num(block))
            multipliers = multipliers.at[owners.numbers].add(shares)
        return replace(self, multipliers=multipliers)

    def starts(self, expansion: Expansion, blocks: Blocks) -> list[Block]:
        """The constraints' `blocks`, rescaled to give Lagrange's multipliers at these weights."""
        starts = []
        for owners, block in _blocks(expansion, blocks):
            signs, block = owners.signs.astype(block.dtype), jnp.nan_to_num(block)
            wanted = jnp.sum(self.multipliers[owners.numbers], 0) / self.weights[owners.numbers[0]]
            present = signs * jnp.sum(owners.shares(block), 0)
            starts.append(owners.rescaled(block, ratio(jnp.clip(signs * wanted, 0, 1), present)))
        return starts

    def at_centre(
        self,
        parameters: Parameters,
        expansion: Expansion,
        terms: Terms,
        violations: PerConstraint,
        lengths: Vector,
        variation: Scalar,
        growth: Scalar,
    ) -> "Penalty":
        """The weights and sizes for a new centre, where f varies by `variation` over `lengths`.

        `growth` is the ratio of that variation to the one at the last centre.
        """
        x, first, kinks = jnp.abs(expansion.x), jnp.isnan(self.weights), expansion.kinks
        near, grain = (
            _extents(expansion, reaches(terms, kinks, v), self.weights) for v in (lengths, x)
        )
        reach, excess = near + grain, jnp.maximum(violations, 0)
        # A curved constraint that is violated may be far steeper than its slope here shows.
        near += jnp.where(expansion.is_exact, 0, excess * ratio(near, reach, 1))
        natural = ratio(variation, jnp.where(near > 0, near, jnp.abs(violations)), variation)
        # A variable that comes to rest at 0 may get a length of zero or, as in x⁶, a vast one. Its
        # constraints should keep their size, so the change of `natural` in one step is limited.
        least, most = self.natural * growth.clip(max=1) / STEP, 2 * self.natural * growth.clip(1)
        natural = jnp.where(first, natural, jnp.clip(natural, least, most))
        m, known = jnp.sum((reach + excess > 0).astype(x.dtype)).clip(1), jnp.abs(self.multipliers)
        typical = known + natural * jnp.maximum(jnp.sum(known / natural), 1) / m
        # A heavy penalty shortens the steps along curved constraints. An exact model has none, so
        # its weights start heavy, which saves the programs that would raise them, and may fall at
        # once.
        weights = jnp.maximum(
            MARGIN * typical, jnp.where(expansion.is_exact, 0, self.weights / STEP)
        )
        weights = jnp.minimum(weights, natural / epsilon(x))
        guess = natural * jnp.where(expansion.is_exact, jnp.minimum(STEP**3 / m, 1), STEP / m)
        weights = jnp.where(first, jnp.where(expansion.is_exact, STEP**3, 1) * guess, weights)
        weights, typical = (
            jnp.where(self.given_up, self.weights, weights),
            jnp.where(first, guess, typical),
        )

        rounding = CANCELLING * (parameters.resolution * grain + epsilon(x) * reach)
        sums = _extents(expansion, list(map(jnp.abs, terms.apply(expansion.x))), weights)
        sizes = jnp.maximum(self.sizes, reach + excess)
        unavoidable = _tolerance(
            parameters, sizes, CANCELLING * (parameters.resolution * sums + epsilon(x) * reach)
        )
        active = jnp.where(violations >= -rounding, weights, 0)
        noise = jnp.max(active * grain) + jnp.minimum(active, known) @ grain
        # The weights are capped here. One that was raised against a violation due to rounding would
        # make any f look small beside these sums.
        sums *= jnp.minimum(active, STEP * ratio(variation, reach + excess))
        return replace(
            self,
            weights=weights,
            natural=natural,
            typical=typical,
            sizes=sizes,
            rounding=rounding,
            unavoidable=unavoidable,
            parts=Sizes(0 * variation, noise, jnp.max(sums)),
        )

    def is_feasible(self, parameters: Parameters, violations: PerConstraint) -> Flag:
        """Whether every constraint holds, within the feasibility tolerance."""
        return jnp.all(violations <= _tolerance(parameters, self.sizes, self.rounding))

    @property
    def _ceiling(self) -> PerConstraint:
        """The weights beside which f no longer matters."""
        return self.natural / epsilon(self.weights) ** 0.5

    @property
    def may_rise(self) -> Flag:
        """Whether a weight may still rise, as it may while f matters beside the penalty."""
        return jnp.any(self.weights < self._ceiling) & ~self.given_up

    def raised(self, condition: Flag) -> "Penalty":
        """This penalty with heavier weights, if `condition` holds."""
        condition &= self.weights < self._ceiling
        return replace(self, weights=jnp.where(condition, STEP * self.weights, self.weights))

    def levelled(self, condition: Flag) -> "Penalty":
        """Gives up, if `condition` holds: the weights become equal, so the user's units count."""
        weights = jnp.where(condition, jnp.max(self.weights), self.weights)
        typical = jnp.where(condition, weights, self.typical)
        return replace(self, weights=weights, typical=typical, given_up=self.given_up | condition)

    def allowing_more(
        self, expansion: Expansion, condition: Flag, error: Scalar
    ) -> tuple["Penalty", Flag]:
        """Raises the allowance if `condition` holds, and tells whether it rose.

        The centre must minimise the summed violation to within `error`. That least sum is convex in
        the allowance, and vanishes when the allowance is the least largest violation. Newton's
        steps approach that root from below, as in Dinkelbach's method.
        """
        rise = ratio(self.term(expansion) - error, jnp.sum(jnp.abs(self.multipliers)))
        rises = condition & self.given_up & (rise > epsilon(rise) ** 0.5 * self.allowance)
        allowance = self.allowance + jnp.where(rises, (1 - SHORT_OF) * rise, 0)
        return replace(self, allowance=allowance), rises

    def restored(self, condition: Flag) -> "Penalty":
        """Undoes giving up and clears the allowance, if `condition` holds."""
        allowance = jnp.where(condition, 0, self.allowance)
        return replace(self, given_up=self.given_up & ~condition, allowance=allowance)


def merit_factors(expansion: Expansion, penalty: Penalty | None) -> list[Block]:
    """The weights in the merit of the convex kinks and of the constraints, block by block."""
    return convex_factors(expansion) + ([] if penalty is None else penalty.factors(expansion))


def usual_shares(expansion: Expansion, penalty: Penalty | None) -> list[Block | None]:
    """For each block of constraints, its expected multipliers over its weights; None for kinks."""
    return [
        *[None] * expansion.kinks,
        *([] if penalty is None else penalty.usual_shares(expansion)),
    ]
