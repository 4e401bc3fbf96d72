"""The algorithm of 26.4 with cutting planes, one evaluation at a time."""

from ..._runtime.arrays import replace
from ..oracle import Sample, Structure
from ..parameters import Parameters
from .acceptance import acceptance_test, record_point
from .models.interface import Setting
from .scaling.measuring import update_scaling
from .scaling.review import ask_for_review, slope_to_keep, survey_on
from .state import PlaneState, with_own_curvature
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


def _taken_in(old: PlaneState, told: Parameters, structure: Structure, given: Sample) -> tuple:
    """Step 5, which every sample goes through, in the solver's basis."""
    setting, sample = Setting.of(structure, old.basis), old.basis.of_sample(given)
    parameters = replace(
        with_own_curvature(told, structure, old.z),
        subgradient_error=told.subgradient_error * old.basis.stretch,
    )
    outcome = acceptance_test(parameters, setting, old, sample)
    new = record_point(parameters, old, sample, outcome)
    new = replace(new, slopes=old.slopes.observe(slope_to_keep(old, given)))
    return parameters, setting, new, sample, outcome


def surveyed(old: PlaneState, told: Parameters, structure: Structure, given: Sample) -> PlaneState:
    """The state after a point of a survey."""
    *_, new, _, outcome = _taken_in(old, told, structure, given)
    return survey_on(new, outcome)


def stepped(old: PlaneState, told: Parameters, structure: Structure, given: Sample) -> PlaneState:
    """The state after a start, a trial or a probe: steps 5 to 8 for it, and 2 to 4 for the next."""
    parameters, setting, new, sample, outcome = _taken_in(old, told, structure, given)
    # Step 7, a cutting plane and aggregation; after a serious step, the recycling of step 3.
    new = replace(new, memory=update_model(setting, old, new, sample, outcome))

    # Safeguards: the scales behind every tolerance, poles, and a stop that proves premature.
    new = update_scaling(parameters, old, new, sample, outcome)
    new = replace(new, pole_slope=pole_slope(old, sample, outcome))
    # Step 1, at the start.
    new = replace(new, proximity=initial_proximity(parameters, new))
    new = end_check_if_refuted(parameters, old, new, outcome)

    # Steps 6 and 8: τ by ρ̃ or ρ, and then Q.
    model = working_model(parameters, setting, new)
    new = update_proximity(parameters, old, new, outcome, model)
    new = update_curvature(parameters, old, new, outcome)
    # Step 4: the tangent program. Step 2: whether it shows the centre to be critical.
    new = generate_trial(new, model)
    new = stopping_test(parameters, new)

    # Safeguards that can overrule a stop: a probe, and a review of the basis.
    new = next_point_or_failure(old, new, sample, outcome)
    return ask_for_review(parameters, new)
