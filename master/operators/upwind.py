"""The implicit upwind step of an HJB model. A table has the value and then the policy.

One task takes many steps on one grid, and judges for itself whether they have converged.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gridsolve.approximation import bases
from gridsolve.approximation.basis import Basis, GridSettings
from gridsolve.approximation.fitted import Fitted, Grids, Source
from gridsolve.approximation.grading import crowding
from gridsolve.approximation.refinement import Refinement, within_limit
from gridsolve.approximation.sizes import rounding_note
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.formats.typed import decode, encode
from gridsolve.master.attempt import Attempt, Discretisation, Iteration
from gridsolve.master.method import Trial
from gridsolve.master.operators.operator import Image, Measure, Operator, Step
from gridsolve.master.operators.regrading import policy_jumps, regraded
from gridsolve.memory import require_memory
from gridsolve.problems.hjb import HJBProblem
from gridsolve.problems.problem import Problem
from gridsolve.worker.handlers import name_of
from gridsolve.worker.hjb import tasks as handlers
from gridsolve.worker.hjb.work import MOST_ITERATIONS, Result, Work

_COARSE_TOLERANCE = 1e-4

_SETUP, _NODE_WORK = 1000, 5e4
"""Setting up a grid takes as long as so many nodes do."""

_IN_TIME = 1.5
"""A node costs so many times as much with a horizon, whose steps are many and small."""

_ENTRY_WORK = 1.2e4
"""On a sparse grid, for each term that covers a node."""

_MOST_REGRADINGS = 6
_UNEVEN = 2.0
"""A graded grid is solved again if some of its cells should be so many times narrower."""

_SMALL = 8000
"""A larger graded grid is not solved again, since the next one takes up what it has shown."""

_LEAST_THRESHOLD = 1e-14
_LEVEL = 1e-9
"""A function's range counts as at least this share of its size."""

_KEPT = 10
"""A point goes only if its value's surplus is so many times below the threshold, whatever refines."""

_NODE_BYTES, _ENTRY_BYTES = 500.0, 90.0
_TOLERANCE_SHARE, _LEAST_TOLERANCE = 1e-4, 1e-10
_COMBINATIONS = {"or": np.maximum, "and": np.minimum, "sum": np.add}


