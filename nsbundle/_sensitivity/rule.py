"""Attach derivatives to a finished solve. Nothing here runs unless one is asked for."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._atoms.interface import Atom
from .._atoms.nest import Nest
from .._atoms.owners import Owners
from .._driving.driver import Driver
from .._objectives.staging import Merit
from .._objectives.tracing import Traced, filled, no_derivative
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    norm,
    ratio,
    scatter,
)
from .._solution import Result
from .._solver.oracle import Box
from .._solver.pieces.state import PieceState
from .._solver.state import State
from .kkt import minimiser_tangent, value_tangent
from .manifold import Theta
from .merit import Forms, manifold_of
from .optimum import of_pieces, of_planes
from .sampled import MOST_PIECES
from .verdict import Verdict, verdict_of


@dataclasses.dataclass(frozen=True, eq=False)
class _Functions:
    """The functions of `Forms`, each with the places of its constants in one list of all."""

    atoms: tuple[Atom, ...] | None
    owners: tuple[Owners, ...]
    traced: dict[str, Traced | Nest]
    rest: PyTree  # All but the arrays of the last state.


def _void_unless(valid: Flag, tangent: Array) -> Array:
    """`tangent`, or NaN. In reverse mode an output that is not used does not spoil the others."""
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(valid, v, jnp.nan),
        transpose_solve=lambda _, v: jnp.where(valid | jnp.all(v == 0), v, jnp.nan),
    )


def _tangents(
    functions: _Functions, ended: PyTree, inputs: PyTree, tangents: PyTree
) -> tuple[Vector, Scalar, Count]:
    """The changes of the minimiser and the optimal value, and the `Verdict` on them."""
    leaves, structure = jax.tree.flatten(inputs)
    changes = structure.flatten_up_to(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    reason = "Solutions of minimize have first derivatives only."
    leaves = [no_derivative(leaf, reason) for leaf in leaves]
    theta, tangent = [leaves[i] for i in moving], [changes[i] for i in moving]

    def inputs_at(theta: Theta) -> tuple[list[Array], Box | None]:
        given = dict(zip(moving, theta, strict=True))
        return structure.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])

    def function(name: str, theta: Theta) -> Any:
        return filled(functions.traced[name], inputs_at(theta)[0])

    forms = Forms(functions.atoms, functions.owners, function, lambda theta: inputs_at(theta)[1])
    state = eqx.combine(ended, functions.rest)
    at = of_pieces(state) if isinstance(state, PieceState) else of_planes(forms, theta, state)
    manifold, second_order = manifold_of(forms, theta, at)
    valid = at.success & manifold.stationary
    value = value_tangent(manifold, at, theta, tangent)
    x, isolated, stable = value * jnp.ones_like(at.x), False, False
    if second_order:
        trial = []
        for index, leaf in enumerate(theta):
            sizes = jnp.where(jnp.isfinite(leaf), jnp.abs(leaf), 0).astype(at.x.dtype).ravel()
            size = ratio(norm(sizes), leaf.size**0.5)
            draw = scatter(count(4 + index), leaf.size, at.x) * jnp.where(size > 0, size, 1)
            trial.append(draw.reshape(leaf.shape).astype(leaf.dtype))
        x, isolated, stable = minimiser_tangent(manifold, at, theta, tangent, trial)
    verdict = verdict_of(
        {
            Verdict.failed: at.success,
            Verdict.unresolved: manifold.stationary,
            Verdict.first_order: second_order,
            Verdict.not_isolated: isolated,
            Verdict.tie: stable & manifold.regular,
        }
    )
    # The value depends on every input, so in reverse mode it takes a NaN to all of them.
    x = _void_unless(verdict == Verdict.sound.value, at.basis.move(x) + 0 * value)
    return x, _void_unless(valid, value), verdict


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(functions: _Functions, ended: PyTree, outputs: tuple, inputs: PyTree) -> tuple:
    return outputs


def _attach_jvp(functions: _Functions, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    ended, outputs, inputs = primals
    with jax.default_matmul_precision("highest"):
        x, value, verdict = _tangents(functions, ended, inputs, tangents[2])

    def unknown(leaf: Array) -> Array:
        return _void_unless(
            jnp.array(False), jnp.broadcast_to(value, leaf.shape).astype(leaf.dtype)
        )

    outputs = *_attach(functions, ended, outputs, inputs)[:3], verdict.astype(value.dtype)
    return outputs, (x, value, jax.tree.map(unknown, outputs[2]), jnp.zeros_like(value))


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _functions(merit: Merit, n: int, rest: PyTree) -> _Functions:
    traced: dict[str, Any] = {"value": merit.value, "constraints": merit.constraints}
    if (pieces := merit.pieces) is None or pieces.guarded:
        return _Functions(None, (), traced, rest)
    # Kinks in the constraints only sampling finds, and it has room for no more than so many.
    if not (pieces.nest or merit.has_smooth_constraints or 2 * n >= MOST_PIECES):
        return _Functions(None, (), traced, rest)
    traced |= {"arguments": pieces.arguments, "outer": pieces.outer}
    return _Functions(pieces.atoms, merit.owners, traced, rest)


def with_derivatives(driver: Driver, merit: Merit, state: State) -> Result:
    """The result of a run, differentiable in the constants and the bounds of `driver`."""
    result = Result.of(state)
    ended, rest = eqx.partition(state, eqx.is_array)
    others, fixed = eqx.partition((result.aux, result.multipliers), eqx.is_inexact_array)
    x, value, others, verdict = _attach(
        _functions(merit, len(result.x), rest),
        ended,
        (result.x, result.value, others, jnp.zeros_like(result.value)),
        (driver.constants, driver.stepper.box),
    )
    aux, multipliers = eqx.combine(others, fixed)
    return Result(x, value, aux, multipliers, count(verdict))
