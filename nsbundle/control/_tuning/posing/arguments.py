"""The checks of the plants, the block and the goals that `tune` is given."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._blocks.block import is_block, timebases_of
from ..._blocks.parameters import Parameter, gathered, slots_of
from ..._blocks.structures import FixedOrder, Gain, NamedBlocks
from ..._diagrams.diagram import Diagram
from ..._diagrams.names import nearest
from ..._goals.goal import Goal, Limits, OnChannel
from ..._goals.norms import Hinf, Peak, RobustStability
from ..._goals.poles import PoleLimit
from ..._systems.conversion.libraries import as_state_space, system_or_gain
from ..._systems.periods import at_period, common_timebase, period_of
from ..._systems.state_space import Timebase
from .family import Family, timebase_of_entry
from .measurements import check_measured
from .template import Structure

# An undefined signal that no goal uses is taken for a typo if its name is this similar to another.
ALIKE = 0.55


def checked_families(given: Any, block: Any, goals: Any) -> list[Family]:
    """A family for each plant, all at one period. If no plant sets it, the block or a goal may."""
    each = list(given) if isinstance(given, list | tuple) else [given]
    if not each:
        raise ValueError("The list of plants is empty.")
    required = {f"plant {i}": timebase_of_entry(one) for i, one in enumerate(each)}
    dt = period_of(common_timebase(required, _offered_timebases(block, goals)))
    families = [Family(each[0], dt)]
    families += [Family(one, dt, families[0].order) for one in each[1:]]

    def form(diagram: Diagram) -> tuple[str, Any]:
        if diagram.is_plant:
            return "(n_meas, n_ctrl)", tuple(map(len, diagram.controlled))
        return "(the blocks' outputs and inputs)", diagram.block_sizes

    what, first = form(families[0].nominal.diagram)
    for i, family in enumerate(families):
        kind, ours = form(family.nominal.diagram)
        if kind != what:
            raise TypeError("The list mixes Plants and Loops, but must have one kind.")
        if ours != first:
            raise ValueError(f"{what} is {ours} for plant {i}, but {first} for 0.")
    return families


def _offered_timebases(block: Any, goals: Any) -> Iterator[Timebase]:
    """The timebases of the block and the goals. Invalid arguments are left for later checks."""
    for one in block.values() if isinstance(block, Mapping) else [block]:
        if is_block(one):
            yield from timebases_of(one)
        else:
            with contextlib.suppress(TypeError):
                yield as_state_space(one)._timebase
    for goal in goals if isinstance(goals, list | tuple) else [goals]:
        if isinstance(goal, Goal):
            yield goal._timebase()


def are_goals(given: Any) -> bool:
    each = given if isinstance(given, list | tuple) else [given]
    return any(isinstance(one, Goal | Limits) for one in each)


def checked_block(given: Any, families: Sequence[Family]) -> Any:
    """The block of a `Plant`, or a dict of the blocks that replace a `Loop`'s own."""
    diagram = families[0].nominal.diagram
    if diagram.is_plant:
        if is_block(given) or given is None or not any(family.uncertain for family in families):
            return given
        system = at_period("The controller", system_or_gain("The controller", given), diagram.dt)
        fixed: Any = {name: Parameter(getattr(system, name), fixed=True) for name in "ABCD"}
        return FixedOrder(len(system.A), **fixed)
    if not isinstance(given, Mapping | None):
        raise TypeError(
            "A Loop holds its own blocks, so call tune(loop, goals=[...]). To start from others, "
            "give a dict of them such as design.controller."
        )
    if unknown := [key for key in given or {} if key not in diagram.blocks]:
        raise ValueError(f"There is no block at {unknown[0]!r}, only at {list(diagram.blocks)}.")
    for i, family in enumerate(families):
        for key, block in family.nominal.diagram.blocks.items():
            if type(block) is not type(diagram.blocks[key]):
                raise ValueError(
                    f"The block of {key!r} is a {type(block).__name__} in loop {i}, but a "
                    f"{type(diagram.blocks[key]).__name__} in 0. One controller serves them all."
                )
    if not diagram.blocks:
        return Gain(Parameter(fixed=True))
    return dict(given or {})


