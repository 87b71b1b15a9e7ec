"""One run's pilots. worker/pilot.py is the other side, and describes the files by which the two speak."""

import json
import os
import secrets
import shutil
import time
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from gridsolve.formats.files import write_file
from gridsolve.submit.backend import MACHINE_FAILURES, Event, EventKind, Job
from gridsolve.submit.htcondor import launcher
from gridsolve.submit.htcondor.job_queue import JobQueue
from gridsolve.submit.htcondor.options import PoolOptions, wants_gpu
from gridsolve.submit.htcondor.submit_file import Request
from gridsolve.worker.pilot import DRAFTS, HEARTBEAT, INBOXES, NO_CHIRP, REPORTS, Report, Ticket

IDLE_SECONDS = 300.0
"""A pilot leaves after so long without work or without its master, or after `patience` if that is less."""

SHARE_OF_LIMIT = 0.7
"""Once a site has ended a pilot for its length, later ones retire within this share of that time."""

BAD_MACHINES = 10
"""If pilots fail on so many machines and work on none, the fault is not the machines'."""


class NoChirp(Exception):
    """The pool runs pilots but gives them no Chirp, so `jobs` need another way."""

    def __init__(self, reason: str, jobs: list[Job]) -> None:
        self.reason, self.jobs = reason, jobs


