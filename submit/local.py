"""The cores of this machine. A run starts in the master's own process, and gets workers once they would pay."""

import json
import os
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from gridsolve.errors import whole_number
from gridsolve.submit.backend import Event, Job, drain
from gridsolve.threads import ONE_THREAD
from gridsolve.worker.job import run_job

START_SECONDS = 2.0
"""Workers start when other jobs have waited this long in all for the master's process."""

LONG_SECONDS = 0.2
"""A step that is expected to last longer is cut into jobs, and such a job starts the workers at once."""

TINY_SECONDS = 0.01
"""A step that is shorter is not worth sending to workers."""

_GRACE_SECONDS = 30.0
"""How long a cancelled job may go on before its worker is killed. It doubles with each kill."""


class Local:
    """Worker processes that last for the whole run, and so compile once."""

    name = "local"
    job_seconds = 1.0

    def __init__(self, workers: int | None = None) -> None:
        self.workers = whole_number("workers", available_cores() if workers is None else workers)
        self._changed = threading.Condition()
        self._reset()

    def _reset(self) -> None:
        self._events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._waiting: deque[Job] = deque()
        self._here: deque[Job] = deque()
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        self._abandoned: dict[str, float] = {}
        self._grace = _GRACE_SECONDS
        self._processes: set[subprocess.Popen[bytes]] = set()
        self._threads: list[threading.Thread] = []
        self._delay = 0.0
        self._closed = False

    def open(self, run_id: str, folder: Path) -> Collection[str]:
        self._reset()
        return ()

    def works_in_process(self, seconds: float | None, tasks: int) -> bool:
        if self.workers == 1 or seconds is None:
            return self.workers == 1
        if seconds < TINY_SECONDS or (tasks == 1 and seconds <= LONG_SECONDS):
            return True
        if self._threads or seconds > LONG_SECONDS:
            return False
        self._delay += seconds
        return self._delay < START_SECONDS

    def submit(self, jobs: Sequence[Job]) -> None:
        with self._changed:
            if self.workers == 1:
                self._here.extend(jobs)
            else:
                self._waiting.extend(jobs)
                self._changed.notify(len(jobs))
                if self._threads or any((job.seconds or 0) > LONG_SECONDS for job in jobs):
                    self._start_workers()

    def poll(self, timeout: float) -> list[Event]:
        with self._changed:
            self._stop_abandoned()
            if self._waiting and not self._here and not any(thread.is_alive() for thread in self._threads):
                self._here.append(self._waiting.popleft())
        if self._here:
            self._run_here(self._here.popleft())
        return drain(self._events, timeout)

    def _run_here(self, job: Job) -> None:
        began, timer = time.monotonic(), None
        if self._waiting and not self._threads:
            timer = threading.Timer(max(START_SECONDS - self._delay, 0.0), self._start_workers)
            timer.start()
        self._events.put(Event(job.name, "started"))
        try:
            run_job(*_paths(job))
        finally:
            if timer:
                timer.cancel()
                timer.join()
                self._delay += time.monotonic() - began
        self._events.put(Event(job.name, "finished"))

    def _start_workers(self) -> None:
        """One for each job that is out: steps of a single task should not load a worker on every core."""
        with self._changed:
            while len(self._threads) < min(self.workers, len(self._waiting) + len(self._running)):
                self._threads.append(threading.Thread(target=self._keep_worker, daemon=True))
                self._threads[-1].start()

    def _keep_worker(self) -> None:
        """Feed one worker, and replace it when it dies. If none can start, the master's process does the jobs."""
        try:
            while process := self._spawn():
                with suppress(BrokenPipeError), process:
                    try:
                        self._feed(process)
                    finally:
                        process.kill()
                        self._processes.discard(process)
        except OSError as error:
            if not self._closed:
                self._events.put(Event("", "waiting", detail=f"A worker could not start: {error}."))

    def _spawn(self) -> "subprocess.Popen[bytes] | None":
        # The same import path as here, for the modules that a user's model imports.
        path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        with self._changed:
            if self._closed:
                return None
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "gridsolve.worker", "--serve"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, **ONE_THREAD, "PYTHONPATH": path},
                # Ctrl-C and a closed terminal are the master's business. Windows ignores `process_group`.
                process_group=0,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            self._processes.add(process)
            return process

    def _feed(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin and process.stdout
        while (line := process.stdout.readline()).strip() != b'""':  # A start-up script may print.
            if not line:
                raise OSError(f"it {_fate(process)}")
        while job := self._next_job(process):
            reply = b""
            with suppress(OSError):
                process.stdin.write(json.dumps([str(path) for path in _paths(job)]).encode() + b"\n")
                process.stdin.flush()
                reply = process.stdout.readline()
            trouble = json.loads(reply) if reply else f"The worker {_fate(process)}."
            with self._changed:
                del self._running[job.name]
                self._events.put(Event(job.name, "lost" if trouble else "finished", detail=trouble))
            if not reply:
                return

    def _next_job(self, process: "subprocess.Popen[bytes]") -> Job | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            if self._closed:
                return None
            job = self._waiting.popleft()
            self._running[job.name] = process
            self._events.put(Event(job.name, "started"))
            return job

    def cancel(self, names: Collection[str]) -> None:
        with self._changed:
            self._waiting = deque(job for job in self._waiting if job.name not in names)
            self._here = deque(job for job in self._here if job.name not in names)
            self._abandoned.update((name, self.now()) for name in names if name in self._running)

    def _stop_abandoned(self) -> None:
        """A cancelled job gets time to end, since its worker may only be compiling, and a new one would be too."""
        for name, since in list(self._abandoned.items()):
            if name not in self._running:
                del self._abandoned[name]
            elif self.now() - since > self._grace:
                self._running[name].kill()
                del self._abandoned[name]
                self._grace *= 2

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
            for process in list(self._processes):
                process.kill()
        for thread in self._threads:
            thread.join()


def _paths(job: Job) -> tuple[Path, Path, Path]:
    return job.bundle, job.result, job.inputs_folder


def _fate(process: "subprocess.Popen[bytes]") -> str:
    status = process.wait()
    if status == -9:
        return "was killed, perhaps for lack of memory: fewer workers need less"
    return f"died of signal {-status}" if status < 0 else f"exited with status {status}"


def available_cores() -> int:
    """The cores that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores, -(-int(quota) // int(period))))
    return cores
