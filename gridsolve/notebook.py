"""How a notebook shows an Arrow table, which by itself prints as a list of its columns."""

import sys
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyarrow as pa

_ROWS_AT_EACH_END = 10
_MOST_COLUMNS = 40


def show_tables_as_html() -> None:
    """Does nothing outside IPython, and leaves alone any way of showing Arrow tables that the user has chosen."""
    if (shell := "IPython" in sys.modules and sys.modules["IPython"].get_ipython()) and (
        "pyarrow.lib.Table" not in (formatter := shell.display_formatter.formatters["text/html"])
    ):
        formatter.for_type("pyarrow.lib.Table", table_html)


def table_html(table: "pa.Table") -> str:
    """The first and last rows, with numbers to six digits."""
    count, shown = len(table), table.select(range(min(table.num_columns, _MOST_COLUMNS)))
    is_long = count > 2 * _ROWS_AT_EACH_END
    parts = [shown[:_ROWS_AT_EACH_END], shown[count - _ROWS_AT_EACH_END :]] if is_long else [shown]
    rows = ("".join(map(_row, zip(*(column.to_pylist() for column in part.columns), strict=True))) for part in parts)
    header = "".join(f"<th>{escape(name)}</th>" for name in shown.column_names)
    body = _row(("…",) * shown.num_columns).join(rows)
    return f"<table><tr>{header}</tr>{body}</table><p>{count:,} rows × {table.num_columns:,} columns</p>"


def _row(cells: tuple[object, ...]) -> str:
    texts = ("" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
    return "<tr>" + "".join(f"<td>{escape(text)}</td>" for text in texts) + "</tr>"
