"""This machine's memory. A request that cannot fit is refused before it takes any."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from gridsolve.errors import InputError

_ASSUMED = 32 * 10**9
"""Where the system does not tell."""


def physical_memory() -> int:
    """The bytes that this process may use: the machine's, or less under the cap of a control group or `ulimit`."""
    try:
        import resource
    except ImportError:  # Windows
        return _ASSUMED
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(size for size in (installed, *limits, *_cgroup_limits()) if size > 0)


@cache
def _cgroup_limits(groups: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> list[int]:
    """The memory limits of this process's control group and of those above it, in versions 1 and 2: see cgroups(7)."""
    limits = []
    with suppress(OSError):
        for _, controllers, group in (line.split(":", 2) for line in groups.read_text().splitlines()):
            if not controllers or "memory" in controllers.split(","):
                name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(group.lstrip("/"))
                for folder in (own, *own.parents):
                    with suppress(OSError, ValueError):  # With no limit, the file says "max".
                        limits.append(int((root / controllers / folder / name).read_text()))
    return limits


def keep_freed_memory() -> None:
    """Lets temporary arrays reuse memory, where each would else take fresh pages from the system and fault on them.

    glibc raises its thresholds for that to the largest block that was ever freed, up to 32 MiB: see mallopt(3).
    """
    import numpy as np

    np.empty(31 << 20, np.uint8)


def require_memory(size: float, what: str, fix: str) -> None:
    if size > physical_memory():
        raise InputError(
            f"{what} would take {size_text(size)} of memory, and there is {size_text(physical_memory())}. {fix}"
        )


def size_text(size: float) -> str:
    if size >= 1e15:
        return "over 1,000 TB"
    for unit in ("kB", "MB", "GB", "TB"):
        size /= 1000
        if size < 999.5 or unit == "TB":
            break
    return f"{size:.1f} {unit}" if size < 9.95 else f"{size:,.0f} {unit}"
