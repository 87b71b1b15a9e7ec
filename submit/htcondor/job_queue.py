"""One run's jobs in a schedd's queue: submits them, answers their holds, and says what became of them.

News comes from the event log, and is checked against a rare query. Whatever the schedd is asked waits while it is away.
"""

import hashlib
import os
import sys
import time
import warnings
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from gridsolve.errors import SolveError
from gridsolve.submit.backend import Event, EventKind
from gridsolve.submit.htcondor import holds, schedd
from gridsolve.submit.htcondor.event_log import EventLog
from gridsolve.submit.htcondor.options import PoolOptions, whole_line
from gridsolve.submit.htcondor.submit_file import Request, describe, last_words, literal, resource_lines, resources

if TYPE_CHECKING:
    from classad2 import ClassAd
    from htcondor2 import Schedd

QUERY_SECONDS = 30.0
REFUSALS = 3
"""A schedd that answers queries, yet turns down so many submits in a row, has its reasons."""

SHORTEST_PAUSE, LONGEST_PAUSE = 0.5, 60.0
"""The seconds before a schedd that was away, or had no room for more jobs, is tried again."""

IDLE_SECONDS, BUSY_SECONDS = 20.0, 300.0
"""After the first, a job that has not started is checked against the machines. After the second, the user is told."""

CLAIM_SECONDS = 10
"""With its claims kept so long, the next step's jobs start without waiting for the negotiator."""

_IDLE, _RUNNING, _REMOVED, _COMPLETED, _HELD = 1, 2, 3, 4, 5
_PROJECTION = [
    *("ClusterId", "ProcId", "GridsolveJob", "GridsolveKind", "JobStatus", "RemoteHost", "LastRemoteHost"),
    *("HoldReason", "HoldReasonCode", "HoldReasonSubCode", "StageInFinish"),
    *("RemoveReason", "VacateReason", "VacateReasonCode"),
    *("RequestMemory", "RequestDisk", "RequestGPUs", "NumShadowStarts", "NumJobStarts"),
]
_PER_JOB = (
    *("arguments", "transfer_input_files", "transfer_output_remaps", "error", "output"),
    *("MY.GridsolveJob", "job_lease_duration"),
)
"""The submit commands that differ between the jobs of one cluster."""


@dataclass
class Entry:
    sizes: dict[str, int]
    """The megabytes of memory and disk that it asked for at first."""

    id: str = ""
    """HTCondor's cluster.proc, once the job is known to be in the queue."""

    gpu: bool = False
    spooled: bool = False
    running: bool = False
    machine: str = ""
    hold: str = ""
    since: float = field(default_factory=time.monotonic)


