"""What a job takes and gives: a bundle of tasks, and their results. Each is one record, with one checksum.

A task may take only a millisecond, so the records inside lie end to end in one array, and are parsed when needed.
"""

import json
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gridsolve import __version__
from gridsolve.arrays import Array
from gridsolve.formats.record import DamagedRecord, Record

SOFTWARE = f"gridsolve {__version__} on Python {sys.version_info.major}.{sys.version_info.minor}"
"""What a master and its workers must have in common."""

Flat = bytes | memoryview


def flatten(record: Record) -> bytes:
    """The header's length, a JSON header, and the arrays' bytes, each padded to a multiple of 8."""
    layout = [(name, array.dtype.str, array.shape) for name, array in record.arrays.items()]
    header = json.dumps([record.meta, layout]).encode()
    parts = [len(header).to_bytes(8, "little"), header, bytes(-len(header) % 8)]
    for array in record.arrays.values():
        if array.dtype.kind not in "fiu":
            raise TypeError(f"a record holds integers and floats, not {array.dtype}")
        parts += array.tobytes(), bytes(-array.nbytes % 8)
    return b"".join(parts)


def unflatten(flat: Flat, digest: str | None = None) -> Record:
    """The record whose arrays are read-only views of `flat`. A known `digest` saves hashing it again."""
    end = 8 + int.from_bytes(flat[:8], "little")
    meta, layout = json.loads(str(flat[8:end], "ascii"))
    arrays = {}
    for name, dtype, shape in layout:
        start = end + -end % 8
        arrays[name] = np.frombuffer(flat, dtype, math.prod(shape), start).reshape(shape)
        end = start + arrays[name].nbytes
    record = Record(meta, arrays)
    if digest is not None:
        vars(record)["digest"] = digest
    return record


def as_stored(record: Record) -> Record:
    """What writing `record` and reading it back would give, so that it cannot matter whether that happened."""
    if "stored" not in vars(record):  # Made once, so that a handler gets the same object each time.
        arrays = {name: np.asarray(array, order="C").view() for name, array in record.arrays.items()}
        for array in arrays.values():
            array.setflags(write=False)
        stored = Record(json.loads(json.dumps(record.meta)) if record.meta else {}, arrays)
        vars(record)["stored"], vars(stored)["stored"] = stored, None
    return vars(record)["stored"] or record


def input_path(folder: Path, digest: str) -> Path:
    return folder / f"{digest}.arrow"


@dataclass(frozen=True, eq=False)
class Bundle:
    """Task i calls `handlers[i]` on `works[i]` and the inputs numbered `uses[i]`."""

    run: str
    job: str
    handlers: Sequence[str]
    works: Sequence[Flat]
    costs: NDArray[np.float64]
    uses: Sequence[NDArray[np.int32]]
    digests: Sequence[str]
    inputs: Sequence[Flat]
    """Empty where the input is large, and has a file of its own."""

    software: str = SOFTWARE

    def encode(self) -> bytes:
        meta = {name: getattr(self, name) for name in ("run", "job", "handlers", "digests", "software")}
        lists = (
            _join("works", self.works) | _join("uses", [used.data for used in self.uses]) | _join("inputs", self.inputs)
        )
        return Record(meta, {"costs": self.costs, **lists}).encode()

    @staticmethod
    def decode(data: bytes) -> "Bundle":
        record = Record.decode(data)
        try:
            uses = [np.frombuffer(flat, np.int32) for flat in _split(record, "uses")]
            works, inputs = _split(record, "works"), _split(record, "inputs")
            return Bundle(works=works, costs=record.arrays["costs"], uses=uses, inputs=inputs, **record.meta)
        except (KeyError, TypeError):
            raise DamagedRecord(f"it is not a bundle for {SOFTWARE}") from None


@dataclass(frozen=True, eq=False)
class Result:
    """The results of a bundle's tasks in order, up to the first that failed."""

    run: str = ""
    job: str = ""
    machine: str = ""
    results: Sequence[Flat] = ()
    seconds: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    cpu_seconds: float = 0.0
    cold: bool = False
    """Whether the first task's time includes importing and compiling."""

    failure: Literal["", "input", "solve", "worker"] = ""
    """An `InputError` or `SolveError` of the task itself, or anything else, which another worker may not meet."""

    message: str = ""

    def encode(self) -> bytes:
        meta = {name: value for name, value in vars(self).items() if name not in ("results", "seconds")}
        return Record(meta, {"seconds": self.seconds, **_join("results", self.results)}).encode()

    @staticmethod
    def decode(data: bytes) -> "Result":
        record = Record.decode(data)
        try:
            return Result(results=_split(record, "results"), seconds=record.arrays["seconds"], **record.meta)
        except (KeyError, TypeError):
            raise DamagedRecord(f"it is not a result for {SOFTWARE}") from None


def _join(name: str, parts: Sequence[Flat]) -> dict[str, Array]:
    ends = accumulate(memoryview(part).nbytes for part in parts)
    return {name: np.frombuffer(b"".join(parts), np.uint8), f"{name}_ends": np.fromiter(ends, np.int64, len(parts))}


def _split(record: Record, name: str) -> list[memoryview]:
    whole, ends = record.arrays[name].data, record.arrays[f"{name}_ends"].tolist()
    return [whole[start:end] for start, end in zip([0, *ends], ends, strict=False)]
