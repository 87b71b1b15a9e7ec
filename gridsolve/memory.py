"""This machine's memory. A request that cannot fit is refused before it takes any."""

import os
from contextlib import suppress

from gridsolve.errors import InputError


def physical_memory() -> int:
    with suppress(AttributeError, ValueError):  # Windows has no sysconf.
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return 32 * 10**9


def keep_freed_memory() -> None:
    """Lets temporary arrays reuse memory, where each would else take fresh pages from the system and fault on them.

    glibc raises its thresholds for that to the largest block that was ever freed, up to 32 MiB: see mallopt(3).
    """
    import numpy as np

    np.empty(31 << 20, np.uint8)


def require_memory(size: float, what: str, fix: str) -> None:
    if size > physical_memory():
        raise InputError(
            f"{what} would take {size_text(size)} of memory, and this machine has {size_text(physical_memory())}. {fix}"
        )


def size_text(size: float) -> str:
    if size >= 1e15:
        return "over 1,000 TB"
    for unit in ("kB", "MB", "GB", "TB"):
        size /= 1000
        if size < 999.5 or unit == "TB":
            break
    return f"{size:.1f} {unit}" if size < 9.95 else f"{size:,.0f} {unit}"
