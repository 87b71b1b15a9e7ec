"""Gets a step's tasks done on a back end: keeps the workers busy, and holds the one retry policy."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gridsolve.errors import SolveError
from gridsolve.formats.text import counted
from gridsolve.master.display import duration
from gridsolve.master.ledger import Ledger
from gridsolve.master.step_files import StepFiles
from gridsolve.master.task_queue import TaskQueue, spans
from gridsolve.submit.backend import MACHINE_FAILURES, PATIENCE, SLOWEST, Backend, Event, Job, Pool, allowed_seconds

STRIKES = 10
"""A task that has been in this many failed jobs stops the run. A missed deadline counts as `DEADLINE_STRIKES`."""

DEADLINE_STRIKES = 3
EVICTIONS = 3
"""A job that has been evicted this often is split."""

SUBMIT_AT_ONCE = 500
"""The first workers of a large pool need not wait for the last bundle."""

SHORTEST_POLL, LONGEST_POLL = 0.2, 30.0
"""In seconds. Between them, a wait lasts a tenth of the time since the last event."""

REVIEWS_PER_JOB = 20
"""How often, in the usual length of a job, deadlines and stragglers are looked at."""


@dataclass
class LiveJob:
    """A job that the back end has."""

    span: range
    since: float
    """When it started, or else when it began to wait."""

    began: float | None = None
    """When it last started."""

    running: bool = False
    machine: str = ""
    evictions: int = 0
    twin: str = ""
    """The other job with the same tasks, if one of them straggled."""


class Dispatcher:
    def __init__(self, backend: Backend, alive: Collection[str], ledger: Ledger, note: Callable[[str], None]) -> None:
        """`alive` names the jobs that an earlier master left."""
        self._backend, self._ledger, self._note = backend, ledger, note
        self._pool = backend if isinstance(backend, Pool) else None
        self._inherited = list(alive)
        self._live: dict[str, LiveJob] = {}
        self._longest = float("inf")
        self._failures: Counter[str] = Counter()
        self._avoid: tuple[str, ...] = ()
        ledger.workers = ledger.jobs_running = ledger.jobs_waiting = 0

    @property
    def job_seconds(self) -> float:
        """The length to aim at, which shrinks when the site ends jobs for theirs."""
        return min(self._backend.job_seconds, self._longest)

    def complete(self, step: StepFiles, tick: Callable[[], None]) -> None:
        """Return when every task has a result. Calls `tick` after each wait."""
        self._step = step
        self._strikes = np.zeros(len(step.done), np.uint8)
        self._queue = TaskQueue(step.costs, self._adopt(), self._backend.workers)
        heard = reviewed = self._backend.now()
        while step.tasks_left:
            self._fill()
            events = self._backend.poll(min(max((self._backend.now() - heard) / 10, SHORTEST_POLL), LONGEST_POLL))
            now = self._backend.now()
            for event in events:
                self._handle(event, now)
                heard = now
            if step.tasks_left and now - reviewed >= self._backend.job_seconds / REVIEWS_PER_JOB:
                self._review(now)
                reviewed = now
            self._ledger.jobs_waiting = len(self._live) - self._ledger.jobs_running
            tick()
        self._cancel(list(self._live))

    def _adopt(self) -> NDArray[np.bool_]:
        """Take over the inherited jobs that are still of use. Returns the tasks that need a job."""
        waiting, useless = ~self._step.done, []
        for name in self._inherited:
            span = self._step.span(name)
            if span and waiting[span.start : span.stop].any():
                self._live[name] = LiveJob(span, self._backend.now())
                waiting[span.start : span.stop] = False
            else:
                useless.append(name)
        if useless:
            self._backend.cancel(useless)
        if self._live:
            self._note(f"Adopted {counted(len(self._live), 'job')} that the last master left.")
        self._inherited = []
        return waiting

    def _fill(self) -> None:
        jobs, wait_seconds = [], self._pool.step_seconds if self._pool else 0.0
        whole_step = getattr(self._backend, "detaches", False) and self._step.pace.rate is not None
        while self._queue and (whole_step or len(self._live) < self._backend.workers):
            wanted = self._queue.take(self._step.pace, self.job_seconds, wait_seconds)
            jobs.append(self._launch(wanted))
            self._queue.put(wanted[len(self._live[jobs[-1].name].span) :], first=True)
            if len(jobs) == SUBMIT_AT_ONCE:
                self._backend.submit(jobs)
                jobs = []
        if jobs:
            self._backend.submit(jobs)

    def _launch(self, span: range) -> Job:
        job, span = self._step.write_job(span, self._avoid)
        self._live[job.name] = LiveJob(span, self._backend.now())
        return job

    def _handle(self, event: Event, now: float) -> None:
        live = self._live.get(event.job)
        if event.kind == "fatal" and (live or not event.job):
            raise SolveError(event.detail)
        if event.kind == "waiting":
            self._ledger.message = event.detail
            self._note(event.detail)
        if live is None:
            return
        live.machine = event.machine or live.machine
        if event.kind == "started" and not live.running:
            self._set_running(live, True)
            live.since, live.began, self._ledger.message = now, now, ""
            if live.machine not in self._failures:
                self._judge(live.machine, failed=False)
        elif event.kind == "evicted" and live.running:
            self._ledger.evictions += 1
            self._ledger.evicted_seconds += now - live.since
            self._set_running(live, False)
            live.since = now
            live.evictions += 1
            if live.evictions >= EVICTIONS:
                self._retry(self._cancel([event.job])[0], f"The job was evicted {EVICTIONS} times.")
        elif event.kind == "finished":
            self._forget(event.job)
            trouble, machine = self._step.accept(event.job)
            live.machine = live.machine or machine
            self._judge(live.machine, failed=bool(trouble))
            if trouble:
                self._retry(live, f"{trouble} {event.detail}".strip())
            elif live.twin in self._live:
                self._cancel([live.twin])
        elif event.kind in ("lost", "not_started", "too_long"):
            self._forget(event.job)
            self._step.discard_bundle(event.job)
            if event.kind != "too_long":
                self._judge(live.machine, failed=True)
            elif self._step.in_sequence:
                self._longest = min(self._longest, max(now - (live.began or now), 1.0) / 2)
            elif len(live.span) > 1 and (seconds := self._expected(live)):
                self._longest = min(self._longest, seconds / 2)
            if event.kind == "not_started":
                self._note(event.detail)
                if self._failures[live.machine] >= MACHINE_FAILURES and not self._avoid:
                    raise SolveError(f"The jobs keep failing to start, last on {live.machine}.\n{event.detail}")
            self._retry(live, event.detail or "The job left the queue with no result.")

    def _set_running(self, live: LiveJob, running: bool) -> None:
        self._ledger.jobs_running += running - live.running
        self._ledger.workers = max(self._ledger.workers, self._ledger.jobs_running)
        live.running = running

    def _forget(self, name: str) -> LiveJob:
        live = self._live.pop(name)
        self._set_running(live, False)
        return live

    def _cancel(self, names: list[str]) -> list[LiveJob]:
        if names:
            self._backend.cancel(names)
        for name in names:
            self._step.discard_bundle(name)
        return [self._forget(name) for name in names]

    def _expected(self, live: LiveJob) -> float | None:
        return self._step.pace.seconds(self._queue.cost(live.span))

    def _judge(self, machine: str, failed: bool) -> None:
        """Avoid the machines that keep failing, as long as another is known."""
        if not machine or (not failed and self._failures.get(machine) == 0):
            return
        self._failures[machine] = self._failures[machine] + 1 if failed else 0
        bad = tuple(name for name, count in self._failures.items() if count >= MACHINE_FAILURES)
        known = set(self._failures)
        if len(bad) == len(known) and self._pool:
            known.update(self._pool.machines())
        self._avoid = bad if len(bad) < len(known) else ()
        if failed and machine in self._avoid:
            self._note(f"Avoiding the machine {machine}, which failed {MACHINE_FAILURES} jobs in a row.")

    def _retry(self, live: LiveJob, trouble: str, strikes: int = 1) -> None:
        """Queue a failed job's tasks again, in halves, so that one bad task cannot hold back the others."""
        self._ledger.jobs_failed += 1
        part = slice(live.span.start, live.span.stop)
        missing = spans(~self._step.done[part], part.start)
        if live.twin in self._live:
            return
        self._strikes[part] += strikes
        for span in missing:
            if self._strikes[span.start] >= STRIKES:
                where = f", last on {live.machine}" if live.machine else ""
                raise SolveError(
                    f"Iteration {self._ledger.iterations + 1}: the jobs for task {span.start} keep failing{where}.\n"
                    f"{trouble}"
                )
            self._ledger.tasks_resubmitted += len(span)
            self._queue.put(span[: len(span) // 2], first=True)
            self._queue.put(span[len(span) // 2 :], first=True)

    def _review(self, now: float) -> None:
        """Give up on jobs that are past their deadline, and run stragglers twice on workers that would be idle."""
        job_seconds, copies = self._backend.job_seconds, []
        for name, live in list(self._live.items()):
            age, expected = now - live.since, self._expected(live)
            if age > self._deadline(live, expected):
                if live.running:
                    trouble = f"A job had not ended after {duration(age)}: it hangs, or its machine is gone."
                else:
                    trouble = f"A job had not started after {duration(age)}. {self._ledger.message}".strip()
                self._note(trouble)
                self._retry(self._cancel([name])[0], trouble, DEADLINE_STRIKES)
            elif expected is not None and not (live.twin or self._queue):
                late = age > 2 * expected + (job_seconds / 5 if live.running else 2 * job_seconds)
                if late and len(self._live) < self._backend.workers:
                    copies.append(self._launch(live.span))
                    live.twin, self._live[copies[-1].name].twin = copies[-1].name, name
                    self._ledger.tasks_duplicated += len(live.span)
        if copies:
            self._backend.submit(copies)

    def _deadline(self, live: LiveJob, expected: float | None) -> float:
        if not live.running:
            return PATIENCE + SLOWEST * (expected or 0)
        misses = int(self._strikes[live.span.start]) // DEADLINE_STRIKES
        return allowed_seconds(expected, self._backend.job_seconds, misses)
