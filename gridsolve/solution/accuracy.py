"""How accurate a solution is, as a script reads it."""

from dataclasses import dataclass

from gridsolve.problems.settings import Options
from gridsolve.solution.solved import Solved


@dataclass(frozen=True)
class Accuracy:
    """The estimated relative error of the policies over the box, against the error that was aimed at."""

    target: float
    estimate: float | None
    """None in a run of gridsolve 0.1, for which `check` computes it."""

    met: bool | None

    @staticmethod
    def of(solved: Solved) -> "Accuracy":
        target, verdict = Options(**solved.model.meta["options"]).target, solved.verdict
        if verdict is None:
            return Accuracy(target, None, None)
        return Accuracy(target, verdict.estimate, verdict.estimate <= target)
