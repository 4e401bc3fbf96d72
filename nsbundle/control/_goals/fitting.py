"""The best scalings for a given controller, on a grid of frequencies.

They start a run, and sharpen its end, where the solver has left alone those of goals that are not
active. No value is taken from here.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from .._exact.closed_loop import ClosedLoop
from .._exact.frequency import Frequencies, Responses, largest_gain
from .scalings import NONE, SAFETY, Scaling

# Steps and grids for a start, and for an end. Each further grid has the peaks that the last missed.
ROUGH, THOROUGH = (20, 1), (150, 4)
# A loop's grid is thinned to so many points, and those of all loops to so many.
POINTS, MAX_POINTS = 70, 300
# No factor goes beyond e to this power, where squares would overflow.
LARGEST = 60.0
# A peak this close to the grid's, relatively, needs no further grid.
MISSED = 1e-4
STEP = 1e-6


def fitted(
    scaling: Scaling,
    theta: Float[np.ndarray, " t"],
    loops: Sequence[ClosedLoop],
    band: Float[np.ndarray, " 2"],
    effort: tuple[int, int],
) -> Float[np.ndarray, " t"]:
    """θ with this scaling's entries improved, for all of these stable loops at once."""
    (steps, grids), dt = effort, loops[0].system.dt
    points, level = min(POINTS, MAX_POINTS // len(loops) + 1), int(scaling.level)
    chosen = []
    for loop in loops:
        w = loop.grid(band)
        some = w[np.unique(np.linspace(0, len(w) - 1, points).round().astype(int))]
        chosen.append(np.union1d(some, loop.peaks(band)[0][:3]))

    def norm(responses: Responses, w: Frequencies) -> np.ndarray:
        return largest_gain(_scaled(scaling, theta, responses, w, dt))

    for grid in range(grids):
        w = np.concatenate(chosen)
        responses = np.concatenate(
            [loop.response(own) for loop, own in zip(loops, chosen, strict=True)]
        )
        if not np.isfinite(responses).all() or not responses.any():
            break
        if level != NONE and not theta[scaling.used].any():
            nominal = largest_gain(responses[:, scaling.doubted[0] :, scaling.doubted[1] :]).max()
            theta = np.where(np.arange(len(theta)) == level, np.log(2 * nominal or 1), theta)
        theta = _on_grid(scaling, theta, responses, w, dt, steps)
        if grid + 1 < grids:
            reached, peaks = norm(responses, w).max(), [loop.peaks(band, norm) for loop in loops]
            missed = [at[gains > reached * (1 + MISSED / scaling.power)][:5] for at, gains in peaks]
            if not any(map(len, missed)):
                break
            around = [np.clip(np.outer(at, [0.97, 1, 1.03]).ravel(), *band) for at in missed]
            chosen = list(map(np.union1d, chosen, around))
    return theta


def _logs(scaling: Scaling, theta: np.ndarray, w: Frequencies, dt: float) -> list[np.ndarray]:
    left, right = scaling.log_gains(theta, w, dt)
    if scaling.level != NONE:
        left[..., scaling.doubted[0] :] -= theta[..., scaling.level, None, None]
    return [left, right]


def _scaled(
    scaling: Scaling, theta: np.ndarray, responses: Responses, w: Frequencies, dt: float
) -> Responses:
    left, right = _logs(scaling, theta, w, dt)
    return responses * np.exp(left[:, :, None] - right[:, None])


def _on_grid(
    scaling: Scaling, theta: np.ndarray, responses: Responses, w: Frequencies, dt: float, steps: int
) -> np.ndarray:
    """A small smooth program, in θ and a bound t on log ν. SLSQP needs no compiling."""
    used, robust = scaling.used, scaling.level != NONE
    cost = np.append(used == scaling.level, scaling.power if robust else 1.0)
    best = [np.inf, theta]

    def whole(v: np.ndarray) -> np.ndarray:
        new = theta.copy()
        new[used] = v[:-1]
        return new

    def slack(v: np.ndarray) -> np.ndarray:
        gains = largest_gain(_scaled(scaling, whole(v), responses, w, dt))
        logs = np.log(np.maximum(gains, 1e-100)) + SAFETY
        value = cost @ np.append(v[:-1], max(logs.max(), 0 if robust else -np.inf))
        best[:] = (value, whole(v)) if value < best[0] else best
        return v[-1] - logs

    def slopes(v: np.ndarray) -> np.ndarray:
        U, _, Vh = np.linalg.svd(_scaled(scaling, whole(v), responses, w, dt), full_matrices=False)
        moved = whole(v) + STEP * np.vstack([0 * theta, np.eye(len(theta))[used]])
        left, right = ((logs[1:] - logs[0]) / STEP for logs in _logs(scaling, moved, w, dt))
        rates = (left * np.abs(U[:, :, 0]) ** 2).sum(2) - (right * np.abs(Vh[:, 0]) ** 2).sum(2)
        return np.column_stack([-rates.T, np.ones(len(w))])

    start = np.append(np.clip(theta[used], -LARGEST, LARGEST), 0.0)
    start[-1] = max(-slack(start).min(), 0 if robust else -np.inf)
    minimize(
        lambda v: (cost @ v, cost),
        start,
        jac=True,
        method="SLSQP",
        bounds=[(-LARGEST, LARGEST)] * len(used) + [(0 if robust else None, None)],
        constraints={"type": "ineq", "fun": slack, "jac": slopes},
        options={"maxiter": steps, "ftol": 1e-8},
    )
    return best[1]
