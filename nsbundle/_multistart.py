"""One problem from several starts, one after another or spread over devices."""

from collections.abc import Callable, Sequence
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ._driving.solve import Solve, run_on
from ._driving.state import SolverState
from ._driving.stepwise import Run
from ._minimize import step_limit
from ._objectives.layout import Layout, as_floats
from ._proximity_control import ProximityControl, given_solver
from ._runtime.arrays import on_device
from ._runtime.batches import Devices, spread, stack, take
from ._runtime.checks import refusing
from ._runtime.compile import compiled, is_traced, is_transformed
from ._runtime.options import whole_number
from ._runtime.sharding import on_automatic_axes
from ._solution import Solution, delivered
from ._solver.state import State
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
        arrays = [leaf for leaf in jax.tree.leaves(starts) if eqx.is_array(leaf)]
        wanted = "starts must be a list of starts, or have one leading axis throughout."
        with refusing(ValueError, wanted):
            chex.assert_scalar_positive(min((leaf.ndim for leaf in arrays), default=0))
            chex.assert_tree_shape_prefix(arrays, arrays[0].shape[:1])
        each = [take(starts, index) for index in range(len(arrays[0]))]
    if not each:
        raise ValueError("starts is empty.")
    if len({(layout.structure, layout.shapes) for layout in map(Layout.of, each)}) > 1:
        raise ValueError("All starts must have the same structure, shapes and dtypes.")
    return each


def _ranked(runs: Solution, interrupted: bool) -> Multistart:
    xp: Any = jnp if is_traced(runs) else np
    flat = runs.state._flat
    feasible = (runs.success | flat.best.feasible) & ~xp.isnan(runs.value)
    values = runs.value - xp.where(runs.success, flat.slack, 0)
    violations = xp.where(xp.isnan(runs.violation + runs.value), np.inf, runs.violation)
    index = xp.argmin(xp.where(xp.any(feasible), xp.where(feasible, values, np.inf), violations))
    return Multistart(delivered(take(runs, index)), on_device(index), delivered(runs), interrupted)


@compiled
def _run_group(driver: Any, own: Any, states: State, limits: Any, devices: Devices) -> State:
    def run(driver: Any, item: tuple) -> State:
        return run_on(driver if own is None else item[0], *item[1:])

    return spread(run, driver, (own, states, limits), devices)


class _Group:
    """Runs that go on side by side, one on each device, in one compiled loop."""

    def __init__(self, solves: list[Solve], points: list[Any], devices: Devices) -> None:
        self.solves, self.devices = solves, devices
        self.together = stack([s.blank_state(x)._flat for s, x in zip(solves, points, strict=True)])

    def advance(self, limits: np.ndarray) -> None:
        first, differ = self.solves[0], any(s is not self.solves[0] for s in self.solves)
        own = stack([solve.driver for solve in self.solves]) if differ else None
        self.together = jax.device_get(
            first.call(_run_group, own, self.together, limits, self.devices)
        )

    def states(self, interrupted: bool = False) -> list[State]:
        return [take(self.together, place) for place in range(len(self.solves))]


class _Alone:
    """One run, driven from Python."""

    def __init__(self, run: Run, x: Any) -> None:
        self.run = run
        self.run.begin(x)

    def advance(self, limits: np.ndarray) -> None:
        self.run.advance(int(limits[0]))

    def states(self, interrupted: bool = False) -> list[State]:
        return [self.run.interrupted() if interrupted else self.run.state]


def _in_stretches(
    solves: list[Solve],
    points: list[Any],
    limit: int,
    devices: Devices,
    callback: Callback | None,
    every: int,
) -> Multistart:
    """Return to Python every few steps, for the callback and so that Ctrl-C is heard."""
    width = 1 if devices is None else len(devices)
    states: dict[int, State] = {}
    stopped, interrupted, group, runs, run = set(), False, [], None, None

    def is_running(index: int) -> bool:
        return index not in stopped and bool(states[index].running)

    try:
        for first in range(0, len(points), width):
            group, runs = [min(first + place, len(points) - 1) for place in range(width)], None
            if devices is None and solves[first].stepwise:
                if run is None or solves[first] is not solves[0]:
                    run = solves[first].run()
                runs = _Alone(run, points[first])
            else:
                runs = _Group([solves[i] for i in group], [points[i] for i in group], devices)
            going = [True] * width
            for done in range(0, limit + 1, every):
                runs.advance(np.int32(min(every, limit + 1 - done)) * np.array(going, np.int32))
                for place, (index, state) in enumerate(zip(group, runs.states(), strict=True)):
                    if going[place] and index == first + place:
                        states[index] = state
                        if callback is not None and callback(index, solves[index].held(state)):
                            stopped |= {index} if is_running(index) else set()
                going = [is_running(index) for index in group]
                if not any(going):
                    break
    except KeyboardInterrupt:
        latest = zip(group, runs.states(interrupted=True) if runs else (), strict=False)
        states |= {index: state for index, state in latest if state.stats.evaluations}
        if not states:
            raise
        interrupted = True
        stopped |= {i for i in states if is_running(i) and states[i].stats.evaluations <= limit}
    if not interrupted and any(solves[i].was_misread(state) for i, state in states.items()):
        others = {id(solve): solve.by_planes() for solve in solves}
        if not any(other.staged.inner.second_order for other in others.values()):
            solves = [others[id(solve)] for solve in solves]
            return _in_stretches(solves, points, limit, devices, callback, every)
    solutions = [
        solves[i].solution_at(
            state, unfinished=Status.stopped if i in stopped else Status.max_steps
        )
        for i, state in states.items()
    ]
    return _ranked(stack(solutions), interrupted)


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
    solver, each, every = given_solver(solver), _each(starts), whole_number("every", every, 1)
    layout = Layout.of(each[0])
    box, limit = layout.box(bounds), step_limit(max_steps, layout)
    used = None if devices is None else tuple(devices)
    if used == ():
        raise ValueError("devices is empty.")

    @on_automatic_axes
    def from_all(*problem: Any) -> Multistart:
        if not is_transformed():
            # Arrays in a start that are not variables belong to its problem.
            layouts = list(map(Layout.of, each)) if jax.tree.leaves(layout.fixed) else [layout]
            solves = [
                solver._solve(one, box, *problem, shared=False if used else None) for one in layouts
            ]
            solves *= len(each) // len(solves)
            return _in_stretches(
                solves, list(map(layout.flatten, each)), int(limit), used, callback, every
            )
        if callback is not None:
            raise TypeError(
                "callback needs concrete values, so it cannot be used under jit or vmap."
            )

        def from_start(_: None, x0: PyTree) -> Solution:
            solve = solver._solve(own := Layout.of(x0), box, *problem, differentiable=True)
            return solve.solution(own.flatten(x0), None, limit)

        padded = each + each[-1:] * (-len(each) % len(used or (None,)))
        return _ranked(take(spread(from_start, None, stack(padded), used), slice(len(each))), False)

    return from_all(fn, args, constraints, equalities, has_aux)
