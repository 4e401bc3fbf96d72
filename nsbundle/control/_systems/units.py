"""The sizes and speeds of a plant, which set those of a controller's parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from .connect import matrices
from .plant import Plant, controlled_part
from .precision import EPS

# Poles slower than this share of the fastest are integrators, moved by rounding or by a designer.
SLOWEST = 1e-7
# The response is sampled to the right of the axis, so that no resonance decides the scales.
SAMPLES, SAMPLE_DIRECTION = 7, np.exp(1.2j)
# A typical gain is at least this share of that at the slowest pole, unless there are integrators.
# At the speed of most of its poles, a diffusion process passes nothing at all.
ROLL_OFF = 1e-3
EQUILIBRATION_SWEEPS = 8


@dataclasses.dataclass(frozen=True)
class Units:
    """The sizes that a controller for a plant is likely to have.

    A gain of `controls[i] / measurements[j]` makes a loop gain near 1.
    """

    controls: Float[np.ndarray, " n_ctrl"]
    measurements: Float[np.ndarray, " n_meas"]
    speeds: Float[np.ndarray, " k"]  # of the plant's poles, in radians per unit of time
    dt: float
    no_feedthrough: Bool[np.ndarray, "n_ctrl n_meas"]  # where it would make an H2 norm infinite

    @property
    def gains(self) -> Float[np.ndarray, "n_ctrl n_meas"]:
        return np.outer(self.controls, 1 / self.measurements)

    @property
    def speed(self) -> float:
        return float(np.exp(np.log(self.speeds).mean()))

    def part(self, rows: slice, columns: slice) -> "Units":
        controls, measurements = self.controls[rows], self.measurements[columns]
        return Units(
            controls, measurements, self.speeds, self.dt, self.no_feedthrough[rows, columns]
        )


def in_s(poles: Complex[np.ndarray, " n"], dt: float) -> Any:
    """Poles in the s-plane. A delay's counts as one that decays to rounding level in a step."""
    return np.log(np.where(np.abs(poles) < EPS, EPS, poles).astype(complex)) / dt if dt else poles


def units_of(plants: Sequence[Plant], no_feedthrough: Bool[np.ndarray, "n_ctrl n_meas"]) -> Units:
    dt = plants[0].system.dt
    poles = np.concatenate([np.linalg.eigvals(np.asarray(plant.system.A)) for plant in plants])
    speeds = np.minimum(np.abs(in_s(poles, dt)), 1 / dt if dt else np.inf)
    speeds = speeds[speeds > SLOWEST * (1 / dt if dt else speeds.max(initial=0.0))]
    speeds = speeds if len(speeds) else np.array([0.1 / dt if dt else 1.0])

    points = SAMPLE_DIRECTION * np.quantile(speeds, (np.arange(SAMPLES) + 0.5) / SAMPLES)
    response = np.median(_gains(plants, points), axis=0)
    if len(speeds) == len(poles):
        lowest = _gains(plants, SAMPLE_DIRECTION * speeds.min(keepdims=True))
        response = np.maximum(response, ROLL_OFF * lowest.max(0))
    controls, measurements = np.ones(response.shape[1]), np.ones(len(response))
    for _ in range(EQUILIBRATION_SWEEPS):
        measurements = positive(np.linalg.norm(response * controls, axis=1))
        controls = 1 / positive(np.linalg.norm(response / measurements[:, None], axis=0))
    return Units(controls, measurements, speeds, dt, no_feedthrough)


def _gains(
    plants: Sequence[Plant], points: Complex[np.ndarray, " k"]
) -> Float[np.ndarray, "samples n_meas n_ctrl"]:
    """From u to y, for each plant at each point of the s-plane."""
    dt = plants[0].system.dt
    return np.abs(
        [
            C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D
            for A, B, C, D in (matrices(controlled_part(plant), np) for plant in plants)
            for z in (np.exp(points * dt) if dt else points)
        ]
    )


def positive(sizes: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """A signal that takes no part in the loop gets the size of the largest that does."""
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)