def checked_goals(given: Any, families: Sequence[Family]) -> list[Goal]:
    if given is None and not families[0].nominal.diagram.is_plant:
        raise ValueError('A Loop needs goals, as in tune(loop, goals=[Hinf("r", "e")]).')
    given = [Hinf()] if given is None else given if isinstance(given, list | tuple) else [given]
    if not given:
        raise ValueError("goals is empty. To stabilise alone, pass [Poles(min_decay=0)].")
    for goal in given:
        if not isinstance(goal, Goal | Limits):
            raise TypeError(f"Expected a goal, such as Hinf() or Custom(fn), but got {goal!r}.")
    goals = [part for goal in given for part in goal._parts()]
    for goal in goals:
        if max(goal.plants or (0,)) >= len(families):
            raise ValueError(
                f"{goal._label()} is for plants {list(goal.plants or ())}, but they are numbered "
                f"0 to {len(families) - 1}."
            )
    for f, family in enumerate(families):
        own = [goal for goal in goals if goal._applies_to(f)]
        _check_spelling(family.nominal.diagram, own)
        check_measured(family, own)
    unguarded = [
        f
        for f, family in enumerate(families)
        if family.nominal.diagram.doubts
        and not any(goal._applies_to(f) and implies_robust_stability(goal) for goal in goals)
    ]
    return [*goals, RobustStability(unguarded)] if unguarded else goals


def implies_robust_stability(goal: Goal) -> bool:
    measure = goal._measure()
    everywhere = isinstance(measure, Peak) and measure.band[0] == 0 and measure.band[1] == np.inf
    return goal._robust and not goal.opened and bool(everywhere)


def _check_spelling(diagram: Diagram, goals: Sequence[Goal]) -> None:
    """A misspelt feedback signal becomes an external input, and leaves a block outside any loop."""
    if diagram.is_plant:
        return
    edges, looped = diagram.graph(), diagram.on_loops()
    named = {name for goal in goals if isinstance(goal, OnChannel) for name in goal.inputs or ()}
    whole = {name: own for name, own in diagram.outputs.items() if "[" not in name}
    open_blocks = [link.outputs for link in diagram.links.values() if link.outputs[0] not in looped]
    for name, own in whole.items():
        if name in named or own[0] in diagram.default.outputs:
            continue
        fed = [o for o in open_blocks if o[0] in diagram.downstream(own)]
        after = diagram.downstream([i for outputs in fed for i in outputs])
        ends = [n for n, i in whole.items() if i[0] in after and not edges[:, i].any()]
        if guess := nearest(name, ends, ALIKE):
            raise ValueError(
                f"The signal {name!r} is never defined and is no goal's input, and without it the "
                f"loop is not closed. Did you mean {guess!r}?"
            )


def check_blocks_matter(
    families: Sequence[Family], goals: Sequence[Goal], structure: Structure
) -> None:
    template = structure.template
    if not isinstance(template, NamedBlocks):
        return
    used = np.zeros(len(structure.units.controls), bool)
    for f, family in enumerate(families):
        # Check other uncertain values too, since a path may happen to vanish at the nominal ones.
        for model in (family.nominal, *family.samples[:1]):
            diagram, example = model.diagram, structure.example(model)
            for goal in (goal for goal in goals if goal._applies_to(f)):
                ends, cut = goal._ends(diagram), goal._cut(diagram)
                if isinstance(goal, PoleLimit):
                    used |= np.isin(diagram.controlled.outputs, diagram.on_loops(cut))
                    used |= (not cut) & np.any(example.C, axis=1)
                else:
                    paths = diagram.channel(*ends, cut, goal._robust).paths(example)
                    used |= paths[2][len(ends.inputs) :][: len(used)]
    each = np.split(used, np.cumsum([outputs for outputs, _ in template.sizes]))
    for (key, block), own in zip(template.as_dict().items(), each, strict=False):
        if not own.any() and not gathered(slots_of(block), "fixed").all():
            raise ValueError(
                f"No goal depends on the block of {key!r}: it lies on no path from a goal's inputs "
                "to its outputs. Add a goal for it, or check the names and the openings."
            )


def has_foreign_code(tree: PyTree) -> bool:
    """Whether the tree holds a function or an equinox module from outside nsbundle."""

    def is_foreign(node: Any) -> bool:
        ours = type(node).__module__.startswith("nsbundle.")
        return not ours and (callable(node) or isinstance(node, eqx.Module))

    return any(map(is_foreign, jax.tree.leaves(tree, is_leaf=is_foreign)))
