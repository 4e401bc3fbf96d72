"""The dual on the convex hull of a few of its vertices, which are found one at a time.

One maximum of dense rows is often settled by a few of them, while thousands are nearly as high. A
projection then has them all on its face. Here each round adds the vertex that is active at the last
step, and solves the small dual of `explicit.py`: simplicial decomposition.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._atoms.interface import Blocks
from ..._runtime.arrays import Count, Flag, Vector, count, replace
from ..._runtime.reductions import total
from .atom_dual import AtomDual, Best, DualPoint
from .cuts import Cuts
from .explicit import solve_explicit
from .newton import is_direct
from .terms import Group, Terms

VERTICES = 64
"""The room for vertices. Newton steps take over once more than half of them are active."""

MOST_ROUNDS, MOST_IDLE = 200, 20
"""Bounds on the rounds, and on those in a row that gain nothing. τ rises if they are met."""

FEW_TERMS = 4


def has_few_vertices(terms: Terms) -> bool:
    """Whether to try this before Newton steps, which would be dear."""
    few = sum(len(group.weights) for group in terms.groups) <= FEW_TERMS
    return few and all(group.banded is None for group in terms.groups) and not is_direct(terms)


class _Hull(eqx.Module):
    vertices: Blocks  # With a leading axis.
    cuts: Cuts  # The plane of each.
    forces: Vector
    best: Best
    newest: Blocks  # To be added.
    idle: Count  # Rounds in a row that left the gap as it was.
    rounds: Count

    @property
    def has_room(self) -> Flag:
        return 2 * total(self.cuts.weights > 0) <= VERTICES


def on_vertices(dual: AtomDual, first: Best) -> tuple[Best, Flag]:
    """Improve on `first`. Also whether few vertices were active, so that Newton is no help."""
    terms, program = dual.terms, dual.program

    def iterate(hull: _Hull) -> _Hull:
        cuts = hull.cuts
        spare = jnp.where(cuts.weights > 0, -jnp.inf, cuts.errors - cuts.slopes @ hull.best.step)
        place = jnp.where(hull.rounds == 0, 0, jnp.argmax(spare))
        vertices = jax.tree.map(
            lambda rows, new: rows.at[place].set(new), hull.vertices, hull.newest
        )
        cuts = replace(
            cuts,
            slopes=cuts.slopes.at[place].set(terms.slope + terms.combined(hull.newest)),
            errors=cuts.errors.at[place].set(terms.error(hull.newest)),
        )
        step, [weights], forces = solve_explicit(
            (cuts,), program.matrix, program.tau, program.box, hull.forces
        )
        at = DualPoint(tuple(jnp.tensordot(weights, rows, 1) for rows in vertices), forces)
        images = terms.apply(step)
        best = dual.record(hull.best, step, images, at, weights @ cuts.slopes + forces)
        closer = best.bound - best.gain < 0.999 * (hull.best.bound - hull.best.gain)
        return _Hull(
            vertices=vertices,
            cuts=replace(cuts, weights=weights),
            forces=forces,
            best=best,
            newest=tuple(map(Group.active_at, terms.groups, images)),
            idle=jnp.where(closer, 0, hull.idle + 1),
            rounds=hull.rounds + 1,
        )

    def goes_on(hull: _Hull) -> Flag:
        going = hull.has_room & (hull.idle < MOST_IDLE) & (hull.rounds < MOST_ROUNDS)
        return dual.is_open(hull.best) & going

    blocks, zeros = first.multipliers.blocks, jnp.zeros(VERTICES, first.step.dtype)
    slopes = jnp.zeros((VERTICES, len(first.step)), zeros.dtype)
    start = _Hull(
        vertices=tuple(jnp.zeros((VERTICES, *block.shape), zeros.dtype) for block in blocks),
        cuts=Cuts(
            slopes=slopes,
            errors=zeros + jnp.inf,
            weights=zeros.at[0].set(1),
            distances=zeros,
            misfits=zeros,
        ),
        forces=first.multipliers.forces,
        best=first,
        newest=blocks,
        idle=count(),
        rounds=count(),
    )
    last = lax.while_loop(goes_on, iterate, start)
    return last.best, last.has_room
