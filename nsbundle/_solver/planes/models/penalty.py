"""Constraints, by a steered exact penalty.

The solver minimises the merit f + μv, with v = max(0, c_j / s_j, |h_j| / s_j). The scales s_j give
each constraint a slope near 1. v has a bundle of its own, so μ can change without loss of planes.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    epsilon,
    norm,
    replace,
    scalar,
    select,
)
from ...oracle import Constraints, Planes
from ...parameters import Parameters
from ..scaling.basis import Basis
from ..tangent.cuts import Cuts
from .bundle import Bundle
from .interface import Event, View

PerConstraint = Float[Array, " constraints"]

INTAKE = 4
"""The most violated constraints at a null step that give cutting planes."""

RESCALE = 30
"""Scales are renewed, at the cost of the bundle, when one is wrong by this factor."""

RAISE = 4
"""The factor by which μ rises or, at most, falls."""

MOST_CHANGES = 200
"""Only so often may μ fall or the scales change, so that the merit is fixed in the end."""


def most_rows(constraints: Constraints) -> int:
    """The planes of v kept from one sample: both sides of each equality, and the highest others."""
    total, n = constraints.gradients.shape
    others = constraints.inequalities + constraints.heights.shape[0]
    return 2 * (total - constraints.inequalities) + min(others, 2 * n + 20, 500)


def _rows(constraints: Constraints, scales: PerConstraint) -> Planes:
    """The planes of v: first the zero plane, then the constraints, or the highest of very many."""
    total = len(constraints.values)
    split, dtype = constraints.inequalities, scales.dtype
    each = jnp.arange(total, dtype=jnp.int32)
    owners = jnp.concatenate([each, constraints.owners, each[split:]])
    heights = jnp.concatenate([constraints.values, constraints.heights, constraints.values[split:]])
    slopes = [constraints.gradients, constraints.slopes, constraints.gradients[split:]]
    slopes = jnp.concatenate(slopes)
    mirrored = jnp.arange(len(owners)) >= len(owners) - (total - split)
    factors = jnp.where(mirrored, -1 / scales[owners], 1 / scales[owners])
    heights, slopes = factors * heights, factors[:, None] * slopes
    room = most_rows(constraints)
    if len(owners) > room:
        heights, kept = lax.top_k(heights, room)
        slopes, owners, factors = slopes[kept], owners[kept], factors[kept]
    labels = factors[:, None] * jax.nn.one_hot(owners, total, dtype=dtype)
    pad = ((1, 0), (0, 0))
    return Planes(jnp.pad(heights, pad[0]), jnp.pad(slopes, pad), jnp.pad(labels, pad))


class Penalty(eqx.Module):
    """μ, the scales, and the model of v."""

    bundle: Bundle
    centre: Constraints
    weight: Scalar  # μ
    ceiling: Scalar  # At this μ the objective no longer matters.
    scales: PerConstraint
    sizes: PerConstraint  # The same, but each its own even when the scales are made alike.
    changes: Count
    given_up: Flag  # Whether only the least violation, in the user's own units, is still sought.

    @classmethod
    def empty(cls, parameters: Parameters, like: Constraints) -> "Penalty":
        """The state before any evaluation."""
        scales = jnp.ones_like(like.values)
        rows = _rows(like, scales)
        intake = min(INTAKE, len(rows.heights) - 1)
        bundle = Bundle.empty(rows, parameters.cuts(like.gradients.shape[1], intake), intake)
        one = scalar(1, scales)
        return cls(
            bundle=bundle,
            centre=like,
            weight=one,
            ceiling=one,
            scales=scales,
            sizes=0 * scales,
            changes=count(),
            given_up=jnp.array(False),
        )

    @property
    def term(self) -> Scalar:
        """μv at the centre."""
        return self.weight * self.bundle.value

    @property
    def multipliers(self) -> PerConstraint:
        """The Lagrange multipliers of the last tangent program."""
        return self.weight * (self.bundle.weights @ self.bundle.tangents.labels)

    def with_weights(self, weights: Array) -> "Penalty":
        """With new multipliers of its planes."""
        return replace(self, bundle=replace(self.bundle, weights=weights))

    @property
    def gaps(self) -> Float[Array, " planes"]:
        """For each plane, how far its own constraint is below v at the centre."""
        values = jnp.where(jnp.isfinite(self.centre.values), self.centre.values, 0)
        return jnp.maximum(self.bundle.value - self.bundle.tangents.labels @ values, 0)

    def at(self, x: Vector, view: View) -> tuple["Penalty", Cuts]:
        """Itself with the downshift that it uses at the centre `x`, and the model of v there."""
        bundle, cuts = self.bundle.cuts(x, view.of_violation(self.weight), self.gaps)
        return replace(self, bundle=bundle), cuts

    def gradient_change(self, other: Constraints) -> Vector:
        """The constraints' part of the change in the Lagrangian's gradient, from the centre."""
        changes, multipliers = other.gradients - self.centre.gradients, self.multipliers
        return multipliers @ jnp.where(multipliers[:, None] == 0, 0, changes)

    def term_at(self, constraints: Constraints) -> Scalar:
        """μv at another point."""
        return self.weight * jnp.maximum(jnp.max(constraints.violations / self.scales), 0)

    def steepest(self, other: Constraints) -> Scalar:
        """The largest slope that μv can have at the centre or at another point."""
        slopes = jnp.maximum(norm(self.centre.gradients), norm(other.gradients))
        return self.weight * jnp.max(slopes / self.scales)

    def is_feasible(
        self,
        parameters: Parameters,
        constraints: Constraints,
        basis: Basis,
        x: Vector,
        length: Scalar,
    ) -> Flag:
        """Whether every constraint holds at the user's `x`, within the feasibility tolerance."""
        tolerance = parameters.feasibility_tolerance
        if tolerance is None:
            slopes = jnp.nan_to_num(norm(constraints.gradients), posinf=0)
            sizes = jnp.minimum(jnp.maximum(slopes, self.sizes) * length, 1)
            rounding = (
                16 * epsilon(x) * (jnp.abs(basis.outer_slopes(constraints.gradients)) @ jnp.abs(x))
            )
            tolerance = jnp.fmax(epsilon(x) ** 0.5 * sizes, jnp.nan_to_num(rounding, posinf=0))
        return jnp.all(constraints.violations <= tolerance)

    def absorb(
        self,
        constraints: Constraints,
        event: Event,
        fresh: Flag,
        feasible: Flag,
        slope: Scalar,
        length: Scalar,
    ) -> "Penalty":
        """Take in a sample. `fresh` marks the start; `feasible` and `slope` are the centre's."""
        sizes = jnp.fmax(norm(constraints.gradients), jnp.abs(constraints.values) / length)
        sizes = jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, self.scales)
        own, sizes = sizes, jnp.where(self.given_up, jnp.max(self.scales), sizes)
        off = jnp.max(jnp.maximum(sizes / self.scales, self.scales / sizes))
        free = (self.changes < MOST_CHANGES) & ~self.given_up
        may_change = event.moved & free
        levelled = self.given_up & (off > 1) & (event.moved | event.probed)
        rescale = fresh | (may_change & (off > RESCALE)) | levelled
        scales = jnp.where(rescale, sizes, self.scales)

        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        needed = RAISE * jnp.sum(jnp.abs(self.multipliers) * scales)
        # A large μ shortens steps along curved constraints, and blunts the stopping test.
        lowered = jnp.maximum(
            jnp.maximum(needed, slope), jnp.where(feasible, 0, self.weight / RAISE)
        )
        lower = (slope > 0) & (2 * lowered < self.weight) & free
        lower &= may_change | (feasible & (RESCALE * lowered < self.weight))
        first = jnp.where(slope > 0, 2 * slope, 1)
        weight = jnp.where(fresh, first, jnp.where(lower, lowered, self.weight))
        ceiling = jnp.where(fresh, first, slope) / epsilon(slope) ** 0.5

        centre = select(event.moved, constraints, self.centre)
        centre = replace(
            centre, gradients=jnp.where(event.probed, constraints.gradients, centre.gradients)
        )
        bundle = self.bundle.forget(rescale).absorb(_rows(constraints, scales), event)
        bundle = replace(bundle, value=jnp.maximum(jnp.max(centre.violations / scales), 0))
        ceiling = jnp.where(fresh, ceiling, jnp.maximum(self.ceiling, ceiling))
        changes = self.changes + count(lower | rescale)
        return replace(
            self,
            bundle=bundle,
            centre=centre,
            weight=weight,
            ceiling=ceiling,
            scales=scales,
            sizes=jnp.where(rescale & ~self.given_up, own, self.sizes),
            changes=changes,
        )

    def needs_raising(self, gain: Scalar, decrease: Scalar, floor: Scalar) -> Flag:
        """Whether a step does too little for feasibility.

        The model predicts that it lowers the merit by `decrease` and μv by `gain`. As in Byrd,
        Nocedal and Waltz's steering, a step that stays infeasible must owe half its decrease to
        v. As in Kiwiel's rule, μ also rises where the merit is nearly minimal but v is not zero.
        A μv below `floor` is rounding.
        """
        zero_weight = self.bundle.weights[0]
        stays_infeasible = (zero_weight < 0.2) & (self.term - gain > 1e-3 * decrease + floor)
        too_little = (gain < decrease / 2) | (decrease < 1e-3 * self.term)
        return stays_infeasible & too_little & (self.weight < self.ceiling)

    def raised(self, condition: Flag) -> "Penalty":
        """With a larger μ, if `condition` holds."""
        higher = jnp.minimum(RAISE * self.weight, self.ceiling)
        return replace(self, weight=jnp.where(condition, higher, self.weight))
