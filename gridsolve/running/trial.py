"""A few nodes before a run: they catch a broken model at once, and tell what a long run will need."""

import math
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from gridsolve.errors import GridsolveError, InputError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.formats.text import counted
from gridsolve.master.display import duration
from gridsolve.master.in_process import as_sent
from gridsolve.master.method import Method, Trial
from gridsolve.master.pace import Pace
from gridsolve.master.short_steps import USUAL_ITERATIONS, Splitting
from gridsolve.memory import physical_memory, size_text
from gridsolve.running.placement import POOLS
from gridsolve.submit.backend import Backend
from gridsolve.submit.htcondor.options import PoolOptions, step_seconds
from gridsolve.submit.htcondor.pilots import Pilots
from gridsolve.submit.local import available_cores
from gridsolve.worker.handlers import execute
from gridsolve.worker.job import one_at_a_time

LONG_SECONDS = 30.0
"""A run that needs less CPU time than this gets no estimate, unless it goes to a pool."""

PILOT_START_SECONDS, PILOT_STEP_SECONDS = 60.0, 0.05
"""What it takes to start pilots at a site, and what each step then costs beside its work."""

WORK_SECONDS = 1e-9
"""What a unit of work takes, until that has been measured."""

COPIES = 4
"""Of the state, in memory or on disk: the last one, the workers' inputs, their results, and the next one."""

PROCESS_BYTES = 300e6
"""Python with NumPy, Numba and Arrow."""


def try_out(
    model: Record, method: Method, state: Record, backend: Backend, out: Path, note: Callable[[str], None]
) -> Pace:
    if not hasattr(method, "trial") or (progress := method.progress(state)).solved:
        return Pace()
    trial: Trial = method.trial(state)
    if trial.task is None:
        if backend.name in POOLS:
            note("This model is small enough for one task, so it should be done sooner on this machine than on a pool.")
        return Pace(trial_rate=WORK_SECONDS)
    needed = COPIES * trial.state_bytes
    _refuse_if_too_large(needed, out)
    if model.meta["options"]["device"] != "cpu":  # The master may have no GPU, and its CPU tells nothing of one.
        return Pace()
    task = as_sent(trial.task)
    iterations = progress.iterations_left
    scale = trial.cost / task.cost * (iterations or USUAL_ITERATIONS)
    seconds = _seconds(task) * scale
    if seconds >= LONG_SECONDS or backend.name in POOLS:
        seconds = _seconds(task) * scale  # Now that all is compiled.
    if seconds >= LONG_SECONDS or backend.name in POOLS:
        if iterations:
            time_needed = f"{duration(seconds)} of CPU time in all"
        else:
            time_needed = f"{duration(seconds / USUAL_ITERATIONS)} of CPU time for each iteration"
        note(
            f"From a few trial nodes: roughly {time_needed}, shared among up to {counted(backend.workers, 'worker')}; "
            f"{size_text(PROCESS_BYTES + needed + trial.task_bytes)} of memory in a process, "
            f"and {size_text(needed)} of disk."
        )
    if isinstance(backend, PoolOptions):
        note(_pool_beside_local(backend, seconds, iterations, len(method.plan(state))))
    return Pace(trial_rate=seconds / scale / task.cost)


def _pool_beside_local(pool: PoolOptions, seconds: float, iterations: float | None, tasks: int) -> str:
    """The wall time of `seconds` of work in both places, if each iteration is one step of so many `tasks`."""
    steps, tasks, cores = iterations or USUAL_ITERATIONS, max(tasks, 1), available_cores()
    if isinstance(pool, Pilots) and not pool.schedd:
        there = PILOT_START_SECONDS + steps * PILOT_STEP_SECONDS + seconds / min(pool.workers, tasks)
    else:
        splitting = Splitting(step_seconds(pool), pool.workers)
        there = steps * splitting.seconds(seconds / steps, tasks)
        if not splitting.pays(seconds / steps, tasks):
            there += splitting.step_seconds * math.ceil(seconds / pool.job_seconds)
    here = seconds / min(cores, tasks)
    run = "The run" if iterations else f"{USUAL_ITERATIONS} iterations"
    return (
        f"{run} should take about {duration(there)} on the pool if it has machines free, "
        f"and {duration(here)} on this machine's {counted(cores, 'core')}."
    )


def _seconds(task: Task) -> float:
    with one_at_a_time:
        began = time.perf_counter()
        try:
            execute(task)
        except GridsolveError as error:
            error.args = (f"On the first trial nodes: {error}\nThe run was not started.",)
            raise
        return time.perf_counter() - began


def _refuse_if_too_large(needed: int, out: Path) -> None:
    folder = next(folder for folder in (out.expanduser().absolute() / "run").parents if folder.exists())
    for what, present in (("memory", physical_memory()), (f"disk in {folder}", shutil.disk_usage(folder).free)):
        if needed > present:
            raise InputError(
                f"This run needs about {size_text(needed)} of {what}, and there is {size_text(present)}. "
                "Use a coarser grid, fewer discrete states, or a larger machine."
            )
