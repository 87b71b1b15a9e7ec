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
from typing import Any

from gridsolve.submit.backend import Event
from gridsolve.submit.htcondor import holds, schedd
from gridsolve.submit.htcondor.event_log import EventLog
from gridsolve.submit.htcondor.options import PoolOptions
from gridsolve.submit.htcondor.submit_file import Request, describe, last_words, literal, resource_lines, resources

QUERY_SECONDS = 30.0
REFUSALS = 3
"""A schedd that answers queries, yet turns down so many submits in a row, has its reasons."""

_IDLE, _RUNNING, _REMOVED, _COMPLETED, _HELD = 1, 2, 3, 4, 5
_PROJECTION = [
    *("ClusterId", "ProcId", "GridsolveJob", "GridsolveKind", "JobStatus", "RemoteHost", "LastRemoteHost"),
    *("HoldReason", "HoldReasonCode", "HoldReasonSubCode", "StageInFinish"),
    *("RequestMemory", "RequestDisk", "RequestGPUs"),
]
_PER_JOB = ("arguments", "transfer_input_files", "transfer_output_remaps", "error", "MY.GridsolveJob")


@dataclass
class Entry:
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
        self._query_due = self._retry_due = 0.0
        self.mismatch = ""
        """Why the job that has waited longest matches no machine, if it does not."""

        self._schedd: Any = None
        ads = schedd.ask(options, self._ours, _PROJECTION)
        # A spooled job's log stays on the schedd's machine.
        self._log = None if options.schedd else EventLog(self._folder / f"{kind}.log")
        if self._log:
            list(self._log.read())  # What happened before now is in the ads.
        for ad in ads:
            if ad.get("GridsolveKind") == kind and ad["JobStatus"] != _REMOVED:
                self.entries[ad["GridsolveJob"]] = Entry(gpu=bool(ad.get("RequestGPUs")))
                self._identify(ad["GridsolveJob"], _id(ad))
        schedd.fit_workers(options)

    @property
    def gpus(self) -> int:
        return sum(entry.gpu for entry in self.entries.values())

    def submit(self, requests: Iterable[Request]) -> None:
        if not self.entries:
            self._moved = time.monotonic()
            if self._log:
                self._log.shorten()
        for request in requests:
            self.entries[request.name] = Entry(gpu=request.gpu)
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
        if now < self._retry_due or not (query or self._unsent or self._unwanted):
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
            self._refusals *= self._refusals > refusals  # They count only while nothing else fails.
            self._retry_due = time.monotonic() + min(max(away / 4, 0.5), 60.0)
            reason = " ".join(str(error).split())
            if self._refusals >= REFUSALS:
                self._tell("fatal", f"HTCondor refuses the jobs: {reason}\nCheck the options and `submit_lines`.")
            elif away > self._options.patience:
                self._tell("fatal", f"The schedd has not answered for {away:.0f} s ({reason}). Resume when it is back.")
            elif away > 1 and not self._refusals:
                self._tell("waiting", "The schedd does not answer. The run waits for it.")

    def _send(self) -> None:
        clusters: dict[tuple[bool, tuple[str, ...]], list[Request]] = {}
        for request in self._unsent.values():
            clusters.setdefault((request.gpu, request.avoid), []).append(request)
        lines = self._lines | resource_lines(self._sizes) | ({"log": self._log.path.name} if self._log else {})
        for requests in clusters.values():
            descriptions = [describe(request, self._options, self._folder, lines) for request in requests]
            columns = {f"gridsolve{n}": key for n, key in enumerate(_PER_JOB) if key in descriptions[0]}
            shared = descriptions[0] | {key: f"$({column})" for column, key in columns.items()}
            rows = ({column: description[key] for column, key in columns.items()} for description in descriptions)
            self._refusals += 1
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = self._schedd.submit(self._htcondor.Submit(shared), itemdata=rows, spool=not self._log)
            self._refusals = 0
            for warning in caught:
                self._tell("waiting", f"HTCondor warns: {str(warning.message).strip()}")
            for process, request in enumerate(requests):
                self._identify(request.name, f"{result.cluster()}.{process}")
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
            self._leave(self._names[job_id], "finished", "It left the queue with no event.")
        self._watch(now)

    def _update(self, name: str, ad: Any) -> None:
        status, entry = ad["JobStatus"], self.entries[name]
        entry.hold = ""
        if status == _HELD:
            self._answer_hold(name, ad)
        elif status == _REMOVED:
            self._leave(name, "lost", "The job was removed from the queue.")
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

    def _answer_hold(self, name: str, ad: Any) -> None:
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
                self._tell("fatal", f"{detail} {limit}")
                return
            self._sizes[answer] = max(self._sizes[answer], size)
            self._schedd.edit(entry.id, attribute, str(size * unit))
            self._schedd.act(self._htcondor.JobAction.Release, entry.id)
            self._set_running(name, False)
            self._tell("waiting", f"A job ran out of {answer}, so jobs now ask for {self._sizes[answer]}MB.")
        elif answer == "stop":
            self._tell("fatal", f"{detail} Submitting it again cannot help: remove the cause, then resume.")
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
        if waited < min(20.0, patience / 4):
            self.mismatch = ""
        elif now - self._diagnosed >= min(waited / 2, 600.0):
            self._diagnosed, oldest = now, min(idle, key=lambda entry: entry.since)
            cluster, process = oldest.id.split(".")
            for ad in self._schedd.query(f"ClusterId == {cluster} && ProcId == {process}"):
                self.mismatch = schedd.mismatch(self._options, ad)
            if not self.mismatch and waited > 300:
                self._tell("waiting", "Jobs wait for machines that are busy or decline them: see condor_q -analyze.")
        held = next((entry.hold for entry in entries if entry.hold), "")
        if obstacle := self.mismatch or held:
            self._tell("waiting", obstacle)
            if now - self._moved > patience and (self.mismatch or not idle):
                self._tell("fatal", f"No job has run for {patience:g} s, which is the option `patience`. {obstacle}")

    def _set_running(self, name: str, running: bool, machine: str = "") -> None:
        entry = self.entries[name]
        entry.machine = machine or entry.machine
        if running != entry.running:
            entry.running = running
            self._moved = entry.since = time.monotonic()
            self._events.append(Event(name, "started" if running else "evicted", entry.machine))

    def _leave(self, name: str, kind: Any, detail: str) -> None:
        entry = self._forget(name)
        self._moved = time.monotonic()
        self._events.append(Event(name, kind, entry.machine, f"{detail}\n{last_words(self._folder, name)}".strip()))

    def _tell(self, kind: Any, detail: str) -> None:
        self._events.append(Event("", kind, detail=detail))


def _id(ad: Any) -> str:
    return f"{ad['ClusterId']}.{ad['ProcId']}"
