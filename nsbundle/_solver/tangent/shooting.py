"""Newton's equation for a long recursion, preconditioned by multiple shooting.

In a recursion each argument depends on all earlier variables, so the equation is dense. The
preconditioner appends the changes of the loop's states to the unknowns, which makes it banded. A
stiff quadratic penalty, the *spring*, ties each state to the value that the loop computes for it.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax

from ..._atoms.interface import Blocks, PerTerm, per_term
from ..._runtime.arrays import Scalar, Vector, padded, ratio, replace
from .atoms import terms_by_products
from .equation import Solve, Stiffness, conjugate_gradients, preconditioner
from .nesting import Nesting
from .program import Program
from .terms import Terms

SPRING = 1e3
"""The spring's stiffness over that of a kink. A softer spring takes more steps of conjugate
gradients, and a stiffer one leaves the band too few digits for Q."""


def _offsets(nesting: Nesting, states: int, v: Vector) -> list[PerTerm]:
    offsets = [jnp.zeros_like(w) for w in nesting.expansion.weights]
    offsets[states] = ratio(v[len(nesting.expansion.x) :], nesting.scales[states])
    return offsets


def _terms(nesting: Nesting, states: int, cut: Blocks) -> Terms:
    """The arguments, linear in the step and the states. The states' group is the springs' stretch.

    `cut` is the multipliers with zeros for the states, which cuts the recursion at each state.
    """
    expansion, pieces, bounds = nesting.expansion, nesting.pieces, nesting.bounds
    apply, n, more = nesting.linearised(cut), len(expansion.x), bounds.groups if bounds else ()

    def images(v: Vector) -> Blocks:
        blocks = list(apply(v[:n], _offsets(nesting, states, v)))
        blocks[states] -= v[n:]
        return *blocks, *(bounds.apply(v[:n]) if bounds else ())

    return terms_by_products(
        [*expansion.atoms, *(group.atom for group in more)],
        (*expansion.arguments, *(group.arguments for group in more)),
        images,
        [*(pieces.band.members[i] for i in pieces.held_blocks), *(group.banded for group in more)],
        pieces.band,
        jnp.zeros(n + len(cut[states]), expansion.x.dtype),
    )


def _hessian(
    nesting: Nesting, states: int, cut: Blocks, costates: PerTerm
) -> Callable[[Vector], Vector]:
    """The product with the Lagrangian's Hessian in the step and the states, without the squares."""
    expansion, pieces, x = nesting.expansion, nesting.pieces, nesting.expansion.x

    def lagrangian(v: Vector) -> Scalar:
        offsets, point = _offsets(nesting, states, v), x + nesting.basis * v[: len(x)]
        blocks = nesting.nest.along(point, cut, offsets, True)
        fixed = lax.stop_gradient(blocks)
        moves = [jnp.where(jnp.isfinite(g), b - g, 0) for b, g in zip(blocks, fixed, strict=True)]
        values = list(pieces.values(fixed))
        for index, offset in enumerate(offsets):
            values[index] += per_term(jnp.sum, cut[index] * moves[index]) + offset
        total = pieces.outer(point, tuple(values)) + costates @ moves[states]
        for own, index in enumerate(pieces.held_blocks[expansion.kinks :], expansion.kinks):
            total += jnp.sum(cut[own] * nesting.factors[own] * moves[index])
        return total

    product = jax.linearize(jax.grad(lagrangian), jnp.zeros(len(x) + len(costates), x.dtype))[1]
    return lambda v: jnp.nan_to_num(product(v), posinf=0, neginf=0)


def by_shooting(
    program: Program,
    stiffnesses: Sequence[Stiffness],
    shift: Scalar,
    multipliers: Blocks,
    shares: Sequence[PerTerm],
    widths: Sequence[PerTerm],
) -> Solve:
    """As `factorised`, for kinks of these `widths` that have these `multipliers` and `shares`."""
    quadratic, nesting, n = program.quadratic, program.nesting, len(program.terms.slope)
    assert nesting is not None and (states := nesting.pieces.states) is not None
    cut = tuple(jnp.zeros_like(m) if i == states else m for i, m in enumerate(multipliers))
    terms = _terms(nesting, states, cut)
    size, hessian = terms.slope.shape, None
    if quadratic.with_states is not None:
        hessian = _hessian(nesting, states, cut, shares[states] * nesting.scales[states])

    def banded(v: Vector) -> Vector:
        assert quadratic.banded is not None
        own = padded(quadratic.banded(v[:n]), size)
        return own if hessian is None else own + quadratic.with_states * hessian(v)  # pyright: ignore

    assert quadratic.diagonal is not None
    rows = None if quadratic.rows is None else padded(quadratic.rows, size)
    wider = replace(
        quadratic, diagonal=padded(quadratic.diagonal + shift, size), banded=banded, rows=rows
    )
    spring, tied = SPRING / widths[states], list(stiffnesses)
    tied[states] = Stiffness(lambda v: spring * v, lambda v: jnp.sqrt(spring) * v, spring)
    solve = preconditioner(replace(program, terms=terms, quadratic=wider), tied, 0)
    return conjugate_gradients(program, stiffnesses, shift, lambda r: solve(padded(r, size))[:n])
