"""To a fixed point: coarse grids first, then the model's own, then refinements of it.

Grids are refined only when the function on them has nearly settled. After a failure, one short cut fewer is taken:
first the last acceleration is undone, then the coarse grid or the earlier run is given up, and then all acceleration.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from gridsolve.approximation import bases
from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.fitted import Fitted, Grids
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.attempt import Attempt, Discretisation, Iteration
from gridsolve.master.drivers.driver import Driver, Earlier
from gridsolve.master.drivers.trend import Trend
from gridsolve.master.method import Progress
from gridsolve.master.operators.operator import Image, Measure, Step
from gridsolve.master.safeguard import Safeguard

_SMALL = 150
"""A grid with no more nodes costs too little to be worth a coarser one before it."""

_PATIENCE = 300
"""The most iterations on a coarse grid."""

_UNSETTLED = 40
"""An automatic grid is also refined each time that it has not settled in so many iterations."""

_CHASE = 2
"""After so many refinements, an automatic grid is not changed for an indicator that only grazes the threshold."""

_WARN_AFTER = 100


class FixedPoint(Driver):
    def rungs(self, settings: GridSettings) -> list[GridSettings]:
        """The regular grids to solve on, from the last to the first."""
        family, d = bases.family(settings.approximation), self.problem.dimensions
        saving, rungs = self.operator.coarse_saving, [settings]
        while saving and d and family.count(d, rungs[-1]) > _SMALL and (coarser := family.coarser(settings)):
            if family.count(d, rungs[-1]) > saving * family.count(d, settings := coarser):
                rungs.append(coarser)
        return rungs

    def _regular(self, attempt: Attempt, rung: int) -> Grids:
        return self.operator.regular(attempt.discretisation.box(0), self.rungs(attempt.discretisation.grid)[rung])

    def begin(self, discretisation: Discretisation, earlier: Earlier | None = None) -> Attempt:
        operator, attempt = self.operator, Attempt(discretisation)
        operator.require_room(discretisation)
        rung = len(self.rungs(discretisation.grid)) - 1
        if earlier is None:
            self._start_cold(attempt, rung)
            return attempt
        while rung and (earlier.changes or self._regular(attempt, rung).largest <= earlier.points):
            rung -= 1
        attempt.changes = list(earlier.changes)
        attempt.iteration = iteration = Iteration(self._regular(attempt, rung), None, len(attempt.changes), rung)
        iteration.gains = [earlier.gain] if earlier.gain else []
        if not earlier.changes:
            iteration.warm, iteration.safeguard = True, Safeguard(pause=operator.first_pause)
        iteration.grids, iteration.iterate = self.adapted(
            attempt,
            operator.shaped(iteration.grids, discretisation.grid, earlier.source),
            lambda grids: operator.iterate_of(grids, earlier.source),
            earlier.points * (not rung),
        )
        return attempt

    def _start_cold(self, attempt: Attempt, rung: int, accelerates: bool = True) -> None:
        operator, safeguard, attempt.distance = self.operator, Safeguard(pause=self.operator.first_pause), None
        guess, most = partial(operator.given, t=0, terminal=False), math.inf if operator.refines_to_guess else 0
        grids, iterate = self.adapted(attempt, self._regular(attempt, rung), guess, most)
        attempt.iteration = Iteration(
            grids, iterate, len(attempt.changes), rung, accelerates=accelerates, safeguard=safeguard
        )

    def step(self, attempt: Attempt) -> Step:
        it, own = attempt.iteration, attempt.discretisation
        assert it is not None
        later = None if it.iterate is None else self.operator.fitted(it.grids, it.iterate)
        tentative = bool(own.tentative or it.rung or it.warm or it.accelerated)
        return Step(0, later, it.grids, own, iteration=it, changes=attempt.changes, tentative=tentative)

    def tasks(self, step: Step) -> Sequence[Task]:
        if step.iteration and step.iteration.before is not None:
            return self.operator.evaluation_tasks(step, step.iteration)
        return super().tasks(step)

    def absorb(self, attempt: Attempt, results: Iterable[Record]) -> None:
        operator, it, step = self.operator, attempt.iteration, self.planned(attempt)
        assert it is not None
        if it.before is not None:
            return operator.absorb_evaluation(step, it, results)
        image = self.gathered(attempt, step, results)
        measure = None if image.failure else operator.measure(step, it, image)
        attempt.changes, attempt.points = [*attempt.changes, *image.changes], it.grids.largest
        if measure is None:
            # A finer grid may be sound where this one is not.
            if image.table is None or it.rung or it.warm or not self._refined(attempt, it, it.grids.fit(image.table)):
                self._retreat(attempt, it, operator.failed(step, image.failure, len(attempt.changes)))
            return None
        it.safeguard = it.safeguard.after(measure.size, image.modulus, operator.limits, it.fallback is not None)
        if measure.diverged or it.safeguard.tripped:
            return self._retreat(attempt, it, operator.failed(step, measure.diverged, len(attempt.changes) - 1))
        attempt.distance, attempt.gain = measure.distance if measure.distance < math.inf else None, measure.gain
        if not self._moved_on(attempt, it, image, measure):
            operator.advance(step, it, image, measure)
            it.accelerated |= it.fallback is not None
            it.safeguard = replace(it.safeguard, pause=max(it.safeguard.pause - 1, 0))
        return None

    def _moved_on(self, attempt: Attempt, it: Iteration, image: Image, measure: Measure) -> bool:
        """To the next grids, or to the end."""
        own, count = attempt.discretisation, len(attempt.changes) - it.since
        settled, tired = measure.distance <= own.tolerance, bool(it.rung) and count >= _PATIENCE
        if tired and measure.distance > 1:
            self._retreat(attempt, replace(it, fallback=None), "")
            return True
        due = measure.nearly or (own.grid.relative and count % _UNSETTLED == 0)
        if not (settled or tired or (measure.nearly if it.rung else due and own.grid.threshold)):
            return False
        function = self.operator.fitted(it.grids, measure.iterate)
        if it.rung:
            self._move(attempt, replace(it, rung=it.rung - 1), self._regular(attempt, it.rung - 1), function)
        elif not self._refined(attempt, it, function):
            if not settled:
                return False
            attempt.functions, attempt.iteration = attempt.functions.with_period(0, function), None
            attempt.notes = image.notes
            if policy := self.operator.kept_policy(it.grids, image.table):
                attempt.policies = attempt.policies.with_period(0, policy)
        return True

    def _refined(self, attempt: Attempt, it: Iteration, function: Fitted) -> bool:
        finer, attempt.indicator, _ = self.operator.refine(function, attempt)
        grid = attempt.discretisation.grid
        is_close = grid.relative and it.refinements >= _CHASE and attempt.indicator < 2 * (grid.threshold or 0)
        if finer is None or is_close:
            return False
        self._move(attempt, replace(it, refinements=it.refinements + 1), finer, function)
        return True

    def _move(self, attempt: Attempt, it: Iteration, grids: Grids, function: Fitted) -> None:
        iterate, attempt.distance = self.operator.iterate_of(grids, function), None
        attempt.coarser = function if self.operator.keeps_coarser and not it.refinements else attempt.coarser
        fresh = replace(
            it,
            since=len(attempt.changes),
            safeguard=Safeguard(pause=min(it.safeguard.pause, self.operator.first_pause)),
        )
        attempt.iteration = replace(fresh, grids=grids, iterate=iterate, fallback=None, history=None, policy=None)

    def _retreat(self, attempt: Attempt, it: Iteration, message: str) -> None:
        if it.fallback is not None:
            plain = replace(it, iterate=it.fallback, fallback=None, history=None, policy=None)
            attempt.iteration = replace(plain, safeguard=it.safeguard.after_setback())
        elif it.warm:
            self._start_cold(attempt, len(self.rungs(attempt.discretisation.grid)) - 1)
        elif it.rung:
            attempt.notes = [*attempt.notes, "A coarse grid had no solution, so the run starts again on a finer one."]
            self._start_cold(attempt, it.rung - 1)
        elif it.accelerated and not attempt.discretisation.tentative:
            attempt.notes = [*attempt.notes, "Acceleration may have gone astray, so the run starts again without it."]
            self._start_cold(attempt, 0, accelerates=False)
        else:
            raise SolveError(message)

    def progress(self, attempt: Attempt) -> Progress:
        it, own, distance = attempt.iteration, attempt.discretisation, attempt.distance
        trend = Trend(attempt.changes[it.since if it else -20 :])
        summary = str(trend) or (f"{Trend(attempt.changes[-1:])}, on a coarser grid" if attempt.changes else "")
        summary += f", within {distance:.2g} of the limit" if distance and distance < 1 else ""
        stuck = it and (trend.stalled or (attempt.notes and not trend.falling))  # A note tells of a fresh start.
        remedy = self.operator.remedy(own) if stuck else ""
        warning = [f"The changes have stopped falling. {remedy}"] * bool(
            it and trend.stalled and len(trend.changes) >= _WARN_AFTER
        )
        return Progress(
            solved=it is None,
            iterations=len(attempt.changes),
            points=it.grids.largest if it else attempt.points,
            node_problems=attempt.node_problems,
            iterations_left=trend.iterations_left(distance if it and not it.rung else None, own.tolerance),
            summary=summary,
            notes=(*dict.fromkeys(attempt.notes), *warning),
            remedy=remedy,
            iterations_on_grid=len(trend.changes) if it else 0,
        )
