"""A whole attempt in one task, for a model so small that a step would cost far more to send than to take.

That is a smooth Bellman model with one continuous state and one control, such as most consumption-saving problems.
It is the first thing that an automatic solve tries. If it fails or misses its target, the run starts again by steps.
"""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from gridsolve.approximation.fitted import Fitted, Grids
from gridsolve.approximation.spline import Spline
from gridsolve.arrays import Floats
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.formats.typed import decode, encode
from gridsolve.master.attempt import Attempt, Discretisation, Iteration, OpenPeriod
from gridsolve.master.drivers.backward import LARGEST_GAIN, NO_WARM_START
from gridsolve.master.drivers.driver import Earlier
from gridsolve.problems.bellman import BellmanProblem
from gridsolve.problems.formulas import Formulas
from gridsolve.problems.problem import Problem
from gridsolve.symbolic.structure import is_smooth_in
from gridsolve.worker.handlers import name_of
from gridsolve.worker.one_state import tasks
from gridsolve.worker.one_state.sweeps import on_knots, terminal_table

_MOST_OUTCOMES = 5000
"""Of all discrete states together. With more, one task would take many seconds, and steps can be shared out."""

_RATIO, _FEWEST_PIECES = 1.17, 16
"""Each of the first knots is so many times as far from the pole as the one before."""

_CROWDING = 2e-3
"""With no pole near, knots crowd toward a point this share of the box below it, since a constraint may bind there."""

_USUAL_SWEEPS, _OUTCOME_WORK = 500, 20.0
_TRIAL_PRECISION = 1e-2


def suits(problem: Problem) -> bool:
    if not isinstance(problem, BellmanProblem) or (problem.dimensions, problem.policy.size) != (1, 1):
        return False
    options, extras = problem.options, (problem.equalities, problem.inequalities, problem.decided, problem.untraced)
    return (
        (problem.controls.size, len(problem.spaces), options.solver, options.device) == (1, 1, "newton", "cpu")
        and not any(extras)
        and _outcomes(problem, 0) * problem.discrete_count <= _MOST_OUTCOMES
        and _is_smooth(problem.formulas)
    )


def _outcomes(problem: BellmanProblem, quadrature: int) -> int:
    return problem.shocks_with(quadrature).count * (1 if problem.structure.linear else problem.discrete_count)


@lru_cache(16)
def _is_smooth(formulas: Formulas) -> bool:
    """The bounds may have kinks."""
    moving = [entry for name in ("x", "u", "value", "expected") for entry in formulas.symbols[name]]
    names = formulas.graphs.keys() - {"controls", "guess", "terminal"}
    return is_smooth_in([entry for name in names for entry in formulas.expression(name)], moving)


class OneTask:
    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem, BellmanProblem)
        self.problem = problem

    def begin(self, own: Discretisation, earlier: Earlier | None = None) -> Attempt:
        """Raises SolveError if the first sweep of a run fails."""
        problem, before = self.problem, earlier.source if earlier else None
        is_own = earlier is not None and earlier.gain is not None
        kept = before.grids.each[0].points[:, 0] if is_own and isinstance(before, Fitted) else None
        basis = Spline([_first_knots(own, kept)], np.array(own.grid.poles, float))
        if kept is None:
            if earlier and problem.horizon:
                raise InputError(NO_WARM_START)
            self._try_a_sweep(basis, own.quadrature)
        attempt, grids = Attempt(own), Grids([basis] * problem.discrete_count)
        if problem.horizon is not None:
            attempt.period = OpenPeriod(problem.horizon - 1, grids)
            return attempt
        attempt.changes = list(earlier.changes) if earlier else []
        start = None if before is None else grids.approximating(before).coefficients
        attempt.iteration = Iteration(grids, start, len(attempt.changes))
        return attempt

    def _try_a_sweep(self, basis: Spline, quadrature: int) -> None:
        maximise, fit = on_knots(self.problem, basis, quadrature, _TRIAL_PRECISION)
        maximise.t[0], table = (self.problem.horizon or 1) - 1, terminal_table(self.problem, basis.knots[0])
        if not (np.isfinite(table).all() and np.isfinite(maximise(fit(table))).all()):
            raise SolveError("A node has no maximum.")

    def task(self, attempt: Attempt, probing: tasks.Probing | None) -> Task:
        own, basis, start = attempt.discretisation, _basis(attempt), None
        if attempt.iteration and (iterate := attempt.iteration.iterate) is not None:
            start = iterate.reshape(self.problem.discrete_count, -1, 2)[:, basis.spans[0]].reshape(-1, 2).T
        work = tasks.Work(own.grid, own.tolerance, own.quadrature, start, probing)
        sweeps = 3 * self.problem.horizon if self.problem.horizon else _USUAL_SWEEPS
        cost = self._work(sweeps * len(basis) * self.problem.discrete_count, own)
        return Task(name_of(tasks.attempt), encode(work), (self.problem.record, Record({}, basis.to_arrays())), cost)

    def _work(self, nodes: int, own: Discretisation) -> float:
        return nodes * _outcomes(self.problem, own.quadrature) * _OUTCOME_WORK

    def absorb(self, attempt: Attempt, results: Iterable[Record]) -> dict[str, list[Floats]]:
        """Returns the tables of the probes, by name."""
        (result,), problem = results, self.problem
        if "failure" in result.meta:
            raise SolveError(result.meta["failure"])
        found = decode(tasks.Outcome, result)
        grids = Grids([Spline([found.knots], _basis(attempt).poles)] * problem.discrete_count)
        for t, coefficients in enumerate(found.coefficients):
            attempt.functions = attempt.functions.with_period(t, Fitted(grids, coefficients.reshape(-1, 1)))
        attempt.iteration = attempt.period = None
        attempt.changes, attempt.points = [*attempt.changes, *found.changes], grids.largest
        attempt.node_problems += found.node_problems
        attempt.work += self._work(found.node_problems, attempt.discretisation)
        attempt.distance, attempt.indicator = found.distance, found.indicator
        gain = found.gain if problem.modulus is None else 1 / (1 - problem.modulus)
        attempt.gain = min(problem.horizon, LARGEST_GAIN) if problem.horizon else gain
        return {name: list(table) for name in tasks.PROBES if (table := getattr(found, name)) is not None}


def _basis(attempt: Attempt) -> Spline:
    stage = attempt.iteration or attempt.period
    basis = stage and stage.grids.each[0]
    assert isinstance(basis, Spline)
    return basis


def _first_knots(own: Discretisation, earlier: Floats | None) -> Floats:
    """Those of the attempt before, if there is one, and new ones where the box is now wider."""
    ((lower, upper),), (pole,) = own.box(0), own.grid.poles
    if pole is None or not 0 < lower - pole < (upper - pole) / 2:
        pole = lower - _CROWDING * (upper - lower)
    count = max(math.ceil(math.log((upper - pole) / (lower - pole), _RATIO)), _FEWEST_PIECES)
    inner = pole + np.geomspace(lower - pole, upper - pole, count + 1)[1:-1]
    if earlier is not None:
        margin = math.sqrt(_RATIO)
        is_new = ((inner - pole) * margin < earlier[0] - pole) | (inner - pole > (earlier[-1] - pole) * margin)
        inner = np.concatenate([inner[is_new], earlier])
    return np.unique([lower, *inner, upper])