class Crew:
    """Hands jobs to idle pilots, and keeps as many pilots as there are jobs."""

    def __init__(self, options: PoolOptions, lifetime: float, run_id: str, folder: Path) -> None:
        self._options, self._folder = options, folder
        self._queue = JobQueue(options, run_id, folder, "pilots", {"want_io_proxy": "true"})
        if not self._queue.entries:
            self._clear()
        for name in (INBOXES, REPORTS, DRAFTS):
            (folder / name).mkdir(parents=True, exist_ok=True)
        self._lifetime, self._idle_seconds = lifetime, min(options.patience, IDLE_SECONDS)
        self._files: tuple[Path, ...] = ()
        self._waiting: dict[str, Job] = {}
        self._busy: dict[str, Job] = {}
        self._idle: dict[str, None] = {}  # In order, so that the pilot that worked last gets the next job.
        self._silent_since: dict[str, float] = {}
        self._sound: dict[str, float] = {}  # When each pilot first asked for work.
        self._chirp_works = False
        self._failures: Counter[str] = Counter()
        self._last_failure, self._failed_at = "", 0.0
        self._avoid: tuple[str, ...] = ()
        self._events: list[Event] = []
        self._beat_due = self._hiring_due = 0.0
        for pilot in self._queue.entries:
            with suppress(OSError, ValueError):
                self._start(pilot, _job_of(Ticket(**json.loads(self._inbox(pilot).read_bytes())), folder))
        self.inherited: Collection[str] = [job.name for job in self._busy.values()]

    def submit(self, jobs: Sequence[Job]) -> None:
        for job in jobs:
            self._waiting[job.name], self._avoid = job, job.avoid
        self._hand_out()

    def cancel(self, names: Collection[str]) -> None:
        for name in names:
            self._waiting.pop(name, None)
        for pilot in [pilot for pilot, job in self._busy.items() if job.name in names]:
            self._take_back(pilot)
            self._silent_since[pilot] = time.monotonic()

    def news(self) -> list[Event]:
        # A pilot's last report is written before its end is logged, and must be heard first.
        happenings = self._queue.news()
        machines = {event.job: event.machine for event in happenings}
        for pilot, report in self._reports():
            self._hear(pilot, report, machines)
        for event in happenings:
            self._follow(event)
        self._hand_out()
        if (now := time.monotonic()) >= self._beat_due:
            self._beat_due = now + self._idle_seconds / 10
            write_file(self._folder / HEARTBEAT, repr(time.time()).encode(), durable=False)
            self._dismiss([pilot for pilot, since in self._silent_since.items() if now - since > 2 * IDLE_SECONDS])
            # The machines that are not avoided may not exist, or may never take a pilot.
            stuck = self._queue.mismatch or now - self._failed_at > self._options.patience
            if stuck and self._bad_machines() and not self._chirp_works:
                self._give_up()
        events, self._events = self._events, []
        return events

    def machines(self) -> set[str]:
        return self._queue.machines()

    def close(self) -> None:
        self._queue.close()
        self._clear()

    def _clear(self) -> None:
        launcher.clear(self._folder)
        shutil.rmtree((self._folder / HEARTBEAT).parent, ignore_errors=True)

    def _reports(self) -> list[tuple[str, Report]]:
        reports, taken = [], self._folder / DRAFTS / "taken"
        for path in list((self._folder / REPORTS).iterdir()):
            with suppress(OSError, ValueError, TypeError):
                # Moved before it is read, or a newer report could be deleted unread.
                reports.append((path.name, Report(**json.loads(path.replace(taken).read_bytes()))))
        return reports

    def _hear(self, pilot: str, report: Report, machines: dict[str, str]) -> None:
        entry = self._queue.entries.get(pilot)
        machine = entry.machine if entry else machines.get(pilot, "")
        if pilot in self._busy and self._busy[pilot].name == report.done:
            self._events.append(Event(self._take_back(pilot).name, "finished", machine, report.trouble))
        if entry is None and pilot not in machines:
            return
        self._chirp_works = True
        self._sound.setdefault(pilot, time.monotonic())
        self._silent_since.pop(pilot, None)
        del self._failures[machine], self._failures[""]
        if report.leaving:
            self._release(pilot, "evicted", machine)
        elif pilot not in self._busy:
            self._idle[pilot] = None

    def _follow(self, event: Event) -> None:
        """Pass on what has happened to a pilot as what has happened to its job."""
        pilot = event.job
        if event.kind in ("waiting", "fatal"):
            self._events.append(event)
        elif event.kind == "evicted":
            self._release(pilot, "evicted", event.machine)
        elif event.kind != "started":
            if event.kind == "too_long" and pilot in self._sound:
                self._lifetime = min(self._lifetime, SHARE_OF_LIMIT * (time.monotonic() - self._sound[pilot]))
            self._release(pilot, "too_long" if event.kind == "too_long" else "lost", event.machine, event.detail)
            self._silent_since.pop(pilot, None)
            if pilot not in self._sound:
                self._count_failure(event)
            self._sound.pop(pilot, None)

    def _count_failure(self, event: Event) -> None:
        """A pilot has left without ever asking for work."""
        self._last_failure, self._failed_at = event.detail, time.monotonic()
        if NO_CHIRP in event.detail:
            self._lacks_chirp(event)
            return
        self._failures[event.machine] += 1
        if self._failures[event.machine] < (MACHINE_FAILURES if event.machine else 3 * self._options.workers + 3):
            return
        bad = set(self._bad_machines())
        everywhere = not event.machine or len(bad) >= BAD_MACHINES or set() < self.machines() <= bad
        if everywhere and not self._sound:
            self._give_up()
        elif event.machine and self._failures[event.machine] == MACHINE_FAILURES:
            note = f"Avoiding the machine {event.machine}, where pilots fail to start. {event.detail}"
            self._events.append(Event("", "waiting", detail=note))

    def _lacks_chirp(self, event: Event) -> None:
        """Avoid the pilot's startd at once, unless the fault seems to be the whole pool's."""
        last, fitting = self._queue.startds(event.job)
        machine = last or event.machine
        self._failures[machine] = MACHINE_FAILURES
        bad = set(self._bad_machines())
        if not self._chirp_works and (not machine or len(bad) >= MACHINE_FAILURES or fitting <= bad):
            self._give_up()
        self._events.append(Event("", "waiting", detail=f"Avoiding the machine {machine}, where Chirp does not work."))

    def _give_up(self) -> None:
        if NO_CHIRP in self._last_failure:
            reason = self._last_failure[self._last_failure.index(NO_CHIRP) :]
            raise NoChirp(reason, [*self._busy.values(), *self._waiting.values()])
        self._events.append(Event("", "fatal", detail=f"The pilots keep failing to start.\n{self._last_failure}"))

    def _bad_machines(self) -> list[str]:
        return [name for name, count in self._failures.items() if name and count >= MACHINE_FAILURES]

    def _hand_out(self) -> None:
        while self._waiting and self._idle:
            pilot = self._idle.popitem()[0]
            if (entry := self._queue.entries.get(pilot)) is None or entry.machine in self._avoid:
                self._dismiss([pilot])
                continue
            job = self._waiting.pop(next(iter(self._waiting)))
            write_file(self._inbox(pilot), json.dumps(vars(_ticket_for(job, self._folder))).encode(), durable=False)
            self._start(pilot, job)
        lacking = min(self._options.workers, len(self._waiting) + len(self._busy) + len(self._silent_since))
        lacking -= len(self._queue.entries)
        if self._waiting and lacking > 0 and time.monotonic() >= self._hiring_due:
            self._add_pilots(lacking, next(iter(self._waiting.values())))
            self._hiring_due = time.monotonic() + 1

    def _add_pilots(self, count: int, job: Job) -> None:
        self._files = self._files or launcher.prepare(self._options, self._folder, job)
        gpus, avoid, requests = self._queue.gpus, (*self._avoid, *self._bad_machines()), []
        for _ in range(count):
            name = f"pilot-{secrets.token_hex(5)}"
            arguments = ("gridsolve.worker.pilot", name, f"{self._lifetime:g}", f"{self._idle_seconds:g}")
            requests.append(
                Request(name, arguments, self._files, None, wants_gpu(self._options, job.device, gpus), avoid)
            )
            gpus += requests[-1].gpu
        self._queue.submit(requests)

    def _start(self, pilot: str, job: Job) -> None:
        self._busy[pilot] = job
        self._events.append(Event(job.name, "started", self._queue.entries[pilot].machine))

    def _take_back(self, pilot: str) -> Job:
        self._inbox(pilot).unlink(missing_ok=True)
        return self._busy.pop(pilot)

    def _release(self, pilot: str, kind: EventKind, machine: str, detail: str = "") -> None:
        """A pilot has stopped working. An evicted one's job is the next to be handed out."""
        self._idle.pop(pilot, None)
        if pilot in self._busy:
            job = self._take_back(pilot)
            self._events.append(Event(job.name, kind, machine, detail))
            if kind == "evicted":
                self._waiting = {job.name: job} | self._waiting

    def _dismiss(self, pilots: list[str]) -> None:
        self._queue.remove(pilots)
        for pilot in pilots:
            self._sound.pop(pilot, None)
            self._silent_since.pop(pilot, None)

    def _inbox(self, pilot: str) -> Path:
        return self._folder / INBOXES / pilot


def _ticket_for(job: Job, folder: Path) -> Ticket:
    bundle, result, *inputs = (os.path.relpath(path, folder) for path in (job.bundle, job.result, *job.inputs))
    return Ticket(job.name, job.seconds, job.device, bundle, result, inputs)


def _job_of(ticket: Ticket, folder: Path) -> Job:
    paths = (ticket.bundle, ticket.result, *ticket.inputs)
    bundle, result, *inputs = (Path(os.path.normpath(folder / path)) for path in paths)
    return Job(ticket.name, bundle, tuple(inputs), result, ticket.seconds, device=ticket.device)
