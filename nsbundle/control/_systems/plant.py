"""The generalised plant, and the usual way to build one."""

import numbers
from typing import Any

import equinox as eqx
import numpy as np

from ..._runtime.options import whole_number
from .connect import channel, diagonal, feedback, matrices, namespace, series, static_gain
from .conversion.libraries import as_state_space
from .state_space import StateSpace, as_real_array


class Plant(eqx.Module):
    """A system from (w, u) to (z, y), to be controlled by u = K y.

    Args:
        system: a `StateSpace`, or a python-control or `scipy.signal` system. No rank conditions
            apply, and D22 need not be zero.
        n_meas: the number of measurements y, which are the last outputs.
        n_ctrl: the number of controls u, which are the last inputs.
    """

    system: StateSpace
    n_meas: int = eqx.field(static=True)
    n_ctrl: int = eqx.field(static=True)

    def __init__(self, system: Any, n_meas: int, n_ctrl: int) -> None:
        self.system = as_state_space(system)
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
        controller = system_or_gain("The controller", controller, self.system.dt)
        if controller.D.shape != (self.n_ctrl, self.n_meas):
            raise ValueError(
                f"The controller's D must have shape {(self.n_ctrl, self.n_meas)}, n_ctrl by "
                f"n_meas, but has shape {controller.D.shape}."
            )
        return feedback(self.system, controller)


def system_or_gain(name: str, given: Any, dt: float | None = None) -> StateSpace:
    """A system, number or matrix as a system. One with states must be sampled at `dt`, if given."""
    if isinstance(given, numbers.Number | list | tuple) or eqx.is_array(given):
        gain = as_real_array(name, given)
        if gain.ndim > 2:
            raise ValueError(f"{name} must be a matrix, but has shape {gain.shape}.")
        return static_gain(gain if gain.ndim == 2 else gain.reshape(1, -1), dt or 0)
    system = as_state_space(given)
    if dt is None or system.dt == dt:
        return system
    if len(system.A):
        raise ValueError(f"{name} has dt={system.dt:g}, but the plant has dt={dt:g}.")
    return static_gain(system.D, dt)


def weight_on(name: str, weight: Any, signals: int, dt: float) -> StateSpace:
    """A weight that takes `signals` inputs. A scalar one is repeated for each."""
    weight = system_or_gain(name, weight, dt)
    if weight.D.shape == (1, 1) and signals > 1:
        return diagonal([weight] * signals, dt)
    if weight.D.shape[1] != signals:
        raise ValueError(
            f"{name} must be scalar or have {signals} inputs, but has {weight.D.shape[1]}."
        )
    return weight


def weighted(plant: Plant, name: str, weight: Any) -> Plant:
    """The plant with `weight` on z."""
    dt = plant.system.dt
    parts = weight_on(name, weight, plant._sizes[0], dt), static_gain(np.eye(plant.n_meas), dt)
    return Plant(series(plant.system, diagonal(parts, dt)), plant.n_meas, plant.n_ctrl)


def padded(plant: Plant, states: int, outputs: int, inputs: int, speed: float) -> Plant:
    """The same response from more states, z and w. The idle states decay at `speed`."""
    dt, (z, w) = plant.system.dt, plant._sizes
    idle = np.eye(states - len(plant.system.A)) * (np.exp(-speed * dt) if dt else -speed)
    nothing = StateSpace(idle, np.zeros((len(idle), 0)), np.zeros((0, len(idle))), dt=dt)
    A, B, C, D = matrices(diagonal([plant.system, nothing], dt), np)
    rows, columns = np.full(outputs - z, z), np.full(inputs - w, w)
    B, C = np.insert(B, columns, 0, axis=1), np.insert(C, rows, 0, axis=0)
    D = np.insert(np.insert(D, columns, 0, axis=1), rows, 0, axis=0)
    return Plant(StateSpace(A, B, C, D, dt), plant.n_meas, plant.n_ctrl)


def controlled_part(plant: Plant) -> StateSpace:
    """The system from u to y."""
    outputs, inputs = plant.system.D.shape
    controls, measurements = range(inputs - plant.n_ctrl, inputs), range(outputs)[-plant.n_meas :]
    return channel(plant.system, controls, measurements)


def balanced_sensitivity(plant: Plant, at: str) -> Plant:
    """Its closed loop is S - I/2, for the loop broken at the plant's "input" or "output"."""
    xp = namespace(plant)
    A, B, C, D = matrices(controlled_part(plant), xp)
    if at == "input":
        one = xp.eye(plant.n_ctrl)
        B, C = xp.hstack([B, B]), xp.vstack([0 * B.T, C])
        D = xp.block([[one / 2, one], [D, D]])
    else:
        one = xp.eye(plant.n_meas)
        B, C = xp.hstack([0 * C.T, B]), xp.vstack([C, C])
        D = xp.block([[one / 2, D], [one, D]])
    return Plant(StateSpace(A, B, C, D, plant.system.dt), plant.n_meas, plant.n_ctrl)


def mixed_sensitivity(G: Any, w1: Any = None, w2: Any = None, w3: Any = None) -> Plant:
    """The plant whose closed loop is `[w1 S; w2 K S; w3 T]`, with the states of `G` once.

    The input w is the reference r, and the controller sees the error r - G u: this is negative
    feedback, as with `control.augw`.

    Args:
        G: the system to control.
        w1, w2, w3: stable weights on the error, the controls and the output: systems, matrices
            or numbers. A scalar weight applies to each signal. None leaves those outputs out.
    """
    G = as_state_space(G)
    xp = namespace(G)
    (A, B, C, D), (p, m) = matrices(G, xp), G.D.shape
    error = xp.hstack([-C, xp.eye(p), -D])  # Each signal, from the state, r and u.
    signals = {
        "w1": (w1, error),
        "w2": (w2, xp.eye(m, len(A) + p + m, len(A) + p)),
        "w3": (w3, xp.hstack([C, xp.zeros((p, p)), D])),
    }
    used = {name: pair for name, pair in signals.items() if pair[0] is not None}
    weights = [weight_on(name, weight, len(rows), G.dt) for name, (weight, rows) in used.items()]
    rows = xp.vstack([*(rows for _, rows in used.values()), error])
    bare = StateSpace(A, xp.hstack([0 * C.T, B]), rows[:, : len(A)], rows[:, len(A) :], G.dt)
    return Plant(series(bare, diagonal([*weights, static_gain(np.eye(p), G.dt)], G.dt)), p, m)
