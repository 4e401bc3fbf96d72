"""Pictures with several panels: all goals of a design, and the gains of a schedule."""

import itertools
from typing import Any

import numpy as np

from ..control import Design, Scheduled, StepIntegral, StepPeak, StepTracking
from ..control._blocks.describe import named_parameters
from ..control._goals.poles import PoleLimit
from ..control._goals.steps.goals import StepLimit
from ._axes import legend, panels
from ._curves import LIMIT, row_of, study_of
from ._designs import draw_poles, singular_values, step_response

# A gain is drawn at so many values of the first variable, and for so many of each other one.
POINTS, LEVELS = 101, 3
MAX_PANELS = 36


def goals(design: Design, *, ax: Any = None) -> Any:
    """A panel for each goal, on the plant on which it does worst, with its value and its bound.

    Args:
        ax: A list of axes, one for each goal. A goal with several limits has one for each.
    """
    study, worst = study_of(design), {}
    row_of(design, None)
    for index, row in enumerate(design.goals):
        badness = not row.met, row.value if row.relation == "<=" else -row.value
        key = id(study.rows[index].goal)
        worst[key] = max(worst.get(key, (badness, index)), (badness, index))
    axes = panels(ax, len(worst))
    for own, (_, index) in zip(axes, worst.values(), strict=False):
        row, goal = design.goals[index], study.rows[index].goal
        if isinstance(goal, StepLimit | StepPeak | StepIntegral | StepTracking):
            step_response(design, goal=index, ax=own)
        elif isinstance(goal, PoleLimit):
            draw_poles(own, [row.system])
        else:
            singular_values(design, goal=index, ax=own)
        bound = "soft" if row.bound is None else f"{row.relation} {row.bound:.4g}"
        plant = f", plant {row.plant}" * (len(study.setting.families) > 1)
        title = f"{row._title}{plant}\n{row.value:.4g}, {bound}{', NOT MET' * (not row.met)}"
        own.set_title(title, fontsize="medium", color="black" if row.met else LIMIT["color"])
    return axes


def schedule(subject: Any, key: Any = None, *, ax: Any = None) -> Any:
    """Each parameter of a gain schedule against its first variable, for some values of any other.

    Args:
        subject: A tuned `Scheduled` block, or a `Design` that has one.
        key: That of the block in the design; by default the first that is scheduled.
        ax: A list of axes, one for each parameter that is not zero throughout.
    """
    block = subject
    if isinstance(subject, Design):
        blocks = subject.controller if isinstance(subject.controller, dict) else {}
        scheduled = {name: own for name, own in blocks.items() if isinstance(own, Scheduled)}
        if not scheduled or (key is not None and key not in scheduled):
            raise ValueError(f"The design's Scheduled blocks are {[*scheduled]}; {key!r} is none.")
        block = scheduled[next(iter(scheduled)) if key is None else key]
    if not isinstance(block, Scheduled):
        raise TypeError(f"Expected a Design or a Scheduled block, not {type(block).__name__}.")
    (first, ends), *others = block.ranges.items()
    along, curves = np.linspace(*ends, POINTS), {}
    for levels in itertools.product(*(np.unique(np.linspace(*own, LEVELS)) for _, own in others)):
        fixed = dict(zip(block.variables[1:], levels, strict=True))
        each = [_entries(block.at(**{first: value}, **fixed)) for value in along]
        label = ", ".join(f"{name} = {level:.4g}" for name, level in fixed.items())
        for name in each[0]:
            curves.setdefault(name, {})[label] = [entries[name] for entries in each]
    curves = {name: own for name, own in curves.items() if np.any(list(own.values()))}
    axes = panels(ax, min(len(curves), MAX_PANELS))
    for own, (name, lines) in zip(axes, curves.items(), strict=False):
        for label, values in lines.items():
            own.plot(along, values, label=label or None)
        own.set(xlabel=first, ylabel=name)
    legend(axes[0])
    return axes


def _entries(block: Any) -> dict[str, float]:
    return {
        name + str(list(index)) * (value.size > 1): float(value[index])
        for name, value in named_parameters(block)
        for index in np.ndindex(value.shape)
    }
