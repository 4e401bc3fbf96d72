"""The closed loop that a goal measures, as a differentiable function of the controller."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._systems.connect import matrices, namespace
from .._systems.hidden import integrators_moved
from .._systems.plant import Plant, padded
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

    @property
    def size(self) -> tuple[int, ...]:
        """The plant's states, z and w, and the controller's states that are left out."""
        left_out = 0 if self.states is None else self.states.shape[1] - len(self.states)
        return len(self.plant.system.A), *self.plant._sizes, left_out


def of_one_size(views: Sequence[View], idle: float) -> list[View]:
    """The views with the same responses, padded so that they can be stacked."""
    states, outputs, inputs, _ = np.max([view.size for view in views], axis=0)
    picking = [view.states for view in views if view.states is not None]
    weights = [view.weight or Singular.identity(view.plant._sizes[0]) for view in views]
    any_hidden = any(view.hidden is not None for view in views)
    any_weight = any(view.weight is not None for view in views)

    def picked(view: View) -> np.ndarray:
        own = np.eye(picking[0].shape[1]) if view.states is None else view.states
        return np.pad(own, ((0, view.size[3] - min(other.size[3] for other in views)), (0, 0)))

    origin = float(bool(views[0].plant.system.dt))
    return [
        View(
            plant=padded(view.plant, states, outputs, inputs, idle),
            states=picked(view) if picking else None,
            hidden=np.zeros(2, int) if any_hidden and view.hidden is None else view.hidden,
            weight=weight.padded(weights, outputs, origin) if any_weight else None,
            idle=idle,
        )
        for view, weight in zip(views, weights, strict=True)
    ]
