"""How well the master keeps many workers busy, and what a step and a task cost it.

Rows marked "simulated" run the real master against a mock pool on a virtual clock. It writes, reads and checks real
files, and its own CPU time is added to that clock, so workers wait for it. Only the workers are faked: the pool says
how long their tasks take. At the harsh site, jobs are matched once a minute, and 2% meet each of an eviction, a refused
submit, a failed start, a memory hold and another user's job. Elsewhere they start at once, as on pilots. Efficiency is
the share of the workers' time that goes on tasks.
"""

import math
import multiprocessing
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from table import Row, main

from gridsolve.arrays import Json
from gridsolve.formats.bundle import Bundle, Result, flatten, unflatten
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.formats.typed import decode, encode
from gridsolve.master import loop
from gridsolve.master.method import Method, Progress
from gridsolve.master.methods import method_for
from gridsolve.master.run_directory import RunDirectory
from gridsolve.modelling.tracer import trace
from gridsolve.models import Growth
from gridsolve.submit.backend import Backend, Event, Job
from gridsolve.submit.local import Local
from gridsolve.submit.mock import Mock
from gridsolve.worker.bellman import work as bellman

SITE_FAULTS = dict.fromkeys(("evict", "refuse", "start", "memory", "crowd"), 0.02)
"""With a match each minute, and the `job_seconds` of plain jobs."""


class Simulation(Mock):
    """A pool whose clock also runs while the master computes. Unless it is `harsh`, jobs start at once and end well."""

    def __init__(self, workers: int, task_seconds: float = 1.0, harsh: bool = False) -> None:
        if harsh:
            super().__init__(workers, faults=SITE_FAULTS, task_seconds=task_seconds, job_seconds=600)
        else:
            super().__init__(workers, faults=0, task_seconds=task_seconds, match_seconds=0)
        self.step_seconds = 60.0 * harsh
        self.master_seconds = 0.0
        self._left: float | None = None

    def machines(self) -> list[str]:
        return self._machines

    @contextmanager
    def _uncharged(self) -> Iterator[None]:
        spent = 0.0 if self._left is None else time.thread_time() - self._left
        self.master_seconds += spent
        self._run_until(self._clock + spent)
        yield
        self._left = time.thread_time()

    def submit(self, jobs: Sequence[Job]) -> None:
        with self._uncharged():
            super().submit(jobs)

    def poll(self, timeout: float) -> list[Event]:
        with self._uncharged():
            return super().poll(timeout)

    def now(self) -> float:
        with self._uncharged():
            return self._clock


