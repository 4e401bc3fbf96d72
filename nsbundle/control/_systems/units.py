"""The sizes and speeds of a plant, which set those of a controller's parameters."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Complex, Float

from .axis import in_s
from .connect import response
from .plant import Plant, controlled_part
from .precision import positive

# Poles slower than this share of the fastest are integrators, moved by rounding or by a designer.
SLOWEST = 1e-7
# The response is sampled to the right of the axis, so that no resonance decides the scales.
SAMPLES, SAMPLE_DIRECTION = 7, np.exp(1.2j)
# A typical gain is at least this share of that at the slowest pole, unless there are integrators.
# At the speed of most of its poles, a diffusion process passes nothing at all.
ROLL_OFF = 1e-3
EQUILIBRATION_SWEEPS = 8
# A pole with less damping than this is a resonance.
RESONANT = 0.3


@dataclasses.dataclass(frozen=True)
class Units:
    """The sizes that a controller for a plant is likely to have.

    A gain of `controls[i] / measurements[j]` makes a loop gain near 1.
    """

    controls: Float[np.ndarray, " n_ctrl"]
    measurements: Float[np.ndarray, " n_meas"]
    speeds: Float[np.ndarray, " k"]  # of the plant's poles, in radians per unit of time
    resonances: Float[np.ndarray, " r"]  # those of the poles that are lightly damped
    dt: float
    no_feedthrough: Bool[np.ndarray, "n_ctrl n_meas"]  # where it would make a norm infinite
    # Modes that a controller needs in order to cancel a weight's, and the controls that get them.
    internal_model: Float[np.ndarray, "k k"]
    modelled: Bool[np.ndarray, " n_ctrl"]

    @property
    def gains(self) -> Float[np.ndarray, "n_ctrl n_meas"]:
        return np.outer(self.controls, 1 / self.measurements)

    @property
    def speed(self) -> float:
        return float(np.exp(np.log(self.speeds).mean()))

    def part(self, rows: slice | np.ndarray, columns: slice | np.ndarray) -> "Units":
        return dataclasses.replace(
            self,
            controls=self.controls[rows],
            measurements=self.measurements[columns],
            no_feedthrough=self.no_feedthrough[rows][:, columns],
            modelled=self.modelled[rows],
        )


def units_of(plants: Sequence[Plant]) -> Units:
    dt = plants[0].system.dt
    poles = np.concatenate([np.linalg.eigvals(np.asarray(plant.system.A)) for plant in plants])
    if dt and (delays := np.count_nonzero(poles == 0) / len(plants)) > 2:
        # The many states of a delay have one speed, which is that of its approximant.
        poles = np.append(poles[poles != 0], [np.exp(-2 / delays)] * len(plants))
    s = in_s(poles, dt)
    resonances = np.imag(s)[np.abs(np.real(s)) < RESONANT * np.imag(s)]
    speeds = np.minimum(np.abs(s), 1 / dt if dt else np.inf)
    speeds = speeds[speeds > SLOWEST * (1 / dt if dt else speeds.max(initial=0.0))]
    speeds = speeds if len(speeds) else np.array([0.1 / dt if dt else 1.0])

    points = SAMPLE_DIRECTION * np.quantile(speeds, (np.arange(SAMPLES) + 0.5) / SAMPLES)
    typical = np.median(_gains(plants, points), axis=0)
    if len(speeds) == len(poles):
        lowest = _gains(plants, SAMPLE_DIRECTION * speeds.min(keepdims=True))
        typical = np.maximum(typical, ROLL_OFF * lowest.max(0))
    controls, measurements = np.ones(typical.shape[1]), np.ones(len(typical))
    for _ in range(EQUILIBRATION_SWEEPS):
        measurements = positive(np.linalg.norm(typical * controls, axis=1))
        controls = 1 / positive(np.linalg.norm(typical / measurements[:, None], axis=0))
    none = np.zeros((len(controls), len(measurements)), bool)
    return Units(controls, measurements, speeds, resonances, dt, none, np.zeros((0, 0)), none[:, 0])


def _gains(
    plants: Sequence[Plant], points: Complex[np.ndarray, " k"]
) -> Float[np.ndarray, "samples n_meas n_ctrl"]:
    """From u to y, for each plant at each point of the s-plane."""
    dt = plants[0].system.dt
    points = np.exp(points * dt) if dt else points
    return np.abs(np.concatenate([response(controlled_part(plant), points) for plant in plants]))
