"""A calibration's checkpoint: every trial so far, and the best solution from each start."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np
import pyarrow as pa

from gridsolve.arrays import Array
from gridsolve.calibration.question import Question
from gridsolve.calibration.search import Known
from gridsolve.formats.bundle import unflatten
from gridsolve.formats.record import Record


@dataclass(frozen=True)
class Trial:
    start: int
    point: list[float]
    for_slopes: bool
    refined_at: list[float]
    """The point whose solve chose this trial's grids."""

    residuals: list[float] | None
    messages: list[str]
    is_judged: bool = True
    """Whether its solution has an estimate of its error."""

    @property
    def distance(self) -> float:
        """The root of the sum of squares."""
        return np.inf if self.residuals is None else float(np.linalg.norm(self.residuals))


@dataclass
class History:
    trials: list[Trial] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    """Of the residuals."""

    steps: int = 0
    solutions: dict[str, Array] = field(default_factory=dict)

    @staticmethod
    def of(state: Record) -> "History":
        trials = [Trial(**trial) for trial in state.meta["trials"]]
        return History(trials, list(state.meta["names"]), state.meta["steps"], dict(state.arrays))

    def to_record(self) -> Record:
        return Record(
            {"trials": list(map(asdict, self.trials)), "names": self.names, "steps": self.steps}, self.solutions
        )

    @property
    def known(self) -> Known:
        return {tuple(own.point): None if own.residuals is None else np.array(own.residuals) for own in self.trials}

    def best(self, start: int | None = None) -> Trial | None:
        """The first of the best, from one start or from all."""
        own = (trial for trial in self.trials if start in (None, trial.start) and not trial.for_slopes)
        return min((trial for trial in own if trial.residuals), key=lambda trial: trial.distance, default=None)

    def add(self, trial: Trial, model: Array | None, state: Array | None) -> None:
        self.trials.append(trial)
        if model is not None and state is not None and self.best(trial.start) is trial:
            self.solutions |= {f"{trial.start}/model": model, f"{trial.start}/state": state}

    @property
    def unjudged(self) -> Trial | None:
        """The best trial, if its error has yet to be estimated."""
        return best if (best := self.best()) and not best.is_judged else None

    def judge(self, trial: Trial, state: Array) -> None:
        self.trials[self.trials.index(trial)] = replace(trial, is_judged=True)
        self.solutions[f"{trial.start}/state"] = state

    def solution(self, start: int) -> tuple[Record, Record]:
        """The traced model and the state of that start's best trial."""
        return unflatten(self.solutions[f"{start}/model"].data), unflatten(self.solutions[f"{start}/state"].data)

    def table(self, question: Question) -> pa.Table:
        trials = self.trials
        first = {"trial": list(range(1, len(trials) + 1)), "start": [trial.start + 1 for trial in trials]}
        last = {
            "distance": pa.array([trial.residuals and trial.distance for trial in trials], pa.float64()),
            "purpose": ["derivative" if trial.for_slopes else "step" for trial in trials],
            "state": ["solved" if trial.residuals else "failed" for trial in trials],
            "message": pa.array([" ".join(trial.messages) or None for trial in trials], pa.string()),
        }
        settings = {
            f"set_{name}" if name in first | last else name: [question.settings(own.point)[name] for own in trials]
            for name in question.bounds
        }
        residuals = {
            f"residual_{name}" if name in first | last | settings else name: [
                trial.residuals and trial.residuals[k] for trial in trials
            ]
            for k, name in enumerate(self.names)
        }
        return pa.table({**first, **settings, **residuals, **last})
