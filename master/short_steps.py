"""Steps that are too short to be worth splitting over a pool's jobs run one after another inside one job.

The job's one task is the loop itself. How far it gets depends on the clock, but each state on its way is one that
the master would have reached, so the solution has the same bits.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, field
from pkgutil import resolve_name

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.bundle import as_stored, flatten, unflatten
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.active_run import check_cap
from gridsolve.master.in_process import as_sent
from gridsolve.master.method import Method
from gridsolve.master.pace import Pace
from gridsolve.master.step_files import task_costs
from gridsolve.worker import cores, restart
from gridsolve.worker.handlers import name_of

MethodFor = Callable[[Record], Method]
"""A module's own function, by which a worker makes the run's method from its model."""

USUAL_ITERATIONS = 100
"""Stands in for a number that is not known yet."""

LEAST_SAMPLE = 0.1
"""A step is not given up before its tasks have taken this share of what splitting it costs."""


@dataclass(frozen=True)
class Splitting:
    """What splitting a step costs and brings on a pool."""

    step_seconds: float
    """The cost of a step by jobs, beside its work."""

    workers: int

    def pays(self, seconds: float | None, tasks: int) -> bool:
        """Whether tasks that take one worker these `seconds` should get jobs of their own.

        They should if that saves more than it costs, or if they take so long that the cost matters little.
        """
        if seconds is None:
            return False
        saved = seconds * (1 - 1 / max(min(self.workers, tasks), 1))
        return saved > self.step_seconds or seconds > 2 * self.step_seconds

    def seconds(self, alone: float, tasks: int) -> float:
        """The wall time of a step that takes one worker `alone`."""
        return self.step_seconds + alone / min(self.workers, tasks) if self.pays(alone, tasks) else alone


@dataclass
class Outcome:
    """How far the job has got: its checkpoint, and in the end its result."""

    state: Record
    pace: Pace
    steps: int = 0
    tasks: int = 0
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    notes: list[str] = field(default_factory=list)
    split_next: bool = False
    """Whether the next step needs jobs of its own: it is long, or it fails and the master should see how."""

    def record(self) -> Record:
        meta = {name: value for name, value in vars(self).items() if name != "state"} | {"pace": vars(self.pace)}
        return Record(meta, {"state": np.frombuffer(flatten(self.state), np.uint8)})

    @staticmethod
    def of(record: Record) -> "Outcome":
        meta = dict(record.meta)
        return Outcome(unflatten(record.arrays["state"].tobytes()), Pace(**meta.pop("pace")), **meta)


def task_for(
    method_for: MethodFor, model: Record, start: Outcome, splitting: Splitting, seconds: float, cap: int | None
) -> Task:
    """The task that goes on from `start` for about these `seconds`, and to at most `cap` iterations."""
    meta = {"method_for": name_of(method_for), "splitting": asdict(splitting), "seconds": seconds, "cap": cap}
    return Task(name_of(handle), Record(meta), (model, start.record()))


def handle(work: Record, inputs: tuple[Record, ...]) -> Record:
    method: Method = resolve_name(work.meta["method_for"])(inputs[0])
    splitting, outcome = Splitting(**work.meta["splitting"]), Outcome.of(restart.load() or inputs[1])
    began, before, steps_before = time.monotonic(), outcome.seconds, outcome.steps
    cpu_began = cores.cpu_seconds() - outcome.cpu_seconds
    try:
        while not (outcome.split_next or (progress := method.progress(outcome.state)).solved):
            outcome.notes += [note for note in progress.notes if note not in outcome.notes]
            check_cap(progress, work.meta["cap"])
            tasks = method.plan(outcome.state)
            costs = task_costs(tasks)
            expected = outcome.pace.warm_seconds(float(costs.sum()))
            outcome.split_next = splitting.pays(expected, len(tasks))
            if outcome.split_next or (outcome.steps and outcome.seconds + (expected or 0) > work.meta["seconds"]):
                break
            if outcome.steps > steps_before and outcome.seconds - before + (expected or 0) > restart.interval:
                restart.save_and_exit(outcome.record())
            results = _results_unless_long(tasks, costs, outcome.pace, splitting, cold=outcome.steps == steps_before)
            if results is None:
                outcome.split_next = True
            else:
                outcome.state = as_stored(method.absorb(outcome.state, map(unflatten, results)))
                outcome.steps, outcome.tasks = outcome.steps + 1, outcome.tasks + len(tasks)
            outcome.seconds, outcome.cpu_seconds = before + time.monotonic() - began, cores.cpu_seconds() - cpu_began
    except (InputError, SolveError):
        outcome.split_next = True
    return outcome.record()


def _results_unless_long(
    tasks: Sequence[Task], costs: Floats, pace: Pace, splitting: Splitting, cold: bool
) -> list[bytes] | None:
    """The step's results, or None if the first of them show that it should be split after all."""
    results: list[bytes] = []
    seconds: list[float] = []
    done, spent = np.cumsum(costs), 0.0
    with closing(cores.results_of(lambda index: as_sent(tasks[index]), len(tasks))) as found:
        for index, (flat, task_seconds) in enumerate(found):
            results.append(flat)
            seconds.append(task_seconds)
            spent += task_seconds if index else 0.0  # The first may compile.
            if spent > LEAST_SAMPLE * splitting.step_seconds:
                rest = spent * (done[-1] - done[index]) / (done[index] - done[0])
                if splitting.pays(rest, len(tasks) - len(results)):
                    break
    if results:
        pace.measure(costs[: len(results)], np.array(seconds), cold, sum(map(len, results)))
    return results if len(results) == len(tasks) else None
