"""Goals on the poles of the controller itself."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool
from scipy.sparse.csgraph import connected_components

from .._diagrams.channel import Channel, reached
from .._diagrams.diagram import Diagram
from .._diagrams.names import signals
from .._systems.connect import matrices, static_gain
from .._systems.precision import EPS
from .._systems.state_space import StateSpace
from .._systems.weighting.weight import Weight
from .poles import PoleLimit, Poles, pole_bounds


def held_on_the_axis(example: StateSpace) -> Bool[np.ndarray, " states"]:
    """The states whose poles lie there for every controller, as a PID's integrator does.

    The poles are those of the groups of states that drive each other. A group has them on the axis
    if its matrix is skew, or orthogonal in discrete time. That is an identity in the parameters, so
    if it holds for an `example` with nothing special about it, it holds for all.
    """
    A = np.asarray(example.A)
    groups = connected_components(A != 0, connection="strong")[1]
    held = np.zeros(len(A), bool)
    for states in (groups == group for group in np.unique(groups)):
        own = A[np.ix_(states, states)]
        off = own @ own.T - np.eye(len(own)) if example.dt else own + own.T
        held[states] = np.abs(off).max() <= 4 * len(own) * EPS * np.abs(own).max()
    return held


class ControllerLimit(PoleLimit):
    blocks: tuple[Any, ...] | None = eqx.field(static=True)

    def __init__(
        self, measure: str, bound: Any, blocks: Any, name: str | None, plants: Any = 0
    ) -> None:
        super().__init__(measure, bound, False, plants, name, ())
        self.blocks = blocks

    def on_all_plants(self) -> "ControllerLimit":
        return ControllerLimit(self.measure, self.bound, self.blocks, self.name, None)

    def _chosen(self, diagram: Diagram) -> list[bool]:
        """For each of the diagram's blocks, whether it is judged."""
        if self.blocks is None:
            return [True] * len(diagram.links)
        # A tuple may be the key of one block with several outputs.
        keys = [self.blocks] if self.blocks in diagram.blocks else self.blocks
        if unknown := [key for key in keys if key not in diagram.blocks]:
            known = "A Plant's block has no key."
            known = known if diagram.is_plant else f"The blocks are {list(diagram.blocks)}."
            raise ValueError(f"{self._label()}: there is no block {unknown[0]!r}. {known}")
        return [key in keys for key in diagram.links]

    def _channel(
        self, diagram: Diagram, example: StateSpace, idle: float, uncertain: bool | None = None
    ) -> Channel:
        sizes = np.array(list(diagram.block_sizes.values()), int).reshape(-1, 2)
        chosen = self._chosen(diagram)
        controls, measurements = (np.repeat(chosen, counts) for counts in sizes.T)
        (A, B, C, D), states = matrices(example, np), ~held_on_the_axis(example)
        if self.blocks is not None:
            own = np.any(B[:, measurements], axis=1) | np.any(C[controls], axis=0)
            states &= reached((A != 0) | (A.T != 0), own)
        # With z = u and y = w, the closed loop is the controller.
        (m, p), dt = D.shape, diagram.dt
        through = np.roll(np.eye(p + m), m, axis=0)
        through = through[np.ix_(np.r_[controls, [True] * p], np.r_[measurements, [True] * m])]
        weight = Weight.of(static_gain(np.eye(controls.sum()), dt))
        return Channel(
            static_gain(through, dt), weight, p, m, np.zeros(0), states=states, idle=idle
        )

    def _displayed(self, channel: Channel) -> Channel:
        return dataclasses.replace(channel, states=None)

    def _description(self) -> str:
        which = "" if self.blocks is None else f"({', '.join(map(str, self.blocks))})"
        return f"StableController{which}: {self.measure}"


class StableController(Poles):
    """The controller itself is stable: a hard goal.

    Poles that the structure or a weight holds on the axis are allowed, such as a PID's integrator.

    Args:
        min_decay, min_damping, max_frequency: a region for its other poles, as for `Poles`.
        blocks: the key of a block in a `Loop`, or a list of keys. By default all blocks are judged.
        name, opened: as for `Hinf`, though no opening changes the controller.
    """

    def __init__(
        self,
        *,
        min_decay: float = 0.0,
        min_damping: float | None = None,
        max_frequency: float | None = None,
        blocks: Any = None,
        name: str | None = None,
        opened: Any = (),
    ) -> None:
        signals("opened", opened, numbered=False)
        if blocks is not None:
            keys = blocks if isinstance(blocks, list | tuple) else [blocks]
            if not keys or not all(isinstance(key, str | tuple) for key in keys):
                raise ValueError(f"blocks must be a key of the Loop or a list, not {blocks!r}.")
            blocks = tuple(keys)
        bounds = pole_bounds(min_decay, min_damping, max_frequency).items()
        self._limits = [ControllerLimit(*pair, blocks, name) for pair in bounds]
