"""The solver as a custom method of `scipy.optimize.minimize`.

The user's functions are called from Python and the solver is told the results, so one compiled
step serves every problem of a size, and exceptions need no relay.
"""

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
from .._objectives.interface import Evaluation, Objective
from .._objectives.layout import Layout
from .._proximity_control import ProximityControl, given_solver
from .._runtime.arrays import Scalar, Vector
from .._runtime.options import whole_number
from .._solver.state import State
from .._solver.status import is_success
from . import scipy_problem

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


class _FirstRow(Objective):
    """The objective, which heads a table of values and slopes."""

    def __call__(self, x: Vector, *args: Array) -> Scalar:
        return args[0][0, 0]

    def evaluate(self, x: Vector, *args: Array, reject_above: Scalar) -> Evaluation:
        return Evaluation(args[0][0, 0], args[0][0, 1:])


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


def _result(state: State, n: int, of_centre: bool = False) -> OptimizeResult:
    point, stats = state.centre if of_centre else reported(state), state.stats
    return OptimizeResult(
        x=np.array(point.outer[:n]),
        fun=float(point.value),
        maxcv=float(point.violation),
        nit=int(stats.serious_steps),
        nfev=int(stats.evaluations),
        njev=int(stats.evaluations),
    )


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

    If a function has no `jac` and JAX can trace it, its kinks are read as by `minimize`. If JAX
    cannot, its slopes are finite differences, and the message says so. An iteration is a serious
    step.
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
        objective = scipy_problem.Linearised(fun, jac, args, "fun", sides).read(x0)
        ranges = scipy_problem.ranges(constraints, x0, sides)

        def evaluate(x: np.ndarray) -> list[np.ndarray]:
            value, slope = objective(x) if objective.code is None else (x[:1], x[None])
            if value.size != 1:
                raise ValueError(f"fun must return a scalar, but it returned {value.size} values.")
            return [np.c_[value, slope], *scipy_problem.rows(ranges, x)]

        first = evaluate(x0 if sides is None else np.clip(x0, *sides))
        table, split = jnp.asarray(np.concatenate(first)), 1 + len(first[1])
        solve = solver._solve(
            layout,
            box,
            _FirstRow() if objective.code is None else lambda x, _: fun(x, *args),
            (table,),
            (lambda x, table: _told(x, table[1:split])) if ranges else None,
            (lambda x, table: _told(x, table[split:])) if ranges else None,
        )
        places = [index for index, value in enumerate(solve.problem.constants) if value is table]
        (run := solve.run()).begin(x0)

        def tell() -> None:
            nonlocal first, evaluations
            rows, first, evaluations = first or evaluate(run.request[:n]), None, evaluations + 1
            for place in places:
                run.constants[place] = np.concatenate(rows)

        more = 0 if most_steps in (None, np.inf) else 10 * most_steps
        most_evaluations = np.inf if most_calls else int(step_limit(None, layout)) + 1 + more
        evaluations, steps, code, message = 0, 0, None, ""
        while code is None:
            run.step(tell)
            stepped, steps = run.news.serious_steps > steps, run.news.serious_steps
            calls = max(objective.calls, evaluations)
            if stepped and callback and _calls_for_stop(callback, _result(run.state, n, True)):
                code, message = STOPPED_BY_CALLBACK, "`callback` raised `StopIteration`."
            elif not run.news.running:
                code = 0 if is_success(status := run.state.status) else int(status)
                message = solve.solution_at(run.state).message
            elif most_steps is not None and steps >= most_steps:
                code, message = (
                    LIMIT_REACHED,
                    "The maximum number of iterations (maxiter) was reached.",
                )
            elif evaluations >= min(most_evaluations, MOST_STEPS) or calls >= (
                most_calls or np.inf
            ):
                code, message = (
                    LIMIT_REACHED,
                    "The maximum number of evaluations (maxfev) was reached.",
                )

        result = _result(state := run.state, n)
        certificate = jax.tree.map(float, solve.solution_at(state).certificate)
    message += DIFFERENCES * any(f.by_differences for f in (objective, *(r.fn for r in ranges)))
    result.update(
        success=code == 0,
        status=code,
        message=message,
        nfev=max(objective.calls, evaluations),
        jac=np.array(state.basis.outer_slopes(state.trial.aggregate.slope)[:n]),
        certificate=certificate,
    )
    if disp:
        print(f"{message}\n  fun: {result.fun:.12g}, nit: {result.nit}, nfev: {result.nfev}")
    return result
