"""The one file format: JSON and named arrays in an Arrow IPC file, with a checksum.

Models, coefficients, tasks, results and checkpoints are all records. Reading one runs no code.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from gridsolve.arrays import Array, Arrays
from gridsolve.errors import InputError


class DamagedRecord(InputError):
    """Bytes that are not a whole record."""


@dataclass(frozen=True, eq=False)
class Record:
    """`meta` is anything that JSON holds, and `arrays` are numeric. Neither changes once in a record."""

    meta: Mapping[str, Any] = field(default_factory=dict)
    arrays: Arrays = field(default_factory=dict)

    @cached_property
    def digest(self) -> str:
        """A hash of the content, which is both the record's name and its checksum."""
        names = sorted(self.arrays)
        layout = [(name, self.arrays[name].dtype.str, self.arrays[name].shape) for name in names]
        hashed = hashlib.sha256(json.dumps([self.meta, layout], sort_keys=True).encode())
        for name in names:
            hashed.update(np.ascontiguousarray(self.arrays[name]).reshape(-1).view(np.uint8).data)
        return hashed.hexdigest()[:32]

    def encode(self) -> bytes:
        sink = pa.BufferOutputStream()
        self.write(sink)
        return sink.getvalue().to_pybytes()

    def write(self, file: BinaryIO) -> None:
        """A table of one row, in which each array is a flat list with its shape in the header. It copies none."""
        header = {
            "meta": self.meta,
            "shapes": {name: array.shape for name, array in self.arrays.items()},
            "digest": self.digest,
        }
        columns = [_as_list(array) for array in self.arrays.values()]
        batch = pa.RecordBatch.from_arrays(columns, list(self.arrays), metadata={"gridsolve": json.dumps(header)})
        with pa.ipc.new_file(file, batch.schema) as writer:
            writer.write_batch(batch)

    @staticmethod
    def decode(data: bytes) -> "Record":
        """The record in `data`, whose arrays are read-only views of it."""
        try:
            batch = pa.ipc.open_file(data, options=pa.ipc.IpcReadOptions(use_threads=False)).get_batch(0)
            batch.validate(full=True)
            header = json.loads(batch.schema.metadata[b"gridsolve"])
            arrays = {name: _as_array(batch.column(name), shape) for name, shape in header["shapes"].items()}
            record = Record(header["meta"], arrays)
            intact = record.digest == header["digest"]
        except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise DamagedRecord(f"it is not a whole gridsolve file ({error})") from None
        if not intact:
            raise DamagedRecord("its checksum does not match its content")
        return record


# Both directions go by buffers: `pa.array` and `to_numpy` import pandas where it is installed, which takes 0.3 s.


def _as_list(array: Array) -> pa.Array:
    flat = np.ascontiguousarray(array).reshape(-1)
    if flat.dtype.kind not in "fiu":
        raise TypeError(f"a record holds integers and floats, not {flat.dtype}")
    values = pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), flat.size, [None, pa.py_buffer(flat)])
    offsets = pa.py_buffer(np.array([0, flat.size], np.int64))
    return pa.Array.from_buffers(pa.large_list(values.type), 1, [None, offsets], children=[values])


_DTYPES = {
    pa.from_numpy_dtype(np.dtype(code)): np.dtype(code)
    for code in ["f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]
}


def _as_array(column: pa.Array, shape: list[int]) -> Array:
    values = column.values
    return np.frombuffer(values.buffers()[1] or b"", _DTYPES[values.type], len(values)).reshape(shape)
