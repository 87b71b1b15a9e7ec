"""What the task of an HJB run is given, and what it gives back. Its inputs are the model and the grid.

A table has a row for each node, with the discrete state running fastest: the value, and then the policy.
"""

from dataclasses import dataclass

from gridsolve.arrays import Floats

MOST_ITERATIONS = 100
"""In one task. They share a preconditioner, and are lost together if the worker is."""


@dataclass(frozen=True)
class Work:
    tolerance: float
    iterations: int
    start: Floats | None = None
    """A table, or None to start from the model's guess."""

    interpolated: bool = False
    """Whether that table comes from another grid."""

    optional: bool = False
    """Whether the model has been solved on another grid, so that any fault is this grid's failure alone."""


@dataclass(frozen=True)
class Result:
    table: Floats | None
    changes: list[float]
    converged: bool
    failure: str
    problems: int = 0
    """The nodes, times the steps at each."""
