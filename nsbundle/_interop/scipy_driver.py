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

from .._driver import SolverState
from .._minimize import step_limit
from .._objectives.layout import Layout
from .._proximity_control import ProximityControl, given_solver
from .._reading.reader import find_pieces
from .._runtime.arrays import Vector
from .._runtime.options import whole_number
from .._solution import solution_of
from .._solver.status import Status
from . import scipy_problem
from .told import Told

LIMIT_REACHED, STOPPED_BY_CALLBACK = 1, 99
"""SciPy's own codes. Other failures have the number of their `Status`."""


@jax.custom_jvp
def _told(x: Vector, rows: Array) -> Array:
    return rows[:, 0]


_told.defjvps(lambda change, _, x, rows: rows[:, 1:] @ change, None)


def _inequalities(x: Vector, *args: Array) -> Array:
    return _told(x, args[2])


def _equalities(x: Vector, *args: Array) -> Array:
    return _told(x, args[3])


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


def _result(state: SolverState) -> OptimizeResult:
    stats = state.stats
    return OptimizeResult(
        x=np.array(state.x),
        fun=float(state.value),
        maxcv=float(state.violation),
        nit=int(stats.serious_steps),
        nfev=int(stats.evaluations),
        njev=int(stats.evaluations),
    )


def _calls_for_stop(callback: Callable[..., Any], state: SolverState) -> bool:
    centre = state._flat.centre
    x = np.array(centre.outer)
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # A builtin without a signature.
        wants_result = False
    try:
        if wants_result:
            result = _result(state)
            result.update(x=x, fun=float(centre.value), maxcv=float(centre.violation))
            callback(intermediate_result=result)
        else:
            callback(x)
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
    maxiter: int | None = None,
    maxfev: int | None = None,
    disp: bool = False,
    solver: ProximityControl | None = None,
    **others: Any,
) -> OptimizeResult:
    """A `method=` for `scipy.optimize.minimize`. It works in float64, whatever JAX's setting.

    A function without `jac` must be one that JAX can differentiate, and its kinks are then read as
    by `minimize`. An iteration is a serious step.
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
    most_steps = np.inf if maxiter is None else whole_number("maxiter", int(maxiter), 0)
    most_calls = None if maxfev is None else whole_number("maxfev", int(maxfev), 1)
    if jac is True:  # SciPy splits such a function itself, but a direct call does not.
        fun, jac = _split(fun)

    with jax.enable_x64(True):
        objective = scipy_problem.linearised(fun, jac, args, x0, "fun")
        ranges = scipy_problem.ranges(constraints, x0)
        sides = scipy_problem.box(bounds, len(x0))
        layout = Layout.of(x0)
        if most_calls is None:
            most_calls = int(step_limit(None, layout)) + 1 + 10 * (maxiter or 0)

        def traced(x: Vector, *told: Any) -> Array:
            return jnp.reshape(fun(x, *args), ())

        # The kinks of a JAX function are worth a compilation of its own.
        readable = solver.find_pieces and not callable(jac) and find_pieces(traced, jnp.asarray(x0))
        fn = traced if readable else Told()

        def evaluate(x: np.ndarray) -> tuple:
            value, slope = (x[:1], x[None]) if readable else objective(x)
            if value.size != 1:
                raise ValueError(f"fun must return a scalar, but it returned {value.size} values.")
            return value[0], slope[0], *scipy_problem.rows(ranges, x)

        box = layout.box(sides)
        told = evaluate(x0 if box is None else np.clip(x0, box.lower, box.upper))
        functions: Any = {"constraints": _inequalities, "equalities": _equalities} if ranges else {}
        state = solver.init(fn, x0, told, bounds=sides, **functions)
        steps, code, message = 0, None, ""
        while code is None:
            state = solver.step(fn, state, told, **functions)
            stepped, steps = int(state.stats.serious_steps) > steps, int(state.stats.serious_steps)
            if stepped and callback is not None and _calls_for_stop(callback, state):
                code, message = STOPPED_BY_CALLBACK, "`callback` raised `StopIteration`."
            elif (status := Status(int(state.status))) != Status.running:
                code, message = 0 if state.success else int(status), status.message
            elif steps >= most_steps or int(state.stats.evaluations) >= most_calls:
                limit = "iterations (maxiter)" if steps >= most_steps else "evaluations (maxfev)"
                code, message = LIMIT_REACHED, f"The maximum number of {limit} was reached."
            else:
                told = evaluate(np.array(state._flat.request))

        result = _result(state)
        certificate = jax.tree.map(float, solution_of(state, None, "").certificate)
        slope = np.array(state._flat.basis.outer_slopes(state._flat.trial.aggregate.slope))
    result.update(
        success=code == 0, status=code, message=message, jac=slope, certificate=certificate
    )
    if disp:
        print(f"{message}\n  fun: {result.fun:.12g}, nit: {result.nit}, nfev: {result.nfev}")
    return result
