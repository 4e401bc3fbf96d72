"""Keeping the scales, and the tolerances that follow from them, in line with what is seen."""

import jax.numpy as jnp

from ...._runtime.arrays import norm, replace, scalar, select
from ...._runtime.reductions import dot, every, total
from ...oracle import Sample
from ...parameters import Parameters
from ..acceptance import Outcome
from ..state import PlaneState
from ..stopping.noise import Noise, Step
from .scales import Scales, rounding_error

FINER = 100
"""Float32's tolerance would let a check overlook the gentle slope of a long valley. Planes can
cancel whatever slope rounding leaves, so the check has a τ that is so many times smaller."""


def _scales(
    old: PlaneState, new: PlaneState, sample: Sample, outcome: Outcome, first: Scales
) -> Scales:
    distance, valid = norm(outcome.event.step), outcome.stepping & outcome.finite
    bend = norm(outcome.gradient_change) / distance
    scales = new.scales.observe(new.z, norm(sample.slope) + new.pull, bend, valid)
    first_move = outcome.serious & every(old.z == old.scales.start)
    return select(new.fresh, first, scales.after_first_step(first_move, distance))


def _noise(old: PlaneState, sample: Sample, outcome: Outcome) -> Noise:
    move = outcome.event.step
    distance, doubt = norm(move), scalar(0, move)
    if old.memory.penalty is not None and sample.constraints is not None:
        doubt = distance * old.memory.penalty.steepest(sample.constraints)
    first, last = dot(old.slope, move), dot(sample.slope, move)
    most = distance * jnp.maximum(norm(sample.slope), norm(old.slope)) + doubt
    short = (
        outcome.stepping
        & outcome.finite
        & sample.exact
        & (distance <= 1.01 * old.tolerances.radius)
    )
    step = Step(rise=outcome.rise, first=first, last=last, doubt=doubt)
    return old.noise.observe(step, most, short, outcome.null, old.tolerances)


def update_scaling(
    parameters: Parameters, old: PlaneState, new: PlaneState, sample: Sample, outcome: Outcome
) -> PlaneState:
    """Change the scales, the noise, the tolerances, and the steepest slope of a check."""
    z, x, penalty = new.z, new.centre.x, new.memory.penalty
    grain = norm(new.basis.grain(x))
    terms = total(jnp.abs(new.basis.outer_slopes(new.slope) * x))
    rounding = rounding_error(
        new.merit, terms if penalty is None else terms + penalty.weight * grain
    )
    highest = jnp.fmax(old.scales.highest, new.centre.value)
    first = Scales.at_start(z, new.merit, norm(new.slope) + new.pull, rounding, highest)
    scales, noise = _scales(old, new, sample, outcome, first), _noise(old, sample, outcome)
    noise = replace(noise, level=jnp.where(new.fresh & ~noise.confirmed, 0, noise.level))
    # Once a new basis has gained something, the tolerance of the last stop no longer counts.
    last = new.review
    floor = jnp.where(last.merit - new.merit > 100 * last.floor, 0, last.floor)
    tolerances = scales.tolerances(parameters, z, new.merit, rounding, noise.level, grain, floor)
    if z.dtype == jnp.float32:
        tolerances = replace(tolerances, tau=tolerances.tau / FINER)
    near = jnp.where(outcome.has_slope & (old.check.followed == 0), norm(sample.slope), 0)
    steepest = jnp.maximum(new.check.steepest, jnp.where(old.check.active, near, 0))
    check = replace(new.check, steepest=jnp.where(new.fresh, 0, steepest))
    return replace(
        new, scales=scales, noise=noise, tolerances=tolerances, slack=tolerances.slack, check=check
    )