class JobQueue:
    """Speaks in the back ends' events, with the names of requests as jobs."""

    def __init__(self, options: PoolOptions, run_id: str, folder: Path, kind: str, lines: dict[str, str]) -> None:
        """Adopts the run's jobs of this `kind`, and removes the others. Each new job gets `lines`."""
        self._htcondor = schedd.bindings()
        self._options, self._folder = options, folder.absolute()
        literal(str(self._folder))
        # A copy of a run directory has the same id, but is another run.
        tag = hashlib.sha256(os.fsencode(f"{run_id} {folder.resolve()}")).hexdigest()[:16]
        self._ours = f'GridsolveRun == "{tag}"'
        self._lines = {"MY.GridsolveRun": f'"{tag}"', "MY.GridsolveKind": f'"{kind}"', **lines}
        self._lines["batch_name"] = f"gridsolve-{run_id}"
        self._sizes = resources(options)
        self.entries: dict[str, Entry] = {}
        self._names: dict[str, str] = {}
        self._unsent: dict[str, Request] = {}
        self._unwanted: list[str] = []
        self._events: list[Event] = []
        self._refusals, self._unsure = 0, False
        self._queried = self._diagnosed = self._moved = self._answered = time.monotonic()
        self._query_due = self._retry_due = self._submit_due = 0.0
        self._most_at_once = sys.maxsize
        self._limit, self._limited = "", 0.0
        self.mismatch = ""
        """Why the job that has waited longest matches no machine, if it does not."""

        self._schedd: Schedd = None
        ads = schedd.ask(options, self._ours, _PROJECTION)
        # A spooled job's log stays on the schedd's machine.
        self._log = None if options.schedd else EventLog(self._folder / f"{kind}.log")
        if self._log:
            list(self._log.read())  # What happened before now is in the ads.
        for ad in ads:
            if ad.get("GridsolveKind") == kind and ad["JobStatus"] != _REMOVED:
                self.entries[ad["GridsolveJob"]] = Entry(dict(self._sizes), gpu=bool(ad.get("RequestGPUs")))
                self._identify(ad["GridsolveJob"], _id(ad))
        schedd.fit_workers(options)
        self._overrides: dict[str, str] = {}
        if kind == "jobs" and schedd.reuses_claims(options):
            self._lines["keep_claim_idle"] = str(CLAIM_SECONDS)
        if schedd.drops_kept_claims(options):
            self._overrides["keep_claim_idle"] = "0"
            self.tell(
                "waiting", "keep_claim_idle is left out, since this schedd may leave a kept claim idle for minutes."
            )

    def machines(self) -> set[str]:
        """Those that could run this run's jobs."""
        return schedd.machines(self._options, self._ours)

    def startds(self, name: str) -> tuple[str, set[str]]:
        """The startd on which this job ran last, and all that could have run it."""
        job = f'{self._ours} && GridsolveJob == "{name}"'
        ad = schedd.latest_job(self._options, job) or {}
        last = schedd.startd(ad.get("RemoteHost") or ad.get("LastRemoteHost"))
        return last, set(map(schedd.startd, schedd.slot_names(self._options, job)))

    @property
    def gpus(self) -> int:
        return sum(entry.gpu for entry in self.entries.values())

    def submit(self, requests: Iterable[Request]) -> None:
        if not self.entries:
            self._moved = time.monotonic()
            if self._log:
                self._log.shorten()
        for request in requests:
            self.entries[request.name] = Entry(dict(self._sizes), gpu=request.gpu)
            self._unsent[request.name] = request
        self._talk()

    def remove(self, names: Collection[str]) -> None:
        for name in self.entries.keys() & names:
            self._unwanted += filter(None, [self._forget(name).id])
        self._talk()

    def news(self) -> list[Event]:
        """The events since the last call. Cheap, since the schedd is asked only when that is due."""
        self._read_log()
        self._talk()
        events, self._events = self._events, []
        return events

    def close(self) -> None:
        """Remove all of the run's jobs."""
        if self._log:
            self._log.delete()
        for pause in (0, 1, 2):
            time.sleep(pause)
            with suppress(self._htcondor.HTCondorException):
                (self._schedd or schedd.locate(self._options)).act(self._htcondor.JobAction.Remove, self._ours)
                return
            self._schedd = None
        with suppress(OSError, ValueError):
            print(f"The schedd is away. Remove what is left: condor_rm -constraint '{self._ours}'", file=sys.stderr)

    def _talk(self) -> None:
        """Do what is due at the schedd, and back off for a quarter of the time that it has been away."""
        now = time.monotonic()
        query = self._unsure or now >= self._query_due
        if now < self._retry_due or not (query or self._unwanted or self._room()):
            return
        if self._schedd:
            self._answered = now
        refusals = self._refusals
        try:
            self._schedd = self._schedd or schedd.locate(self._options)
            if query:
                self._reconcile()
            if self._unwanted:
                self._schedd.act(self._htcondor.JobAction.Remove, self._unwanted, "gridsolve has no more use for it")
                self._unwanted = []
            self._send()
        except self._htcondor.HTCondorException as error:
            away = time.monotonic() - self._answered
            self._schedd, self._unsure = None, True
            if self._refusals <= refusals:  # Something other than a submit failed, so the count starts again.
                self._refusals = 0
            self._retry_due = time.monotonic() + _pause(away)
            reason = " ".join(str(error).split())
            if self._refusals and schedd.turn_to_commands(self._options):  # They may get in, or else say why not.
                self._refusals = 0
            elif self._refusals >= REFUSALS:
                self.tell("fatal", f"HTCondor refuses the jobs: {reason}\nCheck the options and `submit_lines`.")
            elif away > self._options.patience:
                self.tell("fatal", f"The schedd has not answered for {away:.0f} s ({reason}). Resume when it is back.")
            elif away > 1 and not self._refusals:
                self.tell("waiting", "The schedd does not answer. The run waits for it.")

    def _room(self) -> int:
        """How many of the jobs that are not yet in the queue may go there now."""
        if not self._unsent or time.monotonic() < self._submit_due:
            return 0
        room = len(self._unsent)
        if most := whole_line(self._options, "max_materialize"):
            room = min(room, most - len(self._names))
        if most := whole_line(self._options, "max_idle"):
            room = min(room, most - sum(not self.entries[name].running for name in self._names.values()))
        return max(room, 0)

    def _send(self) -> None:
        """Submit what there is room for. Where the schedd limits jobs, submit fewer at once, and then wait."""
        most = self._most_at_once
        while room := min(self._room(), most):
            first = next(iter(self._unsent.values()))
            alike = [other for other in self._unsent.values() if _kind(other) == _kind(first)][:room]
            try:
                self._submit_cluster(alike)
                self._limit = ""
            except self._htcondor.HTCondorException as error:
                if not (limit := schedd.limit_in(str(error))):
                    raise
                self._refusals, most = 0, len(alike) // 2
                if limit == "MAX_JOBS_PER_SUBMISSION" and most:
                    self._most_at_once = most
                if not most:
                    self._wait_for_room(limit)

    def _wait_for_room(self, limit: str) -> None:
        now = time.monotonic()
        if not self._limit:
            self._limit, self._limited = limit, now
        self._submit_due = now + _pause(now - self._limited)
        obstacle = schedd.waiting_for_room(limit)
        self.tell("waiting", obstacle)
        if not self._names and now - self._moved > self._options.patience:
            self._give_up(obstacle)

    def _submit_cluster(self, requests: list[Request]) -> None:
        lines = self._lines | resource_lines(self._sizes) | ({"log": self._log.path.name} if self._log else {})
        descriptions = [describe(each, self._options, self._folder, lines) | self._overrides for each in requests]
        columns = {f"gridsolve{n}": key for n, key in enumerate(_PER_JOB) if key in descriptions[0]}
        shared = self._htcondor.Submit(descriptions[0] | {key: f"$({column})" for column, key in columns.items()})
        rows = ({column: description[key] for column, key in columns.items()} for description in descriptions)
        self._refusals += 1
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if not self._options._by_commands and (page := shared.issue_credentials()):
                raise SolveError(f"The site wants you to log in before it takes jobs. Visit {page}, then resume.")
            result = self._schedd.submit(shared, itemdata=rows, spool=not self._log)
        self._refusals = 0
        for warning in caught:
            self.tell("waiting", f"HTCondor warns: {str(warning.message).strip()}")
        for process, request in enumerate(requests):
            self._identify(request.name, f"{result.cluster()}.{process}")
            self.entries[request.name].since = time.monotonic()
        if not self._log:
            self._schedd.spool(result)
            for request in requests:
                self.entries[request.name].spooled = True

    def _identify(self, name: str, job_id: str) -> None:
        self.entries[name].id, self._names[job_id] = job_id, name
        self._unsent.pop(name, None)

    def _forget(self, name: str) -> Entry:
        entry = self.entries.pop(name)
        self._names.pop(entry.id, None)
        self._unsent.pop(name, None)
        return entry

    def _read_log(self) -> None:
        for job_id, kind, detail in self._log.read() if self._log else ():
            if (name := self._names.get(job_id)) is None:
                continue
            if kind == "started":
                self._set_running(name, True, detail)
            elif kind == "evicted":
                self._set_running(name, False)
            elif kind == "held":
                self._query_due = min(self._query_due, self._queried + 1)
            elif kind == "not_started":
                self._answer_start_failure(name, detail)
            elif kind == "removed":
                self._answer_removal(name, detail)
            else:
                self._leave(name, kind, detail)

    def _reconcile(self) -> None:
        ads = self._schedd.query(self._ours, _PROJECTION)
        self._queried = now = time.monotonic()
        # Without a log the queue is the only news, and a long queue is dearer to ask for.
        pause = QUERY_SECONDS if self._log else max(2.0, len(ads) / 10, (now - self._moved) / 20)
        self._query_due, self._unsure = now + min(pause, QUERY_SECONDS, self._options.patience / 4), False
        self._read_log()
        missing = set(self._names)
        for ad in ads:
            name, job_id = ad["GridsolveJob"], _id(ad)
            missing.discard(job_id)
            if name in self._unsent:  # A submit that raised has queued it all the same.
                self._identify(name, job_id)
                self._refusals = 0
            if job_id in self._names:
                self._update(name, ad)
            elif ad["JobStatus"] != _REMOVED:
                self._unwanted.append(job_id)
        for job_id in missing:
            name = self._names[job_id]
            past = None if self._log else schedd.latest_job(self._options, _constraint(job_id))
            if past and "RemoveReason" in past:
                self._answer_removal(name, past["RemoveReason"])
            else:
                self._leave(name, "finished", "It left the queue with no event.")
        self._watch(now)

    def _update(self, name: str, ad: "ClassAd") -> None:
        status, entry = ad["JobStatus"], self.entries[name]
        entry.hold = ""
        if status == _HELD:
            self._answer_hold(name, ad)
        elif status == _REMOVED:
            self._answer_removal(name, str(ad.get("RemoveReason", "")))
        elif status == _IDLE and ad.get("VacateReasonCode") in holds.START_FAILURES:
            self._answer_start_failure(name, str(ad.get("VacateReason", "")))
        elif status != _COMPLETED and ad.get("NumShadowStarts", 0) - ad.get("NumJobStarts", 0) >= holds.FALSE_STARTS:
            entry.machine = schedd.machine(ad.get("LastRemoteHost"))
            self._answer_start_failure(name, holds.NO_REASON)
        elif status == _COMPLETED and not self._log:
            self._set_running(name, True, schedd.machine(ad.get("LastRemoteHost")))
            detail = ""
            try:
                self._schedd.retrieve(entry.id)
            except self._htcondor.HTCondorException as error:
                self._schedd.query("false")  # Raises if the schedd is at fault, and not this job's files.
                detail = f"Its files could not be fetched: {error}"
            self._unwanted.append(entry.id)
            self._leave(name, "finished", detail)
        elif status == _RUNNING:
            self._set_running(name, True, schedd.machine(ad.get("RemoteHost")))
        elif status == _IDLE and (not self._log or entry.since < self._queried - 5):  # The log may be ahead.
            self._set_running(name, False)

    def _answer_start_failure(self, name: str, reason: str) -> None:
        entry = self.entries[name]
        entry.machine = schedd.machine_in(reason) or entry.machine
        self._unwanted.append(entry.id)
        self._leave(name, "not_started", f"The job could not start: {reason.rstrip('.')}.")

    def _answer_removal(self, name: str, reason: str) -> None:
        answer = holds.answer_to_removal(reason) if self.entries[name].machine else "retry"
        if answer in self._sizes and not holds.beyond_limit(
            self._options, answer, size := 2 * self.entries[name].sizes[answer]
        ):
            self._sizes[answer] = max(self._sizes[answer], size)
            self.tell("waiting", f"A job ran out of {answer}, so jobs now ask for {self._sizes[answer]}MB.")
        detail = f"The job was removed: {reason.rstrip('.') or 'no reason was given'}."
        self._leave(name, "too_long" if answer == "split" else "lost", detail)

    def _answer_hold(self, name: str, ad: "ClassAd") -> None:
        entry, reason = self.entries[name], str(ad.get("HoldReason", ""))
        answer = holds.answer(ad.get("HoldReasonCode", 0), ad.get("HoldReasonSubCode", 0), reason)
        detail = f"Job {entry.id} was held: {reason.rstrip('.')}."
        if answer == "leave":
            self._set_running(name, False)
            entry.hold = f"{detail} `condor_release -constraint '{self._ours}'` lets the run go on."
        elif answer in ("memory", "disk"):
            # The ad has memory in megabytes, and disk in kilobytes.
            attribute, unit = ("RequestMemory", 1) if answer == "memory" else ("RequestDisk", 1024)
            size = 2 * ad.eval(attribute) // unit
            if limit := holds.beyond_limit(self._options, answer, size):
                self.tell("fatal", f"{detail} {limit}")
                return
            self._sizes[answer] = max(self._sizes[answer], size)
            self._schedd.edit(entry.id, attribute, str(size * unit))
            self._schedd.act(self._htcondor.JobAction.Release, entry.id)
            self._set_running(name, False)
            self.tell("waiting", f"A job ran out of {answer}, so jobs now ask for {self._sizes[answer]}MB.")
        elif answer == "stop":
            self.tell("fatal", f"{detail} Submitting it again cannot help: remove the cause, then resume.")
        elif answer != "spooling" or not (entry.spooled or ad.get("StageInFinish")):  # Then it was cut off.
            self._unwanted.append(entry.id)
            self._leave(name, "too_long" if answer == "split" else "lost", detail)

    def _watch(self, now: float) -> None:
        """Say why jobs do not start, and give up if that has stopped the whole run for too long."""
        entries, patience = self.entries.values(), self._options.patience
        if any(entry.running for entry in entries):
            self._moved = now
        idle = [entry for entry in entries if entry.id and not (entry.running or entry.hold)]
        waited = now - min((entry.since for entry in idle), default=now)
        if waited < min(IDLE_SECONDS, patience / 4):
            self.mismatch = ""
        elif now - self._diagnosed >= min(waited / 2, 600.0):
            self._diagnosed, oldest = now, min(idle, key=lambda entry: entry.since)
            for ad in self._schedd.query(_constraint(oldest.id)):
                self.mismatch = schedd.mismatch(self._options, ad)
            if not self.mismatch and waited > BUSY_SECONDS:
                self.tell("waiting", "Jobs wait for machines that are busy or decline them: see condor_q -analyze.")
        held = next((entry.hold for entry in entries if entry.hold), "")
        if obstacle := self.mismatch or held:
            self.tell("waiting", obstacle)
            if now - self._moved > patience and (self.mismatch or not idle):
                self._give_up(obstacle)

    def _give_up(self, obstacle: str) -> None:
        self.tell(
            "fatal", f"No job has run for {self._options.patience:g} s, which is the option `patience`. {obstacle}"
        )

    def _set_running(self, name: str, running: bool, machine: str = "") -> None:
        entry = self.entries[name]
        entry.machine = machine or entry.machine
        if running != entry.running:
            entry.running = running
            self._moved = entry.since = time.monotonic()
            self._events.append(Event(name, "started" if running else "evicted", entry.machine))

    def _leave(self, name: str, kind: EventKind, detail: str) -> None:
        entry = self._forget(name)
        self._moved = time.monotonic()
        self._events.append(Event(name, kind, entry.machine, f"{detail}\n{last_words(self._folder, name)}".strip()))

    def tell(self, kind: EventKind, detail: str) -> None:
        self._events.append(Event("", kind, detail=detail))


def _pause(waited: float) -> float:
    return min(max(waited / 4, SHORTEST_PAUSE), LONGEST_PAUSE)


def _kind(request: Request) -> tuple[bool, tuple[str, ...], bool]:
    """What the jobs of one cluster have in common."""
    return request.gpu, request.avoid, request.checkpoints


def _constraint(job_id: str) -> str:
    return "ClusterId == {} && ProcId == {}".format(*job_id.split("."))


def _id(ad: "ClassAd") -> str:
    return f"{ad['ClusterId']}.{ad['ProcId']}"
