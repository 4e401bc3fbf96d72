"""The stability of a loop around measured parts, by the Nyquist criterion.

We count unstable poles by following the phase of the *characteristic function* along a grid of
frequencies. That function is det(I - L) times the characteristic polynomial of the controller and
the modelled parts. The product has none of their poles, and it vanishes at every pole of the closed
loop, even a cancelled one.

The count is trusted if two tests pass. The function must change little from one frequency to the
next, so that no lightly damped pole lies unseen between them. And the loop must withstand the
*doubt* in the data (the error bounds of `filling.py`), so that the count holds for the true plant.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ..._runtime.compile import is_traced
from .._diagrams.channel import Channel
from .._diagrams.view import View
from .._systems.connect import channel as part_of
from .._systems.plant import Plant
from .._systems.precision import TINY
from .._systems.state_space import StateSpace
from .sweeps import (
    Grid,
    Stack,
    closed,
    eliminated,
    inverse,
    last,
    points_of,
    product,
    side_by_side,
    with_delays,
)

# The most that the function's complex logarithm may change from one frequency to the next. A pole
# whose distance from the axis equals that step in frequency changes it by 1.
MOST_CHANGE = 1.2
# Over the first step, the limit is this share of the change that a pole below the grid would cause.
AT_REST = 0.5
# Over this many last points of the grid, the measured parts and the delays are faded to zero.
FADING = 10
# The steps of the power method in `_radius`.
POWER_STEPS = 4


class Contour(NamedTuple):
    """The arrays on the grid that no controller changes. `Filled` explains the last four."""

    points: Complex[Any, " k"]
    plant: Stack  # from (the measured parts' outputs, u) to (their inputs, y)
    factor: Complex[Any, " k"]  # the characteristic function's factor that is known beforehand
    allowed: Float[Any, " k"]  # the most that its logarithm may change from the point before
    response: Stack
    radius: Float[Any, "p m k"]
    share: Float[Any, " k"]
    envelope: Float[Any, "p m k"]

    @classmethod
    def of(cls, channel: Channel, grid: Grid) -> "Contour":
        w, dt, parts = grid.w, channel.dt, channel.measured
        unknown, fading = np.count_nonzero(w > grid.high), np.ones(len(w))
        if unknown:
            fading = np.minimum(np.arange(len(w))[::-1] / min(FADING, unknown), 1)
        P, factor = with_delays(channel, w, fading)
        (z, inputs), points = (channel.weight.proper.D.shape[1], channel.sizes[1]), points_of(w, dt)
        P = np.roll(P[z:, inputs:], (-channel.n_meas, -channel.n_ctrl), (0, 1))
        for pole in np.linalg.eigvals(np.asarray(channel.system.A)):
            factor = factor * (points - pole)
        integrators = sum(part.integrators for part in channel.measured_in_use)
        factor = (
            factor * ((points - bool(dt)) / (points - _stable_pole(grid.low, dt))) ** integrators
        )
        allowed = np.r_[
            MOST_CHANGE, AT_REST * np.log(w[1] / w[0]), np.full(len(w) - 2, MOST_CHANGE)
        ]
        G, radius, share, envelope = zip(*(part._filling.at(w) for part in parts), strict=True)
        G, radius, envelope = (
            side_by_side(list(map(last, each))) for each in (G, radius, envelope)
        )
        return cls(points, P, factor, allowed, G * fading, radius, np.max(share, axis=0), envelope)


def _stable_pole(speed: Any, dt: float) -> Any:
    return (jnp if is_traced(speed) else np).exp(-speed * dt) if dt else -speed


def rational_part(channel: Channel) -> View:
    """The plant that is left for the controller once measured parts and delays have faded away."""
    z, w = channel.weight.proper.D.shape[1], channel.sizes[1]
    system = part_of(channel.system, w + np.arange(channel.n_ctrl), z + np.arange(channel.n_meas))
    plant = Plant(system, channel.n_meas, channel.n_ctrl)
    return View(plant, channel.picking, idle=channel.idle)


def _radius(M: Float[Any, "n n k"]) -> Float[Any, " k"]:
    """The Collatz-Wielandt upper bound on the spectral radius of a nonnegative matrix.

    Unlike a norm, it hardly depends on the units of the signals.
    """
    xp: Any = jnp if is_traced(M) else np
    if len(M) == 1:
        return M[0, 0]
    vector = xp.ones_like(M[:, :1])
    for _ in range(POWER_STEPS):
        # The geometric mean of a vector and its image converges even if the diagonal of M is zero.
        image = product(M, vector)
        vector = xp.sqrt(vector * image / (image.max(0, keepdims=True) + TINY) + TINY**0.5)
    return (product(M, vector) / vector).max((0, 1))


def traced_out(contour: Contour, K: Stack, polynomial: Any) -> tuple[Any, Any]:
    """At each point, the characteristic function, and the doubt relative to what the loop bears.

    The second is below 1 if either of two small-gain tests passes: that for the error in the
    response, or that for the whole response.
    """
    xp: Any = jnp if is_traced((K, contour.points)) else np
    H, inner = closed(contour.plant, K)
    # Q is the closed loop from a disturbance at the measured parts' outputs to their inputs.
    m, above = len(H), [(len(H), 0), (0, 0), (0, 0)]
    signs = np.kron([[-1], [1]], np.eye(m, dtype=complex))[..., None]
    Q, outer = eliminated(signs - xp.pad(product(H, contour.response), above), xp.pad(H, above))
    whole = contour.share[None, None] * _size(product(Q, contour.response))
    near = _radius(product(_size(Q), contour.radius) + whole)
    # Whatever its phase, a response that is small enough cannot reach the critical point.
    small = _radius(product(_size(H), contour.envelope))
    return contour.factor * polynomial * inner * outer, xp.minimum(near, small)


def _size(M: Stack) -> Any:
    return (jnp if is_traced(M) else np).sqrt(M.real**2 + M.imag**2 + TINY)


def slow_poles(rational: StateSpace, low: Any) -> tuple[Any, Any]:
    """The poles of the closed `rational_part`, and for each a stable real `calm` pole as fast."""
    xp, dt = jnp if is_traced(rational) else np, rational.dt
    A = jax.lax.stop_gradient(rational.A) if xp is jnp else rational.A
    poles = xp.linalg.eigvals(xp.where(xp.isfinite(A), A, 0.0)) if len(A) else xp.zeros(0)
    poles = poles.astype(complex)
    speeds = xp.abs(poles - 1) / dt if dt else xp.abs(poles)
    return poles, _stable_pole(speeds + low, dt).astype(complex)


def changes_of(values: Any, points: Any, calm: Any) -> Any:
    """The steps in log(values / p) from point to point, where p has the roots `calm`."""
    xp: Any = jnp if is_traced(values) else np
    for k in range(len(calm)):
        values = values * inverse(points - calm[k])
    ratios = values[1:] * inverse(values[:-1])
    sizes, angles = (
        xp.log(ratios.real**2 + ratios.imag**2) / 2,
        xp.arctan2(ratios.imag, ratios.real),
    )
    return sizes.astype(complex) + 1j * angles.astype(complex)


def unstable_poles(changes: Any, end: Any, poles: Any, calm: Any, dt: float, stated: Any) -> Any:
    """The number of unstable closed-loop poles, by the argument principle.

    `stated` counts those of the measured parts. A sampled loop's grid ends at the Nyquist
    frequency. In continuous time, the phase beyond the grid's `end` follows from `poles` and
    `calm`.
    """
    xp: Any = jnp if is_traced(changes) else np
    turned = changes.imag.sum()
    if not dt:
        behind = xp.angle((end - poles) / 1j).sum() - xp.angle((end - calm) / 1j).sum()
        turned = turned - behind
    return stated - xp.round(turned / np.pi)
