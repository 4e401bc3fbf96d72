"""Padé approximants of delays, from the continued fraction of tanh(s time / 2)."""

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.special import gammaln

from .._systems.connect import diagonal, static_gain
from .._systems.state_space import StateSpace

# An approximant serves up to the frequency at which it errs by this.
ACCURACY = 1e-5
# Approximants first serve up to this phase lag of the longest delay: four times as far as a loop
# around it can cross over.
FIRST_LAG = 6.0
# Below, a fast loop around a short delay would be misjudged. Above, the poles have no digits left.
MIN_ORDER, MAX_ORDER = 3, 24


def reach(orders: Int[np.ndarray, " d"], error: float = ACCURACY) -> Float[np.ndarray, " d"]:
    """The phase lag up to which the error, (n!)² lag^(2n+1) / ((2n)! (2n+1)!), is below `error`."""
    factor = 2 * gammaln(orders + 1) - gammaln(2 * orders + 1) - gammaln(2 * orders + 2)
    return np.exp((np.log(error) - factor) / (2 * orders + 1))


def orders_for(lags: Float[np.ndarray, " d"]) -> Int[np.ndarray, " d"]:
    """The least that serve up to these phase lags."""
    return MIN_ORDER + np.searchsorted(reach(np.arange(MIN_ORDER, MAX_ORDER)), lags)


def approximants(times: Float[np.ndarray, " d"], orders: Int[np.ndarray, " d"]) -> StateSpace:
    return diagonal([_pade(*pair) for pair in zip(times, orders, strict=True)], 0.0)


def _pade(time: float, order: int) -> StateSpace:
    """It is 1 - 2 e₁ᵀ (2 / (s time) + N)⁻¹ e₁ for a tridiagonal N, which is well conditioned."""
    if not time:
        return static_gain(np.eye(1), 0.0)
    odd, rate = 2 * np.arange(order) + 1.0, 2 / time
    N = (np.eye(order, k=1) - np.eye(order, k=-1)) / np.sqrt(np.outer(odd, odd))
    N[0, 0] = 1
    inverse, first = np.linalg.inv(N), np.eye(order)[0]
    C = 2 * rate**0.5 * (inverse @ inverse)[0]
    return StateSpace(-rate * inverse, rate**0.5 * first, C, (-1.0) ** order)


def approximate(
    times: Float[np.ndarray, " d"], orders: Int[np.ndarray, " d"], s: Complex[np.ndarray, " k"]
) -> Complex[np.ndarray, "k d"]:
    """The response of each approximant."""
    half, tanh = np.outer(s, times / 2), np.zeros(())
    for k in range(orders.max(initial=0), 0, -1):
        tanh = np.where(k <= orders, half / (2 * k - 1 + half * tanh), 0)
    return (1 - tanh) / (1 + tanh)
