"""Exact zero-order-hold discretisation of continuous parts with delays of any length.

Each state is shifted in time by an offset of its own, its *clock*, chosen so that no delay is left
between two states. The delays then lie at the inputs. Those are held over each period, so the
sampled system only has to remember a few of their past values.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import shortest_path

from .._systems.connect import block_diagonal, diagonal, matrices, series
from .._systems.periods import are_one, at_period
from .._systems.state_space import StateSpace

# Each period of a delay is a state, and an evaluation costs the cube of all states.
MAX_PERIODS = 1000
# Sums of delays, in periods, are the same if they agree to so many decimals.
DECIMALS = 9
# A continuous system that is recovered by the matrix logarithm must, when sampled again, match the
# given one to within this, relatively.
RECOVERED = 1e-9

Terms = dict[float, Float[np.ndarray, "rows columns"]]  # [[A, B], [C, D]], by its delay in periods


class Entangled(ValueError):
    """The delays cannot be moved to the holds and samplers."""


def in_periods(name: str, time: float, dt: float) -> float:
    periods = round(time / dt) if are_one(time, round(time / dt) * dt) else time / dt
    if periods > MAX_PERIODS:
        raise ValueError(
            f"The Delay of {name} is {periods:.6g} periods of {dt:g}, but at most {MAX_PERIODS} "
            "are taken. Sample more slowly."
        )
    return periods


def linked(A: Any) -> Bool[np.ndarray, "n n"]:
    """Entry (i, j) says whether state j drives state i, directly or through other states."""
    return np.isfinite(shortest_path(np.asarray(A) != 0)) if len(A) else np.zeros((0, 0), bool)


def sampled(system: StateSpace, periods: Float[np.ndarray, " d"], dt: float) -> StateSpace:
    """Discretise a system whose last outputs feed its last inputs through delays of `periods`.

    The other inputs are held, and the other outputs sampled. The result has the system's own states
    first, and then the remembered inputs.
    """
    n, terms = len(system.A), _terms(system, periods)
    clocks, (rows, columns) = _clocks(terms, n), terms[0.0].shape
    A = sum(M[:n, :n] for M in terms.values())
    pattern = linked(A)

    @functools.cache
    def over(span: float) -> tuple[np.ndarray, np.ndarray]:
        """exp(A t) and its integral, for t = `span` periods. Structural zeros stay exact."""
        both = scipy.linalg.expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * span * dt)
        return both[:n, :n] * pattern, both[:n, n:] * pattern

    # The vector (next state, outputs) is `present` times the state, plus the sum of `past[age]`
    # times the input of `age` periods ago.
    present, past = np.zeros((rows, n)), {0: np.zeros((rows, columns - n))}
    driving = [
        (round(lag - clock, DECIMALS), M[:n, n:] * (clocks == clock)[:, None])
        for lag, M in terms.items()
        for clock in np.unique(clocks[M[:n, n:].any(1)])
    ]

    def read(factors: Float[np.ndarray, "rows n"], ahead: float) -> None:
        """Add the term `factors` @ (the state `ahead` periods from now) to `present` and `past`."""
        present[:] += factors @ over(ahead)[0]
        for lag, B in driving:
            for age in range(max(math.floor(lag - ahead), 0), math.ceil(lag) + 1):
                begins, ends = max(lag - age, 0.0), min(lag - age + 1, ahead)
                if (span := round(ends - begins, DECIMALS)) > 0:
                    change = factors @ over(round(ahead - ends, DECIMALS))[0] @ over(span)[1] @ B
                    past[age] = past.get(age, 0) + change

    read(np.eye(rows, n), 1.0)
    for lag, M in terms.items():
        outputs = M * (np.arange(rows) >= n)[:, None]
        past[math.ceil(lag)] = past.get(math.ceil(lag), 0) + outputs[:, n:]
        for clock in np.unique(clocks[outputs[:, :n].any(0)]):
            read(outputs[:, :n] * (clocks == clock), round(-lag - clock, DECIMALS))
    return _with_memory(present, past, dt)


def _terms(system: StateSpace, periods: Float[np.ndarray, " d"]) -> Terms:
    """The system's matrices, split by the total delay along each path that passes no state."""
    A, B, C, D = matrices(system, np)
    M = np.block([[A, B], [C, D]])
    rows, columns = np.subtract(M.shape, len(periods))
    terms, entering = {0.0: M[:rows, :columns]}, {0.0: M[rows:, :columns]}
    for _ in periods:
        further: Terms = {}
        for before, factors in entering.items():
            for j in np.flatnonzero(factors.any(1)):
                lag = round(float(before + periods[j]), DECIMALS)
                leaving = np.outer(M[:, columns + j], factors[j])
                terms[lag] = terms.get(lag, 0) + leaving[:rows]
                further[lag] = further.get(lag, 0) + leaving[rows:]
        entering = further
    if any(factors.any() for factors in entering.values()):
        raise Entangled
    return terms


