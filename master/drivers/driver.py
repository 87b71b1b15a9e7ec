"""What the two drivers share. A driver changes the attempt that it is given, which is its caller's own copy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridsolve.approximation.fitted import Grids, Source
from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.attempt import Attempt, Discretisation
from gridsolve.master.method import Progress, Trial
from gridsolve.master.operators.operator import Image, Operator, Step

_STEP_WORK = 2e6
"""What a step costs beside its nodes."""


class Earlier(NamedTuple):
    """A solution to start from."""

    source: Source
    points: int
    """The size of its largest grid."""

    changes: Sequence[float] = ()
    """Its iterations, if it is this run's own solution on another discretisation."""

    gain: float | None = None
    """Of those iterations. The first few on a new grid show only the errors that fade fast."""


class Driver(ABC):
    def __init__(self, operator: Operator) -> None:
        self.operator, self.problem = operator, operator.problem
        self._planned: tuple[Attempt, Step] | None = None

    @abstractmethod
    def begin(self, discretisation: Discretisation, earlier: Earlier | None = None) -> Attempt: ...

    @abstractmethod
    def step(self, attempt: Attempt) -> Step: ...

    def plan(self, attempt: Attempt) -> Sequence[Task]:
        self._planned = attempt, self.step(attempt)
        return self.tasks(self._planned[1])

    def tasks(self, step: Step) -> Sequence[Task]:
        return self.operator.tasks(step)

    def planned(self, attempt: Attempt) -> Step:
        """The step whose results are to be absorbed. It is made again only by a master that did not plan it."""
        last, self._planned = self._planned, None
        return last[1] if last and last[0] is attempt else self.step(attempt)

    @abstractmethod
    def absorb(self, attempt: Attempt, results: Iterable[Record]) -> None:
        """Raises SolveError when the attempt cannot go on."""

    @abstractmethod
    def progress(self, attempt: Attempt) -> Progress: ...

    def gathered(self, attempt: Attempt, step: Step, results: Iterable[Record]) -> Image:
        """The step's image, whose work is put to the attempt's account."""
        image, grids = self.operator.gather(step, results), (step.later or step).grids
        attempt.node_problems += image.problems
        attempt.work += _STEP_WORK + self.operator.work(image.problems, grids, step.discretisation)
        return image

    def trial(self, attempt: Attempt) -> Trial:
        own = attempt.discretisation
        step = replace(self.step(attempt), tentative=False)
        return self.operator.trial(step, self.operator.regular(own.box(0), own.grid))

    def adapted(
        self, attempt: Attempt, grids: Grids, iterate_on: Callable[[Grids], Floats | None], most: float = np.inf
    ) -> tuple[Grids, Floats | None]:
        """The grids refined to suit a function that is known, until one has `most` points, and its iterate on them."""
        while (iterate := iterate_on(grids)) is not None and grids.largest < most:
            if not np.isfinite(iterate).all():
                raise SolveError("The function to start from is not finite on this grid. Start from another.")
            if (finer := self.operator.refine(self.operator.fitted(grids, iterate), attempt).grids) is None:
                break
            grids = finer
        return grids, iterate
