"""One step of tasks that finds a solution's policies at the sample, and how they move if one thing is changed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import islice

import numpy as np

from gridsolve.approximation.fitted import Fitted
from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.accuracy.divergence import wrong_sign
from gridsolve.master.accuracy.sample import Sample, relative
from gridsolve.master.attempt import Attempt, Discretisation
from gridsolve.master.operators.operator import Operator, Step
from gridsolve.problems.exits import Exits, exits_of
from gridsolve.worker.one_state.tasks import Probing

_MOST_POINTS, _LARGEST_RULE = 383, 5000
_FEW_EXITS = 32
"""So many times fewer points than usual are enough to see a state run away."""


def finer_rule(operator: Operator, quadrature: int) -> int:
    """The next number of points for an open rule, or 0 if there is no such rule or it would be too large."""
    problem, now = operator.problem, quadrature or 5
    options = (points for points in (2 * now + 1, now + 2) if points <= _MOST_POINTS)
    return next((n for n in options if problem.shocks.is_open and problem.shocks_with(n).count <= _LARGEST_RULE), 0)


def omits_interactions(own: Discretisation) -> bool:
    """Such a grid has an error that no comparison with a finer one of its kind can show."""
    return (own.grid.interactions or np.inf) < len(own.box(0))


def _with_fewer_interactions(function: Fitted, own: Discretisation) -> Fitted:
    """Without its terms in the most states. Those that the grid omits are taken to matter as much as these do."""
    off_centre = np.concatenate([(basis.points != basis.points[0]).sum(axis=1) for basis in function.grids.each])
    return Fitted(function.grids, function.coefficients * (off_centre != own.grid.interactions)[:, None])


@dataclass(frozen=True)
class Wanted:
    """Which changes to try."""

    quadrature: bool = False
    starts: bool = False
    local: bool = False
    """For the grid's own error, where no other solution tells of it."""

    residual: bool = False
    """For how far one more step moves an interpolated policy, which its error cannot be much below."""

    leaves: bool = False
    """For how far a policy that is solved at each point moves without the grid's finest nodes."""

    paths: bool = False
    """For the policy at the nodes, to simulate with, in place of all else."""

    cut: Floats | None = None
    """Narrower boxes, beyond which next period's function is extrapolated."""


@dataclass(frozen=True)
class Findings:
    policies: Floats
    """As the solution reports them."""

    exits: Callable[[], Exits]
    """Found on demand, since a solution that meets its target has no use for them."""

    effects: dict[str, Floats]
    """Of each change, relative and signed."""

    runaway: str
    """Why the solution cannot be trusted, if a state or the sum of rewards seems to have no limit."""


