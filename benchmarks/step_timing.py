"""Times single steps of time iteration on the local back end, and the part of each in which no worker has a task."""

import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from table import Row

import gridsolve as gs
from gridsolve.master import loop
from gridsolve.master.methods import method_for
from gridsolve.master.run_directory import RunDirectory
from gridsolve.modelling.tracer import trace
from gridsolve.submit.backends import resolve


class Timing(NamedTuple):
    seconds: float
    serial: float
    """From a step's last result to the next step's first job: absorbing, fitting, the checkpoint and the inputs."""


class _Enough(Exception):
    pass


def timed_step(
    model: gs.Equilibrium, workers: int, earlier: Path | None = None, skipped: int = 1, steps: int = 3
) -> Timing:
    """The mean of `steps` after the first `skipped`. An `earlier` run, one level coarser, spares the coarse grids."""
    traced = trace(model, {"solver": "newton", "rescue": "scipy", "device": "cpu"})
    method, backend, run = method_for(traced), resolve("local", workers), earlier and RunDirectory.open(earlier)
    state = method.start((run.model, run.state) if run else None)
    starts, ends = [], []

    def submit(jobs: Any, submit: Any = backend.submit) -> None:
        if len(starts) == len(ends):
            starts.append(time.perf_counter())
            if len(starts) == skipped + steps + 1:
                raise _Enough
        submit(jobs)

    def absorb(state: Any, results: Any, absorb: Any = method.absorb) -> Any:
        ends.append(time.perf_counter())
        return absorb(state, results)

    backend.submit, method.absorb = submit, absorb
    with tempfile.TemporaryDirectory() as folder:
        timed = RunDirectory.create(Path(folder), traced, state)
        with suppress(_Enough):
            loop.run(timed, method, backend, display=False)
    serial = sum(start - end for start, end in zip(starts[-steps:], ends[-steps:], strict=True))
    return Timing((starts[-1] - starts[skipped]) / steps, serial / steps)


def scaling(name: str, model: gs.Equilibrium, earlier: Path) -> list[Row]:
    """The serial share limits what more workers could gain. A speed-up on two shared cores would be mostly noise."""
    seconds, serial = timed_step(model, 2, earlier)
    return [
        Row(
            f"{name}: a step on two workers", f"{seconds:.1f} s, of which the master alone takes {serial / seconds:.1%}"
        )
    ]
