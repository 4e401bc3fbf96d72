"""Goals on where poles lie."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._norms.objective import Reading
from .._systems.axis import as_complex
from .._systems.connect import static_gain
from .._systems.modes import Modes, find_modes, variation
from .._systems.plant import Plant
from .._systems.precision import EPS
from .._systems.state_space import StateSpace
from .goal import Goal, Measure, indices, number

# The worst poles give a plane each, counting a conjugate pair once.
POLES = 3
# A bound on decay near zero is no unit for its excess; this share of the plant's speed is.
LEAST_RATE = 1e-2

MEASURES = "decay", "damping", "frequency"


def read_poles(system: StateSpace, measure: Any = 0, modes: Modes | None = None) -> Reading:
    """The worst poles by one of `MEASURES`, given by its index, signed so that less is better."""
    A, dt = jnp.asarray(system.A), system.dt
    if len(A) == 0:
        return Reading.of(jnp.full(1, -jnp.inf))
    finite = jnp.isfinite(A).all()
    if modes is None:
        modes = find_modes(jnp.where(finite, A, 0.0), dt)
    modes = jax.lax.stop_gradient(modes)
    # As in `axis.in_s`, a delay decays to rounding level in one step.
    z = jnp.where(jnp.abs(modes.poles) < EPS, EPS, modes.poles)
    s = jnp.log(z) / dt if dt else modes.poles
    speed = jnp.maximum(jnp.abs(s), EPS**2)
    turn = s.conj() / as_complex(speed)
    # A pole within its rounding error of the boundary is not known to decay.
    growth = jnp.where(modes.marginal, jnp.maximum(s.real, 0), s.real)
    values = jnp.stack([growth, turn.real, speed])[measure]
    # Each measure changes by Re(slope ds).
    rotation = (1 - as_complex(turn.real) * turn) / as_complex(speed)
    slopes = jnp.stack([jnp.ones_like(s), rotation, turn])[measure]
    values, worst = jax.lax.top_k(
        jnp.where(modes.poles.imag < 0, -jnp.inf, values), min(POLES, len(A))
    )
    left = (slopes / (z * dt) if dt else slopes)[worst, None] * modes.left[worst]
    gradients = (left[:, :, None] * modes.right.T[worst, None, :]).real
    return Reading.of(jnp.where(finite, values, jnp.inf) + jnp.tensordot(gradients, variation(A)))


class WorstPoles(Measure):
    measure: Int[np.ndarray, ""] = eqx.field(converter=np.asarray)  # an index into `MEASURES`

    def read(
        self, system: StateSpace, reject_above: Float[Array, ""], certify: Bool[Array, ""]
    ) -> Reading:
        return read_poles(system, self.measure)


class _PoleBound(Goal):
    measure: str = eqx.field(static=True)
    of_controller: bool = eqx.field(static=True, default=False)

    @property
    def _relation(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return "<=" if self.measure == "frequency" else ">="

    def _plant(self, plant: Plant) -> Plant:
        if not self.of_controller:
            return plant
        # With z = u and y = w, the closed loop is the controller.
        through = np.roll(np.eye(plant.n_meas + plant.n_ctrl), plant.n_ctrl, axis=0)
        return Plant(static_gain(through, plant.system.dt), plant.n_meas, plant.n_ctrl)

    def _measure(self) -> Measure:
        return WorstPoles(MEASURES.index(self.measure))

    def _label(self) -> str:
        return f"{'StableController' if self.of_controller else 'Poles'}: {self.measure}"

    def _unit(self, speed: float) -> float:
        least = LEAST_RATE * speed if self.measure == "decay" else 0.0
        return max(abs(float(self.bound)), least)

    def _shown(self, value: float) -> float:
        return value if self.measure == "frequency" else 0.0 - value


class Poles(eqx.Module):
    """A region for the poles of the closed loop: a hard goal.

    A discrete pole z is judged as s = log(z) / dt. Poles that no controller moves count too, such
    as those of weights built into the plant.

    Args:
        min_decay: the least -Re(s).
        min_damping: the least -Re(s) / |s|.
        max_frequency: the largest |s|.
        plants: as for `Hinf`.
    """

    _bounds: list[Goal]

    _of_controller: ClassVar[bool] = False

    def __init__(
        self,
        *,
        min_decay: float | None = None,
        min_damping: float | None = None,
        max_frequency: float | None = None,
        plants: Any = None,
    ) -> None:
        if min_decay is None and min_damping is None and max_frequency is None:
            raise ValueError("Poles needs min_decay, min_damping or max_frequency.")
        limits = {
            "decay": (-1, number("min_decay", min_decay)),
            "damping": (-1, number("min_damping", min_damping, 0, 1)),
            "frequency": (1, number("max_frequency", max_frequency, 0)),
        }
        if min_decay is not None and min_decay < 0:
            raise ValueError(f"min_decay must not be negative, but is {min_decay}.")
        plants = (0,) if self._of_controller else indices("plants", plants)
        self._bounds = [
            _PoleBound(sign * limit, plants, measure, self._of_controller)
            for measure, (sign, limit) in limits.items()
            if limit is not None
        ]

    def _parts(self) -> list[Goal]:
        return self._bounds


class StableController(Poles):
    """The controller itself is stable: a hard goal. A PID's integrator is not.

    Args:
        min_decay, min_damping, max_frequency: a region for its poles, as for `Poles`.
    """

    _of_controller: ClassVar[bool] = True

    def __init__(
        self,
        *,
        min_decay: float = 0.0,
        min_damping: float | None = None,
        max_frequency: float | None = None,
    ) -> None:
        super().__init__(min_decay=min_decay, min_damping=min_damping, max_frequency=max_frequency)
