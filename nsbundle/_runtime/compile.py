"""`jit` for programs made of hundreds of small kernels, as the solver's loop is."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

from .sharding import on_automatic_axes

F = TypeVar("F", bound=Callable[..., Any])

QUICK: dict[str, Any] = {
    # XLA's older generator of CPU kernels compiles the solver in less than half the time.
    "xla_cpu_use_fusion_emitters": False,
    # LLVM's lighter pipeline saves a fifth of the compiling. Loops are still vectorised.
    "xla_backend_optimization_level": 1,
    # This finds most copies of the loop's state needless, which saves a tenth of a step.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
"""Options for XLA on a CPU. Each is used only if the installed version knows it."""


@functools.cache
def _quick_options() -> dict[str, Any]:
    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile(compiler_options={name: QUICK[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    on_cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in QUICK.items() if on_cpu and is_known(name)}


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
    inner = on_automatic_axes(fn)
    plain = eqx.filter_jit(inner)

    @functools.cache
    def quick() -> Callable[..., Any]:
        return eqx.filter_jit(inner, compiler_options=_quick_options())  # pyright: ignore

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        return (plain if is_transformed() or not _quick_options() else quick())(*args)

    return cast(F, call)
