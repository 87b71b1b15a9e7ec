"""One step's files: the bundles of its jobs, and the results that have come back.

A step is named after the state that it starts from, and a job after its step and its range of tasks.
So a master that knows nothing else can tell what is done, and what an earlier master's jobs are doing.
"""

import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.bundle import Result, unflatten
from gridsolve.formats.files import write_file
from gridsolve.formats.record import DamagedRecord, Record
from gridsolve.formats.task import Task
from gridsolve.master.bundler import JOB_BYTES, Bundler
from gridsolve.master.ledger import Ledger
from gridsolve.master.pace import Pace
from gridsolve.master.run_directory import RunDirectory
from gridsolve.submit.backend import Job
from gridsolve.worker.restart import CHECKPOINT_SECONDS

TASKS_PER_FOLDER = 1000
LEAST_COST = 1e-9
_JOB_NAME = re.compile(r"([0-9a-f]+)-(\d+)-(\d+)-[0-9a-f]+")


def step_name(state: Record, in_sequence: bool = False) -> str:
    """A job of short steps gets one more digit, so that its files are not taken for those of the step alone."""
    return state.digest[:12] + "0" * in_sequence


def task_costs(tasks: Sequence[Task]) -> Floats:
    return np.fromiter((task.cost if task.cost > 0 else LEAST_COST for task in tasks), float, len(tasks))


class StepFiles:
    def __init__(
        self,
        run: RunDirectory,
        state: Record,
        tasks: Sequence[Task],
        costs: Floats,
        bundler: Bundler,
        ledger: Ledger,
        in_sequence: bool,
    ) -> None:
        """With `in_sequence`, the one task is a job's worth of short steps, and its cost is in seconds."""
        self.name, self.costs, self.in_sequence = step_name(state, in_sequence), costs, in_sequence
        self.pace = Pace(cost=1.0, time=1.0) if in_sequence else ledger.pace
        self.folder = run.work / self.name
        self.done = np.zeros(len(tasks), bool)
        self.tasks_left = len(tasks)
        self._run_id, self._tasks, self._bundler, self._ledger = run.id, tasks, bundler, ledger
        self._device = run.model.meta.get("options", {}).get("device", "cpu")
        self._iteration = ledger.iterations + 1
        self._accepted: dict[str, int] = {}
        self._at_hand: dict[str, Result] = {}
        self._bytes = 0

    def span(self, job: str) -> range | None:
        """The tasks of the job with this name, if it is one of this step's."""
        parts = _JOB_NAME.fullmatch(job)
        if parts and parts[1] == self.name and int(parts[2]) < int(parts[3]) <= len(self.done):
            return range(int(parts[2]), int(parts[3]))
        return None

    def _path(self, job: str, suffix: str) -> Path:
        return self.folder / f"{int(job.split('-')[1]) // TASKS_PER_FOLDER}/{job}.{suffix}"

    def _new_job(self, span: range) -> str:
        name = f"{self.name}-{span.start}-{span.stop}-{secrets.token_hex(5)}"
        self._path(name, "result").parent.mkdir(parents=True, exist_ok=True)
        return name

    def add(self, start: int, result: Result) -> None:
        """Keep the results that the master got by itself for the tasks from `start` on, as if from a job."""
        span = range(start, start + len(result.results))
        job = self._new_job(span)
        data = replace(result, run=self._run_id, job=job, failure="").encode()
        write_file(self._path(job, "result"), data, durable=False)
        self._keep(job, span, result, len(data))

    def write_job(self, span: range, avoid: tuple[str, ...] = ()) -> tuple[Job, range]:
        """A job for `span`, or for as much of its start as fits in a bundle, and the tasks that it holds."""
        bundle, inputs = self._bundler.pack(self._run_id, (self._tasks[index] for index in span))
        span = span[: len(bundle.works)]
        name = self._new_job(span)
        path = self._path(name, "bundle")
        write_file(path, replace(bundle, job=name).encode(), durable=False)
        self._ledger.jobs_submitted += 1
        cost = float(self.costs[span.start : span.stop].sum())
        at_risk = min(cost, CHECKPOINT_SECONDS) if self.in_sequence else self.pace.at_most(cost)
        files = path, inputs, self._path(name, "result")
        return Job(name, *files, self.pace.warm_seconds(cost), avoid, self._device, at_risk, self.in_sequence), span

    def collect(self) -> list[str]:
        """Accept the results that are on disk already. Returns what was wrong with those that failed."""
        troubles = []
        for path in sorted(self.folder.glob("*/*.result")):
            if self.span(path.stem) and (trouble := self.accept(path.stem)[0]):
                troubles.append(trouble)
        return troubles

    def accept(self, job: str) -> tuple[str, str]:
        """Check a job's result, and keep what is good. Returns what went wrong, or "", and on which machine.

        Raises the error of a task that would fail anywhere.
        """
        span, path = self.span(job), self._path(job, "result")
        assert span is not None
        self.discard_bundle(job)
        try:
            data = path.read_bytes()
            result = Result.decode(data)
        except FileNotFoundError:
            return "The job ended, but left no result.", ""
        except DamagedRecord as error:
            path.unlink()
            return f"The job's result is damaged: {error}.", ""
        unread_bundle = result.failure == "worker" and not result.job
        if (result.run, result.job) != (self._run_id, job) and not unread_bundle:
            path.unlink()
            return "The job's result belongs to another job or run.", ""
        self._keep(job, span[: len(result.results)], result, len(data))
        if result.failure in ("input", "solve"):
            path.unlink(missing_ok=True)  # A resume tries again, in case the user has removed the cause.
            error_type = InputError if result.failure == "input" else SolveError
            raise error_type(f"Iteration {self._iteration}: {result.message}")
        if len(result.results) < len(span):
            return result.message or "The job's result lacks some tasks.", result.machine
        return "", result.machine

    def _keep(self, job: str, span: range, result: Result, size: int) -> None:
        part = slice(span.start, span.stop)
        new = ~self.done[part]
        count = int(new.sum())
        if count == 0:
            if job not in self._accepted:
                self._path(job, "result").unlink()
            return
        self.done[part] = True
        self.tasks_left -= count
        self._accepted[job] = span.start
        self._bytes += size
        if self._bytes < JOB_BYTES // 4:  # A short step need not read its results twice.
            self._at_hand[job] = result
        if not self.in_sequence:  # Such a task keeps its own accounts.
            self.pace.measure(self.costs[part], result.seconds, result.cold, size)
            self._ledger.count(count, float(result.seconds[new].sum()), result.cpu_seconds * count / len(span))

    def discard_bundle(self, job: str) -> None:
        with suppress(OSError):
            self._path(job, "bundle").unlink()

    def results(self) -> Iterator[Record]:
        """Each task's result, in the order of the tasks, with one file in memory at a time."""
        position = 0
        for job, start in sorted(self._accepted.items(), key=lambda item: item[1]):
            path = self._path(job, "result")
            try:
                result = self._at_hand.pop(job, None) or Result.decode(path.read_bytes())
            except DamagedRecord as error:
                raise SolveError(f"{path} was damaged on the disk: {error}. A resume does its tasks again.") from None
            for flat in result.results[position - start :]:
                position += 1
                yield unflatten(flat)
