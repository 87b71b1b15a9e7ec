"""A solution at a table of points, a chunk at a time, so that a file of any length takes bounded memory."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from gridsolve.arrays import Array, Floats, Integers
from gridsolve.errors import InputError
from gridsolve.formats.csv_input import CsvFile, open_csv
from gridsolve.formats.tables import table_of
from gridsolve.formats.text import meant
from gridsolve.solution.points import Place, columns_of, first_outside, points_of, require_states
from gridsolve.solution.solved import Solved

CHUNK_CELLS = 6_000_000
"""Large, since each discrete state in a chunk has a fixed cost."""


class Evaluation:
    """Gives the states as they came, then the value, each policy, and `outside_box`."""

    def __init__(self, solved: Solved, note: Callable[[str], None] = lambda _: None) -> None:
        self._solved, self._note = solved, note
        self._known = [*solved.states.columns, "t"]
        self._count, self._outside, self._first_outside = 0, 0, ""

    @property
    def warning(self) -> str:
        """About the points so far that lay outside the box, if any did."""
        return outside_warning(self._outside, self._count, self._first_outside) if self._outside else ""

    def of_csv(self, path: str | os.PathLike[str]) -> Iterator[pa.Table]:
        with open_csv(path, self._known) as file:
            require_states(self._solved.states, file.columns, file.name, file.others)
            if file.others:
                self._note(f"Ignored in {file.name}: {', '.join(f'`{name}`' for name in file.others)}.")
            for lines, numbers in _chunks(file, CHUNK_CELLS // (len(self._known) + self._solved.policies.size)):
                columns = dict(zip(file.columns, numbers, strict=True))
                yield self._table(columns, lambda index, lines=lines: f"{file.name}, line {lines[index]}")  # type: ignore[misc]

    def of_table(self, table: Any) -> pa.Table:
        """`table` is a dict of columns, or a pandas, Polars or Arrow table."""
        names = table if isinstance(table, Mapping) else getattr(table, "column_names", getattr(table, "columns", None))
        if names is None:
            raise InputError(f"The points must be a table, a dict of columns or a CSV file, not {table!r:.60}.")
        known = {*self._known, *self._solved.states.names}
        found = {name: meant(str(name), known) for name in names}
        given = {state: table[name] for name, state in found.items() if state}
        if len(given) < sum(map(bool, found.values())):
            raise InputError("The table has two columns for one state. Remove one.")
        columns, _ = columns_of(self._solved.states, given)
        require_states(self._solved.states, columns, "The table", [str(name) for name in found if not found[name]])
        return self._table(columns, lambda index: f"Row {index}")

    def _table(self, columns: dict[str, Array], place: Place) -> pa.Table:
        solved = self._solved
        points = points_of(solved, columns, place)
        outside = solved.outside(points)
        if outside.any() and not self._outside:
            self._first_outside = first_outside(solved, points, place)
        self._count, self._outside = self._count + len(outside), self._outside + int(outside.sum())
        if "t" in columns:
            columns = {**columns, "t": columns["t"].astype(np.int64)}
        value = [("value", solved.value(points))] if solved.evaluator.has_value else []
        policies = zip(solved.policies.columns, solved.policy(points), strict=True)
        return table_of([*columns.items(), *value, *policies, ("outside_box", outside.astype(np.int8))])


def outside_warning(outside: int, count: int, first: str) -> str:
    return (
        f"{outside:,} of {count:,} points {'is' if outside == 1 else 'are'} outside the box, where the solution is "
        f"extrapolated. {first}."
    )


def _chunks(file: CsvFile, rows: int) -> Iterator[tuple[Integers, Floats]]:
    """At least one, so that a file with no rows gives a header."""
    held, count, total = [(np.zeros(0, np.int64), np.zeros((len(file.columns), 0)))], 0, 0
    for block in file.blocks():
        held.append(block)
        if (count := count + len(block[0])) >= rows:
            yield _joined(held)
            held, count, total = [], 0, total + count
    if count or not total:
        yield _joined(held)


def _joined(blocks: list[tuple[Integers, Floats]]) -> tuple[Integers, Floats]:
    return np.concatenate([lines for lines, _ in blocks]), np.hstack([numbers for _, numbers in blocks])
