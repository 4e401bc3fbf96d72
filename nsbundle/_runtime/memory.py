"""Refuse what cannot fit in memory, before it is allocated."""

import os

import jax


def _memory() -> int | None:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return limit


def refuse_if_too_large(size: int, what: str, advice: str) -> None:
    """Raise rather than try to allocate `size` bytes that the device does not have."""
    limit = _memory()
    if limit is not None and size > limit:
        raise ValueError(
            f"{what} would need about {size / 2**30:.1f} GiB of memory, but the device has "
            f"{limit / 2**30:.1f} GiB. {advice}"
        )
