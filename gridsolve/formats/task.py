"""A task: the unit of work that a method plans and a worker does."""

from dataclasses import dataclass

from gridsolve.formats.record import Record


@dataclass(frozen=True, eq=False)
class Task:
    """The result is a function of `handler`, `work` and `inputs` alone, so doing a task twice is harmless."""

    handler: str
    """The function that does it, as `module:function`."""

    work: Record
    """What is particular to this task: its discrete state, its nodes, its starting values."""

    inputs: tuple[Record, ...] = ()
    """What tasks share, such as the model and coefficients. Each travels once, named by its digest."""

    cost: float = 1.0
    """The work expected, in any unit that holds across a run. The master measures the seconds per unit."""
