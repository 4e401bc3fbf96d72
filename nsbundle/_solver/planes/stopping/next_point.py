"""Which point is evaluated next: the trial, or a probe on which a stop has to wait."""

import jax.numpy as jnp

from ...._runtime.arrays import count, norm, replace, select
from ...oracle import Sample
from ...state import Phase
from ...status import Status
from ..acceptance import Outcome
from ..state import PlaneState
from .failure import failure
from .probe import probe_point

FLAT_PROBES = 3
"""A start whose slope is zero is probed so often before that is believed."""


def next_point_or_failure(
    old: PlaneState, new: PlaneState, sample: Sample, outcome: Outcome
) -> PlaneState:
    """Ask for the trial point, or for a probe if the slope at the centre is in doubt."""
    x, box = new.z, new.basis.inner_box
    flat = new.fresh & (norm(new.slope) == 0) & (old.probes.attempt < FLAT_PROBES)
    flat &= new.centre.feasible
    began = new.check.active & (new.check.steps == 0)
    wanted = jnp.where(began, new.check.side, flat.astype(jnp.int32))
    probes = old.probes.after(outcome.event, outcome.has_slope, wanted)
    probing = probes.attempt > 0
    noise, trial = new.noise.echo(~probing, new.trial, outcome.event.step)
    new = replace(new, probes=probes, noise=noise)

    basis, outer, radius = new.basis, new.centre.x, new.tolerances.radius
    point = x + trial.step if box is None else box.clip(x + trial.step)
    probe = probe_point(x, basis.grain(outer), radius, probes.attempt, box)
    point, review = jnp.where(probing, probe, point), new.review
    if box is not None and basis.is_full:
        # The model is convex, so a share of the step gains at least that share.
        share = basis.room(outer, point - x)
        review = replace(review, blocked=(share < 1) & (share * norm(point - x) <= radius))
        point = jnp.where(share < 1, x + share * (point - x), point)
        trial = replace(trial, step=share * trial.step, predicted=share * trial.predicted)
    status = jnp.where(probing, Status.running.value, new.status)
    failed = failure(old, new, sample, outcome)
    # Until the slope can be trusted nothing is shown, and the first step is still to be tried.
    doubtful = probes.lacks_slope | flat
    unknown = doubtful | (failed == Status.nonfinite_start.value)
    new = replace(
        new,
        point=point,
        request=basis.outer(point),
        trial=trial,
        review=review,
        phase=count(jnp.where(probing, Phase.probe.value, Phase.trial.value)),
        check=new.check.ended(doubtful),
        status=jnp.where(failed == Status.running.value, status, failed),
        certificate=select(unknown, old.certificate, new.certificate),
    )
    if box is None:
        return new
    inside, moves = old.off_the_bounds()
    moves &= (failed == Status.nonfinite_start.value) & (old.stats.evaluations == 0)
    return new.restarted(moves, inside)  # The basis is still the identity.