class RandomTasks(Simulation):
    """Tasks take 10 to 30 s, which the master cannot know beforehand."""

    def __init__(self, workers: int, result_bytes: int) -> None:
        super().__init__(workers)
        self._generator = np.random.default_rng(0)
        self._result = flatten(Record({}, {"values": np.ones(result_bytes // 8)}))

    def _seconds(self, costs: NDArray[np.float64]) -> NDArray[np.float64]:
        return self._generator.uniform(10, 30, len(costs))

    def _work(self, job: Job) -> Result:
        bundle = Bundle.decode(job.bundle.read_bytes())
        return Result(bundle.run, bundle.job, results=[self._result] * len(bundle.works))


class PaperSpeed(Simulation):
    """Workers that take 80 ms for a node of `growth`, as in Cai, Judd, Thain and Wright (2014), and find zeros."""

    def __init__(self, workers: int, batch: int, terms: int, harsh: bool) -> None:
        super().__init__(workers, 0.08 * batch, harsh)
        self._terms = terms

    def _work(self, job: Job) -> Result:
        bundle = Bundle.decode(job.bundle.read_bytes())
        works = [decode(bellman.Work, unflatten(work)) for work in bundle.works]
        results = [flatten(encode(self._zeros(work))) for work in works]
        return Result(bundle.run, bundle.job, results=results)

    def _zeros(self, work: bellman.Work) -> bellman.Result:
        if work.fit:
            return bellman.Result(coefficients=np.zeros((len(work.states), self._terms)))
        return bellman.Result(table=np.zeros((len(work.states) * len(range(*work.span)), 1)))


class Unchecked:
    """A method that ends with the model's last period, before the steps that estimate its error."""

    def __init__(self, model: Record) -> None:
        self._method = method = method_for(model)
        self.start, self.plan, self.absorb = method.start, method.plan, method.absorb

    def progress(self, state: Record) -> Progress:
        progress = self._method.progress(state)
        return replace(progress, solved=progress.iterations == self._method.problem.horizon)


@dataclass
class Steps:
    """A method whose `steps` steps are each `tasks` tasks that do nothing."""

    tasks: int
    steps: int = 1

    def __post_init__(self) -> None:
        self.model = Record({"name": "steps"})

    def __len__(self) -> int:
        return self.tasks

    def __getitem__(self, index: int) -> Task:
        if index >= self.tasks:
            raise IndexError
        return Task("scaling:nothing", Record({"task": index}), (self.model,))

    def start(self, earlier: object) -> Record:
        return Record({"step": 0})

    def plan(self, state: Record) -> "Steps":
        return self

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        assert sum(1 for _ in results) == self.tasks
        return Record({"step": state.meta["step"] + 1})

    def progress(self, state: Record) -> Progress:
        return Progress(solved=state.meta["step"] == self.steps, iterations=state.meta["step"])


def nothing(work: Record, inputs: Sequence[Record]) -> Record:
    return Record({})


def solve(model: Record, method: Method, backend: Backend) -> Json:
    with tempfile.TemporaryDirectory() as folder:
        run = RunDirectory.create(folder, model, method.start(None))
        loop.run(run, method, backend, display=False)
        return run.status()


def growth_rows(quick: bool) -> list[Row]:
    sectors, workers = (3, 20) if quick else (4, 200)
    nodes, terms = 7**sectors, math.comb(6 + sectors, sectors)
    efficiencies = []
    for batch, harsh in ((115, False), (nodes, False), (115, True), (nodes, True)):
        model = trace(
            Growth(sectors=sectors, horizon=1, batch=batch), {"solver": "newton", "rescue": "scipy", "device": "cpu"}
        )
        status = solve(model, Unchecked(model), PaperSpeed(workers, batch, terms, harsh))
        assert math.isclose(status["seconds"]["cpu"], 0.08 * status["node_problems"], rel_tol=1e-6)
        efficiencies.append(status["parallel_efficiency"])
    return [
        Row(
            f"Simulated: a period of `growth` at 80 ms a node on {workers} workers, with `batch=115`",
            f"{efficiencies[0]:.1%} efficiency",
            f"a task for each discrete state: {efficiencies[1]:.1%}",
            paper="91.8% on 200 workers",
        ),
        Row(
            "Simulated: the same by plain jobs at a harsh site",
            f"{efficiencies[2]:.1%} efficiency",
            f"a task for each discrete state: {efficiencies[3]:.1%}",
        ),
    ]


def large_pool(workers: int, tasks: int) -> Row:
    method, pool = Steps(tasks), RandomTasks(workers, result_bytes=10_000)
    efficiency = solve(method.model, method, pool)["parallel_efficiency"]
    # Not getrusage, whose peak a child inherits from its parent.
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return Row(
        f"Simulated: {tasks:,} tasks of 10 to 30 s with 10 kB results, {workers:,} workers",
        f"{efficiency:.1%} efficiency; the master takes {pool.master_seconds:.0f} s of CPU and {peak:.0f} MB",
        paper="70% on 4,096 nodes",
    )


def large_pool_row(quick: bool) -> Row:
    """In a new process, so that its peak memory is its own."""
    scale = 64 if quick else 1
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(large_pool, 4096 // scale, 400_000 // scale).result()


def wall_seconds(method: Steps, workers: int) -> float:
    began = time.perf_counter()
    solve(method.model, method, Local(workers))
    return time.perf_counter() - began


def local_rows(quick: bool) -> list[Row]:
    short, many = Steps(1, 50 if quick else 500), Steps(2000 if quick else 20_000)
    return [
        Row("local: the fixed cost of a step", f"{1e3 * wall_seconds(short, 2) / short.steps:.1f} ms"),
        Row("local: the fixed cost of a task, master and worker", f"{1e6 * wall_seconds(many, 1) / many.tasks:.0f} µs"),
    ]


def rows(quick: bool) -> list[Row]:
    """Parallel efficiency, and the master's overhead."""
    return [*growth_rows(quick), large_pool_row(quick), *local_rows(quick)]


if __name__ == "__main__":
    main(rows)
