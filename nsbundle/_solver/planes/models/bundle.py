"""The bundle of 26.3.1 to 26.3.3 and 26.3.7: a fixed number of downshifted tangents."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...._runtime.arrays import Flag, Scalar, Vector, norm, ratio, replace, select
from ...._runtime.reductions import largest, some, total
from ...oracle import Planes
from ..tangent.conjugate import PerPlane
from ..tangent.cuts import Cuts
from .interface import Event, View

CONCAVITY_MARGIN = 2
"""c is this multiple of the least value that brings every tangent below f at the centre."""


class Tangents(eqx.Module):
    """Tangents t_i as they were taken. Shifts are derived afresh, so they do not pile up.

    An aggregate stands for several points: `anchors` holds their weighted mean, `variances` their
    mean square distance from it, and `spreads` a bound on their largest.
    """

    slopes: Float[Array, "planes n"]
    errors: PerPlane  # f(x) - t_i(x) at the centre x; negative where f is not convex.
    anchors: Float[Array, "planes n"]
    variances: PerPlane
    spreads: PerPlane
    labels: Float[Array, "planes labels"]
    used: Bool[Array, " planes"]

    @classmethod
    def at(cls, planes: Planes, point: Vector, errors: PerPlane) -> "Tangents":
        """The finite ones of `planes`."""
        used = planes.usable & jnp.isfinite(errors)
        slopes = jnp.where(used[:, None], planes.slopes, 0)
        anchors = jnp.broadcast_to(point[None], slopes.shape)
        zeros = jnp.zeros_like(errors)
        return cls(
            slopes=slopes,
            errors=jnp.where(used, errors, 0),
            anchors=anchors,
            variances=zeros,
            spreads=zeros,
            labels=planes.labels,
            used=used,
        )

    def take(self, index: Array | slice) -> "Tangents":
        """Some of the tangents."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def aggregate(self, shares: PerPlane) -> "Tangents":
        """One tangent whose downshift is the convex combination of the downshifts of these."""
        row = shares[None]
        anchor = row @ self.anchors
        apart = norm(self.anchors - anchor)
        return Tangents(
            slopes=row @ self.slopes,
            errors=total(row * jnp.maximum(self.errors, 0)[None]),
            anchors=anchor,
            variances=total(row * (self.variances + apart**2)[None]),
            spreads=largest(jnp.where(shares > 0, self.spreads + apart, 0)[None]),
            labels=row @ self.labels,
            used=jnp.ones(1, bool),
        )

    def where(self, rows: Bool[Array, " planes"], other: "Tangents") -> "Tangents":
        """With these rows taken from `other`, which may have just one."""

        def choose(own: Array, new: Array) -> Array:
            return jnp.where(rows.reshape(-1, *[1] * (own.ndim - 1)), new, own)

        return jax.tree.map(choose, self, other)


