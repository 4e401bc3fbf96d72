"""The generalised plant."""

from typing import Any

import equinox as eqx
import jax

from ..._runtime.compile import is_traced
from ..._runtime.options import whole_number
from .connect import channel, feedback, namespace, with_idle_states
from .conversion.libraries import as_state_space, signal_names, system_or_gain
from .periods import common_timebase, period_of, retimed
from .state_space import StateSpace
from .weighting.singular import Singular


class Unweighted(eqx.Module):
    """A plant without the integrators of its weights, which no controller is to stabilise."""

    system: StateSpace
    weight: StateSpace  # from its performance outputs to z
    singular: Singular  # the same, as it acts on a closed loop


class Plant(eqx.Module):
    """A system from (w, u) to (z, y), to be controlled by u = K y.

    Args:
        system: a `StateSpace`, or a python-control or `scipy.signal` system. No rank conditions
            apply, and D22 need not be zero. Goals take python-control's signal names.
        n_meas: the number of measurements y, which are the last outputs.
        n_ctrl: the number of controls u, which are the last inputs.
    """

    system: StateSpace
    n_meas: int = eqx.field(static=True)
    n_ctrl: int = eqx.field(static=True)
    _names: Any = eqx.field(static=True, repr=False)
    _unweighted: Unweighted | None = eqx.field(repr=False)

    def __init__(self, system: Any, n_meas: int, n_ctrl: int) -> None:
        self.system, self._names = as_state_space(system), signal_names(system)
        self._unweighted = None
        self.n_meas, self.n_ctrl = (
            whole_number("n_meas", n_meas, 1),
            whole_number("n_ctrl", n_ctrl, 1),
        )
        outputs, inputs = self.system.D.shape
        if n_meas > outputs:
            raise ValueError(f"n_meas is {n_meas}, but C has only {outputs} rows.")
        if n_ctrl > inputs:
            raise ValueError(f"n_ctrl is {n_ctrl}, but B has only {inputs} columns.")

    @property
    def _sizes(self) -> tuple[int, int]:
        """Those of z and w."""
        outputs, inputs = self.system.D.shape
        return outputs - self.n_meas, inputs - self.n_ctrl

    def close(self, controller: Any) -> StateSpace:
        """The closed loop from w to z, for a controller given as a system or a gain matrix.

        It is differentiable. An ill-posed loop raises, or is NaN under `jit`.
        """
        controller = system_or_gain("The controller", controller)
        own = controller._timebase
        required = {
            "the plant": self.system._timebase,
            "the controller": own if len(controller.A) else None,
        }
        timebase = common_timebase(required, [own])
        if controller.D.shape != (self.n_ctrl, self.n_meas):
            raise ValueError(
                f"The controller's D must have shape {(self.n_ctrl, self.n_meas)}, n_ctrl by "
                f"n_meas, but has shape {controller.D.shape}."
            )
        return retimed(self._closed(controller, period_of(timebase)), timebase)

    def _closed(self, controller: StateSpace, dt: float) -> StateSpace:
        whole = feedback(self.system, controller)
        if self._unweighted is None:
            return whole
        loop, weight = feedback(self._unweighted.system, controller), self._unweighted.singular
        if not is_traced((loop, weight)):
            return weight.applied(loop) if weight.is_finite_on(loop) else whole
        idle = len(whole.A) - len(loop.A)
        cancelled = with_idle_states(weight.applied(loop), idle, 0.0 if dt else -1.0)
        finite, where = weight.is_finite_on(loop), namespace(loop, weight).where
        return jax.tree.map(lambda a, b: where(finite, a, b), cancelled, whole)


def with_more_states(plant: Plant, count: int, pole: float) -> Plant:
    """The same response. The new states are idle, and have this pole."""
    return Plant(with_idle_states(plant.system, count, pole), plant.n_meas, plant.n_ctrl)


def controlled_part(plant: Plant) -> StateSpace:
    """The system from u to y."""
    outputs, inputs = plant.system.D.shape
    controls, measurements = range(inputs - plant.n_ctrl, inputs), range(outputs)[-plant.n_meas :]
    return channel(plant.system, controls, measurements)
