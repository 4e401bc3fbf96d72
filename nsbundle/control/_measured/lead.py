"""Evidence of unstable poles in a measured response, by Bode's relation between gain and phase.

Of all stable systems with a given gain, the minimum-phase one lags least. Delays and zeros in the
right half-plane only add lag, while each unstable pole adds a *lead* that grows to 180°. So a lead
proves an unstable pole. Its absence proves nothing, since a delay can hide it.
"""

import numpy as np
from jaxtyping import Complex, Float
from scipy.ndimage import median_filter
from scipy.signal import fftconvolve

from .._systems.precision import TINY

# The relation is evaluated at frequencies that are this far apart in their logarithm.
SPACING = 0.02
# The phase at one frequency depends on the gain around it. So this many points at each end of the
# band, about a factor of 3 in frequency, are not judged.
EDGE = 55
# A running median over this many points removes the errors at sharp resonances.
WINDOW = 21


def lead_of(w: Float[np.ndarray, " k"], G: Complex[np.ndarray, " k"], limit: float) -> float:
    """The most that the lead of a continuous response grows below `limit`, in radians."""
    places = np.log(w)
    even = np.arange(places[0], places[-1], SPACING)
    if (last := min(np.searchsorted(even, np.log(limit)), len(even) - EDGE)) <= EDGE:
        return 0.0
    gain = np.interp(even, places, np.log(np.abs(G) + TINY))
    phase = np.interp(even, places, np.unwrap(np.angle(G)))
    # A constant slope gives a constant phase. Taking off the first continues it below the band.
    rises = np.diff(gain) - (gain[EDGE] - gain[0]) / EDGE
    distances = SPACING * np.abs(np.arange(1 - len(rises), len(rises) + 1) - 0.5)
    least = fftconvolve(rises, -np.log(np.tanh(distances / 2)) / np.pi, "valid")
    lead = median_filter((phase - least)[:last], WINDOW, mode="mirror")[EDGE:]
    return float((lead - np.minimum.accumulate(lead)).max())
