"""A progress display for a loop."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp

from .arrays import Count, Flag, Scalar

EVERY = 10
"""Steps between two reports, each of which is a call from the device to the host."""


def progress_bar(**options: Any) -> Any:
    """A tqdm bar: a widget in a notebook that has ipywidgets, and text elsewhere."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm warns when it falls back to text.
        from tqdm.auto import tqdm
    return tqdm(**options)


class _Display:
    """One bar at a time. The length of a run is unknown, so it counts rather than fills."""

    def __init__(self) -> None:
        self.bar: Any = None

    def show(self, steps: Any, value: Any, promise: Any, wanted: Any, last: Any) -> None:
        if not wanted:  # Under vmap every step reports.
            return
        if self.bar is not None and steps < self.bar.n:  # The last run was interrupted.
            self.close()
        if self.bar is None:
            self.bar = progress_bar(desc="minimize", unit=" evaluations")
        text = f"f = {float(value):.10g}, predicted decrease {float(promise):.1e}"
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(int(steps) - self.bar.n)
        if last:
            self.close()

    def close(self) -> None:
        self.bar.close()
        self.bar = None


_DISPLAY = _Display()


def show(steps: int, value: float, promise: float, last: bool = False) -> None:
    """Show the progress of a loop in Python."""
    _DISPLAY.show(steps, value, promise, True, last)


def report(steps: Count, value: Scalar, promise: Scalar, last: Flag | bool = False) -> None:
    """Show the progress after `steps` evaluations, now and then or if they are the `last`."""
    wanted = jnp.asarray(last) | (steps % EVERY == 1)
    shown = (steps, value, promise, wanted, last)
    jax.lax.cond(wanted, lambda: jax.debug.callback(_DISPLAY.show, *shown), lambda: None)
