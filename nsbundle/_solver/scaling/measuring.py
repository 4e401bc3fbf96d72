"""Keeping the scales, and the tolerances that follow from them, in line with what is seen."""

import jax.numpy as jnp

from ..._runtime.arrays import norm, replace, scalar, select
from ..._runtime.reductions import every
from ..acceptance import Outcome
from ..oracle import Sample, Structure
from ..parameters import Parameters
from ..state import State
from .scales import Scales, rounding_error
from .units import Units


def _scales(old: State, new: State, sample: Sample, outcome: Outcome, first: Scales) -> Scales:
    distance, slope = norm(outcome.event.step), norm(sample.slope)
    valid = outcome.stepping & outcome.finite
    bend = norm(outcome.gradient_change) / distance
    scales = new.scales.observe(new.centre.x, slope + new.pull, bend, valid)
    steepest = jnp.maximum(slope, norm(old.slope))
    if old.memory.penalty is not None and sample.constraints is not None:
        steepest += old.memory.penalty.steepest(sample.constraints)
    scales = scales.measure_noise(
        outcome.rise, steepest, distance, valid & sample.exact, old.tolerances
    )
    first_move = outcome.serious & every(old.centre.x == old.scales.start)
    return select(new.fresh, first, scales.after_first_step(first_move, distance))


def _units(structure: Structure, old: State, sample: Sample) -> Units:
    entries = jnp.abs(sample.slope)
    if old.memory.penalty is not None and sample.constraints is not None:
        entries += jnp.abs(old.memory.penalty.multipliers) @ jnp.abs(sample.constraints.gradients)
    hidden = old.memory.objective.hidden_slopes(structure, old.point, old.starting)
    return old.units.observe(hidden).observe(entries)


def update_scaling(
    parameters: Parameters,
    structure: Structure,
    old: State,
    new: State,
    sample: Sample,
    outcome: Outcome,
) -> State:
    """Change the scales, the tolerances, and the slopes from which units are chosen."""
    x, penalty = new.centre.x, new.memory.penalty
    weight = scalar(0, x) if penalty is None else penalty.weight
    rounding = rounding_error(x, new.merit, new.slope, weight)
    first = Scales.at_start(x, norm(new.slope) + new.pull, rounding)
    scales = _scales(old, new, sample, outcome, first)
    return replace(
        new,
        scales=scales,
        tolerances=scales.tolerances(parameters, x, new.merit, rounding),
        units=_units(structure, old, sample),
    )
