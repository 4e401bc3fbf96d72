"""Goals of classical design: the step response and the stability margins."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._norms.h2 import h2_norm
from .._systems.axis import in_s
from .._systems.connect import diagonal, difference, matrices, series, static_gain
from .._systems.conversion.libraries import as_state_space
from .._systems.plant import Plant, balanced_sensitivity, weight_on
from .._systems.state_space import StateSpace
from .goal import Goal, Measure, OnChannel, checked_stable, indices, number
from .norms import Energy, Peak

# The step of `StepTracking` fades at this share of the reference's slowest decay rate.
FADING = 1e-3


class StepTracking(OnChannel):
    """The gap between the step responses of the closed loop and of a reference model.

    The value is `|y - y_ref| / |y_ref(inf) - y_ref|` in the 2-norm over time, so 0.1 is a gap of
    10% of the reference's transient. To keep it finite under a steady error, the step fades a
    thousand times more slowly than the reference settles.

    Args:
        reference: a stable system; a scalar one applies to each input and its output.
        inputs, outputs, bound, plants: as for `Hinf`.
    """

    reference: StateSpace
    _step: StateSpace = eqx.field(repr=False)
    _transient: Float[np.ndarray, ""] = eqx.field(repr=False)

    def __init__(
        self,
        reference: Any,
        inputs: Any = None,
        outputs: Any = None,
        *,
        bound: float | None = None,
        plants: Any = None,
    ) -> None:
        self._set(inputs, outputs, bound, plants)
        self.reference = checked_stable("reference", as_state_space(reference))
        self._step, self._transient = _fading_step(self.reference)

    def _system(self, plant: Plant, controller: StateSpace) -> StateSpace:
        return self._channel(plant).close(controller)

    def _plant(self, plant: Plant) -> Plant:
        plant = self._channel(plant)
        inputs, dt, loop = plant._sizes[1], plant.system.dt, (plant.n_meas, plant.n_ctrl)
        reference = weight_on("reference", self.reference, inputs, dt)
        if reference.D.shape != plant._sizes:
            raise ValueError(
                f"The reference has {reference.D.shape} outputs and inputs, but the closed loop "
                f"has {plant._sizes}. Choose StepTracking's inputs and outputs."
            )
        gap = difference(plant.system, diagonal([reference, static_gain(np.zeros(loop), dt)], dt))
        size = self._transient * (inputs / self.reference.D.shape[1]) ** 0.5
        step = series(static_gain(np.full((1, 1), 1 / size), dt), self._step)
        steps = diagonal([*[step] * inputs, static_gain(np.eye(plant.n_ctrl), dt)], dt)
        return Plant(series(steps, gap), *loop)

    def _measure(self) -> Measure:
        return Energy()


def _fading_step(reference: StateSpace) -> tuple[StateSpace, np.ndarray]:
    """A system whose impulse response is the step, and the norm of the reference's transient."""
    (A, B, C, _), dt = matrices(reference, np), reference.dt
    # The transient is the impulse response of this, a step earlier in discrete time.
    B = np.linalg.solve(A - np.eye(len(A)) * bool(dt), B)
    transient = np.asarray(h2_norm(StateSpace(A, B, C, dt=dt)))
    if not transient > 0:
        raise ValueError("reference must have a transient, as 1 / (tau s + 1) has.")
    rate = FADING * in_s(np.linalg.eigvals(A), dt).real.max()
    return StateSpace(np.exp(rate * dt) if dt else rate, 1.0, 1.0, dt=dt), transient


class Margins(Goal):
    """Disk-based gain and phase margins: a hard goal.

    The value shown is the disk margin α = 1 / |S - I/2|∞. The loop stays stable if its gain
    changes by a factor up to (2 + α) / (2 - α), either way, or its phase by 2 atan(α / 2). With
    several loops that holds for changes in all at once, and is then conservative.

    Args:
        gain_db: the gain margin wanted, in decibels.
        phase_deg: the phase margin wanted, in degrees.
        at: "input" to break the loop at the controls, "output" at the measurements.
        plants: as for `Hinf`.
    """

    at: str = eqx.field(static=True)

    _relation: ClassVar[str] = ">="

    def __init__(
        self,
        *,
        gain_db: float | None = None,
        phase_deg: float | None = None,
        at: str = "input",
        plants: Any = None,
    ) -> None:
        if gain_db is None and phase_deg is None:
            raise ValueError("Margins needs gain_db, phase_deg or both.")
        if at not in ("input", "output"):
            raise ValueError(f'at must be "input" or "output", not {at!r}.')
        gain = np.tanh((number("gain_db", gain_db, 0) or 0) * np.log(10) / 40)
        phase = np.tan(np.radians(number("phase_deg", phase_deg, 0, 180) or 0) / 2)
        self.bound = np.asarray(1 / (2 * max(gain, phase)))
        self.at, self.plants = at, indices("plants", plants)

    def _plant(self, plant: Plant) -> Plant:
        return balanced_sensitivity(plant, self.at)

    def _measure(self) -> Measure:
        return Peak(np.array([0, np.inf]))

    def _label(self) -> str:
        return f"Margins: disk at {self.at}"

    def _shown(self, value: float) -> float:
        return 1 / value if value else np.inf
