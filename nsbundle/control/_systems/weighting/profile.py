"""A stable weight whose gain follows straight lines, on logarithmic axes, through a few points."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from ..connect import series, static_gain
from ..state_space import StateSpace

# The most that the gain's logarithm may be off: at the points, and on the lines between them.
AT_POINTS, BETWEEN = 0.01, 0.12
# Sections of second order are added until that holds, up to so many.
MAX_SECTIONS = 12
# The lines are sampled so often in a decade, and go on level for a decade beyond each end.
PER_DECADE = 12
# In the fit, a point counts as this multiple of a sample between, and a sample beyond as this.
POINT, BEYOND = 10.0, 0.2
# The logarithm of each damping stays this close to zero, and each frequency's to the ends.
DAMPING_RANGE, FREQUENCY_RANGE = 4.0, 3.0


def through(name: str, w: Float[np.ndarray, " k"], gains: Float[np.ndarray, " k"]) -> StateSpace:
    """It levels off beyond the first and the last point."""
    if not np.all((w > 0) & (w < np.inf) & (gains > 0) & (gains < np.inf)):
        raise ValueError(f"{name}: the frequencies and gains of a profile must be positive.")
    x, y = np.log(w[np.argsort(w)]), np.log(gains[np.argsort(w)])
    if np.any(np.diff(x) == 0):
        raise ValueError(f"{name}: a gain profile has the same frequency twice.")
    if np.ptp(y) == 0:
        return static_gain(gains[:1, None], None)
    decade = np.log(10)
    grid = np.arange(x[0] - decade, x[-1] + decade, decade / PER_DECADE)
    at, inside = np.r_[x, grid], (grid > x[0]) & (grid < x[-1])
    wanted, counts = np.interp(at, x, y), np.r_[np.full(len(x), POINT), np.where(inside, 1, BEYOND)]

    def errors(theta: np.ndarray) -> np.ndarray:
        corner, damping = theta[1:].reshape(2, 2, -1, 1)
        size = corner + np.log(np.hypot(np.sinh(at - corner), np.exp(damping)))
        return theta[0] + (size[0] - size[1]).sum(0) - wanted

    travelled = np.append(0, np.cumsum(np.abs(np.diff(y)) + 1e-3 * np.diff(x)))
    for count in range(1, MAX_SECTIONS + 1):
        # Each section begins with an equal share of the profile's rise and fall.
        edges = np.interp(np.linspace(0, travelled[-1], count + 1), travelled, x)
        middles, rises = (edges[1:] + edges[:-1]) / 2, np.diff(np.interp(edges, x, y))
        start = np.r_[y[-1], middles - rises / 4, middles + rises / 4, np.zeros(2 * count)]
        reach = FREQUENCY_RANGE + np.ptp(y) / 4
        low = np.r_[-np.inf, np.repeat([x[0] - reach, -DAMPING_RANGE], 2 * count)]
        high = np.r_[np.inf, np.repeat([x[-1] + reach, DAMPING_RANGE], 2 * count)]
        theta = least_squares(
            lambda t: counts * errors(t), start, bounds=(low, high), max_nfev=60
        ).x
        off = np.abs(errors(theta))
        if off[: len(x)].max() <= AT_POINTS and off[len(x) :][inside].max(initial=0) <= BETWEEN:
            weight = static_gain(np.exp(theta[:1, None]), 0)
            for (a, b), (za, zb) in np.exp(theta[1:].reshape(2, 2, -1)).transpose(2, 0, 1):
                C = [(a / b) ** 2 - 1, 2 * (za * a / b - zb)]
                weight = series(weight, StateSpace([[0, b], [-b, -2 * zb * b]], [0, b], C, 1.0))
            return weight
    raise ValueError(
        f"{name}: no weight of order {2 * MAX_SECTIONS} follows this gain profile. Give fewer or "
        "gentler corners, or a system."
    )
