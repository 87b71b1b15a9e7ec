"""Any `concurrent.futures.Executor`, and so Dask, Slurm through dask-jobqueue, and MPI through mpi4py."""

import queue
import time
from collections import Counter
from collections.abc import Collection, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from pathlib import Path

from gridsolve.errors import SolveError, whole_number
from gridsolve.formats.files import write_file
from gridsolve.submit.backend import Event, Job, check_seconds, drain
from gridsolve.submit.local import available_cores
from gridsolve.worker.job import run_sent

_RECOUNT_SECONDS = 5.0
"""How often the workers are counted, since a cluster may grow."""

_MOST_REMEMBERED = 100_000
"""Of the files that have been sent. One that is forgotten is only sent again."""


class OnExecutor:
    """Sends files as bytes, so the workers need gridsolve but no shared disk. The executor stays the user's."""

    name = "executor"

    def __init__(self, executor: Executor, workers: int | None = None, job_seconds: float = 5.0) -> None:
        self._executor, self._workers = executor, None if workers is None else whole_number("workers", workers)
        self.job_seconds = check_seconds("job_seconds", job_seconds)
        self._futures: dict[Future[bytes | None], Job] = {}
        self._done: queue.SimpleQueue[Future[bytes | None]] = queue.SimpleQueue()
        self._events: list[Event] = []
        self._sent: Counter[Path] = Counter()
        self._count_workers()

    def _count_workers(self) -> None:
        self.workers = self._workers or _size(self._executor)
        self._counted = self.now()

    def open(self, run_id: str, folder: Path) -> Collection[str]:
        return ()

    def submit(self, jobs: Sequence[Job]) -> None:
        if len(self._sent) > _MOST_REMEMBERED:
            self._sent.clear()
        for job in jobs:
            # Workers keep their inputs, so once each may have had a file, it goes only to those that ask.
            self._send(job, [path for path in job.inputs if self._sent[path] < self.workers])
            self._events.append(Event(job.name, "started"))

    def _send(self, job: Job, inputs: Sequence[Path]) -> None:
        self._sent.update(inputs)
        files = job.bundle.read_bytes(), {path.stem: path.read_bytes() for path in inputs}
        try:
            future = self._executor.submit(run_sent, *files)
        except RuntimeError as error:
            raise SolveError(_broken(error)) from None
        self._futures[future] = job
        future.add_done_callback(self._done.put)

    def poll(self, timeout: float) -> list[Event]:
        if self.now() - self._counted > _RECOUNT_SECONDS:
            self._count_workers()
        for future in drain(self._done, 0 if self._events else timeout):
            if job := self._futures.pop(future, None):
                self._receive(job, future)
        events, self._events = self._events, []
        return events

    def _receive(self, job: Job, future: "Future[bytes | None]") -> None:
        try:
            result = future.result()
        except BrokenExecutor as error:
            self._events.append(Event(job.name, "fatal", detail=_broken(error)))
        except Exception as error:
            self._events.append(Event(job.name, "lost", detail=f"The executor raised {error!r}."))
        else:
            if result is None:
                self._send(job, job.inputs)
            else:
                write_file(job.result, result, durable=False)
                self._events.append(Event(job.name, "finished"))

    def cancel(self, names: Collection[str]) -> None:
        """A job that has begun runs to its end, since an executor cannot stop it."""
        for future in [future for future, job in self._futures.items() if job.name in names]:
            del self._futures[future]
            future.cancel()

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        self.cancel({job.name for job in self._futures.values()})
        self._events.clear()


def _size(executor: Executor) -> int:
    """The number of workers, for which executors have no common name."""
    if client := getattr(executor, "_client", None):  # Dask, whose workers may still be in a queue.
        return max(1, len(client.nthreads()))
    return getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None) or available_cores()


def _broken(error: BaseException) -> str:
    return f"The executor takes no more work ({error}). Make a new one, and resume."
