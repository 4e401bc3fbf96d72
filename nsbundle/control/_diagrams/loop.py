"""The block diagram as the user writes it."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..._runtime.compile import is_traced
from .._blocks.block import Block, is_block, timebases_of
from .._blocks.scheduled import Scheduled
from .._blocks.structures import BlockDiagonal
from .._measured.data import Measured, as_measured
from .._systems.conversion.libraries import system_or_gain
from .._systems.periods import common_timebase, period_of
from .._systems.state_space import StateSpace, Timebase
from .diagram import Diagram
from .names import NAME, terms_of
from .parts import Delay, UncertainDynamics, is_number
from .sizes import Demand, sizes_of
from .wiring import Entry, wired


class Loop:
    """A block diagram: for each signal, where it comes from.

    A name that is never defined is an external input. Every signal is an analysis point: as a
    goal's input, a disturbance is added to it, and as an output it is read after that addition.
    Sizes follow from the fixed parts, and a signal that nothing sizes is a scalar.

    Args:
        diagram: a dict. A key is a name, or a tuple of names that split a signal. A value is a sum
            such as `"r - 2*y"`, or a pair `(part, input)`, whose input is a name or a tuple of
            names to stack. A part is a number, a matrix, a system, a `Delay`, a `Measured`,
            `UncertainDynamics`, or a tunable block.
        dt: the period at which the blocks are sampled. The continuous parts between them are
            sampled together, behind a zero-order hold. Goals then see the sampling instants alone.
    """

    def __init__(self, diagram: Mapping[Any, Any], *, dt: float | None = None) -> None:
        if dt is not None and (dt is True or not is_number(dt) or not 0 <= dt < math.inf):
            raise ValueError(f"The dt of a Loop must be a sampling period, not {dt!r}.")
        if not isinstance(diagram, Mapping) or not diagram:
            raise TypeError('Loop takes a dict such as {"e": "r - y", "y": (G, "e")}.')
        entries = [_entry(key, value) for key, value in diagram.items()]
        defined = [name for entry in entries for name in entry.outputs]
        if twice := [name for name in defined if defined.count(name) > 1]:
            raise ValueError(f"The signal {twice[0]!r} is defined twice.")
        external = [name for entry in entries for name in entry.inputs if name not in defined]
        needs = [_needs(entry) for entry in entries]
        demands = [demand for need in needs for demand in need.demands]
        wishes = [wish for need in needs for wish in need.wishes]
        sizes = sizes_of([*dict.fromkeys(external), *defined], demands, wishes)
        self._entries, self._sizes = entries, sizes
        self._timebase, self._mixed = _timebase(entries, dt)
        self._diagram: Diagram = wired(entries, sizes, period_of(self._timebase), self._mixed)

    def _at(self, dt: float) -> Diagram:
        """At the period that `tune` has settled on, on which delays and weights depend."""
        same = dt == self._diagram.dt
        return self._diagram if same else wired(self._entries, self._sizes, dt, self._mixed)

    def __repr__(self) -> str:
        d = self._diagram
        signals = ", ".join(name for name in d.outputs if "[" not in name)
        return f"Loop(signals: {signals}; tunable: {list(d.blocks)}; dt={d.dt:g})"


def _names(key: Any, given: Any) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, tuple | list) else (given,)
    for name in names or [given]:
        if not isinstance(name, str) or not re.fullmatch(NAME, name):
            hint = " Give a sum a name of its own." * bool(re.search(r"[-+*]", str(name)))
            raise ValueError(
                f"In the entry for {key!r}, {name!r} is not the name of a signal: letters, digits "
                f"and underscores, beginning with no digit.{hint}"
            )
    return names


def _entry(key: Any, value: Any) -> Entry:
    outputs = _names(key, key)
    if isinstance(value, str):
        terms = terms_of(key, value)
        return Entry(key, outputs, tuple(terms), terms)
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise TypeError(
            f'The entry for {key!r} must be a sum, such as "r - y", or a pair (part, input), '
            f"not {type(value).__name__}."
        )
    part, inputs = value
    if isinstance(part, str):
        raise TypeError(f"The entry for {key!r} must have the part first, as in (G, {part!r}).")
    if is_traced((part, getattr(part, "G", None))):
        raise TypeError(f"The part of {key!r} is traced, but a Loop cannot be made under jit.")
    if isinstance(part, type):
        raise TypeError(f"The part of {key!r} is a class. Write {part.__name__}(...).")
    if isinstance(part, Delay) and isinstance(part.G, Measured):
        part = part.G._delayed(repr(key), part.time)
    part = as_measured(f"The part of {key!r}", part) or part
    if isinstance(part, Measured) and not part.response.any():
        raise ValueError(f"The response of {key!r} is zero at every frequency.")
    if not (isinstance(part, Delay | UncertainDynamics | Measured) or is_block(part)):
        system = system_or_gain(f"The part of {key!r}", part)
        part = float(system.D[0, 0]) if is_number(part) else system
    return Entry(key, outputs, _names(key, inputs), part)


class _Needs(NamedTuple):
    demands: list[Demand]
    wishes: list[Demand]


def _needs(entry: Entry) -> _Needs:
    """What an entry says about the sizes of its signals."""
    part, who = entry.part, f"the part of {entry.key!r}"
    part = part.G if isinstance(part, Delay) else part

    def fixed(outputs: int | None, inputs: int | None) -> list[Demand]:
        sides = ("output", entry.outputs, outputs), ("input", entry.inputs, inputs)
        return [
            Demand(f"{who} has {size} {side}{'s' * (size > 1)}", names, size)
            for side, names, size in sides
            if size is not None
        ]

    alike = Demand(f"{who} has as many outputs as inputs", entry.outputs, others=entry.inputs)
    if isinstance(part, dict):
        why = f"the terms of the sum for {entry.key!r} are as large as it is"
        return _Needs([Demand(why, entry.outputs, others=(name,)) for name in part], [])
    if is_number(part):
        return _Needs([alike], [])
    if isinstance(part, StateSpace):
        return _Needs(fixed(*part.D.shape), [])
    if isinstance(part, Measured):
        return _Needs(fixed(*part.response.shape[1:]), [])
    if isinstance(part, UncertainDynamics):
        shape = part.weight.D.shape
        return _Needs([] if shape == (1, 1) else fixed(shape[0], None), [alike])
    if isinstance(part, Block):
        count = len(part.blocks) if isinstance(part, BlockDiagonal) else None
        return _Needs(fixed(*part._sizes()), fixed(count, count))
    return _Needs([], [])


def _timebase(entries: list[Entry], dt: float | None) -> tuple[Timebase, bool]:
    """That of the Loop, of its blocks and of its parts; and whether it samples continuous ones."""
    stated: dict[str, Timebase] = {"the Loop": None if dt is None else float(dt)}
    fixed, measured, offered, blocks = {}, {}, [], []
    for entry in entries:
        part = entry.part.G if isinstance(entry.part, Delay) else entry.part
        name = f"the part of {entry.key!r}"
        if isinstance(part, UncertainDynamics):  # A continuous weight is sampled to suit.
            part = part.weight if part.weight.dt else None
        if isinstance(part, StateSpace):
            fixed[name] = part._timebase if len(part.A) else None
            offered.append(part._timebase)
        elif isinstance(part, Measured):  # A response cannot be sampled anew.
            measured[name] = part._timebase
        elif is_block(part):
            own = part.blocks[0] if isinstance(part, Scheduled) else part
            stated[name] = (getattr(own, "dt", 0) or None) if isinstance(own, Block) else None
            blocks.append(part)
    period = common_timebase(stated)
    mixed = bool(period) and period is not True and (bool(dt) or 0 in fixed.values())
    fixed = {name: own for name, own in fixed.items() if not (mixed and own == 0)}
    offered = itertools.chain(offered, *map(timebases_of, blocks))
    try:
        return common_timebase(stated | fixed | measured, offered), mixed
    except ValueError as error:
        hint = " Loop(..., dt=) samples the continuous parts." * (0 in fixed.values())
        raise ValueError(f"{error}{hint}") from None
