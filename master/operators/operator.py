"""What the drivers ask of each kind of model.

A table has a row for each node of each discrete state, with the state running slowest.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from gridsolve.approximation import bases
from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.fitted import Fitted, Grids, Source
from gridsolve.approximation.refinement import Refinement
from gridsolve.arrays import Floats, Integers
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.attempt import Attempt, Discretisation, Iteration
from gridsolve.master.method import Trial
from gridsolve.master.safeguard import Limits
from gridsolve.problems.problem import Problem


class Points(NamedTuple):
    """In place of a grid's nodes: some discrete states, in order, and the points of each, one a row."""

    states: Integers
    each: Sequence[Floats]


@dataclass(frozen=True, eq=False)
class Step:
    """One application of an operator."""

    t: int
    later: Fitted | None
    """The function that it is applied to."""

    grids: Grids
    discretisation: Discretisation
    points: Points | None = None
    near: Fitted | None = None
    """Today's function, where it is known roughly."""

    iteration: Iteration | None = None
    changes: Sequence[float] = ()
    """Of the iterations so far."""

    tentative: bool = False
    is_sample: bool = False
    """Whether the policy at the points is wanted for its own sake, and not for fitting."""


@dataclass
class Image:
    """A step's results."""

    table: Floats | None = None
    function: Fitted | None = None
    """The table fitted, if the workers have done that."""

    accelerated: Floats | None = None
    """The accelerated iterate, if they have found that too."""

    policy: Floats | None = None
    failure: str = ""
    problems: int = 0
    notes: list[str] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    modulus: float = 1.0
    converged: bool = False
    waiting: int = 0
    """The nodes that were left for a later iteration."""


class Measure(NamedTuple):
    """How far an iteration has come."""

    iterate: Floats
    """The next plain one."""

    size: float
    """Of the residual, for the safeguard."""

    distance: float
    nearly: bool
    """Whether it is close enough for its grids to be refined, or left for finer ones."""

    gain: float = 1.0
    diverged: str = ""


