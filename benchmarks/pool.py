"""What a pool costs beside the local back end, on the one-machine pool of `tools/htcondor-pool`.

The pool's daemons share the cores with the workers. A step's overhead is the time of a step whose tasks do nothing with
a megabyte of new coefficients. The solves must give the same bits as the local one. Their times include starting the
pilots, and leave out packing Python, which is done once. Run it as `tools/htcondor-pool run python benchmarks/pool.py`.
"""

import os
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from table import Row, Skipped, main

import gridsolve as gs
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master import loop
from gridsolve.master.method import Progress
from gridsolve.master.run_directory import RunDirectory
from gridsolve.models import Growth
from gridsolve.submit.backend import Backend
from gridsolve.submit.htcondor import environment

WORKERS = 2


class EmptySteps:
    """A method whose tasks do nothing with a megabyte of new coefficients, so that a step's time is all overhead."""

    def __init__(self, steps: int) -> None:
        self._steps, self._model = steps, Record({"name": "empty steps"})
        self.ends: list[float] = []

    def start(self, earlier: object) -> Record:
        return Record({"step": 0})

    def plan(self, state: Record) -> list[Task]:
        coefficients = Record({}, {"c": np.full(2**17, float(state.meta["step"]))})
        return [Task("gridsolve.worker.probe:handle", Record({"packages": []}), (self._model, coefficients))] * WORKERS

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        assert len(list(results)) == WORKERS
        self.ends.append(time.perf_counter())
        return Record({"step": state.meta["step"] + 1})

    def progress(self, state: Record) -> Progress:
        return Progress(state.meta["step"] == self._steps, state.meta["step"])

    def seconds_a_step(self, folder: Path, backend: Backend) -> float:
        """The mean over the second half of the steps, by when the workers have started."""
        loop.run(RunDirectory.create(folder, self._model, self.start(None)), self, backend, display=False)
        return float(np.diff(self.ends[self._steps // 2 :]).mean())


def solve(model: Growth, folder: Path, backend: Backend | str, workers: int | None = None) -> tuple[float, str]:
    began = time.perf_counter()
    gs.solve(model, folder, backend=backend, workers=workers, progress=False)
    return time.perf_counter() - began, RunDirectory.open(folder).state.digest


def rows(quick: bool) -> list[Row]:
    """A step's overhead and the paper's growth model, on the pool of tools/htcondor-pool."""
    if "GRIDSOLVE_TEST_POOL" not in os.environ:
        raise Skipped("there is no HTCondor pool. Run this under `tools/htcondor-pool run`.")
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name:
        folder = Path(name)
        # So short a target keeps the bundler from joining a step's tasks into one job.
        shared = {"python": sys.executable, "job_seconds": 1e-4}
        piloted = EmptySteps(40 if quick else 200).seconds_a_step(folder / "a", gs.Pilots(WORKERS, **shared))
        plain = EmptySteps(3 if quick else 6).seconds_a_step(folder / "b", gs.HTCondor(WORKERS, **shared))

        model = Growth(sectors=2 if quick else 4)
        environment.pack_python([])  # Once for each installation, and so not timed.
        solve(Growth(sectors=1), folder / "warm", "local", 1)  # Nor is compiling the library.
        local, expected = solve(model, folder / "local", "local", WORKERS)
        overhead = f"A step's overhead with {WORKERS} pilots"
        found = [
            Row(
                overhead, f"{1e3 * piloted:.0f} ms", f"plain jobs, {1e3 * plain:.0f} ms", f"{plain / piloted:.0f}× less"
            )
        ]
        for label, python in (("a packed Python", None), ("an installed Python", sys.executable)):
            seconds, digest = solve(model, folder / label, gs.Pilots(WORKERS, python=python))
            assert digest == expected, "the pool's solution differs from the local one"
            experiment = f"`growth`, {model.sectors} sectors, {WORKERS} pilots with {label}"
            baseline = f"local, {local:.1f} s, the same bits"
            found.append(Row(experiment, f"{seconds:.1f} s", baseline, f"{seconds / local:.2f}× the time"))
    return found


if __name__ == "__main__":
    main(rows)
