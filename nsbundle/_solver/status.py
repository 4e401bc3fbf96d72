"""How a solve can end."""

import enum
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int


class Status(enum.IntEnum):
    """Why the solver stopped. `Status(int(sol.status)).message` says what to try."""

    running = 0
    converged = 1
    converged_to_noise = 2
    max_steps = 3
    stalled = 4
    unbounded = 5
    nonfinite_start = 6
    nonfinite_subgradient = 7
    domain_edge = 8
    infeasible = 9
    invalid_bounds = 10
    invalid_curvature = 11
    stopped = 12
    ill_conditioned = 13

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


def last_cause(causes: Mapping[Status, Bool[Array, ""] | bool]) -> Int[Array, ""]:
    """The last of these statuses whose condition holds, or `running`."""
    status = jnp.asarray(Status.running.value, jnp.int32)
    for cause, happened in causes.items():
        status = jnp.where(happened, cause.value, status)
    return status


def is_success(status: Int[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Whether a status claims an approximately critical point."""
    return (status == Status.converged.value) | (status == Status.converged_to_noise.value)


_MESSAGES = {
    Status.running: "The solver has not stopped yet.",
    Status.converged: (
        "Converged: subgradients taken close to x have a convex combination that is close to zero "
        "on the problem's own scales."
    ),
    Status.converged_to_noise: (
        "Converged as far as the errors in the values and subgradients allow. The certificate "
        "says how close to critical x is. For more, evaluate the objective more accurately (in "
        "float64, if it was float32)."
    ),
    Status.max_steps: (
        "The step limit was reached before x was shown to be critical; x is the best point so "
        "far. Raise max_steps, or go on with minimize(fn, sol.x, state=sol.state)."
    ),
    Status.stalled: (
        "No further descent was found, but x could not be shown to be critical. Check that the "
        "subgradients belong to the values and that the objective has no jump or pole. If it is "
        "noisy, give ProximityControl its value_error and subgradient_error. With many kinks "
        "that are left to cutting planes, raise bundle_size."
    ),
    Status.unbounded: (
        "The objective seems unbounded below: it reached -inf or kept falling as x ran away. "
        "Check its sign, or add bounds or constraints. If the minimiser is only very far out, as "
        "with raw timestamps, centre or rescale the data."
    ),
    Status.nonfinite_start: (
        "The start is not finite: x0, or the objective or a constraint there, is NaN or "
        "infinite. Start inside the domain, and check args for NaN."
    ),
    Status.nonfinite_subgradient: (
        "The subgradient is not finite (NaN or infinite) at x, nor at points close by. A common "
        "cause is jnp.where with a branch that is NaN where it is not selected."
    ),
    Status.domain_edge: (
        "Descent leads to points where the objective is not finite (NaN or inf), so x is at the "
        "edge of its domain and may not be a minimiser. State the domain by bounds or constraints."
    ),
    Status.infeasible: (
        "No feasible point was found: x is the least infeasible one that was seen. The problem "
        "may be infeasible. If a constraint is nonconvex, try another start, and avoid symmetric "
        "ones such as zeros."
    ),
    Status.invalid_bounds: "The bounds admit no point: a lower one is above its upper one, or NaN.",
    Status.invalid_curvature: "The function given to Curvature returned NaN or inf at x.",
    Status.stopped: (
        "The run was ended by its callback or by an interrupt before x was shown to be critical; "
        "x is the best point so far."
    ),
    Status.ill_conditioned: (
        "Rounding hides whether x is a minimiser: variables are nearly collinear, or f is the "
        "small difference of large terms, as with raw years, timestamps or powers. x is the best "
        "point so far. Centre the data and drop redundant columns, or in float32, enable x64: "
        'jax.config.update("jax_enable_x64", True).'
    ),
}

MOST_NAMED, INVOLVED = 8, 1e-4
"""A message names at most `MOST_NAMED` inequalities and as many equalities. A constraint is named
only if its strain (its multiplier times its size) exceeds the share `INVOLVED` of the largest."""


def conflict(strains: np.ndarray, inequalities: int) -> str:
    """Added to the message of an infeasible problem: the constraints that have multipliers."""
    involved, kinds = strains > INVOLVED * np.max(strains), []
    for name, mask in (
        ("constraints", involved[:inequalities]),
        ("equalities", involved[inequalities:]),
    ):
        if len(numbers := np.flatnonzero(mask)):
            more = f" and {len(numbers) - MOST_NAMED:,} more" * (len(numbers) > MOST_NAMED)
            kinds.append(f"{name} {', '.join(map(str, numbers[:MOST_NAMED]))}{more}")
    listed = " with ".join(kinds)
    return f" In conflict, numbered as in sol.multipliers and given any bounds: {listed}." * bool(
        kinds
    )


COLLINEAR = " The variables are nearly collinear, which is the likely cause: centre the data."
"""Added to the message of another failure, if the variables were found to be nearly collinear."""

MISREAD = (
    " The kinks were read wrongly from the code, which is a fault in nsbundle: the model disagreed "
    "with the function. Pass solver=ProximityControl(find_pieces=False) to use cutting planes."
)
"""Added to the message of a compiled run that had no planes to go on with."""