class Bundle(eqx.Module):
    """The planes of the centre, exactness plane included, and then the cutting planes."""

    tangents: Tangents
    weights: PerPlane
    ages: Int[Array, " planes"]  # Steps since a plane last had a positive multiplier.
    value: Scalar
    downshift: Scalar  # c
    at_centre: int = eqx.field(static=True)
    intake: int = eqx.field(static=True)  # How many cutting planes one step may add.

    @classmethod
    def empty(cls, like: Planes, cuts: int, intake: int) -> "Bundle":
        """Room for the planes of one sample and for `cuts` more."""
        at_centre, n = like.slopes.shape
        size, dtype = at_centre + cuts, like.slopes.dtype
        zeros, rows = jnp.zeros(size, dtype), jnp.zeros((size, n), dtype)
        labels = jnp.zeros((size, like.labels.shape[1]), dtype)
        tangents = Tangents(
            slopes=rows,
            errors=zeros,
            anchors=rows,
            variances=zeros,
            spreads=zeros,
            labels=labels,
            used=jnp.zeros(size, bool),
        )
        zero = jnp.zeros((), dtype)
        return cls(
            tangents=tangents,
            weights=zeros,
            ages=jnp.zeros(size, jnp.int32),
            value=zero,
            downshift=zero,
            at_centre=at_centre,
            intake=intake,
        )

    def forget(self, condition: Flag) -> "Bundle":
        """Drop every plane, if `condition` holds."""
        return replace(self, tangents=replace(self.tangents, used=self.tangents.used & ~condition))

    def absorb(self, planes: Planes, event: Event) -> "Bundle":
        """Step 7 after a null step; step 3, with recycling, after a serious one."""
        old, head = self.tangents, slice(self.at_centre)
        rise = planes.value - self.value
        moved_errors = old.errors + rise - old.slopes @ event.step
        old = replace(old, errors=jnp.where(event.moved, moved_errors, old.errors))

        heights = planes.heights - jnp.where(event.moved, 0, planes.slopes @ event.step)
        # A probe's highest plane serves as the exactness plane, so it must touch f.
        touching = largest(jnp.where(planes.usable, heights, -jnp.inf))
        level = jnp.where(event.rejected, self.value, touching)
        new = Tangents.at(planes, event.point, level - heights)

        cuts = select(event.moved, old.take(head), new)
        cuts = replace(cuts, used=cuts.used & (event.moved | event.rejected))
        if self.intake < self.at_centre:
            rank = jnp.where(event.moved, self.weights[head], planes.heights)
            cuts = cuts.take(lax.top_k(jnp.where(cuts.used, rank, -jnp.inf), self.intake)[1])
        bundle = self._insert(old, cuts)
        places = jnp.arange(len(self.weights))
        if self.at_centre > 1:
            new = new.take(jnp.minimum(places, self.at_centre - 1))
        renewed = (places < self.at_centre) & (event.moved | event.probed)
        return replace(
            bundle,
            tangents=bundle.tangents.where(renewed, new),
            value=jnp.where(event.moved, planes.value, self.value),
            downshift=jnp.where(event.moved, 0, self.downshift),
        )

    def _insert(self, tangents: Tangents, cuts: Tangents) -> "Bundle":
        """Overwrite the planes unused for longest. Active ones that must go are aggregated.

        Their aggregate takes their multipliers, so the aggregate plane of (26.9) stays in the
        convex hull of the bundle, and the last multipliers stay optimal for the planes kept.
        Masks do the work, because XLA compiles them faster than sorts, gathers and scatters.
        """
        places = jnp.arange(len(self.weights))
        weights = jnp.where(tangents.used, self.weights, 0)
        ages = jnp.where(weights > 0, 0, self.ages + 1)
        worth = jnp.where(weights > 0, weights, -ages.astype(weights.dtype))
        worth = jnp.where(
            places < self.at_centre, jnp.inf, jnp.where(tangents.used, worth, -jnp.inf)
        )
        earlier = places[None] < places[:, None]
        below = jnp.where(earlier, worth[None] <= worth[:, None], worth[None] < worth[:, None])
        rank = total(below)
        if self.intake > 1:
            cuts = cuts.take(jnp.minimum(rank, self.intake - 1))
        evicted = (rank < self.intake) & cuts.used

        heir = (rank == self.intake) & some(evicted & (weights > 0))
        shares = jnp.where(evicted | heir, weights, 0)
        mass = total(shares)
        tangents = tangents.where(heir, tangents.aggregate(ratio(shares, mass)))
        return replace(
            self,
            tangents=tangents.where(evicted, cuts),
            weights=jnp.where(heir, mass, jnp.where(evicted, 0, weights)),
            ages=jnp.where(evicted, 0, ages),
        )

    def _squares(self, x: Vector) -> PerPlane:
        """Mean square distances. The centre's planes stand for x, even if taken at a probe."""
        t = self.tangents
        of_centre = jnp.arange(len(t.errors)) < self.at_centre
        return jnp.where(of_centre, 0, norm(t.anchors - x[None]) ** 2 + t.variances)

    def downshifted(self, x: Vector, c: Scalar, gaps: PerPlane | float = 0.0) -> PerPlane:
        """How far below f(x) each plane is after the downshift (26.6)."""
        return gaps + jnp.maximum(self.tangents.errors - gaps, 0) + c * self._squares(x)

    def cuts(self, x: Vector, view: View, gaps: PerPlane | float = 0.0) -> tuple["Bundle", Cuts]:
        """The bundle with the c that it uses at the centre `x`, and its downshifted planes.

        `gaps` says how far below f the function is at `x` to which each plane is tangent, where
        that is known. A tangent is shifted below its own function, which shows concavity that the
        maximum would hide.
        """
        t = self.tangents
        own = t.errors - gaps
        distances = norm(t.anchors - x[None]) + t.spreads
        of_centre = jnp.arange(len(own)) < self.at_centre

        downshift = view.least_downshift
        if view.adaptive:
            excess = jnp.where(t.used, -own - view.noise, 0)
            seen = CONCAVITY_MARGIN * largest(ratio(excess, self._squares(x)))
            downshift = jnp.maximum(jnp.maximum(downshift, self.downshift), seen)
            downshift = jnp.minimum(downshift, jnp.finfo(x.dtype).max)
        shifted = self.downshifted(x, downshift, gaps)
        local = jnp.maximum(jnp.maximum(t.errors - view.slack, -own - view.overshoot), 0)
        local = jnp.where(of_centre | (distances <= view.radius), local, jnp.inf)
        errors = jnp.where(t.used, jnp.where(view.checking, local, shifted), jnp.inf)

        weights = jnp.where(jnp.isfinite(errors), self.weights, 0)
        mass = total(weights)
        exactness = jnp.arange(len(errors)) == jnp.argmin(errors[: self.at_centre])
        weights = jnp.where(mass > 0, ratio(weights, mass), exactness.astype(x.dtype))
        errors = jnp.where(exactness, 0, errors)
        kept = jnp.where(view.checking, self.downshift, downshift)
        model = Cuts(
            slopes=t.slopes,
            errors=errors,
            weights=weights,
            distances=distances,
            misfits=jnp.abs(t.errors),
        )
        return replace(self, downshift=kept), model
