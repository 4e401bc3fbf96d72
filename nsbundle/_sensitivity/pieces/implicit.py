"""The implicit function theorem, applied to the conditions of optimality.

Write θ for the parameters, y for x and the multipliers, F for the conditions and v for the optimal
value. The tangents solve a square linear system, whose first row only copies dθ to an unknown u:

    u = dθ,    F_θ u + F_y dy = 0,    dv - (the merit's slope in θ) u = 0.

`custom_linear_solve` differentiates the system through its product, which gives the second
derivatives. JAX does not look inside the solves, so they can run in float64 for a float32 caller
too, in forward and in reverse mode.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._atoms.interface import Blocks
from ..._atoms.pieces import Pieces
from ..._driving.precision import converted, in_float64
from ..._objectives.tracing import filled
from ..._objectives.widening import widened
from ..._runtime.arrays import Count, Flag, Scalar, Vector, detached, epsilon, replace
from ..._solver.pieces.state import PieceState
from ..._solver.status import is_success
from ..attaching import following
from ..parameters import Inputs, Moving, Theta
from ..saddle import Factors, Rows, is_isolated, solved
from ..verdict import Verdict, verdict_of
from .checks import is_smooth, keeps_its_kinks, slack_of_multipliers
from .conditions import Anchor, Penalised
from .polish import acceptable, margin_of, polished
from .start import exact_penalty, start_of

T = TypeVar("T")

Changes = tuple[Vector, Rows, Scalar]
"""The changes of x in the anchor's basis, of the multipliers as ν, and of the optimal value."""

