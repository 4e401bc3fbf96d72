"""The device on which a computation will run."""

from typing import Any

import jax
import jax.core
from jaxtyping import PyTree

from .arrays import arrays_in


def committed_to(tree: PyTree) -> Any:
    """A device to which a concrete array in `tree` is committed, or None."""
    for leaf in arrays_in((tree,)):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.sharding.addressable_devices), None)
    return None


def device_for(tree: PyTree) -> Any:
    """A device that runs a program of `tree`, which may also name devices.

    As in JAX, committed data come first, then `jax.default_device`, then the default backend.
    """
    named = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Device))
    chosen = committed_to(tree) or next(named, None) or jax.config.jax_default_device  # pyright: ignore
    if chosen is None or isinstance(chosen, str):  # The name of a platform.
        return jax.local_devices(backend=chosen)[0]
    return chosen


def has_float64(tree: PyTree) -> bool:
    """Whether the device that runs a program of `tree` has it. A TPU only emulates some of it."""
    return device_for(tree).platform in ("cpu", "gpu")