class UpwindOperator(Operator):
    problem: HJBProblem
    coarse_saving = 3.5

    def require_room(self, discretisation: Discretisation) -> None:
        grid, family, d = discretisation.grid, bases.family(discretisation.grid.approximation), self.problem.dimensions
        count, overlap = family.count(d, grid), family.regular_overlap(d, grid)
        self._memory(
            count, overlap, "Lower `level`" if overlap else "Lower `level` or `points`, or set approximation=sparse"
        )
        if grid.max_points and grid.max_points < count and not grid.relative:
            raise InputError(
                f"max_points={grid.max_points} is below the {count:,} points of level {grid.level}. Lower `level`."
            )

    def _memory(self, points: int, overlap: float, fix: str) -> float:
        """For the differences and the linear system. A grid that cannot fit is refused."""
        d = self.problem.dimensions
        size = self.problem.discrete_count * (
            _NODE_BYTES * (d + 1) * min(points, 10**300) + _ENTRY_BYTES * (d + 2) * overlap
        )
        shown = f"{points:,}" if points < 10**12 else f"about 1e{math.log10(points):.0f}"
        require_memory(size, f"The differences on a grid of {shown} points in {d} dimensions", f"{fix}.")
        return size

    def given(self, grids: Grids, t: int, terminal: bool) -> None:
        return None

    def carried_over(self, problem: Problem, function: Fitted) -> Source:
        space, theirs = self.problem.spaces[0], problem.spaces[0]
        if (theirs.layout, theirs.shape, problem.policy) != (space.layout, space.shape, self.problem.policy):
            raise InputError("The run to start from has other states, controls or numbers of discrete values.")
        return function

    def _task(self, work: Work, step: Step) -> Task:
        inputs = self.problem.record, Record({}, step.grids.each[0].to_arrays())
        return Task(
            name_of(handlers.handle), encode(work), inputs, self.work(step.grids.nodes, step.grids, step.discretisation)
        )

    def tasks(self, step: Step) -> Sequence[Task]:
        iteration, cap, tolerance = step.iteration, self.problem.settings.max_iterations, step.discretisation.tolerance
        assert iteration is not None
        done, start = len(step.changes) - iteration.since, iteration.iterate
        start = None if start is None else step.grids.across(start).reshape(start.shape)
        tolerance = max(tolerance, _COARSE_TOLERANCE) if iteration.rung else tolerance
        optional = step.discretisation.optional
        return [self._task(Work(tolerance, min(MOST_ITERATIONS, cap - done % cap), start, not done, optional), step)]

    def gather(self, step: Step, results: Iterable[Record]) -> Image:
        (result,) = (decode(Result, record) for record in results)
        if result.table is None:
            return Image(failure=result.failure)
        table = step.grids.by_state(result.table.reshape(step.grids.largest, -1))
        image = Image(table, failure=result.failure, changes=result.changes, converged=result.converged)
        image.problems, image.notes = result.problems, [*filter(None, [rounding_note(table[:, 0])])]
        return image

    def trial(self, step: Step, last: Grids) -> Trial:
        """One step on the first grid."""
        size = 8 * last.nodes * (1 + self.problem.policy.size)
        needs = self._memory(last.largest, last.each[0].overlap, "Lower `level`")
        return Trial(self._task(Work(0.0, 1), step), self.work(last.nodes, last, step.discretisation), size, needs)

    def work(self, nodes: int, grids: Grids, discretisation: Discretisation) -> float:
        basis, each = grids.each[0], _NODE_WORK * (_IN_TIME if self.problem.duration else 1)
        return _NODE_WORK * _SETUP + nodes * (each + _ENTRY_WORK * basis.overlap / len(basis))

    def refine(self, function: Fitted, attempt: Attempt) -> Refinement:
        """With `max_points`, the threshold is halved until it adds a point. Points that have ceased to matter go."""
        settings, basis, weights = attempt.discretisation.grid, function.grids.each[0], self.problem.weights
        if basis.is_graded:
            return Refinement(self._regraded(function, attempt), 0.0)
        if (threshold := settings.threshold) is None:
            return Refinement(None, 0.0)
        assert attempt.iteration is not None
        values, first = function.at_nodes, not (attempt.iteration.refinements or settings.max_points)
        ranges = np.maximum(np.ptp(values, axis=0), _LEVEL * np.abs(values).max(axis=0) + 1e-300)
        sizes = np.abs(function.each).max(axis=0) / ranges
        indicator = _COMBINATIONS[self.problem.combine].reduce((sizes * weights)[:, weights > 0], axis=1)[:, None]

        def at(threshold: float) -> Basis:
            kept = basis.pruned(np.maximum(indicator[:, 0], _KEPT * sizes[:, 0]) / threshold)
            new = kept.refined(indicator[basis.locate(kept)] / threshold, settings)
            # After the first round a grid must grow, or points could come and go for ever.
            return (
                new
                if len(new) > len(basis) or (first and new != basis)
                else basis.refined(indicator / threshold, settings)
            )

        while at(threshold) is basis and settings.max_points and threshold > _LEAST_THRESHOLD:
            threshold /= 2
        if (new := within_limit(basis, at, threshold, float(indicator.max()), settings.max_points)) is basis:
            return Refinement(None, float(indicator.max()))
        self._memory(len(new), new.overlap, "Raise `threshold`, or lower `max_level`")
        attempt.discretisation = replace(attempt.discretisation, grid=replace(settings, threshold=threshold))
        return Refinement(Grids([new] * self.problem.discrete_count), float(indicator.max()))

    def _regraded(self, function: Fitted, attempt: Attempt) -> Grids | None:
        """As many cells, placed to suit a function that was solved on these."""
        iteration, basis = attempt.iteration, function.grids.each[0]
        if iteration is None or iteration.since == len(attempt.changes) or len(basis) > _SMALL:
            return None
        is_first = attempt.discretisation.grid.level == bases.first(bases.TENSOR, "hjb", basis.dimensions).level
        if iteration.refinements >= (1 if not is_first else _MOST_REGRADINGS // (2 if self.problem.duration else 1)):
            return None
        new = regraded(self.problem, function, attempt.discretisation.grid.level)
        uneven = max(map(crowding, basis.axes, new.axes)) > _UNEVEN
        return Grids([new] * self.problem.discrete_count) if uneven else None

    def shaped(self, grids: Grids, settings: GridSettings, earlier: Source) -> Grids:
        if not (grids.each[0].is_graded and isinstance(earlier, Fitted) and earlier.grids.each[0].is_graded):
            return grids
        if not np.array_equal(grids.each[0].box, earlier.grids.each[0].box):
            return grids
        return Grids([regraded(self.problem, earlier, settings.level)] * self.problem.discrete_count)

    applies_anywhere = False
    keeps_coarser = True
    coarser_error = 2.5  # Halving the steps halves the error, or does less near a borrowing limit.

    def rougher(self, attempt: Attempt, t: int) -> list[tuple[Fitted, float]]:
        """Leaving out nodes shows the error of interpolation. The scheme's own shows in a solution on fewer nodes."""
        found = super().rougher(attempt, t)
        if (coarser := attempt.coarser) is None or attempt.discretisation.grid.threshold:
            return found
        cells, fewer = (own.grids.each[0].finest_cells.max() for own in (attempt.functions[t], coarser))
        return [*found, (coarser, 1 / max(cells / fewer - 1, 1))]

    def may_jump(self, attempt: Attempt) -> bool:
        """A policy jumps where it chooses by `gs.where`, and where the value has a convex kink."""
        function, problem = attempt.functions[0], self.problem
        if not problem.controls.size or not function.grids.each[0].is_graded:
            return bool(problem.controls.size) and problem.switches
        return any(cells.any() for cells in policy_jumps(problem, function))

    def interpolated(self, function: Fitted, t: int, x: Floats, states: Integers, solved: Floats | None) -> Floats:
        return self.problem.reported(function.at(x, states), x, states).T

    @property
    def _judged(self) -> slice:
        """A policy that switches may be constant in between, and then only the value shows an error."""
        count = self.problem.controls.size
        return slice(0 if self.problem.switches or not count else 1, 1 + count)

    @property
    def judged_names(self) -> list[str]:
        return ["value", *self.problem.controls.columns][self._judged]

    def judged(self, table: Floats) -> Floats:
        return table[:, self._judged]

    def tolerance_for(self, target: float) -> float:
        return max(_TOLERANCE_SHARE * target, _LEAST_TOLERANCE)

    def automatic(self, grid: GridSettings, threshold: float) -> GridSettings:
        """An even grid gives way to a graded one, unless it is a sparse one that was asked for or is needed."""
        problem, d = self.problem, self.problem.dimensions
        if bases.family(grid.approximation).is_graded:
            return grid
        first = bases.candidates("hjb", d, smooth=True)[0]
        if "approximation" in (problem.settings.given or ()):
            first = bases.first(problem.settings.grid.approximation, "hjb", d)
        return first if bases.family(first.approximation).is_graded else grid

    def measure(self, step: Step, iteration: Iteration, image: Image) -> Measure:
        assert image.table is not None
        return Measure(image.table, 0.0, 0.0 if image.converged else math.inf, image.converged)

    def remedy(self, discretisation: Discretisation) -> str:
        check = "Check `policy` and the controls' bounds" if self.problem.controls.size else "Check the model"
        return f"{check}." if discretisation.grid.relative else f"{check}, or leave the grid to gridsolve."

    def failed(self, step: Step, cause: str, count: int) -> str:
        basis = step.grids.each[0]
        text = f"Iteration {count + 1}, on {len(basis):,} points: {cause}"
        if basis.is_full:
            return text
        adaptive = f"an adaptive grid (level=2 max_points={len(basis)})"
        other = adaptive if step.discretisation.grid.threshold is None else "another `threshold` or first `level`"
        return (
            f"{text}\nThe scheme is not monotone on a sparse grid: try {other}, a smaller box, or approximation=full."
        )
