"""The conditions of optimality of a problem that was read whole, as the gradient of one function.

That function is the *merit*: f plus hinges for the constraints and bounds, with weights that make
the penalty exact. Each atom φ(g) in it is replaced by Rockafellar's augmented Lagrangian,

    max ⟨μ', g⟩ - |μ' - μ|² / 2ρ    over the atom's multipliers μ',

whose gradient is the projection Π(μ + ρ g) in g, and (Π(μ + ρ g) - μ) / ρ in μ. The result is
stationary in x and μ together exactly where they meet the conditions. It is smooth there unless a
multiplier is about to leave its face, and the chain rule extends all this to nested kinks.

Derivatives are only ever taken at one point, the `Anchor`. So the functions here take changes from
that point, which have the value 0 and only carry tangents.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._atoms.interface import Atom, Block, Blocks, Face, PerTerm, across, pairing, per_term
from ..._atoms.nest import Setting, StandIn
from ..._atoms.pieces import Pieces
from ..._atoms.polyhedral import Interval
from ..._runtime.arrays import Matrix, Scalar, Vector, change_of, ratio, times
from ..._solver.oracle import Box
from ..saddle import Rows, Saddle


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _if_regular(atom: Atom, z: Block) -> Block:
    """`z`, with a NaN derivative where autodiff of the projection's `Face` would be wrong."""
    return z


@_if_regular.defjvp
def _unless_degenerate(atom: Atom, primals: tuple, tangents: tuple) -> tuple[Block, Block]:
    [z], [change] = primals, tangents
    return z, change * jnp.where(atom.is_degenerate(z), jnp.nan, jnp.ones_like(z))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _projection(atom: Atom, z: Block) -> Block:
    return atom.project(z)[0]


@_projection.defjvp
def _along_face(atom: Atom, primals: tuple, tangents: tuple) -> tuple[Block, Block]:
    multipliers, face = atom.project(_if_regular(atom, primals[0]))
    return multipliers, face.times(tangents[0], lambda d: d)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _envelope(atom: Atom, z: Block) -> PerTerm:
    """Moreau's envelope of the atom, whose gradient is the projection."""
    multipliers = _projection(atom, z)
    return pairing(multipliers, z - multipliers / 2)


@_envelope.defjvp
def _by_projection(atom: Atom, primals: tuple, tangents: tuple) -> tuple[PerTerm, PerTerm]:
    return _envelope(atom, *primals), per_term(jnp.sum, _projection(atom, *primals) * tangents[0])


def _augmented(atom: Atom, g: Block, setting: Setting) -> PerTerm:
    """The stand-in (see `_atoms/nest.py`) for an atom's augmented Lagrangian.

    `setting.block` has the value μ + ρ g and the tangent of μ. `setting.number` has the value ρ,
    and its tangent is added to the result's, so that the gradient in it is the term's weight.
    """
    (z, rate), shift = lax.stop_gradient(setting), change_of(setting.block)
    gain = change_of(_envelope(atom, z + shift + across(rate, g) * change_of(g)))
    gain -= per_term(jnp.sum, (_projection(atom, z) + shift / 2) * shift)
    return atom.value(lax.stop_gradient(g)) + gain / rate + change_of(setting.number)


class Anchor(eqx.Module):
    """The point at which the conditions are differentiated.

    Attributes:
        basis: Maps a step to a change of x. In this basis all directions have similar slopes.
        weights: The penalty weights of the terms of each block of constraints, and of the bounds.
        targets: μ + ρ g, for each block.
        rates: ρ.
        scales: A change of μ is this times the ν of a `Saddle`. It is 0 for a kink that has no
            positive weight in the merit, whose multipliers are those of its active piece.
        levellers: The factors that give the rows of each term a length of about 1.
    """

    x: Vector
    basis: Matrix
    weights: tuple[PerTerm, ...]
    targets: Blocks
    rates: tuple[PerTerm, ...]
    scales: tuple[PerTerm, ...]
    levellers: tuple[PerTerm, ...]

    def move(self, step: Vector) -> Vector:
        """The change of x for a `step` in the basis."""
        return times(step, self.basis.T)

    def split(self, rows: Rows) -> Blocks:
        """Split a flat vector, with an entry for each multiplier, into blocks."""
        ends = np.cumsum([z.size for z in self.targets], dtype=int)[:-1]
        parts = zip(jnp.split(rows, ends), self.targets, strict=False)
        return tuple(part.reshape(z.shape) for part, z in parts)

    def joined(self, blocks: Sequence[Block]) -> Rows:
        """The inverse of `split`."""
        return jnp.concatenate([self.x[:0], *(block.ravel() for block in blocks)])

    def spread(self, numbers: Sequence[PerTerm]) -> Rows:
        """A flat vector that repeats each term's number for all the entries of that term."""
        pairs = zip(numbers, self.targets, strict=True)
        return self.joined([jnp.broadcast_to(across(own, z), z.shape) for own, z in pairs])

    @property
    def zeros(self) -> tuple[Vector, Rows]:
        """No change of x, and none of the multipliers."""
        return jnp.zeros_like(self.x), jnp.zeros_like(self.joined(self.targets))


