"""What happens when reading fails: cutting planes take over, and the cause is kept."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

_CAUSES: contextvars.ContextVar[list[Any]] = contextvars.ContextVar("causes")


class Unreadable(Exception):
    """The code does something that the reader does not follow, by design."""


class Unheld(Exception):
    """The code has a kink or a jump that cannot be read as an atom.

    Attributes:
        source: The equation in the user's code that makes the kink or the jump.
        advice: What to try, as a sentence.
    """

    def __init__(self, source: Any, advice: str) -> None:
        self.source, self.advice = source, advice


class ReaderFault(RuntimeWarning):
    """The reader failed on code that it is meant to read."""


@contextlib.contextmanager
def keeping_causes() -> Iterator[list[Any]]:
    """Yield a list that collects why readings fail in the block: each an `Unheld` or a phrase."""
    token = _CAUSES.set(causes := [])
    try:
        yield causes
    finally:
        _CAUSES.reset(token)


@contextlib.contextmanager
def falling_back() -> Iterator[None]:
    """Catch a failed reading and record its cause, so that cutting planes can take over."""
    try:
        yield
        return
    except Unheld as unheld:
        # Its traceback would tie the frames, and the user's data in them, into a cycle.
        _CAUSES.get([]).append(unheld.with_traceback(None))
        return
    except Unreadable as reason:
        cause = f"code was not read, as {reason}"
    except Exception as fault:
        summary = str(fault).strip().partition("\n")[0]
        cause = f"code was not read, by a fault in nsbundle ({type(fault).__name__}: {summary})"
        warnings.warn(f"Some {cause}. Cutting planes take over.", ReaderFault, stacklevel=3)
    if cause not in (causes := _CAUSES.get([])):
        causes.append(cause)
