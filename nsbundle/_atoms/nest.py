"""Nested kinks: the arguments of atoms that depend on the values of other atoms.

The code that computes the arguments has a *mark*, a placeholder primitive, for the value of each
atom. Before it runs, every mark is replaced by a *stand-in* function. The stand-in decides what is
computed: the arguments themselves, their derivatives for given multipliers, or Griewank's piecewise
linearisation, in which all that is smooth is linearised and every kink is kept.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .._runtime.arrays import Vector, count, scalar, scatter
from .._runtime.rewriting import replaced, rewritten
from .interface import Atom, Block, Blocks, Face, PerTerm, across, far_below, per_term


class Setting(NamedTuple):
    """Two further inputs to the marks of one block. Their meaning depends on the stand-in."""

    block: Block
    number: PerTerm


StandIn = Callable[[Atom, Block, Setting], PerTerm]
"""A function that replaces a mark: it gives the values of a block of atoms."""

MARK = core.Primitive("mark")
"""Takes a block and its `Setting`, and has the `atom` as its parameter. It is never evaluated."""
MARK.def_abstract_eval(lambda *avals, atom: avals[-1])


def chosen(atom: Atom, g: Block, given: Block) -> Block:
    """The multipliers that were given, or those of the active piece where they do not apply."""
    return jnp.where(across(applies(g, given), g), given, atom.active(g))


def applies(g: Block, multipliers: Block) -> jax.Array:
    """For each term, whether its multipliers are finite, and are 0 for pieces that are -inf."""
    return per_term(jnp.all, jnp.isfinite(multipliers) & ((g > -jnp.inf) | (multipliers == 0)))


def softened(atom: Atom, g: Block, width: PerTerm) -> tuple[PerTerm, Block, Face]:
    """The atom smoothed over `width`: its value, multipliers, and their derivative × `width`."""
    value, multipliers, face = atom.rounded(jnp.maximum(g / across(width, g), far_below(g)))
    return width * value, multipliers, face


def _value(atom: Atom, g: Block, _: Setting) -> PerTerm:
    return atom.value(g)


def plane(atom: Atom, g: Block, setting: Setting, known: bool) -> PerTerm:
    """A stand-in with the atom's value plus `setting.number`, and `setting.block` as its slopes.

    Unless those multipliers are `known` to apply, they are passed through `chosen`.
    """
    fixed, multipliers = lax.stop_gradient(g), setting.block
    if not known:
        multipliers = chosen(atom, atom.without_missing(fixed), multipliers)
    change = jnp.where(jnp.isfinite(fixed), g - fixed, 0)
    return atom.value(fixed) + per_term(jnp.sum, multipliers * change) + setting.number


def _kink(atom: Atom, g: Block, setting: Setting, soft: bool) -> PerTerm:
    """A stand-in whose JVP is the atom's whole change over the tangent, and so is not linear.

    `setting.block` is added to the arguments. If `soft`, `setting.number` is the width of the kink.
    """

    def change(primals: tuple, tangents: tuple) -> tuple[PerTerm, PerTerm]:
        g, (shift, width) = primals
        before = atom.centred(atom.without_missing(g)) + shift
        after = before + jnp.where(jnp.isfinite(g), tangents[0], 0) + tangents[1].block
        value = softened(atom, after, width)[0] if soft else atom.value(after)
        return atom.value(g), value - atom.value(before)

    (kink := jax.custom_jvp(lambda g, _: atom.value(g))).defjvp(change)
    return kink(g, setting)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nest:
    """The function from x to all the blocks of some `Pieces` whose kinks are nested.

    Attributes:
        code: Takes x and the `Setting` of each block of kinks, which have these `shapes`.
        sites: For each block of kinks, how many terms come from each operation in the code.
    """

    code: Callable[[Vector, tuple[Setting, ...]], Blocks]
    shapes: tuple[tuple[int, ...], ...]
    sites: tuple[tuple[int, ...], ...]

    def settings(
        self, like: Vector, blocks: Sequence[Block] = (), numbers: Sequence[PerTerm] = ()
    ) -> tuple[Setting, ...]:
        """A `Setting` for each block of kinks, with zeros for the fields that are not given."""
        blocks = blocks or [jnp.zeros(shape, like.dtype) for shape in self.shapes]
        numbers = numbers or [jnp.zeros(shape[-1], like.dtype) for shape in self.shapes]
        return tuple(map(Setting, blocks[: len(self.shapes)], numbers))

    def through(self, stand_in: StandIn, x: Vector, *given: Sequence) -> Blocks:
        """The blocks, with `stand_in` for each mark. `given` has the arguments of `settings`."""

        def change(equation: core.JaxprEqn) -> core.JaxprEqn | None:
            if equation.primitive is not MARK:
                return None
            atom = equation.params["atom"]
            return replaced(equation, jax.jit(lambda g, *rest: stand_in(atom, g, Setting(*rest))))

        inputs = x, self.settings(x, *given)
        closed = jax.make_jaxpr(lambda *inputs: self.code(*inputs))(*inputs)
        return tuple(core.jaxpr_as_fun(rewritten(closed, change))(*jax.tree.leaves(inputs)))

    def __call__(self, x: Vector) -> Blocks:
        """The blocks."""
        return self.through(_value, x)

    def along(
        self,
        x: Vector,
        multipliers: Sequence[Block],
        offsets: Sequence[PerTerm] = (),
        known: bool = False,
    ) -> Blocks:
        """The blocks, with derivatives that pass through each kink by its `multipliers`.

        The `offsets` are added to the kinks' values. Unless all multipliers are `known`, the active
        pieces stand in for those that do not apply.
        """
        return self.through(functools.partial(plane, known=known), x, multipliers, offsets)

    def changes(
        self,
        x: Vector,
        step: Vector,
        shifts: Sequence[Block],
        widths: Sequence[PerTerm] = (),
        kicks: Sequence[Block] = (),
    ) -> Blocks:
        """The changes of the blocks over a `step`, by the piecewise linearisation at x.

        The `shifts` move each kink's arguments before the step, and the `kicks` move them as a part
        of the step. The kinks are smoothed if `widths` are given.
        """
        stand_in = functools.partial(_kink, soft=bool(widths))
        shifts = [setting.block for setting in self.settings(x, shifts)]
        kicks = [setting.block for setting in self.settings(x, kicks)]
        at, along = (x, shifts), (step, kicks)
        return jax.jvp(lambda *point: self.through(stand_in, *point, widths), at, along)[1]

    def scales(
        self,
        x: Vector,
        atoms: Sequence[Atom],
        blocks: Blocks,
        weights: Sequence[PerTerm],
        pulls: Sequence[Block],
    ) -> tuple[PerTerm, ...]:
        """About how much the value of each kink weighs in f, whichever pieces are active above it.

        The kinks have these `weights` in the outer function, and `pulls` are the cotangents of the
        other blocks. A weight may vanish by chance, so each is averaged with the mean of its site.
        """
        inside = []
        for atom, g in zip(atoms, blocks[: len(self.shapes)], strict=False):
            draw = (2 + scatter(count(6), g.size, g).reshape(g.shape)) * (g.shape[-1] / g.size / 4)
            inside.append(atom.project(jnp.where(g > -jnp.inf, draw, far_below(g)))[0])
        own = [across(w, m) * m for w, m in zip(weights, inside, strict=True)]
        zeros = [jnp.zeros_like(w) for w in weights]
        [indirect] = jax.vjp(lambda v: self.along(x, inside, v, True), zeros)[1]((*own, *pulls))
        scales = []
        for direct, more, lengths in zip(weights, indirect, self.sites, strict=True):
            size, lengths = jnp.abs(direct + more), np.array(lengths, np.int32)
            size = jnp.where(jnp.isfinite(size), size, 0)
            site = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
            means = jax.ops.segment_sum(size, site, len(lengths)) / scalar(lengths, size)
            scales.append((size + means[site]) / 2)
        return tuple(scales)
