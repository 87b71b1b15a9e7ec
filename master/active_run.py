"""A run while its master lives: the latest state and accounts, which a checkpoint saves in the run directory."""

import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress

from gridsolve.arrays import Floats
from gridsolve.errors import NotConverged
from gridsolve.formats.bundle import as_stored
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.bundler import Bundler
from gridsolve.master.method import Method, Progress
from gridsolve.master.run_directory import RunDirectory
from gridsolve.master.step_files import StepFiles, step_name

FEW_TASKS = 64
"""A lazy plan of no more tasks is made once and kept."""


class ActiveRun:
    """Starts from the last checkpoint. The caller holds the run's lock, and limits arithmetic to one thread."""

    def __init__(self, run: RunDirectory, method: Method) -> None:
        self.run, self._method = run, method
        state = run.state
        self._saved = state.digest
        self.ledger = run.read_ledger()
        self.ledger.rewind(self._saved)
        self._inherited = {path.name for path in run.work.iterdir()} if run.work.is_dir() else set()
        self._finished: list[str] = []
        self._bundler = Bundler(run.work / "inputs")
        self._reach(state)
        self.saved_iterations = self.progress.iterations

    def _reach(self, state: Record) -> None:
        self.state, self.progress = state, self._method.progress(state)
        self.ledger.follow(self.progress)
        self._totals = self.ledger.totals

    def plan(self) -> Sequence[Task]:
        tasks = self._method.plan(self.state)
        self.ledger.step_tasks, self.ledger.step_tasks_done = len(tasks), 0
        return list(tasks) if len(tasks) <= FEW_TASKS else tasks

    def left_files(self, in_sequence: bool = False) -> bool:
        """Whether an earlier master left files of the present step."""
        return bool(self._inherited) and step_name(self.state, in_sequence) in self._inherited

    def files(self, tasks: Sequence[Task], costs: Floats, in_sequence: bool = False) -> StepFiles:
        self.run.make_folder()
        return StepFiles(self.run, self.state, tasks, costs, self._bundler, self.ledger, in_sequence)

    def absorb(self, results: Iterable[Record], files: StepFiles | None = None) -> None:
        self.move_to(as_stored(self._method.absorb(self.state, results)), files)

    def move_to(self, state: Record, files: StepFiles | None) -> None:
        self._reach(state)
        if files:
            self._finished.append(files.name)

    def checkpoint(self) -> None:
        """Save the state, and delete the files that led to it. Until then, a resume would replay those."""
        self.run.make_folder()
        if self.state.digest == self._saved:
            return
        self.ledger.settle(self._saved, self.state.digest, self._totals)
        self.run.write_ledger(self.ledger)
        self.run.checkpoint(self.state)
        self._saved, self.saved_iterations = self.state.digest, self.progress.iterations
        for name in self._finished:
            shutil.rmtree(self.run.work / name, ignore_errors=True)
        self._finished.clear()
        self._bundler.prune()

    def finish(self) -> None:
        """Mark the run as solved, and keep only its solution."""
        if self.run.on_disk:
            self.checkpoint()
        self.ledger.state, self.ledger.message = "solved", ""
        self.run.write_ledger(self.ledger)
        if self.run.on_disk:
            shutil.rmtree(self.run.work, ignore_errors=True)
            with suppress(OSError):
                (self.run.path / "backend").rmdir()

    def what_is_saved(self) -> str:
        count = self.saved_iterations
        if count == 0:
            return f"No iteration is saved; the run is in {self.run.name}."
        return f"{'Iteration 1 is' if count == 1 else f'Iterations 1 to {count} are'} saved in {self.run.name}."


def check_cap(progress: Progress, max_iterations: int | None, run: RunDirectory | None = None) -> None:
    """Raise if an unsolved state has used up its iterations."""
    used = progress.iterations if progress.iterations_on_grid is None else progress.iterations_on_grid
    if max_iterations is not None and used >= max_iterations:
        more = f"max_iterations={max(2 * used, 1)}"
        fix = f"Go on with `gridsolve resume {run.quoted} --set {more}`." if run else f"Try {more}."
        if progress.remedy:
            fix = f"More iterations are unlikely to help. {progress.remedy} Or {fix[0].lower()}{fix[1:]}"
        grid = "" if used == progress.iterations else " on one grid"
        last = f": {progress.summary.rstrip('.')}" if progress.summary else ""
        raise NotConverged(f"Not converged after {used} iterations{grid}{last}.\n{fix}")
