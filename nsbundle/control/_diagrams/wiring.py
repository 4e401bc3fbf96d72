"""From the entries of a `Loop`, or from a `Plant`, to a `Diagram`."""

from typing import Any, NamedTuple

import numpy as np

from .._measured.data import Measured
from .._systems.connect import diagonal, matrices, series, static_gain
from .._systems.periods import retimed
from .._systems.plant import Plant
from .._systems.state_space import StateSpace
from .diagram import Diagram, Digital, Link, joined
from .names import table_of
from .pade import MIN_ORDER
from .parts import Delay, UncertainDynamics, is_number
from .sampling import delayed_at_period, in_periods

# An evaluation costs the cube of all states.
MAX_STATES = 2000


class Entry(NamedTuple):
    key: Any
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    part: Any  # a dict of factors for a sum


class _Wiring:
    """Scalar signals, and the fixed systems between them."""

    def __init__(self, dt: float) -> None:
        self.dt, self.labels = dt, []
        self.parts: list[tuple[StateSpace, Link, str]] = []

    def new(self, name: Any, size: int) -> list[int]:
        first = len(self.labels)
        self.labels += [str(name)] if size == 1 else [f"{name}[{i}]" for i in range(size)]
        return list(range(first, first + size))

    def add(self, system: Any, inputs: list[int], outputs: list[int], owner: str) -> None:
        if is_number(system):
            system = static_gain(float(system) * np.eye(len(inputs)), self.dt)
        self.parts.append((system, Link(inputs, outputs), owner))

    def side_by_side(self) -> tuple[StateSpace, Link]:
        systems = [static_gain(np.zeros((0, 0)), self.dt), *(part for part, _, _ in self.parts)]
        return diagonal(systems, self.dt), joined([link for _, link, _ in self.parts])

    def joined(self) -> dict[str, Any]:
        """The fields of a `Diagram` that follow from the parts."""
        each, (system, link) = np.eye(len(self.labels)), self.side_by_side()
        inputs, outputs = (
            static_gain(M, self.dt) for M in (each[link.inputs], each[:, link.outputs])
        )
        system = series(series(inputs, system), outputs)
        owners = [owner for part, _, owner in self.parts for _ in part.A]
        return {"system": system, "owners": owners, "labels": self.labels}


def wired(entries: list[Entry], sizes: dict[str, int], dt: float, mixed: bool) -> Diagram:
    """If `mixed`, parts may be continuous although the diagram is sampled."""
    wiring = _Wiring(0.0 if mixed else dt)
    digital = _Wiring(dt) if mixed else wiring

    def is_digital(part: Any) -> bool:
        return bool(dt) and (
            not mixed or (bool(len(getattr(part, "A", ()))) and part._timebase != 0)
        )

    numbers = {name: wiring.new(name, size) for name, size in sizes.items()}
    table = table_of(wiring.labels, range(len(wiring.labels))) | numbers
    blocks, links, delays, doubts, measured = {}, {}, [], [], []
    for key, *sides, part in entries:
        outputs, inputs = ([i for name in names for i in numbers[name]] for names in sides)
        owner = f"the part of {key!r}"
        if isinstance(part, dict):
            for name, factor in part.items():
                wiring.add(factor, numbers[name], outputs, owner)
        elif isinstance(part, Delay) and is_digital(part.G):
            G = (
                static_gain(float(part.G) * np.eye(len(inputs)), dt)
                if is_number(part.G)
                else part.G
            )
            G = G if len(G.A) else retimed(G, dt)
            digital.add(delayed_at_period(repr(key), G, part.time, dt), inputs, outputs, owner)
        elif isinstance(part, Delay):
            # Behind G its signal is smoother, but each signal costs an approximant's states.
            before = len(inputs) < len(outputs)
            inner = wiring.new(sides[0][0], min(len(inputs), len(outputs)))
            link = Link(inputs, inner) if before else Link(inner, outputs)
            wiring.add(part.G, *((inner, outputs) if before else (inputs, inner)), owner)
            time = in_periods(repr(key), part.time, dt) if dt else part.time
            delays += [(time, *ends) for ends in zip(*link, strict=True)]
        elif isinstance(part, UncertainDynamics):
            size = len(outputs) if part.weight.D.shape == (1, 1) else part.weight.D.shape[1]
            inner = wiring.new(sides[0][0], size)
            digital.add(part._fitted(owner, size, dt), inner, outputs, owner)
            doubts.append(Link(inputs, inner))
        elif isinstance(part, Measured):
            measured.append((part, Link(inputs, outputs)))
        elif isinstance(part, float | StateSpace):
            (digital if is_digital(part) else wiring).add(part, inputs, outputs, owner)
        else:
            blocks[key], links[key] = part, Link(inputs, outputs)
    scaled = sum(len(link.inputs) + len(link.outputs) for link in doubts)
    times = np.array([time for time, _, _ in delays])
    delayed = Link([source for _, source, _ in delays], [target for _, _, target in delays])
    states = sum(len(part.A) for own in {wiring, digital} for part, _, _ in own.parts) + 4 * scaled
    states += int(np.ceil(times).sum()) if mixed else MIN_ORDER * len(delays)
    if states > MAX_STATES:
        raise ValueError(
            f"With its delays and scalings this Loop has at least {states} states, and at most "
            f"{MAX_STATES} are taken. Reduce the models, or sample more slowly."
        )
    if not links:  # Every plant has a control and a measurement, here with no effect.
        links[None] = Link(wiring.new("", 1), wiring.new("", 1))
    defined = [name for entry in entries for name in entry.outputs]
    signals = [i for name in defined for i in numbers[name]]
    external = [i for name in sizes if name not in defined for i in numbers[name]]
    diagram = Diagram(
        **wiring.joined(),
        inputs=table,
        outputs=table,
        points=table,
        default=Link(external or signals, signals),
        blocks=blocks,
        links=links,
        times=times[:0] if mixed else times,
        delays=Link([], []) if mixed else delayed,
        digital=Digital(*digital.side_by_side(), times, delayed) if mixed else None,
        doubts=doubts,
        measured=measured,
    )
    diagram.connected([], [], [])  # It raises if the diagram is ill-posed.
    return diagram


def diagram_of(plant: Plant, dt: float) -> Diagram:
    """One part, from (w, u) to (z, y), with a block from y to u."""
    unweighted, (z, w) = plant._unweighted, plant._sizes
    system = StateSpace(*matrices((unweighted or plant).system, np), dt)
    wiring = _Wiring(system.dt)
    inputs, outputs = wiring.new("input", system.D.shape[1]), wiring.new("output", len(system.D))
    wiring.add(system, inputs, outputs, "")
    loop = Link(outputs[-plant.n_meas :], inputs[w:])
    performance, weight = outputs[: -plant.n_meas], None
    if unweighted is not None:
        weight = retimed(unweighted.weight, dt), performance
        performance = list(range(len(wiring.labels), len(wiring.labels) + z))
    tables = [{}, {}, {}]
    if (names := plant._names) is not None:
        into, out = table_of(names[0], inputs), table_of(names[1], [*performance, *loop.inputs])
        measured = table_of(names[1][z:], loop.inputs)
        controls = table_of(names[0][w:], loop.outputs)
        tables = [measured | into, into | out, measured | controls]
    return Diagram(
        **wiring.joined(),
        inputs=tables[0],
        outputs=tables[1],
        points=tables[2],
        default=Link(inputs[:w], performance),
        blocks={},
        links={None: loop},
        is_plant=True,
        weight=weight,
    )
