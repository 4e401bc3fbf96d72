"""The expansion of `Pieces` at one point, to first or second order: the numbers in the model."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._runtime.arrays import Flag, Scalar, Vector, count, epsilon, scatter
from .._runtime.jacobians import jacobian_of
from .euclidean import Norm
from .interface import Atom, Block, Blocks, PerTerm, across, per_term
from .nest import applies
from .nest import chosen as chosen_by_marks
from .owners import Owners
from .pieces import Pieces

Jacobian = Float[Array, "*block n"]


class Sizes(eqx.Module):
    """How large the parts of the objective are, which sets its scale and its rounding.

    Attributes:
        atoms: Σ |weight · value|, over the atoms.
        terms: Σ |slope · x|, over the variables and the active pieces.
        sums: Like `terms`, but summed over the variables within each piece first, so that they may
            cancel. Unlike `terms`, it does not grow when the variables are nearly collinear.
    """

    atoms: Scalar
    terms: Scalar
    sums: Scalar


class Matrices(eqx.Module):
    """The derivatives as matrices, for problems that are small enough to form them."""

    jacobians: tuple[Jacobian, ...]
    rows: Float[Array, "rows n"]  # The Jacobian of the residuals.
    hessian: Float[Array, "n n"] | None  # Of the Lagrangian, less rowsᵀ rows; None if that is 0.


class Expansion(eqx.Module):
    """To first order, f(x + d) is a constant plus

        slope · d + |residuals + R d|² / 2 + Σ weights · atom(arguments + J d).

    The blocks of the objective's kinks come first, and then those of the constraints.

    Attributes:
        scales: For nested kinks, about how much each weighs in f, through the kinks above it too.
            The arguments then change piecewise linearly, and J takes a kink's multipliers as its
            slopes.
        separate: For each term of the kinks, whether each of its entries depends on one variable.
        is_quadratic: Whether the second-order model is the problem itself. This field is static, so
            a compiled solver that serves many problems is given the traced `said_quadratic`
            instead.
    """

    atoms: tuple[Atom, ...] = eqx.field(static=True)
    owners: tuple[Owners, ...] = eqx.field(static=True)
    x: Vector
    arguments: Blocks
    weights: tuple[PerTerm, ...]
    scales: tuple[PerTerm, ...] | None
    slope: Vector
    residuals: Float[Array, " rows"]
    sizes: Sizes
    separate: tuple[Bool[Array, " terms"], ...]
    is_quadratic: bool = eqx.field(static=True)
    said_quadratic: Flag | None
    is_finite: Flag
    matrices: Matrices | None

    @property
    def kinks(self) -> int:
        """The number of the objective's blocks."""
        return len(self.weights)

    @property
    def is_exact(self) -> Flag:
        """Whether the second-order model is the problem itself."""
        return jnp.array(self.is_quadratic) if self.said_quadratic is None else self.said_quadratic


@dataclasses.dataclass(frozen=True)
class Products:
    """The derivatives at a point, as functions of a direction.

    Attributes:
        apply: The Jacobian of the blocks of an `Expansion`.
        residuals: The Jacobian of the residuals, in the blocks that they were read as.
        hessian: As in `Matrices`.
    """

    apply: Callable[[Vector], Blocks]
    residuals: Callable[[Vector], Blocks]
    hessian: Callable[[Vector], Vector]


def _chosen(atom: Atom, g: Block, weights: PerTerm | None, given: Block | None) -> Block:
    """The multipliers that were given where they apply, and otherwise those of the active piece."""
    if given is None:
        return atom.active(g)
    known = applies(g, given)
    if weights is None:  # Nothing is known yet of how much a constraint counts.
        return jnp.where(across(known, g), given, 0)
    return jnp.where(across(known & (weights > 0), g), given, atom.active(g))