def _clocks(terms: Terms, n: int) -> Float[np.ndarray, " n"]:
    """The clock c of each state x, in periods: x(t) = ξ(t - c), where ξ is the shifted state.

    No delay is left between two shifted states, and no output needs a past value of one.
    """
    edges = [(i, j, lag) for lag, M in terms.items() for i, j in np.argwhere(M[:n, :n])]
    neighbours: list[list[tuple[int, float]]] = [[] for _ in range(n)]
    for i, j, lag in edges:
        neighbours[j].append((i, lag))
        neighbours[i].append((j, -lag))
    read = np.max([np.where(M[n:, :n].any(0), lag, 0.0) for lag, M in terms.items()], axis=0)
    clocks = np.full(n, np.nan)
    for first in (i for i in range(n) if np.isnan(clocks[i])):
        clocks[first], group = 0.0, [first]
        for j in group:  # It grows until it has all the states that are joined to the first.
            for i, lag in neighbours[j]:
                if np.isnan(clocks[i]):
                    clocks[i] = clocks[j] + lag
                    group.append(i)
        clocks[group] -= (clocks + read)[group].max()
    if any(np.round(clocks[i] - clocks[j] - lag, DECIMALS - 1) for i, j, lag in edges):
        raise Entangled
    return np.round(clocks, DECIMALS)


def _with_memory(present: np.ndarray, past: dict[int, np.ndarray], dt: float) -> StateSpace:
    """The sampled system, with shift registers for past inputs. Inputs that act alike share one."""
    n, ages = present.shape[1], max(past)
    history = np.array([past.get(age, 0 * past[0]) for age in range(1, ages + 1)] or [0 * past[0]])
    columns: dict[bytes, list[int]] = {}
    for j in np.flatnonzero(history.any((0, 1))).tolist():
        columns.setdefault((history[..., j] + 0.0).tobytes(), []).append(j)
    factors, shifts, feeds = [present], [np.zeros((0, n))], [np.zeros((0, past[0].shape[1]))]
    for alike in columns.values():
        own = history[..., alike[0]]
        length = np.flatnonzero(own.any(1))[-1] + 1
        factors.append(own[:length].T)
        shifts.append(np.eye(length, k=-1))
        feeds.append(np.outer(np.eye(length)[0], np.isin(np.arange(history.shape[2]), alike)))
    factors = np.hstack(factors)
    A = np.vstack([factors[:n], block_diagonal(*shifts)])
    return StateSpace(A, np.vstack([past[0][:n], *feeds]), factors[n:], past[0][n:], dt)


def delayed_at_period(name: str, system: StateSpace, time: float, dt: float) -> StateSpace:
    """A system with an input delay of `time`, discretised on its own at the period `dt`.

    If the system is already sampled and the delay is not a whole number of periods, the system is
    taken to be the zero-order-hold equivalent of a continuous one.
    """
    if not dt:
        return at_period(name, system, dt)
    periods, m = in_periods(name, time, dt), system.D.shape[1]
    if system._timebase != 0:
        system = at_period(name, system, dt)
        if periods % 1 == 0:
            return _shifted(system, int(periods))
        system = _recovered(name, system, periods)
    A, B, C, D = matrices(system, np)
    through = np.block([[0 * D, D], [np.eye(m), np.zeros((m, m))]])
    cut = StateSpace(A, np.hstack([0 * B, B]), np.vstack([C, 0 * B.T]), through)
    return sampled(cut, np.full(m, periods), dt)


def _shifted(system: StateSpace, periods: int) -> StateSpace:
    """The system delayed by whole periods, with the registers on the side with fewer signals."""
    if not periods:
        return system
    (p, m), ends = system.D.shape, np.eye(periods)
    shift = diagonal(
        [StateSpace(np.eye(periods, k=-1), ends[:, :1], ends[-1:])] * min(p, m), system.dt
    )
    return series(shift, system) if m < p else series(system, shift)


def _recovered(name: str, system: StateSpace, periods: float) -> StateSpace:
    A, B, C, D = matrices(system, np)
    (n, m), poles = B.shape, np.linalg.eigvals(A)
    if n and not np.any((poles.real <= 0) & (np.abs(poles.imag) <= RECOVERED)):
        step = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])
        rates = np.real(scipy.linalg.logm(step))
        if np.abs(scipy.linalg.expm(rates) - step).max() <= RECOVERED * np.abs(step).max():
            return StateSpace(rates[:n, :n] / system.dt, rates[:n, n:] / system.dt, C, D)
    raise ValueError(
        f"The Delay of {name} is {periods:.6g} periods of {system.dt:g}. A fraction of a period "
        "needs a continuous system, or one that was sampled from it. Give the parts in continuous "
        "time, in Loop(..., dt=)."
    )
