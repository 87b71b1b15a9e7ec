"""Progress that outlives a job's machine, by HTCondor's self-checkpointing.

A task saves a record and the worker exits with `CHECKPOINTED`. HTCondor then copies the file to the access point,
and starts the job again: at once on the same machine, or on another after an eviction.
"""

import math
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from gridsolve.formats.files import write_file
from gridsolve.formats.record import DamagedRecord, Record

CHECKPOINT = "checkpoint"
CHECKPOINTED = 85

CHECKPOINT_SECONDS = 60.0
"""Between two checkpoints. Each costs the start of Python, a second or two."""

interval = math.inf
"""The seconds between checkpoints in this process. Only a job that HTCondor will start again has any."""


class Checkpointed(BaseException):
    """Passes every handler of errors on its way to the worker's exit."""


def load() -> Record | None:
    with suppress(OSError, DamagedRecord):
        return Record.decode(Path(CHECKPOINT).read_bytes()) if math.isfinite(interval) else None
    return None


def save_and_exit(record: Record) -> NoReturn:
    write_file(Path(CHECKPOINT), record.write, durable=False)
    raise Checkpointed
