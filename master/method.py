"""What the loop asks of a method: a state machine with no files, processes or clocks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from gridsolve.formats.record import Record
from gridsolve.formats.task import Task

GPU_BATCH = 4096
"""A GPU needs thousands of threads, so a task for one is not cut below this many nodes to save time."""


@dataclass(frozen=True)
class Progress:
    """Where a state stands."""

    solved: bool = False
    iterations: int = 0
    """Finished periods or iterations. One may take several steps, as when a grid is refined."""

    points: int = 0
    """The size of the largest grid of one discrete state."""

    node_problems: int = 0
    iterations_left: float | None = None
    """Known for a finite horizon, and otherwise estimated from the rate of convergence."""

    summary: str = ""
    """The last change and its trend, for the progress bar and for the message at the iteration cap."""

    notes: tuple[str, ...] = ()
    """What the user should know though the run goes on. The loop shows each once."""

    remedy: str = ""
    """What to change if the run has stalled, so that more iterations are unlikely to help."""

    iterations_on_grid: int | None = None
    """Where it is given, `max_iterations` limits this instead of `iterations`."""

    accuracy: Mapping[str, float | bool | str | None] | None = None
    """The `target`, the `estimate` and whether it is `met`, which `status` reports."""

    shortfall: str = ""
    """Of a solved run that has missed its target: by how much, and what to do. The loop leaves it to its caller."""


class Trial(NamedTuple):
    """What a method's optional `trial(state)` gives, to try a model and to size its run before that starts."""

    task: Task | None
    """A few nodes of the first step, or None if that step is one small task, which has been tried already."""

    cost: float
    """The cost of all the tasks of one iteration on the final grid."""

    state_bytes: int
    """Roughly the size of the solved state."""

    task_bytes: float = 0
    """What the largest task needs beside its inputs, such as matrices."""


class Method(Protocol):
    """A state is one record: the checkpoint while the run goes, and the solution at its end.

    Every call is a pure function of its arguments, so a resumed master plans the very same tasks.
    A call raises `SolveError` when the run cannot go on.
    """

    def start(self, earlier: tuple[Record, Record] | None) -> Record:
        """The first state: from the model's guess, or from the traced model and state of a solved run of its kind."""

    def plan(self, state: Record) -> Sequence[Task]:
        """The next step's tasks, which do not depend on the number of workers. The sequence may be lazy."""

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        """The next state. The results come once, in the order of the tasks."""

    def progress(self, state: Record) -> Progress: ...
