"""A solve on the very grids of an earlier solution, so that refinement adds no noise to a small change."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.typed import encode
from gridsolve.master.attempt import Attempt, Discretisation, Iteration, OpenPeriod, Periods, declared_boxes
from gridsolve.master.checkpoint import Checkpoint
from gridsolve.master.drivers import one_task
from gridsolve.master.drivers.backward import Backward
from gridsolve.master.drivers.driver import Driver
from gridsolve.master.in_process import solve_in_process
from gridsolve.master.methods import Solver, driver_for
from gridsolve.master.operators.operator import Operator
from gridsolve.problems.problem import Problem
from gridsolve.worker.problems import decoded


class _HeldBackward(Backward):
    def __init__(self, operator: Operator, earlier: Periods) -> None:
        super().__init__(operator)
        self._earlier = earlier

    def open(self, attempt: Attempt, t: int) -> None:
        attempt.period = OpenPeriod(t, self._earlier[t].grids) if t >= 0 else None


def solve_on_held_grids(model: Record, earlier: tuple[Record, Record]) -> Record | None:
    """The solved state, which keeps the earlier estimate of the error. It is None if the two models' states differ."""
    problem, theirs = decoded(Problem, model), decoded(Problem, earlier[0])
    if not _same_states(problem, theirs):
        return None
    before, driver = Checkpoint.of(theirs, earlier[1]), driver_for(problem)
    own = before.attempt.discretisation
    held = replace(own, grid=replace(own.grid, threshold=None, max_points=None))
    if own.in_one_task and one_task.suits(problem):
        with suppress(SolveError):
            return _solved(driver, held, theirs, before)
    return _solved(driver, replace(held, in_one_task=False), theirs, before)


def _solved(driver: Driver, held: Discretisation, theirs: Problem, before: Checkpoint) -> Record:
    problem, operator, attempt = driver.problem, driver.operator, Attempt(held)
    own, functions = before.attempt.discretisation, before.attempt.functions
    if problem.horizon is None:
        source, grids = operator.carried_over(theirs, functions[0]), functions[0].grids
        attempt.iteration = Iteration(grids, operator.iterate_of(grids, source))
    else:
        driver, grids = _HeldBackward(operator, functions), functions[problem.horizon].grids
        terminal = operator.given(grids, problem.horizon, terminal=True)
        assert terminal is not None
        attempt.functions = attempt.functions.with_period(problem.horizon, operator.fitted(grids, terminal))
        driver.open(attempt, problem.horizon - 1)
    state = solve_in_process(Solver(problem, driver), problem.settings.max_iterations, encode(Checkpoint(attempt)))
    return encode(Checkpoint(replace(Checkpoint.of(problem, state).attempt, discretisation=own), before.review))


def _same_states(one: Problem, other: Problem) -> bool:
    sizes = [(own.horizon, own.discrete_count, own.policy.size) for own in (one, other)]
    return sizes[0] == sizes[1] and np.array_equal(declared_boxes(one.spaces), declared_boxes(other.spaces))
