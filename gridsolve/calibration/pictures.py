"""A calibration's progress, as a picture and as a page."""

from html import escape

import numpy as np
import pyarrow as pa
from matplotlib.ticker import MaxNLocator

from gridsolve.calibration.history import History
from gridsolve.calibration.question import Question
from gridsolve.errors import InputError
from gridsolve.master.run_directory import RunDirectory
from gridsolve.solution import report
from gridsolve.solution.panels import PANELS, RED, Canvas, legend, panels_of


def draw_trials(canvas: Canvas, table: pa.Table, settings: int) -> None:
    """A line for each start. The table's first `settings` columns after `start` are the free ones."""
    if not len(table):
        raise InputError("No trial has ended yet.")
    names = ["distance", *table.column_names[2 : 2 + settings]][:PANELS]
    number, start, purpose, state = (np.array(table[key].to_pylist()) for key in ("trial", "start", "purpose", "state"))
    panels, failed = panels_of(canvas, len(names)), state == "failed"
    for panel, name in zip(panels, names, strict=True):
        values = np.array(table[name].to_pylist(), float)
        for own in np.unique(start):
            steps = (start == own) & (purpose == "step") & ~failed
            panel.plot(number[steps], values[steps], ".-", lw=1)
        if failed.any():
            panel.plot(number[failed], values[failed], "x", color=RED, label="failed")
        panel.set(xlabel="trial", ylabel="size of the residuals" if name == "distance" else name)
        if name == "distance" and (values > 0).any():
            panel.set_yscale("log")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    legend(canvas, panels[1])


def page(run: RunDirectory) -> str:
    """Of a calibration that may still be going. It runs none of its code."""
    question, status = Question(run.model), run.status()
    table = History.of(run.state).table(question)
    cells = [
        [f"{cell:.6g}" if isinstance(cell, float) else str(cell or "") for cell in row.values()]
        for row in table.to_pylist()
    ]
    parts = [
        f"<h1>{escape(status['model'])}</h1>",
        report.text(f"{status['state']}: {status['summary']}"),
        *[report.text(status["message"], "warning")] * bool(status["message"]),
        report.picture("The trials", draw_trials, table, len(question.bounds)),
        report.table([table.column_names, *cells], header=True),
    ]
    return report.document(status["model"], parts)
