"""The record of a run."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._runtime.arrays import Count, Vector, count, replace
from .._runtime.memory import refuse_if_too_large
from .._solver.oracle import Sample
from .._solver.state import Phase, State

MOST_ENTRIES = 2**25
"""Points are recorded only if they take no more numbers than this (256 MiB in float64)."""


class History(eqx.Module):
    """One entry for each evaluation of a call of `minimize`, the start first.

    Under `jit` the arrays have room for `max_steps + 1` entries, and are NaN from `length` on.

    Attributes:
        value: The objective at the centre, after the evaluation.
        violation: The largest violation of a constraint there.
        trial_value: The objective at the point evaluated; a lower bound after an early exit.
        x: The point evaluated, in the form of `x0` with a leading axis. None if the record would
            exceed 2²⁵ numbers; lower `max_steps` to have it.
        serious: Whether that point became the centre.
        tau: The proximity parameter τ after the evaluation.
        length: The number of entries.
    """

    value: Float[Array, " steps"]
    violation: Float[Array, " steps"]
    trial_value: Float[Array, " steps"]
    x: PyTree
    serious: Bool[Array, " steps"]
    tau: Float[Array, " steps"]
    length: Count


def blank_history(room: int, x: Vector) -> History:
    """Room for `room` evaluations."""
    refuse_if_too_large(10 * room * x.dtype.itemsize, "The history", "Lower max_steps.")
    row = jnp.full(room, jnp.nan, x.dtype)
    points = jnp.full((room, len(x)), jnp.nan, x.dtype) if room * len(x) <= MOST_ENTRIES else None
    return History(row, row, row, points, jnp.zeros(room, bool), row, count())


def entry_of(before: State, sample: Sample, after: State) -> History:
    """The evaluation that led from `before` to `after`."""
    return History(
        value=after.centre.value,
        violation=after.centre.violation,
        trial_value=sample.value,
        x=before.request,
        serious=before.is_in(Phase.start)
        | (after.stats.serious_steps > before.stats.serious_steps),
        tau=after.findings.tau,
        length=None,  # pyright: ignore[reportArgumentType]
    )


def record(history: History, before: State, sample: Sample, after: State) -> History:
    """The history with the evaluation from `before` to `after` added, if there is room."""
    index, entry = history.length, entry_of(before, sample, after)
    entry = replace(entry, x=None) if history.x is None else entry
    rows = jax.tree.map(
        lambda rows, row: rows.at[index].set(row.astype(rows.dtype)),
        replace(history, length=None),
        entry,
    )
    return replace(rows, length=index + 1)


def history_of(entries: list[History], n: int, dtype: Any) -> History:
    """The history made of single entries, as the loop in Python collects them."""

    def column(name: str, dtype: Any = dtype) -> Any:
        return np.array([getattr(entry, name) for entry in entries], dtype)

    return History(
        value=column("value"),
        violation=column("violation"),
        trial_value=column("trial_value"),
        x=column("x").reshape(-1, n) if len(entries) * n <= MOST_ENTRIES else None,
        serious=column("serious", bool),
        tau=column("tau"),
        length=np.int32(len(entries)),  # pyright: ignore[reportArgumentType]
    )


def trimmed(history: History) -> History:
    """The history without its unused entries."""
    length = int(history.length)
    return jax.tree.map(lambda rows: rows[:length] if rows.ndim else rows, history)
