"""The file in which HTCondor says what happens to a run's jobs. Reading it costs the schedd nothing."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from gridsolve.submit.htcondor import holds, schedd

if TYPE_CHECKING:
    from htcondor2 import JobEvent

Kind = Literal["started", "evicted", "held", "finished", "removed", "not_started"]

_LONGEST_BYTES = 4 << 20
_REMOVED = 1023  # From release 24 on, an eviction with this code comes before a removal's own event.
_EVICTIONS = ("JOB_EVICTED", "SHADOW_EXCEPTION", "JOB_RECONNECT_FAILED")


class EventLog:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._open()

    def _open(self) -> None:
        self.path.touch()
        self._reader = schedd.bindings().JobEventLog(str(self.path))

    def entries(self) -> Iterator["JobEvent"]:
        """HTCondor's own events since the last call. A damaged log gives none, and the queries make up for it."""
        with suppress(schedd.bindings().HTCondorException):
            # With 0, the bindings block for a second whenever their two clocks straddle the turn of one.
            yield from self._reader.events(-1)

    def read(self) -> Iterator[tuple[str, Kind, str]]:
        """A job's cluster.proc, what happened, and the machine of a start or the cause of an end."""
        for entry in self.entries():
            job, kind = f"{entry.cluster}.{entry.proc}", entry.type.name
            if kind == "EXECUTE":
                yield job, "started", schedd.machine(entry.get("SlotName"))
            elif entry.get("ReasonCode") in holds.START_FAILURES and kind == "JOB_EVICTED":
                yield job, "not_started", str(entry.get("Reason", ""))
            elif kind in _EVICTIONS and entry.get("ReasonCode") != _REMOVED:
                yield job, "evicted", ""
            elif kind == "JOB_HELD":
                yield job, "held", ""
            elif kind == "JOB_ABORTED":
                yield job, "removed", str(entry.get("Reason", ""))
            elif kind == "JOB_TERMINATED" and not entry.get("TerminatedNormally"):
                yield job, "finished", f"It was killed by signal {entry.get('TerminatedBySignal')}."
            elif kind == "JOB_TERMINATED":
                status = entry.get("ReturnValue")
                yield job, "finished", f"It exited with status {status}." if status else ""

    def shorten(self) -> None:
        """Start afresh if the file is long. Call it when no job is in the queue."""
        with suppress(OSError):
            if self.path.stat().st_size > _LONGEST_BYTES:
                self.delete()
                self._open()

    def delete(self) -> None:
        self._reader.close()
        self.path.unlink(missing_ok=True)
