"""One call of the solver: trace the problem, then run it in the loop that suits the caller.

Under a JAX transformation, or with data spread over devices, the loop is one compiled program
(`driver.py`). Otherwise Python drives it (`stepwise.py`).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._objectives.blackbox import relaying_errors
from .._objectives.layout import Layout
from .._objectives.problem import Problem
from .._objectives.staging import Merit, Staged, stage
from .._runtime.arrays import Count, Vector, count, detached, replace
from .._runtime.compile import compiled, is_traced, is_transformed
from .._runtime.sharding import is_spread
from .._sensitivity.rule import with_derivatives
from .._solution import Result, Solution, solution_of
from .._solver.oracle import Box
from .._solver.parameters import Parameters
from .._solver.state import Phase, State
from .._solver.status import Status
from .driver import Driver
from .history import History, blank_history, trimmed
from .state import SolverState
from .stepwise import Run


@compiled
def _start(driver: Driver, x: Vector) -> State:
    return detached(driver).stepper.blank(detached(x))


@compiled
def _resume(driver: Driver, old: State, x: Vector) -> State:
    return driver.resume(old, x)


@compiled
def run_on(driver: Driver, state: State, limit: Count) -> State:
    """The state after at most `limit` more evaluations."""
    driver.stepper.check_state(state)
    return detached(driver).run(detached(state), limit)[0]


@compiled
def _solve(
    driver: Driver,
    merit: Merit | None,
    x: Vector,
    old: State | None,
    limit: Count,
    room: int | None,
    progress: bool,
    strict: bool,
) -> tuple[State, Result, History | None]:
    """The whole solve as one program. Derivatives come from `with_derivatives`, not the loop."""
    fixed, x, old = detached((driver, x, old))
    first = fixed.stepper.blank(x) if old is None else fixed.resume(old, x)
    history = None if room is None else blank_history(room, x)
    last, history = fixed.run(first, limit + count(first.is_in(Phase.start)), history, progress)
    return (
        last,
        Result.of(last) if merit is None else with_derivatives(driver, merit, last, strict),
        history,
    )


@dataclasses.dataclass(frozen=True)
class Solve:
    """A problem that is ready to be solved.

    Attributes:
        stepwise: Whether Python drives the loop. Otherwise it is one compiled program.
        shared: Whether a small problem is padded, so that others can share its compiled solver.
        strict: Whether a derivative that does not exist is NaN.
        by_planes: Gives the same solve by cutting planes, for when the kinks were read wrongly.
    """

    problem: Problem
    staged: Staged
    driver: Driver
    stepwise: bool
    shared: bool
    strict: bool
    by_planes: Callable[[], "Solve"]

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        curvature: Any,
        find_pieces: bool,
        strict: bool,
        layout: Layout,
        box: Box | None,
        given: tuple,
        shared: bool | None = None,
        mixed: bool = True,
        differentiable: bool = False,
    ) -> "Solve":
        """Trace the problem `given`.

        Args:
            shared: Whether to pad a small problem. By default, if Python drives the loop.
            mixed: Whether a partly read objective may be modelled by atoms and planes together.
        """
        differentiable &= (traced := is_transformed())
        problem = Problem.of(layout, *given, curvature=curvature, differentiable=differentiable)
        stepwise = not traced and not is_spread(problem.constants)
        shared = stepwise if shared is None else shared

        def staged_with(find: bool) -> "Solve":
            staged = stage(problem, find, shared, differentiable)
            if not mixed and staged.oracle.shapes.expansion and not staged.inner.second_order:
                staged = stage(problem, False, shared, differentiable)
            driver = Driver.of(parameters, staged, problem.constants, box)
            return cls(
                problem, staged, driver, stepwise, shared, strict, lambda: staged_with(False)
            )

        return staged_with(find_pieces)

    def call(self, fn: Callable[..., Any], *args: Any) -> Any:
        """`fn(driver, *args)`, raising what a `BlackBox` raises."""
        return relaying_errors(self.problem.foreign, lambda: fn(self.driver, *args))

    def run(self, history: bool = False) -> Run:
        """A `Run`, which drives the loop from Python."""
        return Run(self.driver, self.problem.foreign, history)

    def held(self, state: State) -> SolverState:
        """The state, wrapped in the public `SolverState`."""
        return SolverState(state, self.problem.layout, self.shared)

    def blank_state(self, x: Vector) -> SolverState:
        """The state before any evaluation."""
        if not self.stepwise:
            return self.held(_start(self.driver, self.driver.padded(x)))
        (run := self.run()).begin(x)
        return self.held(run.state)

    def step(self, state: SolverState) -> SolverState:
        """The state after one more evaluation."""
        if not self.stepwise:
            return replace(state, _flat=self.call(run_on, state._flat, np.int32(1)))
        (run := self.run()).go_on(state._flat)
        run.advance(1)
        return replace(state, _flat=run.state)

    def solution_at(self, state: State, *more: Any, **options: Any) -> Solution:
        """`solution_of` a run that ended in `state`."""
        return solution_of(
            self.problem, self.staged, self.held(state), self.strict, *more, **options
        )

    def solution(
        self,
        x: Vector,
        old: SolverState | None,
        limit: Any,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        """Solve from `x`, or go on from `old`."""
        flat, x = old and old._flat, self.driver.padded(x)
        if not self.stepwise:
            room = int(limit) + 1 if history else None
            options = limit, room, progress, self.strict
            state, result, record = self.call(_solve, self.staged.merit, x, flat, *options)
            return self.solution_at(
                state, result, record if is_traced(record) else record and trimmed(record)
            )
        run = self.run(history)
        if flat is None:
            run.begin(x)
        else:
            run.go_on(flat := jax.device_get(self.call(_resume, flat, x)))
        return self._to_its_end(
            run, int(limit) + (flat is None or bool(flat.is_in(Phase.start))), progress
        )

    def was_misread(self, state: State) -> bool:
        """Whether the model of pieces, which has no planes, disagreed with the function."""
        return self.staged.inner.second_order and bool(np.any(state.misread))

    def _to_its_end(self, run: Run, limit: int, progress: bool) -> Solution:
        """Finish the run within `limit` evaluations. After a misreading, go on with planes."""
        try:
            limit -= run.advance(limit, progress)
        except KeyboardInterrupt:
            if (state := run.interrupted()).stats.evaluations == 0:
                raise
            return self.solution_at(state, None, run.history, Status.stopped)
        state = run.state
        if not self.was_misread(state) or (other := self.by_planes()).staged.inner.second_order:
            return self.solution_at(state, None, run.history)
        x, going_on = state.best.x[: self.problem.layout.size], other.run()
        best = replace(state.best, x=other.driver.padded(x))
        blank = other.blank_state(x)._flat
        going_on.go_on(replace(blank, best=best, stats=state.stats, misread=state.misread))
        going_on.entries = run.entries and [
            replace(e, x=None if e.x is None else other.driver.padded(e.x[: len(x)]))
            for e in run.entries
        ]
        return other._to_its_end(going_on, limit, progress)
