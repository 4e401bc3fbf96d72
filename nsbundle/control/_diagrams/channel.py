"""The part of a diagram that a goal is about, while the goal shapes it."""

import dataclasses
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from .._measured.data import Measured
from .._systems.connect import beside, channel, diagonal, feedback, matrices, series, static_gain
from .._systems.hidden import hidden_integrators, without_hidden_unstable
from .._systems.plant import Plant
from .._systems.state_space import StateSpace
from .._systems.weighting.weight import Weight
from .pade import FIRST_LAG, approximants, orders_for
from .view import View


def reached(edges: Bool[np.ndarray, "n n"], start: Bool[np.ndarray, " n"]) -> np.ndarray:
    """The nodes that `start` leads to, where `edges[i, j]` leads from j to i."""
    found = new = start
    while new.any():  # Each round finds a node.
        new = edges[:, new].any(1) & ~found
        found = found | new
    return found


@dataclasses.dataclass(frozen=True, eq=False)
class Channel:
    """Its system is from w to z, and then around the blocks, the delays and the doubts.

    Measured parts take the place of the doubts, which cannot stand beside them.
    """

    system: StateSpace
    weight: Weight  # on z
    n_meas: int
    n_ctrl: int
    times: Float[np.ndarray, " d"]
    doubts: tuple[tuple[int, int], ...] = ()  # the outputs and inputs of each unknown system
    measured: tuple[Measured, ...] = ()
    # Of an opened loop: the controller's states that count, and the integrators that do not.
    states: Bool[np.ndarray, " k"] | None = None
    hidden: Int[np.ndarray, " 2"] | None = None
    idle: float = 0.0  # the pole that those get

    @property
    def dt(self) -> float:
        return self.system.dt

    @property
    def doubted(self) -> tuple[int, int]:
        """The outputs and inputs of `system` that unknown or measured systems take up."""
        return sum(p for _, p in self._cut_out), sum(m for m, _ in self._cut_out)

    @property
    def _cut_out(self) -> list[tuple[int, ...]]:
        return [*self.doubts, *(part.response.shape[1:] for part in self.measured)]

    @property
    def measured_in_use(self) -> list[Measured]:
        """Those whose poles count: all, unless an opening has left some out of the channel."""
        B, D = np.asarray(self.system.B), np.asarray(self.system.D)
        used, found = np.abs(np.vstack([B, D])).sum(0)[B.shape[1] - self.doubted[1] :], []
        for part in self.measured:
            own, used = np.split(used, [part.response.shape[1]])
            found += [part] * bool(own.any() or self.states is None)
        return found

    @property
    def picking(self) -> Float[np.ndarray, "kept k"] | None:
        """The controller's states that count, as for a `View`."""
        states = self.states
        return None if states is None or states.all() else np.eye(len(states))[states]

    @property
    def _around(self) -> tuple[int, int]:
        p, m = self.doubted
        return self.n_meas + len(self.times) + p, self.n_ctrl + len(self.times) + m

    @property
    def sizes(self) -> tuple[int, int]:
        """Those of z, once weighted, and of w."""
        return len(self.weight.proper.D), self.system.D.shape[1] - self._around[1]

    def weighted(self, weight: Weight) -> "Channel":
        return dataclasses.replace(self, weight=weight.after(self.weight.proper))

    def mixed(self, outputs: Any, inputs: Any) -> "Channel":
        """With the outputs `outputs @ z + inputs @ w`, for matrices."""
        mixing = static_gain(np.hstack([outputs, inputs]), self.dt)
        return self.with_inputs_as_outputs().weighted(Weight.of(mixing))

    def with_inputs_as_outputs(self, delay: float = 0.0) -> "Channel":
        """With the outputs (z, w), and the latter so much later."""
        A, B, C, D = matrices(self.system, np)
        z, w, times = self.weight.proper.D.shape[1], self.sizes[1], self.times
        passed = np.eye(w, D.shape[1])
        if delay:  # There are no doubts then, so the last inputs and outputs are the delays'.
            B, C = np.pad(B, [(0, 0), (0, w)]), np.pad(C, [(0, w), (0, 0)])
            D, times = np.pad(np.vstack([D, passed]), [(0, 0), (0, w)]), np.r_[times, [delay] * w]
            passed = np.eye(w, D.shape[1], D.shape[1] - w)
        C, D = np.vstack([C[:z], np.zeros((w, len(A))), C[z:]]), np.vstack([D[:z], passed, D[z:]])
        weight, system = (
            Weight.of(beside(self.weight.proper, after=w)),
            StateSpace(A, B, C, D, self.dt),
        )
        return dataclasses.replace(self, system=system, weight=weight, times=times)

    def driven_by(self, source: StateSpace) -> "Channel":
        system = series(beside(source, after=self._around[1]), self.system)
        return dataclasses.replace(self, system=system)

    def with_doubts_as(self, systems: list[StateSpace]) -> "Channel":
        """With these in place of the unknown systems."""
        system = feedback(self.system, diagonal(systems, self.dt))
        return dataclasses.replace(self, system=system, doubts=(), measured=())

    def paths(self, controller: StateSpace) -> tuple[np.ndarray, ...]:
        """What lies on a path from w to z: of the states, the controller's, the inputs and outputs.

        It goes by which entries are zero, so `controller` should have no more zeros than any other.
        """
        passing = scipy.linalg.block_diag(np.eye(len(self.times)), *map(np.ones, self._cut_out))
        around = diagonal([controller, static_gain(passing, self.dt)], self.dt)
        (A, B, C, D), (a, b, c, d) = matrices(self.system, np), matrices(around, np)
        ends = np.cumsum([len(A), len(a), B.shape[1], len(C)])
        x, k, inputs, outputs = np.split(np.arange(ends[-1]), ends[:-1])
        (w, u), (z, y) = np.split(inputs, [-len(d)]), np.split(outputs, [-d.shape[1]])
        edges, nodes = np.zeros((ends[-1], ends[-1]), bool), np.arange(ends[-1])
        edges[np.ix_(np.r_[x, outputs], np.r_[x, inputs])] = np.block([[A, B], [C, D]]) != 0
        edges[np.ix_(np.r_[k, u], np.r_[k, y])] = np.block([[a, b], [c, d]]) != 0
        used = reached(edges, np.isin(nodes, w)) & reached(edges.T, np.isin(nodes, z))
        used[w] = used[z] = True
        return tuple(np.split(used, ends[:-1]))

    def pruned(self, controller: StateSpace, idle: float) -> "Channel":
        """Without the unstable modes that w does not excite or z does not see."""
        x, states, inputs, outputs = self.paths(controller)
        A, B, C, D = matrices(self.system, np)
        B, C, D = B[x] * inputs, C[:, x] * outputs[:, None], D * inputs * outputs[:, None]
        system = without_hidden_unstable(StateSpace(A[np.ix_(x, x)], B, C, D, self.dt))
        first = self.sizes[1] + self.n_ctrl
        times = self.times * inputs[first : first + len(self.times)]
        new = dataclasses.replace(self, system=system, times=times, states=states, idle=idle)
        plain = Weight.of(static_gain(np.eye(self.weight.proper.D.shape[1]), self.dt))
        loop = dataclasses.replace(new, weight=plain).view(np.full(len(times), 2)).close(controller)
        hidden = hidden_integrators(loop, idle) if len(loop.A) else np.zeros(2)
        return dataclasses.replace(new, hidden=hidden if hidden.any() else None)

    def orders(self, given: Int[np.ndarray, " k"]) -> Int[np.ndarray, " d"]:
        """Those of the diagram's approximants, and then of any delay that a goal has added."""
        own = given.max(initial=orders_for(np.array([FIRST_LAG]))[0])
        return np.append(given, np.full(len(self.times) - len(given), own))

    def view(self, orders: Int[np.ndarray, " d"]) -> View:
        """With Padé approximants of these orders for the delays."""
        view = self.cut()
        if not len(self.times):
            return view
        system = feedback(view.plant.system, approximants(self.times, self.orders(orders)))
        return dataclasses.replace(view, plant=Plant(system, self.n_meas, self.n_ctrl))

    def cut(self) -> View:
        """With the delays' signals as further measurements and controls.

        The unknown systems' signals become the first of z and w. A measured part has its stand-in.
        """
        if self.measured:
            return self.with_doubts_as([part._filling.stand_in for part in self.measured]).cut()
        (stable, singular), (p, m), d = self.weight.split(), self.doubted, len(self.times)
        system = series(self.system, beside(stable, after=self._around[0]))
        rows, columns = map(np.arange, system.D.shape)
        return View(
            plant=Plant(
                channel(system, np.roll(columns, m), np.roll(rows, p)),
                self.n_meas + d,
                self.n_ctrl + d,
            ),
            states=self.picking,
            hidden=self.hidden,
            weight=singular and singular.shifted(p),
            idle=self.idle,
        )
