"""The start of the interior-point method if there are constraints: inside relaxed constraints.

If a constraint is violated, or has no interior (an equality), a barrier puts its multiplier at half
its penalty weight or more. That may be thousands of times too large, and would cost Newton's
equation its digits. So each constraint is first relaxed until its multiplier has a typical size,
and the relaxation falls with the barrier. The multipliers then keep that size, even those of
redundant constraints (Haeser, Hinder and Ye, 2021).
"""

from collections.abc import Sequence

import jax.numpy as jnp

from ..._atoms.expansion import Expansion
from ..._atoms.interface import Block, across
from ..._runtime.arrays import replace
from ..tangent.program import Program


def with_relaxation(program: Program, expansion: Expansion, arguments: Sequence[Block]) -> Program:
    """The program with its constraints relaxed. `arguments` are weighted, but not centred."""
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
