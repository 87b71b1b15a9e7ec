"""A long-lived worker: `python -m gridsolve.worker.pilot NAME LIFETIME IDLE_SECONDS`, as an HTCondor job.

It speaks to its master by files in the run directory, through Chirp. The master puts a ticket for a job in the pilot's
inbox, and takes it away to cancel the job. A pilot that wants work says so in a report, with the job that it did last.
Reports are repeated, so that a new master hears them too.
"""

import json
import multiprocessing
import os
import signal
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

from gridsolve.threads import ONE_THREAD, one_thread
from gridsolve.worker.chirp import Chirp

HEARTBEAT = "pilots/heartbeat"
INBOXES = "pilots/inboxes"
REPORTS = "pilots/reports"
DRAFTS = "pilots/drafts"
NO_CHIRP = "Chirp does not work on this pool"

REPORT_SECONDS = 5.0
CHECK_SECONDS = 2.0
"""How often a busy pilot looks whether its job is still wanted."""

MARGIN = 1.5
"""A pilot takes a job only if this many times its expected length is left of the lifetime."""

CACHE_BYTES = 512 << 20
_BUNDLE, _RESULT, _INPUTS = Path("pilot.bundle"), Path("pilot.result"), Path("inputs")


@dataclass(frozen=True)
class Ticket:
    """A job, with its files by their paths from the back end's folder."""

    name: str
    seconds: float | None
    device: str
    bundle: str
    result: str
    inputs: list[str]


@dataclass(frozen=True)
class Report:
    done: str
    """The job that the pilot did last."""

    trouble: str
    leaving: bool


class MasterGone(Exception):
    """The master's heartbeat has stopped."""


class Solver:
    """A child process that does the jobs, so that the pilot can stop one that hangs, and outlive one that crashes."""

    def __init__(self) -> None:
        self.pipe, theirs = multiprocessing.Pipe()
        self._process = multiprocessing.get_context("fork").Process(target=self._serve, args=(theirs,))
        self._process.start()
        theirs.close()
        assert self._process.pid
        self._group = self._process.pid

    def _serve(self, pipe: Connection) -> None:
        self.pipe.close()
        os.setpgid(0, 0)  # So that `stop` reaches the processes that it forks for other cores.
        from gridsolve.worker.job import run_job

        with one_thread(), suppress(EOFError, ConnectionError):
            while True:
                pipe.send(None)
                pipe.recv()
                run_job(_BUNDLE, _RESULT, _INPUTS)

    def stop(self) -> int | None:
        with suppress(ProcessLookupError):
            os.killpg(self._group, signal.SIGKILL)
        self._process.kill()
        self._process.join()
        self.pipe.close()
        return self._process.exitcode


class Pilot:
    def __init__(self, chirp: Chirp, name: str, lifetime: float, idle_seconds: float) -> None:
        self._chirp, self._name, self._idle_seconds = chirp, name, idle_seconds
        self._retirement = time.monotonic() + lifetime
        self._done = self._trouble = ""
        self._inputs: dict[str, int] = {}
        _INPUTS.mkdir(exist_ok=True)

    def work(self) -> None:
        """Do jobs until none comes, or the next might not end within the lifetime. The first is always done."""
        self._start_solver()
        try:
            while ticket := self._wait_for_ticket():
                if self._done and time.monotonic() + MARGIN * (ticket.seconds or 0) > self._retirement:
                    break
                began = time.monotonic()
                self._done, self._trouble = ticket.name, self._do(ticket)
                if time.monotonic() + MARGIN * (time.monotonic() - began) > self._retirement:
                    break
            self._report(leaving=True)
        finally:
            self._solver.stop()

    def _start_solver(self) -> None:
        self._solver = Solver()
        try:
            self._solver.pipe.recv()
        except EOFError:
            sys.exit(1)  # The child has said why.

    def _wait_for_ticket(self) -> Ticket | None:
        began = due = time.monotonic()
        while (now := time.monotonic()) - began < self._idle_seconds and not (self._done and now > self._retirement):
            if now >= due:
                self._report()
                due = now + min(max(now - began, 0.2), REPORT_SECONDS)
            # Often at first, so that a short step loses little, and then ever more rarely.
            time.sleep(min(max((now - began) / 10, 0.002), 1.0))
            if (ticket := self._ticket()) and ticket.name != self._done:
                return ticket
        return None

    def _do(self, ticket: Ticket) -> str:
        """Send back the result of the ticket's job, or else return what went wrong."""
        try:
            _BUNDLE.write_bytes(self._chirp.read(ticket.bundle))
            self._fetch(ticket.inputs)
            if trouble := self._solve(ticket):
                return trouble
            self._write(ticket.result, _RESULT.read_bytes())
        except ConnectionError:
            raise
        except OSError as error:  # A cancelled job's files may be gone.
            return f"The pilot could not move a file: {error}."
        return ""

    def _fetch(self, paths: list[str]) -> None:
        """Keep the latest inputs on disk, and fetch only those that are not."""
        for path in paths:
            name = Path(path).name
            self._inputs[name] = self._inputs.pop(name, 0) or (_INPUTS / name).write_bytes(self._chirp.read(path))
        size = sum(self._inputs.values())
        while size > CACHE_BYTES and len(self._inputs) > len(paths):
            oldest = next(iter(self._inputs))
            size -= self._inputs.pop(oldest)
            (_INPUTS / oldest).unlink()

    def _solve(self, ticket: Ticket) -> str:
        heartbeat, changed = b"", time.monotonic()
        with suppress(EOFError, BrokenPipeError, ConnectionResetError):
            self._solver.pipe.send(None)
            while not self._solver.pipe.poll(CHECK_SECONDS):
                if self._ticket() != ticket:
                    break
                if (latest := self._read(HEARTBEAT)) != heartbeat:
                    heartbeat, changed = latest, time.monotonic()
                elif time.monotonic() - changed > self._idle_seconds:
                    raise MasterGone
            else:
                self._solver.pipe.recv()
                return ""
        status = self._solver.stop()
        self._start_solver()
        return f"The pilot's solver ended with status {status}."

    def _ticket(self) -> Ticket | None:
        text = self._read(f"{INBOXES}/{self._name}")
        return Ticket(**json.loads(text)) if text else None

    def _report(self, leaving: bool = False) -> None:
        report = Report(self._done, self._trouble, leaving)
        self._write(f"{REPORTS}/{self._name}", json.dumps(vars(report)).encode())

    def _read(self, path: str) -> bytes:
        try:
            return self._chirp.read(path)
        except FileNotFoundError:
            return b""

    def _write(self, path: str, data: bytes) -> None:
        self._chirp.write(path, data, draft=f"{DRAFTS}/{self._name}")


def main() -> None:
    name, lifetime, idle_seconds = sys.argv[1:]
    os.environ.update(ONE_THREAD)
    try:
        chirp = Chirp()
        chirp.write(f"{DRAFTS}/{name}", b"probe", draft=f"{DRAFTS}/{name}")
    except (OSError, ValueError) as error:
        sys.exit(f"{NO_CHIRP} ({error})")
    try:
        Pilot(chirp, name, float(lifetime), float(idle_seconds)).work()
    except MasterGone:
        print("The master is gone.", file=sys.stderr)
    except OSError as error:
        sys.exit(f"The pilot lost touch with the run directory: {error}.")
    finally:
        chirp.close()


if __name__ == "__main__":
    main()