def _linearised(pieces: Pieces, x: Vector, given: Blocks | None, twice: bool) -> tuple:
    """The blocks, values, weights, slope and multipliers at `x`; and v ↦ (J v, H v if `twice`)."""
    own, kinks = pieces.objective_blocks, pieces.kink_blocks
    known = dict(zip(pieces.held_blocks, given, strict=True)) if given else {}
    nest = pieces.nest
    arguments = pieces.arguments if nest is None else lambda y: nest.along(y, given or ())

    def gradient(y: Vector) -> tuple[tuple[Blocks, Vector | None], tuple]:
        moving, pull_back = jax.vjp(arguments, y)
        blocks = lax.stop_gradient(moving)
        values = pieces.values(blocks)
        slope, weights = pieces.adjoints(lax.stop_gradient(y), values)
        chosen = [
            chosen_by_marks(atom, g, known[i])
            if nest and i < kinks
            else _chosen(atom, g, weights[i] if i < own else None, known.get(i))
            for i, (atom, g) in enumerate(zip(pieces.atoms, blocks, strict=True))
        ]
        facts = blocks, values, weights, slope, chosen
        if not twice:
            return (moving, None), facts
        # Each atom is replaced by the plane that its multipliers define. The curvature of a square
        # with a positive weight is left out, since the residuals' Jacobian supplies it.
        changes = [
            jnp.where(jnp.isfinite(g), m - g, 0) for m, g in zip(moving, blocks, strict=True)
        ]
        moved = tuple(
            v + per_term(jnp.sum, c * d) for v, c, d in zip(values, chosen, changes, strict=False)
        )
        outer, pulls = pieces.adjoints(y, moved)
        pulls = [across(pull, c) * c for pull, c in zip(pulls, chosen, strict=False)]
        for i in range(0 if nest else kinks):
            # A concave norm is away from its kink, so its own curvature is added.
            if isinstance(atom := pieces.atoms[i], Norm):
                turn = jax.grad(lambda g, atom=atom: jnp.sum(atom.value(g)))(moving[i])
                pulls[i] += across(jnp.minimum(weights[i], 0), turn) * (
                    turn - lax.stop_gradient(turn)
                )
        for i in range(kinks, own):
            pulls[i] += 2 * jnp.minimum(weights[i], 0) * changes[i]
        return (moving, outer + pull_back((*pulls, *chosen[own:]))[0]), facts

    _, apply, facts = jax.linearize(gradient, x, has_aux=True)
    return facts, apply


def _roots(pieces: Pieces, weights: tuple[PerTerm, ...]) -> dict[int, PerTerm]:
    squares = range(pieces.kink_blocks, pieces.objective_blocks)
    return {i: jnp.sqrt(2 * jnp.maximum(weights[i], 0)) for i in squares}


def products_of(pieces: Pieces, x: Vector, multipliers: Blocks | None) -> Products:
    """The products with the derivatives at `x`. The Hessian needs the `multipliers`."""
    facts, apply = _linearised(pieces, x, multipliers, pieces.needs_hessian(multipliers))
    roots = _roots(pieces, facts[2])

    def blocks(v: Vector) -> Blocks:
        images = apply(v)[0]
        return tuple(images[i] for i in pieces.held_blocks)

    def residuals(v: Vector) -> Blocks:
        images = apply(v)[0]
        return tuple(root * images[i] for i, root in roots.items())

    return Products(blocks, residuals, lambda v: apply(v)[1])


def scales_of(
    pieces: Pieces, x: Vector, blocks: Blocks, weights: Sequence[PerTerm], pulls: dict[int, Block]
) -> tuple[PerTerm, ...]:
    """The `scales` of nested kinks. `pulls` has the cotangents of the constraints' blocks."""
    assert pieces.nest is not None
    later = list(enumerate(pieces.shapes))[pieces.kink_blocks :]
    rest = [pulls.get(index, jnp.zeros(shape, x.dtype)) for index, shape in later]
    return pieces.nest.scales(x, pieces.atoms, blocks, weights, rest)


def spread(apply: Callable[[Vector], Any], lengths: Vector) -> Any:
    """About |J| `lengths`, from products with `lengths` and with a pseudo-random vector."""
    both = jnp.stack([lengths, 2 * lengths * scatter(count(5), len(lengths), lengths)])
    return jax.tree.map(lambda images: jnp.max(jnp.abs(images), axis=0), jax.vmap(apply)(both))


