"""How a step of value iteration is cut into tasks: some whole discrete states, or a batch of one state's nodes.

These are the types I and II of Cai, Judd, Thain and Wright (2014). A task with whole states also fits them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gridsolve.approximation.basis import Basis
from gridsolve.approximation.chebyshev import Chebyshev
from gridsolve.approximation.fitted import Fitted, Grids
from gridsolve.arrays import Floats
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.formats.typed import decode, encode
from gridsolve.master.attempt import Discretisation
from gridsolve.master.method import GPU_BATCH
from gridsolve.master.operators.operator import Step, even_parts
from gridsolve.problems.bellman import DRIFT, BellmanProblem
from gridsolve.worker.bellman import linear
from gridsolve.worker.bellman import tasks as handlers
from gridsolve.worker.bellman.period import shares_calls
from gridsolve.worker.bellman.preview import has_smooth_plans
from gridsolve.worker.bellman.work import Result, Work
from gridsolve.worker.handlers import name_of

_WORK_IN_A_TASK = 4e9
"""About the count of arithmetic operations, so a few tenths of a second."""

_FEWEST_NODES, _MOST_NODES = 16, 8192
_STATES_IN_TURN, _FEWEST_TASKS = 32, 64
"""A task solves up to so many states one after another, which gives good starts, if that leaves enough tasks."""

_VECTOR = 8
"""A batch is whole vectors, on any processor."""

_SMALL_FUNCTION = 2**15
"""Up to so many coefficients travel together. Of more, a task gets only those of the states that it can reach."""

_LARGE_RULE = 500
_PYTHON_CALL, _IPOPT_SOLVE = 3e5, 5e7


class NodeWork(NamedTuple):
    """Rough counts of the operations at one node."""

    evaluate: float
    maximise: float


def work_at_a_node(problem: BellmanProblem, basis: Basis, discretisation: Discretisation) -> NodeWork:
    return _node_work(problem, basis, discretisation.quadrature, discretisation.starts)


@lru_cache(4)
def _node_work(problem: BellmanProblem, basis: Basis, quadrature: int, starts: int) -> NodeWork:
    shocks = problem.shocks_with(quadrature).count
    states = 1 if problem.structure.linear else problem.successors(0, np.array([problem.discrete_count // 2]))[0].size
    # An adaptive basis has many nodes on the faces, where the shocks leave the box and so cannot be folded in.
    folded = not basis.adapts and DRIFT in problem.formulas.graphs
    python = _PYTHON_CALL * len(set(problem.untraced) - {"terminal"})
    evaluate = 500 + states * (1 if folded else shocks) * (basis.cost(1) + python + 100)
    passes = 1 if not problem.controls.size else 3 if shocks > _LARGE_RULE and not basis.is_local else 30
    search = passes * evaluate * (1 if basis.formula.order == 2 else 8) + _IPOPT_SOLVE * (
        problem.options.solver == "ipopt"
    )
    return NodeWork(evaluate, search * len(problem.choices) * starts)


def _next_value(problem: BellmanProblem, step: Step) -> Fitted:
    """A terminal value that ignores the continuous states needs only one term, which pays if the rule is large."""
    assert step.later is not None
    basis, is_last = step.later.grids.each[0], step.t + 1 == problem.horizon
    if not is_last or basis.is_local or "x" in problem.graphs["terminal"].inputs:
        return step.later
    if problem.shocks_with(step.discretisation.quadrature).count <= _LARGE_RULE:
        return step.later
    values = basis.function(step.later.coefficients.reshape(problem.discrete_count, -1).T)(basis.points[:1])
    return Fitted(Grids([Chebyshev(basis.box, 0)] * problem.discrete_count), values.T)


class BellmanTasks(Sequence[Task]):
    """They are made on demand. With `evaluates`, they apply the iteration's policy and do not maximise.

    `hold` is for how many periods Howard's step is to follow, if a task can take it along.
    """

    def __init__(self, problem: BellmanProblem, step: Step, evaluates: bool = False, hold: float = 0.0) -> None:
        self._problem, self._step, self._later, self._evaluates = problem, step, _next_value(problem, step), evaluates
        basis, later, own = step.grids.each[0], self._later.grids.each[0], step.discretisation
        self._states = np.arange(problem.discrete_count) if step.points is None else step.points.states
        self._count = len(basis) if step.points is None else len(step.points.each[0])
        self.problems = self._count * len(self._states)
        self._work = work_at_a_node(problem, later, own)
        fewest, batch = GPU_BATCH if problem.options.device == "cuda" else _FEWEST_NODES, problem.settings.batch
        most = batch or int(min(max(_WORK_IN_A_TASK / self._work.maximise, fewest), _MOST_NODES))
        self.batches = even_parts(self._count, most, 1 if batch else _VECTOR)
        keep_policy = problem.horizon is None or bool(problem.untraced) or step.is_sample
        is_final = not basis.is_local and own.grid.threshold is None  # Refinement needs the values at the nodes.
        together = most // self._count if shares_calls(problem, later) else 1
        only_values = step.points is None and len(self.batches) == 1 and is_final and not keep_policy
        if only_values and not batch and not shares_calls(problem, later) and has_smooth_plans(problem, basis):
            affordable = int(_WORK_IN_A_TASK / (self._count * self._work.maximise))
            together = min(affordable, len(self._states) // _FEWEST_TASKS, _STATES_IN_TURN)
        self._groups = even_parts(len(self._states), together)
        self.template = Work(
            *(step.t, self._states, np.arange(problem.discrete_count), own.quadrature),
            starts=own.starts,
            slopes=basis.has_slopes and not step.is_sample,
            keep_policy=keep_policy,
            hide_free=step.is_sample,
            fit=step.points is None and len(self._groups) > 1 and len(self.batches) == 1 and is_final,
            tentative=step.tentative,
        )
        if hold and len(self) == 1 and step.points is None and linear.is_small(problem, basis, own.quadrature):
            self.template = replace(self.template, periods=hold)
        self._part = cache(lambda state: Record({}, {"coefficients": self._later.each[state].T}))

    def __len__(self) -> int:
        return len(self._groups) * len(self.batches)

    @cached_property
    def _shared(self) -> tuple[Record, ...]:
        """The model, the two bases, and all the coefficients."""
        grids = (Record({}, own.each[0].to_arrays()) for own in (self._later.grids, self._step.grids))
        coefficients = self._later.coefficients.reshape(self._problem.discrete_count, -1)
        return self._problem.record, *grids, Record({}, {"coefficients": coefficients})

    def __getitem__(self, index: int) -> Task:  # type: ignore[override]
        step, (group, number) = self._step, divmod(range(len(self))[index], len(self.batches))
        states, batch = self._states[self._groups[group]], self.batches[number]
        work, inputs = replace(self.template, states=states), self._shared
        if step.points is None:
            work = replace(work, span=[batch.start, batch.stop])
        else:
            work = replace(work, points=step.points.each[0][batch])
        if step.points is None and step.iteration and (policy := step.iteration.policy) is not None:
            rows = policy.reshape(len(self._states), self._count, -1)[self._groups[group], batch]
            work = replace(work, policy=rows.reshape(-1, policy.shape[1]))
        if self._later.coefficients.size > _SMALL_FUNCTION:
            work = replace(work, known=np.unique(self._problem.successors(step.t, states)[0]))
            inputs = (*inputs[:3], *map(self._part, work.known.tolist()))
        handler, cost = (
            (handlers.evaluate, self._work.evaluate) if self._evaluates else (handlers.maximise, self._work.maximise)
        )
        return Task(name_of(handler), encode(work), inputs, len(states) * (batch.stop - batch.start) * cost)

    def whole_howard_step(self, periods: float) -> Task:
        iteration = self._step.iteration
        assert iteration is not None and iteration.before is not None
        before = iteration.before.reshape(len(self._states), -1)
        work = replace(self.template, policy=iteration.policy, periods=periods, before=before)
        return Task(name_of(handlers.howard), encode(work), self._shared, 30 * self.problems * self._work.evaluate)

    def together(self, records: Iterable[Record]) -> Result:
        """The tasks' results as one."""
        table: Floats | None = None
        coefficients, moduli, dropped = [], [], 0
        places = ((group, batch) for group in self._groups for batch in self.batches)
        for (group, batch), record in zip(places, records, strict=True):
            if (result := decode(Result, record)).failure or len(self) == 1:
                return result
            if result.table is not None:
                width = result.table.shape[1]
                table = np.empty((len(self._states), self._count, width)) if table is None else table
                table[group, batch] = result.table.reshape(group.stop - group.start, -1, width)
            coefficients += [] if result.coefficients is None else [result.coefficients]
            moduli += [result.moduli] if result.moduli else []
            dropped += result.dropped
        return Result(
            None if table is None else table.reshape(self.problems, -1),
            np.concatenate(coefficients) if coefficients else None,
            None,
            dropped,
            [float(np.max(moduli, axis=0)[0]), float(np.sum(moduli, axis=0)[1])] if moduli else None,
        )