class Operator(ABC):
    holds_values: ClassVar[bool] = True
    """Whether an iterate is a table of values, or else coefficients."""

    coarse_saving: ClassVar[float | None] = None
    """A coarser grid is solved first if the next one has so many times its nodes. None is never."""

    refines_to_guess: ClassVar[bool] = False
    limits: ClassVar[Limits] = Limits(0)
    first_pause: ClassVar[int] = 0
    """Plain iterations before the first accelerated one."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def regular(self, box: Floats, settings: GridSettings) -> Grids:
        return Grids([bases.regular(box, settings)] * self.problem.discrete_count)

    def shaped(self, grids: Grids, settings: GridSettings, earlier: Source) -> Grids:
        """In place of the regular grids of these settings, ones as large that suit an earlier solution better."""
        return grids

    def require_room(self, discretisation: Discretisation) -> None:
        """Refuses now a grid that would not fit later."""
        self.regular(discretisation.box(0), discretisation.grid)

    @abstractmethod
    def given(self, grids: Grids, t: int, terminal: bool) -> Floats | None:
        """The iterate of the model's terminal function, or of its guess."""

    def iterate_of(self, grids: Grids, source: Source) -> Floats:
        return grids.sampled(source) if self.holds_values else grids.approximating(source).coefficients

    def fitted(self, grids: Grids, iterate: Floats) -> Fitted:
        return grids.fit(iterate) if self.holds_values else Fitted(grids, iterate)

    def function(self, grids: Grids, table: Floats) -> Fitted:
        return grids.fit(table)

    def kept_policy(self, grids: Grids, table: Floats | None) -> Fitted | None:
        """See `Attempt.policies`."""
        return None

    @abstractmethod
    def carried_over(self, problem: Problem, function: Fitted) -> Source:
        """The function of an earlier run of this kind, as this model's."""

    @abstractmethod
    def tasks(self, step: Step) -> Sequence[Task]: ...

    @abstractmethod
    def gather(self, step: Step, results: Iterable[Record]) -> Image: ...

    @abstractmethod
    def trial(self, step: Step, last: Grids) -> Trial:
        """A few nodes of the step, and the size of a run on the grids that come `last`."""

    @abstractmethod
    def work(self, nodes: int, grids: Grids, discretisation: Discretisation) -> float:
        """The cost of a step at so many nodes in all, from a function on `grids`, in units of about a nanosecond."""

    @abstractmethod
    def refine(self, function: Fitted, attempt: Attempt) -> Refinement: ...

    # For error control.

    applies_anywhere: ClassVar[bool] = True
    """Whether a step can be taken at points that are not a grid's, and the working domain can differ from the box."""

    most_growth: ClassVar[float] = np.inf
    """How many times the nodes of the last solution the next may have."""

    keeps_coarser: ClassVar[bool] = False
    """See `Attempt.coarser`."""

    coarser_error: ClassVar[float] = 1.5
    """A solution's error, over its difference from the one on the next finer grid."""

    loosest_reference: ClassVar[float] = 0.0
    """The tolerance that is enough for a reference solution."""

    @property
    def tails(self) -> list[bool]:
        """For each continuous state, whether the function goes on beyond the box like a power, not like a tangent."""
        return [False] * self.problem.dimensions

    @property
    def is_smooth(self) -> bool:
        """Whether nothing in the model's form makes its policy jump."""
        return True

    def rougher(self, attempt: Attempt, t: int) -> list[tuple[Fitted, float]]:
        """Functions that differ from the solution by more than its error, each with the share of that which counts."""
        return [(attempt.functions[t].truncated(1), 1.0)]

    def may_jump(self, attempt: Attempt) -> bool:
        """Whether the points with the largest errors may be excused, for lying beside a jump."""
        return attempt.discretisation.starts > 1

    @property
    def has_maxima(self) -> bool:
        """Whether a node's solution depends on where its search starts."""
        return False

    @property
    def interpolates(self) -> bool:
        """Whether what a solution reports is interpolated, and not solved at each point."""
        return True

    @abstractmethod
    def interpolated(self, function: Fitted, t: int, x: Floats, states: Integers, solved: Floats | None) -> Floats:
        """The table that a solution reports at the columns of x. `solved` is that of a step there, if one was taken."""

    @property
    def judged_names(self) -> list[str]:
        """The columns whose error counts."""
        return self.problem.policy.columns

    def judged(self, table: Floats) -> Floats:
        return table

    @abstractmethod
    def tolerance_for(self, target: float) -> float: ...

    def automatic(self, grid: GridSettings, threshold: float) -> GridSettings:
        """These settings, to be refined until local relative errors are below the threshold, if the basis can."""
        return replace(
            grid, threshold=threshold if bases.family(grid.approximation).adapts and self.problem.dimensions else None
        )

    # With no horizon.

    @abstractmethod
    def measure(self, step: Step, iteration: Iteration, image: Image) -> Measure:
        """It may keep what it learns in `iteration`."""

    def advance(self, step: Step, iteration: Iteration, image: Image, measure: Measure) -> None:
        """Sets the next iterate and, unless the safeguard has a pause, accelerates and keeps a fallback."""
        iteration.iterate = measure.iterate

    def evaluation_tasks(self, step: Step, iteration: Iteration) -> Sequence[Task]:
        """The tasks of the acceleration, if it has set `iteration.before`."""
        raise NotImplementedError

    def absorb_evaluation(self, step: Step, iteration: Iteration, results: Iterable[Record]) -> None:
        raise NotImplementedError

    @abstractmethod
    def remedy(self, discretisation: Discretisation) -> str:
        """What to change if the iteration has stalled."""

    def failed(self, step: Step, cause: str, count: int) -> str:
        """The message for a failure that ends the run, after `count` iterations."""
        return f"Iteration {count + 1}: {cause}"


def trial_rows(points: Floats, step: Step, count: int) -> Integers:
    """Some from all over the box. An automatic grid leaves out its faces, since it can move off a pole there."""
    (lower, upper), rows = step.discretisation.box(step.t).T, np.arange(len(points))
    inside = rows[np.all((lower < points) & (points < upper), axis=1)]
    rows = inside if step.discretisation.grid.relative and len(inside) else rows
    return rows[np.unique(np.linspace(0, len(rows) - 1, count).astype(np.int64))]


def even_parts(count: int, most: float, multiple: int = 1) -> list[slice]:
    size = -(-count // int(np.ceil(count / max(most, 1)) or 1)) or 1
    size = -(-size // multiple) * multiple
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
