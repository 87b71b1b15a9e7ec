"""Which discretisation comes first, and which one after a solution or a failure."""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from gridsolve.approximation import bases
from gridsolve.approximation.basis import GridSettings
from gridsolve.errors import InputError
from gridsolve.master.accuracy import domain
from gridsolve.master.accuracy.probes import finer_rule
from gridsolve.master.accuracy.review import Review
from gridsolve.master.attempt import Attempt, Discretisation, declared_boxes
from gridsolve.master.drivers import one_task
from gridsolve.master.operators.operator import Operator
from gridsolve.modelling.given import GRID_SETTINGS

BUDGET = 2e11
"""The work that refinement may take in all. A unit is about a nanosecond of one core."""

_CHEAP = 3e8
"""A reference for a given grid is solved if it takes no more work than this, or than a tenth of the solution did."""

_FIRST_THRESHOLD, _TIGHTENING = {False: 4.0, True: 1.5}, {False: 8.0, True: 4.0}
"""The first threshold over the target, and how much lower each later one is, by whether an attempt is one task."""

_AMPLE = 0.1
"""Below this share of the target, the threshold is lowered only when the grid is the cause of the error."""

_SLOW = 1 / 3
"""A basis is given up if its error falls by less than this from one round to the next."""

_USUAL_STEPS, _WARM_STEPS = 60, 0.3
_GLOBAL_STARTS = 5
_NEGLIGIBLE = 0.2
"""A cause is left alone while it explains less than this share of the target."""

_FEW_DIMENSIONS = 3


