"""How the master scales: simulated on pools of up to 4,096 workers, and measured on this machine's cores.

In a simulation the real master writes, reads and checks real files. Only the workers are faked: the mock pool says
how long their tasks take. The master's own CPU time is added to the pool's clock, so workers wait for it.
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

    def __init__(self, workers: int, result_bytes: int, harsh: bool) -> None:
        super().__init__(workers, harsh=harsh)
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
    """A method whose `steps` steps are each `tasks` tasks of `terms` additions."""

    tasks: int
    steps: int = 1
    terms: int = 0

    def __post_init__(self) -> None:
        self.model = Record({"name": "steps", "terms": self.terms})

    def __len__(self) -> int:
        return self.tasks

    def __getitem__(self, index: int) -> Task:
        if index >= self.tasks:
            raise IndexError
        return Task("scaling:add_up", Record({"task": index}), (self.model,))

    def start(self, earlier: object) -> Record:
        return Record({"step": 0})

    def plan(self, state: Record) -> "Steps":
        return self

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        assert sum(1 for _ in results) == self.tasks
        return Record({"step": state.meta["step"] + 1})

    def progress(self, state: Record) -> Progress:
        return Progress(solved=state.meta["step"] == self.steps, iterations=state.meta["step"])


def add_up(work: Record, inputs: Sequence[Record]) -> Record:
    return Record({}, {"sum": np.array([sum(range(inputs[0].meta["terms"]))])})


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
        model = trace(Growth(sectors=sectors, batch=batch), {"solver": "newton", "rescue": "scipy", "device": "cpu"})
        status = solve(model, Unchecked(model), PaperSpeed(workers, batch, terms, harsh))
        assert math.isclose(status["seconds"]["cpu"], 0.08 * status["node_problems"], rel_tol=1e-6)
        efficiencies.append(status["parallel_efficiency"])
    return [
        Row(
            f"Simulated: `growth` at 80 ms a node on {workers} workers, with `batch=115`",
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


def large_pool(workers: int, tasks: int, result_bytes: int, harsh: bool = False) -> tuple[float, float, float]:
    """The efficiency, the master's CPU seconds, and the process's peak megabytes."""
    method, pool = Steps(tasks), RandomTasks(workers, result_bytes, harsh)
    efficiency = solve(method.model, method, pool)["parallel_efficiency"]
    # Not getrusage, whose peak a child inherits from its parent.
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return efficiency, pool.master_seconds, int(peak) / 1024


def large_pool_rows(quick: bool) -> list[Row]:
    scale = 64 if quick else 1
    workers, tasks, million = 4096 // scale, 400_000 // scale, 1_000_000 // scale
    # A new process for each, so that its peak memory is its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        efficiency, seconds, _ = fresh.submit(large_pool, workers, tasks, 10_000).result()
        harsh, _, _ = fresh.submit(large_pool, workers, tasks, 10_000, True).result()
        _, few_seconds, few_memory = fresh.submit(large_pool, 200, million // 4, 1000).result()
        _, many_seconds, many_memory = fresh.submit(large_pool, 200, million, 1000).result()
    return [
        Row(
            f"Simulated: {tasks:,} tasks of 10 to 30 s with 10 kB results, {workers:,} workers",
            f"{efficiency:.1%} efficiency; {seconds:.0f} s of master CPU",
            paper="70% on 4,096 nodes",
        ),
        Row("Simulated: the same by plain jobs at a harsh site", f"{harsh:.1%} efficiency"),
        Row(
            f"Simulated: the master on a step of {million:,} tasks with 1 kB results",
            f"{many_seconds:.1f} s of CPU, {many_memory:.0f} MB",
            f"{million // 4:,} tasks: {few_seconds:.1f} s, {few_memory:.0f} MB",
            f"{many_seconds / few_seconds:.1f}× the time, {many_memory / few_memory:.2f}× the memory",
        ),
    ]


def wall_seconds(method: Steps, workers: int) -> float:
    began = time.perf_counter()
    solve(method.model, method, Local(workers))
    return time.perf_counter() - began


def local_rows(quick: bool) -> list[Row]:
    long, short, many = Steps(2401, 1 if quick else 4, 10_000 if quick else 150_000), Steps(1, 500), Steps(20_000)
    one, two = wall_seconds(long, 1), wall_seconds(long, 2)
    return [
        Row(
            f"local, 2 workers: {long.steps} steps of 2,401 tasks of {1e3 * one / long.steps / 2401:.1f} ms",
            f"{two:.1f} s",
            f"1 worker: {one:.1f} s",
            f"{one / two:.2f}× faster",
        ),
        Row("local: the fixed cost of a step", f"{1e3 * wall_seconds(short, 2) / short.steps:.1f} ms"),
        Row("local: the fixed cost of a task, master and worker", f"{1e6 * wall_seconds(many, 1) / many.tasks:.0f} µs"),
    ]


def rows(quick: bool) -> list[Row]:
    """Parallel efficiency, and the master's overhead."""
    return [*growth_rows(quick), *large_pool_rows(quick), *local_rows(quick)]


if __name__ == "__main__":
    main(rows)