class Slopes(eqx.Module):
    """The merit's gradient in x, the multipliers and the terms' values; its value; the blocks."""

    step: Vector
    rows: Rows
    weights: tuple[PerTerm, ...]
    value: Scalar
    blocks: Blocks


@dataclasses.dataclass(frozen=True)
class Penalised:
    """The problem for one set of its parameters. Its blocks: kinks, constraints, and bounds."""

    pieces: Pieces
    box: Box | None

    @property
    def atoms(self) -> tuple[Atom, ...]:
        """The atom of each block."""
        own = [self.pieces.atoms[index] for index in self.pieces.held_blocks]
        return (*own, Interval(0)) if self.box else tuple(own)

    def _held(self, x: Vector, blocks: Blocks) -> Blocks:
        own = [blocks[index] for index in self.pieces.held_blocks]
        if self.box is not None:
            sides = jnp.concatenate([x - self.box.upper, self.box.lower - x])
            own.append(jnp.where(jnp.isfinite(sides), sides, -jnp.inf))
        return tuple(own)

    def blocks(self, x: Vector) -> Blocks:
        """The arguments of the `atoms`."""
        return self._held(x, self.pieces.arguments(x))

    def merit(
        self, x: Vector, weights: Sequence[PerTerm], settings: Sequence[Setting], stand_in: StandIn
    ) -> tuple[Scalar, Blocks]:
        """The merit, with a `stand_in` for the value of each atom; and the `blocks`."""
        pieces, kinks = self.pieces, self.pieces.kink_blocks
        if pieces.nest is None:
            blocks = pieces.arguments(x)
        else:
            blocks = pieces.nest.through(stand_in, x, *zip(*settings[:kinks], strict=True))
        squares, held = blocks[kinks : pieces.objective_blocks], self._held(x, blocks)
        values = list(map(stand_in, self.atoms, held, settings))
        objective = pieces.outer(x, (*values[:kinks], *(g * g for g in squares)))
        return sum(map(jnp.vdot, weights, values[kinks:]), objective), held

    def augmented(
        self, at: Anchor, step: Vector, rows: Rows, rates: tuple[PerTerm, ...]
    ) -> tuple[Scalar, Blocks]:
        """The augmented Lagrangian, after changes of x and of the multipliers."""
        targets = map(jnp.add, at.targets, at.split(rows))
        settings = list(map(Setting, targets, rates))
        return self.merit(at.x + at.move(step), at.weights, settings, _augmented)

    def slopes(self, at: Anchor, step: Vector, rows: Rows) -> Slopes:
        """The gradient of `augmented`."""
        both = jax.value_and_grad(self.augmented, argnums=(1, 2, 3), has_aux=True)
        (value, blocks), (in_x, in_rows, weights) = both(at, step, rows, at.rates)
        return Slopes(in_x, in_rows, weights, value, blocks)

    def conditions(self, at: Anchor, step: Vector, rows: Rows) -> tuple[Vector, Rows, Scalar]:
        """The conditions' residuals in x and ν, whose Jacobian is a `Saddle`; and the merit."""
        scales = at.spread(at.scales)
        slopes = self.slopes(at, step, scales * rows)
        return slopes.step, jnp.where(scales > 0, scales * slopes.rows, -rows), slopes.value

    def saddle(self, at: Anchor) -> Saddle:
        """The Jacobian of `conditions` at the anchor."""
        step, rows = at.zeros
        _, column = jax.linearize(lambda step: self.conditions(at, step, rows)[:2], step)
        faces = [atom.project(z)[1] for atom, z in zip(self.atoms, at.targets, strict=True)]
        return saddle_of(at, faces, column)


def saddle_of(
    at: Anchor, faces: Sequence[Face], column: Callable[[Vector], tuple[Vector, Rows]]
) -> Saddle:
    """The `Saddle` with the product `column`, for the `faces` of the anchor's targets."""
    free, levellers = at.spread(at.scales) > 0, at.spread(at.levellers)

    def level(rows: Rows) -> Rows:
        return jnp.where(
            free, levellers * at.joined(list(map(Face.flat, faces, at.split(rows)))), 0
        )

    def yielding(rows: Rows) -> Rows:
        pairs = zip(faces, at.split(rows), strict=True)
        more = [face.times(v, lambda d: ratio(d, 1 - d)) - face.flat(v) for face, v in pairs]
        return rows + jnp.where(free, at.joined(more), 0)

    return Saddle(column, level, yielding, at.zeros)
