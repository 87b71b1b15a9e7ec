"""Reads CSV as people save it: any usual separator, decimal commas, a title, empty rows and extra columns."""

import csv
import math
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import NamedTuple, TextIO

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError
from gridsolve.formats.text import meant, open_text, trimmed

HEADER_WITHIN = 100
"""The header is looked for in this many lines."""

_SEPARATORS = ";\t,| "  # The semicolon is first, so that a file of one column may have decimal commas.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_FROM_DECIMAL_COMMA = str.maketrans(",.", ".?")  # A point may group thousands, so it must not pass for a decimal one.
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|(?P<sum>sum:?)", re.IGNORECASE)


class Block(NamedTuple):
    """Some rows of a file."""

    lines: Integers
    numbers: Floats
    """The known columns, as (columns, rows)."""

    labels: Sequence[Sequence[str]]
    """The other columns, as text."""


def is_total(cells: Iterable[tuple[object, bool]]) -> bool:
    """Whether a row's first entry calls it a total. Each cell comes with whether its column is known.

    In a known column "sum" may be a value, as it is of the setting `combine`.
    """
    first, known = next(((trimmed(str(cell)), known) for cell, known in cells if trimmed(str(cell))), ("", False))
    return bool((word := _TOTAL.fullmatch(first)) and not (word["sum"] and known))


@contextmanager
def open_csv(path: str | os.PathLike[str], known: Collection[str]) -> Iterator["CsvFile"]:
    with open_text(path) as text:
        yield CsvFile("standard input" if path == "-" else str(path), text, known)


