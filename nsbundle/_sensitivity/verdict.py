"""Whether a solution has a derivative, and if not, why."""

import enum

import jax.numpy as jnp

from .._runtime.arrays import Count, Flag, count


class Verdict(enum.IntEnum):
    """What the derivative rule found. A later one is reported only if no earlier one applies."""

    unasked = 0
    failed = 1
    unresolved = 2
    first_order = 3
    not_isolated = 4
    tie = 5
    sound = 6

    @property
    def message(self) -> str:
        """In words."""
        return _MESSAGES[self]


def verdict_of(passed: dict[Verdict, Flag | bool]) -> Count:
    """The first whose test has not been `passed`."""
    verdict = count(Verdict.sound.value)
    for fault in sorted(passed, reverse=True):
        verdict = jnp.where(passed[fault], verdict, fault.value)
    return verdict


_MESSAGES = {
    Verdict.unasked: (
        "This solve was not differentiated. To see why a derivative is NaN, return the solution "
        "from the function that you differentiate, as with jax.grad(..., has_aux=True)."
    ),
    Verdict.failed: "The derivatives are NaN, because the solve did not succeed.",
    Verdict.unresolved: (
        "The derivatives are NaN, because the kinks that are active at x could not be told: there "
        "are too many that are not held, one is inside a piece that was declared smooth, or "
        "rounding blurs them. In float32, centre the data or enable x64."
    ),
    Verdict.first_order: (
        "The derivative of x is NaN, because it needs second derivatives that the objective or a "
        "constraint lacks. That of the value is given."
    ),
    Verdict.not_isolated: (
        "The derivative of x is NaN, because the minimiser is not unique: f is level in some "
        "direction, as with dependent columns or the median of an even count. That of the value "
        "is given."
    ),
    Verdict.tie: (
        "The derivative of x is NaN, because the active kinks change as the parameters move: data "
        "are tied, or x is within rounding of meeting or leaving a kink or a constraint. That of "
        "the value may be one-sided."
    ),
    Verdict.sound: "The derivatives of x and of the value exist, and were checked.",
}