def expansion_of(
    pieces: Pieces, x: Vector, multipliers: Blocks | None, formed: bool
) -> tuple[Expansion, Callable[[Vector], tuple[Scalar, Scalar, Scalar]], list[Block]]:
    """The expansion at `x`: to second order if `multipliers` are given, with matrices if `formed`.

    Two more results serve to check the reading against the function. One maps a short step to the
    objective's value, and the middle and half-width of the range of its slopes along that step. The
    other is |J| |x| for each block of constraints.
    """
    twice = formed and pieces.needs_hessian(multipliers)
    (blocks, values, weights, slope, chosen), both = _linearised(pieces, x, multipliers, twice)
    own, roots, held = pieces.objective_blocks, _roots(pieces, weights), pieces.held_blocks
    apply, matrices = lambda v: both(v)[0], None  # noqa: E731

    def transpose(pulls: dict[int, Block]) -> Vector:
        if not pulls:
            return jnp.zeros_like(x)
        if jacobians is not None:
            return sum(jnp.tensordot(p, jacobians[i], p.ndim) for i, p in pulls.items())  # pyright: ignore
        return jax.linear_transpose(lambda v: {i: apply(v)[i] for i in pulls}, x)(pulls)[0]

    jacobians = None
    if formed:
        if twice or len(x) <= sum(g.size for g in blocks):
            jacobians, hessian = jax.vmap(both, out_axes=-1)(jnp.eye(len(x), dtype=x.dtype))
        else:
            jacobians = [jacobian_of(lambda v, i=i: apply(v)[i], x) for i in range(len(blocks))]
            hessian = None
        rows = [x[None][:0], *(root[:, None] * jacobians[i] for i, root in roots.items())]
        hessian = None if hessian is None else jnp.where(jnp.isfinite(hessian), hessian, 0)
        matrices = Matrices(tuple(jacobians[i] for i in held), jnp.concatenate(rows), hessian)
        apply = lambda v: tuple(j @ v for j in jacobians)  # noqa: E731
        reaches = [jnp.abs(j) @ jnp.abs(x) for j in jacobians]
    else:
        reaches = spread(apply, x)

    pulls = {i: across(weights[i], chosen[i]) * chosen[i] for i in range(own)}
    zero = jnp.zeros((), x.dtype)

    def total(factors: dict[int, Block], images: Any) -> Scalar:
        return sum((jnp.sum(jnp.abs(p * images[i])) for i, p in factors.items()), zero)

    # Exactly on a kink the chosen slope may be 0, but rounding errors grow with the steepest one.
    steepest = dict(pulls)
    for i in set(pulls) - set(roots):
        at_tip = per_term(jnp.all, jnp.abs(blocks[i]) <= 4 * epsilon(x) * reaches[i])
        steepest[i] = jnp.where(across(at_tip, pulls[i]), across(weights[i], pulls[i]), pulls[i])

    outer = jnp.sum(jnp.abs(slope * x))
    sizes = Sizes(
        atoms=sum((jnp.sum(jnp.abs(w * v)) for w, v in zip(weights, values, strict=True)), zero),
        terms=total(steepest, reaches) + outer,
        sums=total(pulls, apply(x)) + jnp.abs(slope @ x),
    )
    # A product with an infinite slope is NaN even where the multiplier is zero.
    whole = slope + transpose(pulls | {i: 0 * chosen[i] for i in range(own, len(blocks))})
    expansion = Expansion(
        atoms=tuple(pieces.atoms[i] for i in held),
        owners=pieces.owners,
        x=x,
        arguments=tuple(blocks[i] for i in held),
        weights=weights[: pieces.kink_blocks],
        scales=pieces.nest and scales_of(pieces, x, blocks, weights[: pieces.kink_blocks], {}),
        slope=slope + transpose({i: jnp.where(weights[i] < 0, pulls[i], 0) for i in roots}),
        residuals=jnp.concatenate([x[:0], *(root * blocks[i] for i, root in roots.items())]),
        sizes=sizes,
        separate=tuple(
            jnp.broadcast_to(pieces.separate[i], w.shape)
            for i, w in enumerate(weights[: pieces.kink_blocks])
        ),
        is_quadratic=pieces.is_quadratic,
        said_quadratic=None,
        is_finite=jnp.all(jnp.isfinite(whole)),
        matrices=matrices,
    )

    def along(step: Vector) -> tuple[Scalar, Scalar, Scalar]:
        middle, width = slope @ step, zero
        if (
            pieces.nest is not None
        ):  # Kinks that cancel leave no range that a slope is sure to be in.
            return pieces.outer(x, values), middle, zero + jnp.nan
        parts = zip(pieces.atoms, blocks, values, weights, apply(step), strict=False)
        for atom, g, value, weight, image in parts:
            ahead, behind = jax.vmap(atom.value)(jnp.stack([g + image, g - image]))
            middle += weight @ (ahead - behind) / 2
            width += jnp.abs(weight) @ (ahead + behind - 2 * value) / 2
        return pieces.outer(x, values), middle, width

    return expansion, along, list(reaches[own:])
