"""Systems from python-control and `scipy.signal`. Their response is kept, or else we raise."""

import numbers
import sys
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from ..axis import in_s
from ..connect import diagonal, response, series, static_gain
from ..periods import retimed
from ..precision import positive
from ..state_space import StateSpace, Timebase, as_real_array
from .minimal import ROUNDINGS, entry_sizes, without_common_roots, without_shared_poles
from .rational import Rational

# The error allowed in a converted response, relative to the response and to its peak.
RTOL, PEAK_RTOL = 1e-7, 1e-11
# A transfer function is refused if rounding its coefficients once can change it by more than this.
MAX_DOUBT = 0.05
# A root is looked at from this far off the axis, relative to its frequency, and from further off.
OFFSETS = 1e-3, 0.3
# Nearer to z = 1 than this, a pole's own rounding would show in the response.
SLOWEST_SAMPLED = 1e-7

Fractions = list[list[tuple[Any, Any]]]  # each entry's numerator and denominator


def as_state_space(system: Any) -> StateSpace:
    """A `StateSpace` from one of ours, python-control's or `scipy.signal`'s.

    Matrices are taken as they are. A transfer function gets a minimal realisation.
    """
    if isinstance(system, StateSpace):
        if np.ndim(system.A) != 2:
            raise ValueError(
                f"A has shape {np.shape(system.A)}: use jax.vmap for a batch of systems."
            )
        return system
    control, signal = _libraries()
    if signal is not None and isinstance(system, signal.StateSpace):
        return StateSpace(system.A, system.B, system.C, system.D, _scipy_period(system))
    if signal is not None and isinstance(system, signal.ZerosPolesGain):
        zeros = np.atleast_2d(system.zeros)
        pairs = zip(zeros, np.broadcast_to(system.gain, len(zeros)), strict=True)
        rows = [[Rational.of_roots(z, system.poles, k)] for z, k in pairs]
        return _realised(rows, _scipy_period(system))
    if isinstance(system, getattr(control, "StateSpace", ())):
        return StateSpace(system.A, system.B, system.C, system.D, system.dt)
    if (fractions := fractions_of(system)) is None:
        raise TypeError(
            "Expected a StateSpace(A, B, C, D), or a state-space system or transfer function of "
            f"python-control or scipy.signal, but got {type(system).__name__}."
            + " A measured response can be a part of a Loop."
            * (hasattr(system, "omega") or hasattr(system, "frequencies"))
        )
    return from_fractions(*fractions)


def is_numbers(given: Any) -> bool:
    return isinstance(given, numbers.Number | list | tuple) or eqx.is_array(given)


def frequency_data_of(given: Any) -> tuple[np.ndarray, np.ndarray, Timebase] | None:
    """The frequencies, the response at each and the `dt` of python-control's `frd`; else None."""
    if not isinstance(given, getattr(_libraries()[0], "FrequencyResponseData", ())):
        return None
    response = given.frdata if hasattr(given, "frdata") else given.fresp
    return np.asarray(given.omega, float), np.moveaxis(response, -1, 0), given.dt


def system_or_gain(name: str, given: Any) -> StateSpace:
    """A system, number or matrix as a system."""
    if is_numbers(given):
        gain = as_real_array(name, given)
        if gain.ndim > 2:
            raise ValueError(f"{name} must be a matrix, but has shape {gain.shape}.")
        return static_gain(gain if gain.ndim == 2 else gain.reshape(1, -1), None)
    try:
        return as_state_space(given)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {error}") from None


def fractions_of(system: Any) -> tuple[Fractions, Timebase] | None:
    """The entries and the `dt` of a transfer function; None for anything else."""
    control, signal = _libraries()
    if isinstance(system, getattr(control, "TransferFunction", ())):
        rows = zip(system.num, system.den, strict=True)
        return [list(zip(*row, strict=True)) for row in rows], system.dt
    if signal is not None and isinstance(system, (signal.TransferFunction, signal.ZerosPolesGain)):
        ratio = system.to_tf()
        return [[(above, ratio.den)] for above in np.atleast_2d(ratio.num)], _scipy_period(system)
    return None


def from_fractions(rows: Fractions, dt: Any) -> StateSpace:
    return _realised([[Rational.of_polynomials(*pair, dt) for pair in row] for row in rows], dt)


def signal_names(system: Any) -> tuple[tuple[str, ...], tuple[str, ...]] | None:
    """Of the inputs and the outputs, where the library has them."""
    if isinstance(system, getattr(_libraries()[0], "LTI", ())):
        return tuple(system.input_labels), tuple(system.output_labels)
    return None


