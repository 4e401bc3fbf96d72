"""The algorithm of 26.4, one evaluation at a time.

`advance` takes the sample at `state.point` and returns the state that asks for the next. Inner and
outer loop are thus one loop, with one call of the objective in it, which every interface drives.
When the state wants it, `scaling/review.py` comes between two steps.
"""

from collections.abc import Callable

from jax import lax

from .._atoms.table import Table
from .._runtime.arrays import replace
from .acceptance import Outcome, acceptance_test, record_point
from .oracle import Sample, Structure
from .parameters import Parameters
from .scaling.measuring import update_scaling
from .scaling.review import ask_for_review, slope_to_keep, survey_on
from .state import State
from .stopping.decision import stopping_test
from .stopping.next_point import next_point_or_failure
from .stopping.pole import pole_slope
from .updates import (
    end_check_if_refuted,
    generate_trial,
    initial_proximity,
    update_curvature,
    update_model,
    update_proximity,
    working_model,
)


def advance(
    told: Parameters,
    structure_of: Callable[[Table | None], Structure],
    old: State,
    given: Sample,
    surveying: bool | None = None,
) -> State:
    """The state after the sample that `old` asked for. Whether it is `surveying` may be known."""
    here, sample = old.basis.of_structure(structure_of(given.table)), old.basis.of_sample(given)
    parameters = replace(told, subgradient_error=told.subgradient_error * old.basis.stretch)

    # Step 5: accept or reject.
    outcome = acceptance_test(parameters, here, old, sample)
    new, kept = record_point(parameters, old, sample, outcome), slope_to_keep(old, given, outcome)
    new = replace(new, slopes=old.slopes.observe(kept))

    def step() -> State:
        # Step 7, a cutting plane and aggregation; after a serious step, the recycling of step 3.
        memory, table = update_model(here, old, new, sample, outcome), None
        if old.table is not None:  # A branch copies several times as fast as a mask.
            taken = outcome.event.moved | outcome.event.probed
            table = lax.cond(taken, lambda: given.table, lambda: old.table)
        structure = replace(old.basis.of_structure(structure_of(table)), latest=here.pieces)
        after = replace(new, memory=memory, table=table)
        return _step(parameters, structure, old, after, sample, outcome)

    branches = lambda: survey_on(new, kept, outcome), step
    if surveying is None:
        return lax.cond(old.review.surveying, *branches)
    return branches[not surveying]()


def _step(
    parameters: Parameters,
    structure: Structure,
    old: State,
    new: State,
    sample: Sample,
    outcome: Outcome,
) -> State:
    """Steps 6 and 8 for the point just evaluated, then steps 2 to 4 for the next."""
    # Safeguards: the scales behind every tolerance, poles, and a stop that proves premature.
    new = update_scaling(parameters, old, new, sample, outcome)
    new = replace(new, pole_slope=pole_slope(old, sample, outcome))
    # Step 1, at the start.
    new = replace(new, proximity=initial_proximity(parameters, new))
    new = end_check_if_refuted(parameters, old, new, outcome)

    # Steps 6 and 8: τ by ρ̃ or ρ, and then Q.
    model = working_model(parameters, structure, new)
    new = update_proximity(parameters, old, new, outcome, model)
    new = update_curvature(parameters, old, new, outcome)
    # Step 4: the tangent program. Step 2: whether it shows the centre to be critical.
    new = generate_trial(structure, new, model)
    new = stopping_test(parameters, structure, old, new, outcome)

    # Safeguards that can overrule a stop: a probe, and a review of the basis.
    new = next_point_or_failure(structure, old, new, sample, outcome)
    return ask_for_review(new)
