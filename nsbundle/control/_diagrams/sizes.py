"""The size of each signal, from what the parts of a diagram demand."""

import collections
from collections.abc import Sequence
from typing import NamedTuple


class Demand(NamedTuple):
    """The sizes of `signals` add up to `size`, or to the sum of those of `others`."""

    part: str  # who demands it, and of what, in words
    signals: tuple[str, ...]
    size: int = 0
    others: tuple[str, ...] = ()


def sizes_of(
    names: Sequence[str], demands: Sequence[Demand], wishes: Sequence[Demand]
) -> dict[str, int]:
    """`wishes` settle what `demands` leave open, in order. What is still open then is a scalar."""
    # Signals that must be of one size share a representative.
    same = {name: name for name in names}
    for demand in demands:
        if len(demand.signals) == len(demand.others) == 1:
            old, new = same[demand.signals[0]], same[demand.others[0]]
            same = {name: new if own == old else own for name, own in same.items()}
    sizes: dict[str, int] = {}
    reasons: dict[str, str] = {}

    def settle(demand: Demand) -> bool:
        factors = collections.Counter(same[name] for name in demand.signals)
        factors.subtract(same[name] for name in demand.others)
        rest = demand.size - sum(f * sizes[name] for name, f in factors.items() if name in sizes)
        open_ = {name: f for name, f in factors.items() if f and name not in sizes}
        if not open_:
            return False
        size, left = divmod(rest, sum(open_.values()) or 1)
        one_sign = len({factor > 0 for factor in open_.values()}) == 1
        if left or size < 1 or not one_sign or (len(open_) > 1 and size > 1):
            return False
        sizes.update(dict.fromkeys(open_, size))
        reasons.update(dict.fromkeys(open_, demand.part))
        return True

    for wish in [None, *wishes]:
        changed = wish is None or settle(wish)
        while changed:  # Each round settles a signal.
            changed = any([settle(demand) for demand in demands])
    # A stack of scalars may size a vector, so the signals that are stacked come first.
    stacked = [n for d in demands for side in (d.signals, d.others) if len(side) > 1 for n in side]
    for group in (stacked, names):
        sizes.update({same[name]: 1 for name in group if same[name] not in sizes})
        while any([settle(demand) for demand in demands]):
            pass

    def described(names: tuple[str, ...]) -> str:
        def why(name: str) -> str:
            reason = reasons.get(same[name])
            tied = [repr(other) for other in same if other != name and same[other] == same[name]]
            tie = f"; it is as large as {', '.join(tied)}" if tied else ""
            return (f"as {reason}" if reason else "since nothing sizes it") + tie

        return " and ".join(
            f"{name!r} has size {sizes[same[name]]} ({why(name)})" for name in names
        )

    for demand in demands:
        have, want = (sum(sizes[same[n]] for n in side) for side in (demand.signals, demand.others))
        if have != want + demand.size:
            raise ValueError(
                f"Sizes disagree: {demand.part}, but {described(demand.signals + demand.others)}."
            )
    return {name: sizes[same[name]] for name in names}