class CsvFile:
    """A table whose header is the first line with the most of the `known` names."""

    def __init__(self, name: str, text: TextIO, known: Collection[str]) -> None:
        self.name = name
        head = list(islice(text, HEADER_WITHIN))
        if not any(map(trimmed, head)):
            raise InputError(f"{name} is empty. Its first row should name the columns.")
        self._line, self._separator, self._header = _find_header(head, known)
        if _has_row_names(head[self._line :], self._separator, len(self._header)):
            self._header.insert(0, "")
        self._rest = chain(head[self._line :], text)
        names = [meant(cell, known) for cell in self._header]
        self.columns = [column for column in names if column]
        """The known names in the header, in the file's order."""

        self._other_places = [place for place, cell in enumerate(self._header) if trimmed(cell) and not names[place]]
        self.others = [trimmed(self._header[place]) for place in self._other_places]
        self.totals: list[int] = []
        """The lines that were skipped as totals."""

        if twice := [column for column in self.columns if self.columns.count(column) > 1]:
            raise InputError(f"{name} has two columns for `{twice[0]}`. Remove one.")
        self._places = [place for place, column in enumerate(names) if column]
        self._marks: set[str] = set()
        """The decimal marks that cells have shown beyond doubt."""

    def rows(self, lines: Sequence[str] | None = None) -> Iterator[tuple[int, list[str], list[str]]]:
        """Each row's line number, known cells and other cells: of `lines` just taken, or of all the rest."""
        width, before = len(self._header), self._line
        # R and pandas number the rows in a column with no name.
        start = int(width > 1 and not trimmed(self._header[0]))
        text = chain(lines or (), self._rest)  # A cell in quotes may go on past the last of `lines`.
        reader = csv.reader(
            map(str.strip, text) if self._separator == " " else text, delimiter=self._separator, skipinitialspace=True
        )
        try:
            while (lines is None or reader.line_num < len(lines)) and (cells := next(reader, None)) is not None:
                self._line = before + reader.line_num
                # A plain row starts with a digit, and needs none of these tests.
                if len(cells) != width or not cells[start][:1].isdigit() or not cells[0][:1].isdigit():
                    if self._is_filler(cells):
                        continue
                    if is_total(
                        (cell, place in self._places)
                        for place, cell in enumerate(cells)
                        if place >= start or not cell.isdigit()
                    ):
                        self.totals.append(self._line)
                        continue
                    if any(map(trimmed, cells[width:])):
                        raise InputError(self._too_long(len(cells)))
                    cells += [""] * (width - len(cells))
                others = [trimmed(cells[place]) for place in self._other_places]
                yield self._line, [cells[place] for place in self._places], others
        except csv.Error as error:
            raise InputError(f"{self.name}, line {before + reader.line_num}: {error}.") from None

    def _is_filler(self, cells: list[str]) -> bool:
        """An empty row, the header again, a comment or a code fence. #N/A, or a label such as "# 1", is data."""
        filled = list(filter(None, map(trimmed, cells)))
        if not filled or filled == list(filter(None, map(trimmed, self._header))):
            return True
        labelled = len(cells) == len(self._header) and 0 not in self._places
        return bool(re.match(r"#(\s|$)|```", trimmed(cells[0]))) and not labelled

    def _too_long(self, cells: int) -> str:
        width = len(self._header)
        fix = "Put quotes around a cell with a comma, or use semicolons between cells." * (self._separator == ",")
        return f"{self.name}, line {self._line} has {cells} cells, but the header has {width}. {fix}".strip()

    def blocks(self, size: int = 4096) -> Iterator[Block]:
        """Up to `size` rows at a time."""
        first = True
        while lines := list(islice(self._rest, size)):
            if not first and (block := self._plain(lines)) is not None:
                self._line += len(lines)
                yield block
            elif rows := list(self.rows(lines)):
                places, cells, others = zip(*rows, strict=True)
                yield Block(np.array(places), self._numbers(places, cells).T, list(zip(*others, strict=True)))
                first = False

    def _plain(self, lines: list[str]) -> Block | None:
        """Arrow reads a long file many times faster, if each line is one row of numbers in the file's own style."""
        from pyarrow import ArrowException, BufferReader, float64, string
        from pyarrow import csv as arrow

        text, mark = "".join(lines).encode(), "," if self._marks == {","} else "."
        if text.count(b'"') % 2 or len(self._marks) > 1 or mark == self._separator:
            return None
        if b"total" in (lower := text.lower()) or b"sum" in lower:
            return None
        names = [str(place) for place in range(len(self._header))]
        types = {names[place]: float64() for place in self._places}
        types |= {names[place]: string() for place in self._other_places}
        try:
            table = arrow.read_csv(
                BufferReader(text),
                arrow.ReadOptions(use_threads=False, column_names=names, block_size=len(text) + 1),
                arrow.ParseOptions(delimiter=self._separator),
                arrow.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=[], decimal_point=mark
                ),
            )
        except ArrowException:
            return None
        if len(table) != len(lines):
            return None
        numbers = np.array([np.from_dlpack(column.combine_chunks()) for column in table.columns[: len(self._places)]])
        labels = [list(map(trimmed, column.to_pylist())) for column in table.columns[len(self._places) :]]
        return Block(np.arange(len(lines)) + self._line + 1, numbers, labels) if np.isfinite(numbers).all() else None

    def _numbers(self, lines: Sequence[int], cells: Sequence[list[str]]) -> Floats:
        flat = list(chain.from_iterable(cells))
        self.learn_marks(flat)
        if self._marks != {".", ","} and (self._marks or "," not in "".join(flat)):
            plain = flat if self._marks != {","} else [cell.translate(_FROM_DECIMAL_COMMA) for cell in flat]
            with suppress(ValueError):
                numbers = np.fromiter(map(float, plain), float, len(plain)).reshape(len(cells), -1)
                if np.isfinite(numbers).all():
                    return numbers
        return np.array(
            [
                [self._finite(cell, line, column) for cell, column in zip(row, self.columns, strict=True)]
                for line, row in zip(lines, cells, strict=True)
            ]
        )

    def learn_marks(self, cells: Sequence[str]) -> None:
        """A cell such as 0,95 settles what 1,234 means in the same file."""
        joined = "".join(cells)
        for mark in {mark for mark in ".," if mark in joined} - self._marks:
            decimal = re.compile(rf"[-+−]?[\d\{_OTHER[mark]}]*\{mark}\d+([eE][-+]?\d+)?")
            if any(decimal.fullmatch(cell) and not _GROUPED[mark].fullmatch(cell) for cell in map(str.strip, cells)):
                self._marks.add(mark)

    def _finite(self, cell: str, line: int, column: str) -> float:
        number = self.number(cell, line, column)
        if number is None or not math.isfinite(number):
            found = f"is {trimmed(cell)[:40]!r}, not a finite number" if trimmed(cell) else "is empty"
            raise InputError(f"{self.name}, line {line}: `{column}` {found}. Correct it, or remove the row.")
        return number

    def number(self, cell: str, line: int, column: str) -> float | None:
        """The number in a cell, or None if it holds something else."""
        text = trimmed(cell).replace("−", "-")
        percent = text.endswith("%")
        text = re.sub(r"(?<=\d)[ \xa0\u202f'’](?=\d{3}(?!\d))", "", text.removesuffix("%").strip())
        if marks := re.findall("[.,]", text):
            mark = marks[-1]
            whole, _, fraction = text.rpartition(mark)
            if len(marks) > 1 and _GROUPED[mark].fullmatch(text):
                text = text.replace(mark, "")
            elif _GROUPED[_OTHER[mark]].fullmatch(whole):
                text = f"{whole.replace(_OTHER[mark], '')}.{fraction}"
            elif _GROUPED[mark].fullmatch(text) and not self._is_decimal(mark):
                raise InputError(
                    f"{self.name}, line {line}: `{column}` is {text}, which may mean {whole}{fraction} or "
                    f"{whole} and {fraction}/1000. Save numbers with a decimal point and no thousands separator."
                )
            else:
                text = f"{whole}.{fraction}"
        try:
            return float(text + "e-2" * percent)
        except ValueError:
            return None

    def _is_decimal(self, mark: str) -> bool:
        if self._marks:
            return self._marks == {mark}
        return mark == "." or (self._separator == ";" and len(self._header) > 1)


