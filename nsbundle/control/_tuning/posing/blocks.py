"""The blocks of each model, which share their free parameters and keep their own constants."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from jaxtyping import PyTree

from ..._blocks.block import template_of
from ..._blocks.constants import (
    Differences,
    are_same,
    check_alike,
    differences,
    shared,
    sharing,
    united,
    unlike_starts,
    with_constants,
)
from ..._blocks.parameters import Coordinates
from ..._blocks.scheduled import Scheduled
from ..._blocks.structures import NamedBlocks
from ..._blocks.tuned import constants_that_differed, with_limits
from ..._systems.units import Units
from .family import Family, Model


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The first model's blocks, and what is needed to derive those of any other model."""

    units: Units
    template: PyTree  # the first model's, with a `Slot` for each parameter
    # For each block of a `Loop` that is not the same in all the models seen, under the block's key:
    differing: dict[Any, Differences]  # which of its constants differ
    unlike: dict[Any, list[str]]  # which of its free parameters have different starting values
    written: dict[Any, Any]  # the blocks as they stand in the first loop
    given: dict[Any, PyTree]  # the templates of the blocks that `tune` was given to replace them
    spans: dict[Any, Scheduled]  # the schedules, with the nodes that all models use

    @classmethod
    def of(cls, block: Any, families: Sequence[Family], units: Units) -> "Blocks":
        """`block` is a `Plant`'s block, or a dict of the blocks that replace a `Loop`'s own."""
        diagram = families[0].nominal.diagram
        if not diagram.blocks:
            return cls(units, template_of(with_limits(block), units), {}, {}, {}, {}, {})
        models = {
            f"loop {f}{model.where}": model
            for f, family in enumerate(families)
            for model in (*family.first, *family.samples)
        }
        spans = {
            key: _span(key, block.get(key), list(models.values()))
            for key, own in diagram.blocks.items()
            if isinstance(own, Scheduled)
        }
        written = {key: _prepared(own, spans.get(key)) for key, own in diagram.blocks.items()}
        instead = {key: _prepared(block[key], spans.get(key), written[key]) for key in block}
        first: Any = NamedBlocks(written | instead, list(diagram.block_sizes.values()))
        first = first._template(units)
        given = {key: template for key, template in first.as_dict().items() if key in block}
        blocks = cls(units, first, {}, {}, written, given, spans)
        templates = first.as_dict()
        for key in written:
            before = constants_that_differed(block.get(key))
            each = {
                name: model
                for name, model in models.items()
                if model is families[0].nominal or not blocks._is_as_first(key, model)
            }
            if len(each) == 1 and not before:
                continue
            own = {name: blocks._as_written(key, model, name) for name, model in each.items()}
            lead = next(iter(own.values()))
            blocks.differing[key] = united(before, *(differences(lead, t) for t in own.values()))
            own = {name: blocks._replaced(key, template) for name, template in own.items()}
            with _about(key):
                templates[key] = shared(own)
            blocks.unlike[key] = unlike_starts(list(own.values()))
        return dataclasses.replace(blocks, template=first._with(blocks=tuple(templates.values())))

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.template)

    def coordinates_for(self, model: Model) -> Coordinates:
        """The model's coordinates: the object `self.coordinates`, unless its constants differ."""
        own = self.template_for(model)
        return self.coordinates if own is self.template else Coordinates.of(own)

    def template_for(self, model: Model) -> PyTree:
        own = {}
        for key in (key for key in self.written if not self._is_as_first(key, model)):
            name, first = f"the loop{model.where}", self.template.as_dict()[key]
            template = self._replaced(key, self._as_written(key, model, name))
            with _about(key):
                check_alike({"the first loop": first, name: template})
            if differences(first, template := sharing(template, first)):
                own[key] = template
        if not own:
            return self.template
        return self.template._with(blocks=tuple((self.template.as_dict() | own).values()))

    def _is_as_first(self, key: Any, model: Model) -> bool:
        return are_same(
            _prepared(model.diagram.blocks[key], self.spans.get(key)), self.written[key]
        )

    def _as_written(self, key: Any, model: Model, name: str) -> PyTree:
        block = _prepared(model.diagram.blocks[key], self.spans.get(key))
        return self.template.template_at(key, block, self.units, f" in {name}")

    def _replaced(self, key: Any, own: PyTree) -> PyTree:
        """The block given to `tune`, with `own`'s constants where the loops differ; else `own`."""
        if key not in self.given:
            return own
        first = self.template.template_at(key, self.written[key], self.units)
        where = united(self.differing.get(key, {}), differences(first, own))
        with _about(key):
            return with_constants(self.given[key], own, where)


def _span(key: Any, given: Any, models: Sequence[Model]) -> Scheduled:
    each = [model.diagram.blocks[key] for model in models]
    with _about(key):
        if not isinstance(given, Scheduled | None):
            raise ValueError("It is Scheduled in the loops, and so must be what replaces it.")
        return (each[0] if given is None else given)._spanning(each)


def _prepared(block: Any, span: Scheduled | None, written: Any = None) -> Any:
    """With bounds and fixed entries restored. A schedule takes the operating point of `written`."""
    if span is not None:
        block = (block if written is None else block._with(_point=written._point))._as(span)
    return with_limits(block)


@contextlib.contextmanager
def _about(key: Any) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"The block of {key!r}: {error}") from None
