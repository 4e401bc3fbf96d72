"""The closed loop that a goal measures, as a differentiable function of the controller."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._systems.connect import matrices, namespace
from .._systems.hidden import integrators_moved
from .._systems.plant import Plant
from .._systems.state_space import StateSpace
from .._systems.weighting.singular import Singular


class View(eqx.Module):
    """A plant, and what is done around closing it. What is None costs no code."""

    plant: Plant
    # Each row picks a state of the controller. One of zeros gives an idle state.
    states: Float[np.ndarray, "kept k"] | None = None
    hidden: Int[np.ndarray, " 2"] | None = None  # as from `hidden_integrators`
    weight: Singular | None = None
    idle: Any = eqx.field(converter=np.float64, default=0.0)  # the pole of a state that is idle

    def close(self, controller: StateSpace) -> StateSpace:
        loop = self.unweighted(controller)
        return loop if self.weight is None else self.weight.applied(loop)

    def unweighted(self, controller: StateSpace) -> StateSpace:
        loop = self.plant.close(self.kept(controller))
        return loop if self.hidden is None else integrators_moved(loop, self.hidden, self.idle)

    def kept(self, controller: StateSpace) -> StateSpace:
        if (S := self.states) is None:
            return controller
        xp = namespace(self, controller)
        A, B, C, D = matrices(controller, xp)
        A = S @ A @ S.T + self.idle * xp.diag(1 - S.sum(1))
        return StateSpace(A, S @ B, C @ S.T, D, controller._timebase)

    @property
    def shape(self) -> tuple[int, int]:
        """The closed loop's outputs and inputs."""
        z, w = self.plant._sizes
        return z if self.weight is None else len(self.weight.direct), w

    def states_with(self, order: int) -> int:
        """Those of the closed loop, for a controller of this order."""
        return len(self.plant.system.A) + (order if self.states is None else len(self.states))
