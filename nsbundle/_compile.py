"""`jit` for programs made of hundreds of small kernels, as the solver's loop is."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

F = TypeVar("F", bound=Callable[..., Any])

QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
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


def is_traced(tree: Any) -> bool:
    """Whether any leaf is known only when a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `grad`, `vmap` or the like."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


def compiled(fn: F) -> F:
    """`eqx.filter_jit(fn)`, with `QUICK` when it is not part of a larger program."""
    plain, quick = eqx.filter_jit(fn), eqx.filter_jit(fn, compiler_options=QUICK)  # pyright: ignore

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        return (plain if is_transformed() or not _quick_is_available() else quick)(*args)

    return cast(F, call)
