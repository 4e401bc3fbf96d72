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

CHUNK = 2**16
"""The entries of an array that are copied at a time for its checksum."""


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


def _is_function(value: Any) -> bool:
    return isinstance(value, types.FunctionType | functools.partial)


def _read_by(fn: types.FunctionType) -> list[Any]:
    """Its globals, closure and defaults; of an installed library's, only the functions it wraps."""
    code, empty = fn.__code__, types.CellType()
    cells = zip(code.co_freevars, fn.__closure__ or (), strict=True)
    closure = {name: cell.cell_contents for name, cell in cells if cell != empty}
    if "-packages" in code.co_filename:
        return list(filter(_is_function, closure.values()))
    read, written = _names(code)
    found = {name: fn.__globals__[name] for name in sorted(read) if name in fn.__globals__}
    outer = [value for name, value in (found | closure).items() if name not in written]
    return [*outer, *(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]


def _reach(value: Any, seen: set[int]) -> Iterator[Any]:
    """`value`, and all that it reads if it is a function."""
    if isinstance(value, functools.partial):
        for part in (value.func, *value.args, *value.keywords.values()):
            yield from _reach(part, seen)
    elif not isinstance(value, types.FunctionType):
        yield value
    elif id(value) not in seen:
        seen.add(id(value))
        yield value
        for item in _read_by(value):
            yield from _reach(item, seen)


def _checksum(array: np.ndarray) -> int:
    """NumPy arrays can change in place. This is one pass over data that a solve reads often."""
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    checksum = 0
    for chunk in np.nditer(array, flags, order="C", buffersize=CHUNK):
        checksum = zlib.crc32(np.asarray(chunk).tobytes(), checksum)
    return checksum


def _mark(value: Any) -> Any:
    if isinstance(value, int | float | str | np.generic):
        return type(value), repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.dtype, _checksum(value)
    return id(value)


class Captured:
    """What some functions read from outside. As a static argument, it makes a change recompile."""

    def __init__(self, functions: PyTree) -> None:
        seen: set[int] = set()
        roots = filter(_is_function, jax.tree.leaves(functions))
        # Holding the values keeps their ids from being used again.
        self.values = [value for root in roots for value in _reach(root, seen)]
        self.marks = tuple(map(_mark, self.values))

    def __hash__(self) -> int:
        return hash(self.marks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Captured) and self.marks == other.marks
