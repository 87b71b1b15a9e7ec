"""What the master asks of a back end: run jobs, and say what became of them."""

import math
import queue
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Literal, Protocol, TypeVar, runtime_checkable

from gridsolve.errors import InputError

T = TypeVar("T")
EventKind = Literal["started", "evicted", "finished", "lost", "not_started", "too_long", "waiting", "fatal"]

MACHINE_FAILURES = 3
"""A machine that has failed this many jobs in a row is avoided."""

PATIENCE = 6 * 3600.0
"""The seconds that a job may wait for a machine, or run while nothing is known of the cost of tasks."""

SLOWEST = 20
"""A job may take this many times its expected length, since machines differ and the expectation is rough."""

_LEAST_ALLOWANCE = 600.0
"""The least seconds that a job gets on top of that, to start and to compile."""


@dataclass(frozen=True)
class Job:
    """One run of `python -m gridsolve.worker BUNDLE RESULT --inputs FOLDER`.

    Every path lies in the run directory, and its last part has only letters, digits, dots and hyphens.
    """

    name: str
    """Never used twice in a run, even after a resume."""

    bundle: Path
    inputs: tuple[Path, ...]
    """Shared files, each named by its content, so that a worker that lives long fetches it once."""

    result: Path
    """Where the back end puts the result, before it reports the job as finished."""

    seconds: float | None = None
    """The expected length, once the cost of tasks has been measured."""

    avoid: tuple[str, ...] = ()
    """Machines that keep failing this run's jobs."""

    device: str = "cpu"

    at_risk: float | None = None
    """Roughly the most seconds of work that would be lost with its machine."""

    checkpoints: bool = False
    """Whether its task saves its progress, where the back end can keep that. See worker/restart.py."""

    @property
    def inputs_folder(self) -> Path:
        return (self.inputs[0] if self.inputs else self.bundle).parent


@dataclass(frozen=True)
class Event:
    """What happened to a job. Events may be repeated, late, or never come: the master keeps its own deadlines.

    started:  it runs.
    evicted:  it lost its machine, and the back end will run it again.
    finished: it has left. The master checks the result, which may be missing or damaged.
    lost:     it has left with no result, and the master may submit its tasks again.
    not_started: as lost, because its machine could not start it.
    too_long: as lost, but its tasks need smaller jobs.
    waiting:  it cannot start, and the user should see `detail`.
    fatal:    submitting again cannot help, and the run stops with `detail`.

    `waiting` and `fatal` may have "" as their job, for what concerns the whole run.
    """

    job: str
    kind: EventKind
    machine: str = ""
    detail: str = ""


class Detach(Exception):
    """Raised by the `poll` of a back end whose jobs go on with no master alive, as a DAG's do.

    The loop saves its state, leaves the run marked as running, and lets this through. A later call of the loop
    collects the results. Such a back end sets `detaches = True`, and then gets all of a step's jobs at once.
    """


@runtime_checkable
class Backend(Protocol):
    """`workers` and `job_seconds` may change at any time."""

    name: str

    workers: int
    """The most jobs that should run at once."""

    job_seconds: float
    """The length of job that makes this back end's overhead small."""

    def open(self, run_id: str, folder: Path) -> Collection[str]:
        """Begin to serve a run, with `folder` for the back end's own files.

        Returns the names of the run's jobs that an earlier master left alive, whose events will follow.
        """

    def submit(self, jobs: Sequence[Job]) -> None: ...

    def poll(self, timeout: float) -> list[Event]:
        """The events since the last call. Waits up to `timeout` seconds for the first."""

    def cancel(self, names: Collection[str]) -> None: ...

    def now(self) -> float:
        """The back end's clock, in seconds. A simulation has its own."""

    def close(self) -> None:
        """Remove this run's jobs and workers. The back end can then be opened again."""


@runtime_checkable
class SharesProcess(Protocol):
    """A back end that may leave work to the master's own process. It gets no folder."""

    def works_in_process(self, seconds: float | None, tasks: int) -> bool:
        """Whether the master should now do these tasks by itself, in the `seconds` expected, if any are."""


@runtime_checkable
class Pool(Protocol):
    """A back end whose jobs wait for a scheduler."""

    @property
    def step_seconds(self) -> float:
        """What a step costs beside its work. Steps that would gain less by being split share one job."""

    def machines(self) -> Collection[str]:
        """Those that could run this run's jobs. Asking may be slow."""


def allowed_seconds(expected: float | None, job_seconds: float, misses: int) -> float:
    """How long a job may run. Generous, and four times longer after each miss, since a slow task may be sound."""
    first = PATIENCE if expected is None else SLOWEST * expected + max(_LEAST_ALLOWANCE, 4 * job_seconds)
    return first * 4**misses


def check_seconds(name: str, seconds: float) -> float:
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 < seconds < math.inf:
        raise InputError(f"`{name}` must be a positive number of seconds, not {seconds!r}.")
    return float(seconds)


def drain(items: "queue.SimpleQueue[T]", timeout: float) -> list[T]:
    """All that other threads have put in `items`, after waiting up to `timeout` seconds for the first."""
    found = []
    with suppress(queue.Empty):
        found.append(items.get(timeout=timeout))
        while True:
            found.append(items.get_nowait())
    return found
