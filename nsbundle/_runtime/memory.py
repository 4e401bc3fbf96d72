"""Refuse what cannot fit in memory, before it is allocated."""

import os
from typing import Any

from jaxtyping import PyTree

from .placement import device_for


def _memory(device: Any) -> int | None:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return limit


def refuse_if_too_large(size: int, what: str, advice: str, beside: PyTree = ()) -> None:
    """Raise rather than try to allocate `size` bytes that the device does not have.

    That is the one which would run a program of the arrays `beside`.
    """
    limit = _memory(device_for(beside))
    if limit is not None and size > limit:
        raise ValueError(
            f"{what} would need about {size / 2**30:.1f} GiB of memory, but the device has "
            f"{limit / 2**30:.1f} GiB. {advice}"
        )
