"""The scales of a problem at its centre, derived from its value and derivatives there.

V, the *variation*, is how much f varies near the centre. Each variable has a *unit*: a factor such
that f changes by about V when unit × variable changes by √V. The variable's *length* is that
change, √V / unit. The proximity term is Euclidean in the scaled variables, so τ is a pure number,
and rescaling f or any variable makes no difference.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._atoms.expansion import Expansion
from ..._atoms.interface import Block, Blocks, Face, per_term
from ..._runtime.arrays import Count, Scalar, Vector, count, epsilon, ratio, tiny
from ..tangent.atoms import convex_factors, natural_level, warm_start
from ..tangent.terms import Group, Terms
from .derivatives import Derivatives, reaches, squared_columns

SHARE = 1e-2
"""The share of |f| and of |slope · x| that counts towards V. Both depend on the choice of origin,
so the share is small, and matters only where the atoms' values are smaller still."""

LINKS = 4
"""`lengths_of` follows a chain of up to this many constraints, as from a force to a position."""


def variation_of(expansion: Expansion, value: Scalar, last: Scalar) -> Scalar:
    """V. If all its parts are zero, f has no scale at x, and the `last` V is kept."""
    sizes = expansion.sizes
    variation = (
        sizes.atoms + SHARE * (jnp.abs(value) + sizes.sums) + epsilon(value) ** 0.5 * sizes.terms
    )
    return jnp.where(variation > tiny(value) ** 0.5, variation, last)


def row_factors(group: Group, factors: Block, variation: Scalar) -> Block:
    """Weights for a block's rows: the norm of a weighted change is about its effect on f / √V."""
    live = (group.arguments > -jnp.inf) & (factors > 0)
    terms, entries = (jnp.sum(a.astype(factors.dtype)) for a in (per_term(jnp.any, live), live))
    return jnp.where(live, factors * ratio(terms, jnp.sqrt(entries * variation)), 0)


def objective_units(
    expansion: Expansion, derivatives: Derivatives, variation: Scalar, last: Vector
) -> tuple[Vector, Bool[Array, " n"]]:
    """The squared units from the objective and the Hessian, and a mask of where f has a slope."""
    terms, squares, slope = derivatives.terms, derivatives.squares, derivatives.smooth_slope
    pairs = zip(expansion.scales or expansion.weights, terms.groups, strict=False)
    factors = [
        row_factors(g, jnp.abs(w).reshape(*[1] * (g.arguments.ndim - 1), -1), variation)
        for w, g in pairs
    ]
    total = squared_columns(terms, factors + [None] * len(expansion.owners))
    total += squared_columns(squares, [jnp.ones(1, slope.dtype)] * len(squares.groups))
    total += jnp.sum((slope != 0).astype(slope.dtype)) * (slope / variation) * slope
    known = jnp.where(last > 0, last, jnp.sqrt(total))
    return total + derivatives.curvatures(jnp.where(known > 0, known, 1)), total > 0


def lengths_of(
    expansion: Expansion, terms: Terms, variation: Scalar, own: Vector, direct: Bool[Array, " n"]
) -> Vector:
    """For each variable, the distance over which f varies by V, given its `own` squared unit.

    A variable in which f has no `direct` slope, such as a state of a trajectory, takes its length
    from the constraints that it enters: the mean of the changes that it needs to matter in them.
    """
    x, kinks = jnp.abs(expansion.x), expansion.kinks
    lengths = ratio(jnp.sqrt(variation), jnp.sqrt(own))
    normalising = [ratio(1, norms) for norms in reaches(terms, kinks, jnp.ones_like(x))]
    columns = squared_columns(terms, [None] * kinks + normalising)
    lacking = ~direct & (columns > 0)

    def passed_on(_: Count, lengths: Vector) -> Vector:
        parts = zip(reaches(terms, kinks, x + lengths), normalising, strict=True)
        sizes = [reach * unit * unit for reach, unit in parts]
        mean = ratio(jnp.sqrt(squared_columns(terms, [None] * kinks + sizes)), columns)
        return jnp.where(lacking, mean / 2, lengths)

    found = lax.fori_loop(
        0, LINKS * count(jnp.any(lacking)), passed_on, jnp.where(lacking, 0, lengths)
    )
    return jnp.where(found > 0, found, lengths)


@dataclasses.dataclass(frozen=True)
class Geometry:
    """What the tangent programs at one centre have in common.

    Attributes:
        rows: For each block, the `row_factors` for its natural weights.
        starts: The multipliers to start from: a projected-gradient step from the last ones.
        faces: The faces of the multipliers' sets on which the `starts` lie.
    """

    variation: Scalar
    units: Vector
    rows: list[Block]
    starts: Blocks
    faces: list[Face]

    @classmethod
    def of(
        cls,
        expansion: Expansion,
        derivatives: Derivatives,
        variation: Scalar,
        own: Vector,
        last: Vector,
        natural: list[Block],
        multipliers: Blocks,
    ) -> "Geometry":
        """From the objective's `own` squared units, the `last` units, and the `natural` weights."""
        terms, kinks = derivatives.terms, expansion.kinks
        factors = convex_factors(expansion) + natural
        rows = [row_factors(g, f, variation) for g, f in zip(terms.groups, factors, strict=True)]
        units = jnp.sqrt(own + squared_columns(terms, [None] * kinks + rows[kinks:]))
        units = derivatives.coupled(units)
        # As in Moré's Levenberg-Marquardt method, a unit falls by at most half in a step. Otherwise
        # a variable whose slope fades would be free to take a huge step.
        units = jnp.maximum(units, last / 2)
        steps = [
            warm_start(
                group.weighted(factor, block), block, natural_level(group, factor, variation)
            )
            for group, factor, block in zip(terms.groups, factors, multipliers, strict=True)
        ]
        starts, faces = tuple(start for start, _ in steps), [face for _, face in steps]
        return cls(variation, units, rows, starts, faces)

    @property
    def scales(self) -> Vector:
        """The units, with 1 for a variable that nothing depends on."""
        return jnp.where(self.units > 0, self.units, 1)

    @property
    def length(self) -> Scalar:
        """√V."""
        return jnp.sqrt(self.variation)