def _libraries() -> tuple[Any, Any]:
    # Whoever holds such a system has imported its library, so we need not.
    return sys.modules.get("control"), sys.modules.get("scipy.signal")


def _scipy_period(system: Any) -> Any:
    # In SciPy the class tells the kind of time, and None only leaves the period open.
    return isinstance(system, _libraries()[1].dlti) and (system.dt or True)


def _realised(rows: list[list[Rational]], timebase: Timebase) -> StateSpace:
    dt = StateSpace([], [], [], 0.0, timebase).dt
    entries, (p, m) = [entry for row in rows for entry in row], (len(rows), len(rows[0]))
    for entry in entries:
        _refuse_if_doubtful(entry, dt)
    points = _points(entries, dt)
    wanted = np.array([entry.response(points) for entry in entries]).T.reshape(-1, p, m)
    doubts = np.array([entry.doubt(points) for entry in entries]).T.reshape(-1, p, m)
    entries = [without_common_roots(entry, _points([entry], dt), dt) for entry in entries]

    # In units in which the entries are of like size, so that a small one counts as much.
    sizes = np.median(np.abs(wanted), axis=0)
    outputs = _power_of_two(positive(sizes.max(1)))
    inputs = _power_of_two(positive((sizes / outputs[:, None]).max(0)))
    system = diagonal([entry.realised(dt) for entry in entries], dt)
    system = _between(np.tile(np.eye(m), (p, 1)), system, np.kron(np.diag(1 / outputs), 1 / inputs))
    system = without_shared_poles(system, entries, _points(entries, dt))
    system = _between(np.diag(inputs), system, np.diag(outputs))

    units = np.outer(outputs, inputs)
    allowed = (RTOL + ROUNDINGS * doubts) * entry_sizes(wanted / units) * units
    allowed += PEAK_RTOL * np.abs(wanted).max(0)
    if not np.all(np.abs(response(system, points) - wanted) <= allowed):
        raise ValueError(
            "The transfer function could not be realised without changing its frequency response. "
            "Build it in state space from small factors."
        )
    return retimed(system, timebase)


def _between(before: np.ndarray, system: StateSpace, after: np.ndarray) -> StateSpace:
    return series(series(static_gain(before, system.dt), system), static_gain(after, system.dt))


def _power_of_two(sizes: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    return np.exp2(np.round(np.log2(sizes)))


def _beside(roots: Complex[np.ndarray, " k"], dt: float) -> Complex[np.ndarray, " points"]:
    """Points near the axis, at the frequencies of those roots that are not integrators."""
    s = in_s(roots, dt)
    w = np.minimum(np.concatenate([np.abs(s), np.abs(s.imag)]), np.pi / dt if dt else np.inf)
    w = w[w > (SLOWEST_SAMPLED / dt if dt else 0)]
    w = w[np.unique(np.round(np.log(w) / OFFSETS[0]), return_index=True)[1]]
    # Stretched a little, so that no round number puts a root on a point.
    s = np.outer(w, np.array(OFFSETS) * np.sqrt(np.pi / 3) + 1j).ravel()
    return np.exp(s * dt) if dt else s


def _points(entries: list[Rational], dt: float) -> Complex[np.ndarray, " points"]:
    """Where responses are compared: beside every pole, a decade off, and beside slow zeros."""
    poles = in_s(np.concatenate([entry.poles for entry in entries]), dt)
    zeros = in_s(np.concatenate([entry.zeros for entry in entries]), dt)
    speeds = np.abs(poles[poles != 0]) if poles.any() else np.array([0.1 / dt if dt else 1.0])
    slow = np.abs(zeros[np.abs(zeros) < speeds.min()])
    s = np.concatenate([poles, -slow, [-speeds.min() / 10, -speeds.max() * 10, -speeds.max()]])
    return _beside(np.exp(s * dt) if dt else s, dt)


def _refuse_if_doubtful(entry: Rational, dt: float) -> None:
    # Judged at the poles, from well off the axis: at a zero, any relative error is large.
    points = _beside(entry.poles, dt)[1::2]
    if len(points) == 0:
        return
    sizes = np.abs(entry.response(points))
    if np.max(entry.doubt(points) * sizes) > MAX_DOUBT * sizes.max():
        raise ValueError(
            "The polynomials of this transfer function are too ill-conditioned to define its "
            "frequency response: rounding has already changed it. Give it in state space or as "
            "zeros and poles, and if it is sampled, convert it before sampling."
        )
