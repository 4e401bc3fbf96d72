"""Tuning a controller of fixed structure."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..._runtime.compile import is_traced
from ..._runtime.options import whole_number
from ..._runtime.progress import progress_bar
from .._goals.goal import number
from .._systems.precision import in_float64
from .design import Design
from .flow import Flow
from .posing.arguments import are_goals
from .posing.task import Task


def tune(
    plant: Any,
    block: Any = None,
    goals: Any = None,
    *,
    starts: int = 10,
    seed: int = 0,
    target: float | None = None,
    min_decay: float = 1e-8,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
) -> Design:
    """Tune a controller: minimise the worst soft goal, under the hard goals and stability.

    Each start is first stabilised, by lowering the spectral abscissa, and then tuned until it
    converges, stalls or falls behind an earlier run. The best design is then refined. Of the
    designs within 0.1% of the best, the mildest is returned, judged by low gain, slow controller
    poles and distance from the edge of stability. The search is local, so more starts may find a
    better design. Ctrl-C returns the best so far.

    With uncertain parameters, `tune` then searches for their worst values, and tunes again with
    those included. If a `Loop` or an `Uncertain` plant has nothing to tune, the goals are only
    evaluated.

    A mistake in the arguments raises. A design that could not be found has `success` false and a
    `message` with the cause. `tune` works whether or not x64 is on, but not under `jit`.

    Args:
        plant: a `Loop`, a `Plant` or an `Uncertain` one, or a list of them that one controller
            must serve. Loops share the free parameters of their blocks, and each keeps its own
            constants and fixed entries.
        block: for a `Plant`: `Gain()`, `FixedOrder(order)`, `PID()`, a `BlockDiagonal`, or your
            own equinox module that returns a `StateSpace` when called. Its values, if any, are the
            first start. An uncertain plant also takes a fixed system, for analysis. A `Loop` holds
            its own blocks. A dict such as `design.controller` replaces them, except for the
            constants in which the loops of a list differ.
        goals: a list of goals; for a `Plant`, by default `[Hinf()]`.
        starts: the number of starts.
        seed: of the random starts.
        target: stop as soon as `gamma` is this or less, with the hard goals met. Missing it is
            no failure: give a goal a `bound` for that.
        min_decay: every closed-loop pole decays at least at this rate, per unit of time. For
            more than a safeguard, `Poles(min_decay=...)` does better.
        progress: whether to show a progress bar.
        devices: spread the starts over these, such as `jax.devices()`.
    """
    if is_traced((plant, block, goals)):
        raise TypeError("tune cannot run under jit, vmap or grad. Use HinfObjective there.")
    if goals is None and are_goals(block):
        block, goals = None, block
    starts, seed = whole_number("starts", starts, 1), whole_number("seed", seed, 0)
    min_decay = float(number("min_decay", np.nan if min_decay is None else min_decay))
    if min_decay < 0:
        raise ValueError(f"min_decay must not be negative, but is {min_decay}.")
    target = None if target is None else float(number("target", target))
    if devices is not None and len(devices) == 0:
        raise ValueError("devices is empty.")

    # In a job of several processes, each process makes all the runs, on its own devices.
    own = [device for device in devices or () if device.process_index == jax.process_index()]

    def run(plant: Any, block: Any, goals: Any) -> Design:
        task = Task.of(plant, block, goals, min_decay, target)
        options = {"desc": "tune", "total": 0, "unit": "start", "miniters": 0}
        with progress_bar(disable=not progress, **options) as bar:
            return Flow(starts, np.random.default_rng(seed), own or [None], bar).design(task)

    return in_float64("tune", run, plant, block, goals)
