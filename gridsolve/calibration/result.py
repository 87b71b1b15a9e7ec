"""The end of a calibration: what it found, or why it found nothing."""

import shutil
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from gridsolve.calibration.history import History, Trial
from gridsolve.calibration.method import Calibrating, Standing, listed
from gridsolve.calibration.question import Question
from gridsolve.calibration.trial import solution_of
from gridsolve.errors import AccuracyWarning, SolveError
from gridsolve.formats.tables import csv_bytes, write_output
from gridsolve.formats.text import counted
from gridsolve.master import loop
from gridsolve.master.display import Display
from gridsolve.master.run_directory import RunDirectory
from gridsolve.solution.solution import Solution
from gridsolve.submit.backend import Backend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AT_A_BOUND, _ELSEWHERE = 1e-3, 0.02
"""As shares of the bounds: how near to one a setting is at it, and how far from the best another start ended apart."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `gs.calibrate` found."""

    settings: dict[str, float]
    """The value that was found for each free setting."""

    residuals: dict[str, float]
    """The residuals at those settings."""

    solution: Solution
    """The model's solution at those settings."""

    table: pa.Table
    """A row for each trial."""

    notes: list[str]
    """Any doubts, such as a setting that ended at one of its bounds."""

    def plot(self, *, ax: object = None) -> "Figure":
        """Return a figure of the size of the residuals and of each setting, trial by trial."""
        from gridsolve.calibration.pictures import draw_trials
        from gridsolve.solution.panels import drawn

        return drawn(ax, lambda canvas: draw_trials(canvas, self.table, len(self.settings)))

    def __repr__(self) -> str:
        found = f"Found {listed(self.settings)} in {counted(len(self.table), 'trial')}."
        return "\n".join([found, f"Residuals: {listed(self.residuals)}", *self.notes])


def finish(run: RunDirectory, backend: Backend, display: Display, keep: bool) -> Calibration:
    """Does the trials that are left. If the run is to be kept, its table and its solution are written."""
    question, method = Question(run.model), Calibrating(Question(run.model))
    standing = method.standing(loop.run(run, method, backend, None, display))
    history, trouble = standing.history, _trouble(question, standing)
    table, best = history.table(question), history.best()
    solution = solution_of(*history.solution(best.start), run.read_ledger().wall_seconds) if best else None
    if solution and (shortfall := solution._ledger.shortfall) and run.model.meta["options"].get("accuracy"):
        trouble = trouble or f"At the settings that were found: {shortfall}"
    if keep:
        _write(run, table, solution, trouble)
    elif run.on_disk:
        shutil.rmtree(run.path, ignore_errors=True)
    if trouble or not (best and best.residuals and solution):
        raise SolveError(trouble + f"\nThe trials are in {run.name}/trials.csv." * keep)
    doubts, remarks = (
        list(filter(None, [*best.messages, solution._ledger.shortfall])),
        _remarks(question, history, best),
    )
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)
    for remark in remarks:
        display.note(remark)
    residuals = dict(zip(history.names, best.residuals, strict=True))
    return Calibration(question.settings(best.point), residuals, solution, table, [*remarks, *doubts])


def _write(run: RunDirectory, table: pa.Table, solution: Solution | None, trouble: str) -> None:
    with run.lock():
        write_output(run.path / "trials.csv", csv_bytes(table))
        if solution:
            shutil.rmtree(run.path / "solution", ignore_errors=True)
            solution.save(run.path / "solution")
        ledger = run.read_ledger()
        ledger.state, ledger.message = "failed" if trouble else "solved", trouble
        ledger.accuracy = solution._ledger.accuracy if solution else None
        run.write_ledger(ledger)


def _trouble(question: Question, standing: Standing) -> str:
    history = standing.history
    if (best := history.best()) is None:
        first = history.trials[0]
        return f"Every trial failed. The first, at {listed(question.settings(first.point))}: {first.messages[0]}"
    nearest, ending = f"The best trial is {_described(question, history, best)}.", standing.endings[best.start]
    if ending == "found" or (len(history.names) <= len(best.point) and "found" in standing.endings.values()):
        return ""
    if ending == "jump":
        return f"The residual changes its sign by a jump, so it has no root there. {nearest}"
    if ending != "no root":
        return f"The search did not converge in {counted(len(history.trials), 'trial')}. {nearest}"
    if len(best.point) > 1:
        advice = " ".join(_bounds_met(question, best)) or "Other bounds, or more `starts`, may have one."
        return f"No root was found within the bounds. {nearest} {advice}"
    ends = [_described(question, history, own) for end in (0, 1) for own in history.trials if own.point == [end]]
    return "\n".join(["There is no root within the bounds: the residual has one sign in every trial.", *ends, nearest])


def _described(question: Question, history: History, trial: Trial) -> str:
    place = listed(question.settings(trial.point))
    if trial.residuals is None:
        return f"{place}, which failed: {trial.messages[0]}"
    return f"{place}, which gives {listed(dict(zip(history.names, trial.residuals, strict=True)))}"


def _bounds_met(question: Question, best: Trial) -> list[str]:
    return [
        f"`{name}` ends at its {'lower' if share < 0.5 else 'upper'} bound, so a wider one may fit better."
        for name, share in zip(question.bounds, best.point, strict=True)
        if min(share, 1 - share) < _AT_A_BOUND
    ]


def _remarks(question: Question, history: History, best: Trial) -> list[str]:
    remarks = _bounds_met(question, best) * (len(history.names) > len(best.point))
    if len(history.names) < len(best.point):
        remarks.append("There are fewer residuals than free settings, so this is one of many answers.")
    others = filter(None, map(history.best, range(len(question.starts))))
    if apart := sum(max(abs(a - b) for a, b in zip(own.point, best.point, strict=True)) > _ELSEWHERE for own in others):
        remarks.append(f"{apart} of the {len(question.starts)} starts ended elsewhere. The table has their trials.")
    return remarks
