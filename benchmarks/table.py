"""The row that every benchmark reports, its data file, and the command line that the benchmarks share."""

import argparse
import csv
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

DATA = Path(__file__).parents[1] / "docs" / "benchmarks"
SKIPPED = 77
"""The exit status of a benchmark that cannot run on this machine."""


class Row(NamedTuple):
    """One result: five cells of text for a table, and then any numbers that a chart should show."""

    experiment: str
    ours: str
    baseline: str = ""
    """A peer or stated baseline, measured in the same run."""

    ratio: str = ""
    paper: str = ""

    label: str = ""
    """A short name in a chart. In a chart of errors, the rows that share a label make one line."""

    speedup: float | None = None
    """The baseline's time divided by ours, which is drawn as a bar."""

    seconds: float | None = None
    error: float | None = None
    """Drawn against `seconds`, or against `estimate`. It is the error itself, and not its logarithm."""

    estimate: float | None = None


NUMBERS = ("speedup", "seconds", "error", "estimate")


class Skipped(Exception):
    """The benchmark needs something that this machine lacks, such as a peer, a pool or a GPU."""


def markdown(rows: Iterable[Row]) -> str:
    header = ("Experiment", "gridsolve", "Baseline in the same run", "Ratio", "Paper")
    cells = [(row.experiment, row.ours, row.baseline, row.ratio, row.paper) for row in rows]
    used = [column for column in range(len(header)) if any(line[column] for line in cells)]
    lines = (header, ("---",) * len(header), *cells)
    return "\n".join(f"| {' | '.join(line[column] for column in used)} |" for line in lines)


def write(path: Path, rows: Iterable[Row]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Row._fields)
        writer.writerows([f"{cell:.4g}" if isinstance(cell, float) else cell for cell in row] for row in rows)


def read(path: Path) -> list[Row]:
    with path.open(encoding="utf-8", newline="") as file:
        return [
            Row(**line | {name: float(line[name]) if line[name] else None for name in NUMBERS})
            for line in csv.DictReader(file)
        ]


def main(rows: Callable[[bool], Iterable[Row]]) -> None:
    parser = argparse.ArgumentParser(description=rows.__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the rows to this file")
    arguments = parser.parse_args()
    try:
        found = list(rows(arguments.quick))
    except Skipped as reason:
        print(f"Skipped: {reason}")
        sys.exit(SKIPPED)
    print(markdown(found))
    if arguments.csv:
        write(arguments.csv, found)
