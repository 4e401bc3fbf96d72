"""The solver as an optax transformation."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from .._driver import Driver, SolverState, same_form, with_model
from .._minimize import step_limit
from .._objectives.layout import Layout
from .._objectives.problem import Problem
from .._proximity_control import ProximityControl, given_solver
from .._runtime.arrays import Count, Flag, Scalar, Vector, count, epsilon, replace, scalar, select
from .._runtime.compile import compiled
from .._solver.state import State
from .told import Told


class _Request(eqx.Module):
    """Where the last update should have put the parameters, and the rounding error in that."""

    point: Vector
    error: Vector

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


def _reconciled(driver: Driver, old: OptaxState, x: Vector, value: Any, inner_loop: bool) -> State:
    """The solver's state, made to agree with where the parameters are and with their value."""
    flat, moved = old.solver._flat, old.request.is_missed_by(x)
    z = flat.basis.inner(x)
    if inner_loop:
        state = flat.restarted(moved | flat.starting, z)
    else:
        # Any point serves as a trial, but a probe has to be next to the centre.
        trial = replace(
            flat,
            point=jnp.where(flat.review.surveying & ~moved, flat.point, z),
            request=x,
            probes=flat.probes.called_off(moved),
            review=flat.review.called_off(moved),
        )
        state = trial.restarted(moved & ~flat.running, z)
    blank = with_model(driver.start(x), flat.memory.objective)
    stale = ~jnp.isfinite(flat.centre.value)
    if value is not None:
        known = flat.centre.value if inner_loop else old.solver.value
        known = jnp.where(flat.running, known, old.solver.value)
        differs = jnp.abs(scalar(value, x).reshape(()) - known) > 10 * flat.tolerances.slack
        stale |= differs & ~moved & (inner_loop | ~flat.running)
    return select(stale, replace(blank, stats=flat.stats), state)


def _advanced(driver: Driver, state: State, limit: Count) -> State:
    """After the next serious step.

    `init` does not see the objective, so the state has room for one kind of model alone. Any other
    lasts for this update, and is built afresh from the centre.
    """
    kept, model = state.memory.objective, driver.start(state.point).memory.objective
    if same_form(kept, model):
        return driver.run(state, limit, until_serious=True)[0]
    state = state.restarted(state.running & ~state.starting, state.centre.x)
    state, _ = driver.run(with_model(state, model), limit, until_serious=True)
    return with_model(state, kept.forget(jnp.array(True)))


@compiled
def _update(
    solver: ProximityControl, problem: Problem, old: OptaxState, params: PyTree, value: Any
) -> tuple[PyTree, OptaxState]:
    layout, inner_loop = Layout.of(params, "params"), not isinstance(problem.fn, Told)
    driver, x = solver._driver(problem, layout, None), layout.flatten(params)
    if driver.pieces is not None and not driver.pieces.complete:
        # The state has room for planes of f, but not for those of a part of it.
        driver = Driver.of(driver.parameters, problem, layout, None, find_pieces=False)
    limit = count(step_limit(None, layout) if inner_loop else 1)
    flat = _advanced(driver, _reconciled(driver, old, x, value, inner_loop), limit)
    state = replace(old.solver, _flat=flat)
    centre = flat.centre.outer
    goal = jnp.where(flat.running, centre if inner_loop else flat.request, state._point.x)
    ulps = 2 * epsilon(x) * jnp.abs(goal)
    change = jnp.where(~flat.running & (jnp.abs(goal - x) <= ulps), 0, goal - x)
    change = jnp.where(jnp.isfinite(change), change, 0)
    known = inner_loop & jnp.all(goal == centre)
    return layout.unflatten(change, only_variables=True), OptaxState(
        solver=state,
        value=jnp.where(known, flat.centre.value, jnp.inf),
        grad=layout.unflatten(flat.basis.outer_slopes(flat.slope), only_variables=True),
        request=_Request(goal, 2 * ulps + 2 * epsilon(x) * jnp.abs(x)),
    )


def _init(solver: ProximityControl, params: PyTree) -> OptaxState:
    if not jax.tree.leaves(params):  # So `optax.tree.map_params` asks which fields hold parameters.
        return OptaxState(solver=0, value=0, grad=params, request=0)  # pyright: ignore
    layout = Layout.of(params, "params")
    x = layout.flatten(params)
    zeros = layout.unflatten(jnp.zeros_like(x), only_variables=True)
    driver = solver._driver(Problem.of(Told(), (x[0], zeros)), layout, None)
    state = SolverState(driver.start(x), layout, None)
    return OptaxState(state, scalar(jnp.inf, x), zeros, _Request(x, jnp.zeros_like(x)))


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
            problem = Problem.of(_bound(value_fn, extra), ())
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
            problem = Problem.of(Told(), (value, slope))
        return _update(solver, problem, state, params, value)

    functions: tuple[Any, Any] = functools.partial(_init, solver), update
    return optax.GradientTransformationExtraArgs(*functions)
