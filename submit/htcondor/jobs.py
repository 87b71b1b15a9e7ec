"""The `htcondor` back end: a job for each bundle of tasks."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from gridsolve.memory import size_text
from gridsolve.submit.backend import Event, Job
from gridsolve.submit.htcondor import launcher
from gridsolve.submit.htcondor.job_queue import JobQueue
from gridsolve.submit.htcondor.options import PoolOptions, step_seconds, wants_gpu
from gridsolve.submit.htcondor.submit_file import Request, request_for


class Workforce(Protocol):
    """A way to get one run's jobs done on a pool."""

    inherited: Collection[str]
    """The jobs that an earlier master left."""

    def submit(self, jobs: Sequence[Job]) -> None: ...

    def news(self) -> list[Event]: ...

    def cancel(self, names: Collection[str]) -> None: ...

    def machines(self) -> set[str]: ...

    def close(self) -> None: ...


@dataclass(eq=False)
class HTCondor(PoolOptions):
    """The back end that runs each bundle of tasks as one HTCondor job. docs/pool.md explains the options."""

    name = "htcondor"

    @property
    def step_seconds(self) -> float:
        return step_seconds(self)

    def machines(self) -> set[str]:
        return self._workforce.machines()

    def open(self, run_id: str, folder: Path) -> Collection[str]:
        launcher.check(self)
        self._workforce = self._hire(run_id, folder)
        return self._workforce.inherited

    def _hire(self, run_id: str, folder: Path) -> Workforce:
        return PlainJobs(self, run_id, folder)

    def submit(self, jobs: Sequence[Job]) -> None:
        self._workforce.submit(jobs)

    def poll(self, timeout: float) -> list[Event]:
        return _wait_for(self._workforce.news, timeout)

    def cancel(self, names: Collection[str]) -> None:
        self._workforce.cancel(names)

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        if workforce := vars(self).pop("_workforce", None):
            workforce.close()


class PlainJobs:
    def __init__(self, options: PoolOptions, run_id: str, folder: Path) -> None:
        self._options, self._folder = options, folder
        self._queue = JobQueue(options, run_id, folder, "jobs", {})
        self._files: tuple[Path, ...] = ()
        self._announced: list[Request] = []
        self.inherited: Collection[str] = list(self._queue.entries)
        if not self.inherited:
            launcher.clear(folder)

    def submit(self, jobs: Sequence[Job]) -> None:
        gpus, requests, first = self._queue.gpus, [], not self._files
        for job in jobs:
            self._files = self._files or launcher.prepare(self._options, self._folder, job)
            requests.append(request_for(job, self._files, wants_gpu(self._options, job.device, gpus)))
            gpus += requests[-1].gpu
        if first and (notice := spool_notice(self._options, self._files)):
            self._queue.tell("waiting", notice)
            self._announced = requests  # They are uploaded once the user has been told.
        else:
            self._queue.submit(requests)

    def news(self) -> list[Event]:
        if not (events := self._queue.news()) and self._announced:
            self._queue.submit(self._announced)
            self._announced = []
        return events

    def cancel(self, names: Collection[str]) -> None:
        self._announced = [request for request in self._announced if request.name not in names]
        self._queue.remove(names)

    def machines(self) -> set[str]:
        return self._queue.machines()

    def close(self) -> None:
        self._queue.close()
        launcher.clear(self._folder)


def spool_notice(options: PoolOptions, files: Collection[Path]) -> str:
    """What to tell the user before the packed environment among `files` goes to a remote schedd."""
    if not options.schedd or options.python or (options.container and "://" in options.container):
        return ""
    size = sum(path.stat().st_size for path in (*files, *map(Path, filter(None, [options.container]))))
    return (
        f"Each job uploads {size_text(size)} to the schedd's spool, so {options.workers} at once would hold "
        f"{size_text(size * options.workers)} there. The option `python`, or a `container` given by URL, spares that."
    )


def _wait_for(news: Callable[[], list[Event]], timeout: float) -> list[Event]:
    """Look often at first, so that a short step loses little, and ever more rarely."""
    began = time.monotonic()
    while not (events := news()) and (waited := time.monotonic() - began) < timeout:
        time.sleep(min(max(waited / 10, 0.002), 0.5, timeout - waited))
    return events
