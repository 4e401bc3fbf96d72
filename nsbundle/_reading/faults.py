"""What happens when reading fails: cutting planes take over, and the cause is kept."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

_CAUSES: contextvars.ContextVar[list[str]] = contextvars.ContextVar("causes")


class Unreadable(Exception):
    """The code does something that the reader does not follow, by design."""


class ReaderFault(RuntimeWarning):
    """The reader failed on code that it is meant to read."""


@contextlib.contextmanager
def keeping_causes() -> Iterator[list[str]]:
    """A list that is given the cause of each reading that fails within, as a phrase."""
    token = _CAUSES.set(causes := [])
    try:
        yield causes
    finally:
        _CAUSES.reset(token)


@contextlib.contextmanager
def falling_back() -> Iterator[None]:
    """End a reading that fails. Planes need nothing but a gradient, so they can take over."""
    try:
        yield
        return
    except Unreadable as reason:
        cause = f"code was not read, as {reason}"
    except Exception as fault:
        summary = str(fault).strip().partition("\n")[0]
        cause = f"code was not read, by a fault in nsbundle ({type(fault).__name__}: {summary})"
        warnings.warn(f"Some {cause}. Cutting planes take over.", ReaderFault, stacklevel=3)
    if cause not in (causes := _CAUSES.get([])):
        causes.append(cause)
