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
    infinite = 4
    not_isolated = 5
    unsettled = 6
    tie = 7
    redundant = 8
    sampled = 9
    sound = 10

    def message(self, strict: bool) -> str:
        """In words. Unless the rule was `strict`, only a failed solve gives NaN."""
        if self in _PLAIN:
            return _PLAIN[self]
        (what, why, rest), lenient = _FAULTS[self], "0" if self in _ZERO else "a stand-in"
        return f"The derivative of {what} is {'NaN' if strict else lenient}, because {why} {rest}"


def verdict_of(passed: dict[Verdict, Flag | bool]) -> Count:
    """The first whose test has not been `passed`."""
    verdict = count(Verdict.sound.value)
    for fault in sorted(passed, reverse=True):
        verdict = jnp.where(passed[fault], verdict, fault.value)
    return verdict


_PLAIN = {
    Verdict.unasked: (
        "This solve was not differentiated. To see why a derivative is NaN, return the solution "
        "from the function that you differentiate, as with jax.grad(..., has_aux=True)."
    ),
    Verdict.failed: "The derivatives are NaN, because the solve did not succeed.",
    Verdict.sound: "The derivatives of x and of the value exist, and were checked.",
}

_GIVEN, _OTHERS = "That of the value is given.", _PLAIN[Verdict.sound]

_FAULTS = {
    Verdict.unresolved: (
        "x and the value",
        "the kinks that are active at x could not be told: there are too many that are not read, "
        "one is inside a piece that was declared smooth, or rounding blurs them.",
        "In float32, centre the data or enable x64.",
    ),
    Verdict.first_order: (
        "x",
        "it needs second derivatives that the objective or a constraint lacks.",
        _GIVEN,
    ),
    Verdict.infinite: (
        "x",
        "the objective or a constraint has no finite second derivative at x.",
        _GIVEN,
    ),
    Verdict.not_isolated: (
        "x",
        "f has neither slope nor curvature in some direction: the minimiser is not unique, as with "
        "dependent columns or the median of an even count, or it is as flat as that of x⁴.",
        _GIVEN,
    ),
    Verdict.unsettled: (
        "x",
        "Newton's method found no point close to x that meets the conditions of optimality. The "
        "curvature may vanish there, or the constraints may have no multipliers.",
        _GIVEN,
    ),
    Verdict.tie: (
        "x",
        "the active kinks change as the parameters move: data are tied, or x is within rounding of "
        "meeting or leaving a kink or a constraint.",
        "That of the value may be one-sided.",
    ),
    Verdict.redundant: (
        "some multipliers",
        "they are not unique: the active constraints, bounds and kinks are dependent.",
        _OTHERS,
    ),
    Verdict.sampled: ("the multipliers", "not all of the code could be read.", _OTHERS),
}

_ZERO = Verdict.first_order, Verdict.sampled
