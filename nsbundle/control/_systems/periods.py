"""The one sampling period of systems that are joined, by python-control's `common_timebase`."""

import math
from collections.abc import Iterable, Mapping

from .state_space import StateSpace, Timebase, assembled

# Periods this close, relatively, are one. python-control also allows an absolute 1e-8, which would
# make one period of 1 ns and 5 ns, and take both for continuous time.
SAME_PERIOD = 1e-5


def are_one(period: float, other: float) -> bool:
    return math.isclose(period, other, rel_tol=SAME_PERIOD)


def is_open(timebase: Timebase) -> bool:
    return timebase is None or timebase is True


def period_of(timebase: Timebase) -> float:
    """Where nothing else decides, None is continuous time and True a period of 1."""
    return float(timebase or 0)


def common_timebase(required: Mapping[str, Timebase], offered: Iterable[Timebase] = ()) -> Timebase:
    """That of all the systems named in `required`. Of periods that are one, it is the first.

    While those leave it open, a period that is `offered` settles it. Offers are for what can adapt,
    or is checked later: a gain, a block, or a weight, which is sampled to suit if it is continuous.
    """
    source, common = "", None
    for name, own in required.items():
        if own is None:
            continue
        if common is None or (common is True and own):
            source, common = name, own
        elif not (common if own is True else are_one(common, own)):
            raise ValueError(
                f"Sampling periods are mixed: {_in_words(source, common)}, but "
                f"{_in_words(name, own)}. Sample all at one period."
            )
    for own in offered if is_open(common) else ():
        if not is_open(common := own or common):
            break
    return common


def timebase_of(systems: Mapping[str, StateSpace]) -> Timebase:
    """The common one. A gain suits any period, so it only offers its own."""
    required = {name: system._timebase for name, system in systems.items() if len(system.A)}
    return common_timebase(required, (system._timebase for system in systems.values()))


def retimed(system: StateSpace, timebase: Timebase) -> StateSpace:
    """The same matrices under another timebase."""
    return assembled(system.A, system.B, system.C, system.D, timebase)


def at_period(name: str, system: StateSpace, dt: float) -> StateSpace:
    """The system, joined to a plant whose period is settled."""
    common_timebase({name: system._timebase if len(system.A) else None, "the plant": dt})
    return retimed(system, dt)


def _in_words(name: str, timebase: Timebase) -> str:
    name = name[0].lower() + name[1:] if name.startswith(("The ", "It")) else name
    if timebase is True:
        return f"{name} is sampled, with dt=True"
    return f"{name} has dt={timebase:g}" if timebase else f"{name} is continuous"
