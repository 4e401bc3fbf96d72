"""`jit` for programs made of hundreds of small kernels, as the solver's loop is."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from .cache import Recent, form_of
from .placement import device_for
from .sharding import on_automatic_axes

F = TypeVar("F", bound=Callable[..., Any])

QUICK: dict[str, Any] = {
    # XLA's older generator of CPU kernels compiles the solver in less than half the time.
    "xla_cpu_use_fusion_emitters": False,
    # LLVM's lighter pipeline saves a fifth of the compiling. Loops are still vectorised.
    "xla_backend_optimization_level": 1,
    # This finds most copies of the loop's state needless, which saves a tenth of a step.
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # jaxlib 0.10.2 gives wrong numbers where it fuses a matrix product with a reduction.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
"""Options for XLA on a CPU. Each is used only if the installed version knows it."""


LIGHT = {"xla_backend_optimization_level": 0}
"""For a program that takes longer to optimise than to run, as one on small arrays does."""

_PROGRAMS = Recent(128)
"""A program of the solver takes about 300 of a process's 65,000 memory maps."""


@functools.cache
def _quick_options() -> dict[str, Any]:
    def are_known(*names: str) -> bool:
        try:
            with jax.default_device("cpu"):
                jax.jit(lambda: 0).lower().compile(compiler_options={n: QUICK[n] for n in names})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return QUICK if are_known(*QUICK) else {n: v for n, v in QUICK.items() if are_known(n)}


def is_traced(tree: Any) -> bool:
    """Whether any leaf is known only when a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `grad`, `vmap` or the like."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


@jax.tree_util.register_static
class _Rest:
    """The leaves of a result that are not arrays."""

    def __init__(self, tree: PyTree) -> None:
        self.tree = tree


def program(
    fn: Callable[..., Any], fixed: tuple, beside: PyTree = (), **options: Any
) -> Callable[..., Any]:
    """`fn` compiled, with its first arguments `fixed`. Later ones must be pytrees of arrays.

    It is used again for `fixed` arguments that differ only in the entries of their arrays, and is
    dropped when others have taken its place. It gets the options for the device that runs it, so
    later arguments that may be committed to another than `fixed` must be shown `beside` them.
    """
    leaves, structure = jax.tree.flatten(fixed)
    others = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
    # Only an outermost program can have options.
    on_cpu = not is_transformed() and device_for((leaves, beside)).platform == "cpu"

    def make() -> Callable[..., Any]:
        def call(arrays: list, *more: Any) -> Any:
            given = iter(arrays)
            whole = structure.unflatten([next(given) if o is None else o for o in others])
            with jax.default_matmul_precision("highest"):  # A GPU would round float32 to 10 bits.
                return on_automatic_axes(fn)(*whole, *more)

        call.__name__ = fn.__name__
        settings = dict(options)
        light = settings.pop("light", False)
        if on_cpu and (quick := _quick_options()):
            settings["compiler_options"] = quick | (LIGHT if light else {})
        return jax.jit(call, **settings)

    jitted = _PROGRAMS.get((fn, on_cpu, *options.items(), form_of(fixed)), make)
    call = functools.partial(jitted, list(filter(eqx.is_array, leaves)))
    # Operation by operation the solver would take minutes, and show nothing of the user's code.
    return jax.disable_jit(False)(call) if jax.config.jax_disable_jit else call  # pyright: ignore


_BEGUN: weakref.WeakSet = weakref.WeakSet()


@contextlib.contextmanager
def compiling_meanwhile(call: Callable[..., Any], *args: Any) -> Iterator[None]:
    """Compile a `program` for these arguments on another thread, unless that has been done."""
    if not isinstance(call, functools.partial) or call.func in _BEGUN:
        yield
        return
    jitted: Any = call.func
    _BEGUN.add(jitted)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(jitted.lower(*call.args, *args).compile)
        yield


def compiled(fn: F) -> F:
    """`fn` as a `program` of all its arguments. Its result may hold anything."""

    @functools.wraps(fn)
    def split(*args: Any) -> tuple[PyTree, _Rest]:
        arrays, rest = eqx.partition(fn(*args), eqx.is_array)
        return arrays, _Rest(rest)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        arrays, rest = program(split, args)()
        return eqx.combine(arrays, rest.tree)

    return cast(F, call)
