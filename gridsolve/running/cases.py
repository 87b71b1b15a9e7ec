"""The cases of a sweep: every combination of some values, or the rows of a table."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping

import pyarrow as pa

from gridsolve.errors import InputError, closest
from gridsolve.formats.csv_input import CsvFile, is_total
from gridsolve.formats.table_input import columns_in, open_table, with_numbers
from gridsolve.formats.text import UNREADABLE, meant, trimmed
from gridsolve.formats.toml import literal
from gridsolve.running.request import Request

MOST_CASES = 100_000

_MISSING = ("", "NA", "<NA>", ".")
"""How a spreadsheet, R, pandas and Stata write a cell that has no value."""

Case = dict[str, object]
"""The settings of one case, and any labels that it has."""

Note = Callable[[str], None]


def read_cases(request: Request, vary: Mapping[str, Iterable[object]] | None, cases: object, note: Note) -> list[Case]:
    names = request.setting_names
    if (vary is None) == (cases is None):
        raise InputError('A sweep takes either `vary`, as in {"beta": [0.9, 0.95]}, or `cases`.')
    if vary is not None:
        found = _combinations(vary)
        request.check_names(vary)
    elif isinstance(cases, str | os.PathLike):
        with open_table(cases, names) as file:
            read = _from_csv(file, note) if isinstance(file, CsvFile) else _from_table(file, names, note)
            found = _checked(*read, str(cases), names, note)
    elif columns_in(cases) is not None and not isinstance(cases, Mapping):
        found = _checked(*_from_table(cases, names, note), "The table", names, note)
    else:
        found = list(cases) if isinstance(cases, Iterable) else [cases]  # type: ignore[list-item]
        if not all(isinstance(case, Mapping) for case in found):
            raise InputError('`cases` must be a file, a table, or a list of dicts, as in [{"beta": 0.9}].')
        # These are typed by hand, so a number under an unknown name is more likely a mistake than a label.
        keys = {key: isinstance(value, str) or key == "id" for case in found for key, value in case.items()}
        request.check_names([key for key, is_label in keys.items() if not is_label])
        found = _checked([dict(case) for case in found], list(keys), "`cases`", names, note)
    if not any(found):
        raise InputError("The sweep has no cases. Give at least one value of one setting.")
    _refuse_too_many(len(found))
    request.check_names(request.settings)
    return found


def _checked(cases: list[Case], columns: list[str], source: str, names: list[str], note: Note) -> list[Case]:
    """A column that is not a setting labels the cases, unless it looks like a misspelt setting."""
    unused, labels = [name for name in names if name not in columns], [name for name in columns if name not in names]
    for label in labels:
        if close := closest(label, unused):
            raise InputError(f"{source} has a column `{label}`, which is not a setting. Did you mean `{close}`?")
    if labels and labels == columns:
        raise InputError(f"{source} has no column that is a setting. The settings are {', '.join(names)}.")
    if labels:
        note(f"Copied to the table as labels, since they are not settings: {', '.join(f'`{n}`' for n in labels)}.")
    return cases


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


def _from_table(table: object, names: list[str], note: Note) -> tuple[list[Case], list[str]]:
    """The cases and their columns. An empty cell, which is None or NaN, leaves the setting as it is."""
    given = columns_in(table) or {}
    columns = [meant(name, names) or name for name in given]
    if twice := [name for name in columns if columns.count(name) > 1]:
        raise InputError(f"The table has two columns for `{twice[0]}`. Remove one.")
    cells = [column.to_pylist() if hasattr(column, "to_pylist") else column.to_list() for column in given.values()]
    cases = []
    for number, row in enumerate(zip(*cells, strict=True)):
        case = {name: cell for name, cell in zip(columns, row, strict=True) if not _is_empty(cell)}
        case |= {k: str(v) for k, v in case.items() if k not in names and not isinstance(v, int | float)}
        if is_total((cell, name in names) for name, cell in case.items() if isinstance(cell, str)):
            note(f"Row {number} of the table is a total, and not a case.")
        else:
            cases.append(case)
    return cases, columns


def _is_empty(cell: object) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell)) or type(cell).__name__ == "NAType"


def _from_csv(file: CsvFile, note: Note) -> tuple[list[Case], list[str]]:
    """The cases and their columns."""
    rows = list(itertools.islice(file.rows(), 10 * MOST_CASES))
    for line in file.totals:
        note(f"{file.name}, line {line} is a total, and not a case.")
    file.learn_marks([cell for _, cells, _ in rows for cell in cells])
    cases: list[Case] = [
        {
            name: _setting(file, cell, line, name)
            for name, cell in zip(file.columns, cells, strict=True)
            if trimmed(cell) not in _MISSING
        }
        for line, cells, _ in rows
    ]
    if blank := [line for (line, _, _), case in zip(rows, cases, strict=True) if not case]:
        note(f"{file.name}, line {blank[0]} gives no setting, so its case is the model as it stands.")
    for place, name in enumerate(file.others):
        labels = with_numbers(pa.array([others[place] or None for _, _, others in rows], pa.string()))
        for case, label in zip(cases, labels.to_pylist(), strict=True):
            case[name] = label
    return cases, file.columns + file.others


def _setting(file: CsvFile, cell: str, line: int, name: str) -> object:
    if UNREADABLE in cell:
        raise InputError(f"{file.name}, line {line}: `{name}` is in an unknown encoding. Save the file as UTF-8.")
    number, value = file.number(cell, line, name), literal(cell)
    return value if number is None or type(value) is int else number
