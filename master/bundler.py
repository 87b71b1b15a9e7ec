"""Tasks into a bundle: small inputs go inside it once, and large ones into files named by their digests."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from gridsolve.formats.bundle import Bundle, flatten, input_path
from gridsolve.formats.files import write_file
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task

SMALL_INPUT_BYTES = 64 << 10
JOB_BYTES = 32 << 20
"""A bundle or a result takes no more tasks beyond this size."""


class Bundler:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._small: dict[str, bytes] = {}
        self._small_bytes = 0
        self._written: set[str] = set()
        self._used: set[str] = set()

    def pack(self, run: str, tasks: Iterable[Task]) -> tuple[Bundle, tuple[Path, ...]]:
        """A bundle, as yet without a job's name, of as many of `tasks` as fit, and the files that it needs."""
        numbers: dict[str, int] = {}
        inputs: list[bytes] = []
        handlers, works, costs, uses = [], [], [], []
        size = 0
        for task in tasks:
            for record in task.inputs:
                if record.digest not in numbers:
                    numbers[record.digest] = len(inputs)
                    inputs.append(self._place(record))
                    size += len(inputs[-1])
            handlers.append(task.handler)
            works.append(flatten(task.work))
            costs.append(task.cost)
            uses.append(np.array([numbers[record.digest] for record in task.inputs], np.int32))
            size += len(works[-1]) + uses[-1].nbytes
            if size > JOB_BYTES:
                break
        paths = tuple(input_path(self._folder, digest) for digest, number in numbers.items() if not inputs[number])
        return Bundle(run, "", handlers, works, np.array(costs, float), uses, list(numbers), inputs), paths

    def _place(self, record: Record) -> bytes:
        """The bytes that go in the bundle, or none once the record has a file."""
        digest = record.digest
        if digest in self._small:
            return self._small[digest]
        if digest not in self._written:
            small = sum(array.nbytes for array in record.arrays.values()) <= SMALL_INPUT_BYTES
            if small and len(flat := flatten(record)) <= SMALL_INPUT_BYTES:
                if self._small_bytes > JOB_BYTES:
                    self._small, self._small_bytes = {}, 0
                self._small[digest] = flat
                self._small_bytes += len(flat) + 256
                return flat
            self._folder.mkdir(parents=True, exist_ok=True)
            write_file(input_path(self._folder, digest), record.write, durable=False)
            self._written.add(digest)
        self._used.add(digest)
        return b""

    def prune(self) -> None:
        """Delete the files that no bundle has named since the last call. Jobs that are out need none of them."""
        for path in self._folder.glob("*"):
            if path.stem not in self._used:
                with suppress(OSError):
                    path.unlink()
        self._written, self._used = self._used, set()
