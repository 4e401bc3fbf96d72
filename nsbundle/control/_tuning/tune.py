"""Tuning a controller of fixed structure: which runs are made, and in what order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._runtime.compile import is_traced
from ..._runtime.options import whole_number
from ..._runtime.progress import progress_bar
from .._goals.goal import number
from .._systems.plant import Plant
from .._systems.precision import GOLDEN, in_float64
from .assessment import FEASIBLE, UNSTABLE
from .buildable.mildest import seek_milder
from .design import Design
from .hidden_modes import fixed_modes
from .report import design_of
from .runs import FINE, Outcome, Runner
from .task import MAX_GAIN, Task

# The loop gains of the starts cover these decades evenly, beginning with the second number.
LEAST_DECADE, FIRST_DECADE, MOST_DECADE = -2.0, 0.0, 3.0
# For each start, so many points are drawn at most, until one can be stabilised.
DRAWS_PER_START = 4
# A lower minimum often lies at much higher gain than the best found, in about the same direction.
BOOST = 30.0
# Where the starts end this far apart, relatively, there are several minima. So many more runs, and
# at most half as many as starts, then begin around the best, whose size a start can only guess.
DISAGREEMENT, PERTURBATIONS = 1e-2, 2
# Where so many starts or more all end this close, relatively, there is one minimum, at finite gain.
QUORUM, AGREEMENT = 3, 1e-5
# The best design is refined by fresh runs, so long as each gains this much, relatively.
MAX_REFINEMENTS, WORTH_REFINING = 3, 1e-3


def tune(
    plant: Plant | Sequence[Plant],
    block: Any,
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

    Each start is first stabilised, by its spectral abscissa, and then tuned until it converges,
    stalls or falls behind. The best is then refined. Of the designs within 0.1% of it, the
    mildest is returned: that with the lowest gain and speed, and clear of the edge of stability.
    The search is local, so more starts may find a better design. Ctrl-C returns the best so far.

    A mistake in the arguments raises. A design that could not be found has `success` false and a
    `message` with the cause. It works whether or not x64 is on, but not under `jit`.

    Args:
        plant: a `Plant`, or a list of them that one controller must serve.
        block: `Gain()`, `FixedOrder(order)`, `PID()`, a `BlockDiagonal`, or your own equinox
            module that returns a `StateSpace` when called. Its values, if any, are the first start.
        goals: a list of goals; by default `[Hinf()]`.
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
    starts, seed = whole_number("starts", starts, 1), whole_number("seed", seed, 0)
    min_decay = float(number("min_decay", np.nan if min_decay is None else min_decay))
    if min_decay < 0:
        raise ValueError(f"min_decay must not be negative, but is {min_decay}.")
    target = None if target is None else float(number("target", target))
    if devices is not None and len(devices) == 0:
        raise ValueError("devices is empty.")

    def run(plant: Any, block: Any, goals: Any) -> Design:
        task = Task.of(plant, block, goals, min_decay, target)
        rng = np.random.default_rng(seed)
        for i, each in enumerate(task.plants):
            if fault := fixed_modes(each, min_decay):
                x = task.start(rng, 1.0, as_given=True)
                name = f"Plant {i}" if len(task.plants) > 1 else "The plant"
                outcome = Outcome((UNSTABLE, np.inf), x, x, "not stabilised", 0)
                return design_of(task, [outcome], fault=f"{name} is {fault}")
        with progress_bar(desc="tune", total=starts, unit="start", disable=not progress) as bar:
            runner = Runner(task, devices, lambda: _show(bar, runner) if progress else None)
            try:
                _run_starts(runner, starts, rng, bar)
                if starts > 1:
                    _restart_near_best(runner, starts, rng)
                _finish(runner)
            except KeyboardInterrupt:
                if not runner.outcomes:
                    raise
                runner.interrupted = True
            runner.report()
        return design_of(task, runner.outcomes, interrupted=runner.interrupted)

    return in_float64("tune", run, plant, block, goals)


def _show(bar: Any, runner: Runner) -> None:
    gamma = runner.best.gamma if runner.outcomes else np.inf
    bar.set_postfix_str(f"gamma = {gamma:.6g}, {runner.evaluations} evaluations")


def _run_starts(runner: Runner, starts: int, rng: np.random.Generator, bar: Any) -> None:
    task, span = runner.task, MOST_DECADE - LEAST_DECADE
    drawn = tuned = 0
    while tuned < starts and drawn < DRAWS_PER_START * starts and not runner.finished:
        # Whoever gives a start and asks for one run wants that start alone.
        if starts == drawn == 1 and task.has_start:
            break
        given = drawn == 0 and task.has_start
        batch = range(drawn, drawn + (1 if given else min(runner.width, starts - tuned)))
        decades = [
            LEAST_DECADE + (FIRST_DECADE - LEAST_DECADE + span * GOLDEN * k) % span for k in batch
        ]
        points = [task.start(rng, 10**d, k == 0) for k, d in zip(batch, decades, strict=True)]
        stable = runner.from_points(points, barely=given)
        drawn, tuned = batch.stop, tuned + stable
        bar.update(stable)


def _restart_near_best(runner: Runner, starts: int, rng: np.random.Generator) -> None:
    """Look for lower minima from the best one."""
    values = [o.rank[1] for o in runner.outcomes if o.rank[0] == FEASIBLE]
    spread = max(values, default=0.0) - min(values, default=0.0)
    if len(values) >= QUORUM and spread < AGREEMENT:
        return
    perturbations = min(PERTURBATIONS, starts // 2) if spread > DISAGREEMENT else 0
    for index in range(perturbations + 1):
        origin = runner.best
        if runner.finished or origin.assessment is None:
            return
        point = origin.x * (
            1 + rng.standard_normal(origin.x.shape) if index < perturbations else BOOST
        )
        if np.abs(point).max() < MAX_GAIN:
            runner.from_points([point], origin=origin)


def _finish(runner: Runner) -> None:
    """Make the best design milder or, if that is not worth it, refine it."""
    for _ in range(MAX_REFINEMENTS):
        before = runner.best
        if runner.finished or before.assessment is None:
            return
        if not seek_milder(runner) and not runner.finished:
            runner.descend([runner.best], FINE)
        if runner.best.rank > (before.rank[0], before.rank[1] - WORTH_REFINING):
            return
