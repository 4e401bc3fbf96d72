"""Attach derivatives to a finished solve. Nothing here runs unless one is asked for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._objectives.kinks import trace_pinned
from .._objectives.layout import Layout
from .._objectives.problem import Problem
from .._objectives.sum_of_max import SumOfMax
from .._objectives.tracing import Traced, no_derivative
from .._runtime.arrays import Flag, Scalar, Vector, count, norm, ratio, replace, scatter, tiny
from .._solution import Solution
from .._solver.oracle import Blocks, Box, sum_of_maxima
from .._solver.scaling.units import balancing
from .._solver.state import State
from .kkt import minimiser_tangent, value_tangent
from .known import known_manifold
from .manifold import Manifold, Optimum, Theta
from .sampled import MOST_PIECES, sampled_manifold


def _optimum(state: State, success: Flag) -> Optimum:
    x, memory, tolerances = state.centre.x, state.memory, state.tolerances
    slope = jnp.maximum(state.scales.slope + state.scales.bend * tolerances.length, tiny(x))
    multipliers = penalties = x[:0]
    if (penalty := memory.penalty) is not None:
        multipliers = penalty.multipliers
        penalties = 2 * jnp.abs(multipliers) + slope / penalty.scales
    return Optimum(
        units=state.units.sizes,
        steepest=state.units.slopes,
        x=x,
        value=state.centre.value,
        success=success,
        length=jnp.minimum(tolerances.length, tolerances.variation / slope),
        slope=slope,
        noise=tolerances.noise,
        error=state.certificate.linearisation_error + state.trial.promise,
        weights=memory.objective.piece_weights,
        multipliers=multipliers,
        forces=memory.forces,
        penalties=penalties,
    )


def _balanced(parts: Callable, theta: Theta, at: Optimum) -> Optimum:
    """In units that make all slopes alike, since kinks are told apart by their slopes."""

    def steepness(x: Vector) -> Vector:
        def sizes(x: Vector) -> Scalar:
            blocks, *constraints, _ = parts(x, theta, at.units, clipped=True)
            return sum_of_maxima(blocks) + at.multipliers @ jnp.concatenate(constraints)

        return jnp.nan_to_num(jnp.abs(jax.grad(sizes)(x)), posinf=0)

    # A variable that began at its optimum has shown no slope yet, so look a little way off.
    offset = 0.1 * at.length * jnp.sign(scatter(count(), len(at.x), at.x))
    nearby = lax.map(steepness, jnp.stack([at.x + offset, at.x - offset]))
    factors = balancing(jnp.maximum(at.steepest, jnp.max(nearby, axis=0)))
    return replace(at, units=at.units * factors, x=at.x / factors, forces=at.forces * factors)


def _manifold(parts: Callable, theta: Theta, at: Optimum) -> tuple[Manifold, bool]:
    """Constraints and bounds join the objective as exact penalties, which have its minimiser."""
    pull = 2 * jnp.abs(at.forces) + at.slope

    def penalised(x: Vector, box: Box | None, below: Array, level: Array) -> list[Array]:
        first, second = at.penalties[: len(below)] * below, at.penalties[len(below) :] * level
        blocks = [jnp.stack([jnp.zeros_like(first), first], 1), jnp.stack([-second, second], 1)]
        if box is not None:
            sides = [jnp.zeros_like(x), pull * (x - box.upper), pull * (box.lower - x)]
            blocks.append(jnp.stack(sides, 1))
        return blocks

    def pieces(x: Vector, theta: Theta) -> Blocks:
        blocks, below, level, box = parts(x, theta, clipped=False)
        return tuple(b for b in (*blocks, *penalised(x, box, below, level)) if b.size)

    def merit(x: Vector, theta: Theta) -> Scalar:
        blocks, below, level, box = parts(x, theta, clipped=True)
        return sum_of_maxima((*blocks, *penalised(x, box, below, level)))

    # Constraints may hide kinks, which only sampling finds.
    if at.weights is None or (len(at.multipliers) and 2 * len(at.x) < MOST_PIECES):
        return sampled_manifold(lambda x, theta: trace_pinned(merit, x, theta)(x, theta), theta, at)

    _, below, _, box = jax.eval_shape(lambda: parts(at.x, theta, clipped=False))
    split = below.size
    shares, held = at.multipliers / at.penalties, at.forces / pull
    first, second = shares[:split], shares[split:]
    weights = [
        *at.weights,
        jnp.stack([1 - first, first], 1),
        jnp.stack([1 - second, 1 + second], 1) / 2,
    ]
    if box is not None:
        weights.append(
            jnp.stack([1 - jnp.abs(held), jnp.maximum(held, 0), jnp.maximum(-held, 0)], 1)
        )
    return known_manifold(pieces, tuple(w for w in weights if w.size), theta, at), True


def _void_unless(valid: Flag, tangent: Array) -> Array:
    """`tangent`, or NaN. In reverse mode an output that is not used does not spoil the others."""
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(valid, v, jnp.nan),
        transpose_solve=lambda _, v: jnp.where(valid | jnp.all(v == 0), v, jnp.nan),
    )


def _tangents(
    functions: Traced, at: Optimum, inputs: PyTree, tangents: PyTree
) -> tuple[Vector, Scalar]:
    """The changes of the minimiser and the optimal value."""
    leaves, structure = jax.tree.flatten(inputs)
    changes = structure.flatten_up_to(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    reason = "Solutions of minimize have first derivatives only."
    leaves = [no_derivative(leaf, reason) for leaf in leaves]
    theta, tangent = [leaves[i] for i in moving], [changes[i] for i in moving]

    def parts(x: Vector, theta: Theta, units: Vector, clipped: bool) -> tuple:
        given = dict(zip(moving, theta, strict=True))
        constants, box = structure.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])
        if box is not None:
            box = Box(box.lower / units, box.upper / units)
            # Nothing is evaluated outside the bounds. Known pieces keep their slopes there.
            inside = jnp.where(x < box.lower, box.lower, jnp.where(x > box.upper, box.upper, x))
            x = inside if clipped else x + lax.stop_gradient(inside - x)
        return *dataclasses.replace(functions, constants=constants)(x * units), box

    at = _balanced(parts, theta, at)
    manifold, second_order = _manifold(functools.partial(parts, units=at.units), theta, at)
    valid = at.success & manifold.stationary
    value = value_tangent(manifold, at, theta, tangent)
    x, exists = value * jnp.ones_like(at.x), jnp.array(False)
    if second_order:
        trial = []
        for index, leaf in enumerate(theta):
            sizes = jnp.where(jnp.isfinite(leaf), jnp.abs(leaf), 0).astype(at.x.dtype).ravel()
            size = ratio(norm(sizes), leaf.size**0.5)
            draw = scatter(count(4 + index), leaf.size, at.x) * jnp.where(size > 0, size, 1)
            trial.append(draw.reshape(leaf.shape).astype(leaf.dtype))
        x, exists = minimiser_tangent(manifold, at, theta, tangent, trial)
    return _void_unless(valid & manifold.regular & exists, x * at.units), _void_unless(valid, value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(functions: Traced, at: Optimum, outputs: tuple, inputs: PyTree) -> tuple:
    return outputs


def _attach_jvp(functions: Traced, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    at, outputs, inputs = primals
    with jax.default_matmul_precision("highest"):
        x, value = _tangents(functions, at, inputs, tangents[2])

    def unknown(leaf: Array) -> Array:
        return _void_unless(
            jnp.array(False), jnp.broadcast_to(value, leaf.shape).astype(leaf.dtype)
        )

    return _attach(functions, at, outputs, inputs), (x, value, jax.tree.map(unknown, outputs[2]))


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


def with_derivatives(
    solution: Solution, problem: Problem, layout: Layout, box: Box | None
) -> Solution:
    """`solution`, with `x` and `value` differentiable in all that `problem` and `box` depend on."""

    def parts(x: Vector) -> tuple[Blocks, Array, Array]:
        if isinstance(problem.fn, SumOfMax):
            blocks = problem.blocks(layout, x)
        else:
            blocks = (problem.value(layout, x).reshape(1, 1),)
        kinds = (problem.inequalities, "constraints"), (problem.equalities, "equalities")
        below, level = (
            jnp.concatenate([x[:0], *(problem.values_of(fn, name, layout, x) for fn in functions)])
            for functions, name in kinds
        )
        return blocks, below, level

    state: Any = solution.state
    x = state._point.x
    traced = trace_pinned(parts, x)
    others, fixed = eqx.partition((solution.aux, solution.multipliers), eqx.is_inexact_array)
    x, value, others = _attach(
        dataclasses.replace(traced, constants=[]),
        _optimum(state._flat, solution.success),
        (x, solution.value, others),
        (traced.constants, jax.tree.map(jnp.asarray, box)),
    )
    aux, multipliers = eqx.combine(others, fixed)
    return replace(solution, x=layout.unflatten(x), value=value, aux=aux, multipliers=multipliers)
