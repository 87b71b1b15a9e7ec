"""Draws the charts of docs/benchmarks.md from the benchmarks' data files."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from table import Row, read

FASTER, SLOWER, GREY = "#2b6cb0", "#dd8a1f", "#718096"
STYLE = {
    "svg.fonttype": "none",  # Text stays text, which keeps the files small.
    "svg.hashsalt": "gridsolve",  # The same data give the same file.
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def draw(data: Path) -> None:
    """Beside NAME.csv, write NAME-speed.svg, NAME-errors.svg and NAME-estimates.svg, where it has their numbers."""
    rows = read(data)
    measured = [row for row in rows if row.error]
    for name, chart, shown in (
        ("speed", speedups, [row for row in rows if row.speedup]),
        ("errors", errors, [row for row in measured if row.seconds]),
        ("estimates", estimates, [row for row in measured if row.estimate]),
    ):
        path = data.with_name(f"{data.stem}-{name}.svg")
        path.unlink(missing_ok=True)
        if shown:
            with matplotlib.rc_context(STYLE):
                figure = Figure(figsize=(7.5, 4), layout="constrained")
                chart(figure.subplots(), shown)
                figure.savefig(path, metadata={"Date": None, "Creator": None})


def speedups(axes: Axes, rows: Sequence[Row]) -> None:
    """A bar for each row, from 1 to its speed-up, on a logarithmic scale."""
    factors = [row.speedup for row in rows]
    axes.figure.set_figheight(0.9 + 0.36 * len(rows))
    for place, factor in enumerate(factors):
        size = max(factor, 1 / factor)
        words = f"{size:,.{1 if size < 10 else 0}f}× {'faster' if factor >= 1 else 'slower'}"
        axes.barh(place, factor - 1, 0.6, left=1, color=FASTER if factor >= 1 else SLOWER)
        axes.annotate(words, (max(factor, 1), place), (4, 0), textcoords="offset points", va="center")
    low, high = min(*factors, 1), max(*factors, 1)
    axes.set(xscale="log", xlim=(low / 1.1, 1.1 * high * (high / low) ** 0.3), xlabel="The baseline's time over ours")
    axes.set_yticks(range(len(rows)), [textwrap.fill(name_of(row), 56) for row in rows], fontsize=9)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.axvline(1, color=GREY, linewidth=1)
    axes.invert_yaxis()


def errors(axes: Axes, rows: Sequence[Row]) -> None:
    for name, own in by_name(rows).items():
        axes.loglog(*zip(*sorted((row.seconds, row.error) for row in own), strict=True), "o-", label=name)
    axes.set(xlabel="Seconds", ylabel="Error")
    axes.figure.legend(loc="outside right upper", fontsize=9)


def estimates(axes: Axes, rows: Sequence[Row]) -> None:
    span = min(row.error for row in rows), max(row.error for row in rows)
    below, above = ([end * factor for end in span] for factor in (0.1, 10))
    axes.fill_between(span, below, above, color=GREY, alpha=0.15, linewidth=0, label="within a factor of ten")
    axes.plot(span, span, color=GREY, linewidth=1)
    for name, own in by_name(rows).items():
        axes.loglog([row.error for row in own], [row.estimate for row in own], "o", alpha=0.7, label=name)
    axes.set(xlabel="True error", ylabel="Estimated error")
    axes.legend()


def name_of(row: Row) -> str:
    return (row.label or row.experiment).replace("`", "")


def by_name(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {name: [row for row in rows if name_of(row) == name] for name in dict.fromkeys(map(name_of, rows))}
