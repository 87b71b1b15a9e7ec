"""A run's state, typed: the checkpoint while it goes, and the solution at its end."""

from dataclasses import dataclass

from gridsolve.formats.record import Record
from gridsolve.formats.typed import decode
from gridsolve.master import format_1
from gridsolve.master.accuracy.review import Review
from gridsolve.master.attempt import Attempt
from gridsolve.problems.problem import Problem


@dataclass
class Checkpoint:
    attempt: Attempt
    review: Review | None = None
    """None in a run of format 1, which has no error control."""

    @staticmethod
    def of(problem: Problem, state: Record) -> "Checkpoint":
        """A new object each time, which the caller may change."""
        return decode(Checkpoint, state) if "attempt" in state.meta else Checkpoint(format_1.attempt_of(problem, state))
