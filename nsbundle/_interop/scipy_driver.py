"""The solver as a custom method of `scipy.optimize.minimize`.

The user's functions are called from Python and the solver is told the results, so one compiled
step serves every problem of a size, and exceptions need no relay.
"""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import OptimizeResult

from .._driving.state import reported
from .._minimize import MOST_STEPS, step_limit
from .._objectives.layout import Layout
from .._proximity_control import ProximityControl, given_solver, without_reading
from .._runtime.arrays import Vector
from .._runtime.options import whole_number
from .._solver.oracle import Box
from .._solver.state import State
from .._solver.status import is_success
from . import scipy_problem
from .scipy_function import FalseTrace, Linearised, Point
from .told import Told

DIFFERENCES = (
    " Slopes were taken by finite differences, which blur kinks closer than 1e-7: for a sharper "
    "result, give jac or write the function in JAX."
)

LIMIT_REACHED, STOPPED_BY_CALLBACK = 1, 99
"""SciPy's own codes. Other failures have the number of their `Status`."""


@jax.custom_jvp
def _told(x: Vector, rows: Array) -> Array:
    return rows[:, 0]


_told.defjvps(lambda change, _, x, rows: rows[:, 1:] @ change, None)


def _limit(name: str, value: Any, least: int) -> float | None:
    return value if value is None or value == np.inf else whole_number(name, int(value), least)


def _with_tolerance(solver: ProximityControl, tol: float | None) -> ProximityControl:
    if tol is None:
        return solver
    numbers = solver._numbers | {"tolerance": ProximityControl(tolerance=tol).tolerance}
    return eqx.tree_at(lambda solver: solver._numbers, solver, numbers)


