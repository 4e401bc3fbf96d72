"""Proximity control: the management of τ in 26.3.5 and 26.3.6."""

import equinox as eqx
import jax.numpy as jnp

from ..._runtime.arrays import Count, Flag, Scalar, count, epsilon, replace, scalar, select, tiny
from ..parameters import Parameters

FIRST_STEP = 0.3
"""The length of the first step, relative to the start's."""

STREAK = 4
"""After this many serious steps in a row τ falls even if they were not good. A stale plane can
hold ρ just below Γ for hundreds of short steps."""

EXACT = 0.95
"""Above this ρ a prediction is all but exact."""

BINDING = 0.1
"""τ falls only if its term is this share of the predicted decrease. Otherwise the planes limit
the step, and a smaller τ only makes the next tangent program ill-conditioned."""

LOOSE = 0.07
"""Until Q is due, a null step doubles τ if its term is less than this share of the predicted
decrease. Among many kinks, far trials are rejected one after another, each with a deep cut that
never raises τ by (26.11). Q then takes over this job, and the next serious step undoes those
doublings."""

RETREAT = 4
"""The factor by which a step is cut after a wild or non-finite trial."""


class Proximity(eqx.Module):
    """τ, and a cap on the length of a step for when τ alone would shorten it too slowly."""

    tau: Scalar
    first_tau: Scalar
    boost: Scalar  # The factor in τ that stands in for Q.
    reach: Scalar
    streak: Count
    null_steps: Count  # In this inner loop.

    @classmethod
    def at_start(cls, parameters: Parameters, default: Scalar) -> "Proximity":
        """Step 1."""
        tau = default if parameters.initial_proximity is None else parameters.initial_proximity
        if parameters.max_proximity is not None:
            tau = jnp.minimum(tau, parameters.max_proximity)
        return cls(
            tau=tau,
            first_tau=tau,
            boost=scalar(1, tau),
            reach=scalar(jnp.inf, tau),
            streak=count(),
            null_steps=count(),
        )

    def ceiling(self, parameters: Parameters) -> Scalar:
        """T."""
        if parameters.max_proximity is not None:
            return parameters.max_proximity
        largest = jnp.finfo(self.tau.dtype).max * epsilon(self.tau)
        default = jnp.minimum(self.first_tau / epsilon(self.tau) ** 2, largest)
        q = parameters.max_curvature
        return default if q is None else jnp.maximum(default, 2 * q)

    def curvature_bound(self, parameters: Parameters) -> Scalar:
        """q, which is below T."""
        q = parameters.max_curvature
        return self.ceiling(parameters) / 2 if q is None else q

    def is_slack(self, parameters: Parameters, rho: Scalar) -> Flag:
        """Whether a serious step with this ρ could have been longer, for all that Q knows."""
        return ((rho > 1) | (self.streak >= STREAK)) & (not parameters.plain)

    def after_serious_step(self, parameters: Parameters, rho: Scalar, share: Scalar) -> "Proximity":
        """Step 8, by (26.12). `share` is τ|y - x|² over the predicted decrease."""
        streak = jnp.where(self.null_steps == 0, self.streak + 1, 0)
        relax = rho >= parameters.good_ratio
        factor = scalar(0.5, rho)
        if not parameters.plain:
            relax = (relax | (streak >= STREAK)) & (share > BINDING)
            # A long run of all but exact predictions means that τ is wrong by decades.
            factor = jnp.where((streak >= 2 * STREAK) & (rho > EXACT), factor**3, factor)
        factor = jnp.where(relax, factor, 1)
        tau = jnp.clip(factor * self.tau, tiny(rho), self.ceiling(parameters))
        boost = jnp.maximum(factor * self.boost, 1)
        return replace(
            self,
            tau=tau,
            boost=boost,
            reach=RETREAT * self.reach,
            streak=streak,
            null_steps=count(),
        )

    def after_null_step(self, too_bad: Flag, retreat: Flag, length: Scalar) -> "Proximity":
        """Step 6, by (26.11). To `retreat` is also to cap the next step."""
        largest = jnp.finfo(length.dtype).max / 4
        return replace(
            self,
            tau=jnp.where((too_bad | retreat) & (self.tau < largest), 2 * self.tau, self.tau),
            reach=jnp.where(retreat, length / RETREAT, self.reach),
            null_steps=self.null_steps + 1,
        )

    def standing_in(self, awaiting: Flag, spare: Flag, share: Scalar) -> "Proximity":
        """Do Q's job while `awaiting` it. `spare` marks a null step that left τ as it was."""
        factor = jnp.where(awaiting & spare & (share < LOOSE), 2.0, 1)
        factor = jnp.where(~awaiting & (self.null_steps == 0), 1 / self.boost, factor)
        return replace(self, tau=factor * self.tau, boost=factor * self.boost)

    def above(self, lowest: Scalar) -> "Proximity":
        """Keep Q + τI definite, for a Q whose least eigenvalue is `lowest` (0 if positive)."""
        return replace(self, tau=jnp.fmax(self.tau, -1.1 * lowest))

    def released(self, condition: Flag, tau: Scalar) -> "Proximity":
        """Begin a new inner loop with at most `tau`, after a stop proved premature."""
        tau = jnp.clip(tau, tiny(tau), self.tau)
        new = replace(self, tau=tau, boost=scalar(1, tau), reach=scalar(jnp.inf, tau))
        return select(condition, new, self)
