"""Chooses the method that suits a tangent program's atoms, and turns bounds into one more atom."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._atoms.euclidean import MaximumOfNorms
from ..._atoms.interface import Block
from ..._atoms.pieces import NARROW
from ..._atoms.polyhedral import Nonpositive
from ..._runtime.arrays import Matrix, Vector, replace
from ..oracle import Box
from .cones import cone_of
from .equation import is_factorised
from .interior import follow_central_path
from .program import Estimate, Program
from .proximal import take_implicit_steps
from .softening import follow_softened_path
from .terms import Group, Terms


def _is_preconditioned(group: Group) -> bool:
    """Whether Newton's equation is solved well however stiff the group becomes."""
    if group.banded is None:
        return group.jacobian is not None
    return not isinstance(group.atom, MaximumOfNorms) or len(group.arguments) <= NARROW


def _relaxed(group: Group) -> Group:
    if group.relaxation is None:
        return group
    return replace(group, arguments=group.atom.centred(group.arguments - group.relaxation))


def solve(program: Program) -> Estimate:
    """Solves by softening if the kinks are nested, and else by an interior-point method if it can.

    That method takes the fewest steps, but its equations grow ill-conditioned. So it needs a cone
    for every atom, and a factorisation or a good preconditioner. Otherwise `proximal.py` is used.
    """
    if program.nesting is not None:
        return follow_softened_path(program, program.nesting)
    groups = program.terms.groups
    cones = [cone(_relaxed(group)) for group in groups if (cone := cone_of(group.atom))]
    if len(cones) == len(groups) and (
        is_factorised(program) or all(map(_is_preconditioned, groups))
    ):
        return follow_central_path(program, cones)
    return take_implicit_steps(program)


def _sides(v: Array) -> Array:
    return jnp.stack([v, -v])


def bounds_as_terms(
    room: Box, weights: Vector, forces: Vector, basis: Matrix
) -> tuple[Terms, Callable[[Block], Vector]]:
    """The bounds on a step as `Terms`, and a function from their multipliers to their forces.

    A *force* is the Lagrange multiplier of a variable's bounds, positive on the upper one.

    Args:
        weights: For each variable, a force that is typical.
        forces: Those to start from.
        basis: The matrix that takes the program's variables to the step.
    """
    arguments = jnp.stack([-weights * room.upper, weights * room.lower])
    start = jnp.where(arguments > -jnp.inf, jnp.maximum(_sides(forces / weights), 0), 0)
    zeros = jnp.zeros_like(weights)

    def forces_of(block: Block) -> Vector:
        return weights * (block[0] - block[1])

    if basis.ndim == 2:
        group = Group.of(Nonpositive(), arguments, start, None, _sides(weights[:, None] * basis))
        return Terms.of_jacobians([group], zeros), forces_of
    terms = Terms(
        (Group.of(Nonpositive(), arguments, start, np.ones(arguments.shape, bool)),),
        zeros,
        lambda v: (_sides(weights * basis * v),),
        lambda blocks: zeros if blocks[0] is None else basis * forces_of(blocks[0]),
    )
    return terms, forces_of
