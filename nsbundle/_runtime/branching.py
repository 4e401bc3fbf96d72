"""A branch that a batch skips when none of its members takes it.

Under `vmap`, `lax.cond` computes both sides for every member, with all the loops in them.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from .arrays import Flag, select

T = TypeVar("T")


@custom_vmap
def _for_some(condition: Flag) -> Flag:
    """One flag for a whole batch."""
    return condition


@_for_some.def_vmap
def _any_member(size: int, batched: list[bool], condition: Flag) -> tuple[Flag, bool]:
    return _for_some(jnp.any(condition)), False


@custom_vmap
def _for_this(condition: Flag) -> Flag:
    """Inside the branch. Without a batch it is a constant, so that nothing is left to select."""
    return jnp.array(True)


@_for_this.def_vmap
def _each_member(size: int, batched: list[bool], condition: Flag) -> tuple[Flag, bool]:
    return condition, batched[0]


def when(condition: Flag, costly: Callable[[], T], otherwise: T) -> T:
    """`costly()` if the `condition` holds."""
    return lax.cond(
        _for_some(condition),
        lambda: select(_for_this(condition), costly(), otherwise),
        lambda: otherwise,
    )
