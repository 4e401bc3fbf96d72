"""Scalings D of a loop's signals, which are tuned with the controller to make ‖D M D⁻¹‖∞ least.

They commute with the changes that the loop is to withstand, so that norm bounds the structured
singular value. Each unknown system has a stable D with a stable inverse, whose square is its IQC
multiplier. Each signal of `Margins` has a constant one.

A worst-case gain is at most γ if that norm ν, with the outputs over γ, is at most 1. So γ is a
variable too, and the solver sees γ max(1, ν)^power: an exact penalty, finite for any stable loop.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._interop.told import Planes
from .._diagrams.channel import Channel
from .._exact.frequency import Frequencies, Gain, Responses, largest_gain
from .._systems.connect import beside, matrices, namespace, series, tustin
from .._systems.state_space import StateSpace
from .._systems.units import Units

# A dynamic scaling has so many sections (s² + 2 ζ₁ ω₁ s + ω₁²) / (s² + 2 ζ₂ ω₂ s + ω₂²).
SECTIONS = 2
# The logarithm of each ω stays this close to its start, and that of each ζ to 0.
FREQUENCY_RANGE, DAMPING_RANGE = 8.0, 4.6
# The penalty is exact while γ grows more slowly than this power of ν.
POWER = 8.0
# The solver keeps ν this far below 1, and a bound is stated for this far, so that both certify.
SAFETY, CERTAIN = 1e-5, 1e-7
NONE = -1  # the index of a zero that follows the parameters


class Scaling(eqx.Module):
    """Indices into the parameters θ of all scalings, which are logarithms."""

    outputs: Int[np.ndarray, " p"]  # of each signal's constant factor
    inputs: Int[np.ndarray, " m"]
    level: Int[np.ndarray, ""]  # of γ, or `NONE` if the norm itself counts
    # Of (ω₁, ζ₁, ω₂, ζ₂), for the first signals: those of the unknown systems.
    dynamic_outputs: Int[np.ndarray, "a sections 4"]
    dynamic_inputs: Int[np.ndarray, "b sections 4"]
    centres: Float[np.ndarray, " sections"]  # the logarithms of the frequencies at θ = 0
    power: Any = eqx.field(converter=np.float64, default=POWER)
    safety: Any = eqx.field(converter=np.float64, default=SAFETY)

    @classmethod
    def of(cls, channel: Channel, diagonal: bool, units: Units, new: Iterator[int]) -> "Scaling":
        """`new` gives unused indices. If `diagonal`, each signal of z and w gets its own factor."""
        (p, m), size = channel.sizes, 1 + 4 * SECTIONS
        own = np.array([[next(new) for _ in range(size)] for _ in channel.doubts], int)
        rows, columns = (
            np.repeat(own.reshape(-1, size), [sizes[side] for sizes in channel.doubts], axis=0)
            for side in (1, 0)
        )
        factors = [NONE, *(next(new) for _ in range(p - 1))] if diagonal else None
        low, high = np.log(units.speeds.min()) - 1, np.log(units.speeds.max()) + 1
        return cls(
            outputs=np.append(rows[:, 0], factors or np.full(p, NONE)),
            inputs=np.append(columns[:, 0], factors or np.full(m, NONE)),
            level=np.asarray(next(new) if channel.doubts and p else NONE),
            dynamic_outputs=rows[:, 1:].reshape(-1, SECTIONS, 4),
            dynamic_inputs=columns[:, 1:].reshape(-1, SECTIONS, 4),
            centres=low + (high - low) * np.arange(1, SECTIONS + 1) / (SECTIONS + 1),
        )

    @property
    def doubted(self) -> tuple[int, int]:
        return len(self.dynamic_outputs), len(self.dynamic_inputs)

    @property
    def used(self) -> Int[np.ndarray, " t"]:
        arrays = self.outputs, self.level, self.dynamic_outputs
        return np.setdiff1d(np.concatenate([*map(np.ravel, arrays)]), NONE)

    @property
    def states(self) -> int:
        return 2 * SECTIONS * sum(self.doubted)

    def applied(self, system: StateSpace, theta: Any) -> StateSpace:
        """D M D⁻¹, with the outputs that are not an unknown system's over γ."""
        xp, (p, m), (a, b) = namespace(self, system, theta), system.D.shape, self.doubted
        theta, (A, B, C, D) = xp.append(theta, 0.0), matrices(system, xp)
        left = xp.exp(theta[self.outputs] - theta[self.level] * (np.arange(p) >= a).astype(float))
        left, right = left[:, None], xp.exp(-theta[self.inputs])[None]
        system = StateSpace(A, B * right, left * C, left * D * right, system.dt)
        if not a:
            return system
        after = _sections(self._corners(theta[self.dynamic_outputs]), system.dt)
        before = _sections(self._corners(theta[self.dynamic_inputs])[::-1], system.dt)
        return series(series(beside(before, after=m - b), system), beside(after, after=p - a))

    def limit(self, theta: Float[np.ndarray, " t"], limit: float) -> float:
        """The norm of the scaled system at which the solver would see this value."""
        if self.level == NONE or not limit > 0:
            return limit
        return (limit / np.exp(theta[self.level])) ** (1 / self.power) / (1 + self.safety)

    def seen(self, norms: Planes, upper: float, theta: np.ndarray) -> tuple[Planes, float]:
        """What the solver sees of the scaled system's norm. The last parameters are θ."""
        if self.level == NONE:
            return norms, upper
        gamma, factor = np.exp(theta[self.level]), 1 + self.safety
        heights = np.append(factor * norms.heights, 1.0)
        values = np.where(heights > 0, gamma * heights**self.power, heights)
        rates = np.pad(factor * norms.slopes, [(0, 1), (0, 0)])
        rates *= self.power / np.where(heights > 0, heights, 1.0)[:, None]
        rates[:, self.level - len(theta)] += 1
        slopes = np.where(np.isfinite(values), values, 0.0)[:, None] * rates
        return Planes(values, slopes), gamma * np.maximum(factor * upper, 1.0) ** self.power

    def log_gains(self, theta: Float[np.ndarray, "*b t"], w: Frequencies, dt: float) -> list[Any]:
        """Of D on the outputs and on the inputs, each shaped (*b, frequencies, signals)."""
        theta = np.concatenate([theta, np.zeros((*theta.shape[:-1], 1))], axis=-1)
        w = (2 / dt * np.tan(np.minimum(w * dt, np.pi) / 2) if dt else w)[:, None, None]
        found = []
        sides = (self.outputs, self.dynamic_outputs), (self.inputs, self.dynamic_inputs)
        for constant, dynamic in sides:
            above, below = (
                np.log(np.hypot(omega / w - w / omega, 2 * zeta))
                for omega, zeta in self._corners(theta[..., dynamic][..., None, :, :, :])
            )
            gains = np.repeat(theta[..., None, constant], len(w), axis=-2)
            gains[..., : len(dynamic)] += (above - below).sum(-1)
            found.append(gains)
        return found

    def gain(self, theta: Float[np.ndarray, " t"], dt: float) -> Gain:
        """At each frequency: the scaled gain or, with a level, the least γ that would hold."""

        def gain(responses: Responses, w: Frequencies) -> np.ndarray:
            left, right = self.log_gains(theta, w, dt)
            scaled = responses * np.exp(left[:, :, None] - right[:, None])
            if self.level == NONE:
                return largest_gain(scaled)
            rows, rest = np.split(np.nan_to_num(scaled, nan=1e100), [self.doubted[0]], axis=1)
            used, directions = np.linalg.eigh(rows.conj().mT @ rows)
            slack = (1 - CERTAIN) ** 2 - used
            gains = largest_gain(rest @ directions / np.sqrt(np.abs(slack))[:, None])
            return np.where(slack.min(1) > 0, gains, np.inf)

        return gain

    def _corners(self, theta: Any) -> list[tuple[Any, Any]]:
        """ω and ζ of the sections' numerators, and of their denominators."""
        xp = namespace(self, theta)
        centres = xp.broadcast_to(self.centres, theta.shape[:-1])
        return [
            (
                xp.exp(centres + FREQUENCY_RANGE * xp.tanh(theta[..., i] / FREQUENCY_RANGE)),
                xp.exp(DAMPING_RANGE * xp.tanh(theta[..., i + 1] / DAMPING_RANGE)),
            )
            for i in (0, 2)
        ]


def _sections(corners: list[tuple[Any, Any]], dt: float) -> StateSpace:
    """For each signal, the product of ω₂ (s² + 2 ζ₁ ω₁ s + ω₁²) / (ω₁ (s² + 2 ζ₂ ω₂ s + ω₂²))."""
    xp, whole = namespace(corners), None
    for k in range(SECTIONS):
        (a, za), (b, zb) = ((omega[:, k], zeta[:, k]) for omega, zeta in corners)
        W, zero = xp.diag(b), xp.zeros((len(b), len(b)))
        A = xp.block([[zero, W], [-W, xp.diag(-2 * zb * b)]])
        C = xp.hstack([xp.diag(a / b - b / a), xp.diag(2 * (za - zb * b / a))])
        section = StateSpace(A, xp.vstack([zero, W]), C, xp.diag(b / a))
        whole = section if whole is None else series(whole, section)
    assert whole is not None
    return tustin(whole, dt) if dt else whole
