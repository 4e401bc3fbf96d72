"""The state-space system."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._runtime.compile import is_traced

# Larger matrices print as their shape alone.
MAX_PRINTED_ENTRIES = 64

# As python-control's dt: 0 or a period; True for any period; None for continuous time as well.
Timebase = float | bool | None


class StateSpace(eqx.Module):
    """The system `x' = A x + B u, y = C x + D u`.

    Args:
        A, B, C: real matrices, as arrays or nested lists. A vector is read as the only
            column of `B` or the only row of `C`. All three are empty for a static gain.
        D: the feedthrough; `None` or `0` gives zeros of the right shape.
        dt: 0 for continuous time, otherwise the sampling period. `True` takes the period of what
            the system is joined to, and alone means 1. `None` suits continuous time too, and alone
            means 0. It is static: a new value compiles anew.

    NumPy input and lists are kept as NumPy float64, so nothing is rounded when JAX is
    in its default float32 mode.
    """

    A: Float[Array, "states states"]
    B: Float[Array, "states inputs"]
    C: Float[Array, "outputs states"]
    D: Float[Array, "outputs inputs"]
    dt: float = eqx.field(static=True)
    _open: bool = eqx.field(static=True, init=False)  # whether dt was given as True or None

    def __init__(self, A: Any, B: Any, C: Any, D: Any = None, dt: Timebase = 0) -> None:
        A, B, C = as_real_array("A", A), as_real_array("B", B), as_real_array("C", C)
        D = None if D is None else as_real_array("D", D)
        if (A.size <= 1 and A.ndim < 2) or A.shape == (1, 0):
            A = A.reshape(A.size, A.size)
        if A.ndim != 2 or A.shape[0] != A.shape[1]:
            raise ValueError(f"A must be a square matrix, but has shape {A.shape}.")
        states = len(A)
        if states == 0 and B.size == C.size == 0 and D is not None and D.ndim <= 2:
            D = D if D.ndim == 2 else D.reshape(1, -1)
            B, C = np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
        B = B if B.ndim >= 2 else B.reshape((1, B.size) if states == 1 else (B.size, 1))
        C = C if C.ndim >= 2 else C.reshape((C.size, 1) if states == 1 else (1, C.size))
        if B.ndim != 2 or B.shape[0] != states:
            raise ValueError(f"B must have {states} rows, one per state, but has shape {B.shape}.")
        if C.ndim != 2 or C.shape[1] != states:
            raise ValueError(
                f"C must have {states} columns, one per state, but has shape {C.shape}."
            )
        shape = (C.shape[0], B.shape[1])
        if D is None or (D.ndim == 0 and not is_traced(D) and float(D) == 0):
            D = np.zeros(shape)
        if D.ndim < 2 and 1 in shape and D.size == math.prod(shape):
            D = D.reshape(shape)
        if D.shape != shape:
            raise ValueError(
                f"D must have shape {shape}, the rows of C by the columns of B, "
                f"but has shape {D.shape}."
            )
        self.A, self.B, self.C, self.D = A, B, C, D  # pyright: ignore[reportAttributeAccessIssue]
        self.dt, self._open = _sampling_period(dt), dt is None or dt is True

    @property
    def _timebase(self) -> Timebase:
        return (bool(self.dt) or None) if self._open else self.dt

    def to_control(self) -> Any:
        """This system as a `control.StateSpace`."""
        try:
            import control
        except ImportError as error:
            raise ImportError("to_control needs python-control: `pip install control`.") from error
        return control.ss(*(np.asarray(M) for M in (self.A, self.B, self.C, self.D)), self.dt)

    def to_scipy(self) -> Any:
        """This system as a `scipy.signal.StateSpace`."""
        from scipy import signal

        matrices = (np.asarray(M) for M in (self.A, self.B, self.C, self.D))
        return signal.StateSpace(*matrices, **{"dt": self.dt} if self.dt else {})

    def __repr__(self) -> str:
        lines = [f"  {name}={_describe(getattr(self, name))}," for name in "ABCD"]
        return "\n".join(["StateSpace(", *lines, f"  dt={self.dt:g},", ")"])


def assembled(A: Any, B: Any, C: Any, D: Any, dt: Timebase) -> StateSpace:
    """From matrices that are known to fit. Checking them would be most of the cost of a diagram."""
    system = object.__new__(StateSpace)
    vars(system).update(A=A, B=B, C=C, D=D, dt=float(dt or 0), _open=dt is None or dt is True)
    return system


def as_real_array(name: str, value: Any) -> Any:
    """`value` as a floating-point array, finite if it is concrete. Errors name it `name`."""
    traced = is_traced(value)
    try:
        convert = jnp.asarray if traced else np.asarray
        array = value if isinstance(value, jax.Array) else convert(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a matrix of numbers, with rows of one length.") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must be a dense matrix of real numbers, but has {array.dtype}.")
    if not traced and not np.isfinite(np.asarray(value, dtype=np.float64)).all():
        raise ValueError(f"{name} has a NaN or infinite entry.")
    if isinstance(array, np.ndarray):
        return array.astype(np.float64)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _sampling_period(dt: Any) -> float:
    if is_traced(dt):
        raise TypeError("dt must be a plain number: it is static and cannot be traced.")
    period = 0.0 if dt is None else float(dt)
    if not 0 <= period < math.inf:
        raise ValueError(f"dt must be 0 (continuous time) or a positive period, but is {dt}.")
    return period


def _describe(matrix: Any) -> str:
    if not eqx.is_array(matrix):
        return repr(matrix)
    if is_traced(matrix) or not 0 < matrix.size <= MAX_PRINTED_ENTRIES:
        return f"{matrix.dtype}{list(matrix.shape)}"
    return np.array2string(np.asarray(matrix), precision=6, separator=", ", prefix="  A=")
