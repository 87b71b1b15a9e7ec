"""The cases of a sweep: every combination of some values, or the rows of a table."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from gridsolve.errors import InputError, closest
from gridsolve.formats.csv_input import CsvFile, open_csv
from gridsolve.formats.text import UNREADABLE, trimmed
from gridsolve.formats.toml import literal
from gridsolve.running.request import Request

MOST_CASES = 100_000

Case = dict[str, object]


def read_cases(
    request: Request, vary: Mapping[str, Iterable[object]] | None, cases: object, note: Callable[[str], None]
) -> list[Case]:
    if (vary is None) == (cases is None):
        raise InputError('A sweep takes either `vary`, as in {"beta": [0.9, 0.95]}, or `cases`.')
    if vary is not None:
        found = _combinations(vary)
    elif isinstance(cases, str | os.PathLike):
        found = _from_csv(cases, request.setting_names, note)
    else:
        found = _from_table(cases)
    if not any(found):
        raise InputError("The sweep has no cases. Give at least one value of one setting.")
    _refuse_too_many(len(found))
    request.check_names({name: None for case in (request.settings, *found) for name in case})
    return found


def _refuse_too_many(count: int) -> None:
    if count > MOST_CASES:
        raise InputError(f"The sweep has {count:,} cases, and the most is {MOST_CASES:,}. Take fewer, or split it.")


def _combinations(vary: Mapping[str, Iterable[object]]) -> list[Case]:
    """The last setting changes fastest."""
    if not isinstance(vary, Mapping) or any(isinstance(v, str) or not isinstance(v, Iterable) for v in vary.values()):
        raise InputError('`vary` gives a list of values for each setting, as in {"beta": [0.9, 0.95]}.')
    lists = [list(values) for values in vary.values()]
    _refuse_too_many(math.prod(map(len, lists)))
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*lists)]


def _from_table(table: Any) -> list[Case]:
    """An empty cell, which is None or pandas' NaN, leaves the setting as it is."""
    if hasattr(table, "to_pylist") or hasattr(table, "to_dicts"):
        rows = table.to_pylist() if hasattr(table, "to_pylist") else table.to_dicts()
    elif hasattr(table, "to_dict"):
        rows = table.to_dict("records")
    else:
        rows = list(table) if isinstance(table, Iterable) else [table]
        if not all(isinstance(row, Mapping) for row in rows):
            raise InputError('`cases` must be a CSV file, a table, or a list of dicts, as in [{"beta": 0.9}].')
        return [dict(row) for row in rows]
    return [
        {k: v for k, v in row.items() if not (v is None or (isinstance(v, float) and math.isnan(v)))} for row in rows
    ]


def _from_csv(path: str | os.PathLike[str], names: list[str], note: Callable[[str], None]) -> list[Case]:
    with open_csv(path, names) as file:
        unused = [name for name in names if name not in file.columns]
        for other in file.others:
            if close := closest(other, unused):
                raise InputError(f"{file.name} has a column `{other}`, which is not a setting. Did you mean `{close}`?")
        if not file.columns:
            raise InputError(f"No column of {file.name} is a setting. The settings are {', '.join(names)}.")
        if file.others:
            note(f"Ignored in {file.name}, since they are not settings: {', '.join(f'`{n}`' for n in file.others)}.")
        rows = list(itertools.islice(file.rows(), 10 * MOST_CASES))
        file.learn_marks([cell for _, cells in rows for cell in cells])
        return [
            {
                name: _setting(file, cell, line, name)
                for name, cell in zip(file.columns, cells, strict=True)
                if trimmed(cell)
            }
            for line, cells in rows
        ]


def _setting(file: CsvFile, cell: str, line: int, name: str) -> object:
    if UNREADABLE in cell:
        raise InputError(f"{file.name}, line {line}: `{name}` is in an unknown encoding. Save the file as UTF-8.")
    number, value = file.number(cell, line, name), literal(cell)
    return value if number is None or type(value) is int else number
