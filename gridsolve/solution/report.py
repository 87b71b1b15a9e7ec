"""A solution as HTML: the report, which is one file with no script or link, and the view in a notebook."""

import base64
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import asdict
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gridsolve import __version__
from gridsolve.errors import GridsolveError
from gridsolve.master.display import duration
from gridsolve.master.ledger import Ledger
from gridsolve.modelling.given import NUMERICAL_SETTINGS
from gridsolve.solution import description, plots
from gridsolve.solution.accuracy import accuracy_of
from gridsolve.solution.check import Examination
from gridsolve.solution.distribution.result import distribution, method_of
from gridsolve.solution.economy_plots import draw_distribution
from gridsolve.solution.error_map import draw_accuracy
from gridsolve.solution.panels import PANELS
from gridsolve.solution.slices import few_columns, slices
from gridsolve.solution.solved import Solved

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a202c; background: white; max-width: 930px; margin: 2em auto;
       padding: 0 1em; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 1.8em; border-bottom: 1px solid #e2e8f0 }
img { display: block; max-width: 100%; height: auto; margin: 1em 0 }
table { border-collapse: collapse; margin: .8em 0; font-variant-numeric: tabular-nums }
td, th { padding: .15em 1.5em .15em 0; vertical-align: top; min-width: 3em }
.aside, th { color: #5a6678; font-weight: normal }
.warning { background: #fffaf0; border-left: 4px solid #dd8a1f; padding: .4em .8em; white-space: pre-line }
.verdict { font-size: 1.1em; padding: .6em .8em; border-left: 4px solid }
.met { background: #f0fff4; border-color: #2f855a } .missed { background: #fff5f5; border-color: #c53030 }
.settings { columns: 15em; padding: 0; list-style: none }
"""


def page(solved: Solved, ledger: Ledger, path: Path | None) -> str:
    name, examination = escape(solved.problem.name), Examination(solved)
    try:
        check = examination.check()
        warnings = check["warnings"]
    except GridsolveError as error:
        check, warnings = None, [f"The solution could not be checked. {error}"]
    notes = dict.fromkeys([*description.notes_of(solved, ledger), *warnings])
    parts = [
        f"<h1>{name}</h1>",
        text(f"{f'{path.name}, ' if path else ''}gridsolve {__version__}"),
        _verdict(examination.judged, ledger),
        *(text(note, "warning") for note in notes if note != ledger.shortfall),
        "<h2>Value and policies</h2>" if solved.evaluator.has_value else "<h2>Policies</h2>",
        *_slices(solved),
        *_distribution(solved),
    ]
    if check and check["states"]:
        parts += [
            "<h2>Simulated paths and the box</h2>",
            text(f"{check['outside_box']:.2%} of the simulated periods are outside the box."),
            picture("Simulated paths against the box", plots.draw_paths, examination),
            table(description.box_rows(check), header=True),
        ]
    parts += [
        "<h2>Accuracy of the policies</h2>",
        text("This is the estimated distance of each policy from the exact one, relative to its size."),
        *([table(description.policy_rows(check), header=True)] if check and check["cause"] else []),
        picture("Where the error is", draw_accuracy, examination.judged),
    ]
    if check:
        parts += [
            "<h2>Residuals between the nodes</h2>",
            text("These say how well the model's equations hold between the nodes, in log10: -3 stands for 0.001."),
            table(description.error_rows(check), header=True),
            picture("The distribution of residuals", plots.draw_errors, examination),
        ]
    meta = solved.model.meta
    left_open = NUMERICAL_SETTINGS.difference(meta.get("given", NUMERICAL_SETTINGS))
    settings = [
        f"{setting} = {description.setting_text(value)}"
        for setting, value in meta["settings"].items()
        if setting not in left_open
    ]
    parts += [
        "<h2>How it was solved</h2>",
        table(description.overview_rows(examination.judged, ledger)),
        picture("The points of the grid", plots.draw_grid, solved),
    ]
    if solved.horizon is None:
        parts += [
            "<h2>Convergence</h2>",
            text("The change jumps up whenever the run moves to a finer grid."),
            picture("The change in each iteration", plots.draw_convergence, solved),
        ]
    parts += [
        "<h2>Workers</h2>",
        table(_accounts(ledger)),
        picture("Jobs over time, with evictions", plots.draw_workers, ledger),
        "<h2>Settings</h2>",
        f'<ul class="settings">{"".join(f"<li>{escape(setting)}</li>" for setting in settings)}</ul>',
    ]
    return document(solved.problem.name, parts)


def _verdict(solved: Solved, ledger: Ledger) -> str:
    if solved.verdict is None:
        return text("The error of the policies could not be estimated.", "verdict missed")
    accuracy = accuracy_of(solved)
    words = description.verdict_text({"accuracy": asdict(accuracy), "cause": solved.verdict.cause})
    if accuracy.met:
        return text(f"Solved. {words}", "verdict met")
    return text(f"Solved, but not accurately enough. {ledger.shortfall or words}", "verdict missed")


def document(title: str, parts: Sequence[str]) -> str:
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>",
            *parts,
            "</html>\n",
        ]
    )


def notebook_view(solved: Solved, ledger: Ledger, path: Path | None) -> str:
    rows = description.overview_rows(solved, ledger) + ([("folder", str(path))] if path else [])
    drawn = _slice_picture(solved, 3 - solved.evaluator.has_value, None)
    notes = "".join(text(note) for note in description.notes_of(solved, ledger))
    return f"<div><b>Solution of {escape(solved.problem.name)}</b>{table(rows)}{notes}{drawn}</div>"


def _distribution(solved: Solved) -> list[str]:
    """Only where it is quick, and on a coarse grid."""
    if solved.problem.dimensions not in (1, 2) or solved.problem.untraced or method_of(solved) == "simulation":
        return []
    try:
        found = distribution(solved, paths=1, periods=1, seed=0, start=None, tolerance=1.0)
    except GridsolveError as error:
        return ["<h2>Distribution</h2>", text(str(error))]
    return [
        "<h2>Distribution</h2>",
        text(
            "This is the stationary distribution of the states."
            if solved.horizon is None
            else "This follows a cohort that starts in the middle of the box."
        ),
        *(text(note, "warning") for note in found.notes),
        picture("The distribution of the states", draw_distribution, found, solved.spaces[0].continuous.columns),
    ]


def _slices(solved: Solved) -> list[str]:
    """Along the first entry of up to three states, and over the periods of a finite horizon."""
    space, policies = solved.spaces[0], PANELS - solved.evaluator.has_value
    layout = space.continuous if space.dimensions else space.markov
    states = [name if length is None else f"{name}1" for name, length in layout.variables if length != 0][:3]
    pictures = [_slice_picture(solved, policies, along) for along in states]
    if (solved.horizon or 1) > 1 and len(space.chains) > (not space.dimensions):
        pictures.append(_slice_picture(solved, policies, states[0], by_period=True))
    return list(dict.fromkeys(pictures))  # One reason may keep all of them out.


def _slice_picture(solved: Solved, policies: int, along: str | None, by_period: bool = False) -> str:
    def draw(figure: Figure) -> None:
        columns = ["value"] * solved.evaluator.has_value + few_columns(solved.policies, policies)
        plots.draw_slices(figure, slices(solved, columns, along, {}, by_period), columns)

    return picture(f"The solution along {along or 'its first state'}", draw)


def _accounts(ledger: Ledger) -> description.Rows:
    rows: description.Rows = [
        ("time", f"{duration(ledger.wall_seconds)}, with {duration(ledger.cpu_seconds)} of the workers' CPU")
    ]
    if ledger.backend:
        rows += [
            ("back end", f"{ledger.backend}, {ledger.workers:,} at once"),
            ("tasks", f"{ledger.tasks_done:,} done, {ledger.tasks_resubmitted:,} resubmitted"),
            (
                "jobs",
                f"{ledger.jobs_submitted:,} submitted, {ledger.jobs_failed:,} failed, {ledger.evictions:,} evictions",
            ),
        ]
    return rows


def picture(title: str, draw: Callable[..., None], *arguments: Any) -> str:
    """A picture that cannot be drawn gives its reason, and the rest of the page stands."""
    figure, image = Figure(layout="constrained"), io.BytesIO()
    try:
        draw(figure, *arguments)
    except GridsolveError as error:
        return text(str(error))
    figure.savefig(image, format="svg", dpi=192, facecolor="white", metadata={"Date": None, "Creator": None})
    return f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}">'


def text(words: str, style: str = "aside") -> str:
    """Names in backticks are set as code."""
    marked = re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(words))
    return f'<p class="{style}">{marked}</p>'


def table(rows: Sequence[Sequence[str]], header: bool = False) -> str:
    """The first row is the header, or else the first column."""
    lines = []
    for number, row in enumerate(rows):
        tags = ["th" if (number if header else place) == 0 else "td" for place in range(len(row))]
        cells = (f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for tag, cell in zip(tags, row, strict=True))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(lines)}</table>"
