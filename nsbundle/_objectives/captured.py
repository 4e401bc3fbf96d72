"""Notice when a function's globals or closure have changed since it was compiled.

`jit` reads them once. Whoever calls `minimize` in a notebook, changes a variable and calls it again
never wrote `jit`, and would get the old problem's solution as a success. This follows plain Python
functions; it does not look inside other objects.
"""

import dis
import functools
import types
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

CHECKSUM_BYTES = 2**22
"""NumPy arrays up to this size are compared by content, since they can be changed in place."""


@functools.cache
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that code reads, and the outer names that it assigns, such as counters."""
    instructions = list(dis.get_instructions(code))
    read = {i.argval for i in instructions if i.opname == "LOAD_GLOBAL"}
    written = {i.argval for i in instructions if i.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read, written = read | _names(inner)[0], written | _names(inner)[1]
    return frozenset(read), frozenset(written)


def _reach(value: Any, seen: set[int]) -> Iterator[Any]:
    """`value`, and all that it reads if it is a function outside the installed libraries."""
    if isinstance(value, functools.partial):
        for part in (value.func, *value.args, *value.keywords.values()):
            yield from _reach(part, seen)
    elif not isinstance(value, types.FunctionType):
        yield value
    elif id(value) not in seen:
        seen.add(id(value))
        yield value
        code = value.__code__
        if "-packages" in code.co_filename:
            return
        read, written = _names(code)
        found = {
            name: value.__globals__[name] for name in sorted(read) if name in value.__globals__
        }
        for name, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
            if cell != types.CellType():  # It is not empty.
                found[name] = cell.cell_contents
        for name, item in found.items():
            if name not in written:
                yield from _reach(item, seen)


def _mark(value: Any) -> Any:
    if isinstance(value, int | float | str | np.generic):
        return type(value), repr(value)
    if (
        isinstance(value, np.ndarray)
        and value.nbytes <= CHECKSUM_BYTES
        and not value.dtype.hasobject
    ):
        return value.shape, value.dtype, zlib.crc32(value.tobytes())
    return id(value)


class Captured:
    """What some functions read from outside. As a static argument, it makes a change recompile."""

    def __init__(self, functions: PyTree) -> None:
        seen: set[int] = set()
        roots = [leaf for leaf in jax.tree.leaves(functions) if callable(leaf)]
        roots = [root for root in roots if isinstance(root, types.FunctionType | functools.partial)]
        # Holding the values keeps their ids from being used again.
        self.values = [value for root in roots for value in _reach(root, seen)]
        self.marks = tuple(map(_mark, self.values))

    def __hash__(self) -> int:
        return hash(self.marks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Captured) and self.marks == other.marks
