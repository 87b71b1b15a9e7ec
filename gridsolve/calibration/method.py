"""A calibration is a run whose tasks are whole trials. So it has the loop's back ends, retries, status and resume."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridsolve.calibration import trial
from gridsolve.calibration.history import History, Trial
from gridsolve.calibration.question import Question
from gridsolve.calibration.search import STEP, Ending, Point, Search, Wanted
from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.formats.text import counted
from gridsolve.formats.typed import decode, encode
from gridsolve.master.method import Progress
from gridsolve.worker.handlers import name_of


class Standing(NamedTuple):
    history: History
    wanted: dict[Point, tuple[int, bool]]
    """The next step's points, each with its start and whether it is for a derivative."""

    endings: dict[int, Ending]


class Calibrating:
    """A `Method`. All starts go on side by side, so that a step has as many tasks as there can be."""

    def __init__(self, question: Question) -> None:
        self.question = question
        self.standing = lru_cache(1)(self._standing)

    def _standing(self, state: Record) -> Standing:
        standing, starts = Standing(History.of(state), {}, {}), self.question.starts
        known = standing.history.known
        for start in range(len(starts)):
            try:
                standing.endings[start] = Search(known, starts, start).ending()
            except Wanted as wanted:
                for point in wanted.points:
                    standing.wanted.setdefault(point, (start, wanted.for_slopes))
        return standing

    def start(self, earlier: tuple[Record, Record] | None) -> Record:
        return History().to_record()

    def plan(self, state: Record) -> Sequence[Task]:
        """A trial starts from the best solution of its search. Near to where that was refined, it keeps its grids."""
        (history, wanted, _), tasks = self.standing(state), []
        if not wanted and (answer := history.unjudged):
            return [Task(name_of(trial.judge), Record({}), history.solution(answer.start))]
        solutions = {start: history.solution(start) for start, _ in wanted.values() if history.best(start)}
        for point, (start, for_slopes) in wanted.items():
            best = history.best(start)
            is_near = best is not None and bool(np.abs(np.subtract(point, best.refined_at)).max() <= STEP)
            work = encode(trial.Order(list(point), for_slopes or is_near, not for_slopes))
            tasks.append(Task(name_of(trial.handle), work, (self.question.record, *solutions.get(start, ()))))
        return tasks

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        (before, wanted, _), history = self.standing(state), History.of(state)
        history.steps += 1
        if not wanted and (answer := history.unjudged):
            (judged,) = (decode(trial.Outcome, result).state for result in results)
            assert judged is not None
            history.judge(answer, judged)
            return history.to_record()
        for (point, (start, for_slopes)), result in zip(wanted.items(), results, strict=True):
            outcome, best = decode(trial.Outcome, result), before.best(start)
            refined_at = best.refined_at if best and outcome.held_grid else list(point)
            residuals = _in_order(history, outcome.residuals) if outcome.residuals else None
            done = Trial(start, list(point), for_slopes, refined_at, residuals, outcome.messages, outcome.is_judged)
            history.add(done, outcome.model, outcome.state)
        return history.to_record()

    def progress(self, state: Record) -> Progress:
        history, wanted, _ = self.standing(state)
        summary = counted(len(history.trials), "trial")
        if failed := sum(own.residuals is None for own in history.trials):
            summary += f" ({failed:,} failed)"
        if best := history.best():
            summary += f", residuals down to {best.distance:.2g} at {listed(self.question.settings(best.point))}"
        return Progress(solved=not (wanted or history.unjudged), iterations=history.steps, summary=summary)


def _in_order(history: History, residuals: Sequence[tuple[str, float]]) -> list[float]:
    names = [name for name, _ in residuals]
    history.names = history.names or names
    if sorted(names) != sorted(history.names):
        odd = min(set(names) ^ set(history.names))
        raise InputError(f"`residuals` must return the same names every time, but only some trials have `{odd}`.")
    return [dict(residuals)[name] for name in history.names]


def listed(numbers: Mapping[str, float]) -> str:
    shown = [f"{name}={number:.6g}" for name, number in numbers.items()]
    return ", ".join(shown if len(shown) <= 12 else [*shown[:11], "..."])
