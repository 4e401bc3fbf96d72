"""The solver as an optax transformation."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from .._driving.driver import Driver
from .._driving.solve import Solve
from .._driving.state import SolverState, reported
from .._driving.stepper import Stepper
from .._minimize import step_limit
from .._objectives.layout import Layout, conjugated
from .._proximity_control import ProximityControl, given_solver
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    detached,
    epsilon,
    on_device,
    replace,
    scalar,
    select,
)
from .._runtime.compile import compiled
from .._solver.pieces.state import Notes, PieceState
from .._solver.planes.state import PlaneState
from .._solver.state import Phase, State
from .told import Told


class _Request(eqx.Module):
    """Where the last update should have put the parameters, and the rounding error in that.

    A model of pieces lasts for one update, since `init` does not see the objective. It leaves its
    `Notes` here for the next.
    """

    point: Vector
    error: Vector
    notes: Notes

    def is_missed_by(self, x: Vector) -> Flag:
        return ~jnp.all(jnp.abs(x - self.point) <= self.error)


class OptaxState(NamedTuple):
    """The state of `as_optax`.

    Attributes:
        solver: A `SolverState`. Its `x` and `value` are the best point so far, and it has `done`,
            `success`, `status` and `stats`.
        value: The value at the new parameters, or inf if that is not known, and
        grad: their subgradient, both for `optax.value_and_grad_from_state`.
        request: Opaque.
    """

    solver: SolverState
    value: Scalar
    grad: PyTree
    request: _Request


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _bound(value_fn: Callable[..., Any], extra: dict[str, Any]) -> Callable[..., Any]:
    """`value_fn` with those extra arguments of `update` that it takes, as in optax."""
    if not extra:
        return value_fn
    taken = inspect.signature(value_fn).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        extra = {name: value for name, value in extra.items() if name in taken}
    return eqx.Partial(value_fn, **extra)


def _reconciled(
    blank: PlaneState, flat: PlaneState, moved: Flag, value: Any, inner_loop: bool
) -> PlaneState:
    """The solver's state, made to agree with where the parameters are and with their value.

    A `blank` one asks for that point.
    """
    x, best = blank.request, reported(flat).value
    # A rise that the caller has brought about is not the fault of a basis.
    review = replace(flat.review, merit=jnp.where(moved, jnp.inf, flat.review.merit))
    flat, z = replace(flat, review=review), flat.basis.inner(x)
    if inner_loop:
        state = flat.restarted(moved | flat.is_in(Phase.start), z)
    else:
        # Any point serves as a trial, but a probe has to be next to the centre.
        state = flat.asking(z, Phase.trial, moved & ~flat.is_in(Phase.start))
        state = replace(state, point=z, request=x).restarted(moved & ~flat.running, z)
    stale = ~jnp.isfinite(flat.centre.value)
    if value is not None:
        known = flat.centre.value if inner_loop else best
        known = jnp.where(flat.running, known, best)
        differs = jnp.abs(scalar(value, x).reshape(()) - known) > 10 * flat.slack
        stale |= differs & ~moved & (inner_loop | ~flat.running)
    return select(stale, replace(blank, stats=flat.stats), state)


def _with_outcome(state: Any, other: State) -> Any:
    """`state`, with what another model has reached."""
    names = ("centre", "best", "stats", "status", "certificate", "slack", "collinear", "misread")
    return replace(state, **{name: getattr(other, name) for name in names})


def _by_pieces(
    driver: Driver, flat: PlaneState, notes: Notes, x: Vector, limit: Count
) -> tuple[PlaneState, Vector, Notes]:
    """After the next serious step of a model that is built afresh at `x`; with the slope there."""
    state = _with_outcome(driver.stepper.blank(x), flat)
    assert isinstance(state, PieceState)
    begun = flat.is_in(Phase.start)
    state = state.with_notes(select(begun, Notes.none(x), notes))
    state, _ = driver.run(state, limit, until_serious=True)
    assert isinstance(state, PieceState)
    flat = replace(_with_outcome(flat, state).entering(Phase.trial), z=state.centre.x)
    return flat, state.findings.subgradient, state.notes


def _by_planes(driver: Driver, flat: PlaneState, limit: Count) -> PlaneState:
    """After the next serious step."""
    state, _ = driver.run(flat, limit, until_serious=True)
    assert isinstance(state, PlaneState)
    return state


@compiled
def _moved(
    driver: Driver,
    told: Stepper,
    flat: PlaneState,
    request: _Request,
    x: Vector,
    value: Any,
    limit: Count,
    inner: bool,
) -> tuple[State, Vector, Scalar, Vector, _Request]:
    """The new state, the change in x, the value and slope that are known there, and the request.

    The state is always one of planes, in the form that `told` gives it.
    """
    driver, told, x, value = detached((driver, told, x, value))
    blank, notes = told.start(x), request.notes
    assert isinstance(blank, PlaneState)
    flat = _reconciled(blank, flat, request.is_missed_by(x), value, inner)
    if driver.stepper.inner.second_order:
        flat, slope, notes = _by_pieces(driver, flat, notes, x, limit)
    else:
        flat = _by_planes(driver, flat, limit)
        slope = flat.basis.outer_slopes(flat.slope)
    centre = flat.centre.x
    goal = jnp.where(flat.running, centre if inner else flat.request, reported(flat).x)
    ulps = 2 * epsilon(x) * jnp.abs(goal)
    change = jnp.where(~flat.running & (jnp.abs(goal - x) <= ulps), 0, goal - x)
    change = jnp.where(jnp.isfinite(change), change, 0)
    value = jnp.where(inner & jnp.all(goal == centre), flat.centre.value, jnp.inf)
    return flat, change, value, slope, _Request(goal, 2 * ulps + 2 * epsilon(x) * jnp.abs(x), notes)


def _told(solver: ProximityControl, layout: Layout) -> Solve:
    """For values and subgradients that come from outside."""
    x = jnp.zeros(layout.size, layout.dtype)
    zeros = layout.unflatten(x, only_variables=True)
    return solver._solve(layout, None, Told(), (x[0], zeros), shared=False)


def _update(
    solver: ProximityControl, fn: Callable, args: tuple, old: OptaxState, params: PyTree, value: Any
) -> tuple[PyTree, OptaxState]:
    layout, inner_loop = Layout.of(params, "params"), not isinstance(fn, Told)
    # The state has room for planes of f, but not for those of a part of it.
    solve = solver._solve(layout, None, fn, args, shared=False, mixed=False)
    limit = step_limit(None, layout) if inner_loop else np.int32(1)
    given = (
        _told(solver, layout).driver.stepper,
        old.solver._flat,
        old.request,
        layout.flatten(params),
        value,
        limit,
        inner_loop,
    )
    flat, change, value, slope, request = solve.call(_moved, *given)
    change, slope = (layout.unflatten(vector, only_variables=True) for vector in (change, slope))
    return change, OptaxState(replace(old.solver, _flat=flat), value, conjugated(slope), request)


def _init(solver: ProximityControl, params: PyTree) -> OptaxState:
    if not jax.tree.leaves(params):  # So `optax.tree.map_params` asks which fields hold parameters.
        return OptaxState(solver=0, value=0, grad=params, request=0)  # pyright: ignore
    layout = Layout.of(params, "params")
    x = jnp.asarray(layout.flatten(params))
    zeros = layout.unflatten(jnp.zeros_like(x), only_variables=True)
    state = on_device(_told(solver, layout).blank_state(x))
    return OptaxState(
        state, scalar(jnp.inf, x), zeros, _Request(x, jnp.zeros_like(x), Notes.none(x))
    )


def as_optax(solver: ProximityControl | None = None) -> optax.GradientTransformationExtraArgs:
    """The solver as an optax transformation, in the convention of `optax.lbfgs`.

    `update(grad, state, params, value=value, grad=grad, value_fn=fn)` runs the inner loop until a
    serious step, so every update descends. Without `value_fn` each update asks for one more point,
    which may be worse; the best so far is `state.solver.x`. Once the solver has stopped, the
    parameters stay at its result. The objective must be the same at every step.
    """
    solver = given_solver(solver)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, OptaxState]:
        if params is None:
            raise ValueError("The update of as_optax needs params.")
        # Under a mask, value_fn wants the parameters that the mask withholds.
        masked = any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked)))
        value = None if value is None else jnp.asarray(value)
        if value_fn is not None and not masked:
            problem = _bound(value_fn, extra), ()
        elif value is None:
            raise ValueError("The update of as_optax needs value=, unless it can use value_fn=.")
        else:
            # `grad` is not masked, but it is the true one if earlier links have changed `updates`.
            slope = jax.tree.map(
                lambda own, given: own if own is None or _is_masked(own) else given,
                updates,
                updates if grad is None else grad,
                is_leaf=lambda node: node is None or _is_masked(node),
            )
            problem = Told(), (value, slope)
        return _update(solver, *problem, state, params, value)

    functions: tuple[Any, Any] = functools.partial(_init, solver), update
    return optax.GradientTransformationExtraArgs(*functions)
