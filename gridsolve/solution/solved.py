"""A traced model with its solved state: the same for every kind, on columns of points in any periods."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.formats.record import Record
from gridsolve.master.accuracy.verdict import Verdict
from gridsolve.master.checkpoint import Checkpoint
from gridsolve.modelling.layout import Layout
from gridsolve.problems.kinds import problem_of
from gridsolve.problems.settings import Options
from gridsolve.solution.evaluator import Evaluator
from gridsolve.symbolic.graph import Functions
from gridsolve.threads import one_thread

_EVALUATORS = {
    "bellman": "bellman:BellmanEvaluator",
    "equilibrium": "equilibrium:EquilibriumEvaluator",
    "hjb": "hjb:HJBEvaluator",
}


class Points(NamedTuple):
    x: Floats
    """(dimensions, n)"""

    discrete: Integers
    t: Integers
    """All 0 if there is no horizon."""

    def where(self, kept: Booleans) -> "Points":
        return Points(self.x[:, kept], self.discrete[kept], self.t[kept])

    def by_period(self) -> Iterator[tuple[int, Integers]]:
        for t in np.unique(self.t).tolist():
            yield t, np.flatnonzero(self.t == t)


class Solved:
    def __init__(self, model: Record, state: Record, functions: Functions) -> None:
        self.model, self.state, self.functions = model, state, functions
        # Whatever solved the run, this machine answers with its own processor and SciPy, which it is sure to have.
        self.problem = problem = problem_of(model, functions, Options())
        self.checkpoint = Checkpoint.of(problem, state)
        self.attempt, self.spaces, self.space = self.checkpoint.attempt, problem.spaces, problem.space
        self.states, self.policies, self.horizon = self.spaces[0].layout, problem.policy, problem.horizon

    def __reduce__(self) -> tuple[type, tuple[Record, Record, Functions]]:
        """For multiprocessing and joblib. The evaluator holds compiled code, so a copy makes its own."""
        return Solved, (self.model, self.state, self.functions)

    @property
    def verdict(self) -> Verdict | None:
        """The estimate of the error, which a run of format 1 lacks."""
        return self.checkpoint.review.verdict if self.checkpoint.review else None

    @property
    def lifetime(self) -> int | None:
        """The periods of a whole path, if there is a horizon. An HJB model's time is its last continuous state."""
        return int(self.spaces[0].upper[-1]) + 1 if "t" in self.states.names else self.horizon

    @cached_property
    def evaluator(self) -> Evaluator:
        with one_thread():
            return resolve_name(f"gridsolve.solution.{_EVALUATORS[self.problem.kind]}")(self.problem, self.attempt)

    def value(self, points: Points) -> Floats:
        return self._each_period("value", points)

    def outputs(self, points: Points, columns: Mapping[str, Floats]) -> Floats:
        """The policy as users get it. `columns` are those of the points, among which may be choices."""
        evaluator = self.evaluator
        results = np.empty((evaluator.output_layout.size, len(points.t)))
        with one_thread():
            for t, rows in points.by_period():
                given = {name: columns[name][rows] for name in evaluator.inputs if name in columns}
                results[:, rows] = evaluator.outputs(
                    np.ascontiguousarray(points.x[:, rows]), points.discrete[rows], t, given
                )
        return results

    @property
    def inputs(self) -> Layout:
        """The states, and the choices that may be given with them."""
        return self.states + Layout.of(dict.fromkeys(self.evaluator.inputs, ()))

    def errors(self, points: Points) -> Floats:
        return self._each_period("errors", points)

    def _each_period(self, name: str, points: Points) -> Floats:
        results = np.empty(len(points.t))
        with one_thread():
            for t, rows in points.by_period():
                x = np.ascontiguousarray(points.x[:, rows])
                results[rows] = getattr(self.evaluator, name)(x, points.discrete[rows], t)
        return results

    def beyond(self, points: Points) -> tuple[Booleans, Booleans]:
        """Which entries of `points.x` are below their period's box, and which above."""
        below, above = np.zeros((2, *points.x.shape), bool)
        for t, rows in points.by_period():
            below[:, rows], above[:, rows] = self.space(t).beyond(points.x[:, rows])
        return below, above

    def outside(self, points: Points) -> Booleans:
        return np.logical_or.reduce(np.vstack(self.beyond(points)))

    def region_warning(self, points: Points) -> str:
        """If the solver kept to the region that paths visit, and some of these points of the box lie beyond it."""
        own = self.attempt.discretisation
        if own.visited is None:
            return ""
        (lower, upper), x = own.box(0).T, points.x.T[~self.outside(points)]
        if not (beyond := np.argwhere((x < lower) | (upper < x))).size:
            return ""
        row, axis = beyond[0]
        return (
            f"{self.spaces[0].continuous.columns[axis]}={x[row, axis]:.6g} is not in [{lower[axis]:.6g}, "
            f"{upper[axis]:.6g}], the range that paths visit. The solver kept to that, so the solution is extrapolated "
            "at this point, and its estimated error does not hold."
        )

    def markov_values(self, points: Points) -> Floats:
        values = np.empty((self.spaces[0].markov.size, len(points.t)))
        for t, rows in points.by_period():
            values[:, rows] = self.space(t).values(points.discrete[rows])
        return values

    def centre(self, t: int = 0) -> tuple[Floats, int]:
        """The middle of the box, and of each Markov chain."""
        space = self.space(t)
        middle = np.ravel_multi_index([length // 2 for length in space.shape], space.shape) if space.shape else 0
        return (space.lower + space.upper) / 2, int(middle)
