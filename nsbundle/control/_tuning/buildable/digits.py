"""How many significant digits a design needs, and finding an equally good one that needs fewer."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import lsq_linear

from ..._diagrams.view import View
from ..._systems.axis import in_s
from ..._systems.connect import matrices, response
from ..criterion import Assessment, assess
from ..posing.family import Model
from ..posing.task import Point, Task
from .lattice import nearest_integers

# We aim for FEW_DIGITS. ALL_DIGITS represent any float64 exactly.
FEW_DIGITS, ALL_DIGITS = 5, 17
# Rounding may worsen a goal by this fraction.
ROUNDING_LOSS = 1e-2
# Rounding can be lucky, so a number of digits counts only if the next two numbers pass too.
CONFIRMATIONS = 2
# The search minimises the change in the loop's response, plus a "reluctance" times the change in
# the parameters. A higher one keeps the linearisation more accurate. These are tried in turn.
RELUCTANCES, LINEARISATIONS = (0.3, 3.0, 1.0, 10.0, 0.1, 30.0, 100.0), 4
# The change in the characteristic polynomial is added with this weight, to protect poles that the
# response does not show.
POLE_WEIGHT = 3e-3
# Differences are taken with this relative step. The loop's matrices are nearly affine.
STEP = 1e-4
# A value may differ from its rounded form by this fraction of the last digit.
WITHIN = 0.45
# If parameters times states exceed this, the search would take longer than the tuning did.
MAX_WORK = 20_000


def _rounded(values: Float[np.ndarray, "*k"], digits: int) -> Float[np.ndarray, "*k"]:
    return np.reshape([float(f"{value:.{digits - 1}e}") for value in values.flat], values.shape)


def digits_needed(task: Task, x: Point, exact: Assessment) -> int:
    """The significant digits that keep the loops stable and every goal within `ROUNDING_LOSS`.

    A hard goal may also use up its slack.
    """
    limits = {}
    for key, finding in exact.findings.items():
        goal, value = task.goals[key[0]], finding.estimate
        if goal.bound is None:
            limits[key] = value + ROUNDING_LOSS * abs(value)
        else:
            limits[key] = max(value, goal.bound) + ROUNDING_LOSS * goal._unit(task.units.speed)
    passed = 0
    for digits in range(1, ALL_DIGITS):
        found = assess(task, x, functools.partial(_rounded, digits=digits))
        kept = all(found.findings[key].estimate <= limit for key, limit in limits.items())
        passed = passed + 1 if kept and found.abscissa < 0 else 0
        if passed > CONFIRMATIONS:
            return digits - CONFIRMATIONS
    return ALL_DIGITS - passed


def roundable_points(task: Task, x: Point) -> Iterator[Point]:
    """Points near x that are likely to keep its closed loops when rounded to `FEW_DIGITS`.

    A delicate design depends on few combinations of its parameters. So instead of rounding each on
    its own, we choose the last digits together, to leave those combinations as they are.
    """
    coordinates = task.coordinates
    exact = coordinates.flat(x)[coordinates.free]
    inside = (exact > coordinates.lower) & (exact < coordinates.upper)
    moved = np.flatnonzero((exact != 0) & inside & coordinates.of_block)
    work = len(moved) * max(len(plant.system.A) for plant in task.plants)
    if task.is_measured or not 0 < work <= MAX_WORK:
        return
    last_digit = 10.0 ** (np.floor(np.log10(np.abs(exact[moved]))) + 1 - FEW_DIGITS)
    loops = [_Loop.of(task, view, task.models[i], x) for (_, i), view in task.views.items()]

    def point(values: np.ndarray) -> Point:
        return np.where(coordinates.of_block, (values - coordinates.origin) / coordinates.scale, x)

    def linearised(values: np.ndarray, reluctance: float) -> tuple[np.ndarray, np.ndarray]:
        """A least-squares problem for the change of `values`, in units of the last digit."""
        steps = np.eye(len(x))[moved] * STEP * exact / coordinates.scale
        errors, slopes = zip(
            *(loop.linearised(task, point(values), steps) for loop in loops), strict=True
        )
        slopes = np.vstack([*slopes, STEP * reluctance * np.eye(len(moved))])
        errors = np.concatenate(
            [*errors, reluctance * (values / np.where(exact, exact, 1) - 1)[moved]]
        )
        return slopes * last_digit / (STEP * exact[moved]), -errors

    for reluctance in RELUCTANCES:
        values = _rounded(exact, FEW_DIGITS)
        try:
            problem = linearised(values, reluctance)
            for _ in range(LINEARISATIONS):
                change = nearest_integers(*problem)
                values[moved] += last_digit * change
                values = _rounded(values, FEW_DIGITS)
                yield coordinates.within_bounds(point(values))
                # If that point is not good enough, try the best one that rounds to it.
                problem, near = linearised(values, reluctance), values.copy()
                near[moved] += last_digit * lsq_linear(*problem, (-WITHIN, WITHIN), "bvls").x
                yield coordinates.within_bounds(point(near))
                if not change.any():
                    break
        except (FloatingPointError, ValueError):  # A loop on the way was singular or ill-posed.
            continue


@dataclasses.dataclass(frozen=True)
class _Loop:
    """The response that rounding should preserve: a goal's closed loop, sampled near its poles."""

    view: View
    model: Model
    points: Complex[np.ndarray, " k"]
    response: Complex[np.ndarray, "k p m"]
    poles: Complex[np.ndarray, " n"]

    @classmethod
    def of(cls, task: Task, view: View, model: Model, x: Point) -> "_Loop":
        loop, dt = view.close(task.controllers(x)(model)), task.units.dt
        poles = np.linalg.eigvals(np.asarray(loop.A))
        s = in_s(poles[poles.imag >= 0], dt)
        w = np.unique(np.concatenate([[0], np.abs(s.imag), np.abs(s), 3 * np.abs(s)]))
        points = np.exp(1j * np.minimum(w * dt, np.pi)) if dt else 1j * w
        return cls(view, model, points, response(loop, points), poles)

    @np.errstate(over="raise", divide="raise", invalid="raise")
    def linearised(
        self, task: Task, x: Point, steps: Float[np.ndarray, "moved n"]
    ) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows moved"]]:
        """The relative errors of the loop at x, and their changes along each step."""

        def joined(x: Point) -> np.ndarray:
            A, B, C, D = matrices(self.view.close(task.controllers(x)(self.model)), np)
            return np.block([[A, B], [C, D]])

        changes = np.array([joined(x + step) - joined(x - step) for step in steps]) / 2
        n, (p, m), M = len(self.poles), self.response.shape[1:], joined(x)
        size = np.linalg.norm(self.response, axis=(1, 2)).max() or 1.0
        errors, slopes = [], []
        for z, wanted in zip(self.points, self.response, strict=True):
            R = np.linalg.inv(shifted := z * np.eye(n) - M[:n, :n])
            left, right = (
                np.hstack([M[n:, :n] @ R, np.eye(p)]),
                np.vstack([R @ M[:n, n:], np.eye(m)]),
            )
            sign, log = np.linalg.slogdet(shifted)
            ratio = sign * np.exp(log - np.log(z - self.poles).sum())
            growth = -(changes[:, :n, :n] * R.T).sum((1, 2))[None]
            # Times the characteristic polynomial, the error is a polynomial in the matrices. Its
            # linearisation then holds even where rounding has made the loop unstable.
            error = np.ravel(M[n:] @ right - wanted) / size
            slope = (left @ changes @ right).reshape(len(steps), p * m).T / size
            errors += [ratio * error, [POLE_WEIGHT * (ratio - 1)]]
            slopes += [ratio * (slope + error[:, None] * growth), POLE_WEIGHT * ratio * growth]
        errors, slopes = np.concatenate(errors), np.vstack(slopes)
        return np.concatenate([np.real(errors), np.imag(errors)]), np.vstack(
            [np.real(slopes), np.imag(slopes)]
        )
