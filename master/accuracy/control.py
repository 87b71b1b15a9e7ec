"""Error control, once for every kind of model: solve, probe, compare, and choose the next discretisation.

This is the cycle of attempts. plans.py chooses each one, and estimate.py works out its error.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridsolve.approximation.fitted import Fitted
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.accuracy import domain, paths
from gridsolve.master.accuracy.estimate import Estimator
from gridsolve.master.accuracy.plans import Plans
from gridsolve.master.accuracy.probes import Findings, Probes, Wanted
from gridsolve.master.accuracy.review import Review
from gridsolve.master.accuracy.sample import Sample
from gridsolve.master.accuracy.verdict import Verdict, missed
from gridsolve.master.attempt import Attempt, Discretisation
from gridsolve.master.checkpoint import Checkpoint
from gridsolve.master.drivers.driver import Driver, Earlier
from gridsolve.master.drivers.one_task import OneTask
from gridsolve.master.method import Progress

_MOST_ROUNDS = 12
_PATIENCE = 300
"""The most iterations on one grid, where there is another basis to try."""

_GIVEN_UP = "It did not converge."
_NO_WIDER = "The model could not be solved on a wider range, so the estimated error leaves this out."


class Control:
    def __init__(self, driver: Driver) -> None:
        self.driver, self.operator, self.problem = driver, driver.operator, driver.problem
        self.plans = Plans(self.operator)
        self._estimator = Estimator(self.plans)
        self._sample, self.target = Sample(self.problem, self.plans.sample_size), self.problem.options.target
        self._probes: tuple[Attempt, Wanted, Probes] | None = None

    def sample_of(self, attempt: Attempt) -> Sample:
        visited = attempt.discretisation.visited
        return self._sample if visited is None else Sample(self.problem, self.plans.sample_size, visited)

    def begin(self, earlier: Earlier | None) -> Checkpoint:
        review = Review(self.problem.options.budget)
        return Checkpoint(self._first_attempt(review, earlier), review)

    def _first_attempt(self, review: Review, earlier: Earlier | None = None) -> Attempt:
        while True:
            own = self.plans.first(review)
            try:
                return self._attempt_after(review.pilot, own) if review.pilot else self._begin(own, earlier)
            except SolveError as error:
                if not self._has_another_start(review, own, str(error)):
                    raise SolveError(review.failure) from None

    def _begin(self, own: Discretisation, earlier: Earlier | None) -> Attempt:
        return (OneTask(self.problem) if own.in_one_task else self.driver).begin(own, earlier)

    def _has_another_start(self, review: Review, failed: Discretisation, failure: str) -> bool:
        if failed.in_one_task:
            review.one_task_starts += 1
            return True
        review.failure = review.failure or failure
        return self.plans.give_up_start(review)

    def _probes_of(self, attempt: Attempt, wanted: Wanted) -> Probes:
        if self._probes is None or self._probes[0] is not attempt or self._probes[1] is not wanted:
            self._probes = attempt, wanted, Probes(self.operator, attempt, self.sample_of(attempt), wanted)
        return self._probes[2]

    def plan(self, checkpoint: Checkpoint) -> Sequence[Task]:
        attempt, review = checkpoint.attempt, checkpoint.review
        if attempt.is_one_task:
            probes = review and self._probes_of(attempt, self._wanted(attempt, review))
            return [OneTask(self.problem).task(attempt, probes.probing if probes else None)]
        if review and review.wanted:
            return self._probes_of(attempt, review.wanted).tasks
        return self.driver.plan(attempt)

    def absorb(self, checkpoint: Checkpoint, results: Iterable[Record]) -> None:
        attempt, review = checkpoint.attempt, checkpoint.review
        if review is None:
            (OneTask(self.problem) if attempt.is_one_task else self.driver).absorb(attempt, results)
            return
        try:
            if attempt.is_one_task:
                tables, review.wanted = OneTask(self.problem).absorb(attempt, results), self._wanted(attempt, review)
                self._probed(checkpoint, review, self._probes_of(attempt, review.wanted).read(tables))
            elif review.wanted and review.wanted.paths:
                self._simulated(checkpoint, review, self._probes_of(attempt, review.wanted).policy(results))
            elif review.wanted:
                self._probed(checkpoint, review, self._probes_of(attempt, review.wanted).findings(results))
            else:
                self.driver.absorb(attempt, results)
                self._watch(attempt, review)
        except SolveError as error:
            self._failed(checkpoint, review, str(error))
        self.settle(checkpoint)

    def settle(self, checkpoint: Checkpoint) -> None:
        """Goes on until there are tasks to do, or the run is over."""
        while (review := checkpoint.review) and checkpoint.attempt.solved and not (review.done or review.deferred):
            review.wanted = review.wanted or self._wanted(checkpoint.attempt, review)
            if (probes := self._probes_of(checkpoint.attempt, review.wanted)).tasks:
                return
            self._probed(checkpoint, review, probes.findings([]))

    def _watch(self, attempt: Attempt, review: Review) -> None:
        """An attempt that there is an alternative to may not go on for ever."""
        if attempt.solved or not self._is_expendable(review):
            return
        count = len(attempt.changes) - attempt.iteration.since if attempt.iteration else 0
        # A resume may have raised a low cap, which a reference must not feel.
        cap = self.problem.settings.max_iterations
        most = min(cap, _PATIENCE) if self.plans.has_another_basis(review) else max(cap, _PATIENCE)
        if count >= most or (review.answer and attempt.work > 2 * self.plans.allowance(review)):
            review.exhausted = count < most
            raise SolveError(_GIVEN_UP)

    def _is_expendable(self, review: Review) -> bool:
        return review.answer is not None or self.plans.has_another_basis(review)

    def _wanted(self, attempt: Attempt, review: Review) -> Wanted:
        if review.scope == "core":
            return Wanted(paths=True)
        answer, boxes = review.answer, attempt.discretisation.boxes
        cut = (
            None
            if answer is None or np.array_equal(answer.discretisation.boxes, boxes)
            else answer.discretisation.boxes
        )
        if self.plans.refines:
            residual = answer is not None and self.plans.is_sparse_polynomial(attempt.discretisation.grid)
            stalled = self.plans.has_stalled(answer, attempt)
            return Wanted(quadrature=True, starts=True, residual=residual or stalled, leaves=stalled, cut=cut)
        return Wanted(cut=cut) if answer else Wanted(quadrature=True, starts=True)

    def _probed(self, checkpoint: Checkpoint, review: Review, found: Findings) -> None:
        """Estimates the attempt's error, and then ends the run or goes on to the next attempt."""
        attempt, wanted, answer = checkpoint.attempt, review.wanted, review.answer
        assert wanted is not None
        review.wanted, sample = None, self.sample_of(attempt)
        if wanted.local:
            review.verdict = self._estimator.locally(review, attempt, sample, found)
            return self._finish(checkpoint, review, attempt)
        review.spent += attempt.work
        if self.plans.has_met_a_kink(review, attempt):
            return self._start_afresh(checkpoint, Review(review.budget, review.spent, candidate=review.candidate + 1))
        review.verdict, fall = self._estimator.by_comparison(review, attempt, sample, wanted, found)
        if answer is not None and not self.plans.refines:  # The attempt was only a reference.
            return self._finish(checkpoint, review, answer)
        is_compared = answer is not None or not self.problem.dimensions
        review.answer, review.policies, review.pilot = attempt, found.policies, None
        review.rounds, review.fall = review.rounds + 1, fall or 0.0
        review.stalled = self.plans.has_stalled(answer, attempt)
        if is_compared and (review.verdict.estimate <= self.target or not self.plans.refines):
            could_not_widen = review.caution and not self.plans.is_widened(attempt)
            if could_not_widen and (advice := self._estimator.advice(found, is_widened=False)):
                attempt.notes = [*attempt.notes, f"{advice} {_NO_WIDER}"]
            return self._finish(checkpoint, review, attempt)
        review.overshoot = found.exits().overshoot
        self.plans.judge_basis(review, fall)
        return self._go_on(checkpoint, review)

    def _go_on(self, checkpoint: Checkpoint, review: Review) -> None:
        """From the answer so far to the next attempt or, if there is none, to the end."""
        answer = review.answer
        assert answer is not None
        while review.rounds < _MOST_ROUNDS and (own := self.plans.following(review, answer)):
            try:
                checkpoint.attempt = self._attempt_after(answer, own)
                return
            except (InputError, SolveError):
                if not self.plans.give_up_step(review, own):
                    break
        self._end_with(checkpoint, review, answer)

    def _attempt_after(self, answer: Attempt, own: Discretisation) -> Attempt:
        is_of_use = self.problem.horizon is None or own.in_one_task
        earlier = Earlier(answer.functions[0], 4 * answer.points, answer.changes, answer.gain) if is_of_use else None
        attempt = self._begin(own, earlier)
        attempt.node_problems = answer.node_problems
        return attempt

    def _simulated(self, checkpoint: Checkpoint, review: Review, policy: Fitted) -> None:
        """From the core, the box is tried again. From the box, the solve turns to the region that paths visit."""
        pilot, review.wanted = checkpoint.attempt, None
        visited = paths.visited(self.problem, policy, self.plans.sample_size)
        if review.answer is None:
            review.scope, review.pilot, review.visited = "box from core", pilot, visited
            return self._start_afresh(checkpoint, replace(review, spent=review.spent + pilot.work))
        if visited is None:
            return self._go_on(checkpoint, review)
        afresh = Review(review.budget, review.spent, candidate=review.candidate, scope="paths", of_the_box=review)
        return self._start_afresh(checkpoint, replace(afresh, pilot=pilot, visited=visited))

    def _start_afresh(self, checkpoint: Checkpoint, review: Review) -> None:
        checkpoint.attempt, checkpoint.review = self._first_attempt(review), review

    def _back_to_the_box(self, checkpoint: Checkpoint, review: Review) -> None:
        assert review.of_the_box is not None and review.of_the_box.answer is not None
        checkpoint.review = replace(review.of_the_box, budget=review.budget, spent=review.spent)
        self._end_with(checkpoint, checkpoint.review, review.of_the_box.answer)

    def _end_with(self, checkpoint: Checkpoint, review: Review, answer: Attempt) -> None:
        if answer.discretisation.in_one_task:
            return self._start_afresh(
                checkpoint, Review(review.budget, one_task_starts=len(self.plans.one_task_starts))
            )
        if review.of_the_box:
            return self._back_to_the_box(checkpoint, review)
        if self.plans.may_keep_to_paths(review) and self.plans.is_sparse_polynomial(answer.discretisation.grid):
            checkpoint.attempt, review.scope, review.wanted = answer, "paths", Wanted(paths=True)
            return None
        if review.rounds > 1 or not self.problem.dimensions:
            return self._finish(checkpoint, review, answer)
        assert review.overshoot is not None
        boxes = answer.discretisation.boxes
        cut = np.array([domain.narrowed(box, review.overshoot) for box in boxes]) if review.overshoot.any() else None
        checkpoint.attempt, review.wanted = answer, Wanted(local=True, cut=cut)
        return None

    def _failed(self, checkpoint: Checkpoint, review: Review, failure: str) -> None:
        attempt, wanted, review.wanted = checkpoint.attempt, review.wanted, None
        review.spent += attempt.work
        if review.of_the_box:
            return self._back_to_the_box(checkpoint, review)
        if review.answer is not None and not (wanted and wanted.local):
            if not review.exhausted and self.plans.give_up_step(review, attempt.discretisation):
                return self._go_on(checkpoint, review)
            return self._end_with(checkpoint, review, review.answer)
        if review.answer is None and self._has_another_start(review, attempt.discretisation, failure):
            with suppress(SolveError):
                checkpoint.attempt = self._first_attempt(review)
                return None
        if not attempt.solved:
            raise SolveError(failure if review.failure == _GIVEN_UP else review.failure)
        attempt.notes = [*attempt.notes, failure]
        review.verdict = Verdict(1.0, "failure", {}, {}, {}, np.empty(0))
        return self._finish(checkpoint, review, attempt)

    def _finish(self, checkpoint: Checkpoint, review: Review, answer: Attempt) -> None:
        checkpoint.attempt, review.answer, review.done = answer, None, True

    def with_budget(self, checkpoint: Checkpoint, factor: float) -> None:
        """Refinement that the budget had ended goes on."""
        if (review := checkpoint.review) is None or factor <= review.budget:
            return
        review.budget = factor
        if review.done and review.exhausted and self.plans.refines:
            review.done, review.exhausted, review.answer = False, False, checkpoint.attempt
            self._go_on(checkpoint, review)
            self.settle(checkpoint)

    def progress(self, checkpoint: Checkpoint) -> Progress:
        review, own = checkpoint.review, self.driver.progress(checkpoint.attempt)
        if review is None or (review.deferred and own.solved):
            return own
        verdict = review.verdict if review.done else None
        met = None if verdict is None else verdict.estimate <= self.target
        accuracy = {"target": self.target, "estimate": verdict.estimate if verdict else None, "met": met}
        if verdict:
            miss = "" if met else missed(verdict, self.target, self.plans.refines, review.exhausted * review.budget)
            notes = [*own.notes, *verdict.box_notes(self.target)]
            if (last := checkpoint.attempt.discretisation).visited is not None:
                notes.append(paths.note(last.box(0), self.problem.spaces[0].continuous.columns, review.over_the_box))
            return replace(own, accuracy=accuracy, shortfall=miss, notes=tuple(notes))
        if review.answer and not self.plans.refines:
            own = replace(self.driver.progress(review.answer), summary="estimating the error", iterations_left=None)
        if self._is_expendable(review) or own.solved:
            own = replace(own, iterations_on_grid=0, notes=(), remedy="")
        return replace(own, solved=False, accuracy=accuracy)
