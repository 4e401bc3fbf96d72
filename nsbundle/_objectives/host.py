"""What stays on the host while a compiled program calls foreign code: arguments, exceptions."""

import contextlib
import itertools
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_HELD: dict[int, tuple] = {}
_KEYS = itertools.count()


class HostArgs(eqx.Module):
    """A ticket for arguments that reach foreign code as they are: not traced, and not rounded."""

    key: Any

    @classmethod
    def holding(cls, args: tuple) -> "HostArgs":
        """Keep `args` for as long as the ticket lives."""
        key = np.array(next(_KEYS) % 2**31, np.int32)
        _HELD[int(key)] = args
        weakref.finalize(key, _HELD.pop, int(key), None)
        return cls(key)

    def redeem(self) -> tuple:
        """The arguments, with numeric JAX arrays as NumPy's."""

        def is_numeric(arg: Any) -> bool:
            return isinstance(arg, jax.Array) and not jnp.issubdtype(arg.dtype, jax.dtypes.prng_key)

        return tuple(np.asarray(arg) if is_numeric(arg) else arg for arg in _HELD[int(self.key)])


class _Relay:
    """Carries an exception from a callback, on JAX's thread, to the call that waits for it.

    An exception that leaves a callback is logged at length and reaches the caller with another
    type. So while exactly one solve waits for its result, the callback keeps the exception and
    returns NaN, and the solve raises it. Under the user's own `jit` nobody waits, and JAX's error,
    which quotes the message, is what arrives.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.waiting: dict[int, list[list[BaseException]]] = {}

    def mailbox(self, f: Callable[..., Any]) -> list[BaseException] | None:
        with self.lock:
            boxes = self.waiting.get(id(f), [])
            return boxes[0] if len(boxes) == 1 else None

    @contextlib.contextmanager
    def wait(self, functions: Sequence[Callable[..., Any]]) -> Iterator[None]:
        errors: list[BaseException] = []
        keys = {id(f) for f in functions}
        with self.lock:
            for key in keys:
                self.waiting.setdefault(key, []).append(errors)
        try:
            yield
        finally:
            with self.lock:
                for key in keys:
                    self.waiting[key] = [box for box in self.waiting[key] if box is not errors]
                    if not self.waiting[key]:
                        del self.waiting[key]
        if errors:
            raise errors[0]


RELAY = _Relay()