class Probes:
    def __init__(self, operator: Operator, attempt: Attempt, sample: Sample, wanted: Wanted) -> None:
        self._operator, self._attempt, self._sample, self._wanted = operator, attempt, sample, wanted

    @property
    def _other_rule(self) -> int:
        """The finest rule is compared with the one before it."""
        now = self._attempt.discretisation.quadrature
        return self._wanted.quadrature and (finer_rule(self._operator, now) or now // 2)

    @property
    def probing(self) -> Probing:
        """For an attempt whose one task also takes these steps."""
        sample, cut = self._sample, self._wanted.cut
        x = np.array([sample.x[t][:, 0] for t in sample.periods])
        return Probing(
            np.array(sample.periods), sample.states, x, int(self._other_rule), None if cut is None else cut[0]
        )

    def _steps(self, t: int) -> Iterator[tuple[str, Step]]:
        operator, wanted, own = self._operator, self._wanted, self._attempt.discretisation
        if not operator.applies_anywhere:
            return
        today, later = self._attempt.functions[t], self._attempt.functions[operator.problem.following(t)]
        step = Step(t, later, today.grids, own, self._sample.points(t), today, tentative=True, is_sample=True)
        if wanted.paths:
            yield "solved", replace(step, points=None, is_sample=False)
            return
        changes = []
        if points := self._other_rule:
            changes.append(("quadrature", replace(step, discretisation=replace(own, quadrature=points))))
        if wanted.starts and operator.has_maxima:
            changes.append(("starts", replace(step, discretisation=replace(own, starts=2 * own.starts + 3))))
        if wanted.cut is not None:
            box = wanted.cut[min(t + 1, len(wanted.cut) - 1)]
            changes.append(("extrapolation", replace(step, later=later.within(box))))
        if wanted.leaves and not operator.interpolates:
            changes.append(("leaves", replace(step, later=later.truncated(1))))
        if wanted.local and not operator.interpolates:
            changes += [(f"{n} coarser", replace(step, later=later.truncated(n))) for n in (1, 2)]
        if (is_limited := omits_interactions(own)) and not operator.interpolates:
            changes.append(("interactions", replace(step, later=_with_fewer_interactions(later, own))))
        if changes or wanted.local or wanted.residual or operator.problem.kind == "bellman" or is_limited:
            yield from [("solved", step), *changes]

    @cached_property
    def _planned(self) -> list[tuple[str, Step, Sequence[Task]]]:
        steps = (pair for t in self._sample.periods for pair in self._steps(t))
        return [(name, step, self._operator.tasks(step)) for name, step in steps]

    @property
    def tasks(self) -> list[Task]:
        return [task for *_, tasks in self._planned for task in tasks]

    def findings(self, results: Iterable[Record]) -> Findings:
        """Raises SolveError if the solution itself fails at a point. A change that fails has an effect of 100%."""
        operator, remaining = self._operator, iter(results)
        tables: dict[str, list[Floats]] = {}
        for name, step, tasks in self._planned:
            image = operator.gather(step, list(islice(remaining, len(tasks))))
            if image.table is None and name == "solved":
                raise SolveError(image.failure)
            tables.setdefault(name, []).append(
                np.full_like(tables["solved"][-1], np.inf) if image.table is None else image.table
            )
        return self.read(tables)

    def policy(self, results: Iterable[Record]) -> Fitted:
        """What `Wanted.paths` asks for."""
        ((_, step, _),) = self._planned
        if (image := self._operator.gather(step, results)).table is None:
            raise SolveError(image.failure)
        return step.grids.fit(image.table[:, -self._operator.problem.policy.size :])

    def read(self, tables: dict[str, list[Floats]]) -> Findings:
        """From a table for each change and period."""
        operator, sample = self._operator, self._sample
        own = tables["solved"] if not operator.interpolates else []
        for number, t in enumerate(sample.periods if operator.interpolates else ()):
            at_points = tables["solved"][number] if tables else None
            own.append(operator.interpolated(self._attempt.functions[t], t, *sample.flat(t), at_points))
        judged = {name: operator.judged(np.concatenate(rows)) for name, rows in tables.items()}
        policies, solved = operator.judged(np.concatenate(own)), judged.pop("solved", None)
        effects = {} if solved is None else {name: relative(other, solved) for name, other in judged.items()}
        if solved is not None and operator.interpolates:
            effects["solved"] = relative(policies, solved)
        runaway = self._runaway(own[0]) or wrong_sign(sample, own[0])
        return Findings(policies, cache(partial(self._exits, own)), effects, runaway)

    def _runaway(self, table: Floats) -> str:
        """A value that rests on extrapolation alone is the same on every grid, so no comparison would show it."""
        problem, t = self._operator.problem, self._sample.periods[0]
        if not (self._operator.has_maxima and problem.dimensions) or problem.horizon == 1:
            return ""
        policy = table[:, -problem.policy.size :].T
        return exits_of(problem, t, *self._sample.flat(t), policy, _FEW_EXITS).runaway(problem.space(t + 1))

    def _exits(self, tables: list[Floats]) -> Exits:
        problem = self._operator.problem
        if not self._operator.applies_anywhere or not problem.dimensions:
            return Exits(*np.zeros((2, problem.dimensions, 2)))
        each = [
            exits_of(problem, t, *self._sample.flat(t), table[:, -problem.policy.size :].T, len(tables))
            for t, table in zip(self._sample.periods, tables, strict=True)
        ]
        return Exits(np.mean([one.shares for one in each], axis=0), np.max([one.overshoot for one in each], axis=0))
