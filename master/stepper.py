"""Takes a run's next step in the cheapest way: in the master's process, with others inside one job, or by many jobs."""

from collections.abc import Callable, Sequence

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.formats.bundle import unflatten
from gridsolve.formats.task import Task
from gridsolve.master import short_steps
from gridsolve.master.active_run import ActiveRun
from gridsolve.master.dispatch import Dispatcher
from gridsolve.master.in_process import work_for
from gridsolve.master.monitor import Monitor
from gridsolve.master.short_steps import USUAL_ITERATIONS, MethodFor, Outcome, Splitting
from gridsolve.master.step_files import StepFiles, task_costs
from gridsolve.submit.backend import Backend, Pool, SharesProcess


class Stepper:
    def __init__(
        self,
        active: ActiveRun,
        backend: Backend,
        dispatcher: Dispatcher,
        monitor: Monitor,
        note: Callable[[str], None],
        method_for: MethodFor | None,
    ) -> None:
        self._active, self._backend, self._dispatcher, self._monitor = active, backend, dispatcher, monitor
        self._note, self._method_for = note, method_for
        self._local = backend if isinstance(backend, SharesProcess) else None
        self._pool = backend if isinstance(backend, Pool) else None
        self._split_next = False

    def step(self, max_iterations: int | None, checkpoint_seconds: float) -> bool:
        """Returns whether all the results were on disk already."""
        active = self._active
        tasks = active.plan()
        costs = task_costs(tasks)
        self._monitor.begin(costs)
        split, self._split_next = self._split_next or active.left_files(), False
        if not split and (files := self._sequence(costs, max_iterations)):
            replayed = self._complete(files)
            self._follow(Outcome.of(next(files.results())), files)
            return replayed
        files = None
        if self._local and not active.left_files():
            absorbed, files = self._work_here(self._local, tasks, costs, checkpoint_seconds)
            if absorbed:
                return False
        worked, files = files is not None, files or self._collected(active.files(tasks, costs))
        replayed = self._complete(files) and not worked
        active.absorb(files.results(), files)
        return replayed

    def _collected(self, files: StepFiles) -> StepFiles:
        for trouble in files.collect():
            self._active.ledger.message = trouble
        return files

    def _complete(self, files: StepFiles) -> bool:
        """Returns whether there was nothing left to do."""
        if not files.tasks_left:
            return True
        self._dispatcher.complete(files, self._monitor.tick)
        return False

    def _work_here(
        self, local: SharesProcess, tasks: Sequence[Task], costs: Floats, seconds: float
    ) -> tuple[bool, StepFiles | None]:
        """Do tasks while the back end prefers that. They need no files, unless they last longer than `seconds`.

        Returns whether the step is absorbed, and otherwise the files of what is done, if anything is.
        """
        active, ledger = self._active, self._active.ledger
        files, done = None, 0
        while done < len(tasks):
            if not local.works_in_process(ledger.pace.at_most(float(costs[done:].sum())), len(tasks) - done):
                break
            result = work_for(seconds, tasks, done, ledger.iterations + 1)
            ledger.jobs_submitted, ledger.workers = ledger.jobs_submitted + 1, max(ledger.workers, 1)
            if len(result.results) == len(tasks):
                ledger.pace.measure(costs, result.seconds, result.cold, sum(map(len, result.results)))
                ledger.count(len(tasks), float(result.seconds.sum()), result.cpu_seconds)
                active.absorb(map(unflatten, result.results))
                self._monitor.tick_if_due()
                return True, None
            if result.results:
                files = files or active.files(tasks, costs)
                files.add(done, result)
            done += len(result.results)
            self._monitor.tick()
            if result.failure:
                break
        return False, files

    def _sequence(self, costs: Floats, max_iterations: int | None) -> StepFiles | None:
        """The files of one job for this step and those after it, if that is the way, or an earlier master's is done."""
        active, method_for = self._active, self._method_for
        inherited, step_seconds = active.left_files(in_sequence=True), self._pool.step_seconds if self._pool else 0.0
        if method_for is None or not (inherited or step_seconds):
            return None
        pace, splitting = active.ledger.pace, Splitting(step_seconds, self._backend.workers)
        cost = float(costs.sum())
        seconds = pace.warm_seconds(cost) or pace.trial_rate * cost or None
        if not inherited and splitting.pays(seconds, len(costs)):
            return None
        longest, left = self._dispatcher.job_seconds, active.progress.iterations_left or USUAL_ITERATIONS
        expected = longest if seconds is None else min(seconds * left, longest)
        start = Outcome(active.state, pace)

        def task() -> Task:  # Made for each try, since a site's limit may have shortened jobs meanwhile.
            seconds = self._dispatcher.job_seconds
            return short_steps.task_for(method_for, active.run.model, start, splitting, seconds, max_iterations)

        files = self._collected(active.files(_OneTask(task), np.array([expected]), in_sequence=True))
        if files.tasks_left and not step_seconds:
            return None
        active.ledger.step_tasks = 1
        self._note("Short steps run one after another inside one job, since splitting them would cost more.")
        return files

    def _follow(self, outcome: Outcome, files: StepFiles) -> None:
        ledger = self._active.ledger
        ledger.pace, self._split_next = outcome.pace, outcome.split_next
        ledger.count(outcome.tasks, outcome.seconds, outcome.cpu_seconds)
        self._active.move_to(outcome.state, files)
        for note in outcome.notes:
            self._note(note)


class _OneTask(Sequence[Task]):
    def __init__(self, make: Callable[[], Task]) -> None:
        self._make = make

    def __len__(self) -> int:
        return 1

    def __getitem__(self, index: int) -> Task:  # type: ignore[override]
        return [self._make][index]()
