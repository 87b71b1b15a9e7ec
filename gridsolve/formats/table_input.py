"""Tables that users give: in memory, or in a file of any format that gridsolve reads."""

import io
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from gridsolve.errors import InputError
from gridsolve.formats.csv_input import CsvFile, open_csv

_EXCEL = (".xlsx", ".xlsm", ".xls", ".ods")


@contextmanager
def open_table(path: str | os.PathLike[str], known: Collection[str]) -> Iterator[CsvFile | pa.Table]:
    """Text, or a workbook's first sheet, as a CsvFile. A Parquet, Feather or Stata file gives a table."""
    file, head = Path(path).expanduser(), b""
    with suppress(OSError):  # `open_csv` says why.
        if file.is_file():  # A pipe can be read only once.
            with file.open("rb") as stream:
                head = stream.read(8)
    if head.startswith(b"PAR1"):
        with _reading(path, "a Parquet file"):
            from pyarrow import parquet

            table = parquet.ParquetFile(file).read()
    elif head.startswith((b"ARROW1", b"FEA1")):
        with _reading(path, "a Feather file"), pa.OSFile(str(file)) as source:
            table = pa.ipc.open_file(source).read_all()
    elif head and file.suffix.lower() == ".dta":
        with _reading(path, "a Stata file", "pandas"):
            import pandas

            table = pa.table(pandas.read_stata(file, convert_categoricals=False))
    elif head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) and file.suffix.lower() in _EXCEL:
        reader = {".xls": "xlrd", ".ods": "odfpy"}.get(file.suffix.lower(), "openpyxl")
        with _reading(path, "a workbook", f"pandas {reader}"):
            import pandas

            sheet = pandas.read_excel(file, header=None, dtype=object, keep_default_na=False)
        # A cell with an error, such as #DIV/0!, is read as NaN. It must not pass for an empty one.
        yield CsvFile(str(path), io.StringIO(sheet.to_csv(sep="\t", header=False, index=False, na_rep="#N/A")), known)
        return
    else:
        with open_csv(path, known) as text:
            yield text
        return
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"]:  # pandas stores an evenly spaced index by its ends.
            table = table.append_column(index["name"], pa.array(range(index["start"], index["stop"], index["step"])))
    yield _as_printed(table.select([name for name in table.column_names if not name.startswith("__index_level_")]))


@contextmanager
def _reading(path: object, what: str, packages: str = "pyarrow") -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError(f"{path} is {what}. To read it, `pip install {packages}`, or save it as CSV.") from None
    except Exception as error:  # Each library has errors of its own.
        raise InputError(f"Cannot read {path} as {what}: {error}. Save it again, or as CSV.") from None


def _as_printed(table: pa.Table) -> pa.Table:
    """Stata keeps 0.95 in single precision, which as a double would be 0.949999988."""
    for place, field in enumerate(table.schema):
        if field.type == pa.float32():
            table = table.set_column(place, field.name, table[place].cast(pa.string()).cast(pa.float64()))
    return table


def columns_in(table: Any) -> dict[str, Any] | None:
    """By name, the columns of a dict, or of a pandas, Polars or Arrow table. None for anything else."""
    if hasattr(table, "reset_index") and hasattr(table, "columns"):  # A pandas index with a name is a column.
        table = table.reset_index([name for name in table.index.names if name and name not in table.columns])
    names = table if isinstance(table, Mapping) else getattr(table, "column_names", getattr(table, "columns", None))
    if names is None:
        return None
    if twice := [name for name in names if list(names).count(name) > 1]:
        raise InputError(f"The table has two columns called `{twice[0]}`. Remove one.")
    return {str(name): table[name] for name in names}


def as_column(values: Any) -> pa.Array | pa.ChunkedArray:
    """One of those columns for Arrow, as text if its entries have no common type."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    try:
        return values.to_arrow() if hasattr(values, "to_arrow") else pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array(list(map(str, values)))


def with_numbers(texts: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """A column of text as numbers, if all of it is and nothing is lost. An identifier such as 007 stays text."""
    from pyarrow import compute

    if not compute.any(compute.match_substring_regex(texts, r"^[-+]?0[\dxX]|^[-+]?\d{19}")).as_py():
        for kind in (pa.int64(), pa.float64()):
            with suppress(pa.ArrowInvalid):
                return texts.cast(kind)
    return texts
