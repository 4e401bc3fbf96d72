"""Step 2, as in 26.8: a test on the tangent program, then a check that yields a certificate.

A small predicted decrease proves little: τ or Q may have blown up, or a far plane may fake a kink.
So it only begins a check. The exactness plane is taken afresh from a probe next to x, far planes
are set aside, Q is dropped, τ is reset from the problem's scales, and trials are cut short so that
their planes are local. The check passes when those planes alone predict no decrease. If f falls
instead, the run goes on.
"""

import equinox as eqx
import jax.numpy as jnp

from ...._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    count,
    epsilon,
    norm,
    ratio,
    replace,
    scalar,
    select,
)
from ...parameters import Parameters
from ...status import Status, is_success
from ..models.interface import CheckPlan, View
from ..scaling.scales import Tolerances
from ..tangent.program import Trial

LONG_TRIAL = {"float32": 2.5, "float64": 10}
"""A last, long trial aims at a decrease of this many times the slack."""

MOST_LONG_TRIALS = {"float32": 5, "float64": 1}
"""Float32 has so little to spare that a gentle slope must be followed round a few corners."""

ZOOM = 4
"""The factor by which trials are made shorter or longer when they bring nothing new."""

PATIENCE = 32
"""After so many trials they are made shorter, if the errors of their planes are what is left."""

MOST_FUTILE = 16
"""After so many trials that bring nothing new, a check is given up."""


