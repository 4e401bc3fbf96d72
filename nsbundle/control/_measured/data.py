"""A measured frequency response, checked and put in order."""

import copy
import functools
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from ..._runtime.options import whole_number
from .._systems.conversion.libraries import frequency_data_of
from .._systems.periods import are_one
from .._systems.state_space import StateSpace, Timebase
from .filling import Filling

# Frequencies within SAME_FREQUENCY, relatively, count as one. Their responses must then agree to
# within SAME_RESPONSE.
SAME_FREQUENCY, SAME_RESPONSE = 1e-9, 1e-6
# Fewer frequencies show nothing of how smooth the response is.
LEAST_FREQUENCIES = 4


class Measured:
    """A part of a `Loop` that is known by its response at some frequencies.

    `Hinf`, `LoopShape`, `Margins` and `H2` are then judged at those frequencies, and stability by
    the Nyquist criterion. A python-control `FrequencyResponseData` is taken as a stable one.

    Args:
        frequencies: in radians per unit of time, in any order. Zero is left out, and a negative one
            gives the conjugate response at its opposite. Or a `FrequencyResponseData`, which also
            gives the `response` and `dt`.
        response: complex numbers, shaped `(frequencies,)` or `(frequencies, outputs, inputs)`, or
            with the frequencies last as in python-control.
        dt: 0 for continuous time, otherwise the sampling period.
        integrators: the number of its poles at s = 0 or z = 1, in all. Each free mass has two.
        unstable_poles: the number of its poles in the right half-plane, or outside the unit circle.

    Attributes:
        frequencies: those that are kept, ascending.
        response: at each of them, shaped `(frequencies, outputs, inputs)`.
    """

    def __init__(
        self,
        frequencies: Any,
        response: Any = None,
        *,
        dt: float = 0,
        integrators: int = 0,
        unstable_poles: int = 0,
    ) -> None:
        if response is None:
            if (data := frequency_data_of(frequencies)) is None:
                raise TypeError("Measured takes frequencies and a response, or an frd.")
            frequencies, response, dt = *data[:2], dt or float(data[2] or 0)
        self.dt = StateSpace([], [], [], 0.0, dt).dt
        self.integrators = whole_number("integrators", integrators, 0)
        self.unstable_poles = whole_number("unstable_poles", unstable_poles, 0)
        self.frequencies, self.response = _in_order(*_shaped(frequencies, response), self.dt)

    @property
    def _timebase(self) -> Timebase:
        return self.dt

    @functools.cached_property
    def _filling(self) -> Filling:
        return Filling(self.frequencies, self.response, self.dt, self.integrators)

    def _delayed(self, name: str, time: float) -> "Measured":
        if self.dt and not are_one(time, round(time / self.dt) * self.dt):
            raise ValueError(
                f"The Delay of {name} is {time / self.dt:.6g} periods, but that of a sampled "
                "measurement must be a whole number."
            )
        new = copy.copy(self)
        vars(new).pop("_filling", None)
        new.response = self.response * np.exp(-1j * time * self.frequencies)[:, None, None]
        return new

    def __repr__(self) -> str:
        (count, p, m), (low, high) = self.response.shape, self.frequencies[[0, -1]]
        return (
            f"Measured({p} × {m}, at {count} frequencies from {low:.4g} to {high:.4g}, "
            f"dt={self.dt:g}, integrators={self.integrators}, unstable_poles={self.unstable_poles})"
        )


def as_measured(name: str, given: Any) -> Measured | None:
    """`given` as a `Measured`, if it is one or a `FrequencyResponseData`. Otherwise None."""
    if isinstance(given, Measured) or frequency_data_of(given) is None:
        return given if isinstance(given, Measured) else None
    try:
        return Measured(given)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _shaped(frequencies: Any, response: Any) -> tuple[np.ndarray, np.ndarray]:
    if np.iscomplexobj(frequencies):
        raise TypeError("frequencies must be real: give ω, and not jω, before the response.")
    try:
        w, G = np.array(frequencies, float), np.array(response, complex)
    except (TypeError, ValueError):
        raise TypeError("Measured takes an array of frequencies and one of responses.") from None
    if w.ndim != 1:
        raise ValueError(f"frequencies must be a vector, but has shape {w.shape}.")
    G = G[:, None, None] if G.ndim == 1 else G
    G = np.moveaxis(G, -1, 0) if G.ndim == 3 and len(G) != len(w) == G.shape[-1] else G
    if G.ndim != 3 or len(G) != len(w) or 0 in G.shape[1:]:
        raise ValueError(
            f"The sizes do not match: there are {len(w)} frequencies, so response must have shape "
            f"({len(w)},) or ({len(w)}, outputs, inputs), but it has shape {np.shape(response)}."
        )
    if not np.isfinite(w).all():
        raise ValueError(f"frequencies has a NaN or infinite entry, at {np.isfinite(w).argmin()}.")
    return w, G


def _in_order(
    w: Float[np.ndarray, " k"], G: Complex[np.ndarray, "k p m"], dt: float
) -> tuple[np.ndarray, np.ndarray]:
    given = w
    if dt:  # A sampled response repeats, as the second half of an FFT does.
        w = w - 2 * np.pi / dt * np.round(w * dt / (2 * np.pi) * (1 - SAME_FREQUENCY))
    kept = np.abs(w) > SAME_FREQUENCY * np.abs(given)
    G, mirrored = np.where(w[:, None, None] < 0, G.conj(), G)[kept], (w != np.abs(given))[kept]
    w = np.minimum(np.abs(w[kept]), np.pi / dt if dt else np.inf)
    if not (finite := np.isfinite(G).all((1, 2))).all():
        raise ValueError(f"response is NaN or infinite at the frequency {w[finite.argmin()]:g}.")
    order = np.argsort(w)
    groups = np.cumsum(np.diff(w[order], prepend=0.0) > SAME_FREQUENCY * w[order])
    order = order[np.lexsort((mirrored[order], groups))]  # Of repeats, prefer one not folded back.
    w, G, first = w[order], G[order], np.searchsorted(groups, groups)
    apart = np.abs(G - G[first]).max((1, 2)) > SAME_RESPONSE * np.abs(G[first]).max((1, 2))
    if apart.any():
        raise ValueError(
            f"The frequency {w[apart.argmax()]:g} is repeated, with responses that disagree. "
            "Average them, or give each measurement a Loop of its own. At a negative frequency, "
            "the response must be the conjugate."
        )
    if len(first := np.unique(first)) < LEAST_FREQUENCIES:
        raise ValueError(
            f"Measured needs at least {LEAST_FREQUENCIES} frequencies above zero, not {len(first)}."
        )
    return w[first], G[first]
