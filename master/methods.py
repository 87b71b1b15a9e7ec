"""The method that solves a traced model: its kind's operator, under the driver for its horizon."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from pkgutil import resolve_name

from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.formats.typed import encode
from gridsolve.master.accuracy.control import Control
from gridsolve.master.accuracy.review import Review
from gridsolve.master.checkpoint import Checkpoint
from gridsolve.master.drivers.backward import Backward
from gridsolve.master.drivers.driver import Driver, Earlier
from gridsolve.master.drivers.fixed_point import FixedPoint
from gridsolve.master.method import Progress, Trial
from gridsolve.problems.kinds import problem_of
from gridsolve.problems.problem import Problem
from gridsolve.worker.problems import decoded

# Each is imported on demand, since the HJB scheme brings Numba and SciPy.
_OPERATORS = {
    "bellman": "bellman:BellmanOperator",
    "equilibrium": "coleman:ColemanOperator",
    "hjb": "upwind:UpwindOperator",
}


def driver_for(problem: Problem) -> Driver:
    operator = resolve_name(f"gridsolve.master.operators.{_OPERATORS[problem.kind]}")(problem)
    return (FixedPoint if problem.horizon is None else Backward)(operator)


class Solver:
    """A `Method`."""

    def __init__(self, problem: Problem, driver: Driver | None = None) -> None:
        self.problem, self._driver = problem, driver or driver_for(problem)
        self._control = Control(self._driver)
        self.sample_of = self._control.sample_of
        self._read = lru_cache(1)(lambda state: Checkpoint.of(problem, state))

    def start(self, earlier: tuple[Record, Record] | None, defers: bool = False) -> Record:
        """If it `defers`, the error on a grid that the user gave is not estimated. `to_be_judged` makes up for that."""
        begun = None
        if earlier is not None:
            theirs = problem_of(earlier[0], {})
            function = Checkpoint.of(theirs, earlier[1]).attempt.functions[0]
            begun = Earlier(self._driver.operator.carried_over(theirs, function), function.grids.largest)
        if self.problem.settings.given is None:  # a case of a sweep of format 1
            return encode(Checkpoint(self._driver.begin(self._control.plans.first(Review()), begun)))
        checkpoint = self._control.begin(begun)
        assert checkpoint.review is not None
        checkpoint.review.deferred = defers and not self._control.plans.refines
        return encode(checkpoint)

    def with_budget(self, state: Record, budget: float) -> Record:
        checkpoint = Checkpoint.of(self.problem, state)
        self._control.with_budget(checkpoint, budget)
        return encode(checkpoint)

    def to_be_judged(self, state: Record) -> Record:
        """A solved state that has no estimate of its error, as one whose remaining steps make that."""
        checkpoint = Checkpoint.of(self.problem, state)
        attempt = checkpoint.attempt
        if checkpoint.review is None:
            attempt.work = self._driver.operator.work(
                attempt.node_problems, attempt.functions[0].grids, attempt.discretisation
            )
        checkpoint.review = replace(checkpoint.review or Review(), deferred=False)
        self._control.settle(checkpoint)
        return encode(checkpoint)

    def upgraded(self, state: Record) -> Record:
        """A state of any format, in today's."""
        return encode(Checkpoint.of(self.problem, state))

    def trial(self, state: Record) -> Trial:
        checkpoint = self._read(state)
        if checkpoint.attempt.is_one_task:
            return Trial(None, self._control.plan(checkpoint)[0].cost, 0)
        return self._driver.trial(checkpoint.attempt)

    def plan(self, state: Record) -> Sequence[Task]:
        return self._control.plan(self._read(state))

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        checkpoint = self._read(state)
        self._read.cache_clear()
        self._control.absorb(checkpoint, results)
        return encode(checkpoint)

    def progress(self, state: Record) -> Progress:
        return self._control.progress(self._read(state))


def method_for(model: Record) -> Solver:
    return Solver(decoded(Problem, model))
