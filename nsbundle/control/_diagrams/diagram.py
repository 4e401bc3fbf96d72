"""A diagram as numbered scalar signals. A `Loop` and a `Plant` both become one."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components

from .._measured.data import Measured
from .._systems.connect import MAX_LOOP_CONDITION, beside, feedback, matrices, series, static_gain
from .._systems.state_space import StateSpace
from .._systems.weighting.weight import Weight
from .channel import Channel, reached
from .names import Signals, Table, looked_up
from .sampling import Entangled, linked, sampled


class Link(NamedTuple):
    """The signals that a part reads, and those that it gives."""

    inputs: list[int]
    outputs: list[int]


class Digital(NamedTuple):
    """What a sampled diagram has beside its continuous parts."""

    system: StateSpace  # the fixed parts that are sampled, side by side
    link: Link
    periods: Float[np.ndarray, " d"]  # of each continuous delay
    delays: Link


def joined(links: Sequence[Link]) -> Link:
    return Link(*([i for link in links for i in link[side]] for side in (0, 1)))


@dataclasses.dataclass(frozen=True, eq=False)
class Diagram:
    system: StateSpace  # from all signals to what the sums and fixed parts give each
    owners: list[str]  # of each state, in words
    labels: list[str]  # of each signal
    inputs: Table  # the names that a goal may give as its inputs,
    outputs: Table  # as its outputs,
    points: Table  # and as a place to break the loop
    default: Link  # of a goal that gives none
    blocks: dict[Any, Any]
    links: dict[Any, Link]  # of each block
    times: Float[np.ndarray, " d"] = dataclasses.field(default_factory=lambda: np.zeros(0))
    delays: Link = Link([], [])  # in continuous time; one signal for each of `times`
    doubts: Sequence[Link] = ()  # of each `UncertainDynamics`, without its weight
    measured: Sequence[tuple[Measured, Link]] = ()
    is_plant: bool = False
    # A weight with integrators and the signals that it reads. Its outputs follow the last signal.
    weight: tuple[StateSpace, list[int]] | None = None

    digital: Digital | None = None  # With this, `system` is continuous but the diagram sampled.

    @property
    def dt(self) -> float:
        return (self.digital or self).system.dt

    @property
    def controlled(self) -> Link:
        """The measurements and the controls."""
        return joined(list(self.links.values()))

    @property
    def block_sizes(self) -> dict[Any, tuple[int, int]]:
        return {key: (len(link.outputs), len(link.inputs)) for key, link in self.links.items()}

    @property
    def doubt_sizes(self) -> tuple[tuple[int, int], ...]:
        return tuple((len(link.outputs), len(link.inputs)) for link in self.doubts)

    def numbers(self, who: str, role: str, chosen: Signals) -> list[int]:
        """The signals that a goal gives as its "inputs", "outputs" or "points"."""
        default = [] if role == "points" else getattr(self.default, role)
        found = []
        for one in chosen or ():
            if isinstance(one, str):
                found += looked_up(who, one, getattr(self, role))
            elif not self.is_plant:
                raise ValueError(f"{who}: the signals of a Loop go by their names, not by {one}.")
            elif one >= len(default):
                raise ValueError(
                    f"{who} needs more {role} than the closed loop has. It has {len(default)}, "
                    "numbered from 0: the plant's, without the measurements and controls."
                )
            else:
                found.append(default[one])
        return default if chosen is None else found

    def channel(
        self, inputs: list[int], outputs: list[int], opened: list[int], uncertain: bool = False
    ) -> Channel:
        """Between these signals. Unless `uncertain`, each `UncertainDynamics` is zero."""
        weight, dt, count = static_gain(np.eye(len(outputs)), self.dt), self.dt, len(self.labels)
        if self.weight is not None and max(outputs, default=0) >= count:
            plain = [i for i in outputs if i < count]
            rows = [plain.index(i) if i < count else len(plain) + i - count for i in outputs]
            weight = beside(self.weight[0], before=len(plain))
            weight = series(weight, static_gain(np.eye(len(weight.D))[rows], dt))
            outputs = plain + self.weight[1]
        loop = self.controlled
        return Channel(
            system=self.connected(inputs, outputs, opened, uncertain),
            weight=Weight.of(weight),
            n_meas=len(loop.inputs),
            n_ctrl=len(loop.outputs),
            times=self.times,
            doubts=self.doubt_sizes if uncertain else (),
            measured=tuple(part for part, _ in self.measured),
        )

    def connected(
        self, inputs: list[int], outputs: list[int], opened: list[int], uncertain: bool = False
    ) -> StateSpace:
        """From disturbances on `inputs` to `outputs`, and then around blocks, delays and doubts.

        An opened signal is read before its cut, and passes only its disturbance on.
        """
        A, B, C, D = matrices(self.system, np)
        each = np.eye(len(D))
        passed = 1 - each[opened].max(0, initial=0)[:, None]
        cut = [*(self.doubts if uncertain else ()), *(link for _, link in self.measured)]
        around = joined([self.controlled, self.delays, *cut])
        if (digital := self.digital) is not None:
            around = joined([around, digital.link, digital.delays])
        # Each signal, from the states, the disturbances and what comes from around.
        own = np.hstack([C, 0 * each[:, inputs], each[:, around.outputs]])
        added = np.hstack([0 * C, each[:, inputs], 0 * each[:, around.outputs]])
        signals = self._solved(passed * D, passed * own + added)
        read = np.where(passed, signals, own + D @ signals + added)
        rows, n = np.vstack([read[outputs], signals[around.inputs]]), len(A)
        states = B @ signals
        parts = A + states[:, :n], states[:, n:], rows[:, :n], rows[:, n:]
        if digital is None:
            return StateSpace(*parts, self.dt)
        try:
            system = sampled(StateSpace(*parts), digital.periods, self.dt)
        except Entangled:
            raise ValueError(
                f"The Delay at {self.named(digital.delays.outputs)} cannot be sampled exactly: it "
                "lies in a loop with no sampled part, or on one of two paths between the same "
                "continuous states. Put a Padé approximant in its place, or sample a part there."
            ) from None
        return feedback(system, digital.system) if digital.link.inputs else system

    def _solved(self, D: np.ndarray, given: np.ndarray) -> np.ndarray:
        """(I - D)⁻¹ given. One algebraic loop at a time, so that zeros stay exact."""
        count, groups = connected_components(D != 0, connection="strong")
        for group in range(count):
            loop = np.flatnonzero(groups == group)
            if len(loop) == 1 and not D[loop[0], loop[0]]:
                continue
            gain = scipy.linalg.matrix_balance(D[np.ix_(loop, loop)], permute=False)[0]
            least = np.linalg.svd(np.eye(len(loop)) - gain, compute_uv=False)[-1]
            if least * MAX_LOOP_CONDITION < 1 + np.abs(gain).max():
                raise ValueError(
                    f"The loop through {self.named(loop)} is ill-posed: it has no dynamics and a "
                    "gain of 1, so these signals have no definite value."
                )
            inverse, D, given = np.linalg.inv(np.eye(len(loop)) - D[np.ix_(loop, loop)]), +D, +given
            D[np.ix_(loop, loop)] = 0
            D[loop], given[loop] = inverse @ D[loop], inverse @ given[loop]
        total = given
        for _ in D:  # What is left has no loops, so the series ends.
            if not (given := D @ given).any():
                break
            total = total + given
        return total

    def check_well_posed(self, orders: np.ndarray, controller: StateSpace) -> None:
        """With a controller that has nothing special about it."""
        try:
            self.channel([], [], []).view(orders).close(controller)
        except ValueError as error:
            if self.is_plant or "ill-posed" not in str(error):
                raise
            around = {*self.controlled.outputs, *self.delays.outputs} & set(self.on_loops())
            raise ValueError(
                f"The loop through {self.named(sorted(around))} is ill-posed: its gain at infinite "
                "frequency is 1."
            ) from None

    def named(self, signals: Any) -> str:
        return ", ".join(map(repr, dict.fromkeys(self.labels[i] for i in signals)))

    def graph(self, opened: Sequence[int] = ()) -> Bool[np.ndarray, "nodes nodes"]:
        """Whether each signal or state depends directly on each. Signals come first."""
        A, B, C, D = matrices(self.system, np)
        edges = np.block([[D, C], [B, A]]) != 0
        for link in (*self.links.values(), *self.doubts, *(link for _, link in self.measured)):
            edges[np.ix_(link.outputs, link.inputs)] = True
        edges[self.delays.outputs, self.delays.inputs] = True
        if (digital := self.digital) is not None:
            passes = np.abs(digital.system.C) @ linked(digital.system.A) @ np.abs(digital.system.B)
            edges[np.ix_(*digital.link[::-1])] |= passes + np.abs(digital.system.D) > 0
            edges[digital.delays.outputs, digital.delays.inputs] = True
        edges[list(opened)] = False
        return edges

    def on_loops(self, opened: Sequence[int] = ()) -> list[int]:
        """The signals that depend on themselves."""
        edges = self.graph(opened)
        groups = connected_components(edges, connection="strong")[1]
        looped = (np.bincount(groups)[groups] > 1) | np.diagonal(edges)
        return np.flatnonzero(looped[: len(self.labels)]).tolist()

    def downstream(self, signals: Sequence[int]) -> list[int]:
        edges = self.graph()
        found = reached(edges, np.isin(np.arange(len(edges)), signals))
        return np.flatnonzero(found[: len(self.labels)]).tolist()
