"""Running in float64 whether or not the user has switched it on."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Float

from ..._runtime.compile import is_traced

T = TypeVar("T")

EPS = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)
# Multiples of this, modulo 1, spread evenly, never repeat and never fall on a round number.
GOLDEN = (5**0.5 - 1) / 2


def positive(sizes: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """A signal that takes no part in the loop gets the size of the largest that does."""
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def in_float64(name: str, fn: Callable[..., T], *args: Any) -> T:
    """Call `fn(*args)` in float64, on behalf of the public function `name`.

    Without x64, it is switched on for this call alone and arrays come back as NumPy's,
    since JAX would round its own to float32 at their next use. Traced values cannot be
    rescued, because their digits are already lost: they raise.
    """
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return fn(*jax.tree.map(lambda leaf: _widen(name, leaf), args))
    if not is_traced(args):
        with jax.enable_x64(True):
            result = fn(*jax.tree.map(lambda leaf: _widen(name, leaf), args))
        # Constant arguments inside somebody's float32 `jit` still give a traced result.
        if not is_traced(result):
            return jax.tree.map(_to_numpy, result)
    raise TypeError(
        f"{name} needs float64 under jit, vmap or grad. Put "
        '`jax.config.update("jax_enable_x64", True)` at the start of your program.'
    )


def _widen(name: str, leaf: Any) -> Any:
    if not eqx.is_array(leaf) or leaf.dtype == np.float64:
        return leaf
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    if isinstance(leaf, Tracer):
        raise TypeError(
            f"{name} needs float64 but was traced in {leaf.dtype}. jax_enable_x64 is on, so "
            "convert the input with `x.astype(jnp.float64)`."
        )
    return leaf.astype(np.float64)


def _to_numpy(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.asarray(leaf)[()]
