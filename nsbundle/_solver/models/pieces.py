"""The model that holds atoms: each is kept whole, and all that is smooth is linearised."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._atoms.interface import Block, Blocks, across, per_term
from ..._atoms.pieces import Pieces
from ..._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    epsilon,
    norm,
    ratio,
    replace,
    scatter,
    tiny,
)
from ..._runtime.jacobians import jacobian_of
from ..._runtime.reductions import every, largest
from ..flatness import FlatSearch
from ..oracle import Box, Sample, Structure
from ..tangent.program import Trial
from ..tangent.terms import Group, Jacobian, Terms
from .correction import Correction
from .interface import AbstractModel, CheckPlan, Event, Rows, View
from .local_pieces import LocalPieces

FEW_VARIABLES, FEW_ENTRIES = 64, 200_000
"""Up to these sizes the Jacobians are formed, so that the code for them is compiled only once."""

MOST_AT_ONCE = 4_000_000
"""The most arguments that are held in memory for several steps together."""


def known_pieces(structure: Structure) -> Pieces:
    """The pieces, which a model that holds atoms is sure to be given."""
    assert structure.pieces is not None
    return structure.pieces


def off_guards(x: Vector, box: Box | None) -> Vector:
    """A point within rounding of x, so that code such as `where(x == 0, ...)` shows its slopes."""
    least = epsilon(x) * largest(jnp.abs(x)) + float(jnp.finfo(x.dtype).tiny) ** 0.25
    sizes = jnp.maximum(2 * epsilon(x) * jnp.abs(x), least * epsilon(x) ** 0.5)
    offset = sizes * (2 + scatter(count(), len(x), x))
    return (
        x + offset
        if box is None
        else box.clip(x + jnp.where(x + offset > box.upper, -offset, offset))
    )


def _off_guards(structure: Structure, x: Vector) -> Vector:
    return off_guards(x, structure.box) if known_pieces(structure).guarded else x


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _products(jacobians: Sequence[Jacobian], x: Vector) -> tuple[Callable, Callable]:
    """The products with some Jacobians, and with their transposes."""

    def apply(step: Vector) -> Blocks:
        return tuple(jacobian @ step for jacobian in jacobians)

    def transpose(blocks: Sequence[Block | None]) -> Vector:
        pairs = zip(jacobians, blocks, strict=True)
        return sum(
            (jnp.tensordot(b, j, b.ndim) for j, b in pairs if b is not None), jnp.zeros_like(x)
        )

    return apply, transpose


class PieceModel(AbstractModel):
    """Where the arguments are linearised, and the atoms' last multipliers."""

    anchor: Vector  # The centre, or a probe next to it.
    multipliers: Blocks
    warm: Flag  # Whether those come from a tangent program.
    rejected: Vector  # The step to be corrected, or 0.

    knows_kinks: ClassVar[bool] = True

    @classmethod
    def empty(cls, structure: Structure, x: Vector) -> "PieceModel":
        """The state before any evaluation."""
        blocks = tuple(jnp.zeros(shape, x.dtype) for shape in known_pieces(structure).shapes)
        return cls(anchor=x, multipliers=blocks, warm=jnp.array(False), rejected=jnp.zeros_like(x))

    @property
    def weights(self) -> Blocks:
        return self.multipliers

    def with_weights(self, weights: Blocks) -> "PieceModel":
        return replace(self, multipliers=weights, warm=jnp.array(True))

    def absorb(self, structure: Structure, sample: Sample, event: Event) -> "PieceModel":
        return self.following(event)

    def following(self, event: Event) -> "PieceModel":
        """Linearised at the centre, or at its probe. It needs no sample."""
        anchor = jnp.where(event.moved | event.probed, event.point, self.anchor)
        # Every other null step is corrected, so τ still rises if that does not help.
        correct = event.rejected & every(self.rejected == 0)
        return replace(self, anchor=anchor, rejected=jnp.where(correct, event.step, 0))

    def forget(self, condition: Flag) -> "PieceModel":
        return self

    def terms(self, structure: Structure, x: Vector) -> tuple[Terms, Vector]:
        """The atoms' part of the model at the centre `x`, and the outer slope.

        An atom whose weight is negative is concave in f. Its active piece lies above it, and so
        takes its place.
        """
        pieces, anchor = known_pieces(structure), _off_guards(structure, self.anchor)
        arguments, apply = jax.linearize(pieces.arguments, anchor)
        slope, adjoints = pieces.adjoints(anchor, pieces.values(arguments))
        groups, linearised = [], []

        def transpose(blocks: Sequence[Block | None]) -> Vector:
            given = [index for index, block in enumerate(blocks) if block is not None]
            if not given:
                return jnp.zeros_like(x)
            part = jax.linear_transpose(lambda v: [apply(v)[index] for index in given], x)
            return part([blocks[index] for index in given])[0]

        def jacobian(index: int) -> Jacobian:
            if formed is not None:
                return formed[index]
            if pieces.jacobians and (known := pieces.jacobians[index]) is not None:
                return known(anchor)
            return jacobian_of(lambda v: apply(v)[index], x)

        members, formed = pieces.band.members, None
        if len(x) <= FEW_VARIABLES and len(x) * sum(g.size for g in arguments) <= FEW_ENTRIES:
            formed, members = tuple(map(jacobian, range(len(arguments)))), [None] * len(arguments)
            apply, transpose = _products(formed, x)

        shifts = apply(x - anchor)
        for index, atom in enumerate(pieces.atoms):
            g, last = arguments[index], self.multipliers[index]
            weights = adjoints[index]
            convex = weights > epsilon(x) * jnp.max(weights)
            # Multipliers that were not finite, or whose piece has gone, are of no use.
            sound = per_term(jnp.all, jnp.isfinite(last) & ((g > -jnp.inf) | (last == 0)))
            kept = across(convex & sound & self.warm, g)
            start = lax.cond(
                jnp.all(kept),
                lambda last=last: last,
                lambda kept=kept, last=last, g=g, atom=atom: jnp.where(kept, last, atom.active(g)),
            )
            group = Group.of(
                atom,
                g + _finite(shifts[index]),
                weights=jnp.where(convex, weights, 0),
                start=start,
                banded=members[index],
                jacobian=functools.partial(jacobian, index),
            )
            groups.append(group)
            linearised.append(across(jnp.where(convex, 0, weights), g) * start)
        concave = jnp.zeros_like(x) if pieces.declared else transpose(tuple(linearised))
        banding = pieces.banding and pieces.banding(x)
        return Terms(tuple(groups), concave, apply, transpose, pieces.band, banding), slope

    def at(self, structure: Structure, x: Vector, view: View) -> tuple["PieceModel", LocalPieces]:
        terms, slope = self.terms(structure, x)
        terms = dataclasses.replace(terms, slope=terms.slope + slope)
        pieces, correction = structure.latest or known_pieces(structure), None
        if not all(affine is True for affine in pieces.affine):
            step = jnp.where(view.checking, 0, self.rejected)
            correction = Correction.of(
                terms, pieces.arguments(_off_guards(structure, x + step)), step
            )
        return self, LocalPieces(terms, norm(self.anchor - x), correction)

    def lagrangian_slopes(self, structure: Structure, x: Vector) -> tuple[Vector, Vector]:
        """The gradient at `x` with the last multipliers: the atoms' part, and the outer one."""
        pieces, x = known_pieces(structure), _off_guards(structure, x)
        arguments, pull_back = jax.vjp(pieces.arguments, x)
        slope, weights = pieces.adjoints(x, pieces.values(arguments))
        pairs = zip(weights, self.multipliers, strict=True)
        return pull_back(tuple(across(w, block) * block for w, block in pairs))[0], slope

    def gradient_change(
        self, structure: Structure, point: Vector, sample: Sample, slope: Vector, trial: Trial
    ) -> Vector:
        return jnp.add(*self.lagrangian_slopes(structure, point)) - trial.objective_slope

    def slopes_after(self, structure: Structure, x: Vector, steps: Rows) -> Rows:
        terms, slope = self.terms(structure, x)

        outside = 1 + epsilon(x) ** 0.5
        faces = [group.atom.project(outside * group.start)[1] for group in terms.groups]

        def after(row: tuple[Count, Vector]) -> Vector:
            # A step shows one piece of each atom, so a mixture of all that are active is added.
            blocks = [
                group.active_at(image)
                + face.flat(scatter(row[0], image.size, x).reshape(image.shape))
                for group, face, image in zip(terms.groups, faces, terms.apply(row[1]), strict=True)
            ]
            if len(steps) < len(x):  # So few rows of signs alone would often agree by chance.
                blocks = [across(2 + scatter(row[0], b.shape[-1], x), b) * b / 2 for b in blocks]
            return slope + terms.slope + terms.combined(tuple(blocks))

        rows = jnp.arange(len(steps), dtype=jnp.int32), steps
        entries = sum(group.arguments.size for group in terms.groups)
        if entries * len(steps) <= MOST_AT_ONCE:
            return jax.vmap(after)(rows)
        return lax.map(after, rows, batch_size=max(MOST_AT_ONCE // entries, 1))

    def searched(
        self, structure: Structure, x: Vector, search: FlatSearch, length: Scalar
    ) -> FlatSearch:
        terms = self.terms(structure, x)[0]
        here = jnp.add(*self.lagrangian_slopes(structure, x))
        # A linear stand-in for the jumps, as if a step without pattern crossed every kink.
        move = search.units * scatter(count(), len(x), x)
        rates = [
            ratio(jnp.count_nonzero(image).astype(x.dtype) ** 0.5, norm(image.ravel()))
            for image in terms.apply(ratio(move, norm(move)))
        ]

        def step(search: FlatSearch) -> FlatSearch:
            images = terms.apply(search.direction)
            jumps = terms.combined(tuple(map(jnp.multiply, rates, images)))
            there = jnp.add(*self.lagrangian_slopes(structure, x + length * search.direction))
            return search.after(jumps + _finite(there - here))

        return lax.while_loop(lambda search: search.goes_on, step, search)

    def check_plan(self, structure: Structure, constrained: bool) -> CheckPlan:
        # A concave kink may cancel a convex one, so each of its sides has to pass by itself.
        probes = 0 if known_pieces(structure).declared and structure.held is None else 2
        return CheckPlan(probes=probes, futile=16, steps=500 if constrained else 40)

    def zeros(self, structure: Structure, x: Vector) -> Bool[Array, " n"] | None:
        pieces = known_pieces(structure)
        own = [index for index, separate in enumerate(pieces.separate) if separate is not False]
        if not own:
            return None
        x = _off_guards(structure, x)
        arguments, apply = jax.linearize(lambda x: [pieces.arguments(x)[i] for i in own], x)
        probe, pinned = 2 + scatter(count(), len(x), x), []
        for index, g, at_x, image in zip(own, arguments, apply(x), apply(probe), strict=True):
            # A multiplier on the edge of its range holds a kink only if x is all but on it.
            atom, margin = pieces.atoms[index], epsilon(x) ** 0.5
            apart = ratio(atom.centred(g), epsilon(x) ** 0.7 * jnp.max(jnp.abs(at_x)) + tiny(x))
            inward = (1 - margin) * self.multipliers[index]
            face = atom.project(inward + margin * jnp.clip(apart, -2, 2))[1]
            # The kink is at zero if its gap, linearised, vanishes there.
            gap = per_term(jnp.sum, jnp.abs(face.flat(_finite(g) - at_x)))
            least = epsilon(x) ** 0.5 * largest(jnp.abs(x)) * jnp.abs(face.flat(image))
            size = per_term(jnp.sum, jnp.abs(face.flat(at_x)) + least)
            pinned.append(
                jnp.where(
                    across((gap <= epsilon(x) ** 0.5 * size) & pieces.separate[index], g),
                    face.flat(image),
                    0,
                )
            )
        return jax.linear_transpose(apply, x)(pinned)[0] != 0

    @property
    def piece_weights(self) -> Blocks:
        return self.weights
