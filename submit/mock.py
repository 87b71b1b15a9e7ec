"""A pool that exists only on a virtual clock, and fails on a seed. The tasks themselves are really done."""

import heapq
import itertools
import random
from collections import Counter, deque
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gridsolve.errors import InputError, did_you_mean, whole_number
from gridsolve.formats.bundle import Bundle, Result, input_path
from gridsolve.formats.files import write_file
from gridsolve.submit.backend import Event, Job, check_seconds
from gridsolve.worker.job import run_bundle

FAULTS = (
    *("evict", "hold", "delay", "hang", "remove", "lose", "duplicate"),
    *("corrupt", "outage", "unmatched", "refuse", "start", "memory", "crowd"),
)

START_SECONDS = 2.0
"""From a match to a running job."""

AWAY_SECONDS = 300.0
"""How long a scheduler stays away or refuses a job, and another user's job keeps a machine."""

HELD_SECONDS = 3600.0
SLOWDOWN = 10


@dataclass
class _Entry:
    job: Job
    costs: NDArray[np.float64]
    machine: str = ""


class Mock:
    """A deterministic stand-in for a pool, for tests. Hours pass on its clock in no time.

    `faults` is the chance that a job meets each kind of fault, or a mapping from some kinds to their chances:

    evict:      it loses its machine midway, and runs again.
    hold:       it is held: until an hour has passed, for a failed transfer, or for running too long.
    delay:      it runs ten times slower.
    hang:       it never ends.
    remove:     someone removes it.
    lose:       it leaves the queue with no event.
    duplicate:  its result and its last event come twice.
    corrupt:    its result is missing, cut short, altered, or from another run.
    outage:     the scheduler goes away for five minutes.
    unmatched:  no machine ever takes it.
    refuse:     the scheduler has no room for it for five minutes.
    start:      its machine cannot start it.
    memory:     it is held midway for its memory, and runs again with more.
    crowd:      another user's job takes its machine when it ends, for five minutes.

    Jobs are matched every `match_seconds`, unless they wait already when a job of the run frees its machine.
    `black_holes` is the number of machines that fail every job at once. The run's first task takes `task_seconds`,
    and the others in proportion to their cost. Afterwards, `injected` counts the faults by kind.
    """

    name = "mock"

    def __init__(
        self,
        workers: int = 4,
        *,
        seed: int = 0,
        faults: float | Mapping[str, float] = 0.02,
        black_holes: int = 0,
        task_seconds: float = 60.0,
        job_seconds: float = 300.0,
        match_seconds: float = 60.0,
    ) -> None:
        self.workers = whole_number("workers", workers)
        self.job_seconds = check_seconds("job_seconds", job_seconds)
        self.injected: Counter[str] = Counter()
        self._task_seconds = check_seconds("task_seconds", task_seconds)
        self._match_seconds = match_seconds and check_seconds("match_seconds", match_seconds)
        self._chances = _check_faults(faults)
        if (black_holes := whole_number("black_holes", black_holes, 0)) > self.workers:
            raise InputError(f"`black_holes` must be a whole number from 0 to `workers`, not {black_holes!r}.")
        self._machines = [f"machine-{number}" for number in range(self.workers)]
        self._black_holes = set(self._machines[:black_holes])
        self._random = random.Random(str(whole_number("seed", seed, 0)))
        self._order = itertools.count()
        self._clock = 0.0
        self._empty()

    def _empty(self) -> None:
        self._run_id = ""
        self._jobs: dict[str, _Entry] = {}
        self._idle: deque[str] = deque()
        self._free = deque(self._machines)
        self._agenda: list[tuple[float, int, str, Callable[[], None]]] = []
        self._events: list[Event] = []
        self._away_until = 0.0
        self._cycle_due = False
        self._rate: float | None = None

    def open(self, run_id: str, folder: Path) -> Collection[str]:
        if run_id != self._run_id:
            self._empty()
        self._run_id = run_id
        self._events = [Event(name, "started", entry.machine) for name, entry in self._jobs.items() if entry.machine]
        return list(self._jobs)

    def submit(self, jobs: Sequence[Job]) -> None:
        for job in jobs:
            self._jobs[job.name] = _Entry(job, Bundle.decode(job.bundle.read_bytes()).costs)
            self._enqueue(job.name)

    def poll(self, timeout: float) -> list[Event]:
        end = self._clock + timeout
        while self._agenda and self._agenda[0][0] <= end and not (self._events and self._clock >= self._away_until):
            self._run_until(max(self._clock, self._agenda[0][0]))
        if not self._events or self._clock < self._away_until:
            self._clock = end
            return []
        events, self._events = self._events, []
        return events

    def cancel(self, names: Collection[str]) -> None:
        for name in names:
            self._leave(name)

    def now(self) -> float:
        return self._clock

    def close(self) -> None:
        self._empty()

    def _after(self, seconds: float, name: str, action: Callable[[], None]) -> None:
        """Do `action` later, if the job `name` is still there, or in any case if there is no name."""
        heapq.heappush(self._agenda, (self._clock + float(seconds), next(self._order), name, action))

    def _run_until(self, time: float) -> None:
        while self._agenda and self._agenda[0][0] <= time:
            self._clock, _, name, action = heapq.heappop(self._agenda)
            if not name or name in self._jobs:
                action()
        self._clock = time

    def _strikes(self, fault: str) -> bool:
        struck = self._random.random() < self._chances.get(fault, 0.0)
        if struck:
            self.injected[fault] += 1
        return struck

    def _enqueue(self, name: str) -> None:
        if self._strikes("outage"):
            self._away_until = self._clock + AWAY_SECONDS
            self._after(AWAY_SECONDS, "", lambda: None)
            self._after(AWAY_SECONDS, name, lambda: self._offer(name))
        elif self._strikes("unmatched"):
            event = Event(name, "waiting", detail="No machine of the mock pool matches a job's requirements.")
            self._after(AWAY_SECONDS, name, lambda: self._events.append(event))
        elif self._strikes("refuse"):
            self._events.append(Event("", "waiting", detail="The mock pool takes no more jobs for now."))
            self._after(AWAY_SECONDS, name, lambda: self._offer(name))
        elif self._strikes("hold"):
            self._after(START_SECONDS, name, lambda: self._hold(name))
        else:
            self._offer(name)

    def _hold(self, name: str) -> None:
        reason = self._random.choice(("user", "transfer", "time"))
        if reason == "user":
            self._events.append(Event(name, "waiting", detail="A mock job is held by its owner."))
            self._after(HELD_SECONDS, name, lambda: self._offer(name))
        elif reason == "transfer":
            self._leave(name, Event(name, "lost", detail="The mock job was held: its input could not be transferred."))
        else:
            self._leave(name, Event(name, "too_long", detail="The mock job was held: it ran too long."))

    def _offer(self, name: str) -> None:
        self._idle.append(name)
        self._await_cycle()

    def _await_cycle(self) -> None:
        if not self._match_seconds:
            self._match()
        elif not self._cycle_due:
            self._cycle_due = True
            self._after(self._match_seconds - self._clock % self._match_seconds, "", self._cycle)

    def _cycle(self) -> None:
        self._cycle_due = False
        self._match()

    def _match(self) -> None:
        for _ in range(len(self._idle)):
            name = self._idle.popleft()
            if entry := self._jobs.get(name):
                if machine := next((machine for machine in self._free if machine not in entry.job.avoid), ""):
                    self._free.remove(machine)
                    self._give(machine, entry)
                else:
                    self._idle.append(name)

    def _give(self, machine: str, entry: _Entry) -> None:
        entry.machine = machine
        self._after(START_SECONDS, entry.job.name, partial(self._start, entry))

    def _start(self, entry: _Entry) -> None:
        name = entry.job.name
        if self._strikes("start"):
            self._leave(
                name, Event(name, "not_started", entry.machine, "The mock job could not start: its image is broken.")
            )
            return
        self._events.append(Event(name, "started", entry.machine))
        seconds = self._seconds(entry.costs) * (SLOWDOWN if self._strikes("delay") else 1)
        midway = self._random.random() * seconds.sum()
        if entry.machine in self._black_holes:
            self.injected["black hole"] += 1
            self._after(1, name, lambda: self._leave(name, Event(name, "finished", entry.machine)))
        elif self._strikes("evict"):
            self._after(midway, name, lambda: self._evict(entry))
        elif self._strikes("memory"):
            self._after(midway, name, lambda: self._evict(entry, "A job ran out of memory, so it asks for more."))
        elif self._strikes("remove"):
            self._after(
                midway, name, lambda: self._leave(name, Event(name, "lost", detail="The mock job was removed."))
            )
        elif self._strikes("lose"):
            self._after(midway, name, lambda: self._leave(name))
        elif not self._strikes("hang"):
            self._after(seconds.sum(), name, lambda: self._finish(entry, seconds))

    def _seconds(self, costs: NDArray[np.float64]) -> NDArray[np.float64]:
        costs = np.maximum(costs, 1e-9)
        self._rate = self._rate or self._task_seconds / costs[0]
        return self._rate * costs

    def _evict(self, entry: _Entry, note: str = "") -> None:
        self._events += [Event("", "waiting", detail=note)] if note else []
        self._events.append(Event(entry.job.name, "evicted", entry.machine))
        self._free.append(entry.machine)
        entry.machine = ""
        self._offer(entry.job.name)

    def _work(self, job: Job) -> Result:
        return run_bundle(job.bundle.read_bytes, lambda digest: input_path(job.inputs_folder, digest).read_bytes())

    def _finish(self, entry: _Entry, seconds: NDArray[np.float64]) -> None:
        result = self._work(entry.job)
        seconds = seconds[: len(result.results)]
        result = replace(result, machine=entry.machine, seconds=seconds, cpu_seconds=float(seconds.sum()), cold=False)
        data = self._corrupt(result) if self._strikes("corrupt") else result.encode()
        event = Event(entry.job.name, "finished", entry.machine)

        def deliver() -> None:
            if data is not None:
                with suppress(FileNotFoundError):  # The step may be over, and its folder gone.
                    write_file(entry.job.result, data, durable=False)
            self._events.append(event)

        deliver()
        self._leave(entry.job.name)
        if self._strikes("duplicate"):
            self._after(self._random.random() * self.job_seconds, "", deliver)

    def _corrupt(self, result: Result) -> bytes | None:
        data = result.encode()
        foreign = replace(result, run="another", results=result.results[::-1]).encode()
        at = data.rfind(result.results[-1]) + len(result.results[-1]) - 1 if result.results else 0
        altered = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        return self._random.choice((None, data[: len(data) // 2], altered, foreign))

    def _leave(self, name: str, event: Event | None = None) -> None:
        entry = self._jobs.pop(name, None)
        if event:
            self._events.append(event)
        if entry and entry.machine and self._strikes("crowd"):
            self._after(AWAY_SECONDS, "", partial(self._set_free, entry.machine))
        elif entry and entry.machine:
            self._set_free(entry.machine, claimed=True)

    def _set_free(self, machine: str, claimed: bool = False) -> None:
        """While the run's claim on the machine lasts, a job that waits already can have it at once."""
        self._free.append(machine)
        waiting = (self._jobs[name] for name in self._idle if name in self._jobs)
        if claimed and (entry := next((entry for entry in waiting if machine not in entry.job.avoid), None)):
            self._idle.remove(entry.job.name)
            self._give(self._free.pop(), entry)
        elif self._idle:
            self._await_cycle()


def _check_faults(faults: float | Mapping[str, float]) -> dict[str, float]:
    chances = dict(faults) if isinstance(faults, Mapping) else dict.fromkeys(FAULTS, faults)
    for fault, chance in chances.items():
        if fault not in FAULTS:
            raise InputError(f"The mock has no fault `{fault}`. {did_you_mean(str(fault), FAULTS)}")
        if isinstance(chance, bool) or not isinstance(chance, Real) or not 0 <= chance <= 1:
            raise InputError(f"The chance of a fault must be from 0 to 1, not {chance!r}.")
    return chances