Lagrange = tuple[Array, Vector]
"""The multipliers that users see: of the constraints, and of the bounds."""


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A problem's pieces, with placeholders for their constants.

    Attributes:
        declared: Whether the user declared the pieces smooth, rather than the reader showing it.
        strict: Whether a derivative that does not exist is NaN.
    """

    pieces: Pieces
    declared: bool
    strict: bool

    def problem(self, inputs: Inputs, wide: bool = False) -> Penalised:
        """For these `inputs`. If `wide`, float32 code is evaluated in float64."""
        pieces, box = filled(self.pieces, inputs[0]), inputs[1]
        if not wide or pieces.outer.shapes.dtype == jnp.float64:
            return Penalised(pieces, box)
        nest = pieces.nest
        arguments = replace(nest, code=widened(nest.code)) if nest else widened(pieces.arguments)
        pieces = replace(pieces, arguments=arguments, outer=widened(pieces.outer))
        return Penalised(pieces, converted(box, jnp.float64))


class Found(eqx.Module):
    """What the derivatives of one solution share. None of it carries a derivative.

    Attributes:
        at: The anchor, in the user's precision, as the `multipliers` are.
        wide: The same anchor and its factors in float64, stored by `_as_bits`.
        moves: Whether x is given a derivative.
        unique: Which of the users' multipliers are unique.
    """

    at: Anchor
    multipliers: Blocks
    wide: tuple[Anchor, Factors]
    verdict: Count
    moves: Flag
    unique: tuple[Flag, Flag]


def _as_bits(tree: T) -> T:
    """Bitcast float64 to uint32, since without x64 not every transformation keeps float64."""
    return jax.tree.map(
        lambda a: lax.bitcast_convert_type(a, jnp.uint32) if a.dtype == jnp.float64 else a, tree
    )


def _from_bits(tree: T) -> T:
    return jax.tree.map(
        lambda a: lax.bitcast_convert_type(a, jnp.float64) if a.dtype == jnp.uint32 else a, tree
    )


def _lagrange(state: PieceState, at: Anchor, blocks: Blocks) -> Lagrange:
    """The multipliers that users see, from those of the `blocks`."""
    constraints, forces = at.x[:0], jnp.zeros_like(at.x)
    if state.box is not None:
        upper, lower = jnp.split(at.weights[-1] * blocks[-1], 2)
        forces, blocks = upper - lower, blocks[:-1]
    if (penalty := exact_penalty(state)) is not None:
        constraints = penalty.with_multipliers(state.expansion, blocks).multipliers
    return constraints, forces


def _find(code: Code, moving: Moving, state: PieceState, inputs: Inputs) -> Found:
    dtype, resolution = state.centre.x.dtype, epsilon(state.centre.x)
    state, problem = converted(state, jnp.float64), code.problem(inputs, wide=True)
    start = start_of(problem, state)
    end = polished(problem, start, resolution)
    system, error = problem.saddle(end.at), jnp.minimum(end.error, acceptable(start, resolution))
    margin = margin_of(start, resolution) + 2 * error

    def problem_at(theta: Theta) -> Penalised:
        return code.problem(moving.put(inputs, theta), wide=True)

    def seen(changes: Blocks) -> Lagrange:
        fn = functools.partial(_lagrange, state, end.at)
        return jax.jvp(fn, (end.multipliers,), (changes,))[1]

    change, slack = slack_of_multipliers(system, end)
    largest = jnp.max(jnp.abs(end.at.joined(change)), initial=0)
    pairs = zip(seen(slack), _ranges(state, end.at), strict=True)
    unique = [jnp.abs(free) <= jnp.sqrt(margin) * largest * size for free, size in pairs]
    success = is_success(state.status)
    verdict = verdict_of(
        {
            Verdict.failed: success,
            Verdict.unresolved: not code.declared or is_smooth(problem, start, end, resolution),
            Verdict.infinite: end.factors.finite & jnp.isfinite(end.error),
            Verdict.not_isolated: is_isolated(system, end.factors),
            Verdict.unsettled: end.error <= acceptable(start, resolution),
            Verdict.tie: keeps_its_kinks(
                problem_at, moving.taken(inputs), system, start, end, margin
            ),
            Verdict.redundant: jnp.all(jnp.concatenate(unique)),
        }
    )
    moves = verdict >= Verdict.redundant.value if code.strict else success
    unique = tuple(moves & (own | (not code.strict)) for own in unique)
    narrow = converted((end.at, end.multipliers), dtype)
    return Found(*narrow, _as_bits((end.at, end.factors)), verdict, moves, unique)  # pyright: ignore


def _ranges(state: PieceState, at: Anchor) -> Lagrange:
    """The penalty weights, which bound the multipliers that users see."""
    penalty = exact_penalty(state)
    bounds = jnp.ones_like(at.x) if state.box is None else at.weights[-1][: len(at.x)]
    return at.x[:0] if penalty is None else penalty.weights, bounds


def _solve(
    code: Code, moving: Moving, transposed: bool, wide: PyTree, inputs: Inputs, side: tuple
) -> tuple[Theta, Changes]:
    """Solve the system in the module's docstring, or its transpose, for any right-hand `side`."""
    (at, factors), theta, (given, changes) = _from_bits(wide), moving.taken(inputs), side
    (*own, value), dtype = converted(changes, jnp.float64), changes[0].dtype
    system = code.problem(inputs, wide=True).saddle(at)

    def conditions(theta: Theta) -> tuple[Vector, Rows, Scalar]:
        return code.problem(moving.put(inputs, theta), wide=True).conditions(at, *at.zeros)

    def inverse(a: Vector, e: Rows) -> tuple[Vector, Rows]:
        return solved(system, factors, a, e, must_hold=code.strict)

    def finite(tree: T) -> T:
        return (
            tree if code.strict else jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), tree)
        )

    if not transposed:
        *pushed, rise = finite(jax.jvp(conditions, (theta,), (given,))[1])
        own = inverse(*map(jnp.subtract, own, pushed))
        return given, converted((*own, value + rise), dtype)

    # A result that is not used has a cotangent of 0, and its NaN must not reach the others.
    used = jnp.any(jnp.concatenate(own) != 0)
    own = [jnp.where(used, part, 0) for part in inverse(*own)]
    [pulled] = finite(jax.vjp(lambda theta: list(conditions(theta)[:2]), theta)[1](own))
    [slopes] = finite(jax.vjp(lambda theta: conditions(theta)[2], theta)[1](value))
    # But a NaN in the cotangents must reach all of θ.
    spoilt = 0 * (value + jnp.sum(jnp.concatenate(own)))
    given = [
        a - jnp.where(used, b, 0) + jnp.where(value != 0, c, 0) + spoilt.astype(a.dtype)
        for a, b, c in zip(given, pulled, slopes, strict=True)
    ]
    return given, converted((own[0], own[1], value), dtype)


