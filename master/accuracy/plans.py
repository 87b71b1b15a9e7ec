"""Which discretisation comes first, and which one after a solution or a failure."""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from gridsolve.approximation import bases
from gridsolve.approximation.basis import GridSettings
from gridsolve.errors import InputError
from gridsolve.master.accuracy import domain, kinks, paths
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

_FIRST_GLOBAL_THRESHOLD = 8.0
"""The children of a polynomial's term take away far more of its error than those of a local one."""

_GLOBAL_GROWTH = 2.5
"""How many times its terms a polynomial may have in the next round. At a kink it would chase any threshold."""

_HOPE = 1 / 6, 1 / 2
"""The range of the factors by which such a round is expected to lower the error."""

_AMPLE = 0.1
"""Below this share of the target, the threshold is lowered only when the grid is the cause of the error."""

_SLOW = 1 / 3
"""A basis is given up if its error falls by less than this from one round to the next."""

_USUAL_STEPS, _WARM_STEPS = 60, 0.3
_GLOBAL_STARTS = 5
_NEGLIGIBLE = 0.2
"""A cause is left alone while it explains less than this share of the target."""

_FEW_DIMENSIONS = 3
_BOX_SHARE = 0.5
"""Of the budget, for as long as the rest may be needed for the region that paths visit."""

