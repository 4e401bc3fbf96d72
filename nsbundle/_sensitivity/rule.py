"""The derivative rule: a `custom_jvp` that attaches derivatives to a finished solve.

The solver's loop is never differentiated. The tangents come from `pieces/` if all the code was
read, and otherwise from `planes/`. Neither runs unless a derivative is asked for.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._driving.driver import Driver
from .._objectives.staging import Merit
from .._objectives.tracing import filled
from .._runtime.arrays import Scalar, Vector, count
from .._solution import Result
from .._solver.state import State
from .attaching import following, void_unless
from .parameters import Inputs, Moving, Theta
from .pieces import implicit
from .planes import tangents as by_sampling


@dataclasses.dataclass(frozen=True, eq=False)
class _Static:
    """All that is not an array: the problem's code, and the `rest` of the last state."""

    merit: Merit
    rest: PyTree
    strict: bool


def _of_aux(
    static: _Static, aux: list, x: tuple[Vector, Vector], inputs: Inputs, tangents: Any
) -> tuple[list, list] | None:
    """The auxiliary data and their tangents, by the chain rule; None if autodiff fails on them."""
    moving = Moving.of(tangents)

    def fn(x: Vector, theta: Theta) -> list:
        own = filled(static.merit.aux, moving.put(inputs, theta)[0])(x)
        own = eqx.filter(own, eqx.is_inexact_array)
        return jax.tree.map(lambda a, b: following(a, b, None), aux, own)

    def both_modes(*point: Any) -> Any:
        values, pull_back = jax.vjp(fn, *point)
        return jax.jvp(fn, point, pull_back(values))

    if static.merit.aux is None or not jax.tree.leaves(aux):
        return None
    point = x[0], moving.taken(inputs)
    try:
        jax.eval_shape(both_modes, *point)
    except Exception:  # As for a while loop or a callback. x must still get its derivatives.
        return None
    return jax.jvp(fn, point, (x[1], moving.taken(tangents)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(static: _Static, ended: PyTree, outputs: tuple, inputs: Inputs) -> tuple:
    return outputs


def _attach_jvp(static: _Static, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    ended, (*own, aux, _), inputs = primals
    merit, state = static.merit, eqx.combine(ended, static.rest)

    def unknown(change: Scalar, leaf: Array) -> Array:
        change = jnp.broadcast_to(change, leaf.shape).astype(leaf.dtype)
        return void_unless(jnp.array(False), change) if static.strict else 0 * change

    with jax.default_matmul_precision("highest"):
        if merit.pieces is not None:
            code = implicit.Code(merit.pieces, merit.declared, static.strict)
            own, changes, verdict = implicit.differentiated(code, state, own, inputs, tangents[2])
        else:
            *changes, verdict = by_sampling.tangents(
                merit, state, inputs, tangents[2], static.strict
            )
            own = _attach(static, *primals)[:3]
            changes.append(jax.tree.map(functools.partial(unknown, changes[1]), own[2]))
        more = _of_aux(static, aux, (own[0], changes[0]), inputs, tangents[2])
    aux, more = more or (aux, jax.tree.map(functools.partial(unknown, changes[1]), aux))
    verdict = verdict.astype(own[1].dtype)
    return (*own, aux, verdict), (*changes, more, jnp.zeros_like(verdict))


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


def with_derivatives(driver: Driver, merit: Merit, state: State, strict: bool) -> Result:
    """The result of a run, differentiable in the constants and the bounds of `driver`."""
    result = Result.of(state)
    ended, rest = eqx.partition(state, eqx.is_array)
    aux, fixed = eqx.partition(result.aux, eqx.is_inexact_array)
    x, value, multipliers, aux, verdict = _attach(
        _Static(merit, rest, strict),
        ended,
        (result.x, result.value, result.multipliers, aux, jnp.zeros_like(result.value)),
        (driver.constants, driver.stepper.box),
    )
    return Result(x, value, eqx.combine(aux, fixed), multipliers, count(verdict))
