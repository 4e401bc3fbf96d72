"""The faces on which known atoms are active, from their arguments and the solver's multipliers.

A projection's derivative tells it all. Along its eigenvalues 1 the arguments have to stay level.
One of d < 1, at the point μ + ρ g, means that the atom curves by ρ d / (1 - d) that way.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.interface import Atom, Block, Blocks, Face, PerTerm, across, pairing, per_term
from .._atoms.nest import chosen
from .._runtime.arrays import Scalar, Vector, count, epsilon, norm, ratio, scatter
from .manifold import Manifold, Optimum, Theta

Arguments = Callable[..., Blocks]
"""Of x and θ, and of what nested kinks are passed by: their multipliers, and perhaps offsets."""

Outer = Callable[[Vector, Theta, tuple[PerTerm, ...]], Scalar]


MARGIN = 2e-3
"""A multiplier this far from the edge of its range is clear of it, even in float32."""


@dataclasses.dataclass(frozen=True)
class _Active:
    """A block of atoms near a solution."""

    arguments: Block
    multipliers: Block
    strong: Face  # Where the multipliers are clear of the face's edge.
    weak: Face  # With the pieces that are active without a multiplier.
    convex: Array
    size: Scalar  # Of the arguments' slopes.
    rate: Scalar  # ρ

    @classmethod
    def of(
        cls, atom: Atom, g: Block, slope: Block, found: Block, weights: PerTerm, at: Optimum
    ) -> "_Active":
        eps, convex = epsilon(g), across(weights > 0, g)
        size = jnp.sqrt(jnp.mean(jnp.where(jnp.isfinite(g), slope, 0) ** 2))
        size = jnp.where(size > 0, size, at.slope)
        # Of a piece's multiplier and its distance below the largest, one is all but zero.
        rate = 100 / (size * at.length)
        found = jnp.where(convex, found, atom.active(g))
        z, outward = found + rate * atom.centred(g), found - atom.project(jnp.zeros_like(g))[0]
        margin, doubt = min(20 * eps**0.5, MARGIN), jnp.minimum(2 * rate * size * at.doubt, MARGIN)
        multipliers = atom.project(z + margin * outward)[0]
        strong = atom.project(z + (margin + doubt) * outward)[1]
        blur = doubt + 2 * rate * size * eps * norm(at.basis.grain(at.origin))
        weak = atom.project(z - (min(200 * eps**0.6, MARGIN) + blur) * outward)[1]
        multipliers = jnp.where(convex, multipliers, found)
        return cls(g, multipliers, strong, weak, convex, size, rate)

    def bends(self, g: Block) -> PerTerm:
        """The atoms' terms of second order, for arguments that stay on their faces."""
        change = jnp.where(jnp.isfinite(self.arguments), g - self.arguments, 0)
        bend = self.strong.times(change, lambda d: ratio(self.rate * d, 1 - d))
        return per_term(jnp.sum, bend * change) / 2

    def gaps(self, g: Block, weak: bool) -> Array:
        g = jnp.where(jnp.isfinite(self.arguments), g, 0)
        level = (self.weak if weak else self.strong).flat(g)
        return jnp.where(self.convex | weak, level / self.size, 0).ravel()


def known_manifold(
    atoms: tuple[Atom, ...],
    arguments: Arguments,
    outer: Outer,
    multipliers: Blocks,
    theta: Theta,
    at: Optimum,
) -> Manifold:
    """The manifold of `outer`, a function of x and of the values of `atoms` at `arguments`."""
    x, eps = at.x, epsilon(at.x)

    def values(blocks: Blocks) -> tuple[PerTerm, ...]:
        return tuple(atom.value(g) for atom, g in zip(atoms, blocks, strict=True))

    direction = jnp.sign(scatter(count(1), len(x), x)) * (1 + scatter(count(2), len(x), x) / 2)
    blocks, slopes = jax.jvp(lambda x: arguments(x, theta, multipliers), (x,), (direction,))
    weights = jax.grad(outer, argnums=2)(x, theta, values(blocks))
    pulls = [
        across(w, g) * chosen(a, g, m)
        for a, g, m, w in zip(atoms, blocks, multipliers, weights, strict=True)
    ]
    zeros = jax.tree.map(jnp.zeros_like, weights)
    [indirect] = jax.vjp(lambda v: arguments(x, theta, multipliers, v), zeros)[1](tuple(pulls))
    parts = zip(atoms, blocks, slopes, multipliers, map(jnp.add, weights, indirect), strict=True)
    active = [_Active.of(*part, at) for part in parts]
    refined = [a.multipliers for a in active]

    def lagrangian(point: Vector, theta: Theta) -> Scalar:
        blocks = arguments(point, theta, refined)
        bends = list(map(_Active.bends, active, blocks))
        own = tuple(map(jnp.add, map(pairing, refined, blocks), bends))
        return sum(map(jnp.vdot, indirect, bends), outer(point, theta, own))

    def differences(weak: bool) -> Callable[[Vector, Theta], Array]:
        def rows(point: Vector, theta: Theta) -> Array:
            pairs = zip(active, arguments(point, theta, refined), strict=True)
            return jnp.concatenate([point[:0], *(a.gaps(g, weak) for a, g in pairs)])

        return rows

    # A kink inside what was declared smooth shows as a gradient that the Hessian does not predict.
    gradient = jax.grad(lambda x: lagrangian(x, theta))
    offset = eps**0.45 * at.length * ratio(direction, norm(direction))
    centre, bend = jax.jvp(gradient, (x,), (offset,))
    jump = jnp.maximum(
        norm(gradient(x + offset) - centre - bend), norm(gradient(x - offset) - centre + bend)
    )
    smooth = ~(jump > eps**0.3 * at.slope + norm(bend))
    residual = norm(centre)
    return Manifold(
        merit=None,
        lagrangian=lagrangian,
        gaps=differences(weak=False),
        ties=differences(weak=True),
        gap_slope=jnp.ones((), x.dtype),
        residual=residual,
        stationary=smooth & (residual <= eps**0.15 * at.slope),
        regular=smooth,
    )
