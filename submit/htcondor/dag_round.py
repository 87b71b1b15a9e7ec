"""One round of a DAG, as a back end. dagman.py has the DAG that repeats it."""

import shutil
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from gridsolve.formats.files import write_file
from gridsolve.submit.backend import MACHINE_FAILURES, Detach, Event, Job, allowed_seconds
from gridsolve.submit.htcondor import holds, launcher, schedd
from gridsolve.submit.htcondor.dagman import FOLDER, RoundState
from gridsolve.submit.htcondor.event_log import EventLog
from gridsolve.submit.htcondor.options import PoolOptions, step_seconds, wants_gpu, whole_line
from gridsolve.submit.htcondor.submit_file import describe, last_words, request_for, resource_lines, submit_file

if TYPE_CHECKING:
    from htcondor2 import JobEvent

STALLED_ROUNDS = 5
JOBS_PER_FOLDER = 1000

GRACE_SECONDS = 150.0
"""A job is overdue after twice the work that it risks, and this much more for starting and compiling."""

_OVERDUE = 47
"""The code of the hold for `allowed_execute_duration`, which a checkpoint starts anew."""

_CONFIG = {
    "DAGMAN_SUPPRESS_JOB_LOGS": "False",  # The next round learns from that log alone.
    "DAGMAN_USE_DIRECT_SUBMIT": "False",  # Only condor_submit issues credentials in every release.
    "DAGMAN_HOLD_CLAIM_TIME": "0",
}

_RUNS_LONGER = (
    "JobStatus == 2 && (JobCurrentStartExecutingDate ?: 0) >= (JobCurrentStartDate ?: 1) && "
    "time() - JobCurrentStartExecutingDate > {:.0f}"
)
_NOT_STARTED = f"member(VacateReasonCode ?: 0, {{{', '.join(map(str, holds.START_FAILURES))}}})"


