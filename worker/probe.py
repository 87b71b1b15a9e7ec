"""The handler that reports what a worker has, for `gridsolve doctor`."""

import os
import platform
import shutil
import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from importlib import import_module

from gridsolve import __version__
from gridsolve.formats.record import Record
from gridsolve.worker.chirp import Chirp

PACKAGES = ("numpy", "pyarrow", "scipy", "numba", "llvmlite", "cloudpickle", "cyipopt", "cupy")


@dataclass(frozen=True)
class Inventory:
    machine: str
    system: str
    python: str
    executable: str
    gridsolve: str
    cores: int | None
    free_disk_bytes: int
    packages: dict[str, str]
    """The version of each that imports."""

    lacks: dict[str, str]
    """The reason for each that does not."""

    chirp_trouble: str
    """Why Chirp does not work, if it was tried and does not."""


def handle(work: Record, inputs: Sequence[Record]) -> Record:
    return Record(vars(look_around(work.meta.get("packages", PACKAGES), work.meta.get("chirp", False))))


def look_around(names: Sequence[str] = PACKAGES, chirp: bool = False) -> Inventory:
    packages, lacks = {}, {}
    for name in names:
        try:
            packages[name] = str(getattr(import_module(name), "__version__", "present"))
        except Exception as error:  # A broken installation can raise anything.
            lacks[name] = str(error)
    system, disk = f"{platform.system()} {platform.machine()}", shutil.disk_usage(".").free
    software = platform.python_version(), sys.executable, __version__
    return Inventory(
        platform.node(), system, *software, os.cpu_count(), disk, packages, lacks, _try_chirp() if chirp else ""
    )


def _try_chirp() -> str:
    try:
        with closing(Chirp()) as chirp:
            chirp.write("chirp", b"probe", draft="chirp.draft")
    except (OSError, ValueError) as error:
        return str(error)
    return ""
