"""Pytrees in, the loop, a `Solution` out."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._driving.state import SolverState, given_state
from ._objectives.layout import Layout, as_floats
from ._proximity_control import ProximityControl, given_solver
from ._runtime.arrays import count
from ._runtime.compile import is_traced
from ._runtime.options import whole_number
from ._runtime.sharding import on_automatic_axes
from ._solution import Solution, delivered

STEPS, STEPS_PER_VARIABLE, MOST_DEFAULT_STEPS = 2000, 100, 25_000
"""The default limit: several times what the hardest test problems of each size take."""

MOST_STEPS = 2**31 - 2
"""The loop counts in int32, and the start is one more evaluation."""


def step_limit(max_steps: Any, layout: Layout) -> Any:
    """`max_steps` as an array, so that a new value does not recompile."""
    if max_steps is None:
        return np.int32(min(STEPS + STEPS_PER_VARIABLE * layout.size, MOST_DEFAULT_STEPS))
    if is_traced(max_steps):
        return count(jnp.minimum(max_steps.astype(int), MOST_STEPS))
    if eqx.is_array(max_steps) and np.ndim(max_steps) == 0:
        max_steps = max_steps.item()
    return np.int32(min(whole_number("max_steps", max_steps, 0), MOST_STEPS))


def minimize(
    fn: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    solver: ProximityControl | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    constraints: Any = None,
    equalities: Any = None,
    has_aux: bool = False,
    max_steps: int | None = None,
    state: SolverState | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Find a local minimiser of a function that may be nonsmooth, nonconvex and inexact.

    Write `fn` as plain `jax.numpy` code: its kinks are read from its jaxpr, and a variable that its
    own `abs` or norm holds at zero comes back as exactly zero.

    `fn` is traced at every call, so it is solved as it is then. Under `jit`, `vmap` and `grad` the
    solve is one compiled loop. Outside them, Ctrl-C ends it with the best point so far. A mistake
    in structure raises; a numerical outcome is a status.

    Args:
        fn: `fn(x, *args)` returns a scalar. It may also be an `Objective`.
        x0: The start: a number, an array, a list of numbers (which becomes an array), or any
            pytree. In an equinox module, only the floating-point arrays are variables.
        args: A tuple of further arguments, of any kind. New values do not recompile, unless they
            are the indices of a large problem.
        solver: Options, as a `ProximityControl`.
        bounds: `(lower, upper)`, each None, a scalar, or shaped like `x0`. No function is
            evaluated outside them.
        constraints: `constraints(x, *args) <= 0`, a scalar or an array; or a list of such
            functions. They may be nonsmooth, and `x0` need not satisfy them.
        equalities: `equalities(x, *args) == 0`, likewise.
        has_aux: Whether `fn` returns `(value, aux)`.
        max_steps: The most evaluations after the first; by default 2000 + 100 n, up to 25,000.
        state: `sol.state` of an unfinished run, to go on with from `x0 = sol.x`. If that run had
            ended, or the start or the problem has changed, this one begins afresh at `x0`.
        history: Whether to record every step in `sol.history`.
        progress: Whether to show a progress bar.
    """
    solver = given_solver(solver)

    @on_automatic_axes
    def solved(x0: PyTree, bounds: Any, state: Any, *problem: Any) -> Solution:
        layout = Layout.of(x0 := as_floats(x0))
        limit = step_limit(max_steps, layout)
        if history and is_traced(limit):
            raise TypeError("With history=True, max_steps must be a Python integer.")
        shared = None if state is None else given_state(state, layout)._is_shared
        solve = solver._solve(
            layout, layout.box(bounds), *problem, shared=shared, differentiable=True
        )
        return delivered(
            solve.solution(layout.flatten(x0), state, limit, bool(history), bool(progress))
        )

    return solved(x0, bounds, state, fn, args, constraints, equalities, has_aux)