class Round:
    """The back end of one round: it learns from the last round's log, writes down its jobs, and detaches."""

    name = "dag"
    detaches = True

    def __init__(self, run: Path) -> None:
        self._folder = run / FOLDER
        self._state = RoundState.load(self._folder)
        self._options = PoolOptions(**self._state.options)
        schedd.fit_workers(self._options)
        self._jobs: list[Job] = []
        self._trouble, self._fatal, self._obstacle, self._only_waited = "", "", "", False
        self.waiting_for = ""
        self._silent: set[str] = set()
        self._learn()
        self._clear_round()
        self.workers, self.job_seconds = self._options.workers, self._state.job_seconds
        self.step_seconds = step_seconds(self._options)

    def machines(self) -> Collection[str]:
        """A round judges machines by itself."""
        return ()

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
        self._state.save(self._folder)

    def clear(self) -> None:
        """Delete what only jobs need, once the DAG ends."""
        self._clear_round()
        launcher.clear(self._folder)

    def stalled(self, tasks_done: int, message: str) -> str:
        """Why the DAG should stop, if rounds bring no results. `message` is what the master found wrong with them."""
        state = self._state
        progress, state.tasks_done = tasks_done != state.tasks_done, tasks_done
        state.stalled_rounds = 0 if progress else state.stalled_rounds + (not self._only_waited)
        reason = ""
        if self._obstacle and not progress:
            reason = (
                f"No job has run for {self._options.patience:g} s, which is the option `patience`. {self._obstacle}"
            )
        elif state.stalled_rounds >= STALLED_ROUNDS:
            reason = f"{STALLED_ROUNDS} rounds of jobs have brought no result.\n{self._trouble or message}"
        if reason:
            state.tasks_done, state.stalled_rounds = -1, 0
        state.save(self._folder)
        return reason

    def _learn(self) -> None:
        """Answer the last round's holds and failures, whose jobs have all left the queue."""
        state, log = self._state, EventLog(self._folder / "round.log")
        entries = list(log.entries())
        log.delete()
        starts: dict[int, tuple[str, int]] = {}
        answers: dict[holds.Answer, str] = {}
        explained: set[int] = set()
        state.longest_job = None
        for entry in entries:
            kind, (machine, began) = entry.type.name, starts.get(entry.cluster, ("", entry.timestamp))
            reason = str(entry.get("HoldReason") or entry.get("Reason", "")).rstrip(".")
            if kind == "EXECUTE":
                starts[entry.cluster] = schedd.machine(entry.get("SlotName")), entry.timestamp
            elif kind == "JOB_TERMINATED" and entry.get("ReturnValue") == 0:
                state.failures.pop(machine, None)
                state.longest_job = max(state.longest_job or 0, entry.timestamp - began)
            elif kind == "JOB_TERMINATED":
                state.failures[machine] = state.failures.get(machine, 0) + 1
            elif kind == "JOB_EVICTED" and entry.get("ReasonCode") in holds.START_FAILURES:
                machine = schedd.machine_in(reason) or machine
                state.failures[machine] = state.failures.get(machine, 0) + 1
                self._trouble = f"A job could not start: {reason}."
                explained.add(entry.cluster)
            elif kind == "JOB_HELD" or (kind == "JOB_ABORTED" and machine and entry.cluster not in explained):
                explained.add(entry.cluster)
                if (answer := self._answer(entry, reason)) is None:
                    self._silent.add(machine)
                    self._trouble = f"A job on {machine} missed its deadline: it hangs, or its machine is gone."
                    continue
                answers[answer] = self._trouble = f"A job was {'held' if kind == 'JOB_HELD' else 'removed'}: {reason}."
                if answer == "split":
                    state.job_seconds = min(state.job_seconds, max(entry.timestamp - began, 1) / 2)
        errors = [path.stem for path in self._folder.glob("*.err") if not path.name.startswith("round.dag")]
        if words := list(filter(None, [last_words(self._folder, name) for name in errors])):
            self._trouble = f"{self._trouble}\n{words[-1]}".strip()
        state.overdue_rounds = state.overdue_rounds + 1 if self._silent else 0
        self._grow_requests(answers)
        self._fatal = answers.get("stop", self._fatal)
        if entries:
            self._judge_machines(f"ClusterId == {entries[0].cluster}")
        if entries and not starts:
            job = schedd.latest_job(self._options, f"ClusterId == {entries[0].cluster}")
            self._obstacle = answers.get("leave") or schedd.mismatch(self._options, job)
            if job and job.get("NumShadowStarts", 0) >= holds.FALSE_STARTS:
                self._trouble = self._trouble or f"A job could not start: {holds.NO_REASON}."
            self._only_waited = not (answers or self._trouble)
        self._notice_limit(submitted=bool(entries))

    def _answer(self, entry: "JobEvent", reason: str) -> holds.Answer | None:
        """To a hold or a removal, or None if that came from the round's own deadline."""
        if entry.type.name == "JOB_ABORTED":
            return None if "PeriodicRemove" in reason else holds.answer_to_removal(reason)
        code = entry.get("HoldReasonCode", 0)  # A hold loses its code if the job's machine cannot be reached.
        if code in (0, _OVERDUE) and "allowed_execute_duration" not in self._options.submit_lines:
            return None
        return holds.answer(code, entry.get("HoldReasonSubCode", 0), reason)

    def _grow_requests(self, answers: dict[holds.Answer, str]) -> None:
        sizes = self._state.sizes
        for resource in answers.keys() & sizes.keys():
            if limit := holds.beyond_limit(self._options, resource, 2 * sizes[resource]):
                self._fatal = f"{answers[resource]} {limit}"
            else:
                sizes[resource] *= 2

    def _judge_machines(self, jobs: str) -> None:
        """Avoid those that keep failing, and for one round those that fell silent, as long as others are left."""
        state = self._state
        bad = {name for name, count in state.failures.items() if name and count >= MACHINE_FAILURES} - set(state.avoid)
        if bad or self._silent:
            others = schedd.machines(self._options, jobs) - bad - set(state.avoid)
            state.avoid += sorted(bad) if others else []
            self._silent = self._silent if others - self._silent else set()

    def _notice_limit(self, submitted: bool) -> None:
        """DAGMan gives up on jobs that the schedd keeps refusing. If the user's other jobs fill a limit, wait."""
        state, limit = self._state, ""
        with suppress(OSError):
            limit = schedd.limit_in((self._folder / "round.dag.dagman.out").read_text(errors="replace"))
        state.refused_since = (state.refused_since or time.time()) if limit and not submitted else None
        if state.refused_since:
            self._only_waited, self.waiting_for = True, schedd.waiting_for_room(limit)
            if time.time() - state.refused_since > self._options.patience:
                self._obstacle = self.waiting_for

    def _write_round(self) -> None:
        state, options = self._state, self._options
        files = launcher.prepare(options, self._folder, self._jobs[0])
        # With no master to answer a hold or a failed start, the job leaves, and the next round answers it.
        leave = (
            "(JobStatus == 5 && !member(HoldReasonCode ?: 0, {1, 15, 16})) || "
            f"({_NOT_STARTED} && (JobStatus == 1 || (NumVacates ?: 0) >= {MACHINE_FAILURES})) || "
            f"((NumShadowStarts ?: 0) - NumJobStarts >= {holds.FALSE_STARTS}) || "
            f"((JobStatus == 1 || JobStatus == 5) && time() - EnteredCurrentStatus > {options.patience:.0f})"
        )
        config = _CONFIG | ({"DAGMAN_MAX_JOBS_IDLE": str(idle)} if (idle := whole_line(options, "max_idle")) else {})
        write_file(self._folder / "round.config", "".join(f"{key} = {config[key]}\n" for key in config).encode())
        at_once = min(self.workers, whole_line(options, "max_materialize") or self.workers)
        nodes = ["CONFIG round.config", f"MAXJOBS workers {at_once}"]
        overrides = {"keep_claim_idle": "0"} if schedd.drops_kept_claims(options) else {}
        for number, job in enumerate(self._jobs):
            deadline = self._deadline(job)
            overdue = _RUNS_LONGER.format(deadline + job.checkpoints * 2 * self.job_seconds)
            lines = resource_lines(state.sizes) | {"log": "round.log", "periodic_remove": f"{leave} || ({overdue})"}
            if job.checkpoints:  # This counts from the last one. Release 23 may overlook it.
                lines["allowed_execute_duration"] = f"{deadline:.0f}"
            request = request_for(job, files, wants_gpu(options, job.device, number % self.workers))
            request = replace(request, avoid=(*state.avoid, *sorted(self._silent)))
            path = self._folder / f"round-{number // JOBS_PER_FOLDER}" / f"{number}.sub"
            path.parent.mkdir(exist_ok=True)
            write_file(path, submit_file(describe(request, options, self._folder, lines) | overrides), durable=False)
            nodes += f"JOB job{number} {path.relative_to(self._folder)}", f"CATEGORY job{number} workers"
        write_file(self._folder / "round.dag", "\n".join([*nodes, ""]).encode())

    def _deadline(self, job: Job) -> float:
        """The seconds for which a job may run without a result or a checkpoint.

        A round waits for its last job, and HTCondor is slow to notice a vanished machine, so this is tight at first.
        """
        if job.at_risk is None:
            return allowed_seconds(None, self.job_seconds, self._state.overdue_rounds)
        seen = 0 if job.checkpoints else self._state.longest_job or 0
        return (2 * max(job.at_risk, seen) + GRACE_SECONDS) * 4**self._state.overdue_rounds

    def _clear_round(self) -> None:
        """A stale rescue file would mark the next round's jobs as done."""
        for path in self._folder.glob("round-*"):
            shutil.rmtree(path, ignore_errors=True)
        for path in self._folder.glob("round.dag.*"):
            with suppress(OSError):
                path.unlink()
