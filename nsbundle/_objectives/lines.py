"""Finds the line of the user's source at which an operation stands, for messages.

A reading is cached for all functions with the same code, wherever they were typed. So it stores
only the operation's index among the equations, and each call looks the line up in its own trace.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax.extend import core, source_info_util

from .._reading.faults import Unheld
from .._reading.primitives import body_of, is_library_code, operation_of
from .tracing import Code


def _equations(jaxpr: Any) -> Iterator[core.JaxprEqn]:
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for body in core.jaxprs_in_params(operation_of(equation)[1]):
            yield from () if is_library_code(body) else _equations(body)


def _all_equations(forms: Any) -> list[core.JaxprEqn]:
    codes = (leaf for leaf in jax.tree.leaves(forms) if isinstance(leaf, Code))
    return [equation for code in codes for equation in _equations(code.jaxpr)]


class Culprit(NamedTuple):
    """An operation that is left to cutting planes, and what to try instead."""

    name: str
    number: int | None
    advice: str

    @classmethod
    def of(cls, unheld: Unheld, forms: Any) -> "Culprit":
        """Locate the operation of `unheld` among the traced functions in `forms`."""
        if (source := unheld.source) is None:
            return cls("an operation", None, unheld.advice)
        name, params = operation_of(source)
        if (body := body_of(params)) is not None and name != "scan":
            name = getattr(body, "jaxpr", body).debug_info.func_name.lstrip("_")
        found = (
            number
            for number, equation in enumerate(_all_equations(forms))
            if equation.source_info.traceback is source.source_info.traceback
        )
        return cls(f"`{_SPELLED.get(name, name)}`", next(found, None), unheld.advice)

    def described(self, forms: Any) -> str:
        """The message, with the line taken from `forms`, which must have the same code."""
        line = self.number is not None and source_info_util.summarize(
            _all_equations(forms)[self.number].source_info
        )
        return (
            f"{self.name}{f' at {line}' if line else ''} is left to cutting planes. {self.advice}"
        )


_SPELLED = {
    "gt": ">",
    "ge": ">=",
    "lt": "<",
    "le": "<=",
    "eq": "==",
    "ne": "!=",
    "while": "while_loop",
}
