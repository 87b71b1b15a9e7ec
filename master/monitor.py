"""Keeps the clocks of a running master, and tells the progress bar and `status` how far it is."""

import math
import time
from collections.abc import Callable
from copy import copy
from typing import Self

from gridsolve.arrays import Floats
from gridsolve.master.active_run import ActiveRun
from gridsolve.master.display import Display

STATUS_SECONDS = 0.5
TICK_SECONDS = 0.02
"""Steps in the master's process that are shorter share a tick."""


class Monitor:
    def __init__(self, active: ActiveRun, now: Callable[[], float], display: Display) -> None:
        self._active, self._now, self._display = active, now, display
        self._began, self._cpu_began = now(), time.thread_time()
        self._before = copy(active.ledger)
        self._sampled = copy(active.ledger)
        self._written = self._ticked = time.monotonic()
        self._iteration = active.progress.iterations
        self._iteration_began = self._began
        self._iteration_seconds: float | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._read_clocks()

    def begin(self, costs: Floats) -> None:
        """A step with tasks of these `costs` begins."""
        now, iterations = self._now(), self._active.progress.iterations
        if iterations > self._iteration:
            latest = (now - self._iteration_began) / (iterations - self._iteration)
            self._iteration_seconds = (latest + (self._iteration_seconds or latest)) / 2
            self._iteration, self._iteration_began = iterations, now
        self._costs = costs

    def tick_if_due(self) -> None:
        if time.monotonic() - self._ticked >= TICK_SECONDS:
            self.tick()

    def tick(self) -> None:
        ledger, self._ticked = self._active.ledger, time.monotonic()
        self._read_clocks()
        ledger.seconds_left = left = self._seconds_left()
        self._display.update(
            ledger, None if left is None else ledger.wall_seconds / (ledger.wall_seconds + left + 1e-9)
        )
        if time.monotonic() - self._written >= STATUS_SECONDS:
            self._active.run.write_ledger(ledger)
            self._written = time.monotonic()

    def _read_clocks(self) -> None:
        ledger, elapsed = self._active.ledger, self._now() - self._began
        ledger.wall_seconds = self._before.wall_seconds + elapsed
        ledger.worker_seconds = self._before.worker_seconds + elapsed * ledger.workers
        ledger.master_cpu_seconds = self._before.master_cpu_seconds + time.thread_time() - self._cpu_began
        self._sample()

    def _sample(self) -> None:
        ledger, last = self._active.ledger, self._sampled
        seconds = ledger.wall_seconds - last.wall_seconds
        # A short job, or one in the master's own process, starts and ends between two samples.
        unseen = min(seconds, max(ledger.task_seconds - last.task_seconds, 0.0))
        ledger.timeline.record(
            last.wall_seconds,
            ledger.wall_seconds,
            running=max(last.jobs_running * seconds, unseen),
            waiting=last.jobs_waiting * seconds,
            evictions=ledger.evictions - last.evictions,
            failures=ledger.jobs_failed - last.jobs_failed,
        )
        self._sampled = copy(ledger)

    def _seconds_left(self) -> float | None:
        """The rest of this step at the measured pace, and the iterations after it at the length of the latest."""
        iterations, ledger = self._active.progress.iterations_left, self._active.ledger
        if iterations is None or not math.isfinite(iterations) or not ledger.pace.time:
            return None
        workers = max(1, min(ledger.workers, ledger.step_tasks))
        step = float(self._costs.sum()) * ledger.pace.time / ledger.pace.cost / workers
        rest = step * (1 - ledger.step_tasks_done / max(ledger.step_tasks, 1))
        return rest + max(iterations - 1, 0) * (self._iteration_seconds or step)
