"""The start for `polish.py`: the solver's last point and multipliers, with a basis and scales."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._atoms.expansion import Expansion
from ..._atoms.interface import Block, Blocks, PerTerm, across, per_term
from ..._atoms.nest import Setting, chosen, plane
from ..._atoms.pieces import Pieces
from ..._runtime.arrays import Matrix, Scalar, Vector, norm, ratio, replace, scatter, times
from ..._solver.pieces.derivatives import Derivatives
from ..._solver.pieces.geometry import objective_units, variation_of
from ..._solver.pieces.penalty import MARGIN, Penalty
from ..._solver.pieces.state import PieceState
from ..._solver.pieces.whitened import whitened_basis
from .conditions import Penalised

PROBES = 3
"""The slopes of each term's arguments are estimated along so many directions."""


class Start(eqx.Module):
    """The solver's answer, with its scales. `basis` and `weights` are as in an `Anchor`.

    Attributes:
        length: The distance, in the basis, over which f varies. It is also f's typical slope there.
        grain: The length of x in the basis if nothing cancelled, which sets its rounding error.
        adjoints: The weight of each term in the merit.
        sizes: The typical slope of each term's arguments.
    """

    x: Vector
    basis: Matrix
    weights: tuple[PerTerm, ...]
    length: Scalar
    grain: Scalar
    multipliers: Blocks
    adjoints: tuple[PerTerm, ...]
    sizes: tuple[PerTerm, ...]


def _with_kinks(expansion: Expansion, derivatives: Derivatives, variation: Scalar) -> Scalar:
    """`variation`, raised to what the kinks of f, however far off, would add over a tenth of x."""
    weights, images = expansion.scales or expansion.weights, derivatives.terms.apply(expansion.x)
    pairs = zip(weights, images, strict=False)
    rises = (jnp.abs(w) @ per_term(jnp.max, jnp.abs(jnp.nan_to_num(v))) for w, v in pairs)
    return jnp.maximum(variation, sum(rises, 0 * variation) / 10)


def basis_of(state: PieceState, pieces: Pieces | None = None) -> tuple[Matrix, Scalar, Scalar]:
    """A basis from the derivatives at the solution, with the `length` and `grain` of a `Start`.

    If the derivatives are not formed as matrices, their products come from the code of `pieces`.
    """
    x, expansion, variation = state.centre.x, state.expansion, state.variation
    # Where f vanishes, so does its variation, and only x has a size.
    vanishes = expansion.sizes.atoms <= expansion.sizes.terms
    formed, basis = expansion.matrices is not None, ratio(1, state.units, 1)
    if formed or (pieces is not None and expansion.kinks):
        derivatives = Derivatives.of(expansion, None if formed else pieces, state.for_hessian)
        here = variation_of(expansion, state.centre.value, variation)
        wider = jnp.where(vanishes, _with_kinks(expansion, derivatives, here), here)
        state = replace(state, units=state.units * jnp.sqrt(here / wider))
        variation = jnp.where(wider > here, jnp.maximum(wider, variation), variation)
        own = objective_units(expansion, derivatives, wider, state.units)[0]
        geometry, room = state.geometry(derivatives, wider, own), state.box and state.box.around(x)
        basis = (
            whitened_basis(derivatives, geometry, room).matrix if formed else 1 / geometry.scales
        )
    inverse = 1 / basis
    if formed:
        widths = norm(basis)
        inverse = jnp.linalg.inv(basis / widths[:, None]) / widths[None]
    length = jnp.maximum(
        jnp.sqrt(variation), jnp.where(vanishes, norm(times(x, inverse.T)) / 10, 0)
    )
    return basis, length, norm(times(jnp.abs(x), jnp.abs(inverse).T))


def exact_penalty(state: PieceState) -> Penalty | None:
    """The run's penalty, with weights that leave each multiplier well inside its range."""
    if (penalty := state.search.penalty) is None:
        return None
    return replace(penalty, weights=2 * MARGIN * jnp.abs(penalty.multipliers) + penalty.natural)


def _of_constraints(state: PieceState) -> tuple[list[PerTerm], list[Block]]:
    """The constraints' weights and multipliers. Both sides of an equality always start active."""
    if (penalty := exact_penalty(state)) is None:
        return [], []
    expansion, blocks = state.expansion, []
    for owners, block in zip(
        expansion.owners, penalty.starts(expansion, state.multipliers), strict=True
    ):
        is_equality = owners.numbers[0] >= (state.inequalities or 0)
        blocks.append(block + is_equality.astype(block.dtype) / 4 if is_equality.any() else block)
    return [factors.ravel() for factors in penalty.factors(expansion)], blocks


def start_of(problem: Penalised, state: PieceState) -> Start:
    """The `Start` for the last `state` of a run, which must be in float64."""
    x, (basis, length, grain) = state.centre.x, basis_of(state, problem.pieces)
    weights, constraints = _of_constraints(state)
    multipliers = [*state.multipliers[: state.expansion.kinks], *constraints]
    if problem.box is not None:
        widths = jnp.tile(norm(basis) if basis.ndim == 2 else basis, 2)
        forces = jnp.concatenate([state.forces, -state.forces])
        weights.append(2 * MARGIN * jnp.abs(forces) + length / widths)
        is_fixed = jnp.tile(problem.box.lower == problem.box.upper, 2)
        multipliers.append(jnp.maximum(forces, 0) / weights[-1] + is_fixed.astype(x.dtype) / 4)

    def merit(step: Vector, offsets: tuple[PerTerm, ...]) -> tuple[Scalar, Blocks]:
        settings = list(map(Setting, multipliers, offsets))
        stand_in = functools.partial(plane, known=False)
        return problem.merit(x + times(step, basis.T), weights, settings, stand_in)

    zeros, none = jnp.zeros_like(x), tuple(jnp.zeros(m.shape[-1], x.dtype) for m in multipliers)
    (_, blocks), apply = jax.linearize(merit, zeros, none)
    [adjoints] = jax.linear_transpose(lambda v: apply(zeros, v)[0], none)(jnp.ones_like(length))
    draws = jax.vmap(lambda i: scatter(i, len(x), x))(jnp.arange(PROBES, dtype=jnp.int32))
    draws = jnp.sign(draws) * (1 + jnp.abs(draws)) / 2
    sizes = []
    for images, adjoint in zip(jax.vmap(lambda v: apply(v, none)[1])(draws), adjoints, strict=True):
        size = per_term(jnp.max, jnp.abs(jnp.nan_to_num(images, posinf=0, neginf=0)))
        # The sizes get a floor, so that rounding error is not taken for a slope.
        least = ratio(1e-8 * length, jnp.abs(adjoint), 1e-8 * jnp.max(size))
        size = jnp.maximum(size, jnp.where(size > 0, jnp.minimum(least, 1e12 * size), least))
        sizes.append(jnp.where(size > 0, size, length))
    parts = zip(problem.atoms, blocks, multipliers, adjoints, strict=True)
    multipliers = [chosen(a, g, jnp.where(across(w > 0, g), m, jnp.nan)) for a, g, m, w in parts]
    return Start(
        x, basis, tuple(weights), length, grain, tuple(multipliers), adjoints, tuple(sizes)
    )
