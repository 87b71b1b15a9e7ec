"""A solution at a table of points, a chunk at a time, so that a file of any length takes bounded memory."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import chain

import numpy as np
import pyarrow as pa

from gridsolve.arrays import Array, Floats
from gridsolve.errors import GridsolveError, InputError, SolveError
from gridsolve.formats.csv_input import Block, CsvFile
from gridsolve.formats.table_input import as_column, columns_in, open_table, with_numbers
from gridsolve.formats.tables import table_of
from gridsolve.formats.text import meant
from gridsolve.solution.points import Place, columns_of, first_outside, first_refused, points_of, require_states
from gridsolve.solution.solved import Points, Solved

CHUNK_CELLS = 6_000_000
"""Large, since each discrete state in a chunk has a fixed cost."""


class Evaluation:
    """Gives the states as they came, then the value, each policy, `outside_box`, and last the input's other columns."""

    def __init__(self, solved: Solved, note: Callable[[str], None] = lambda _: None) -> None:
        self._solved, self._note = solved, note
        self._known = [*solved.inputs.columns, "t"]
        self._count, self._outside, self._first_outside = 0, 0, ""
        self._doubts: list[str] = []
        self._beyond_region = ""

    @property
    def warnings(self) -> list[str]:
        """About the columns, and about the points so far that lay outside the box."""
        outside = outside_warning(self._outside, self._count, self._first_outside)
        found = self._doubts + [f"{outside} See the column outside_box."] * bool(self._outside)
        return found + [self._beyond_region] * bool(self._beyond_region)

    def whole(self, points: object) -> pa.Table:
        """The table for a file, or for a table in memory."""
        if not isinstance(points, str | os.PathLike):
            return self._of_table(points, "The table", lambda index: f"Row {index}")
        with open_table(points, self._known) as file:
            table = pa.concat_tables(self._of_open(file, points))
        if not isinstance(file, CsvFile):
            return table
        return pa.table([with_numbers(c) if c.type == pa.string() else c for c in table.columns], table.column_names)

    def of_file(self, path: str | os.PathLike[str]) -> Iterator[pa.Table]:
        with open_table(path, self._known) as file:
            yield from self._of_open(file, path)

    def _of_open(self, file: CsvFile | pa.Table, path: object) -> Iterator[pa.Table]:
        if not isinstance(file, CsvFile):
            yield self._of_table(file, str(path), lambda index: f"{path}, row {index + 1}")
            return
        self._check_columns(file.columns, file.others, file.name)
        for lines, numbers, labels in _chunks(file, CHUNK_CELLS // (len(self._known) + self._solved.policies.size)):
            columns = dict(zip(file.columns, numbers, strict=True))
            table = self._table(columns, lambda index: f"{file.name}, line {lines[index]}")  # noqa: B023
            texts = (pa.array([cell or None for cell in cells], pa.string()) for cells in labels)
            yield _with_columns(table, zip(file.others, texts, strict=True))
        self._doubts += [f"{file.name}, line {line} is a total, and was left out." for line in file.totals[:3]]

    def _of_table(self, table: object, source: str, place: Place) -> pa.Table:
        if (given := columns_in(table)) is None:
            raise InputError(f"The points must be a table, a dict of columns or a file, not {table!r:.60}.")
        found = {name: meant(name, {*self._known, *self._solved.states.names}) for name in given}
        states = {state: given[name] for name, state in found.items() if state}
        if len(states) < sum(map(bool, found.values())):
            raise InputError(f"{source} has two columns for one state. Remove one.")
        columns, shape = columns_of(self._solved.inputs, states)
        others = {name: given[name] for name in given if not found[name]}
        self._check_columns(columns, others, source)
        for name, values in list(others.items()):
            try:
                is_column = len(shape) == 1 and not isinstance(values, str) and hasattr(values, "__len__")
                others[name] = (
                    values if is_column and len(values) == shape[0] else np.broadcast_to(values, shape).ravel()
                )
            except ValueError:
                self._doubts.append(f"`{name}` was left out, since it has no entry for each point.")
                del others[name]
        return _with_columns(self._table(columns, place), ((name, as_column(v)) for name, v in others.items()))

    def _check_columns(self, columns: Collection[str], others: Collection[str], source: str) -> None:
        require_states(self._solved.states, columns, source, others)
        if others:
            self._note(f"Copied to the output, since they are not states: {', '.join(f'`{n}`' for n in others)}.")
        if "t" not in columns and (self._solved.horizon or 1) > 1:
            fix = "Add one, or rename the column that has the period, which counts from 0."
            self._doubts.append(f"{source} has no column `t`, so every point is taken to be in period 0. {fix}")
        if settings := [name for name in others if name in self._solved.model.meta["settings"]]:
            self._doubts.append(
                f"The column `{settings[0]}` does not change the setting of that name, for which the model was solved. "
                "To vary a setting, use a sweep."
            )

    def _table(self, columns: dict[str, Array], place: Place) -> pa.Table:
        solved = self._solved
        points = points_of(solved, columns, place)
        outside = solved.outside(points)
        if outside.any() and not self._outside:
            self._first_outside = first_outside(solved, points, place)
        self._count, self._outside = self._count + len(outside), self._outside + int(outside.sum())
        self._beyond_region = self._beyond_region or solved.region_warning(points)
        if "t" in columns and "t" not in solved.states.names:
            columns = {**columns, "t": columns["t"].astype(np.int64)}
        try:
            results = self._results(points, columns)
        except SolveError as error:
            raise self._at_its_row(error, points, place) from None
        return table_of([*columns.items(), *results, ("outside_box", outside.astype(np.int8))])

    def _results(self, points: Points, columns: Mapping[str, Floats]) -> list[tuple[str, Floats]]:
        solved = self._solved
        value = [("value", solved.value(points))] if solved.evaluator.has_value else []
        outputs = zip(solved.evaluator.output_layout.columns, solved.outputs(points, columns), strict=True)
        return [*value, *(pair for pair in outputs if pair[0] not in columns)]

    def _at_its_row(self, error: GridsolveError, points: Points, place: Place) -> GridsolveError:
        """The error again, with the first row that causes it."""
        rows = np.arange(len(points.t))
        index, own = first_refused(lambda part: self._results(points.where(np.isin(rows, rows[part])), {}), len(rows))
        if own is None:
            return error
        if self._solved.outside(point := points.where(rows == index)).any():
            bound = first_outside(self._solved, point, lambda _: place(index))
            return type(own)(
                f"{bound}. It is outside the box, and has no solution: correct it, or remove the row.\n{own}"
            )
        return type(own)(f"{place(index)}: {own}")


def _with_columns(table: pa.Table, columns: Iterable[tuple[str, pa.Array]]) -> pa.Table:
    for name, column in columns:
        while name in table.column_names:
            name = f"input_{name}"
        table = table.append_column(name, column)
    return table


def outside_warning(outside: int, count: int, first: str) -> str:
    return (
        f"{outside:,} of {count:,} points {'is' if outside == 1 else 'are'} outside the box, where the solution is "
        f"extrapolated. {first}."
    )


def _chunks(file: CsvFile, rows: int) -> Iterator[Block]:
    """At least one, so that a file with no rows gives a header."""
    empty = Block(np.zeros(0, np.int64), np.zeros((len(file.columns), 0)), [()] * len(file.others))
    held, count, total = [empty], 0, 0
    for block in file.blocks():
        held.append(block)
        if (count := count + len(block.lines)) >= rows:
            yield _joined(held)
            held, count, total = [], 0, total + count
    if count or not total:
        yield _joined(held)


def _joined(blocks: list[Block]) -> Block:
    lines, numbers, labels = zip(*blocks, strict=True)
    return Block(
        np.concatenate(lines), np.hstack(numbers), [list(chain(*parts)) for parts in zip(*labels, strict=True)]
    )
