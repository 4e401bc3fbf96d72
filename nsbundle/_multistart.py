"""One problem from several starts, one after another or spread over devices."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ._driver import SolverState
from ._minimize import solve, step_limit
from ._objectives.blackbox import relaying_errors
from ._objectives.layout import Layout, as_floats
from ._objectives.problem import Problem
from ._proximity_control import ProximityControl, blank_state, given_solver, run_on
from ._runtime.arrays import replace
from ._runtime.batches import Devices, spread, stack, take
from ._runtime.compile import compiled, is_transformed
from ._runtime.options import whole_number
from ._solution import Solution, solution_of
from ._solver.oracle import Box
from ._solver.status import Status

Callback = Callable[[int, SolverState], Any]


class Multistart(eqx.Module):
    """The results of `multistart`.

    Attributes:
        best: The run with the lowest value among the feasible ones, or else the least infeasible.
            A successful run is preferred to one that is lower by no more than its tolerance.
        index: Its position among the starts.
        runs: All runs, as one `Solution` whose arrays have a leading axis.
        interrupted: Whether Ctrl-C ended the work. `runs` then has only those that had begun.
    """

    best: Solution
    index: Int[Array, ""]
    runs: Solution
    interrupted: bool = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"Best of {len(self.runs.status)} runs, from start {self.index}: {self.best!r}"


def _each(starts: PyTree) -> list[PyTree]:
    if type(starts) is list:
        each = [as_floats(start) for start in starts]
    else:
        starts = as_floats(starts)
        sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(starts) if eqx.is_array(leaf)}
        if len(sizes) != 1 or sizes == {()}:
            raise ValueError(
                "starts must be a list of starts, or have one leading axis throughout."
            )
        each = [take(starts, index) for index in range(sizes.pop()[0])]
    if not each:
        raise ValueError("starts is empty.")
    if len({(layout.structure, layout.shapes) for layout in map(Layout.of, each)}) > 1:
        raise ValueError("All starts must have the same structure, shapes and dtypes.")
    return each


@compiled
def _run_group(shared: tuple, states: SolverState, limits: Any, devices: Devices) -> SolverState:
    return spread(lambda shared, item: run_on(*shared, *item), shared, (states, limits), devices)


@compiled
def _ranked(runs: Solution, interrupted: bool) -> Multistart:
    flat = runs.state._flat
    feasible = jnp.where(runs.success, True, flat.best.feasible) & ~jnp.isnan(runs.value)
    values = runs.value - jnp.where(runs.success, flat.tolerances.slack, 0)
    violations = jnp.where(jnp.isnan(runs.violation + runs.value), jnp.inf, runs.violation)
    index = jnp.argmin(
        jnp.where(jnp.any(feasible), jnp.where(feasible, values, jnp.inf), violations)
    )
    return Multistart(take(runs, index), index, runs, interrupted)


@compiled
def _solutions(states: SolverState, stopped: Any, fixed: Any) -> Solution:
    runs = eqx.filter_vmap(lambda state: solution_of(state, *fixed))(states)
    return replace(runs, status=jnp.where(stopped, Status.stopped.value, runs.status))


def _in_stretches(
    shared: tuple[ProximityControl, Problem],
    box: Box | None,
    starts: list[PyTree],
    limit: int,
    devices: Devices,
    callback: Callback | None,
    every: int,
) -> Multistart:
    """Return to Python every few steps, for the callback and so that Ctrl-C is heard."""
    width = 1 if devices is None else len(devices)
    states: dict[int, SolverState] = {}
    stopped, fixed, interrupted = set(), None, False

    def is_running(index: int) -> bool:
        return index not in stopped and bool(states[index]._flat.running)

    try:
        for first in range(0, len(starts), width):
            group = [min(first + place, len(starts) - 1) for place in range(width)]
            blanks = [blank_state(*shared, Layout.of(starts[i]), box, starts[i]) for i in group]
            together, fixed = stack([state for state, _ in blanks]), blanks[0][1]
            going = [True] * width
            for done in range(0, limit + 1, every):
                limits = np.int32(min(every, limit + 1 - done)) * np.array(going, np.int32)
                together = jax.device_get(_run_group(shared, together, limits, devices))
                for place, index in enumerate(group):
                    if going[place] and index == first + place:
                        states[index] = take(together, place)
                        if callback is not None and callback(index, states[index]):
                            stopped |= {index} if is_running(index) else set()
                going = [is_running(index) for index in group]
                if not any(going):
                    break
    except KeyboardInterrupt:
        if not states:
            raise
        interrupted = True
        stopped |= {i for i in states if is_running(i) and states[i].stats.evaluations <= limit}
    flags = np.array([index in stopped for index in states])
    return _ranked(_solutions(stack(list(states.values())), flags, fixed), interrupted)


def multistart(
    fn: Callable[..., Any],
    starts: PyTree,
    args: Any = (),
    *,
    solver: ProximityControl | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    constraints: Any = None,
    equalities: Any = None,
    has_aux: bool = False,
    max_steps: int | None = None,
    devices: Sequence[Any] | None = None,
    callback: Callback | None = None,
    every: int = 50,
) -> Multistart:
    """Minimise from several starts, with one compilation. Other arguments are as in `minimize`.

    Outside `jit`, Ctrl-C ends the work and returns what has been found.

    Args:
        starts: A list of starts, or one pytree whose arrays have a leading axis.
        devices: Spread the starts over these, such as `jax.devices()`. With several processes,
            each must make the same call, and each gets all results.
        callback: `callback(index, state)` is called in Python with the `SolverState` of a run,
            every `every` evaluations and at its end. A true result ends that run, with
            `Status.stopped`. Not available under `jit`.
        every: The evaluations between two returns to Python.
    """
    shared = given_solver(solver), Problem.of(fn, args, constraints, equalities, has_aux)
    each, every = _each(starts), whole_number("every", every, 1)
    layout = Layout.of(each[0])
    box, limit = layout.box(bounds), step_limit(max_steps, layout)
    used = None if devices is None else tuple(devices)
    if used == ():
        raise ValueError("devices is empty.")

    def run() -> Multistart:
        if not is_transformed():
            return _in_stretches(shared, box, each, int(limit), used, callback, every)
        if callback is not None:
            raise TypeError(
                "callback needs concrete values, so it cannot be used under jit or vmap."
            )

        def from_start(shared: tuple, x0: PyTree) -> Solution:
            solver, problem, box, limit = shared
            return solve(solver, problem, Layout.of(x0), box, x0, None, limit)

        padded = each + each[-1:] * (-len(each) % len(used or (None,)))
        runs = spread(from_start, (*shared, box, limit), stack(padded), used)
        return _ranked(take(runs, slice(len(each))), False)

    return relaying_errors(shared[1], run)
