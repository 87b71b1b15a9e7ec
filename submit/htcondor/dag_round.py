"""One round of a DAG, as a back end. dagman.py has the DAG that repeats it."""

import shutil
import time
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from gridsolve.formats.files import write_file
from gridsolve.submit.backend import MACHINE_FAILURES, Detach, Event, Job, allowed_seconds
from gridsolve.submit.htcondor import holds, launcher, schedd
from gridsolve.submit.htcondor.dagman import FOLDER, Memory
from gridsolve.submit.htcondor.event_log import EventLog
from gridsolve.submit.htcondor.options import PoolOptions, wants_gpu
from gridsolve.submit.htcondor.submit_file import describe, last_words, request_for, resource_lines, submit_file

STALLED_ROUNDS = 5

# A site may have turned the jobs' own logs off, and the next round learns from that log alone.
_CONFIG = b"DAGMAN_SUPPRESS_JOB_LOGS = False\n"


class Round:
    """The back end of one round: it learns from the last round's log, writes down its jobs, and detaches."""

    name = "dag"
    detaches = True

    def __init__(self, run: Path) -> None:
        self._folder = run / FOLDER
        self._memory = Memory.load(self._folder)
        self._options = PoolOptions(**self._memory.options)
        schedd.fit_workers(self._options)
        self._jobs: list[Job] = []
        self._trouble, self._fatal, self._obstacle, self._only_waited = "", "", "", False
        self._learn()
        self._clear_round()
        self.workers, self.job_seconds = self._options.workers, self._memory.job_seconds

    def open(self, run_id: str, folder: Path) -> Collection[str]:
        return []

    def submit(self, jobs: Sequence[Job]) -> None:
        self._jobs += jobs

    def poll(self, timeout: float) -> list[Event]:
        if self._fatal:
            return [Event("", "fatal", detail=self._fatal)]
        self._write_round()
        raise Detach

    def cancel(self, names: Collection[str]) -> None:
        pass

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        self._memory.save(self._folder)

    def clear(self) -> None:
        """Delete what only jobs need, once the DAG ends."""
        self._clear_round()
        launcher.clear(self._folder)

    def stalled(self, tasks_done: int, message: str) -> str:
        """Why the DAG should stop, if rounds bring no results. `message` is what the master found wrong with them."""
        memory = self._memory
        progress, memory.tasks_done = tasks_done != memory.tasks_done, tasks_done
        memory.stalled_rounds = 0 if progress else memory.stalled_rounds + (not self._only_waited)
        reason = ""
        if self._obstacle and not progress:
            reason = (
                f"No job has run for {self._options.patience:g} s, which is the option `patience`. {self._obstacle}"
            )
        elif memory.stalled_rounds >= STALLED_ROUNDS:
            reason = f"{STALLED_ROUNDS} rounds of jobs have brought no result.\n{self._trouble or message}"
        if reason:
            memory.tasks_done, memory.stalled_rounds = -1, 0
        memory.save(self._folder)
        return reason

    def _learn(self) -> None:
        """Answer the last round's holds and failures, whose jobs have all left the queue."""
        memory, log = self._memory, EventLog(self._folder / "round.log")
        entries = list(log.entries())
        log.delete()
        machines: dict[int, str] = {}
        failures: Counter[str] = Counter()
        answers: dict[holds.Answer, str] = {}
        for entry in entries:
            if entry.type.name == "EXECUTE":
                machines[entry.cluster] = schedd.machine(entry.get("SlotName"))
            elif entry.type.name == "JOB_TERMINATED":
                machine = machines.get(entry.cluster, "")
                failures[machine] = 0 if entry.get("ReturnValue") == 0 else failures[machine] + 1
            elif entry.type.name == "JOB_HELD":
                reason = entry.get("HoldReason", "")
                answer = holds.answer(entry.get("HoldReasonCode", 0), entry.get("HoldReasonSubCode", 0), reason)
                answers[answer] = self._trouble = f"A job was held: {reason.rstrip('.')}."
        for path in list(self._folder.glob("*.err")):
            if not path.name.startswith("round.dag"):
                self._trouble = last_words(self._folder, path.stem) or self._trouble
        for resource in answers.keys() & memory.sizes.keys():
            if limit := holds.beyond_limit(self._options, resource, 2 * memory.sizes[resource]):
                self._fatal = f"{answers[resource]} {limit}"
            else:
                memory.sizes[resource] *= 2
        if "split" in answers:
            memory.job_seconds = min(memory.job_seconds, memory.longest_job or memory.job_seconds) / 2
        self._fatal = answers.get("stop", self._fatal)
        if bad := {name for name, count in failures.items() if name and count >= MACHINE_FAILURES}:
            others = (schedd.machines(self._options) | failures.keys()) - bad - set(memory.avoid)
            memory.avoid += sorted(bad) if others else []
        if entries and not machines:
            self._obstacle = answers.get("leave") or schedd.mismatch_of_past_job(self._options, entries[0].cluster)
            self._only_waited = not answers

    def _write_round(self) -> None:
        memory, options = self._memory, self._options
        files = launcher.prepare(options, self._folder, self._jobs[0])
        memory.longest_job = max(job.seconds or 0 for job in self._jobs) or None
        # With no master to answer a hold, the job leaves, and the next round answers it.
        leave = (
            "(JobStatus == 5 && !member(HoldReasonCode, {1, 15, 16})) || "
            f"((JobStatus == 1 || JobStatus == 5) && time() - EnteredCurrentStatus > {options.patience:.0f})"
        )
        write_file(self._folder / "round.config", _CONFIG)
        nodes = ["CONFIG round.config", f"MAXJOBS workers {self.workers}"]
        for number, job in enumerate(self._jobs):
            lines = resource_lines(memory.sizes) | {"log": "round.log", "periodic_remove": leave}
            allowed = allowed_seconds(job.seconds, options.job_seconds, memory.stalled_rounds)
            lines["allowed_job_duration"] = f"{allowed:.0f}"
            request = request_for(job, files, wants_gpu(options, job.device, number % self.workers))
            description = describe(replace(request, avoid=tuple(memory.avoid)), options, self._folder, lines)
            path = self._folder / f"round-{number // 1000}" / f"{number}.sub"
            path.parent.mkdir(exist_ok=True)
            write_file(path, submit_file(description), durable=False)
            nodes += f"JOB job{number} {path.relative_to(self._folder)}", f"CATEGORY job{number} workers"
        write_file(self._folder / "round.dag", "\n".join([*nodes, ""]).encode())

    def _clear_round(self) -> None:
        """A stale rescue file would mark the next round's jobs as done."""
        for path in self._folder.glob("round-*"):
            shutil.rmtree(path, ignore_errors=True)
        for path in self._folder.glob("round.dag.*"):
            with suppress(OSError):
                path.unlink()