_NOT_THE_GRID = {"iteration", "quadrature", "starts", "interactions", "runaway"}
"""The causes of error that more nodes do not cure."""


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
            self._bases = bases.candidates(problem.kind, d, operator.is_smooth, lambda: kinks.in_formulas(problem))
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
        share = _BOX_SHARE if self.may_keep_to_paths(review) else 1.0
        return BUDGET * review.budget * share - review.spent if self.refines else np.inf

    def is_sparse_polynomial(self, grid: GridSettings) -> bool:
        """Whether the solver refines global polynomials, in so many dimensions that most of the box is corners."""
        family = bases.family(grid.approximation)
        return grid.relative and family.adapts and not family.is_local and self.problem.dimensions > _FEW_DIMENSIONS

    def has_stalled(self, before: Attempt | None, now: Attempt) -> bool:
        """Whether a sparse grid has gained no node, so that the two solutions agree however far off they are.

        Its surpluses may all be below the new threshold too, or have more children than one round may add.
        """
        if before is None or self.problem.dimensions <= _FEW_DIMENSIONS or not now.discretisation.grid.threshold:
            return False
        same = before.discretisation.grid.approximation == now.discretisation.grid.approximation
        return same and now.points <= before.points

    def may_keep_to_paths(self, review: Review) -> bool:
        suits = self.is_sparse_polynomial(self._bases[review.candidate]) and paths.are_random(self.problem)
        return suits and review.scope != "paths"

    def is_widened(self, attempt: Attempt) -> bool:
        return domain.is_widened(attempt.discretisation.boxes, self.declared)

    def has_another_basis(self, review: Review) -> bool:
        return review.candidate + 1 < len(self._bases)

    def first(self, review: Review) -> Discretisation:
        settings, grid = self.problem.settings, self._bases[review.candidate]
        own = Discretisation(grid, self.declared, settings.tolerance, starts=settings.starts)
        if not grid.relative:
            return replace(own, tentative=self.has_another_basis(review))
        in_one_task = review.one_task_starts < len(self.one_task_starts)
        share = _FIRST_THRESHOLD[in_one_task] if _is_local(grid) else _FIRST_GLOBAL_THRESHOLD
        own = self._automatic(own, grid, share * self.target)
        if own.grid.threshold:
            steps = 3 * (self.problem.horizon or _USUAL_STEPS)
            grids = self.operator.regular(own.box(0), own.grid)
            work = 4 * steps * self.operator.work(grids.nodes, grids, own)
            most = int(grids.largest * _growth(own.grid, self.allowance(review) / work)) + 1
            own = replace(own, grid=replace(own.grid, max_points=most))
        if in_one_task:
            is_wide, is_inset = self.one_task_starts[review.one_task_starts]
            own = domain.inset(own) if is_inset else own
            return replace(domain.raised(own) if is_wide else own, tentative=True, in_one_task=True)
        if review.scope == "core":
            own = domain.core(own)
        elif review.scope == "paths" and review.visited is not None:
            own = replace(own, boxes=paths.box_around(review.visited, own.box(0))[None], visited=review.visited)
        return replace(domain.inset(own) if review.inset else own, tentative=True, optional=review.scope != "box")

    def _automatic(self, own: Discretisation, grid: GridSettings, threshold: float) -> Discretisation:
        """With all that the user left open chosen for the target."""
        tolerance = own.tolerance if "tolerance" in self.given else self.operator.tolerance_for(self.target)
        starts = own.starts if "starts" in self.given or self.operator.is_smooth else max(own.starts, _GLOBAL_STARTS)
        poles = own.grid.poles or domain.poles_of(own.boxes, self.operator.tails)
        grid = self.operator.automatic(replace(grid, relative=True, poles=poles), threshold)
        return replace(own, grid=grid, tolerance=tolerance, starts=starts)

    def give_up_start(self, review: Review) -> bool:
        """After a failure with no solution yet, whether there is another start: in another domain, or basis."""
        grid = self._bases[review.candidate]
        if self.may_keep_to_paths(review) and (review.scope == "box" or review.visited is not None):
            review.scope = "core" if review.scope == "box" else "paths"
            return True
        review.scope, review.pilot, review.visited = "box", None, None
        can_move = grid.relative and self.problem.dimensions and self.operator.applies_anywhere
        if can_move and not review.inset and bases.family(grid.approximation).is_local:
            review.inset = True
            return True
        review.candidate += (another := self.has_another_basis(review))
        return another

    def has_met_a_kink(self, review: Review, attempt: Attempt) -> bool:
        """Whether to start again on the next basis. A Bellman model's holds the value, which a bound leaves smooth."""
        can_leave = self.is_sparse_polynomial(attempt.discretisation.grid) and self.has_another_basis(review)
        if not can_leave or self.problem.kind != "equilibrium":
            return False
        return any(kinks.at_bounds(self.problem, t, attempt.functions[t]) for t in range(self.problem.horizon or 1))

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
        if self.may_keep_to_paths(review) or failed.visited is not None:
            return False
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
        stuck = verdict.cause in _NOT_THE_GRID and verdict.parts[verdict.cause] > self.target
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
            growth = _growth(own.grid, allowed / self._predicted(answer, own, answer.points))
            local_growth = np.inf if review.stalled else self.operator.most_growth
            most = int(answer.points * min(growth, local_growth if family.is_local else _GLOBAL_GROWTH))
            own, review.exhausted = replace(own, grid=replace(own.grid, max_points=most)), most < 1.5 * answer.points
            review.exhausted |= self.is_sparse_polynomial(grid) and self._is_out_of_reach(review, answer)
        else:
            if start.approximation == grid.approximation and not self._is_affordable(answer, own, allowed):
                own = replace(own, grid=replace(family.slightly_finer(grid), relative=True))
            review.exhausted = not self._is_affordable(answer, own, allowed)
        return None if review.exhausted else own

    def _is_out_of_reach(self, review: Review, answer: Attempt) -> bool:
        """Whether the rounds that the target needs are too dear, even on a hopeful view of how the error will fall.

        A budget that the user has raised is spent all the same.
        """
        assert review.verdict is not None
        rounds = np.log(self.target / max(review.verdict.estimate, self.target)) / np.log(np.clip(review.fall, *_HOPE))
        return review.budget <= 1 and bool(answer.work * _GLOBAL_GROWTH ** (2 * rounds) > self.allowance(review))


def _is_local(grid: GridSettings) -> bool:
    return bases.family(grid.approximation).is_local


def _growth(grid: GridSettings, work: float) -> float:
    """How many times the nodes can be had for so many times the work. A global basis sums all its terms at each."""
    return work if _is_local(grid) else max(work, 0.0) ** 0.5
