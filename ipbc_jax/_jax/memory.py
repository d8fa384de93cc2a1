"""Refuse work that cannot fit, before it is started."""

import os

import jax


def _capacity() -> int | None:
    """The bytes that the default device has, where that can be known."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return limit


def refuse_if_too_large(needed: int, what: str, cure: str) -> None:
    """Raise if `what` needs more bytes than the device has."""
    if needed < 2**26:
        return
    capacity = _capacity()
    if capacity is not None and needed > capacity:
        raise ValueError(
            f"{what} would need {needed / 2**30:,.1f} GiB of memory, "
            f"and the device has {capacity / 2**30:,.1f} GiB. {cure}"
        )
