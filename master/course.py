"""A run's course from state to state: plan, absorb, checkpoint, prune. Whoever gets the tasks done drives it."""

import shutil
from contextlib import suppress

from gridsolve.errors import NotConverged
from gridsolve.formats.bundle import as_stored
from gridsolve.formats.record import Record
from gridsolve.master.bundler import Bundler
from gridsolve.master.method import Method, Progress
from gridsolve.master.pace import Pace
from gridsolve.master.run_directory import RunDirectory
from gridsolve.master.step import Step


class Course:
    """Starts from the last checkpoint. The caller holds the run's lock, and limits arithmetic to one thread."""

    def __init__(self, run: RunDirectory, method: Method) -> None:
        self.run, self._method = run, method
        state = run.state
        self._saved = state.digest
        self.ledger = run.read_ledger()
        self.ledger.rewind(self._saved)
        self.pace = Pace(**self.ledger.pace)
        self._finished: list[str] = []
        self._bundler = Bundler(run.work / "inputs")
        self._reach(state)
        self.saved_iterations = self.progress.iterations

    def _reach(self, state: Record) -> None:
        progress = self._method.progress(state)
        self.state, self.progress = state, progress
        self.ledger.iterations, self.ledger.points = progress.iterations, progress.points
        self.ledger.node_problems, self.ledger.summary = progress.node_problems, progress.summary
        self.ledger.notes = progress.notes
        self._totals = self.ledger.totals

    def plan(self) -> Step:
        """The next step. Its `collect` finds the results that are on disk already."""
        return Step(self.run, self.state, self._method.plan(self.state), self._bundler, self.ledger, self.pace)

    def absorb(self, step: Step) -> None:
        self._reach(as_stored(self._method.absorb(self.state, step.results())))
        self._finished.append(step.name)

    def checkpoint(self) -> None:
        """Save the state, and delete the files that led to it. Until then, a resume would replay those."""
        if self.state.digest == self._saved:
            return
        self.ledger.settle(self._saved, self.state.digest, self._totals)
        self.write_ledger()
        self.run.checkpoint(self.state)
        self._saved, self.saved_iterations = self.state.digest, self.progress.iterations
        for name in self._finished:
            shutil.rmtree(self.run.work / name, ignore_errors=True)
        self._finished.clear()
        self._bundler.prune()

    def write_ledger(self) -> None:
        self.ledger.pace = vars(self.pace)
        self.run.write_ledger(self.ledger)

    def finish(self) -> None:
        """Mark the run as solved, and keep only its solution."""
        self.checkpoint()
        self.ledger.state, self.ledger.message = "solved", ""
        self.write_ledger()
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
    if max_iterations is not None and progress.iterations >= max_iterations:
        more = f"max_iterations={max(2 * progress.iterations, 1)}"
        fix = f"Go on with `gridsolve resume {run.quoted} --set {more}`." if run else f"Try {more}."
        if progress.remedy:
            fix = f"More iterations are unlikely to help. {progress.remedy} Or {fix[0].lower()}{fix[1:]}"
        last = f": {progress.summary.rstrip('.')}" if progress.summary else ""
        raise NotConverged(f"Not converged after {progress.iterations} iterations{last}.\n{fix}")