def _nothing(sources: list[Array], like: Array) -> Array:
    """A zero that depends on the `sources`, as an empty sum.

    JAX transposes a solve only if every array of its right-hand side comes from tangents.
    """
    zeros = (jnp.sum(source.ravel()[:0]).real.astype(like.dtype) for source in sources)
    return functools.reduce(jnp.add, zeros)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _changes(code: Code, order: int, found: Found, inputs: Inputs) -> Changes:
    """Zeros that carry the solution's derivatives. `order` counts the derivatives taken so far."""
    return *found.at.zeros, jnp.zeros((), found.at.x.dtype)


def _changes_jvp(code: Code, order: int, primals: tuple, tangents: tuple) -> tuple:
    if order == 2:
        raise TypeError("Solutions of minimize have first and second derivatives only.")
    (found, inputs), moving = primals, Moving.of(tangents[1])
    changes = _changes(code, order + 1, found, inputs)
    step, rows = (following(jnp.zeros_like(part), part, found.moves) for part in changes[:2])

    def conditions(theta: Theta, step: Vector, rows: Rows) -> tuple[Vector, Rows, Scalar]:
        return code.problem(moving.put(inputs, theta)).conditions(found.at, step, rows)

    def product(unknowns: tuple[Theta, Changes]) -> tuple[Theta, Changes]:
        given, (*own, value) = unknowns
        *pushed, rise = jax.jvp(conditions, (moving.taken(inputs), step, rows), (given, *own))[1]
        return jax.tree.map(
            lambda a: a * (1 + _nothing([step], a)), (given, (*pushed, value - rise))
        )

    def solver(transposed: bool) -> Callable[..., Any]:
        own = functools.partial(_solve, code, moving, transposed)
        return lambda _, side: in_float64(own, found.wide, detached(inputs), side)

    given = moving.taken(tangents[1])
    side = given, tuple(map(jnp.zeros_like, changes))
    side = jax.tree.map(lambda a: a + _nothing(given, a), side)
    with jax.default_matmul_precision("highest"):
        return changes, lax.custom_linear_solve(product, side, solver(False), solver(True))[1]


_changes.defjvp(_changes_jvp, symbolic_zeros=True)


def differentiated(
    code: Code, state: PieceState, outputs: Sequence, inputs: Inputs, tangents: Any
) -> tuple[tuple, tuple, Count]:
    """x, the value and the multipliers; their tangents; and the `Verdict` on those."""
    moving = Moving.of(tangents)
    found = in_float64(functools.partial(_find, code, moving), *detached((state, inputs)))
    at, (x, value, multipliers) = found.at, outputs
    has_value = found.verdict > (Verdict.unresolved if code.strict else Verdict.failed).value

    def solution(theta: Theta) -> tuple:
        step, rows, rise = _changes(code, 0, found, moving.put(inputs, theta))
        blocks = tuple(map(jnp.add, found.multipliers, at.split(at.spread(at.scales) * rows)))
        return (
            following(x, at.move(step), found.moves),
            following(value, rise, has_value),
            multipliers
            and tuple(map(following, multipliers, _lagrange(state, at, blocks), found.unique)),
        )

    return *jax.jvp(solution, (moving.taken(inputs),), (moving.taken(tangents),)), found.verdict