class Check(eqx.Module):
    """The progress of a check."""

    active: Flag
    merit: Scalar  # When it began.
    reach: Scalar  # The length of its trials.
    widest: Scalar
    steepest: Scalar  # Of the slopes that it has met.
    side: Count  # The number of the probe that it began from, or 1.
    steps: Count
    futile: Count  # Trials that brought nothing new.
    hit_edge: Flag  # Whether a trial was outside the domain.
    followed: Count  # The last, long trials that have been made.

    @classmethod
    def idle(cls, like: Scalar) -> "Check":
        """No check."""
        zero, no = scalar(0, like), jnp.array(False)
        return cls(
            active=no,
            merit=zero,
            reach=zero,
            widest=zero,
            steepest=zero,
            side=count(1),
            steps=count(),
            futile=count(),
            hit_edge=no,
            followed=count(),
        )

    def begun(self, condition: Flag, merit: Scalar, tolerances: Tolerances) -> "Check":
        """A new check, if `condition` holds."""
        radius = tolerances.radius
        new = replace(Check.idle(merit), merit=merit, reach=radius, widest=radius)
        return select(condition, replace(new, active=condition), self)

    def _radius(self, tolerances: Tolerances) -> Scalar:
        return 2 * jnp.maximum(self.widest, tolerances.radius)

    def slack(self, parameters: Parameters, tolerances: Tolerances) -> Scalar:
        """The linearisation error that it overlooks."""
        return tolerances.slack + parameters.subgradient_error * self._radius(tolerances)

    def view(self, parameters: Parameters, tolerances: Tolerances, first_tau: Scalar) -> View:
        """How the bundle is to be read."""
        t, radius = tolerances, self._radius(tolerances)
        least = parameters.downshift
        if least is None:
            # Fixed, c must be large enough for concavity. Adaptive, it need only be positive.
            least = first_tau if parameters.plain else 1e-6 * t.variation / t.length**2
        slack = self.slack(parameters, tolerances)
        return View(
            checking=self.active,
            radius=radius,
            slack=slack,
            overshoot=slack + radius * t.variation / t.length,
            noise=2 * t.noise,
            least_downshift=least,
            variation=t.slope * t.length,
            adaptive=not parameters.plain,
        )

    def from_other_side(self) -> "Check":
        """Begun again, with the next probe."""
        return replace(self, side=self.side + 1, steps=count())

    def ended(self, condition: Flag) -> "Check":
        """Broken off without a verdict, if `condition` holds."""
        return replace(self, active=self.active & ~condition)

    def is_refuted(self, merit: Scalar, tolerances: Tolerances) -> Flag:
        """Whether f has fallen by so much that the stop was premature."""
        return self.active & (self.merit - merit > tolerances.slack)

    def follow_slope(
        self, passed: Flag, trial: Trial, tolerances: Tolerances, farthest: Scalar
    ) -> tuple["Check", Trial, Flag]:
        """Before a check ends, follow the slope that is left as far as it takes to matter.

        Returns whether such a trial is to be made.
        """
        slope = trial.aggregate.slope
        size = norm(slope)
        length = ratio(LONG_TRIAL[size.dtype.name] * tolerances.slack, size, jnp.inf)
        most = MOST_LONG_TRIALS[size.dtype.name]
        worthwhile = passed & (self.followed < most) & (length <= farthest)
        far = replace(trial, step=-length * ratio(slope, size), predicted=length * size)
        # The plane of one such trial has to count, if the next is to turn the corner.
        widest = jnp.maximum(self.widest, jnp.where(worthwhile & (most > 1), length, 0))
        check = replace(self, followed=self.followed + count(worthwhile), widest=widest)
        return check, select(worthwhile, far, trial), worthwhile

    def zoomed(
        self, too_bad: Flag, finite: Flag, shortfall: Scalar, tolerances: Tolerances
    ) -> "Check":
        """Zoom in if a trial brought nothing new, or out if it failed by no more than noise."""
        # Noise is only ever seen in part, and each trial in vain makes more of it likely.
        wider = finite & (shortfall <= (2 + scalar(self.futile, shortfall)) * tolerances.noise)
        reach = jnp.where(wider, self.reach * ZOOM, self.reach / ZOOM)
        reach = jnp.minimum(reach, tolerances.length * epsilon(reach) ** 0.03)
        zoomed = replace(
            self,
            reach=reach,
            widest=jnp.maximum(self.widest, reach),
            futile=self.futile + 1,
            hit_edge=self.hit_edge | ~finite,
        )
        return select(too_bad | ~finite, zoomed, self)

    def is_settled(self, parameters: Parameters, trial: Trial, tolerances: Tolerances) -> Flag:
        """The stopping test. A slope within the error of the subgradients counts as zero."""
        size, eps = norm(trial.aggregate.slope), parameters.subgradient_error
        first = trial.promise - jnp.minimum(size, eps) * norm(trial.full_step)
        excess = jnp.maximum(size - eps, 0)
        # The errors of cutting planes are already reduced by the slack.
        second = trial.aggregate.error + excess * (excess / tolerances.tau)
        first_passes = first <= jnp.maximum(tolerances.value, tolerances.noise)
        return jnp.where(self.active, second <= tolerances.value, first_passes)

    def verdict(
        self,
        trial: Trial,
        tolerances: Tolerances,
        plan: CheckPlan,
        noisy: Flag,
        typical_slope: Scalar,
    ) -> tuple["Check", Count]:
        """Go on with a check that has not passed, or give it up; with the status that follows."""
        stuck = self.futile >= MOST_FUTILE
        failed = self.active & (stuck | (self.steps >= plan.steps))
        # Only errors can make every short trial useless. That is still a success if the slope
        # left is small: for noise, by its standard, and otherwise by that of rounding.
        t, eps = tolerances, epsilon(typical_slope)
        left = norm(trial.aggregate.slope) * t.length
        left += jnp.maximum(trial.aggregate.error - t.noise, 0)
        variation = jnp.maximum(typical_slope * t.length, t.variation)
        status = jnp.where(self.hit_edge, Status.domain_edge.value, Status.stalled.value)
        close = (left <= eps**0.33 * variation) & (trial.aggregate.error <= t.slack)
        status = jnp.where(stuck & close, Status.converged.value, status)
        small = stuck & noisy & (left <= eps**0.2 * t.variation)
        status = jnp.where(
            small | (noisy & is_success(status)), Status.converged_to_noise.value, status
        )
        # Where f curves sharply in many directions, far planes are always new, and never enough.
        slow = (self.steps % PATIENCE == PATIENCE - 1) & (2 * trial.aggregate.error > trial.promise)
        reach = jnp.where(slow, self.reach / ZOOM, self.reach)
        check = replace(self.ended(failed), steps=self.steps + 1, reach=reach)
        return check, count(jnp.where(failed, status, Status.running.value))
