"""`jit` for programs made of hundreds of small kernels, as the solver's loop is."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

F = TypeVar("F", bound=Callable[..., Any])

QUICK = {"xla_cpu_use_fusion_emitters": False}
"""Selects XLA's older generator of CPU kernels, where it still exists. The solver compiles in
less than half the time with it, and runs as fast."""


@functools.cache
def _quick_is_available() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: 0).lower().compile(compiler_options=QUICK)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(fn: F) -> F:
    """`eqx.filter_jit(fn)`, with `QUICK` when it is not part of a larger program."""
    plain, quick = eqx.filter_jit(fn), eqx.filter_jit(fn, compiler_options=QUICK)  # pyright: ignore

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        # Only inside a program being staged is even a constant traced.
        staged = isinstance(jax.lax.iota("int32", 1), jax.core.Tracer)
        return (quick if not staged and _quick_is_available() else plain)(*args)

    return cast(F, call)