class Plans:
    def __init__(self, operator: Operator) -> None:
        self.operator, self.problem, self.target = operator, operator.problem, operator.problem.options.target
        problem, self.given = self.problem, self.problem.settings.given or frozenset()
        self.declared = declared_boxes(problem.spaces)
        chosen = problem.settings.given is None or bool(self.given & GRID_SETTINGS)
        self.refines = not chosen or problem.options.accuracy is not None
        """Whether the run seeks its target, or only judges the grid that it was given."""
        own, d = problem.settings.grid, problem.dimensions
        self._bases = [bases.first(own.approximation, problem.kind, d)]
        if "approximation" not in self.given:
            self._bases = bases.candidates(problem.kind, d, operator.is_smooth)
        if chosen:
            others = [grid for grid in self._bases if grid.approximation != own.approximation]
            self._bases = [own, *others[-1:] * (self.refines and not bases.family(own.approximation).is_local)]

    @cached_property
    def one_task_starts(self) -> list[tuple[bool, bool]]:
        """For each start in one task, whether its domain goes on above the box, and whether it keeps off the faces.

        With a horizon no attempt can start from the last, so it pays to guess that the domain must be wider.
        """
        if self.given or self.problem.settings.given is None or not one_task.suits(self.problem):
            return []
        return list(product((True, False) if self.problem.horizon else (False,), (False, True)))

    @property
    def _by_ipopt(self) -> bool:
        """A node then costs hundreds of times what its work says."""
        return self.problem.options.solver == "ipopt" and self.operator.applies_anywhere

    @property
    def sample_size(self) -> int:
        problem = self.problem
        if problem.untraced or self._by_ipopt:
            return 96
        if problem.shocks.count > 500 or problem.dimensions > 8:
            return 256
        return 2048 if self.refines else 512

    def allowance(self, review: Review) -> float:
        return BUDGET * review.budget - review.spent if self.refines else np.inf

    def has_another_basis(self, review: Review) -> bool:
        return review.candidate + 1 < len(self._bases)

    def first(self, review: Review) -> Discretisation:
        settings, grid = self.problem.settings, self._bases[review.candidate]
        own = Discretisation(grid, self.declared, settings.tolerance, starts=settings.starts)
        if not grid.relative:
            return replace(own, tentative=self.has_another_basis(review))
        in_one_task = review.one_task_starts < len(self.one_task_starts)
        own = self._automatic(own, grid, _FIRST_THRESHOLD[in_one_task] * self.target)
        if own.grid.threshold:
            steps = 3 * (self.problem.horizon or _USUAL_STEPS)
            work = self.operator.work(self.problem.discrete_count, self.operator.regular(own.box(0), own.grid), own)
            own = replace(own, grid=replace(own.grid, max_points=int(self.allowance(review) / (4 * steps * work)) + 1))
        if in_one_task:
            is_wide, is_inset = self.one_task_starts[review.one_task_starts]
            own = domain.inset(own) if is_inset else own
            return replace(domain.raised(own) if is_wide else own, tentative=True, in_one_task=True)
        return replace(domain.inset(own) if review.inset else own, tentative=True)

    def _automatic(self, own: Discretisation, grid: GridSettings, threshold: float) -> Discretisation:
        """With all that the user left open chosen for the target."""
        tolerance = own.tolerance if "tolerance" in self.given else self.operator.tolerance_for(self.target)
        starts = own.starts if "starts" in self.given or self.operator.is_smooth else max(own.starts, _GLOBAL_STARTS)
        poles = own.grid.poles or domain.poles_of(own.boxes, self.operator.tails)
        grid = self.operator.automatic(replace(grid, relative=True, poles=poles), threshold)
        return replace(own, grid=grid, tolerance=tolerance, starts=starts)

    def give_up_start(self, review: Review) -> bool:
        """After a failure with no solution yet, whether there is another start: off the faces, or another basis."""
        grid = self._bases[review.candidate]
        can_move = grid.relative and self.problem.dimensions and self.operator.applies_anywhere
        if can_move and not review.inset and bases.family(grid.approximation).is_local:
            review.inset = True
            return True
        review.candidate += (another := self.has_another_basis(review))
        return another

    def judge_basis(self, review: Review, fall: float | None) -> None:
        verdict = review.verdict
        few = self.problem.dimensions <= _FEW_DIMENSIONS  # In more, no other basis does better at the same cost.
        if (
            few
            and fall is not None
            and fall > _SLOW
            and verdict
            and verdict.cause == "grid"
            and self.has_another_basis(review)
        ):
            review.candidate += 1

    def give_up_step(self, review: Review, failed: Discretisation) -> bool:
        """After a failure beyond the answer, whether there is another step: a less bold one, or another basis."""
        assert review.answer is not None
        if failed.in_one_task:
            return False
        if not np.array_equal(failed.boxes, review.answer.discretisation.boxes):
            review.caution += 1
            return True
        review.candidate += (another := self.has_another_basis(review))
        return another

    def following(self, review: Review, answer: Attempt) -> Discretisation | None:
        """The next step up from the answer, or None if there is none that could help and can be paid for."""
        own = replace(answer.discretisation, tentative=True, optional=True)
        verdict, operator = review.verdict, self.operator
        assert verdict is not None and review.overshoot is not None
        matters = {name for name, part in verdict.parts.items() if part > _NEGLIGIBLE * self.target}
        if self.refines:
            if "quadrature" in matters:
                own = replace(own, quadrature=finer_rule(operator, own.quadrature) or own.quadrature)
            if "starts" in matters and "starts" not in self.given:
                own = replace(own, starts=min(2 * own.starts + 3, 6 * _GLOBAL_STARTS))
        local = bases.family(own.grid.approximation).is_local
        can_widen = review.overshoot.any() and review.caution < 2 and self.problem.dimensions <= _FEW_DIMENSIONS
        if can_widen and (
            "extrapolation" in matters or review.rounds == 1 or not domain.is_widened(own.boxes, self.declared)
        ):
            own = domain.widened(own, self.declared, review.overshoot, bold=local and not review.caution)
        stuck = verdict.cause in {"iteration", "quadrature", "starts"} and verdict.parts[verdict.cause] > self.target
        if not self.problem.dimensions or (stuck and review.rounds > 1):
            same = (own.quadrature, own.starts) == (answer.discretisation.quadrature, answer.discretisation.starts)
            if same or not self.refines:
                return None
        return self._finer(review, answer, own) if self.refines else self._reference(answer, own)

    def _predicted(self, answer: Attempt, own: Discretisation, points: float) -> float:
        """The work of an attempt with so many points, from that of the answer."""
        grids, work, count = answer.functions[0].grids, self.operator.work, self.problem.discrete_count
        finer = grids if own.grid.threshold else self.operator.regular(own.box(0), own.grid)
        return (
            answer.work
            * work(int(points * count), finer, own)
            / work(answer.points * count, grids, answer.discretisation)
        )

    def _is_affordable(self, answer: Attempt, own: Discretisation, limit: float) -> bool:
        """A grid is counted before it is made, since it may be immense."""
        points = bases.family(own.grid.approximation).count(self.problem.dimensions, own.grid)
        points = max(points, 2 * answer.points * bool(own.grid.threshold))
        try:
            return points * answer.work <= limit * answer.points and self._predicted(answer, own, points) <= limit
        except InputError:  # beyond the basis's own limits
            return False

    def _reference(self, answer: Attempt, own: Discretisation) -> Discretisation | None:
        if self._by_ipopt:
            return None
        family, d = bases.family(own.grid.approximation), self.problem.dimensions
        tolerance = min(own.tolerance, self.operator.tolerance_for(self.target))
        own = replace(own, grid=family.finer(own.grid), tolerance=max(tolerance, self.operator.loosest_reference))
        limit = max(_CHEAP, answer.work / 10, answer.work * 2 * (not self.operator.applies_anywhere and d <= 1))
        if self._is_affordable(answer, own, limit / (_WARM_STEPS if self.problem.horizon is None else 1)):
            return own
        # A start from another solution has passed over the coarser grid that the estimate then rests on.
        grid = answer.discretisation.grid
        is_missing = self.operator.keeps_coarser and answer.coarser is None and not grid.threshold
        return replace(own, grid=coarser) if is_missing and (coarser := family.coarser(grid)) else None

    def _finer(self, review: Review, answer: Attempt, own: Discretisation) -> Discretisation | None:
        start, grid = self._bases[review.candidate], own.grid
        if grid.approximation not in (start.approximation, self.operator.automatic(start, self.target).approximation):
            own = self._automatic(own, start, self.target)
        elif not grid.relative:
            own = self._automatic(own, bases.family(grid.approximation).finer(grid), self.target)
        elif grid.threshold:
            assert review.verdict is not None
            tightening = _TIGHTENING[own.in_one_task]
            if review.verdict.cause == "grid" or grid.threshold > _AMPLE * self.target:
                own = replace(
                    own, grid=replace(grid, threshold=max(min(grid.threshold, answer.indicator) / tightening, 1e-13))
                )
        else:
            own = replace(own, grid=bases.family(grid.approximation).finer(grid))
        allowed, family = self.allowance(review), bases.family(own.grid.approximation)
        if own.grid.threshold:
            growth = min(allowed / self._predicted(answer, own, answer.points), self.operator.most_growth)
            most = int(answer.points * growth)
            own, review.exhausted = replace(own, grid=replace(own.grid, max_points=most)), most < 1.5 * answer.points
        else:
            if start.approximation == grid.approximation and not self._is_affordable(answer, own, allowed):
                own = replace(own, grid=replace(family.slightly_finer(grid), relative=True))
            review.exhausted = not self._is_affordable(answer, own, allowed)
        return None if review.exhausted else own