def _split(pair: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """`fun` and `jac` from a function that returns both; `jac` must be called second."""
    slopes = []

    def fun(x: np.ndarray, *args: Any) -> Any:
        value, slope = pair(x, *args)
        slopes.append(slope)
        return value

    return fun, lambda x, *args: slopes.pop()


def _calls_for_stop(callback: Callable[..., Any], result: OptimizeResult) -> bool:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # A builtin without a signature.
        wants_result = False
    try:
        callback(intermediate_result=result) if wants_result else callback(result.x)
    except StopIteration:
        return True
    return False


@dataclasses.dataclass
class _Task:
    """A call of `scipy_method`. Its counts and limits span all attempts."""

    solver: ProximityControl
    layout: Layout
    box: Box | None
    objective: Linearised
    ranges: list[scipy_problem.Range]
    callback: Callable[..., Any] | None
    most_steps: float | None
    most_calls: float | None
    steps: int = 0
    evaluations: int = 0

    @property
    def _functions(self) -> list[Linearised]:
        return [self.objective, *(constraint.fn for constraint in self.ranges)]

    @property
    def _calls(self) -> int:
        return max(self.objective.calls, self.evaluations)

    def _evaluate(self, x: Point) -> list[np.ndarray]:
        """The value, its slope, and the rows of the inequalities and of the equalities."""
        if (trace := self.objective.trace) is None:
            value, slope = self.objective(x)
        else:  # The solver evaluates the trace itself.
            self.objective.visit(x)
            value, slope = np.zeros(trace.values.shapes.shape), np.zeros((1, len(x)))
        if value.size != 1:
            raise ValueError(f"fun must return a scalar, but it returned {value.size} values.")
        return [value, slope[0], *scipy_problem.rows(self.ranges, x)]

    def _limit_reached(self) -> str | None:
        if self.most_steps is not None and self.steps >= self.most_steps:
            return "The maximum number of iterations (maxiter) was reached."
        more = 0 if self.most_steps in (None, np.inf) else 10 * self.most_steps
        most = np.inf if self.most_calls else int(step_limit(None, self.layout)) + 1 + more
        if self.evaluations >= min(most, MOST_STEPS) or self._calls >= (self.most_calls or np.inf):
            return "The maximum number of evaluations (maxfev) was reached."
        return None

    def _report(self, state: State, of_centre: bool = False) -> OptimizeResult:
        point = state.centre if of_centre else reported(state)
        return OptimizeResult(
            x=np.array(point.x[: self.layout.size]),
            fun=float(point.value),
            maxcv=float(point.violation),
            nit=self.steps,
            nfev=self.evaluations,
            njev=self.evaluations,
        )

    def _attempt(self, x0: Point, inside: Point) -> OptimizeResult:
        """One run, with the traces that have not proved false so far."""
        first, trace, n = self._evaluate(inside), self.objective.trace, len(x0)
        told = tuple(map(jnp.asarray, first))
        solve = self.solver._solve(
            self.layout,
            self.box,
            Told() if trace is None else lambda x, *_: trace.values(x)[0],
            told,
            (lambda x, *told: _told(x, told[2])) if self.ranges else None,
            (lambda x, *told: _told(x, told[3])) if self.ranges else None,
        )
        constants = list(enumerate(solve.problem.constants))
        places = [(place, k) for place, value in constants for k in range(4) if value is told[k]]
        (run := solve.run()).begin(self.layout.flatten(x0))

        def tell() -> None:
            nonlocal first
            arrays, first = first or self._evaluate(run.request[:n]), None
            self.evaluations += 1
            for place, k in places:
                run.constants[place] = arrays[k]

        earlier, code, message = self.steps, None, None
        while code is None:
            run.step(tell)
            steps = earlier + int(run.news.serious_steps)
            stepped, self.steps = steps > self.steps, steps
            callback = stepped and self.callback
            if callback and _calls_for_stop(callback, self._report(run.state, of_centre=True)):
                code, message = STOPPED_BY_CALLBACK, "`callback` raised `StopIteration`."
            elif not run.news.running:
                code = 0 if is_success(status := run.state.status) else int(status)
                message = solve.solution_at(run.state).message
            elif message := self._limit_reached():
                code = LIMIT_REACHED

        if solve.was_misread(state := run.state):
            self.solver = without_reading(self.solver)
            return self._attempt(x0, inside)
        result = self._report(state)
        result.update(
            success=code == 0,
            status=code,
            message=message,
            jac=np.array(state.findings.subgradient[:n]),
            certificate=jax.tree.map(float, solve.solution_at(state).certificate),
        )
        try:
            for function in self._functions:
                function.confirm(result.x, with_neighbours=not run.news.running)
        except FalseTrace:
            if not run.news.running and code != STOPPED_BY_CALLBACK:
                raise
            # The user has ended the run, so only the report can be mended.
            value, _, below, level = self._real_values(result.x)
            result.update(fun=value.item(), maxcv=max([0.0, *below[:, 0], *np.abs(level[:, 0])]))
        return result

    def _real_values(self, x: Point) -> list[np.ndarray]:
        for function in self._functions:
            function.trace = None
        return self._evaluate(x)

    def result(self, x0: Point, inside: Point) -> OptimizeResult:
        """Solve from `x0`, whose nearest point within the bounds is `inside`."""
        result = None
        while result is None:
            with contextlib.suppress(FalseTrace):  # Each time there is one trace fewer.
                result = self._attempt(x0, inside)
        result.message += DIFFERENCES * any(function.by_differences for function in self._functions)
        result.nfev = self._calls
        return result


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: float | None = None,
    maxfev: float | None = None,
    disp: bool = False,
    solver: ProximityControl | None = None,
    **others: Any,
) -> OptimizeResult:
    """A `method=` for `scipy.optimize.minimize`. It works in float64, whatever JAX's setting.

    If a function has no `jac`, and JAX can trace it, and the trace agrees with real calls, its
    kinks are read as by `minimize`. Otherwise its slopes are finite differences, and the message
    says so. An iteration is a serious step.
    `hess`, `hessp`, `keep_feasible` and unknown options are refused. Beside SciPy's fields, the
    result has `maxcv` and `certificate`, and its `jac` is the certificate's subgradient.

    Args:
        tol: The `tolerance` of `ProximityControl`.
        maxiter: The most iterations.
        maxfev: The most evaluations.
        disp: Whether to print the outcome.
        solver: Other options, as a `ProximityControl`.
    """
    refused = [name for name, value in others.items() if value is not None]
    if refused:
        raise ValueError(f"nsbundle.scipy_method cannot honour {', '.join(refused)}.")
    solver = _with_tolerance(given_solver(solver), tol)
    if np.iscomplexobj(x0):
        raise TypeError("x0 must be real.")
    x0 = np.asarray(x0, float).ravel()
    most_steps, most_calls, n = _limit("maxiter", maxiter, 0), _limit("maxfev", maxfev, 1), len(x0)
    if jac is True:  # SciPy splits such a function itself, but a direct call does not.
        fun, jac = _split(fun)

    with jax.enable_x64(True):
        layout = Layout.of(x0)
        box = layout.box(scipy_problem.box(bounds, n))
        sides = box and (np.asarray(box.lower), np.asarray(box.upper))
        objective = Linearised(fun, jac, args, "fun", sides).read(x0)
        ranges = scipy_problem.ranges(constraints, x0, sides)
        task = _Task(solver, layout, box, objective, ranges, callback, most_steps, most_calls)
        result = task.result(x0, x0 if sides is None else np.clip(x0, *sides))
    if disp:
        print(f"{result.message}\n  fun: {result.fun:.12g}, nit: {result.nit}, nfev: {result.nfev}")
    return result