def _find_header(head: list[str], known: Collection[str]) -> tuple[int, str, list[str]]:
    """The number of lines up to and with the header, the separator, and the header's cells."""
    best, most = (0, ",", [""]), -1
    for number, line in enumerate(head, 1):
        if not trimmed(line) or (most >= 0 and not re.search(r"[^\W\deE]|\b[eE]", line)):  # Only numbers.
            continue
        line = line.lstrip("\ufeff").removeprefix("#")  # As numpy.savetxt writes a header.
        for separator in _SEPARATORS:
            cells = _cells(line, separator)
            count = sum(meant(cell, known) is not None for cell in cells)
            if separator == " " and count < len(cells) and not _has_row_below(line, head[number:], len(cells)):
                continue
            if count > most or (count == most and number == best[0] and len(cells) > len(best[2])):
                best, most = (number, separator, cells), count
    return best


def _has_row_below(line: str, lines: list[str], width: int) -> bool:
    """Whether a row with numbers follows, between spaces. That tells a header from a title that mentions its names."""
    cells = [] if re.search(r"[;,|\t]", line) else _cells(next(filter(trimmed, lines), ""), " ")
    return len(cells) in (width, width + 1) and any(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", cell) for cell in cells)


def _has_row_names(lines: list[str], separator: str, width: int) -> bool:
    """Whether each row begins with a name that has no place in the header, as R's write.table leaves it."""
    lines = [line for line in lines if trimmed(line) and not line.startswith("#")]
    rows = [_cells(line, separator) for line in lines]
    if not rows or any(len(row) != width + 1 for row in rows) or not any(trimmed(row[-1]) for row in rows):
        return False
    numbered = len(rows) > 1 and [row[0] for row in rows] == [str(number + 1) for number in range(len(rows))]
    return all(line.startswith('"') for line in lines) or (numbered and separator != ",")


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(
            csv.reader([line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True)
        )
    except csv.Error:
        return [line]
