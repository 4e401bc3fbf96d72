"""Where the central path begins, if there are constraints: inside relaxed ones.

A barrier puts the multiplier of a constraint that is violated, or that has no inside as an equality
has none, at half its weight or more. That may be thousands of times too large, and Newton's
equation would lose its digits to it. So each constraint is first relaxed until its multiplier is a
typical one, and the relaxation falls with the barrier. The multipliers then stay that small, also
those of redundant constraints (Haeser, Hinder and Ye, 2021).
"""

from collections.abc import Sequence

import jax.numpy as jnp

from ..._atoms.expansion import Expansion
from ..._atoms.interface import Block, across
from ..._runtime.arrays import replace
from ..tangent.program import Program


def with_relaxation(program: Program, expansion: Expansion, arguments: Sequence[Block]) -> Program:
    """For blocks that have these weighted `arguments`, which are not centred."""
    groups, owned = list(program.terms.groups), list(enumerate(expansion.owners, expansion.kinks))
    values = {i: across(owners.values(arguments[i])[0], arguments[i]) for i, owners in owned}
    # No term may begin with a gap that is far above those of the others.
    worst = jnp.max(jnp.stack([jnp.max(groups[i].usual * value) for i, value in values.items()]))
    level = jnp.maximum(program.level, worst * sum(group.arguments.size for group in groups))
    levels = program.levels(level)
    for i, owners in owned:
        amount = jnp.maximum(values[i] + levels[i] / groups[i].usual, 0)
        groups[i] = replace(groups[i], relaxation=amount * owners.rising(arguments[i]))
    return replace(program, terms=replace(program.terms, groups=tuple(groups)), level=level)
