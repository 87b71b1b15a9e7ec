"""Arrow tables from arrays, and their way out as CSV or Parquet."""

import csv
import io
import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa

from gridsolve.arrays import Array
from gridsolve.errors import InputError
from gridsolve.formats.files import write_file


def table_of(columns: Iterable[tuple[str, Array]]) -> pa.Table:
    names, arrays = zip(*columns, strict=True)
    return pa.Table.from_arrays([_as_arrow(array) for array in arrays], list(names))


def _as_arrow(array: Array) -> pa.Array:
    """By its buffer, since `pa.array` imports pandas where that is installed."""
    data = np.packbits(array, bitorder="little") if array.dtype == bool else np.ascontiguousarray(array)
    return pa.Array.from_buffers(pa.from_numpy_dtype(array.dtype), len(array), [None, pa.py_buffer(data)])


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula and not re.fullmatch(r"[-+][\d.,]+([eE][-+]?\d+)?", text) else text


def csv_bytes(table: pa.Table, header: bool = True) -> bytes:
    """UTF-8, with each number in the fewest digits that read back as the same bits."""
    import pyarrow.csv

    for place, column in enumerate(table.columns):
        if not pa.types.is_primitive(column.type):
            cells = pa.array([None if cell is None else inert(str(cell)) for cell in column.to_pylist()], pa.string())
            table = table.set_column(place, table.field(place).name, cells)
    names, sink = io.StringIO(), pa.BufferOutputStream()
    if header:
        csv.writer(names, lineterminator="\n").writerow(map(inert, table.column_names))
    pyarrow.csv.write_csv(table, sink, pyarrow.csv.WriteOptions(include_header=False))
    return names.getvalue().encode() + sink.getvalue().to_pybytes()


def check_target(path: str | os.PathLike[str], suffixes: tuple[str, ...]) -> Path:
    """Refuses, before any work is done, a file that could not be written or is of another kind."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise InputError(f"The name {path} must end in {' or '.join(suffixes)}.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
    return target


def write_output(path: Path, data: bytes) -> None:
    try:
        write_file(path, data)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def write_table(table: pa.Table, path: Path) -> None:
    if path.suffix.lower() == ".parquet":
        import pyarrow.parquet

        pyarrow.parquet.write_table(table, sink := pa.BufferOutputStream())
        write_output(path, sink.getvalue().to_pybytes())
    else:
        write_output(path, csv_bytes(table))
